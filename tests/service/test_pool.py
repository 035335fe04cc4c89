import asyncio
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

from service.pool import JobFailed, Pool, PoolFull
from trainer.errors import InputError


@pytest.fixture
def pool():
    pool = Pool(1, max_waiting=1, memory_bytes=200 * 2**20)
    yield pool
    pool.close()


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_jobs_run_in_one_other_process_and_large_values_pass_both_ways(pool):
    child = pool.call(os.getpid)
    assert child != os.getpid()
    assert pool.call(bytes.upper, b"ab" * 2**21) == b"AB" * 2**21
    assert asyncio.run(pool.run(os.getpid)) == child


def test_errors_keep_their_type_and_cost_no_child(pool):
    child = pool.call(os.getpid)
    with pytest.raises(InputError) as caught:
        pool.call(exec, "from trainer.errors import InputError; raise InputError('bad', 'Mend it.')")
    assert (caught.value.code, caught.value.detail) == ("bad", "Mend it.")
    with pytest.raises(RuntimeError, match="does not pickle"):
        pool.call(exec, "raise ValueError('does not pickle', lambda: 0)")
    assert pool.call(os.getpid) == child


@pytest.mark.parametrize(
    ("job", "timeout_s", "code"),
    [
        ((sum, range(10**15)), 0.05, "time_limit"),  # in C, where no Python signal handler would run
        ((os.abort,), 60, "job_crashed"),
        pytest.param(
            (bytearray, 2**30),
            60,
            "memory_limit",
            marks=pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit"),
        ),
    ],
)
def test_a_job_past_a_limit_is_named_and_the_next_one_runs(pool, job, timeout_s, code):
    with pytest.raises(JobFailed) as caught:
        pool.call(*job, timeout_s=timeout_s)
    assert caught.value.code == code
    assert pool.call(abs, -3) == 3


def test_a_child_killed_while_idle_fails_no_job(pool):
    child = pool.call(os.getpid)
    os.kill(child, signal.SIGKILL)
    os.waitid(os.P_PID, child, os.WEXITED | os.WNOWAIT)
    assert pool.call(os.getpid) != child


def test_a_full_pool_refuses_requests_but_queues_the_servers_own_work(pool, tmp_path):
    gate = tmp_path / "gate"
    os.mkfifo(gate)

    async def crowd():
        admitted = [asyncio.create_task(pool.run(*job)) for job in [(Path.read_text, gate), (abs, -1)]]
        await asyncio.sleep(0)
        with pytest.raises(PoolFull):
            await pool.run(abs, -2)
        own = asyncio.to_thread(pool.call, abs, -3)
        results = await asyncio.gather(*admitted, own, asyncio.to_thread(gate.write_text, "go"))
        return [*results[:3], await pool.run(abs, -4)]

    assert asyncio.run(crowd()) == ["go", 1, 3, 4]


def test_closing_ends_a_job_under_way(pool):
    child = pool.call(os.getpid)

    async def close_meanwhile():
        job = asyncio.create_task(pool.run(time.sleep, 600, timeout_s=600))
        await asyncio.sleep(0.05)
        pool.close()
        await job

    with pytest.raises(PoolFull):
        asyncio.run(close_meanwhile())
    assert has_ended(child)


def test_a_busy_child_dies_with_its_parent():
    job = "import os, time; print(os.getpid(), flush=True); time.sleep(600)"
    script = f"from service.pool import Pool; Pool().call(exec, {job!r}, timeout_s=600)"
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as parent:
        child = int(parent.stdout.readline())
        parent.kill()
    wait_until(lambda: has_ended(child))
