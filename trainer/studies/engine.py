"""The driver: it hands out short jobs and saves what comes back, so a kill costs seconds of work."""

from collections import deque
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from typing import Any

from trainer.errors import InputError
from trainer.studies.checkpoint import Checkpoint
from trainer.studies.folder import Folder
from trainer.studies.runs import Run, recipe_of
from trainer.studies.settings import Settings
from trainer.studies.training import advance
from trainer.studies.workers import Workers

SAVE_EVERY_S = 3.0

Measurement = Callable[[], Any]  # picklable; gives JSON values
Progress = Callable[[float, float, str | None], None]  # work done, all work, the name of what just ended


def run_study(
    folder: Folder,
    settings: Settings,
    runs: Sequence[Run],
    measurements: Mapping[str, Measurement],
    workers: Workers,
    progress: Progress = lambda done, total, ended: None,
) -> None:
    """Finish the measurements and runs that the folder lacks, in order. The caller has claimed the folder."""
    saved = folder.measurements()
    waiting: deque[Run | str] = deque([*(name for name in measurements if name not in saved), *runs])
    # Work is counted in rounds; a measurement is taken for a fifth of a run.
    total = sum(recipe_of(settings, run).rounds for run in runs) + len(measurements) * settings.rounds / 5
    left: dict[Run | str, float] = {
        item: _resume(folder, settings, item).rounds_left if isinstance(item, Run) else settings.rounds / 5
        for item in waiting
    }
    waiting = deque(item for item in waiting if left[item])
    running: dict[Future[Any], Run | str] = {}
    progress(total - sum(left.values()), total, None)
    try:
        while waiting or running:
            while waiting and len(running) < workers.count():
                item = waiting.popleft()
                if isinstance(item, Run):
                    job = workers.executor.submit(
                        advance, settings, _resume(folder, settings, item), SAVE_EVERY_S
                    )
                else:
                    job = workers.executor.submit(measurements[item])
                running[job] = item
            ended = wait(running, timeout=SAVE_EVERY_S, return_when=FIRST_COMPLETED).done
            if not ended:
                progress(total - sum(left.values()), total, None)
            for job in ended:
                item, result = running.pop(job), job.result()
                if isinstance(item, Run):
                    folder.save(result)
                    left[item], name = result.rounds_left, item.name
                else:
                    folder.save_measurement(item, result)
                    left[item], name = 0, item
                if left[item]:
                    waiting.appendleft(item)
                progress(total - sum(left.values()), total, None if left[item] else name)
    except BrokenExecutor as error:
        raise InputError(
            "worker_died",
            "A worker died, perhaps for lack of memory: run again, with fewer --workers, to go on.",
        ) from error


def _resume(folder: Folder, settings: Settings, run: Run) -> Checkpoint:
    return folder.checkpoint(run) or Checkpoint(run, recipe_of(settings, run).rounds)
