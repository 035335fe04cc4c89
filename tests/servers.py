"""Real coordinators and databases for tests."""

import contextlib
import os
import re
import secrets
import subprocess
import sys
import time
from pathlib import Path

import httpx
import pytest
import sqlalchemy as sa

from service.coordinator import runs as run_rules
from service.store import models, runs
from service.store.database import Database, parse_url
from service.store.revision import bump_revision

DATABASES = ["sqlite", "postgresql"]
ADMIN_TOKEN, ENROLL_TOKEN = "admin-token-of-the-tests", "enroll-token-of-the-tests"


def wait_until(condition, timeout_s=120, every_s=0.05):
    """The first true value of `condition()`."""
    give_up = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < give_up, f"still not so after {timeout_s} s"
        time.sleep(every_s)
    return value


@contextlib.contextmanager
def new_database(kind, folder):
    """The URL of an empty database. PostgreSQL is skipped unless FEDDOA_TEST_DATABASE names a server."""
    name = f"feddoa_test_{secrets.token_hex(6)}"
    if kind == "sqlite":
        yield f"sqlite:///{folder}/{name}.db"
        return
    if not os.environ.get("FEDDOA_TEST_DATABASE"):
        pytest.skip("FEDDOA_TEST_DATABASE names no PostgreSQL server")
    url = parse_url(os.environ["FEDDOA_TEST_DATABASE"])
    engine = sa.create_engine(url, isolation_level="AUTOCOMMIT", poolclass=sa.NullPool)
    with engine.connect() as connection:
        connection.exec_driver_sql(f"CREATE DATABASE {name}")
    try:
        yield url.set(database=name).render_as_string(hide_password=False)
    finally:
        with engine.connect() as connection:
            connection.exec_driver_sql(f"DROP DATABASE {name} WITH (FORCE)")


class Server:
    """`feddoa serve` as a process. It keeps its port from one start to the next. A None in `env` unsets."""

    admin_token, enroll_token = ADMIN_TOKEN, ENROLL_TOKEN

    def __init__(self, folder, database=None, port=0, workers=1, env=None, args=(), verify=True):
        Path(folder).mkdir(parents=True, exist_ok=True)
        self.state_dir = Path(folder) / "state"
        self.database_url = database or f"sqlite:///{self.state_dir}/feddoa.db"
        self.port, self.process = port, None
        self._log = Path(folder) / f"server-{secrets.token_hex(3)}.log"
        self._args = ["--state-dir", self.state_dir, "--workers", workers, *args]
        self._args += ["--database", database] if database else []
        self._env = {name: value for name, value in os.environ.items() if not name.startswith("FEDDOA_")}
        self._env |= {"FEDDOA_ADMIN_TOKEN": ADMIN_TOKEN, "FEDDOA_ENROLL_TOKEN": ENROLL_TOKEN, **(env or {})}
        self.http = httpx.Client(timeout=120, trust_env=False, verify=verify)
        self.admin = httpx.Client(
            timeout=120, trust_env=False, verify=verify, headers={"Authorization": f"Bearer {ADMIN_TOKEN}"}
        )

    def start(self):
        n_earlier = len(self.log())
        with self._log.open("ab") as log:
            self.process = subprocess.Popen(
                [sys.executable, "-m", "service", "serve", *map(str, ["--port", self.port, *self._args])],
                env={name: str(value) for name, value in self._env.items() if value is not None},
                stdout=log,
                stderr=log,
            )

        def announced():
            assert self.process.poll() is None, self.log()
            return re.search(r"Serving on (\S+:(\d+))\n", self.log()[n_earlier:])

        found = wait_until(announced)
        self.url, self.port = found[1], int(found[2])
        self.http.base_url = self.admin.base_url = self.url
        try:
            self.http.get("/health/live").raise_for_status()
        except httpx.HTTPError as error:
            with contextlib.suppress(subprocess.TimeoutExpired):
                self.process.wait(10)  # it closes its socket before it says why
            raise AssertionError(self.log()) from error
        return self

    @property
    def pid(self):
        return self.process.pid

    def stop(self):
        """SIGTERM; gives the exit status."""
        self.process.terminate()
        return self.process.wait(60)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def close(self):
        if self.process is not None:
            self.kill()
        self.http.close()
        self.admin.close()

    def log(self):
        return self._log.read_text(errors="replace") if self._log.exists() else ""

    def get(self, route, **query):
        """The JSON of an admin's GET, which must succeed."""
        response = self.admin.get(route, params=query)
        assert response.is_success, response.text
        return response.json()

    def start_run(self, **recipe):
        """Gives the run's id."""
        response = self.admin.post("/admin/runs", json=recipe)
        assert response.status_code == 201, response.text
        return response.json()["id"]

    def wait_for_run(self, run_id, timeout_s=300):
        """The run, once it has ended in any way."""
        wait_until(lambda: self.get(f"/admin/runs/{run_id}")["finished_at"], timeout_s, every_s=0.1)
        return self.get(f"/admin/runs/{run_id}")


@contextlib.contextmanager
def running_server(folder, **options):
    server = Server(folder, **options)
    try:
        yield server.start()
    finally:
        server.close()
        print(server.log())


def add_model(server, onnx, recipe=None, live=True):
    """Store a model as the result of a run with this recipe, with no training. Gives `name:version`."""
    name = (recipe or {}).get("model", "default")
    with contextlib.closing(Database(server.database_url)) as database, database.write() as connection:
        run = run_rules.add_run(connection, recipe or {})
        bump_revision(connection)
        version = models.add_model(connection, name, run=run.id, onnx=onnx, warnings=[], reports={})
        if live:
            models.make_live(connection, name, version, by_admin=False)
        run_rules.end_run(connection, runs.lock_run(connection, run.id), "completed", None, went_live=live)
    server.get(f"/admin/runs/{run.id}")  # a worker catches up before it shows a run's model
    return f"{name}:{version}"
