"""Each term of the loss, in value and gradient, against the paper's equations written in numpy."""

import numpy as np
import pytest
import torch
from scipy.special import log_softmax, softmax

from trainer.arrays.geometry import parse_array
from trainer.arrays.grid import Grid
from trainer.federation.recipe import parse_recipe
from trainer.learning.losses import doaprox_loss, proximal_term, soft_argmax_deg, steering_term

ANGLES_DEG = np.arange(-60.0, 61, 2)
CIRCLE = Grid(-180.0, 178.0, 2.0)


def paper_steering(angle_deg):
    return np.exp(-1j * np.pi * np.arange(8) * np.sin(np.radians(angle_deg))[:, None])


def equation(logits, truth_deg, w, w0, beta, mu):
    entropy = -log_softmax(logits, axis=1)[np.arange(len(logits)), np.searchsorted(ANGLES_DEG, truth_deg)]
    apart = paper_steering(softmax(logits, axis=1) @ ANGLES_DEG) - paper_steering(truth_deg)
    return (
        entropy.mean() + beta / 2 * (np.abs(apart) ** 2).sum(axis=1).mean() + mu / 2 * ((w - w0) ** 2).sum()
    )


def differences(function, x):
    steps = 1e-6 * np.eye(x.size).reshape(-1, *x.shape)
    return np.reshape([(function(x + step) - function(x - step)) / 2e-6 for step in steps], x.shape)


@pytest.mark.parametrize(
    ("algorithm", "beta", "mu"),
    [("fedavg", 0, 0), ("feddoa", 0.7, 0), ("fedprox", 0, 3), ("doaprox", 0.7, 3)],
)
def test_the_loss_and_its_gradients_follow_the_equation(algorithm, beta, mu):
    rng = np.random.default_rng(0)
    logits, truth_deg = 3 * rng.standard_normal((3, 61)), np.array([-60.0, 8, 44])
    w, w0 = rng.standard_normal((2, 6))
    grid = {"start_deg": -60, "stop_deg": 60, "step_deg": 2}
    recipe = parse_recipe({"algorithm": algorithm, "beta": beta, "mu": mu, "grid": grid})
    t_logits, t_w = torch.tensor(logits, requires_grad=True), torch.tensor(w, requires_grad=True)

    weights, anchor = list(t_w.split([2, 4])), list(torch.tensor(w0).split([2, 4]))
    value = doaprox_loss(t_logits, torch.tensor(truth_deg), weights, anchor, recipe)
    of_logits, of_w = torch.autograd.grad(value, [t_logits, t_w], materialize_grads=True)

    assert value.item() == pytest.approx(equation(logits, truth_deg, w, w0, beta, mu), rel=1e-12)
    expected = differences(lambda x: equation(x, truth_deg, w, w0, beta, mu), logits)
    np.testing.assert_allclose(of_logits, expected, atol=1e-7)
    np.testing.assert_allclose(of_w, mu * (w - w0), atol=1e-12)


def test_the_steering_term_has_the_closed_form_gradient_on_a_line():
    estimate = torch.tensor([10.0, -35.0], dtype=torch.float64, requires_grad=True)
    truth = torch.tensor([14.0, 50.0], dtype=torch.float64)
    (gradient,) = torch.autograd.grad(steering_term(estimate, truth, parse_array("ula:8")), estimate)

    theta, phase = np.radians([10.0, -35.0]), np.pi * np.arange(8)
    apart = np.sin(theta) - np.sin(np.radians([14.0, 50.0]))
    per_radian = (phase * np.sin(phase * apart[:, None])).sum(axis=1) * np.cos(theta)
    np.testing.assert_allclose(gradient, np.radians(per_radian) / 2)


@pytest.mark.parametrize("spec", ["uca:5:0.33", "ula:3:0.2", "[[0, 0], [0.3, 0.1], [-0.2, 0.4]]"])
def test_the_steering_term_is_half_the_squared_distance_on_any_array(spec):
    array, (estimate, truth) = parse_array(spec), np.random.default_rng(1).uniform(-180, 180, (2, 9))
    expected = (np.abs(array.steering(estimate) - array.steering(truth)) ** 2).sum(axis=1).mean() / 2
    assert steering_term(torch.tensor(estimate), torch.tensor(truth), array).item() == pytest.approx(expected)


def test_the_proximal_term_sums_over_all_tensors():
    weights, anchor = [torch.full((2, 3), 2.0), torch.tensor(1.0)], [torch.ones(2, 3), torch.tensor(-2.0)]
    assert proximal_term(weights, anchor).item() == (6 * 1 + 9) / 2


def test_the_soft_argmax_wraps_on_a_full_circle():
    logits = torch.full((1, CIRCLE.size), -50.0)
    logits[0, CIRCLE.index([172, -176])] = 0
    assert soft_argmax_deg(logits, CIRCLE).item() == pytest.approx(178, abs=1e-3)


def test_a_flat_softmax_on_a_circle_has_a_finite_gradient():
    logits = torch.zeros(2, CIRCLE.size, requires_grad=True)
    loss = doaprox_loss(
        logits, torch.tensor([179.5, -90]), [], [], parse_recipe({"array": "uca:5:0.33", "mu": 0})
    )
    assert torch.autograd.grad(loss, logits)[0].isfinite().all()
