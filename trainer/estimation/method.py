"""What a request asks for: a model, a classical estimator, or one on the other's response."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import numpy as np

from trainer.arrays.ambiguity import twins_deg
from trainer.arrays.geometry import Array, parse_array
from trainer.arrays.grid import Grid, default_grid
from trainer.arrays.response import Response, textbook
from trainer.errors import InputError
from trainer.estimation.classical import ESTIMATORS, SPECTRAL, line_step
from trainer.estimation.detection import MOST_SOURCES
from trainer.estimation.model import Model

Sources = int | Literal["auto"]

# The share of a source's power that may lie off the response before a warning is due.
TEXTBOOK_MISFIT, LEARNED_MISFIT = 0.1, 0.001


@dataclass(frozen=True, eq=False)
class Method:
    response: Response
    model: Model | None = None
    estimator: str | None = None
    calibration: np.ndarray | None = None
    sources: Sources = 1
    forward_backward: bool = False
    smoothing: int = 0
    twins_deg: np.ndarray | None = None  # for each grid angle, another that looks the same, or NaN
    coloured: bool = False  # the response is whitened for one capture's noise

    @property
    def can_whiten(self) -> bool:
        shifts = self.estimator not in (None, *SPECTRAL) or self.forward_backward or self.smoothing > 1
        return not shifts and (self.model is None or self.model.response is not None)

    @property
    def most_sources(self) -> int:
        return min(MOST_SOURCES, self.response.array.size - max(self.smoothing, 1))

    @property
    def excess_error_deg(self) -> float:
        """The error on the model's held-out captures that no capture shows by itself."""
        return self._held_out("excess_error_deg") or 0.0

    @property
    def usual_misfit(self) -> float:
        """The most that is no cause for a warning. A cnn expects no response, so nothing misfits it."""
        if self.model is not None and self.model.response is None:
            return np.inf
        seen = self._held_out("misfit")
        return TEXTBOOK_MISFIT if seen is None else max(3 * seen, LEARNED_MISFIT)

    def _held_out(self, score: str) -> float | None:
        return ((self.model and self.model.metadata.get("scores")) or {}).get(score)


def choose_method(
    model: Model | None,
    estimator: str | None,
    array: Array | str | None,
    grid: Grid | None,
    calibration: np.ndarray | None,
    sources: Sources,
    forward_backward: bool,
    smoothing: int,
) -> Method:
    """Refuse every combination that has no meaning."""
    if isinstance(array, str):
        array = parse_array(array)
    if estimator is not None and estimator not in ESTIMATORS:
        raise InputError("bad_estimator", f"The estimator is unknown: choose one of {', '.join(ESTIMATORS)}.")
    if model is not None:
        if array is not None and not array.matches(model.array):
            raise InputError("wrong_array", "The model is of another array: leave the array out.")
        if model.response is None and (estimator or sources != 1):
            raise InputError(
                "no_response",
                "A cnn finds one source and learns no response: use a manifold model, or an estimator and an array.",
            )
        if estimator not in (None, *SPECTRAL) or forward_backward or smoothing > 1:
            raise InputError(
                "needs_textbook",
                "root-music, esprit, forward-backward averaging and smoothing assume the textbook response: "
                "give an estimator and an array, and no model.",
            )
        calibration = model.calibration_to_use(calibration)
        response = model.response_for(calibration)
    elif estimator is None or array is None:
        raise InputError("needs_array", "Give a model, or an estimator together with an array such as ula:8.")
    elif estimator not in SPECTRAL and line_step(array) is None:
        raise InputError("needs_line", f"{estimator} needs an evenly spaced line: choose music.")
    else:
        response = textbook(array, grid or default_grid(array))
    if not 0 <= smoothing < response.array.size:
        raise InputError("bad_smoothing", "Smoothing takes fewer subarrays than the array has elements.")
    twins = _twins(response.array, response.grid, model is not None or grid is not None)
    method = Method(response, model, estimator, calibration, sources, forward_backward, smoothing, twins)
    if sources != "auto" and sources not in range(1, method.most_sources + 1):
        raise InputError("bad_sources", f"Here sources is auto, or a count from 1 to {method.most_sources}.")
    return method


@lru_cache(maxsize=64)
def _twins(array: Array, grid: Grid, grid_is_stated: bool) -> np.ndarray | None:
    """A stated grid says where sources can be. Without one they can be anywhere before a line."""
    within = grid
    if array.broadside_deg is not None and not grid_is_stated:
        within = Grid(array.broadside_deg - 90, array.broadside_deg + 90, 1.0)
    twins = twins_deg(array, grid, within)
    return None if np.isnan(twins).all() else twins
