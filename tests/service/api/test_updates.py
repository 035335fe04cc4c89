import json
import socket
from concurrent.futures import ThreadPoolExecutor

import httpx
import msgspec
import numpy as np
import pytest
import safetensors.numpy

from tests.servers import wait_until
from tests.service.api.devices import STATE, bearer, enrolled, start_bare_run
from tests.service.reports import scores, update


def with_report(**report):
    return safetensors.numpy.save(STATE, {"report": json.dumps(report)})


BAD_UPDATES = [
    (update({"w": STATE["w"]}), "wrong_names"),
    (update(STATE | {"extra": STATE["w"]}), "wrong_names"),
    (update(STATE | {"w": STATE["w"].T}), "wrong_shape"),
    (update(STATE | {"w": STATE["w"].astype(np.float64)}), "wrong_type"),
    (update(STATE | {"w": STATE["w"] + np.nan}), "not_finite"),
    (update(STATE | {"w": STATE["w"] - np.inf}), "not_finite"),
    *((with_report(n_captures=count), "bad_message") for count in (0, -5, 10**12, 1.5, None, "9")),
    (with_report(n_captures=1, loss=float("nan")), "bad_json"),
    (update(STATE, scores=msgspec.structs.replace(scores(1), accuracy=7.0)), "bad_scores"),
    (update(STATE)[:-1], "bad_weights"),
    (b"", "bad_weights"),
    (bytes(1 << 20), "too_large"),
]


def test_a_bad_update_is_refused_the_admin_sees_why_and_the_round_goes_on(coordinator):
    good, bad = enrolled(coordinator), enrolled(coordinator)
    run_id = start_bare_run(coordinator, [good, bad])
    task = bad.task()
    for body, code in BAD_UPDATES:
        answer = bad.post(task, body)
        assert (answer.status_code, answer.json()["code"]) == (413 if code == "too_large" else 422, code)
        assert bad.shown()["status"] == "refused"
        assert answer.json()["detail"] in bad.shown()["reason"]
    wait_until(lambda: "1 had their task refused" in str(coordinator.get(f"/admin/runs/{run_id}")["reason"]))
    for device, value in ((good, 1), (bad, 2)):
        receipt = device.post(task, update(STATE | {"w": STATE["w"] + value})).json()
        assert receipt == {"run": run_id, "round": 1, "n_captures": 100}
    assert good.task()["round"] == 2
    state = safetensors.numpy.load(good.request("GET", f"runs/{run_id}/rounds/2/state").content)
    assert (state["w"] == 1.5).all()
    assert bad.shown()["status"] == "online"


def test_an_update_that_has_a_receipt_is_aggregated_however_its_header_is_spelled(coordinator):
    device = enrolled(coordinator)
    run_id = start_bare_run(coordinator, [device])
    body = update(STATE | {"w": STATE["w"] + 1})
    end = 8 + int.from_bytes(body[:8], "little")
    header = json.loads(body[8:end])
    header["w"] = [header["w"][field] for field in ("dtype", "shape", "data_offsets")]
    text = json.dumps(header).encode()
    assert device.post(device.task(), len(text).to_bytes(8, "little") + text + body[end:]).is_success
    route = f"/admin/runs/{run_id}"
    wait_until(lambda: (run := coordinator.get(route))["rounds_completed"] or run["finished_at"])
    assert coordinator.get(route)["status"] == "running"


def test_a_declined_task_is_shown_as_one_line(coordinator):
    device = enrolled(coordinator)
    run_id = start_bare_run(coordinator, [device])
    device.task()
    device.request("POST", f"runs/{run_id}/rounds/1/decline", json={"detail": "no\0labels\nat all"})
    assert device.shown()["reason"] == "It declined its task: no labels at all"


def test_an_upload_that_breaks_off_costs_the_device_nothing(coordinator):
    device = enrolled(coordinator)
    run_id = start_bare_run(coordinator, [device])
    task = device.task()
    head = f"PUT /agent/runs/{run_id}/rounds/1/update HTTP/1.1\r\nHost: x\r\nContent-Length: 500\r\n"
    with socket.create_connection(("127.0.0.1", coordinator.port)) as link:
        link.sendall(f"{head}Authorization: Bearer {device.token}\r\n\r\nhalf".encode())
    wait_until(lambda: 'update",status="400"' in coordinator.http.get("/metrics").text)
    assert device.shown()["status"] == "online"
    assert device.post(task, update(STATE)).status_code == 200


def test_a_fleet_may_post_at_once_and_slowly(coordinator):
    fleet = [enrolled(coordinator) for _ in range(50)]
    state = {"w": np.zeros(50_000, np.float32)}
    run_id = start_bare_run(coordinator, fleet, state)
    task = fleet[0].task()
    halfway = []

    def post(k):
        def pieces(body=update({"w": state["w"] + k})):
            yield body[:100_000]
            halfway.append(k)
            wait_until(lambda: len(halfway) == 50)
            yield body[100_000:]

        return fleet[k].post(task, pieces()).status_code

    with ThreadPoolExecutor(50) as threads:
        assert set(threads.map(post, range(50))) == {200}
    assert fleet[0].task()["round"] == 2
    content = fleet[0].request("GET", f"runs/{run_id}/rounds/2/state").content
    assert np.allclose(safetensors.numpy.load(content)["w"], 24.5)


def test_a_device_that_hangs_up_is_offline(coordinator):
    device = enrolled(coordinator)
    presence = {"protocol": 1, "array": "ula:8", "wait_s": 60}
    with pytest.raises(httpx.ReadTimeout):
        coordinator.http.post("/agent/work", json=presence, headers=bearer(device.token), timeout=1)
    wait_until(lambda: device.shown()["status"] == "offline", timeout_s=50)


@pytest.mark.parametrize(
    "presence", [{"array": "ula:1"}, {"array": "ula:4:0.1m"}, {"wait_s": 61}, {"protocol": 0}]
)
def test_a_bad_presence_is_refused(coordinator, presence):
    assert enrolled(coordinator).ask(**presence).status_code == 422
