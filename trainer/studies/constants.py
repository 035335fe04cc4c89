"""The constants of the paper's Assumptions 2 and 4, for any array. Angles count in radians here."""

from dataclasses import dataclass

import numpy as np

from trainer.arrays.geometry import Array
from trainer.arrays.grid import Grid, beamwidth_deg

SAMPLES_PER_BEAM = 100
FEWEST_ANGLES, MOST_ANGLES = 481, 2001


@dataclass(frozen=True)
class SteeringConstants:
    """c_a·|θ₁ − θ₂| ≤ ‖a(θ₁) − a(θ₂)‖ ≤ C_a·|θ₁ − θ₂|, and ‖a(θ₁) − a(θ₂)‖ ≤ D_a."""

    lower: float  # c_a: near zero where the array cannot tell two angles apart
    upper: float  # C_a
    diameter: float  # D_a


def steering_constants(array: Array, grid: Grid) -> SteeringConstants:
    """By search over all pairs of finely spaced angles in the grid's span. A full circle wraps."""
    span_deg = 360.0 if grid.circular else grid.stop_deg - grid.start_deg
    count = int(np.clip(SAMPLES_PER_BEAM * span_deg / beamwidth_deg(array), FEWEST_ANGLES, MOST_ANGLES))
    angle_deg = np.linspace(grid.start_deg, grid.start_deg + span_deg, count, endpoint=not grid.circular)
    theta, a = np.radians(angle_deg), array.steering(angle_deg)

    first, second = np.triu_indices(count, 1)
    distance = np.sqrt(np.maximum(2 * array.size - 2 * (a @ a.conj().T).real[first, second], 0))
    apart = theta[second] - theta[first]
    if grid.circular:
        apart = np.minimum(apart, 2 * np.pi - apart)
    # As two angles meet, the ratio becomes ‖a′(θ)‖.
    speed = 2 * np.pi * np.linalg.norm(array.xy @ [-np.sin(theta), np.cos(theta)], axis=0)
    ratios = np.concatenate([distance / apart, speed])
    return SteeringConstants(float(ratios.min()), float(ratios.max()), float(distance.max()))
