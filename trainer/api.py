"""The public Python API. These names keep working in later releases; all other modules may change."""

from trainer.arrays.grid import Grid
from trainer.captures.checks import capture_set
from trainer.errors import InputError
from trainer.estimation.answer import estimate
from trainer.estimation.model import calibrate, load_model

__all__ = ["Grid", "InputError", "calibrate", "capture_set", "estimate", "load_model"]
