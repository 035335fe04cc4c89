"""Named tensors as safetensors: the one form in which weights travel and rest."""

from collections.abc import Mapping
from typing import Any

import msgspec
import numpy as np
import safetensors
import safetensors.numpy

from trainer.errors import InputError

MAX_HEADER_BYTES = 1 << 18

Layout = Mapping[str, tuple[tuple[int, ...], Any]]  # name -> (shape, dtype)

_DTYPES = {"F16": "<f2", "F32": "<f4", "F64": "<f8", "I32": "<i4", "I64": "<i8", "C64": "<c8"}


class _Header(msgspec.Struct):
    metadata: dict[str, str] = msgspec.field(name="__metadata__", default={})


def encode_state(state: Mapping[str, np.ndarray], metadata: dict[str, str] | None = None) -> bytes:
    # safetensors copies raw memory, so it would scramble a transposed view in silence.
    tensors = {name: np.asarray(tensor, order="C") for name, tensor in state.items()}
    return safetensors.numpy.save(tensors, metadata)


def decode_state(data: bytes) -> dict[str, np.ndarray]:
    """The tensors of a safetensors file, sorted by name. Any other bytes raise InputError."""
    _header_size(data)
    try:
        return {
            name: np.frombuffer(tensor["data"], _DTYPES[tensor["dtype"]]).reshape(tensor["shape"])
            for name, tensor in sorted(safetensors.deserialize(data), key=lambda entry: entry[0])
        }
    except KeyError:
        raise InputError("bad_weights", f"A tensor's type is none of {', '.join(_DTYPES)}.") from None
    except (safetensors.SafetensorError, ValueError, OverflowError):
        raise _not_safetensors() from None


def view_state(data: bytes) -> dict[str, np.ndarray]:
    """Like `decode_state`, for a file that has passed it before. The tensors are views, and must not be changed."""
    start = 8 + _header_size(data)
    try:
        entries = msgspec.json.decode(data[8:start])
        entries.pop("__metadata__", None)
        return {
            name: np.ndarray(entry["shape"], _DTYPES[entry["dtype"]], data, start + entry["data_offsets"][0])
            for name, entry in sorted(entries.items())
        }
    except (TypeError, ValueError):  # safetensors also takes headers that it would not write
        return decode_state(data)


def read_metadata(data: bytes) -> dict[str, str]:
    try:
        return msgspec.json.decode(data[8 : 8 + _header_size(data)], type=_Header).metadata
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        raise _not_safetensors() from None


def check_state(state: Mapping[str, np.ndarray], layout: Layout) -> None:
    """Require exactly the layout's names, shapes and types, and finite values."""
    if missing := sorted(layout.keys() - state.keys()):
        raise InputError("wrong_names", f"The update lacks the tensor {missing[0]}; train the run's network.")
    if n_extra := len(state) - len(layout):
        raise InputError("wrong_names", f"The update has {n_extra} tensors that the run's network lacks.")
    for name, (shape, dtype) in layout.items():
        if state[name].shape != tuple(shape):
            raise InputError("wrong_shape", f"The tensor {name} must have the shape {tuple(shape)}.")
        if state[name].dtype != dtype:
            raise InputError("wrong_type", f"The tensor {name} must be of type {np.dtype(dtype)}.")
        if not np.isfinite(state[name]).all():
            raise InputError(
                "not_finite", f"The tensor {name} holds NaN or infinity; try a lower learning_rate."
            )


def _header_size(data: bytes) -> int:
    size = int.from_bytes(data[:8], "little")
    if size > min(MAX_HEADER_BYTES, len(data) - 8):
        raise _not_safetensors()
    return size


def _not_safetensors() -> InputError:
    return InputError("bad_weights", "The weights are not a whole safetensors file.")
