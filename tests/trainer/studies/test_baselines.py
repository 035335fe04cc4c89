import numpy as np
import pytest

from trainer.studies.baselines import baselines
from trainer.studies.partition import partition
from trainer.studies.settings import make_settings


def test_baselines_are_the_textbooks_on_the_captures_that_the_runs_are_scored_on():
    settings, angles_deg = make_settings("quick", ["snr_db=-15"]), np.arange(-60, 61, 2)
    captures = partition(settings, "ln-ci", 12, 3).held_out
    a = np.exp(-1j * np.pi * np.arange(8)[:, None] * np.sin(np.radians(angles_deg)))
    covariance = captures.covariance.astype(complex)
    spectra = {
        "bartlett": (a.conj() * (covariance @ a)).sum(axis=1).real,
        "music": np.abs(np.linalg.eigh(covariance)[1][:, :, -1].conj() @ a),
    }
    scores = baselines(settings, "li-ci", 3)
    for name, spectrum in spectra.items():
        error_deg = angles_deg[spectrum.argmax(axis=1)] - captures.angle_deg
        expected = {"accuracy": np.mean(error_deg == 0), "msae": np.mean(error_deg**2)}
        assert scores[name] == pytest.approx(expected, rel=0.005)
