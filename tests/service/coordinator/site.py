"""The coordinator's rules on a real database, with no HTTP and no timer: a test says when things happen."""

import io

import numpy as np

from service.coordinator import access, advance, catalog, updates, work
from service.coordinator.runs import start_run
from service.store import runs, tables
from tests.service.reports import update
from trainer.federation.messages import Enrollment, Presence, Receipt, Work, hash_token
from trainer.federation.weights import decode_state, encode_state


class Site:
    """A device's token is its name, and a run's state is the one tensor `w`."""

    def __init__(self, database, children):
        self.database, self.children = database, children

    def start(self, names="", size=3, **recipe):
        """A run, whose first round is open if the named devices are enough."""
        self.size = size
        self.run_id = start_run(self.database, {"architecture": "cnn", "rounds": 9} | recipe)
        weights = encode_state({"w": np.zeros(size, np.float32)})
        with self.database.read() as connection:
            advance.prepare(self.database, runs.find_run(connection, self.run_id), weights)
        for name in names:
            self.ask(name)
        self.advance()

    def ask(self, name, **presence):
        access.enroll(self.database, Enrollment(name, hash_token(name)))
        presence = Presence(**{"protocol": 1, "array": "ula:8"} | presence)
        caller = work.Caller(access.authenticate(self.database, name), presence)
        return work.find_work(self.database, [caller]).work.get(caller, Work())

    def asked(self, names):
        return "".join(name for name in names if self.ask(name).task)

    def post(self, name, number, value=None, **report):
        _, task = updates.find_task(self.database, name, self.run_id, number)
        if isinstance(task, Receipt):
            return task
        state = None if value is None else {"w": np.full(self.size, value, np.float32)}
        post = updates.Post(name, task, io.BytesIO(update(state, **report)))
        (outcome,), _ = updates.store_posts(self.database, self.run_id, [post])
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    def take_step(self, holder="here"):
        return advance.take_step(self.database, holder, self.run_id)

    def advance(self, holder="here"):
        advance.advance(self.database, self.children, holder, self.run_id, lambda: None)

    def change(self, table, **columns):
        with self.database.write() as connection:
            connection.execute(table.update().values(columns))

    def pass_deadline(self):
        self.change(tables.tasks, due_at=0)
        self.change(tables.runs, watched_at=1e12)  # however slow this test is, there was no outage
        self.advance()

    def train(self, names, covered_deg=(), **recipe):
        """A run of one round, up to where the devices score."""
        self.start(names, rounds=1, **recipe)
        for name in names:
            self.post(name, 1, 1, covered_deg=list(covered_deg))
        self.advance()

    def finish(self, reports):
        """Post each device's final report, and store a model with no export."""
        for name, report in reports.items():
            self.post(name, 2, **report)
        self.change(tables.tasks, due_at=0)
        self.change(tables.runs, watched_at=1e12)
        frozen = self.take_step()
        advance.complete(self.database, frozen, b"onnx", advance.read_reports(self.database, frozen))
        return self.run

    def device(self, name):
        return next(device for device in catalog.list_devices(self.database) if device.name == name)

    @property
    def run(self):
        return catalog.find_run(self.database, self.run_id)

    @property
    def rounds(self):
        return catalog.list_rounds(self.database, self.run_id, 0)

    @property
    def weight(self):
        with self.database.read() as connection:
            return decode_state(runs.find_state(connection, self.run_id).weights)["w"][0]
