"""State is named tensors. A name's prefix says how the tensor is aggregated."""

from dataclasses import dataclass

import numpy as np

State = dict[str, np.ndarray]

VARIATE = "variate."  # SCAFFOLD's control variates; in an update, their change
SURVEY = "survey."  # in an update: the response that the device measured
FITTED = "fitted."  # what the coordinator fits to the surveys; no device posts it


@dataclass(frozen=True, eq=False)
class Update:
    """What one device posts in one round."""

    device: str
    n_captures: int
    state: State
