"""A PostgreSQL server of a trial's own, which it may stop."""

import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil
import pytest


class Postgres:
    def __init__(self, programs, folder):
        self._programs, self._folder = programs, folder
        self._user = "postgres" if os.geteuid() == 0 else None  # it refuses to run as root
        if self._user:
            shutil.chown(folder, self._user)
        with socket.create_server(("127.0.0.1", 0)) as listener:
            self._port = listener.getsockname()[1]
        self.url = f"postgresql://feddoa@127.0.0.1:{self._port}/postgres"
        self._run(
            "initdb", "--username=feddoa", "--auth=trust", "--encoding=UTF8", "--no-locale", "--no-sync"
        )

    def start(self):
        settings = f"-p {self._port} -h 127.0.0.1 -k {self._folder}"
        self._run("pg_ctl", "start", "--wait", "--timeout=300", "-o", settings, f"--log={self._folder}/log")

    def kill(self):
        """With no checkpoint, so that the next start recovers as from a crash."""
        self._run("pg_ctl", "stop", "--wait", "--mode=immediate")

    @contextmanager
    def hanging(self):
        """Its sockets stay open, and nothing answers."""
        first = psutil.Process(int(Path(self._folder, "data", "postmaster.pid").read_text().split()[0]))
        with ExitStack() as stack:
            stack.callback(first.resume)
            first.suspend()
            for child in first.children():
                with suppress(psutil.NoSuchProcess):
                    child.suspend()
                    stack.callback(child.resume)
            yield

    def _run(self, program, *arguments):
        command = [self._programs / program, *arguments, f"--pgdata={self._folder}/data"]
        done = subprocess.run(command, user=self._user, cwd=self._folder, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr


@contextmanager
def running_postgres():
    found = [*Path("/usr/lib/postgresql").glob("*/bin/initdb"), *filter(None, [shutil.which("initdb")])]
    if not found:
        pytest.skip("PostgreSQL is not installed")
    with tempfile.TemporaryDirectory() as folder:
        postgres = Postgres(Path(found[-1]).resolve().parent, folder)
        postgres.start()
        try:
            yield postgres
        finally:
            if Path(folder, "data", "postmaster.pid").exists():
                postgres.kill()
