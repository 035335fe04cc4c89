"""All that a study measures besides its runs, as named jobs."""

from collections.abc import Sequence
from functools import partial

from trainer.studies import theory
from trainer.studies.baselines import baselines
from trainer.studies.engine import Measurement
from trainer.studies.partition import CONDITIONS, captures_of
from trainer.studies.runs import Run, Selection
from trainer.studies.settings import Settings


def plan_measurements(
    settings: Settings, selection: Selection, runs: Sequence[Run]
) -> dict[str, Measurement]:
    """A name is its kind, what it is of, and its seed, joined by `_`."""
    jobs: dict[str, Measurement] = {}
    for condition, seed in dict.fromkeys((captures_of(run.condition), run.seed) for run in runs):
        jobs[f"baselines_{condition}_seed{seed}"] = partial(baselines, settings, condition, seed)
    if selection.has("theory"):
        seed = min(selection.seeds, default=0)
        jobs["constants"] = partial(theory.constants, settings)
        jobs[f"cost_seed{seed}"] = partial(theory.cost, settings, seed)
        for condition in CONDITIONS:
            name = f"dissimilarity_{condition}_seed{seed}"
            jobs[name] = partial(theory.dissimilarity, settings, condition, seed)
        for horizon in theory.horizons(settings):
            jobs[f"convergence_{horizon:06}_seed{seed}"] = partial(
                theory.convergence, settings, horizon, seed
            )
    return jobs
