"""Which version of a name is live: the devices' verdict on a new model, and the admin's choice."""

from collections.abc import Mapping
from statistics import fmean

import sqlalchemy as sa

from service.coordinator import fit
from service.store import models
from service.store.database import Database, Row
from service.store.revision import bump_revision
from trainer.errors import InputError
from trainer.estimation.scoring import MUSIC_RATIO
from trainer.federation.messages import Report

# Errors this close are a tie: the same weights differ by rounding between torch and onnxruntime.
TIE_SHARE, TIE_DEG = 0.02, 0.001
_NAMES_SHOWN = 20


def require_model(connection: sa.Connection, name: str, version: int) -> Row:
    model = models.find_model(connection, name, version)
    if model is None:
        raise InputError("unknown_model", "There is no such model; `feddoa models list` shows them all.")
    return model


def promote(database: Database, name: str, version: int) -> None:
    with database.write() as connection:
        bump_revision(connection)
        if not require_model(connection, name, version).live:
            models.make_live(connection, name, version, by_admin=True)


def objection(run: Row, live: Row | None, reports: Mapping[str, Report], n_asked: int) -> str | None:
    """Why the run's model must not replace the live one. `n_asked` devices were asked to score it."""
    if live is None:
        return None
    rival = f"{live.name}:{live.version}"
    if live.chosen_after_run >= run.id:
        return f"an admin made {rival} live during the run"
    if live.version != run.live_version:
        return f"another run made {rival} live while this one was being scored"
    errors = [
        (report.scores.mean_error_deg, report.live_scores.mean_error_deg)
        for report in reports.values()
        if report.scores and report.live_scores
    ]
    if not errors:
        return f"no device scored both it and {rival} on held-out captures"
    if len(errors) == 1 and max(n_asked, fit.recipe_of(run).min_devices) > 1:
        return f"only one device compared it with {rival}"
    new_deg, live_deg = decisive_errors(errors)
    if _excess_deg((new_deg, live_deg)) > 0:
        return (
            f"it is worse on held-out captures, with a mean error of {new_deg:.3g}° against {live_deg:.3g}°"
        )
    return None


def decisive_errors(errors: list[tuple[float, float]]) -> tuple[float, float]:
    """The mean (new, live) error over the middle half of the devices, ranked by how the new model fares.

    Each device counts once, and those at either end not at all, so none can force or block a promotion.
    Of two devices neither can be told to be the odd one, so both must agree.
    """
    ranked = sorted(errors, key=_excess_deg)
    cut = max(1, len(ranked) // 4)
    middle = ranked[cut:-cut] or ranked[-1:]
    return fmean(new for new, _ in middle), fmean(live for _, live in middle)


def music_warnings(reports: Mapping[str, Report]) -> list[str]:
    worse = [
        f"{name} ({scores.mean_error_deg:.3g}° against {scores.music_mean_error_deg:.3g}°)"
        for name, report in reports.items()
        if (scores := report.scores) and scores.behind_music
    ]
    if not worse:
        return []
    more = f" and {len(worse) - _NAMES_SHOWN} more" if len(worse) > _NAMES_SHOWN else ""
    return [
        f"The held-out error is above {MUSIC_RATIO} × MUSIC's on {', '.join(worse[:_NAMES_SHOWN])}{more}."
    ]


def _excess_deg(errors: tuple[float, float]) -> float:
    new_deg, live_deg = errors
    return new_deg - (1 + TIE_SHARE) * live_deg - TIE_DEG
