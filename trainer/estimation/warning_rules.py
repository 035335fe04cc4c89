"""What one capture can reveal about itself. Each rule yields (rows, code, message)."""

from collections.abc import Iterator

import numpy as np

from trainer.arrays.columns import Column, among, lone, maximum, replaced, rows_where
from trainer.arrays.coverage import beyond, reach_deg
from trainer.captures.bands import BAND_RATIO
from trainer.captures.capture_set import CaptureSet
from trainer.estimation.detection import count_sources, shared_coherence
from trainer.estimation.locating import Located
from trainer.estimation.method import Method
from trainer.estimation.model import Model
from trainer.estimation.noise import coloured_rows
from trainer.estimation.one_source import FEWEST_ASSUMED

Rule = Iterator[tuple[np.ndarray, str, str]]

SUSPECT = 0.003  # unexplained power that is worth a closer look
NOTABLE_SOURCE = 0.05  # of the strongest one's power
BEYOND_Z = 2.33  # a source right on the grid's edge passes for one outside it once in a hundred


def find_warnings(method: Method, captures: CaptureSet, located: Located) -> list[list[dict[str, str]]]:
    """For each capture. Its covariance has unit trace."""
    warnings: list[list[dict[str, str]]] = [[] for _ in range(len(captures))]
    for rule in (_of_the_matrix, _of_the_fit, _of_the_angle, _of_the_conditions):
        for rows, code, message in rule(method, captures, located):
            for row in rows.tolist():
                warnings[row].append({"code": code, "message": message})
    return warnings


def _of_the_matrix(method: Method, captures: CaptureSet, located: Located) -> Rule:
    suspect = located.fit.unexplained > SUSPECT
    rows = rows_where(suspect | ~located.detected)
    if not len(rows):
        return
    dead = _dead_elements(*_take(captures, rows)) & _lacks_signal(captures, located, rows)
    for element in rows_where(dead.any(axis=0)):
        message = f"No signal reaches element {element} (counted from 0): check its cable, or for an echo."
        yield rows[dead[:, element]], "dead_element", message

    rows = rows_where(suspect & located.detected)
    if not len(rows):
        return
    covariance, n_snapshots = _take(captures, rows)
    yield (
        rows[~covariance.imag.any(axis=(1, 2))],
        "real_only",
        "The imaginary part is all zeros, so the angle's sign is lost: send complex values.",
    )
    if method.sources != "auto":
        asked = "one source" if method.sources == 1 else f"{method.sources} sources"
        yield (
            rows[count_sources(covariance, n_snapshots, NOTABLE_SOURCE) > method.sources],
            "more_sources",
            f"The capture holds more than {asked}, which can bend this angle: ask for sources=auto.",
        )


