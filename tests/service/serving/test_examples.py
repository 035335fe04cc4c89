"""The examples of docs/estimate.md and of /docs, run as they stand."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from pytest import approx

from tests.service.serving.examples import angles

PAGE = Path(__file__).parents[3] / "docs" / "estimate.md"


@pytest.mark.skipif(not shutil.which("curl"), reason="there is no curl")
def test_every_example_of_the_manual_finds_its_source_at_30_degrees(server, tmp_path):
    env = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "FEDDOA_SERVER": server.url,
        "FEDDOA_ADMIN_TOKEN": server.admin_token,
        "no_proxy": "127.0.0.1",
    }
    found = []
    for language, code in re.findall(r"```(sh|python)\n(.*?)```", PAGE.read_text(), re.DOTALL):
        command = [
            "sh" if language == "sh" else sys.executable,
            "-c",
            code.replace(":8000", f":{server.port}"),
        ]
        done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True, timeout=120)
        assert done.returncode == 0, code + done.stderr
        if language == "python":
            found += map(float, done.stdout.split())
        elif code.startswith("curl"):
            found += [estimate["angle_deg"] for estimate in json.loads(done.stdout)["estimates"]]
    assert found == approx([30] * 6, abs=0.2)


def test_the_example_in_the_browser_works_with_and_without_its_query(server):
    route = server.http.get("/openapi.json").json()["paths"]["/estimate"]["post"]
    example = route["requestBody"]["content"]["application/json"]["example"]
    query = {entry["name"]: entry["example"] for entry in route["parameters"] if "example" in entry}
    for params, model in [(query, None), ({}, "default:1")]:
        response = server.http.post("/estimate", params=params, json=example)
        assert angles(response) == approx([20], abs=0.02)
        assert (response.json()["model"], response.json()["estimates"][0]["warnings"]) == (model, [])
