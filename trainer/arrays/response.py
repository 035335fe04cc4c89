"""The response that an array shows for each angle: the textbook's, or a learned table."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike

from trainer.arrays.columns import Column, as_index, clip
from trainer.arrays.geometry import Array
from trainer.arrays.grid import Grid, beamwidth_deg

# Stored states hold one row for each scan angle, so these two belong to their format.
SCAN_STEPS_PER_BEAM = 32
MOST_SCAN_ANGLES = 4000
# Up to this many elements, all beams are one product with a table of a·aᴴ. Past it the table is too large.
OUTER_TABLE_ELEMENTS = 16
POLISHING_STEPS = (1 / 2, 1 / 4, 1 / 16, 1 / 128)  # in scan steps


def scan_deg(array: Array, grid: Grid) -> np.ndarray:
    """The grid, cut finely enough for a parabola to find a peak, with one more angle at each end."""
    wanted = math.ceil(grid.step_deg * SCAN_STEPS_PER_BEAM / beamwidth_deg(array))
    cuts = max(min(wanted, MOST_SCAN_ANGLES // grid.size), 1)
    steps = (grid.size if grid.circular else grid.size - 1) * cuts
    return grid.start_deg + grid.step_deg / cuts * np.arange(-1, steps + 2)


@dataclass(frozen=True, eq=False)
class Response:
    """A table of responses over the scan angles of a grid."""

    array: Array
    grid: Grid
    values: np.ndarray  # (scan angles, M) complex

    @cached_property
    def angles_deg(self) -> np.ndarray:
        return scan_deg(self.array, self.grid)

    @cached_property
    def step_deg(self) -> float:
        return float(self.angles_deg[1] - self.angles_deg[0])

    @cached_property
    def grid_columns(self) -> slice:
        """The scan angles that are grid angles."""
        cuts = round(self.grid.step_deg / self.step_deg)
        return slice(1, 2 + (self.grid.size - 1) * cuts, cuts)

    @cached_property
    def unit(self) -> np.ndarray:
        """`values`, each of unit length."""
        return normalized(self.values)

    @cached_property
    def tangents(self) -> np.ndarray:
        """How the unit response turns for each degree, less the part that is only a common gain."""
        slope = np.gradient(self.unit * self._recentre, self.step_deg, axis=0) / self._recentre
        return slope - self.unit * np.sum(self.unit.conj() * slope, axis=1, keepdims=True)

    @cached_property
    def turn_per_deg(self) -> np.ndarray:
        """The length of each tangent. A line has none at endfire."""
        return np.maximum(np.linalg.norm(self.tangents, axis=1), 1e-9)

    @cached_property
    def whole_turn(self) -> float:
        """The length of the unit response's path over the scan."""
        return float(self.turn_per_deg.sum()) * self.step_deg

    @cached_property
    def peak_error_deg(self) -> np.ndarray:
        """`peak_error_at` each scan angle."""
        return self.peak_error_at(np.arange(len(self.values)))

    @cached_property
    def _recentre(self) -> np.ndarray:
        # Differences are most exact with the phase referred to the array's centre.
        theta = np.radians(self.angles_deg)
        x, y = self.array.xy.mean(axis=0)
        return np.exp(-2j * np.pi * (x * np.cos(theta) + y * np.sin(theta)))[:, None]

    @cached_property
    def _ratio(self) -> np.ndarray:
        return self.values / self.array.steering(self.angles_deg)

    @cached_property
    def _ratio_steps(self) -> np.ndarray:
        return np.diff(self._ratio, axis=0)

    @cached_property
    def _outer(self) -> np.ndarray:
        return outer_table(self.unit)

    def position(self, angle_deg: ArrayLike) -> np.ndarray:
        """Where angles lie among the scan angles, in steps and not rounded."""
        steps = (self.grid.unwrap(angle_deg) - self.angles_deg[0]) / self.step_deg
        if self.grid.circular:
            steps = (steps - 1) % (len(self.values) - 3) + 1
        return clip(steps, 0, len(self.values) - 1.000001)

    def index(self, angle_deg: ArrayLike) -> Column:
        """The number of the nearest scan angle."""
        return as_index(self.position(angle_deg) + 0.5)

    def at(self, angle_deg: ArrayLike) -> np.ndarray:
        """The response (..., M) at any angles. Only its slow departure from the textbook's is interpolated."""
        position = self.position(angle_deg)
        below = as_index(position)
        ratio = self._ratio[below] + self._ratio_steps[below] * (position - below)[..., None]
        return self.array.steering(angle_deg) * ratio

    def with_gains(self, gains: np.ndarray) -> "Response":
        return Response(self.array, self.grid, self.values * gains)

    def powers(self, matrices: np.ndarray) -> np.ndarray:
        """aᴴ·R·a for each of (..., M, M) Hermitian matrices and each unit response: (..., scan angles)."""
        *captures, size, _ = matrices.shape
        if self.array.size <= OUTER_TABLE_ELEMENTS:
            parts = np.ascontiguousarray(matrices, dtype=np.complex128).view(np.float64)
            return parts.reshape(*captures, -1) @ self._outer
        each = [
            np.vecdot(self.unit, self.unit @ matrix.T).real for matrix in matrices.reshape(-1, size, size)
        ]
        return np.reshape(each, (*captures, len(self.unit)))

    def peak_deg(self, spectra: np.ndarray, index: np.ndarray | None = None) -> np.ndarray:
        """The highest point of each of (n, scan angles) spectra, or the one at `index`, refined by a parabola."""
        if index is None:
            index = spectra[:, 1:-1].argmax(axis=1) + 1
        left, top, right = np.take_along_axis(spectra, index[:, None] + np.arange(-1, 2), axis=1).T
        return self.grid.confine(self.angles_deg[index] + _vertex(left, top, right) * self.step_deg)

    def peak_error_at(self, index: Column) -> Column:
        """How far `peak_deg` misses a source near this scan angle that has no noise: a beam is no true parabola."""
        index = np.clip(index, 1, len(self.values) - 2)
        # In steps. A skewed beam errs most in the middle, and others beside it.
        offsets = np.array([-0.3, 0.0, 0.3])
        sources = self.at(self.angles_deg[index, None] + self.step_deg * offsets)
        beams = (np.abs(np.vecdot(self.unit[index + side, None], sources)) ** 2 for side in (-1, 0, 1))
        return np.abs(_vertex(*beams) - offsets).max(axis=-1) * self.step_deg

    def polished_deg(self, matrices: np.ndarray, peaks_deg: np.ndarray) -> np.ndarray:
        """Peaks (n, k) of aᴴ·R·a, moved to their very tops. Beside another, a peak is far from a parabola."""
        for width_deg in self.step_deg * np.array(POLISHING_STEPS):
            beams = normalized(self.at(peaks_deg + width_deg * np.arange(-1, 2)[:, None, None]))
            left, top, right = np.vecdot(beams, beams @ matrices.swapaxes(1, 2)).real
            peaks_deg = self.grid.confine(peaks_deg + _vertex(left, top, right) * width_deg)
        return peaks_deg


def _vertex(left: np.ndarray, top: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Of the parabola through three values, in steps from the middle one."""
    return np.clip((right - left) / np.maximum(2 * (2 * top - left - right), 1e-300), -1, 1)


@lru_cache(maxsize=16)
def textbook(array: Array, grid: Grid) -> Response:
    return Response(array, grid, array.steering(scan_deg(array, grid)))


def normalized(vectors: np.ndarray) -> np.ndarray:
    """Vectors (..., M) of unit length; a zero one stays zero."""
    return vectors / np.sqrt(np.vecdot(vectors, vectors).real + 1e-300)[..., None]


def outer_table(vectors: np.ndarray) -> np.ndarray:
    """The real (2·M², k) table whose product with a flattened R is aᴴ·R·a for each of (k, M) vectors."""
    outer = np.ascontiguousarray(vectors[:, :, None] * vectors[:, None].conj(), dtype=np.complex128)
    return np.ascontiguousarray(outer.view(np.float64).reshape(len(vectors), -1).T)
