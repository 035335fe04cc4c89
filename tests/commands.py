"""Runs `feddoa` in this process, through the entry point that users get."""

import contextlib
import io
import json
import sys
from dataclasses import dataclass
from unittest import mock

from service.cli.main import main


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    def json(self):
        assert self.out, self.err
        return json.loads(self.out)

    def angles(self):
        return [item["angle_deg"] for item in self.json()["estimates"]]


def feddoa(*arguments, stdin=b""):
    out, err, status = io.StringIO(), io.StringIO(), 0
    streams = {"argv": ["feddoa", *map(str, arguments)], "stdin": io.TextIOWrapper(io.BytesIO(stdin))}
    with (
        mock.patch.multiple(sys, **streams),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        try:
            main()
        except SystemExit as end:
            status = 1 if isinstance(end.code, str) else end.code or 0
            err.write(end.code if isinstance(end.code, str) else "")
    return Outcome(status, out.getvalue(), err.getvalue())
