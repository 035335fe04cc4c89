"""How far the truth may lie from an estimate: the 90% interval, and the chance of being within a grid step."""

from dataclasses import dataclass

import numpy as np

from trainer.arrays.ambiguity import rival_lobes
from trainer.arrays.columns import (
    Column,
    among,
    as_index,
    clip,
    maximum,
    minimum,
    pick,
    replaced,
    rows_where,
    where,
)
from trainer.arrays.grid import Grid, beamwidth_deg, wrap_deg
from trainer.arrays.response import Response
from trainer.estimation.one_source import OneSource, chi_square_ratio

Z_90 = 1.6449
ALONG = 1.25  # an error of the response is smooth over the elements, so more of it lies along than across
FINEST_DEG = 5e-5  # answers are rounded to four decimals
DECISIVE = 30.0  # a lead in log-likelihood past which no other peak matters


@dataclass(eq=False, slots=True)
class Spread:
    below_deg: Column
    above_deg: Column
    confidence: Column

    def widened(self, error_deg: Column, grid: Grid) -> "Spread":
        """With a further, independent error of this standard deviation."""
        reach = Z_90 * error_deg
        # The nearer end shows the width of the main peak; the farther one may reach out to a rival.
        own = maximum(minimum(self.below_deg, self.above_deg) / Z_90, 1e-6)
        kept = within(grid.step_deg, np.hypot(own, error_deg)) / within(grid.step_deg, own)
        return Spread(
            np.hypot(self.below_deg, reach), np.hypot(self.above_deg, reach), self.confidence * kept
        )

    def with_twin(self, offset_deg: Column) -> "Spread":
        """With an angle this far away that fits as well; NaN where there is none."""
        return Spread(
            np.fmax(self.below_deg, self.below_deg - offset_deg),
            np.fmax(self.above_deg, self.above_deg + offset_deg),
            np.where(np.isnan(offset_deg), self.confidence, self.confidence / 2),
        )


def normal_spread(deviation_deg: Column, grid: Grid) -> Spread:
    deviation_deg = clip(deviation_deg, FINEST_DEG, 180 / Z_90)
    return Spread(Z_90 * deviation_deg, Z_90 * deviation_deg, within(grid.step_deg, deviation_deg))


def within(reach: float, deviation: Column) -> Column:
    """The chance that a normal error is smaller than `reach`, to 4e-4. It spares a server scipy's memory."""
    z = reach / deviation
    return np.tanh(z * (0.797885 + 0.035677 * z * z))


def spread_of_peak(
    covariance: np.ndarray, response: Response, peak_deg: Column, fit: OneSource, whitened: bool = False
) -> Spread:
    """Around the beam's peak: normal where that is narrow and alone, else from the whole likelihood."""
    # Where the capture strays from the response, it strays along it too, and that is an error of angle.
    dof = 2 * fit.size - 3
    strays = fit.scatter > fit.variance * chi_square_ratio(dof, 1.1)
    seen = (ALONG * fit.scatter - (ALONG - 1) * fit.variance) * (1 + 1.9 / (dof + 1))  # Student's widening
    # The noise is measured on the capture itself, and a snapshot or two of few elements show little of it.
    few = 1 / (2 * (fit.size - 1) * fit.n_snapshots - 1)
    variance = where(strays, seen, fit.variance * (1 + few) * (1 + few * (1.85 + 11 * few * few)))
    index = response.index(peak_deg)
    deviation_deg = np.sqrt(variance / 2) / response.turn_per_deg[index]
    # A whitened response serves one capture, so a table for all its angles would be wasted.
    peak_error_deg = response.peak_error_at(index) if whitened else response.peak_error_deg[index]
    normal = normal_spread(np.hypot(deviation_deg, peak_error_deg), response.grid)

    rival = rival_lobes(response.array, response.grid)[index]
    if whitened:  # an interferer takes a dimension away, and angles that differed only in it look alike
        far = np.abs(wrap_deg(response.angles_deg - peak_deg[..., None])) > beamwidth_deg(response.array) / 2
        rival = maximum(rival, (far * np.abs(fit.beam @ response.unit.conj().T) ** 2).max(axis=-1))
    lead = (1 - rival) / variance
    unsure = (deviation_deg > 2 * response.step_deg) | (lead < DECISIVE) | (fit.unexplained > 0.3)
    if not len(rows_where(unsure)):
        return normal
    # The scan cannot show a peak narrower than its step.
    blurred = maximum(variance, 2 * (response.step_deg * response.turn_per_deg[index]) ** 2)
    weight = among(fit.n_snapshots * minimum(fit.variance / blurred, 1), unsure)
    powers = response.powers(among(covariance, unsure))[..., 1 : -2 if response.grid.circular else -1]
    ratio = np.maximum(powers / among(fit.noise, unsure)[..., None], 1)
    logits = weight[..., None] * (ratio - np.log(ratio))  # of one source of any power, in the noise as fitted
    probability = np.exp(logits - logits.max(axis=-1, keepdims=True))
    whole = spread_of_probability(probability, response.grid, response.step_deg, among(peak_deg, unsure))
    return Spread(
        replaced(normal.below_deg, unsure, whole.below_deg),
        replaced(normal.above_deg, unsure, whole.above_deg),
        replaced(normal.confidence, unsure, whole.confidence),
    )


def spread_of_probability(probability: np.ndarray, grid: Grid, step_deg: float, angle_deg: Column) -> Spread:
    """From weights (..., k) on cells of `step_deg`, the first at the grid's start: 5% is left out on each side."""
    cells = probability.shape[-1]
    centre = (grid.unwrap(angle_deg) - grid.start_deg) / step_deg + 0.5  # in cells, from the first one's edge
    if grid.circular:  # cut the circle opposite the estimate
        first = np.floor(centre).astype(np.intp) - cells // 2
        probability = np.take_along_axis(probability, (first[..., None] + np.arange(cells)) % cells, axis=-1)
        centre = centre - first
    total = probability.cumsum(axis=-1)
    whole = total.T[-1]

    def place_of(share: float) -> Column:
        cell = (total >= (share * whole)[..., None]).argmax(axis=-1)
        return cell + 1 - (pick(total, cell) - share * whole) / pick(probability, cell)

    def weight_below(place: Column) -> Column:
        place = clip(place, 0, cells - 1e-9)
        cell = as_index(place)
        return pick(total, cell) - (cell + 1 - place) * pick(probability, cell)

    reach = grid.step_deg / step_deg
    return Spread(
        maximum(centre - place_of(0.05), 0) * step_deg,
        maximum(place_of(0.95) - centre, 0) * step_deg,
        clip((weight_below(centre + reach) - weight_below(centre - reach)) / whole, 0, 1),
    )
