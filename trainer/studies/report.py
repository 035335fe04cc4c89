"""A study's files for people: report.md with its figures, runs.csv and rounds.csv."""

import csv
import io
import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import astuple, fields
from pathlib import Path

from trainer.studies import published, tables
from trainer.studies.checkpoint import HISTORY, Checkpoint
from trainer.studies.claims import CLOSE, NEGLIGIBLE
from trainer.studies.figures import draw_figures
from trainer.studies.folder import Folder, write_whole
from trainer.studies.results import FIGURES, Results, figures_of, read_results, scored_rounds
from trainer.studies.runs import Run
from trainer.studies.theory import WARM_ROUNDS

RUN_COLUMNS = [field.name for field in fields(Run)]


def write_report(folder: Folder) -> Path:
    """Write all from what the folder holds now, even while a study adds to it."""
    results = read_results(folder)
    files = dict(draw_figures(results))
    parts = [f"## {title}\n\n{body}" for title, body in sections(results, files).items()]
    files["report.md"] = ("\n\n".join(["# The paper, reproduced", summary(results), *parts]) + "\n").encode()
    files["runs.csv"], files["rounds.csv"] = _runs_csv(results), _rounds_csv(results)
    for name, data in files.items():
        write_whole(folder.path / name, data)
    return folder.path / "report.md"


def summary(results: Results) -> str:
    settings, checkpoints = results.settings, results.checkpoints.values()
    share = settings.n_captures * settings.rounds / (published.CAPTURES * published.ROUNDS)
    own = dict(settings.recipe) | {"network": settings.network, "loss": settings.loss}
    changes = ", ".join(f"`{name}={value}`" for name, value in own.items() if value is not None)
    unfinished = sum(checkpoint.rounds_left > 0 for checkpoint in checkpoints)
    minutes = sum(checkpoint.column("cpu_s").sum() for checkpoint in checkpoints) / 60
    return (
        f"Preset `{settings.preset}`: {settings.n_captures:,} captures and {settings.rounds} rounds, "
        f"{share * 100:.3g}% of the paper's training, at {settings.snr_db:g} dB with {settings.n_snapshots} snapshots"
        f"{', and ' + changes if changes else ''}.\n"
        f"Runs ended: {len(checkpoints) - unfinished}. Begun and not ended: {unfinished}. "
        f"Training took {minutes:.0f} CPU-minutes.\n"
        f"Tables show seed {results.seed}; {tables.MISSING} is not measured. "
        "L is label, C channel, I iid, N non-iid.\n"
        "The paper states no SNR, so compare orders and gaps with it, not levels."
    )


def sections(results: Results, pictures: Collection[str]) -> dict[str, str]:
    """Each title with its text, table and pictures. A section whose table is empty is left out."""

    def picture(name: str, caption: str) -> str:
        return f"![{caption}]({name})" if name in pictures else ""

    parts = {
        "Claims": (
            "A lead is the mean over pairs of ended runs that share condition, K and seed, with Student's 95% "
            "interval and the\npairs that were won; in MSAE it is a share of the pair's mean. It is within seed "
            "noise if the interval, which also\nwidens where conditions differ, holds zero. Speed is the mean "
            "accuracy over the first 40% of the rounds.\n"
            f'"Comparable", "insensitive" and "converge" allow {CLOSE} of accuracy, and "next to no time" '
            f"{NEGLIGIBLE:.0%}.",
            tables.claims_table(results),
        ),
        "Accuracy": (
            "The mean over the last ten rounds, on the held-out captures. The paper plots it and prints no values.",
            tables.accuracy_table(results),
            picture("figure1.png", "Figure 1: accuracy by round"),
            picture("figure2.png", "Figure 2: accuracy over the last ten rounds"),
        ),
        "MSAE": (
            "After the last round, in degrees squared: of the most likely angle / of the soft-argmax.",
            tables.msae_table(results),
        ),
        "Sweeps": (
            "K = 6, LN/CI, after the last round. Rows that the paper lacks are our defaults and options.",
            tables.sweep_table(results),
        ),
        "Seeds": (
            "Mean ± standard deviation. A seed draws the captures, the first weights and the batches.",
            tables.seed_table(results),
        ),
        "Steering constants": ("Over ±60°, with angles in radians.", tables.constants_table(results)),
        "Convergence": (
            "K = 6, LN/CI; each round is one plain gradient step of size 1/√T, which is the theorem's for L = 1. "
            "The paper gives no L.\nThe bound takes Δ₀ as the first loss and δ from the next table. With one step "
            "the proximal term has no gradient, so DoAProx is FedDoA.",
            tables.convergence_table(results),
            picture("convergence.png", "Gradient norm and best MSAE against 1/√T"),
        ),
        "Dissimilarity": (
            f"K = 6, after {WARM_ROUNDS} rounds of FedDoA. δ is the spread of the devices' gradients: at the global "
            "weights, where μ changes nothing,\nand at their own weights after one more local step. Drift is the "
            "spread of those weights.",
            tables.dissimilarity_table(results),
        ),
    }
    return {title: "\n\n".join(filter(None, blocks)) for title, blocks in parts.items() if blocks[1]}


def _status(checkpoint: Checkpoint) -> str:
    return "diverged" if checkpoint.diverged else "unfinished" if checkpoint.rounds_left else "ended"


def _runs_csv(results: Results) -> bytes:
    rows = (
        [*astuple(run), _status(c), len(c.history), c.column("cpu_s").sum(), *figures_of(c).values()]
        for run, c in results.checkpoints.items()
    )
    return _csv([*RUN_COLUMNS, "status", "rounds", "cpu_s", *FIGURES], rows)


def _rounds_csv(results: Results) -> bytes:
    rows = (
        [*astuple(run), number, *checkpoint.history[number - 1]]
        for run, checkpoint in results.checkpoints.items()
        for number in scored_rounds(checkpoint)
    )
    return _csv([*RUN_COLUMNS, "round", *HISTORY], rows)


def _csv(header: Sequence[str], rows: Iterable[Sequence[object]]) -> bytes:
    def text(value: object) -> object:
        return value if not isinstance(value, float) else f"{value:.6g}" if math.isfinite(value) else ""

    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows([header, *(map(text, row) for row in rows)])
    return buffer.getvalue().encode()
