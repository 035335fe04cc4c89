"""Promotions and rollbacks under steady load on two replicas."""

import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import httpx
import numpy as np
import pytest

from tests.agents import running_agent
from tests.servers import DATABASES, add_model, new_database, running_server, wait_until
from trainer.federation.recipe import parse_recipe

TRUE_DEG = 20
STEERING = np.exp(-1j * np.pi * np.arange(8) * np.sin(np.radians(TRUE_DEG)))
COVARIANCE = np.outer(STEERING, STEERING.conj()) + np.eye(8)
BODY = {"covariance": {"real": COVARIANCE.real.tolist(), "imag": COVARIANCE.imag.tolist()}}
CLIENTS_EACH = 2


@pytest.fixture(scope="module")
def files():
    """Two untrained models, told apart by their bytes."""
    from trainer.learning.export import export_model
    from trainer.learning.networks import initial_state

    recipe = parse_recipe({})
    reports = [{"scores": {}, "covered_deg": [[-limit, limit]], "band_hz": None} for limit in (60, 70)]
    return [export_model(recipe, initial_state(recipe), facts) for facts in reports]


@pytest.mark.parametrize("database", DATABASES)
def test_no_request_fails_while_models_are_promoted(database, files, tmp_path, long, report):
    n_promotions, outcomes, newest, delays_s = 20 if long else 4, [], {}, []
    stop = threading.Event()

    def load(replica):
        with httpx.Client(base_url=replica.url, trust_env=False, timeout=60) as client:
            while not stop.wait(0.005):
                try:
                    answer = client.post("/estimate", json=BODY).raise_for_status().json()
                except httpx.HTTPError as error:
                    outcomes.append(repr(error))
                else:
                    newest[replica] = answer["model"]
                    outcomes.append(round(answer["estimates"][0]["angle_deg"]))

    with ExitStack() as stack:
        url = stack.enter_context(new_database(database, tmp_path))
        replicas = [stack.enter_context(running_server(tmp_path / name, database=url)) for name in "xy"]
        for onnx in files:
            add_model(replicas[0], onnx)
        wait_until(lambda: replicas[1].http.post("/estimate", json=BODY).is_success)
        agent = stack.enter_context(
            running_agent(replicas[0], "roof", tmp_path, "--simulate", "--captures=9")
        )
        live = agent.state_dir / "live.onnx"
        threads = stack.enter_context(ThreadPoolExecutor(2 * CLIENTS_EACH))
        stack.callback(stop.set)
        clients = [threads.submit(load, replica) for replica in replicas * CLIENTS_EACH]
        for count in range(n_promotions):
            index = count % 2
            model = f"default:{index + 1}"
            replicas[count // 2 % 2].admin.post(
                f"/admin/models/default/{index + 1}/promote"
            ).raise_for_status()
            promoted_at = time.monotonic()
            wait_until(lambda model=model: [*newest.values()] == [model] * 2, every_s=0.01)
            delays_s.append(time.monotonic() - promoted_at)
            wait_until(lambda index=index: live.exists() and live.read_bytes() == files[index])
            time.sleep(count * 0.618 % 1 if long else 0)  # so as not to keep step with the replicas' timers
        stop.set()
        for client in clients:
            client.result()
    assert Counter(outcomes).keys() == {TRUE_DEG}
    report(
        f"{database}: {n_promotions} promotions, {len(outcomes)} requests, none failed. Both replicas answered "
        f"with the new version after {np.median(delays_s):.2f} s at the median and {max(delays_s):.2f} s at most."
    )
