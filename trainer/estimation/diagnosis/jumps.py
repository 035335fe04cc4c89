"""Phases that jump between recordings. A real array's departure from the textbook is smooth in the angle."""

import numpy as np

from trainer.arrays.geometry import Array
from trainer.arrays.grid import beamwidth_deg, wrap_deg
from trainer.estimation.diagnosis.findings import Finding, listed
from trainer.estimation.diagnosis.sightings import Sightings

SMALLEST_JUMP = np.radians(40)
ADVICE = "calibrate the receiver after each restart or retuning, or record all bearings in one go"


def find_jumps(seen: Sightings, array: Array) -> list[Finding]:
    """Compares each sighting with its neighbour in angle."""
    order = np.argsort(wrap_deg(seen.angle_deg), kind="stable")
    left, right = order[:-1], order[1:]
    near = np.abs(wrap_deg(seen.angle_deg[left] - seen.angle_deg[right])) < min(beamwidth_deg(array), 25)
    if seen.recording is not None:
        near &= seen.recording[left] != seen.recording[right]
    left, right = left[near], right[near]
    if array.size < 3 or not len(left):
        return []
    steps = _steps(seen, array, left, right)
    size, noise = np.abs(steps).max(axis=1), np.sqrt(seen.variance[left] + seen.variance[right])
    jumped = size > np.hypot(SMALLEST_JUMP, 4.5 * noise)
    # One restart in a sweep is one jump, which counts if all else is smooth.
    lone = seen.recording is not None and len(left) >= 4 and (size[jumped] > 6 * np.median(size)).any()
    if not (lone or (jumped.sum() >= 2 and jumped.mean() > 0.1)):
        return []
    worst = int(np.argmax(size * jumped))
    where = "recordings"
    if seen.recording is not None:
        where += f" ({listed(seen.recording[[left[worst], right[worst]]])} among them)"
    text = f"The phases jump between {where}, by up to {np.degrees(size[worst]):.0f}°; {ADVICE}."
    return [Finding("phase_jumps", text)]


def _steps(seen: Sightings, array: Array, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Each element's change of phase (pairs, M), less what an error in a label would explain."""
    reach = min(beamwidth_deg(array) / 2, 10)
    slips = np.linspace(-reach, reach, 21)[:, None]
    expected = array.steering(seen.angle_deg[right] + slips) * array.steering(seen.angle_deg[left]).conj()
    change = seen.phases[right] * seen.phases[left].conj() * expected.conj()
    change = change[np.abs(change.sum(axis=-1)).argmax(axis=0), np.arange(len(left))]
    steps = np.angle(change * change.sum(axis=1, keepdims=True).conj())
    return np.angle(np.exp(1j * (steps - np.median(steps, axis=1, keepdims=True))))
