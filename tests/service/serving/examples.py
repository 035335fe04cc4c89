"""Captures from the paper's formula, the ways to send them, and model files."""

import io
from functools import cache

import numpy as np

from tests.servers import add_model
from trainer.federation.recipe import Recipe

NPY = {"Content-Type": "application/x-npy"}
# A phase ramp: uncalibrated, it moves every angle by about 9°.
GAINS = np.linspace(0.8, 1.2, 8) * np.exp(0.5j * np.arange(8))


def steering(angle_deg, size=8, spacing=0.5):
    return np.exp(-2j * np.pi * spacing * np.arange(size) * np.sin(np.radians(angle_deg))[..., None])


def covariance(angle_deg, size=8, gains=1, noise=0.1):
    """One source at 10 dB, for one angle or for each of several."""
    a = gains * steering(angle_deg, size)
    return a[..., :, None] * a[..., None, :].conj() + noise * np.eye(size)


def snapshots(angle_deg, n=256, seed=0):
    rng = np.random.default_rng(seed)
    noise = 0.05 * rng.standard_normal((8, 2 * n)).view(complex)
    return np.outer(steering(angle_deg), np.exp(2j * np.pi * rng.random(n))) + noise


def parts(values):
    return {"real": values.real.tolist(), "imag": values.imag.tolist()}


def body(matrices, **fields):
    return {"covariance": parts(matrices), **fields}


def npy(values):
    file = io.BytesIO()
    np.save(file, values)
    return file.getvalue()


def angles(response):
    assert response.status_code == 200, response.text
    return [estimate["angle_deg"] for estimate in response.json()["estimates"]]


def refusal(response):
    """(status, code) of an error in the promised form."""
    assert response.json().keys() == {"code", "detail"}, response.text
    return response.status_code, response.json()["code"]


@cache
def onnx_file(**recipe):
    from trainer.learning.export import export_model
    from trainer.learning.networks import initial_state

    return export_model(Recipe(**recipe), initial_state(Recipe(**recipe)), {})


def add(server, model="default", live=True, **recipe):
    return add_model(server, onnx_file(**recipe), {"model": model, **recipe}, live)


def calibrate(server, reference, device, gains):
    route = f"/admin/models/{reference.replace(':', '/')}/calibration"
    pairs = [[gain.real, gain.imag] for gain in gains]
    server.admin.put(route, params={"device": device}, json={"gains": pairs}).raise_for_status()
