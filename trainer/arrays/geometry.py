"""An array's nominal positions, how they are written, and its textbook response."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike

from trainer.errors import InputError

LIGHT_M_S = 299_792_458.0
SOUND_M_S = 343.0
MAX_ELEMENTS = 64
MAX_APERTURE = 100.0  # wavelengths

ArraySpec = str | Sequence[Sequence[float | str]]


@dataclass(frozen=True)
class Array:
    """Element positions in wavelengths: x along boresight, y to the left."""

    spec: str
    positions: tuple[tuple[float, float], ...]

    @property
    def size(self) -> int:
        return len(self.positions)

    @cached_property
    def xy(self) -> np.ndarray:
        return np.array(self.positions)

    @cached_property
    def centred(self) -> np.ndarray:
        return self.xy - self.xy.mean(axis=0)

    @cached_property
    def aperture(self) -> float:
        """The largest distance between two elements, in wavelengths."""
        return float(np.linalg.norm(self.xy[:, None] - self.xy, axis=-1).max())

    @cached_property
    def broadside_deg(self) -> float | None:
        """For elements on one line, its normal nearest to boresight. None for any other shape."""
        _, spread, axes = np.linalg.svd(self.centred, full_matrices=False)
        if spread[1] > 1e-3 * spread[0]:
            return None
        normal_deg = math.degrees(math.atan2(axes[1, 1], axes[1, 0]))
        return round(90 - (90 - normal_deg) % 180, 6) + 0.0

    def steering(self, angle_deg: ArrayLike) -> np.ndarray:
        """The textbook response exp(+j·2π·(x·cos θ + y·sin θ)), shape (..., M)."""
        return steering(self.xy, angle_deg)

    def matches(self, other: "Array") -> bool:
        """Whether both are one array, however each was written and wherever its origin lies."""
        return self.size == other.size and bool(np.abs(self.centred - other.centred).max() < 1e-3)


def steering(xy: np.ndarray, angle_deg: ArrayLike) -> np.ndarray:
    """The response of ideal elements at `xy` (M, 2), shape (..., M)."""
    theta = np.radians(np.asarray(angle_deg, dtype=float)[()])
    return np.exp(2j * np.pi * (xy[:, 0] * np.cos(theta)[..., None] + xy[:, 1] * np.sin(theta)[..., None]))


def in_metres(spec: ArraySpec) -> bool:
    """Whether `spec` needs a frequency before it can be parsed."""
    text = _as_text(spec)
    return 'm"' in text or any(part.endswith("m") for part in text.split(":"))


def parse_array(spec: ArraySpec, frequency_hz: float | None = None, speed_m_s: float = LIGHT_M_S) -> Array:
    """Read `ula:8`, `ula:4:0.45`, `uca:5:0.33[:cw]` or a list of [x, y]. Lengths like `0.25m` are metres."""
    return _parse(_as_text(spec), frequency_hz, speed_m_s)


def _as_text(spec: ArraySpec) -> str:
    if isinstance(spec, np.ndarray):
        spec = spec.tolist()
    return "".join((spec if isinstance(spec, str) else json.dumps(spec, default=str)).lower().split())


@lru_cache(maxsize=256)
def _parse(text: str, frequency_hz: float | None, speed_m_s: float) -> Array:
    def length(value: float | str) -> float:
        if isinstance(value, str):
            value = value.replace(",", ".")
            if value.endswith("m"):
                return round(float(value[:-1]) / _wavelength_m(frequency_hz, speed_m_s), 6)
        return float(value)

    try:
        if text.startswith("["):
            pairs = json.loads(text)
            if not all(isinstance(pair, list) for pair in pairs):
                raise ValueError
            xy = [(length(x), length(y)) for x, y in pairs]
            array = Array(json.dumps(xy, separators=(",", ":")), tuple(xy))
        else:
            match text.split(":"):
                case ["ula", size]:
                    array = _line(int(size), 0.5)
                case ["ula", size, spacing]:
                    array = _line(int(size), length(spacing))
                case ["uca", size, radius] | ["uca", size, radius, "ccw"]:
                    array = _circle(int(size), length(radius), clockwise=False)
                case ["uca", size, radius, "cw"]:
                    array = _circle(int(size), length(radius), clockwise=True)
                case _:
                    raise ValueError
    except InputError:
        raise
    except (ValueError, TypeError, OverflowError, RecursionError) as error:
        raise InputError(
            "bad_array",
            "The array is not understood: write ula:8, ula:4:0.45, uca:5:0.33, uca:5:0.33:cw "
            "or a JSON list of [x, y] positions, with positive spacings.",
        ) from error
    _require_usable(array)
    return array


def _wavelength_m(frequency_hz: float | None, speed_m_s: float) -> float:
    if frequency_hz is None or not (0 < frequency_hz < math.inf and 0 < speed_m_s < math.inf):
        raise InputError(
            "needs_frequency",
            "An array in metres needs a positive frequency and speed: give the frequency in hertz, "
            "or write the array in wavelengths.",
        )
    return speed_m_s / frequency_hz


def _line(size: int, spacing: float) -> Array:
    _require_size(size)
    if not spacing > 0:
        raise ValueError
    spec = f"ula:{size}" if spacing == 0.5 else f"ula:{size}:{spacing!r}"
    return Array(spec, tuple((0.0, -m * spacing) for m in range(size)))


def _circle(size: int, radius: float, clockwise: bool) -> Array:
    _require_size(size)
    if not radius > 0:
        raise ValueError
    turn = (-2 if clockwise else 2) * math.pi / size
    positions = tuple((radius * math.cos(m * turn), radius * math.sin(m * turn)) for m in range(size))
    return Array(f"uca:{size}:{radius!r}" + (":cw" if clockwise else ""), positions)


def _require_size(size: int) -> None:
    if not 2 <= size <= MAX_ELEMENTS:
        raise InputError("bad_array", f"An array has 2 to {MAX_ELEMENTS} elements: check the element count.")


def _require_usable(array: Array) -> None:
    _require_size(array.size)
    if not np.all(np.abs(array.xy) < 1e6) or array.aperture > MAX_APERTURE:
        raise InputError(
            "bad_array",
            f"An array spans at most {MAX_APERTURE:g} wavelengths: check the unit of its lengths.",
        )
    if len(np.unique(array.xy.round(4), axis=0)) < array.size:
        raise InputError(
            "bad_array",
            "Two elements of the array are at one place: check its positions, and for sound the speed.",
        )
