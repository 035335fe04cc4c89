"""The one call that turns captures into estimates, for every estimator."""

from typing import Any

import numpy as np

from trainer.arrays.columns import lone
from trainer.arrays.geometry import Array
from trainer.arrays.grid import Grid
from trainer.captures.capture_set import CaptureSet, unit_trace
from trainer.captures.checks import find_faults, require_size
from trainer.estimation.classical import ESTIMATORS
from trainer.estimation.locating import Located, choose_counts, locate
from trainer.estimation.method import Method, Sources, choose_method
from trainer.estimation.model import Model
from trainer.estimation.noise import by_noise, coloured_rows
from trainer.estimation.warning_rules import find_warnings

__all__ = ["ESTIMATORS", "estimate"]

Estimate = dict[str, Any]

FIELDS = ("angle_deg", "interval_deg", "confidence", "detected", "snr_db", "sources")
NUMBERS_AT_ONCE = 300_000  # in each temporary, so that memory does not grow with the batch


def estimate(
    captures: CaptureSet,
    *,
    model: Model | None = None,
    estimator: str | None = None,
    array: Array | str | None = None,
    grid: Grid | None = None,
    calibration: np.ndarray | None = None,
    sources: Sources = 1,
    spectrum: bool = False,
    partial: bool = False,
    forward_backward: bool = False,
    smoothing: int = 0,
) -> list[Estimate]:
    """One estimate for each capture, as `POST /estimate` gives them.

    Give a `model`, or an `estimator` and an `array`, or a spectral estimator and a model for its response.
    Without a model, `grid` narrows the search from all that the array can tell apart.
    With `partial`, a bad capture gets an `error` in its place; otherwise it raises InputError.
    """
    method = choose_method(model, estimator, array, grid, calibration, sources, forward_backward, smoothing)
    require_size(captures, method.response.array.size)
    faults = find_faults(captures)
    if not faults:
        return _estimate_sound(method, captures, spectrum)
    if not partial:
        raise next(iter(faults.values()))
    sound = [row for row in range(len(captures)) if row not in faults]
    answers = iter(_estimate_sound(method, captures.take(sound), spectrum) if sound else [])
    return [
        dict.fromkeys(FIELDS) | {"warnings": [], "error": {"code": fault.code, "detail": fault.detail}}
        if (fault := faults.get(row))
        else next(answers)
        for row in range(len(captures))
    ]


def _estimate_sound(method: Method, captures: CaptureSet, spectrum: bool) -> list[Estimate]:
    rows = max(NUMBERS_AT_ONCE // max(len(method.response.values), 2 * captures.size**2), 1)
    if len(captures) > rows:
        chunks = (captures.take(slice(start, start + rows)) for start in range(0, len(captures), rows))
        return [answer for chunk in chunks for answer in _estimate_sound(method, chunk, spectrum)]
    noise = None if captures.noise_covariance is None else unit_trace(captures.noise_covariance)
    captures = CaptureSet(
        unit_trace(captures.covariance),
        noise_covariance=noise,
        n_snapshots=captures.n_snapshots,
        frequency_hz=captures.frequency_hz,
    )
    if method.sources != "auto" and not (method.can_whiten and len(coloured_rows(captures))):
        return _estimate_alike(method, captures, method.sources, spectrum)
    answers: dict[int, Estimate] = {}
    for group, own_method, part in by_noise(method, captures):
        counts = np.full(len(part), method.sources)
        if method.sources == "auto":
            counts = choose_counts(own_method, part.covariance, part.n_snapshots)
        for count in np.unique(counts).tolist():
            found = _estimate_alike(own_method, part.take(counts == count), count, spectrum)
            answers |= zip(group[counts == count].tolist(), found, strict=True)
    return [answers[row] for row in range(len(captures))]


def _estimate_alike(method: Method, captures: CaptureSet, count: int, spectrum: bool) -> list[Estimate]:
    located = locate(method, captures.covariance, captures.noise_covariance, captures.n_snapshots, count)
    angle_deg, spread = lone(located.angles_deg[:, 0]), located.spread
    table = np.empty((6, len(captures)))
    table[0], table[1], table[2] = angle_deg, angle_deg - spread.below_deg, angle_deg + spread.above_deg
    table[3], table[4], table[5] = spread.confidence, located.snr_db, located.detected
    table = np.rint(table * 1e4) / 1e4 + 0.0  # no negative zero
    answers = [
        {
            "angle_deg": angle,
            "interval_deg": [low, high],
            "confidence": confidence,
            "detected": detected > 0,
            "snr_db": snr_db if detected and snr_db == snr_db else None,
            "sources": [{"angle_deg": angle}] if detected or method.sources != "auto" else [],
            "warnings": warnings,
        }
        for angle, low, high, confidence, snr_db, detected, warnings in zip(
            *table.tolist(), find_warnings(method, captures, located), strict=True
        )
    ]
    if count > 1:
        for answer, weaker in zip(answers, located.angles_deg[:, 1:].round(4).tolist(), strict=True):
            if answer["sources"]:
                answer["sources"] += [{"angle_deg": angle} for angle in weaker if angle == angle]
    if spectrum:
        angles_deg = method.response.grid.angles_deg.round(4).tolist()
        for answer, power_db in zip(answers, _spectra_db(method, captures, located), strict=True):
            answer["spectrum"] = {"angle_deg": angles_deg, "power_db": power_db}
    return answers


def _spectra_db(method: Method, captures: CaptureSet, located: Located) -> list[list[float]]:
    """On the grid, with 0 dB at the highest."""
    response = method.response
    spectra = response.powers(captures.covariance) if located.spectra is None else located.spectra
    if spectra.shape[1] != response.grid.size:
        spectra = spectra[:, response.grid_columns]
    relative = np.maximum(spectra.astype(float) / (spectra.max(axis=1, keepdims=True) + 1e-30), 1e-10)
    return (10 * np.log10(relative)).round(2).tolist()
