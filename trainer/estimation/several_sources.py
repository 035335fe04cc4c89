"""Up to three sources at once, by maximum likelihood. Unlike MUSIC, it also parts coherent ones."""

from dataclasses import dataclass

import numpy as np

from trainer.arrays.grid import wrap_deg
from trainer.arrays.response import Response, normalized
from trainer.estimation.classical import Found, adjoint
from trainer.estimation.one_source import FEWEST_ASSUMED, TINY, chi_square_ratio

MOST_SWEEPS = 40
SETTLED_DEG = 0.02
MOST_JOINT_STEPS, FINAL_DEG = 8, 1e-4
APART = 1e-3  # keeps a source from falling onto another


@dataclass(frozen=True, eq=False)
class SeveralSources:
    """How well sources at given angles explain each capture."""

    powers: np.ndarray  # (n, sources), over all elements
    deviation_deg: np.ndarray  # (n, sources)
    noise: np.ndarray  # (n,)
    misfit: np.ndarray  # (n,): the share of the sources' power that is surely off their responses


def maximum_likelihood(covariance: np.ndarray, response: Response, count: int) -> Found:
    """Ziskind and Wax's alternating projection: each source in turn, with the others projected out."""
    angles_deg = np.zeros((len(covariance), 0))
    for _ in range(count):
        angles_deg = np.column_stack([angles_deg, _best_beside(covariance, response, angles_deg)])
    rows = np.arange(len(covariance) if count > 1 else 0)
    for _ in range(MOST_SWEEPS):
        if not len(rows):
            break
        before = angles_deg[rows]
        for source in range(count):
            others = np.delete(angles_deg[rows], source, axis=1)
            angles_deg[rows, source] = _best_beside(covariance[rows], response, others)
        rows = rows[np.abs(wrap_deg(angles_deg[rows] - before)).max(axis=1) > SETTLED_DEG]
    if count > 1:
        angles_deg = _moved_together(covariance, response, angles_deg)
    return Found(angles_deg, response.powers(covariance))


def fit_several(
    covariance: np.ndarray, response: Response, angles_deg: np.ndarray, n_snapshots: np.ndarray | None
) -> SeveralSources:
    """The deviation is the Cramér–Rao bound, grown by as much as the capture strays from the responses."""
    size, count = covariance.shape[-1], angles_deg.shape[1]
    inverse, away = _projections(response, angles_deg)
    tangents = response.tangents[response.index(angles_deg)].swapaxes(1, 2)
    left = away @ covariance
    noise = np.maximum(left.trace(0, 1, 2).real / (size - count), TINY)
    sources = inverse @ (covariance - noise[:, None, None] * np.eye(size)) @ adjoint(inverse)

    border = left - left @ away
    scatter = np.sum(np.abs(border) ** 2, axis=(1, 2))
    signal = np.maximum(1 - size * noise, 1e-6)
    # The noise power for each snapshot that the border shows, in the directions that no angle explains.
    dof = 2 * (size - count) * count - count
    seen = scatter / ((signal + count * noise) * dof / (2 * count))
    known = noise / (FEWEST_ASSUMED if n_snapshots is None else n_snapshots)
    level = seen if n_snapshots is None else np.where(seen > known * chi_square_ratio(dof, 1.1), seen, known)
    # An exact matrix shows no scatter at all, which must not make an angle in pure noise certain.
    level = np.maximum(level, 1e-6 * noise) * (1 + count * noise / signal)
    information = 2 * ((adjoint(tangents) @ away @ tangents) * sources.swapaxes(1, 2)).real
    variance = np.linalg.inv(information + TINY * np.eye(count)).diagonal(0, 1, 2) * level[:, None]
    return SeveralSources(
        powers=sources.diagonal(0, 1, 2).real,
        deviation_deg=np.sqrt(np.where(variance > 0, variance, np.inf)),
        noise=noise,
        misfit=np.maximum(seen - known * chi_square_ratio(dof, 3.1), 0) * dof / (2 * signal),
    )


def _best_beside(covariance: np.ndarray, response: Response, others_deg: np.ndarray) -> np.ndarray:
    if not others_deg.shape[1]:
        return response.peak_deg(response.powers(covariance))
    basis = np.linalg.qr(response.at(others_deg).swapaxes(1, 2))[0]
    away = np.eye(covariance.shape[-1]) - basis @ adjoint(basis)
    return response.peak_deg(
        response.powers(away @ covariance @ away) / np.maximum(response.powers(away), APART)
    )


def _moved_together(covariance: np.ndarray, response: Response, angles_deg: np.ndarray) -> np.ndarray:
    """Gauss–Newton steps on all angles at once, while the fit improves. Close sources only creep by turns."""
    best_deg, least = angles_deg.copy(), np.full(len(covariance), np.inf)
    rows = np.arange(len(covariance))
    for _ in range(MOST_JOINT_STEPS):
        inverse, away = _projections(response, angles_deg)
        left = covariance[rows] @ away
        unexplained = left.trace(0, 1, 2).real
        better = unexplained < least[rows]
        best_deg[rows[better]], least[rows[better]] = angles_deg[better], unexplained[better]

        below, above = (normalized(response.at(angles_deg + side * FINAL_DEG)) for side in (-1, 1))
        slopes = (above - below).swapaxes(1, 2) / (2 * FINAL_DEG)
        sources = inverse @ covariance[rows] @ adjoint(inverse)
        curvature = ((adjoint(slopes) @ away @ slopes) * sources.swapaxes(1, 2)).real
        gradient = (inverse @ left @ slopes).diagonal(0, 1, 2).real
        step_deg = (np.linalg.pinv(curvature, hermitian=True) @ gradient[:, :, None])[:, :, 0]
        longest_deg = np.abs(step_deg).max(axis=1, keepdims=True)
        step_deg *= response.step_deg / np.maximum(longest_deg, response.step_deg)
        going = better & (longest_deg[:, 0] > FINAL_DEG / 10)
        rows, angles_deg = rows[going], response.grid.confine(angles_deg + step_deg)[going]
        if not len(rows):
            break
    return best_deg


def _projections(response: Response, angles_deg: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pseudo-inverse of the sources' unit responses, and the projector away from them."""
    beams = normalized(response.at(angles_deg)).swapaxes(1, 2)
    inverse = np.linalg.pinv(beams, rcond=1e-3)
    return inverse, np.eye(response.array.size) - beams @ inverse
