"""What a reader returns: covariances as they are, or segments of samples that are read on demand."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from trainer.captures.capture_set import CaptureSet
from trainer.captures.recordings.sources import Source, truncated
from trainer.errors import InputError


@dataclass(frozen=True)
class Note:
    """Something that reading revealed and a covariance no longer shows."""

    code: str
    message: str


@dataclass(frozen=True, slots=True)
class Segment:
    """Samples with no gap and no change of tuning."""

    size: int
    length: int
    read: Callable[[int, int], np.ndarray]  # (start, stop) -> (size, stop - start)
    real: bool = False
    unsigned: bool = False
    sample_rate_hz: float | None = None
    center_hz: float | None = None
    time_s: float | None = None  # of the first sample: Unix time, or seconds into the recording
    overdriven: tuple[int, ...] = ()  # channels that the receiver itself reports as clipped
    fields: Mapping[str, Any] = field(
        default_factory=dict
    )  # of a capture set; they hold for all its captures


@dataclass(frozen=True)
class Recording:
    name: str
    parts: Sequence[Segment | CaptureSet]
    notes: Sequence[Note] = ()


def parse_datatype(name: str) -> tuple[np.dtype, bool]:
    """The type of one component, and whether samples are complex, from a SigMF name such as ci16_le."""
    match = re.fullmatch(r"([cr])(f16|f32|f64|[iu](?:8|16|32))(?:_([lb])e)?", name.strip().lower())
    if not match:
        raise InputError(
            "bad_datatype", "The datatype is not one of SigMF's, such as cf32_le, ci16_le or cu8."
        )
    order = ">" if match[3] == "b" else "<"
    return np.dtype(f"{order}{match[2][0]}{int(match[2][1:]) // 8}"), match[1] == "c"


def centered(raw: np.ndarray) -> np.ndarray:
    """Stored numbers as floating point, with the middle of an unsigned range as zero."""
    with np.errstate(all="ignore"):
        values = raw.astype(np.complex128 if raw.dtype.kind == "c" else np.float64)
    return values - np.iinfo(raw.dtype).max / 2 if raw.dtype.kind == "u" else values


def interleaved(source: Source, datatype: str, size: int) -> Segment:
    """The whole source as samples of `size` channels that take turns."""
    dtype, is_complex = parse_datatype(datatype)
    stride = dtype.itemsize * (1 + is_complex) * size
    if source.size % stride:
        raise truncated(f"its last sample is incomplete for {size} channels of this datatype")

    def read(start: int, stop: int) -> np.ndarray:
        values = centered(np.frombuffer(source.read(start * stride, (stop - start) * stride), dtype))
        return (values.view(np.complex128) if is_complex else values).reshape(-1, size).T

    return Segment(size, source.size // stride, read, real=not is_complex, unsigned=dtype.kind == "u")


def paired(segment: Segment, order: str) -> Segment:
    """Complex channels from twice as many real ones: "pairs" is I Q I Q, "halves" is I I Q Q."""
    if not segment.real or segment.size % 2:
        raise InputError("bad_shape", "--iq needs an even number of real channels; leave it out for others.")

    def read(start: int, stop: int) -> np.ndarray:
        return join_iq(segment.read(start, stop), order)

    return replace(segment, size=segment.size // 2, read=read, real=False)


def join_iq(rows: np.ndarray, order: str) -> np.ndarray:
    real, imag = (rows[0::2], rows[1::2]) if order == "pairs" else np.split(rows, 2)
    return as_complex(real, imag)


def as_complex(real: np.ndarray, imag: np.ndarray) -> np.ndarray:
    values = np.empty(real.shape, np.complex128)
    with np.errstate(all="ignore"):
        values.real, values.imag = real, imag
    return values


def is_one_channel(recording: Recording) -> bool:
    return all(isinstance(part, Segment) and part.size == 1 for part in recording.parts)


def stack(channels: Sequence[Recording]) -> Recording:
    """One recording from those of its channels, in the order given."""
    if len({len(channel.parts) for channel in channels}) > 1:
        raise InputError(
            "bad_channels", "The channels' files differ in their segments; give those of one take."
        )
    notes = [note for channel in channels for note in channel.notes]
    parts = []
    for group in zip(*(channel.parts for channel in channels), strict=True):
        segments = [part for part in group if isinstance(part, Segment)]
        lengths = [segment.length for segment in segments]
        if min(lengths) < max(lengths):
            spread = f"channel {np.argmin(lengths)} is shorter, with {min(lengths)} samples of {max(lengths)}"
            if min(lengths) < 0.9 * max(lengths):  # file sinks stop a few buffers apart, and no more
                raise truncated(spread)
            advice = "all were cut to that length, which is right only if they started together"
            notes.append(Note("unequal_lengths", f"Among the files, {spread}; {advice}."))
        parts.append(_side_by_side(segments))
    return Recording(channels[0].name, parts, notes)


def _side_by_side(segments: Sequence[Segment]) -> Segment:
    if len({(item.real, item.sample_rate_hz, item.center_hz) for item in segments}) > 1:
        raise InputError(
            "bad_channels", "The channels' files differ in rate, frequency or type; give those of one take."
        )
    return replace(
        segments[0],
        size=sum(segment.size for segment in segments),
        length=min(segment.length for segment in segments),
        read=lambda start, stop: np.concatenate([segment.read(start, stop) for segment in segments]),
    )
