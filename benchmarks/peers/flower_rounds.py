"""Flower's fastest path. `server PORT N WEIGHTS.npz ROUNDS` prints when each round closed; `clients PORT N STEP`."""

import json
import sys
import threading
import time
from typing import Any

import flwr
import numpy as np

ROLE, ADDRESS, N_DEVICES = sys.argv[1], f"127.0.0.1:{sys.argv[2]}", int(sys.argv[3])


class Idle(flwr.client.NumPyClient):
    def __init__(self, step: float) -> None:
        self.step = step

    def fit(self, parameters: list[np.ndarray], config: Any) -> Any:
        return [value + self.step if value.dtype.kind == "f" else value for value in parameters], 100, {}


class Timed(flwr.server.strategy.FedAvg):
    def aggregate_fit(self, *arguments: Any) -> Any:
        self.result = super().aggregate_fit(*arguments)
        closed_at.append(time.perf_counter())
        cpu_s.append(time.process_time())
        return self.result


closed_at: list[float] = []
cpu_s: list[float] = []

if ROLE == "server":
    weights = list(np.load(sys.argv[4]).values())
    strategy = Timed(
        fraction_evaluate=0,
        min_fit_clients=N_DEVICES,
        min_available_clients=N_DEVICES,
        initial_parameters=flwr.common.ndarrays_to_parameters(weights),
    )
    config = flwr.server.ServerConfig(num_rounds=int(sys.argv[5]))
    flwr.server.start_server(server_address=ADDRESS, config=config, strategy=strategy)
    final = flwr.common.parameters_to_ndarrays(strategy.result[0])
    moved = float(max(final, key=np.size).flat[0] - max(weights, key=np.size).flat[0])
    print(json.dumps({"closed_at": closed_at, "cpu_s": cpu_s, "moved": moved}))
else:
    sys.setswitchinterval(1)  # as for our devices
    for k in range(N_DEVICES):
        client = Idle(k * float(sys.argv[4])).to_client()
        options = {"server_address": ADDRESS, "client": client, "insecure": True}
        threading.Thread(target=flwr.client.start_client, kwargs=options).start()
