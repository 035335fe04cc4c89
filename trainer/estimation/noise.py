"""Noise that is far from white, such as an interferer's: finding it, and whitening it away."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from trainer.captures.capture_set import CaptureSet
from trainer.estimation.method import Method
from trainer.estimation.one_source import FEWEST_ASSUMED

COLOURED = 10  # times the scatter of white noise; whitening by less would add more error than it removes
NOISE_SNAPSHOTS = 4 * FEWEST_ASSUMED  # where no count is given


def coloured_rows(captures: CaptureSet) -> np.ndarray:
    """Those whose noise covariance, of unit trace, is far from white."""
    if captures.noise_covariance is None:
        return np.arange(0)
    flat = captures.noise_covariance.reshape(len(captures), -1)
    n = NOISE_SNAPSHOTS if captures.n_snapshots is None else captures.n_snapshots
    energy, white = np.vecdot(flat, flat).real, 1 / captures.size
    # Energy ends at 1, so its rise is set against what is left: else few snapshots could never show colour.
    # One or two leave next to nothing, whatever the noise.
    return (((energy - white) * (n * (1 - white) / COLOURED) > 1 - energy) & (n > 2)).nonzero()[0]


def by_noise(method: Method, captures: CaptureSet) -> Iterator[tuple[np.ndarray, Method, CaptureSet]]:
    """The captures in white noise together, and each of the others whitened."""
    coloured = np.isin(np.arange(len(captures)), coloured_rows(captures) if method.can_whiten else [])
    if not coloured.all():
        yield np.flatnonzero(~coloured), method, captures.take(~coloured)
    for row in np.flatnonzero(coloured).tolist():
        one = captures.take([row])
        assert one.noise_covariance is not None
        n = NOISE_SNAPSHOTS if one.n_snapshots is None else int(one.n_snapshots[0])
        own_method, covariance = _whitened(method, one.covariance[0], one.noise_covariance[0], n)
        # The noise covariance is a sample too, so whitening doubles the scatter.
        n_snapshots = None if one.n_snapshots is None else np.maximum(one.n_snapshots / 2, 1)
        yield np.array([row]), own_method, replace(one, covariance=covariance, n_snapshots=n_snapshots)


def _whitened(
    method: Method, covariance: np.ndarray, noise: np.ndarray, n_snapshots: int
) -> tuple[Method, np.ndarray]:
    """One capture (M, M) and the response, as they would be if this noise were white."""
    values, vectors = np.linalg.eigh(noise)
    # Few snapshots and rounding make the smallest eigenvalues too small. The floor hangs on the middle one:
    # on the top one, it would let a strong interferer through.
    rank = min(len(values), n_snapshots)
    floor = values[-1 - rank // 2] * max(rank / n_snapshots, 0.01) ** 2
    floor = max(floor, -2 * values[0], 1e-10 * values[-1])
    whitening = (vectors / np.sqrt(np.maximum(values, floor))) @ vectors.conj().T
    covariance = whitening @ covariance @ whitening
    response = replace(method.response, values=method.response.values @ whitening.T)
    method = replace(method, response=response, coloured=True)
    return method, covariance[None] / covariance.trace().real
