"""The memory of a serving worker that holds a model of each architecture, after load of every kind."""

import psutil

from benchmarks import harness, load, workload
from benchmarks.harness import print_table, verdict

LIMIT_MIB = 150


def run() -> None:
    batch = workload.covariances(workload.BATCH)
    with workload.serving(*workload.ARCHITECTURES) as (server, _):
        worker = psutil.Process(server.process.pid)
        rows = [("the worker, with both models loaded", _resident_mib(worker))]
        peak_mib = 0.0
        for query in ("model=manifold", "model=cnn", "estimator=music&array=ula:8"):
            url = f"{server.url}/estimate?{query}"
            load.saturate(
                [workload.json_request(url, capture) for capture in batch[: workload.VARIETY]],
                0.5 if harness.SHORT else 3,
            )
            for _ in range(5):
                load.exchange(workload.npy_request(url, batch))
                peak_mib = max(peak_mib, _resident_mib(worker))
        for route in ("/openapi.json", "/metrics", "/admin/models"):
            server.admin.get(route).raise_for_status()
        peak_mib = max(peak_mib, _resident_mib(worker))
        rows.append(("the worker, at its highest after single requests and batches", peak_mib))
        rows += [
            ("a child of its pool, after the batches", _resident_mib(child)) for child in worker.children()
        ]
    print_table("Resident memory", ["process", "MiB"], [(label, f"{mib:.0f}") for label, mib in rows])
    print(f"The worker's target is under {LIMIT_MIB} MiB: {verdict(peak_mib < LIMIT_MIB)}.\n", flush=True)


def _resident_mib(process: psutil.Process) -> float:
    return float(process.memory_info().rss / 2**20)
