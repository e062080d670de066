"""Stamps that were taken on arrival, and frames that are skipped."""

import numpy as np
import pytest

from vslam_observer_ros.egomotion.sensors.cadence import Cadence
from vslam_observer_ros.tracker.pace import Pace

FRAMES = np.arange(1500)
CHANCE = np.random.default_rng(0).random(len(FRAMES))
STEADY = FRAMES / 30
UNEVEN = {
    "a third is lost": STEADY[CHANCE > 0.3],
    "most are lost": STEADY[CHANCE > 0.6],
    "every second or third": np.cumsum(2 + (CHANCE < 0.3)) / 30,
    "the phase steps": STEADY + np.cumsum(CHANCE < 0.004) / 70,
    "the rate wanders": np.cumsum(1 + 0.02 * np.sin(FRAMES / 100)) / 30,
    "there is no rate": np.cumsum(0.02 + 0.06 * CHANCE),
}


def on_arrival(times):
    delays = 0.004 * np.random.default_rng(1).lognormal(-0.32, 0.8, len(times))
    return np.maximum.accumulate(times + delays)


def regular(stamps):
    cadence = Cadence()
    return np.array([cadence.regular(stamp) for stamp in stamps.tolist()])


def test_most_of_the_jitter_of_a_steady_camera_goes():
    stamps = on_arrival(STEADY)
    assert (regular(stamps) - STEADY).std() < 0.6 * (stamps - STEADY).std()


@pytest.mark.parametrize("name", UNEVEN)
def test_an_uneven_stream_is_made_no_worse(name):
    times, stamps = UNEVEN[name], on_arrival(UNEVEN[name])
    assert np.abs(regular(times) - times).max() < 1e-6
    assert (regular(stamps) - times).std() < 1.1 * (stamps - times).std()


def test_exact_stamps_survive_a_change_of_rate():
    times = np.cumsum(np.where(FRAMES // 400 % 2, 1 / 30, 1 / 22))
    assert np.abs(regular(times) - times).max() < 1e-6


@pytest.mark.parametrize(("max_rate", "every"), [(1000.0, 1), (29.0, 1), (15.0, 2), (10.0, 3)])
def test_a_rate_limit_keeps_every_nth_frame_whatever_the_jitter(max_rate, every):
    pace, stamps = Pace(7.0, max_rate), (1e9 * (100 + on_arrival(STEADY))).astype(int)
    steps = np.diff([k for k, stamp in enumerate(stamps.tolist()) if not pace.is_too_soon(stamp)])
    assert (steps == every).mean() > 0.99
