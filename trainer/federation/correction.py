"""A small correction of the angle, for arrays whose captures do not lie on one curve.

Where distance or surroundings bend the response, the angle's error follows from the capture itself. Kernel ridge
regression on surveyed positions learns it, and counts only if held-out positions support it.
"""

from itertools import product

import numpy as np

from trainer.arrays.geometry import Array
from trainer.arrays.grid import wrap_deg
from trainer.arrays.response import Response
from trainer.captures.capture_set import as_pairs
from trainer.federation.selection import Choice, is_better
from trainer.federation.state import FITTED, State
from trainer.federation.survey import Rows

ANCHORS = 128
PRECISIONS = (1.0, 3.0, 10.0, 30.0, 100.0, 300.0)  # of the kernel exp(−precision·(1 − |uᴴ·v|²))
RIDGES = (3.0, 1.0, 0.3, 0.1, 0.03)


def no_correction(array: Array) -> State:
    return {
        FITTED + "anchors": np.zeros((ANCHORS, array.size, 2), np.float32),
        FITTED + "anchor_shift_deg": np.zeros(ANCHORS, np.float32),
        FITTED + "anchor_precision": np.zeros(1, np.float32),
    }


def fit_correction(rows: Rows, response: Response, choice: Choice) -> State:
    """The correction's tensors, or none."""
    n_folds, every = len(choice.error_deg), np.arange(len(rows))
    plain = np.abs(choice.error_deg[choice.fold, every])
    # Below this, what is left is mostly the surveys' own noise.
    if n_folds < 3 or np.average(plain, weights=rows.weight) < response.grid.step_deg / 8:
        return {}
    anchors = np.unique(np.linspace(0, len(rows) - 1, ANCHORS).round().astype(int))
    distance = np.maximum(1 - np.abs(rows.vector.conj() @ rows.vector[anchors].T) ** 2, 0)

    def shifts(kernel: np.ndarray, error_deg: np.ndarray, used: np.ndarray, ridge: float) -> np.ndarray:
        own = used[anchors]
        features = kernel[used][:, own]
        weighted = features.T * rows.weight[used]
        gram = weighted @ features + ridge * kernel[anchors[own]][:, own] + 1e-6 * np.eye(own.sum())
        bound = 4 * np.median(plain)  # a gross error is a wrong lobe, which no small shift mends
        result = np.zeros(len(anchors))
        result[own] = np.linalg.solve(gram, weighted @ np.clip(error_deg[used], -bound, bound))
        return result

    trials = {}
    for precision, ridge in product(PRECISIONS, RIDGES):
        kernel, left = np.exp(-precision * distance), np.zeros(len(rows))
        for number, error_deg in enumerate(choice.error_deg):
            held = choice.fold == number
            left[held] = np.abs(error_deg[held] - kernel[held] @ shifts(kernel, error_deg, ~held, ridge))
        trials[precision, ridge] = left
    precision, ridge = min(trials, key=lambda trial: rows.weight @ trials[trial])
    if not is_better(trials[precision, ridge], plain, rows.weight, rows.position):
        return {}
    error_deg = wrap_deg(
        rows.angle_deg - response.peak_deg(np.abs(rows.vector @ response.unit.conj().T) ** 2)
    )
    shift_deg = shifts(np.exp(-precision * distance), error_deg, every >= 0, ridge)
    padding = (0, ANCHORS - len(anchors))
    return {
        FITTED + "anchors": as_pairs(np.pad(rows.vector[anchors], (padding, (0, 0)))),
        FITTED + "anchor_shift_deg": np.pad(shift_deg, padding).astype(np.float32),
        FITTED + "anchor_precision": np.array([precision], np.float32),
    }
