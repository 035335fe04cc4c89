"""One number for each capture: an array (n,), or a numpy scalar for a lone capture.

Arithmetic on a scalar takes a tenth of its time on an array of one, and a request for one bearing is little
else. So a formula is written once, over `...` axes, with these in place of numpy's functions of the same names.
"""

from typing import Any

import numpy as np

Column = Any

_NO_ROWS, _FIRST_ROW = np.arange(0), np.arange(1)


def lone(values: np.ndarray) -> Any:
    """Without the axis of captures, if it holds one."""
    return values[0] if len(values) == 1 else values


def maximum(values: Column, low: Column) -> Column:
    if isinstance(values, np.ndarray) or isinstance(low, np.ndarray):
        return np.maximum(values, low)
    return np.float64(low if values < low else values)


def minimum(values: Column, high: Column) -> Column:
    if isinstance(values, np.ndarray) or isinstance(high, np.ndarray):
        return np.minimum(values, high)
    return np.float64(high if values > high else values)


def clip(values: Column, low: float, high: float) -> Column:
    if isinstance(values, np.ndarray):
        return values.clip(low, high)
    return np.float64(low if values < low else high if values > high else values)


def where(holds: Column, then: Column, otherwise: Column) -> Column:
    if isinstance(holds, np.ndarray):
        return np.where(holds, then, otherwise)
    return np.float64(then if holds else otherwise)


def as_index(values: Column) -> Column:
    """Rounded towards zero."""
    return values.astype(np.intp) if isinstance(values, np.ndarray) else int(values)


def pick(table: np.ndarray, index: Column) -> Column:
    """One entry from each capture's row of a table (..., k)."""
    return table[index] if table.ndim == 1 else table[np.arange(len(table)), index]


def rows_where(holds: Column) -> np.ndarray:
    if isinstance(holds, np.ndarray):
        return holds.nonzero()[0]
    return _FIRST_ROW if holds else _NO_ROWS


def among(values: Column, chosen: Column) -> Column:
    """The values of the chosen captures, of which there is at least one."""
    return values[chosen] if isinstance(chosen, np.ndarray) else values


def replaced(values: Column, chosen: Column, others: Column) -> Column:
    """With `others` for the chosen captures, of which there is at least one."""
    if not isinstance(chosen, np.ndarray):
        return others
    values = values.copy()
    values[chosen] = others
    return values
