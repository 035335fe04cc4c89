"""From sound covariances to sources, each with its angle and spread."""

from dataclasses import dataclass, replace

import numpy as np

from trainer.arrays.columns import Column, lone, rows_where, where
from trainer.arrays.grid import Grid, beamwidth_deg, wrap_deg
from trainer.arrays.response import Response
from trainer.estimation.classical import ESTIMATORS, Found, averaged
from trainer.estimation.detection import count_sources, detect
from trainer.estimation.intervals import Spread, normal_spread, spread_of_peak, spread_of_probability
from trainer.estimation.method import Method
from trainer.estimation.one_source import FEWEST_ASSUMED, OneSource, fit_one_source
from trainer.estimation.several_sources import fit_several, maximum_likelihood


@dataclass(eq=False, slots=True)
class Located:
    """Captures with one count of sources. All but `angles_deg` and `spectra` is of the strongest."""

    angles_deg: np.ndarray  # (n, sources), strongest first; NaN for one that was not found
    peak_deg: Column  # of the highest beam, where `fit` is made
    spread: Spread
    detected: Column
    snr_db: Column
    misfit: Column
    unresolved: np.ndarray | None  # of several sources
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
    spectra = None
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
        found = _find(method, covariance, count)
        angles_deg, spectra = found.angles_deg, found.spectra
        peak_deg = response.peak_deg(response.powers(covariance))

    matrices, peak_deg, n = (
        lone(covariance),
        lone(peak_deg),
        None if n_snapshots is None else lone(n_snapshots),
    )
    fit = fit_one_source(matrices, response, peak_deg, n)
    detected, snr_db, misfit = detect(matrices, response, fit.beam, n), fit.snr_db, fit.misfit
    unresolved = None
    if count > 1:
        angles_deg, deviation_deg, snr_db, misfit, unresolved = _judge_several(
            method, covariance, n_snapshots, angles_deg
        )
        spread = normal_spread(deviation_deg, grid)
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
    return Located(angles_deg, peak_deg, spread, detected, snr_db, misfit, unresolved, fit, spectra)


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


def _find(method: Method, covariance: np.ndarray, count: int) -> Found:
    if method.estimator is None:
        return maximum_likelihood(covariance, method.response, count)
    smoothed, response = averaged(covariance, method.response, method.forward_backward, method.smoothing)
    found = ESTIMATORS[method.estimator](smoothed, response, count)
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


def _judge_several(
    method: Method, covariance: np.ndarray, n_snapshots: np.ndarray | None, angles_deg: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The angles with the strongest first, that one's deviation and SNR, the misfit, and whether any is in doubt.

    A classical estimator merges close sources and makes up another, so each of its angles is judged by the
    nearest of the likeliest ones.
    """
    response, rows = method.response, np.arange(len(covariance))
    likeliest_deg = angles_deg
    if method.estimator is not None:
        likeliest_deg = maximum_likelihood(covariance, response, angles_deg.shape[1]).angles_deg
    several = fit_several(covariance, response, likeliest_deg, n_snapshots)
    apart_deg = np.nan_to_num(np.abs(wrap_deg(angles_deg[:, :, None] - likeliest_deg[:, None])), nan=1e3)
    nearest, offset_deg = apart_deg.argmin(axis=2), apart_deg.min(axis=2)
    powers = np.take_along_axis(several.powers, nearest, axis=1)
    made_up = offset_deg > beamwidth_deg(response.array) / 2
    order = np.lexsort((offset_deg, -powers, np.where(made_up, offset_deg, 0)), axis=1)
    first = order[:, 0]
    deviation_deg = np.hypot(several.deviation_deg[rows, nearest[rows, first]], offset_deg[rows, first])
    ratio = np.maximum(powers[rows, first], 1e-12) / (response.array.size * several.noise)
    snr_db = np.where(ratio < 1e6, 10 * np.log10(ratio), np.nan)
    doubtful = made_up.any(axis=1) | (several.deviation_deg > beamwidth_deg(response.array) / 8).any(axis=1)
    n = 2 * FEWEST_ASSUMED if n_snapshots is None else n_snapshots
    doubtful |= several.powers.min(axis=1) < 6 * several.noise / np.sqrt(n)
    return np.take_along_axis(angles_deg, order, axis=1), deviation_deg, snr_db, several.misfit, doubtful


def _misfit(
    method: Method, covariance: np.ndarray, n_snapshots: np.ndarray | None, rows: np.ndarray, count: int
) -> np.ndarray:
    angles_deg = maximum_likelihood(covariance[rows], method.response, count).angles_deg
    n = None if n_snapshots is None else n_snapshots[rows]
    return fit_several(covariance[rows], method.response, angles_deg, n).misfit
