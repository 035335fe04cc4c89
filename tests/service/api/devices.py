"""Devices that a test moves by hand, over HTTP, and runs that need no torch."""

import secrets
from contextlib import closing

import numpy as np

from service.coordinator.runs import add_run
from service.store import runs
from service.store.database import Database
from tests.servers import wait_until
from trainer.federation.messages import hash_token
from trainer.federation.weights import encode_state

STATE = {"w": np.zeros((2, 3), np.float32), "count": np.zeros((), np.int64)}


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


class Device:
    def __init__(self, server, name=None):
        self.server, self.name, self.token = server, name or secrets.token_hex(4), secrets.token_hex(24)

    def enroll(self, enroll_token=None):
        body = {"name": self.name, "token_sha256": hash_token(self.token)}
        headers = bearer(enroll_token or self.server.enroll_token)
        return self.server.http.post("/agent/enroll", json=body, headers=headers)

    def request(self, method, route, **options):
        return self.server.http.request(method, f"/agent/{route}", headers=bearer(self.token), **options)

    def ask(self, **presence):
        return self.request("POST", "work", json={"protocol": 1, "array": "ula:8", "wait_s": 0} | presence)

    def task(self, **presence):
        """Its next task in a run."""

        def in_run():
            task = self.ask(wait_s=5, **presence).json()["task"]
            return task if task and task["round"] else None

        return wait_until(in_run)

    def post(self, task, body):
        return self.request("PUT", f"runs/{task['run']}/rounds/{task['round']}/update", content=body)

    def shown(self):
        return next(device for device in self.server.get("/admin/devices") if device["name"] == self.name)


def enrolled(server, name=None):
    device = Device(server, name)
    assert device.enroll().status_code == 204
    return device


def start_bare_run(server, devices, state=STATE, **recipe):
    """A long run for these devices that starts from `state`. Gives its id."""
    defaults = {"model": "bare", "architecture": "cnn", "rounds": 1000, "min_devices": len(devices)}
    recipe = defaults | {"devices": [device.name for device in devices]} | recipe
    with closing(Database(server.database_url)) as database, database.write() as connection:
        run = add_run(connection, recipe)
        runs.put_state(connection, run.id, 1, encode_state(state))
        runs.change_run(connection, run, phase="gathering")
    for device in devices:
        device.ask()
    return run.id
