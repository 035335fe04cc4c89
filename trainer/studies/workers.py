"""Where jobs run: a pool of processes on this machine, or a Dask cluster. Both are executors."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.metadata import version

from trainer.errors import InputError, import_extra
from trainer.studies.settings import Settings, source_file


@dataclass(frozen=True)
class Workers:
    executor: Executor
    count: Callable[[], int]  # a cluster may grow and shrink


@contextmanager
def process_pool(count: int | None = None) -> Iterator[Workers]:
    """By default, one process for each core that this one may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    size = count or cores or 1
    context = multiprocessing.get_context("spawn")
    stop, trigger = context.Pipe(duplex=False)
    with ProcessPoolExecutor(size, context, _end_with_driver, (stop,)) as pool:
        try:
            yield Workers(pool, lambda: size)
        finally:
            trigger.close()


def _end_with_driver(stop: "multiprocessing.connection.Connection") -> None:
    """The driver's end of the pipe closes when it is done, interrupted or killed."""

    def watch() -> None:
        stop.poll(None)
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def dask_cluster(address: str, settings: Settings) -> Iterator[Workers]:
    """Dask itself hands the job of a lost worker to another."""
    distributed = import_extra("distributed", "dask")
    try:
        client = distributed.Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            "no_scheduler", f"No Dask scheduler answers at {address}: start one, or leave out --scheduler."
        ) from error
    with client:
        releases = client.run(version, "feddoa", on_error="return")
        if others := [worker for worker, release in releases.items() if release != version("feddoa")]:
            raise InputError(
                "wrong_release",
                f"The worker at {others[0]} lacks feddoa {version('feddoa')}: install it there.",
            )
        # A researcher's single file travels to the workers; a package must be installed there.
        for path in filter(None, (settings.network, settings.loss)):
            file = source_file(path)
            if file and file.stem == path.partition(":")[0]:
                client.register_plugin(distributed.UploadFile(str(file)), name=f"feddoa-{file.name}")
        try:
            yield Workers(client.get_executor(pure=False), lambda: max(len(client.nthreads()), 1))
        except distributed.KilledWorker as error:
            raise InputError(
                "worker_died",
                "Worker after worker died on one job: give them more memory, and run again to go on.",
            ) from error
        except Exception as error:
            if client.status == "running":
                raise
            raise InputError(
                "no_scheduler", "The Dask scheduler was lost: start it, and run again to go on."
            ) from error