def _take(captures: CaptureSet, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    return captures.covariance[rows], None if captures.n_snapshots is None else captures.n_snapshots[rows]


def _lacks_signal(captures: CaptureSet, located: Located, rows: np.ndarray) -> np.ndarray:
    """(rows, M): whether the sources that were found fail to explain why an element would look dead."""
    size = captures.size
    in_beam = np.abs(np.atleast_2d(located.fit.beam)[rows]) ** 2 > 0.1 / size
    if located.several is None:
        return in_beam
    # Several sources can leave an element coherent with no other, but then it keeps its power.
    due = located.several.at_elements[rows]
    usual = due.mean(axis=1, keepdims=True)
    weak = captures.covariance[rows].diagonal(0, 1, 2).real < 1 / size - usual / 2
    # Coherent ones may cancel there. With few elements to spare, a dead one can pass for that.
    return weak & (due > 0.1 * usual if size > 2 * located.angles_deg.shape[1] else in_beam)


def _dead_elements(covariance: np.ndarray, n_snapshots: np.ndarray | None) -> np.ndarray:
    """(n, M): next to no power, or no coherence with elements that are plainly coherent with each other."""
    size = covariance.shape[-1]
    powers = covariance.diagonal(0, 1, 2).real
    shared = shared_coherence(covariance) / (size - 1)
    usual_power, usual_shared = (np.sort(x, axis=1)[:, size // 2, None] for x in (powers, shared))
    chance = 1 / (FEWEST_ASSUMED if n_snapshots is None else n_snapshots[:, None])
    silent = powers < 0.01 * np.maximum(usual_power, 0.01 * powers.max(axis=1, keepdims=True))
    return silent | ((usual_shared > 15 * chance) & (shared < np.minimum(usual_shared / 8, 4 * chance)))


def _of_the_fit(method: Method, captures: CaptureSet, located: Located) -> Rule:
    grid = method.response.grid
    yield rows_where(~located.detected), "no_source", "The capture looks like noise: ignore the angle."
    if located.several is not None:
        yield (
            rows_where(located.several.unresolved & located.detected),
            "unresolved",
            "Not every angle is a source: they are too close to part, coherent, or fewer than asked for.",
        )
        yield (
            rows_where(located.several.rivalled & located.detected),
            "ambiguous",
            "Another set of angles fits as well: take a longer capture, or an array with more elements.",
        )
    # A peak on a side lobe leaves the border empty, and the source itself in what should be noise.
    misfit = located.misfit
    if located.angles_deg.shape[1] == 1:
        misfit = maximum(misfit, located.fit.unexplained - 0.3)
    edge_deg = np.inf if grid.circular else grid.reach_deg - 1e-4
    peak_at_edge = abs(located.peak_deg - grid.centre_deg) > edge_deg
    if not len(rows_where(peak_at_edge | (misfit > 0))):
        return
    cure = "calibrate the device again" if method.calibration is not None else "train a model on this array"
    yield (
        rows_where((misfit > method.usual_misfit) & located.detected),
        "misfit",
        f"The capture fits the response badly: check the array, its cables and for echoes, or {cure}.",
    )
    at_edge = abs(lone(located.angles_deg[:, 0]) - grid.centre_deg) > edge_deg
    outside = at_edge & (misfit > min(method.usual_misfit, 0.01))
    is_cnn = method.model is not None and method.model.response is None
    if located.angles_deg.shape[1] == 1 and not is_cnn and len(rows_where(peak_at_edge)):
        rises = _rises_past_the_edge(method, lone(captures.covariance), located, peak_at_edge)
        outside = outside | replaced(peak_at_edge, peak_at_edge, rises)
    yield (
        rows_where(outside & located.detected),
        "outside_grid",
        f"The source may lie outside the grid, {grid.start_deg:g}° to {grid.stop_deg:g}°.",
    )


def _rises_past_the_edge(method: Method, covariance: np.ndarray, located: Located, chosen: Column) -> Column:
    """Whether the beam's slope puts its top over half a grid step farther out, and by more than chance."""
    response, grid, fit = method.response, method.response.grid, located.fit
    covariance, peak_deg, gap, variance = (
        among(column, chosen) for column in (covariance, located.peak_deg, fit.gap, fit.variance)
    )
    index = response.index(peak_deg)
    turn = response.turn_per_deg[index]
    slope = np.vecdot(response.tangents[index], (covariance @ response.unit[index][..., None])[..., 0]).real
    beyond_deg = np.sign(peak_deg - grid.centre_deg) * slope / (gap * turn**2)
    deviation_deg = np.hypot(np.sqrt(variance / 2) / turn, method.excess_error_deg)
    return beyond_deg > maximum(BEYOND_Z * deviation_deg, grid.step_deg / 2)


def _of_the_angle(method: Method, captures: CaptureSet, located: Located) -> Rule:
    grid = method.response.grid
    twins, untrained = method.twins_deg, _untrained(method.model)
    if twins is None and untrained is None:
        return
    index = grid.index(located.angles_deg[:, 0])
    if twins is not None:
        for row in rows_where(~np.isnan(twins[index]) & located.detected):
            message = f"The angle is ambiguous: a grating lobe or mirror image near {twins[index[row]]:.0f}° fits too."
            yield np.array([row]), "ambiguous", message
    if untrained is not None:
        yield (
            rows_where(untrained[index] & located.detected),
            "untrained_angle",
            "No training capture came from near this angle: add labelled captures from there.",
        )


def _of_the_conditions(method: Method, captures: CaptureSet, located: Located) -> Rule:
    band_hz = method.model and method.model.band_hz
    if band_hz and (frequency_hz := captures.frequency_hz) is not None:
        low, high = band_hz
        yield (
            rows_where((frequency_hz > low * BAND_RATIO) | (frequency_hz < high / BAND_RATIO)),
            "outside_band",
            f"The frequency is outside the model's band, {low:.6g} to {high:.6g} Hz: train a model for it.",
        )
    if method.estimator is not None and not method.can_whiten:
        yield (
            coloured_rows(captures),
            "coloured_noise",
            "The noise is far from white, and this method ignores that, so an interferer can pass for the source: "
            "use music with no averaging.",
        )
    needs_rank = method.estimator == "capon" or located.angles_deg.shape[1] > 1
    if needs_rank and captures.n_snapshots is not None:
        yield (
            rows_where(captures.n_snapshots < captures.size),
            "few_snapshots",
            "Capon and several sources need at least as many snapshots as elements: take longer captures.",
        )


def _untrained(model: Model | None) -> np.ndarray | None:
    """For each grid angle, whether training came nowhere near it; None if it came near all."""
    if model is None or not (covered_deg := model.metadata.get("covered_deg")):
        return None
    untrained = beyond(
        model.grid, covered_deg, reach_deg(model.array, model.grid, model.response is not None)
    )
    return untrained if np.count_nonzero(untrained) else None
