import numpy as np
import pytest

from tests.commands import feddoa
from tests.trainer.models import impaired


def test_a_model_is_compared_with_the_classical_estimators_and_the_bound(tmp_path):
    data, model = tmp_path / "data.npz", tmp_path / "model.onnx"
    model.write_bytes(impaired()[1].onnx)
    assert (
        feddoa("simulate", data, "--scene=impaired", "--captures=200", "--snr-db=0", "--seed=50").status == 0
    )
    result = feddoa("evaluate", data, "--model", model, "--out", tmp_path, "--json").json()

    scores, by_snr = result["estimators"], result["by_snr"]
    assert list(scores) == ["model", "bartlett", "capon", "music", "root-music", "esprit"]
    assert scores["model"]["median_error_deg"] < scores["music"]["median_error_deg"] / 2
    at_0_db = by_snr["snr_db"].index(0)
    assert by_snr["rms_error_deg"]["model"][at_0_db] == pytest.approx(by_snr["bound_deg"][at_0_db], rel=0.2)
    for name in "error_by_angle.png", "error_by_snr.png":
        assert (tmp_path / name).read_bytes().startswith(b"\x89PNG")


def test_several_sources_are_simulated_and_scored(tmp_path):
    data = tmp_path / "data.npz"
    flags = ["--sources=2", "--separation-deg=30", "--snr-db=10", "--fading=gaussian", "--n-snapshots=100"]
    feddoa("simulate", data, "--captures=20", *flags)
    assert np.diff(np.load(data)["angle_deg"]).ravel().tolist() == [30] * 20
    (music,) = [
        line
        for line in feddoa("evaluate", data, "--out", tmp_path).out.splitlines()
        if line.startswith("music")
    ]
    assert music.split()[1] == "1.000"


@pytest.mark.parametrize(
    ("flag", "cause"),
    [
        ("--scene=moon", "scene"),
        ("--sector-deg=20", "LOW:HIGH"),
        ("--fading=deep", "fading"),
        ("--snr-db=nan", "SNR"),
    ],
)
def test_a_bad_flag_writes_nothing(tmp_path, flag, cause):
    outcome = feddoa("simulate", tmp_path / "data.npz", flag)
    assert outcome.status == 1 and cause in outcome.err and not list(tmp_path.iterdir())
