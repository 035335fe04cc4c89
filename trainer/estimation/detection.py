"""Whether there is a source, and how many. The tests use coherence, which unequal gains do not change."""

import math

import numpy as np

from trainer.arrays.response import Response
from trainer.estimation.one_source import FEWEST_ASSUMED, TINY, chi_square_ratio, log_likelihood

MOST_SOURCES = 3
# Each of the two tests takes noise for a source about twice in a thousand.
FALSE_ALARM, FALSE_ALARM_Z = 0.002, 2.88
WEAKEST = 1e-3  # of the strongest eigenvalue: rounding to four digits stays below it


def coherence(covariance: np.ndarray) -> np.ndarray:
    """R with each element's power made 1. A dead element's row is 0."""
    scale = (np.abs(covariance.diagonal(0, 1, 2).real) + TINY) ** -0.5
    return covariance * (scale[:, :, None] * scale[:, None])


def detect(
    covariance: np.ndarray, response: Response, beam: np.ndarray, n_snapshots: np.ndarray | None
) -> np.ndarray:
    """Either the elements are more coherent than noise leaves them, or the beam (n, M) stands out."""
    size = covariance.shape[-1]
    dof = size * (size - 1)
    matrices = coherence(covariance)
    matrices.reshape(-1, size * size)[:, :: size + 1] = 0
    flat = matrices.reshape(len(matrices), -1)
    energy = np.vecdot(flat, flat).real
    n = FEWEST_ASSUMED if n_snapshots is None else n_snapshots
    detected = n * energy > dof * chi_square_ratio(dof, FALSE_ALARM_Z)
    if size == 2 or detected.all():  # of two elements, any coherence is some beam's
        return detected

    phases = np.exp(1j * np.angle(beam))
    lift = np.vecdot(phases, (matrices @ phases[:, :, None])[:, :, 0]).real / size
    deviance = 2 * log_likelihood((1 + lift) / size, size)
    if n_snapshots is None:  # Student's way: what the beam leaves over shows the count
        rest = np.maximum(energy - lift**2 * size / (size - 1), TINY)
        deviance = (dof - 1.5) * np.log1p(deviance * (1 - lift / (size - 1)) ** 2 / rest)
    else:
        deviance *= n_snapshots - 0.5
    # Rice's formula counts the chances that a scan gives noise.
    path = response.turn_per_deg.sum() * response.step_deg * math.sqrt(2 * size / (size - 1))
    return detected | (deviance > 2 * math.log((path / (2 * math.pi) + 0.15) / FALSE_ALARM))


def count_sources(
    covariance: np.ndarray, n_snapshots: np.ndarray | None, weakest: float = WEAKEST
) -> np.ndarray:
    """From 1 to MOST_SOURCES: the eigenvalues that stand above the Marchenko–Pastur edge of the rest.

    Noise may enter before or after each element's gain, so a source must stand out on either reading.
    """
    size = covariance.shape[-1]
    n = 2 * FEWEST_ASSUMED if n_snapshots is None else n_snapshots
    counts = np.ones((2, len(covariance)), int)
    for count, matrices in zip(counts, (covariance, coherence(covariance)), strict=True):
        values = np.linalg.eigvalsh(matrices)[:, ::-1]
        for k in range(1, min(MOST_SOURCES, size - 1)):
            rest = np.maximum(values[:, k + 1 :].mean(axis=1), 0)
            reach = np.sqrt((size - k + 2) / n)
            edge = 1.1 * (1 + reach) ** 2 / np.maximum(1 - 2 * reach / (size - k - 1), 0.05)
            strong = values[:, k] - rest > weakest * (values[:, 0] - rest)
            count[(values[:, k] > edge * rest) & strong & (n > size)] = k + 1
    return counts.min(axis=0)
