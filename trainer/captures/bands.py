"""A response holds for one band of frequencies."""

from collections.abc import Sequence

from trainer.captures.capture_set import CaptureSet

BAND_RATIO = 1.05  # frequencies within 5% of each other are one band


def band_hz(captures: CaptureSet) -> list[float] | None:
    """[lowest, highest], where frequencies are given."""
    if captures.frequency_hz is None or not len(captures):
        return None
    return [float(captures.frequency_hz.min()), float(captures.frequency_hz.max())]


def same_band(a: Sequence[float], b: Sequence[float]) -> bool:
    return max(*a, *b) <= BAND_RATIO * min(*a, *b)
