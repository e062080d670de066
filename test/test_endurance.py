"""The filter holds through a jolt, a restart, a start in a bank, and a long view straight down."""

import numpy as np
import pytest
from flights import assert_honest, synthetic

from vslam_observer_ros.egomotion.filter.state import FOCAL_LENGTH, GPS_DELAY
from vslam_observer_ros.health import Gps
from vslam_observer_ros.measurements import Bearings
from vslam_observer_ros.offline.data_sets import logged_samples
from vslam_observer_ros.simulation import hard_flights
from vslam_observer_ros.simulation.bad_sensors import without
from vslam_observer_ros.simulation.flying import UNMAPPED, fly
from vslam_observer_ros.simulation.logged import LoggedFlight
from vslam_observer_ros.simulation.scenario import Scenario

DOWN = {"gimbal": True, "tilt": 90.0, "rate": 2.0, "height": 80.0, "duration": 100.0}


def test_the_images_overrule_a_gyro_that_missed_a_jolt():
    outcomes = [hard_flights.cruise(seed, 25.0, jolted=True) for seed in (1, 2, 3)]
    assert all(outcome.pipeline.egomotion.starts == 1 for outcome in outcomes)
    assert np.median([np.divide(*o.drift(hard_flights.GPS_TIME, 99.0)) for o in outcomes]) < 0.01
    for outcome in outcomes:
        assert_honest(outcome)


def test_a_forced_restart_keeps_the_speed():
    assert max(abs(hard_flights.speed_after_restart(seed)) for seed in (1, 4)) < 0.02


def test_a_fixed_camera_with_no_imu_follows_gps_from_a_start_in_a_bank():
    outcomes = [hard_flights.fixed_camera(seed) for seed in (0, 8, 9)]
    assert max(abs(o.truth.rotations[5, 2, 1]) for o in outcomes) > 0.3  # the sine of its bank
    assert max(o.errors[o.seconds > 5.0].max() for o in outcomes) < 8.0


def test_gps_mends_the_tilt_of_a_banked_camera_that_passed_for_a_gimbal():
    for outcome in map(hard_flights.fixed_camera, (725, 742)):
        assert not any(estimate.health.gps is Gps.REFUSED for estimate in outcome.estimates)
        assert outcome.errors[outcome.seconds > 5.0].max() < 8.0


def test_a_view_straight_down_leaves_the_focal_length_and_learns_the_delay_of_gps():
    outcome = fly(*synthetic("calibration", **DOWN), UNMAPPED)
    f = outcome.pipeline.egomotion.filter
    assert f.x[FOCAL_LENGTH] == 0.0 and f.unshown_focal_sigma > 0.05
    assert abs(f.x[GPS_DELAY]) < 3.0 * f.P[GPS_DELAY, GPS_DELAY] ** 0.5 < 0.2
    assert not any(estimate.health.gps is Gps.REFUSED for estimate in outcome.estimates)


def focal_errors_after_a_bank(seed):
    """Returns the share by which the focal length is off, as it was stated and as it was learnt."""
    fixed = {"gimbal": False, "imu": False, "rate": 4.0, "duration": 45.0, "seed": seed}
    flight, items = synthetic("calibration", **DOWN | fixed)
    found = fly(flight, items, UNMAPPED).pipeline.egomotion.filter.x[FOCAL_LENGTH]
    true = np.log(flight.stated_camera().fx / flight.camera.fx)
    return abs(true), abs(found - true)


def test_the_focal_length_is_estimated_again_once_a_fixed_camera_banks():
    stated, learnt = focal_errors_after_a_bank(11)
    assert learnt < stated


@pytest.mark.xfail(strict=True, reason="1 % off after one turn, with a far smaller deviation")
def test_one_bank_of_a_fixed_camera_shows_the_focal_length():
    assert np.median([focal_errors_after_a_bank(seed)[1] for seed in (2, 3, 11)]) < 0.004


def test_a_gap_between_frames_without_gps_does_not_lose_the_scale_for_good():
    flight, items = synthetic("calibration", **DOWN)
    outcome = fly(flight, without(items, Bearings, 40.0, 42.5), UNMAPPED, (30.0, 999.0))
    assert outcome.usable.all() and outcome.estimates[-1].motion.scale_error < 0.01
    assert_honest(outcome)


def test_a_real_imu_and_receiver_carry_a_simulated_camera(data):
    samples = logged_samples(data / "flight_logs" / "fixed_wing" / "thor_flight75.mat")
    flight = LoggedFlight(samples[:5000], Scenario(rate=5.0, height=40.0))
    outcome = fly(flight, flight.measurements(images=False), UNMAPPED, (30.0, 999.0))
    worst, distance = outcome.drift(30.0, 999.0)
    assert distance > 500.0 and worst < 0.01 * distance
    assert_honest(outcome)
