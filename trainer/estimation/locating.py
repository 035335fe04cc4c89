"""From sound covariances to sources, each with its angle and spread."""

from dataclasses import dataclass, replace

import numpy as np

from trainer.arrays.columns import Column, lone, rows_where, where
from trainer.arrays.grid import Grid, wrap_deg
from trainer.arrays.response import Response
from trainer.estimation.classical import ESTIMATORS, Found, averaged
from trainer.estimation.detection import count_sources, detect
from trainer.estimation.intervals import Spread, spread_of_peak, spread_of_probability
from trainer.estimation.likeliest import maximum_likelihood
from trainer.estimation.method import Method
from trainer.estimation.one_source import OneSource, fit_one_source
from trainer.estimation.several_sources import Verdict, fit_several, judge_several


@dataclass(eq=False, slots=True)
class Located:
    """Captures with one count of sources. All but `angles_deg` and `spectra` is of the strongest."""

    angles_deg: np.ndarray  # (n, sources), strongest first; NaN for one that was not found
    peak_deg: Column  # of the highest beam, where `fit` is made
    spread: Spread
    detected: Column
    snr_db: Column
    misfit: Column
    several: Verdict | None
    fit: OneSource
    spectra: np.ndarray | None  # (n, scan angles), or for a cnn its probabilities on the grid


def locate(
    method: Method,
    covariance: np.ndarray,
    noise: np.ndarray | None,
    n_snapshots: np.ndarray | None,
    count: int,
) -> Located:
    """`covariance` (n, M, M) has unit trace."""
    response, model, grid = method.response, method.model, method.response.grid
    spectra = several = None
    if model is not None and method.estimator is None and count == 1 and not method.coloured:
        angle_deg, probability = model.run(covariance, None if model.response else noise, method.calibration)
        if np.count_nonzero(np.isfinite(angle_deg)) < len(angle_deg):
            raise RuntimeError("The model gave an angle that is not finite.")
        angles_deg = angle_deg[:, None]
        # A learned correction moves the angle off the beam's peak, and its interval with it.
        peak_deg = (
            response.peak_deg(response.powers(covariance)) if model.metadata["corrected"] else angle_deg
        )
        spectra = None if model.response else probability
    else:
        spectra = response.powers(covariance)
        peak_deg = response.peak_deg(spectra)
        sets_deg = maximum_likelihood(covariance, response, count) if count > 1 else peak_deg[:, None, None]
        angles_deg = sets_deg[:, 0]
        if method.estimator is not None:
            found = _find(method, method.estimator, covariance, count)
            angles_deg, spectra = found.angles_deg, found.spectra
        if count > 1:
            several = judge_several(covariance, response, n_snapshots, angles_deg, sets_deg)

    matrices, peak_deg, n = (
        lone(covariance),
        lone(peak_deg),
        None if n_snapshots is None else lone(n_snapshots),
    )
    fit = fit_one_source(matrices, response, peak_deg, n)
    detected, snr_db, misfit = detect(matrices, response, fit.beam, n), fit.snr_db, fit.misfit
    if several is not None:
        angles_deg, spread, snr_db, misfit = (
            several.angles_deg,
            several.spread,
            several.snr_db,
            several.misfit,
        )
    elif model is not None and model.response is None:
        spread = spread_of_probability(lone(probability), grid, grid.step_deg, peak_deg)
    else:
        spread = spread_of_peak(matrices, response, peak_deg, fit, method.coloured)
        if method.estimator not in (None, "bartlett"):  # what it differs by from the likeliest angle is error
            spread = spread.widened(np.abs(wrap_deg(lone(angles_deg[:, 0]) - peak_deg)), grid)
    if method.excess_error_deg:
        spread = spread.widened(method.excess_error_deg, grid)
    if method.twins_deg is not None:
        spread = _with_unsearched_twins(spread, method.twins_deg, grid, angles_deg[:, 0])
    if len(rows_where(lone(covariance[:, 0, 1]).imag == 0)):
        spread = _with_mirror_images(spread, covariance, response, angles_deg[:, 0])
    return Located(angles_deg, peak_deg, spread, detected, snr_db, misfit, several, fit, spectra)


def choose_counts(method: Method, covariance: np.ndarray, n_snapshots: np.ndarray | None) -> np.ndarray:
    """How many sources each capture holds, given that it holds one."""
    smoothed, _ = averaged(covariance, method.response, method.forward_backward, method.smoothing)
    counts = np.minimum(count_sources(smoothed, n_snapshots), method.most_sources)
    if method.estimator is not None:
        return counts
    # Coherent sources share one eigenvalue. Take one more where that explains nearly all of a misfit.
    for count in range(1, min(method.most_sources, covariance.shape[-1] - 2)):
        rows = np.flatnonzero(counts == count)
        if len(rows):
            before = _misfit(method, covariance, n_snapshots, rows, count)
            rows, before = rows[before > 5 * method.usual_misfit], before[before > 5 * method.usual_misfit]
        if len(rows):
            counts[rows[_misfit(method, covariance, n_snapshots, rows, count + 1) < 0.05 * before]] += 1
    return counts


def _find(method: Method, estimator: str, covariance: np.ndarray, count: int) -> Found:
    smoothed, response = averaged(covariance, method.response, method.forward_backward, method.smoothing)
    found = ESTIMATORS[estimator](smoothed, response, count)
    if response is method.response:
        return found
    angles_deg = method.response.angles_deg  # a subarray is scanned more coarsely
    return replace(
        found, spectra=np.array([np.interp(angles_deg, response.angles_deg, s) for s in found.spectra])
    )


def _with_unsearched_twins(
    spread: Spread, twins_deg: np.ndarray, grid: Grid, angle_deg: np.ndarray
) -> Spread:
    twin_deg = twins_deg[grid.index(angle_deg)]
    unsearched = ~np.isnan(twin_deg) & ~grid.contains(twin_deg)
    if not unsearched.any():
        return spread
    # A twin is known only for the nearest grid angle, and moves faster than that.
    offset_deg = twin_deg - angle_deg
    offset_deg += np.sign(offset_deg) * 2 * grid.step_deg
    return spread.with_twin(np.where(unsearched, offset_deg, np.nan))


def _with_mirror_images(
    spread: Spread, covariance: np.ndarray, response: Response, angle_deg: np.ndarray
) -> Spread:
    """A real matrix is its own conjugate, so the opposite direction fits it as well; before a line, the mirrored."""
    grid, broadside_deg = response.grid, response.array.broadside_deg
    mirror_deg = angle_deg + 180 if broadside_deg is None else 2 * broadside_deg - angle_deg
    offset_deg = grid.unwrap(mirror_deg) - grid.unwrap(angle_deg)
    reach_deg = where(offset_deg > 0, spread.above_deg, spread.below_deg)
    missed = np.abs(offset_deg) > reach_deg + grid.step_deg
    missed &= grid.contains(mirror_deg) & ~covariance.imag.any(axis=(1, 2))
    return spread.with_twin(np.where(missed, offset_deg, np.nan))


def _misfit(
    method: Method, covariance: np.ndarray, n_snapshots: np.ndarray | None, rows: np.ndarray, count: int
) -> np.ndarray:
    angles_deg = maximum_likelihood(covariance[rows], method.response, count)[:, 0]
    n = None if n_snapshots is None else n_snapshots[rows]
    return fit_several(covariance[rows], method.response, angles_deg, n).misfit
