"""The science of FedDoA: arrays, captures, estimators and learning. It knows nothing of HTTP or SQL."""

import os

# onnxruntime reads this once, at its first import; its Linux build reports usage otherwise.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"
