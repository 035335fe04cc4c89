"""The four conditions against the paper's words."""

import numpy as np
import pytest

from trainer.studies.partition import CONDITIONS, deal, design, partition
from trainer.studies.settings import make_settings

N = 18_000
ALL_ANGLES = list(range(-60, 61, 2))


def holdings(condition, k):
    """Each device's angles and channels."""
    angle_deg, channel, _ = design(N, condition)
    return [(sorted(set(angle_deg[rows])), set(channel[rows])) for rows in deal(N, condition, k, 0)]


@pytest.mark.parametrize("k", [1, 6, 12])
@pytest.mark.parametrize("condition", CONDITIONS)
def test_four_captures_in_five_are_dealt_once_and_the_rest_held_out(condition, k):
    angle_deg, _, held_out = design(N, condition)
    dealt = deal(N, condition, k, 0)
    assert len(dealt) == k
    assert sorted(np.concatenate(dealt)) == list(np.flatnonzero(~held_out))
    assert held_out.sum() == N / 5
    assert set(np.unique(angle_deg[held_out], return_counts=True)[1]) <= {59, 60}


@pytest.mark.parametrize("k", [6, 12])
def test_iid_labels_give_each_device_all_angles(k):
    assert holdings("li-ci", k) == [(ALL_ANGLES, {0, 1, 2})] * k
    assert holdings("li-cn", k) == [(ALL_ANGLES, {3 * number // k}) for number in range(k)]


@pytest.mark.parametrize(("k", "sizes"), [(6, [10] * 5 + [11]), (12, [5] * 11 + [6])])
def test_non_iid_labels_give_each_device_adjacent_angles(k, sizes):
    held = holdings("ln-ci", k)
    assert [angle for angles, _ in held for angle in angles] == ALL_ANGLES
    assert sorted(len(angles) for angles, _ in held) == sizes
    assert all(channels == {0, 1, 2} for _, channels in held)


@pytest.mark.parametrize("k", [6, 12])
def test_with_both_non_iid_each_channel_has_its_sector(k):
    held = holdings("ln-cn", k)
    for channel, (low, high) in enumerate([(-60, -20), (-18, 20), (22, 60)]):
        sectors = [angles for angles, channels in held if channels == {channel}]
        assert len(sectors) == k / 3
        assert [angle for angles in sectors for angle in angles] == list(range(low, high + 1, 2))


def test_a_devices_captures_fade_as_its_channel_does():
    devices = partition(make_settings("quick", ["snr_db=20"]), "li-cn", 3, 0).devices
    powers = [(captures.covariance[:, 0, 0].real - 1) / 100 for captures in devices.values()]
    assert [power.mean() for power in powers] == pytest.approx([1, 1, 1], abs=0.1)
    # The power's deviation: none without fading, 1 for Rayleigh, √(2K + 1)/(K + 1) for Rician.
    assert [power.std() for power in powers] == pytest.approx([0, 1, 0.6], abs=0.12)
