"""Adam against its equations, and SCAFFOLD against Algorithm 1 of Karimireddy et al. on a quadratic problem."""

import numpy as np
import torch

from trainer.captures.capture_set import CaptureSet
from trainer.federation.aggregation import aggregate
from trainer.federation.recipe import parse_recipe
from trainer.learning.local_step import local_step
from trainer.learning.networks import initial_state
from trainer.learning.optimizers import adam

# Device k minimizes ½·Σ CURVATURE[k]·(x − TARGET[k])², and its captures carry k as their angle.
CURVATURE = np.array([[1.0, 4.0], [3.0, 0.5], [0.5, 2.0], [2.0, 1.0]])
TARGET = np.array([[1.0, -2.0], [-3.0, 0.5], [2.0, 4.0], [0.0, -1.0]])
OPTIMUM = (CURVATURE * TARGET).sum(axis=0) / CURVATURE.sum(axis=0)
RATE, STEPS = 0.03, 6  # two epochs of ten captures in batches of at most four


class Point(torch.nn.Module):
    def __init__(self, array, grid):
        super().__init__()
        self.x = torch.nn.Parameter(torch.zeros(2))

    def forward(self, covariance, noise_covariance):
        return self.x


def quadratic(x, angle_deg, weights, anchor, recipe):
    k = int(angle_deg[0])
    return (torch.tensor(CURVATURE[k]) * (x - torch.tensor(TARGET[k])) ** 2).sum() / 2


def federate(schedule):
    """The global state and the devices' own after each round; `schedule` lists who takes part."""
    values = {"algorithm": "scaffold", "learning_rate": RATE, "local_epochs": 2, "batch_size": 4}
    recipe = parse_recipe({"array": "ula:2", "architecture": "cnn"} | values)
    state, privates = initial_state(recipe, Point), [{} for _ in TARGET]
    for number, sampled in enumerate(schedule, 1):
        updates = []
        for k in sampled:
            captures = CaptureSet(np.tile(np.eye(2, dtype=complex), (10, 1, 1)), np.full(10, float(k)))
            step = local_step(
                *(recipe, state, captures),
                device=str(k),
                round_number=number,
                private=privates[k],
                network=Point,
                loss=quadratic,
            )
            privates[k] = step.private
            updates.append(step.update)
        state = aggregate(recipe, state, {str(k): 10 for k in sampled}, updates, len(TARGET))
        yield state, privates, updates


def test_scaffold_follows_its_papers_rule_when_devices_sit_out():
    schedule = [(0, 1), (1, 3), (2,), (0, 1, 2, 3), (0, 3)]
    x, c, own = np.zeros(2), np.zeros(2), np.zeros((4, 2))
    for sampled, (state, privates, updates) in zip(schedule, federate(schedule), strict=True):
        moves, changes = [], []
        for k in sampled:
            y = x.copy()
            for _ in range(STEPS):
                y -= RATE * (CURVATURE[k] * (y - TARGET[k]) - own[k] + c)
            renewed = own[k] - c + (x - y) / (STEPS * RATE)
            moves.append(y - x)
            changes.append(renewed - own[k])
            own[k] = renewed
        x, c = x + np.mean(moves, axis=0), c + len(sampled) / 4 * np.mean(changes, axis=0)

        np.testing.assert_allclose([update.state["variate.x"] for update in updates], changes, atol=1e-4)
        np.testing.assert_allclose([private.get("variate.x", [0, 0]) for private in privates], own, atol=1e-4)
        np.testing.assert_allclose(state["x"], x, atol=1e-5)
        np.testing.assert_allclose(state["variate.x"], c, atol=1e-4)


def test_scaffold_reaches_the_optimum_that_plain_local_steps_drift_from():
    pull = 1 - (1 - RATE * CURVATURE) ** STEPS
    assert np.abs((pull * TARGET).sum(axis=0) / pull.sum(axis=0) - OPTIMUM).max() > 0.05
    *_, (state, _, _) = federate([range(4)] * 30)
    np.testing.assert_allclose(state["x"], OPTIMUM, atol=1e-3)


def test_adam_takes_the_steps_of_its_equations_whatever_the_gradients_layout():
    rng = np.random.default_rng(0)
    w, mean, square = rng.standard_normal((3, 4)), 0, 0
    weight = torch.tensor(w, requires_grad=True)
    step = adam([weight], 0.01)
    for t in range(1, 6):
        g = rng.standard_normal((4, 3)).T
        step([torch.from_numpy(g)])
        mean, square = 0.9 * mean + 0.1 * g, 0.999 * square + 0.001 * g**2
        w = w - 0.01 * mean / (1 - 0.9**t) / (np.sqrt(square / (1 - 0.999**t)) + 1e-8)
    np.testing.assert_allclose(weight.detach(), w, rtol=1e-7)
