"""What a long run and a long wait cost."""

import sqlite3
import time
from contextlib import closing, suppress

import psutil
import pytest

from tests.agents import running_agent
from tests.end_to_end.fleets import ENDLESS, cancel, wait_for_round
from tests.servers import running_server, wait_until

MIB = 2**20


def memory_mib(process):
    """Resident, of the process and its children; the median of a second's samples."""
    root, samples = psutil.Process(process.pid), []
    while len(samples) < 9:
        with suppress(psutil.NoSuchProcess):
            samples.append(sum(p.memory_info().rss for p in [root, *root.children(recursive=True)]) / MIB)
        time.sleep(0.1)
    return sorted(samples)[4]


def database_mib(server):
    """The pages in use."""
    with closing(sqlite3.connect(server.state_dir / "feddoa.db")) as database:
        size, count, free = (
            database.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("page_size", "page_count", "freelist_count")
        )
    return size * (count - free) / MIB


@pytest.mark.parametrize("architecture", ["cnn", "manifold"])
def test_memory_is_flat_over_many_rounds(architecture, tmp_path, long, report):
    if architecture == "manifold" and not long:
        pytest.skip("its state is too small for a leak to show in a short run")
    marks = (100, 500, 1000, 1500, 2000) if long else (30, 130)
    few = "--simulate", "--captures=20"
    with (
        running_server(tmp_path) as server,
        running_agent(server, "a", tmp_path, *few) as agent,
        running_agent(server, "b", tmp_path, *few),
    ):
        run_id = server.start_run(architecture=architecture, rounds=ENDLESS, min_devices=2)
        rows = []
        for number in marks:
            wait_for_round(server, run_id, number, timeout_s=3600)
            rows.append((memory_mib(server.process), memory_mib(agent.process), database_mib(server)))
        cancel(server, run_id)
    columns = dict(zip(("coordinator", "agent", "database"), zip(*rows, strict=True), strict=True))
    lines = [f"  {name}: {', '.join(f'{mib:.1f}' for mib in column)}" for name, column in columns.items()]
    report("\n".join([f"{architecture}: MiB after rounds {', '.join(map(str, marks))}", *lines]))
    # One CNN state kept for each round would be 63 MiB in a hundred.
    assert all(column[-1] - column[0] < 25 for column in columns.values())


def test_an_idle_agent_uses_no_cpu(tmp_path, long, report):
    if not long:
        pytest.skip("it takes minutes")
    with running_server(tmp_path) as server, running_agent(server, "idle", tmp_path, "--simulate") as agent:
        wait_until(lambda: "Connected" in agent.log())
        process, shares = psutil.Process(agent.process.pid), []
        for _ in ("connected", "with no coordinator"):
            before_s = sum(process.cpu_times()[:2])
            time.sleep(120)
            shares.append((sum(process.cpu_times()[:2]) - before_s) / 120)
            server.kill()
    report(f"An idle agent's CPU over 120 s: {shares[0]:.2%} connected, {shares[1]:.2%} with no coordinator.")
    assert max(shares) < 0.01
