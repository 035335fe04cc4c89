"""How far the truth may lie from an estimate: the 90% interval, and the chance of being within a grid step."""

from dataclasses import dataclass

import numpy as np

from trainer.arrays.ambiguity import rival_lobes
from trainer.arrays.grid import Grid
from trainer.arrays.response import Response
from trainer.estimation.one_source import OneSource, chi_square_ratio

Z_90 = 1.6449
ALONG = 1.25  # an error of the response is smooth over the elements, so more of it lies along than across
DECISIVE = 30.0  # a lead in log-likelihood past which no other peak matters

_SIDES = np.array([[-1.0], [1.0]])
_SHARES = np.array([[0.05], [0.95]], np.float32)  # so that a cnn's probabilities are compared as they are


@dataclass(frozen=True, eq=False)
class Spread:
    """Each field is (n,)."""

    below_deg: np.ndarray
    above_deg: np.ndarray
    confidence: np.ndarray

    def widened(self, error_deg: np.ndarray | float, grid: Grid) -> "Spread":
        """With a further, independent error of this standard deviation."""
        reach = Z_90 * error_deg
        # The nearer end shows the width of the main peak; the farther one may reach out to a rival.
        own = np.maximum(np.minimum(self.below_deg, self.above_deg) / Z_90, 1e-6)
        kept = within(grid.step_deg, np.hypot(own, error_deg)) / within(grid.step_deg, own)
        return Spread(
            np.hypot(self.below_deg, reach), np.hypot(self.above_deg, reach), self.confidence * kept
        )

    def with_twin(self, offset_deg: np.ndarray) -> "Spread":
        """With an angle this far away that fits as well; NaN where there is none."""
        return Spread(
            np.fmax(self.below_deg, self.below_deg - offset_deg),
            np.fmax(self.above_deg, self.above_deg + offset_deg),
            np.where(np.isnan(offset_deg), self.confidence, self.confidence / 2),
        )


def normal_spread(deviation_deg: np.ndarray, grid: Grid) -> Spread:
    deviation_deg = deviation_deg.clip(1e-6, 180 / Z_90)
    return Spread(Z_90 * deviation_deg, Z_90 * deviation_deg, within(grid.step_deg, deviation_deg))


def within(reach: float, deviation: np.ndarray) -> np.ndarray:
    """The chance that a normal error is smaller than `reach`, to 4e-4. It spares a server scipy's memory."""
    z = reach / deviation
    return np.tanh(z * (0.797885 + 0.035677 * z * z))


def spread_of_peak(
    covariance: np.ndarray, response: Response, peak_deg: np.ndarray, fit: OneSource
) -> Spread:
    """Around the beam's peak: normal where that is narrow and alone, else from the whole likelihood."""
    # Where the capture strays from the response, it strays along it too, and that is an error of angle.
    dof = 2 * fit.size - 3
    strays = fit.scatter > fit.variance * chi_square_ratio(dof, 1.1)
    seen = (ALONG * fit.scatter - (ALONG - 1) * fit.variance) * (1 + 1.9 / (dof + 1))  # Student's widening
    variance = np.where(strays, seen, fit.variance)
    index = (response.position(peak_deg) + 0.5).astype(np.intp)
    deviation_deg = np.sqrt(variance / 2) / response.turn_per_deg[index]
    spread = normal_spread(deviation_deg, response.grid)

    lead = (1 - rival_lobes(response.array, response.grid)[index]) / variance
    unsure = (deviation_deg > 2 * response.step_deg) | (lead < DECISIVE) | (fit.unexplained > 0.3)
    if (rows := unsure.nonzero()[0]).size:
        # The scan cannot show a peak narrower than its step.
        blurred = np.maximum(variance, 2 * (response.step_deg * response.turn_per_deg[index]) ** 2)
        weight = (fit.n_snapshots * np.minimum(fit.variance / blurred, 1))[rows, None]
        powers = response.powers(covariance[rows])[:, 1 : -2 if response.grid.circular else -1]
        ratio = np.maximum(powers / fit.noise[rows, None], 1)
        logits = weight * (ratio - 1 - np.log(ratio))  # of one source of any power, in the noise as fitted
        probability = np.exp(logits - logits.max(axis=1, keepdims=True))
        whole = spread_of_probability(probability, response.grid, response.step_deg, peak_deg[rows])
        spread.below_deg[rows], spread.above_deg[rows] = whole.below_deg, whole.above_deg
        spread.confidence[rows] = whole.confidence
    return spread


def spread_of_probability(
    probability: np.ndarray, grid: Grid, step_deg: float, angle_deg: np.ndarray
) -> Spread:
    """From weights (n, k) on cells of `step_deg`, the first at the grid's start: 5% is left out on each side."""
    n, cells = probability.shape
    rows = np.arange(n)
    centre = (grid.unwrap(angle_deg) - grid.start_deg) / step_deg + 0.5  # in cells, from the first one's edge
    if grid.circular:  # cut the circle opposite the estimate
        first = np.floor(centre).astype(np.intp) - cells // 2
        probability = np.take_along_axis(probability, (first[:, None] + np.arange(cells)) % cells, axis=1)
        centre = centre - first
    total = probability.cumsum(axis=1)
    whole = total[:, -1]

    # Arrays of (2, n) hold the lower end, then the upper.
    wanted = _SHARES * whole
    cell = (total >= wanted[:, :, None]).argmax(axis=2)
    ends = cell + 1 - (total[rows, cell] - wanted) / probability[rows, cell]
    below_deg, above_deg = np.maximum(_SIDES * (ends - centre), 0) * step_deg

    place = (centre + _SIDES * (grid.step_deg / step_deg)).clip(0, cells - 1e-9)
    cell = place.astype(np.intp)
    low, high = total[rows, cell] - (cell + 1 - place) * probability[rows, cell]
    return Spread(below_deg, above_deg, ((high - low) / whole).clip(0, 1))
