"""Which version answers, as versions, calibrations and the database come and go."""

import contextlib
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import sqlalchemy as sa
from pytest import approx

from service.serving.models import OTHER_VERSIONS
from service.store.database import parse_url
from tests.servers import add_model, new_database, running_server, wait_until
from tests.service.serving.examples import (
    GAINS,
    add,
    angles,
    body,
    calibrate,
    covariance,
    npy,
    onnx_file,
    refusal,
)

CAPTURE = body(covariance(20.0))
TOKEN = "estimate-token-of-the-tests"


def promote(server, reference):
    server.admin.post(f"/admin/models/{reference.replace(':', '/')}/promote").raise_for_status()


def test_a_closed_server_needs_its_token_and_says_how_to_get_a_model(tmp_path):
    with running_server(tmp_path, env={"FEDDOA_ESTIMATE_TOKEN": TOKEN}) as server:
        routes = [("POST", "/estimate"), ("GET", "/v2/models/default"), ("POST", "/v2/models/default/infer")]
        for method, route in routes:
            for token, status in [(None, 401), (TOKEN[:-1], 401), (server.enroll_token, 401), (TOKEN, 409)]:
                headers = {"Authorization": f"Bearer {token}"} if token else {}
                response = server.http.request(method, route, json=CAPTURE, headers=headers)
                assert response.status_code == status
            assert "feddoa runs start" in response.json()["detail"]

        add(server)
        assert angles(server.http.post("/estimate", json=CAPTURE, headers=headers)) == approx([20], abs=0.02)


def test_promotions_fail_no_request_and_each_answer_is_its_versions(server):
    """The two versions read the same phases as different angles."""
    wide, narrow = add(server, "swap"), add_model(server, onnx_file(array="ula:8:0.4"), {"model": "swap"})
    truth = {wide: 20, narrow: np.degrees(np.arcsin(0.5 / 0.4 * np.sin(np.radians(20))))}
    done, seen = threading.Event(), {1: [], 40: []}

    def ask(n):
        while not done.is_set():
            response = server.http.post("/estimate?model=swap", content=npy(covariance(np.full(n, 20.0))))
            assert angles(response) == approx([truth[response.json()["model"]]] * n, abs=0.02)
            seen[n].append(response.json()["model"])

    with ThreadPoolExecutor() as threads:
        clients = [threads.submit(ask, n) for n in seen]
        try:
            for reference in [*truth, *truth]:
                promote(server, reference)
                assert server.http.post("/estimate?model=swap", json=CAPTURE).json()["model"] == reference
                wait_until(
                    lambda live=reference: (
                        any(client.done() for client in clients)
                        or all(models[-1:] == [live] for models in seen.values())
                    )
                )
        finally:
            done.set()
        for client in clients:
            client.result()


def test_any_version_can_be_named_however_many_there_are(server):
    references = [add(server, "many") for _ in range(OTHER_VERSIONS + 3)]
    for reference in references * 2:
        for content in (npy(covariance(20.0)), npy(covariance(np.full(20, 20.0)))):
            assert (
                server.http.post(f"/estimate?model={reference}", content=content).json()["model"] == reference
            )


def test_a_device_is_served_by_its_last_version_until_it_is_calibrated_for_the_live_one(server):
    def ask(device, model="stale"):
        return server.http.post(
            f"/estimate?model={model}&device={device}", json=body(covariance(20.0, gains=GAINS))
        )

    def outcome(device):
        answer = ask(device).json()
        (estimate,) = answer["estimates"]
        right = estimate["angle_deg"] == approx(20, abs=0.02)
        return (
            answer["model"],
            right,
            "not_calibrated" in [warning["code"] for warning in estimate["warnings"]],
        )

    calibrate(server, add(server, "stale", calibration="per_device"), "north", GAINS)
    add(server, "stale", calibration="per_device")
    assert outcome("north") == ("stale:1", True, True)
    assert refusal(ask("north", "stale:2")) == (409, "not_calibrated")

    calibrate(server, "stale:2", "south", GAINS.conj())
    assert outcome("north") == ("stale:1", True, True)
    assert outcome("south") == ("stale:2", False, False)
    for device in ("north", "south"):  # one is added, and one replaced
        calibrate(server, "stale:2", device, GAINS)
        assert outcome(device) == ("stale:2", True, False)

    promote(server, "stale:1")
    assert outcome("north") == ("stale:1", True, False)
    assert outcome("south") == ("stale:2", True, True)


def test_memory_answers_while_the_database_is_away(tmp_path):
    with new_database("postgresql", tmp_path) as url, running_server(tmp_path, database=url) as server:
        calibrate(server, add(server, calibration="per_device"), "north", GAINS)
        add(server, calibration="per_device")
        unloaded = add(server, live=False, calibration="per_device")
        with shut_out(url):
            assert server.http.get("/health/ready").status_code == 503
            for n in (1, 40):
                content = npy(covariance(np.full(n, 20.0), gains=GAINS))
                assert angles(server.http.post("/estimate?device=north", content=content)) == approx(
                    [20] * n, abs=0.02
                )
            assert server.http.get("/v2/models/default/ready").status_code == 200
            response = server.http.post(f"/estimate?model={unloaded}", json=CAPTURE)
            assert refusal(response) == (503, "database_unavailable")
        wait_until(lambda: server.http.get(f"/v2/models/default/versions/{unloaded[-1]}").is_success)


@contextlib.contextmanager
def shut_out(url):
    name = parse_url(url).database
    engine = sa.create_engine(
        parse_url(url).set(database="postgres"), isolation_level="AUTOCOMMIT", poolclass=sa.NullPool
    )
    with engine.connect() as connection:
        connection.exec_driver_sql(f"ALTER DATABASE {name} ALLOW_CONNECTIONS false")
        connection.exec_driver_sql(
            f"SELECT pg_terminate_backend(pid, 60000) FROM pg_stat_activity WHERE datname = '{name}'"
        )
        yield
        connection.exec_driver_sql(f"ALTER DATABASE {name} ALLOW_CONNECTIONS true")
