"""LitServe in its fastest settings: `serve_litserve.py FILE.onnx MAX_BATCH PORT`."""

import sys
from typing import Any

import litserve
import numpy as np
import onnxruntime

PATH, MAX_BATCH, PORT = sys.argv[1], *map(int, sys.argv[2:])


class Api(litserve.LitAPI):
    def setup(self, device: str) -> None:
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        self.session = onnxruntime.InferenceSession(PATH, options)

    def decode_request(self, request: dict[str, Any]) -> np.ndarray:
        parts = request["covariance"]
        return np.array([parts["real"], parts["imag"]], np.float32).transpose(1, 2, 0)

    def predict(self, batch: np.ndarray) -> Any:
        return self.session.run(["angle_deg"], {"covariance": batch})[0].tolist()

    def encode_response(self, angle_deg: float) -> dict[str, float]:
        return {"angle_deg": angle_deg}


if __name__ == "__main__":
    server = litserve.LitServer(
        Api(max_batch_size=MAX_BATCH, batch_timeout=0.001), accelerator="cpu", fast_queue=True
    )
    server.run(host="127.0.0.1", port=PORT, generate_client_file=False, log_level="warning", access_log=False)
