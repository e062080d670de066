"""Whatever faults meet, no pose misleads."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from flights import assert_honest, measurements, odom_steps, simulation, synthetic

from vslam_observer_ros.egomotion.sensors.imu_noise import saturated
from vslam_observer_ros.geometry import geodesy, se3
from vslam_observer_ros.health import Concern, Gps, State
from vslam_observer_ros.measurements import Bearings, Fix, Imu
from vslam_observer_ros.messages import estimates
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.pipeline.pipeline import Pipeline
from vslam_observer_ros.simulation import campaign
from vslam_observer_ros.simulation.bad_gps import dragged, frozen, jumped
from vslam_observer_ros.simulation.bad_sensors import (
    black_picture,
    clipped_imu,
    edited,
    frozen_picture,
    without,
)
from vslam_observer_ros.simulation.campaign import GPS
from vslam_observer_ros.simulation.flying import fly, tracked
from vslam_observer_ros.simulation.restarts import Restart
from vslam_observer_ros.simulation.sensors import seconds

FLIGHT = {"duration": 45.0, "rate": 10.0}
EAST = np.array([1.0, 0.0, 0.0])


def flown(spoil, names="", restarts=(), **changes):
    flight, items = synthetic(names, **FLIGHT | changes)
    return fly(flight, spoil(items), Parameters(), restarts=restarts)


def health_at(outcome, time):
    return outcome.estimates[outcome.seconds.searchsorted(time)].health


def freeze(items, start, end):
    return frozen_picture(items, np.random.default_rng(0), start, end)


def flow_only(items):
    return edited(items, Imu, lambda sample: replace(sample, accel=None))


@pytest.mark.parametrize("first", [50, 62, 74, 86])
def test_few_random_flights_with_several_faults_mislead(first):
    """One flight in a dozen may, so that no single seed can call for a rule of its own."""
    trials = [campaign.draw(seed) for seed in range(first, first + 12)]
    scores = {str(trial): campaign.fly_trial(trial)[1] for trial in trials}
    failed = [name for name, s in scores.items() if s.misled_for > campaign.BRIEF or not s.poses]
    assert len(failed) <= 1, failed
    assert sum(s.usable for s in scores.values()) > 0.85 * sum(s.poses for s in scores.values())


def test_a_refusal_outlasts_a_pause_of_the_imu_and_a_restart_of_each_stage():
    outcome = flown(
        lambda m: without(jumped(m, 300 * EAST, 15), Imu, 20, 23),
        restarts=[Restart("egomotion", 27, 28), Restart("observer", 36, 38)],
    )
    assert_honest(outcome)
    assert outcome.usable.all() and np.nanmax(outcome.errors) < 15.0
    assert {health_at(outcome, t).gps for t in (18, 22, 25, 34, 44)} == {Gps.REFUSED}
    assert odom_steps(outcome)[100:].max() < 2.0


def test_the_imu_pauses_on_a_calm_leg_without_gps():
    outcome = flown(lambda m: without(without(m, GPS, 15), Imu, 20, 23), calm=True, bank=0.0)
    assert_honest(outcome)
    assert outcome.usable.all() and outcome.drift(15, 45)[0] < 8.0


def test_a_new_estimator_takes_its_scale_from_the_last_height():
    restart = Restart("egomotion", 20, 21)
    outcome = flown(lambda m: without(m, GPS, 15), restarts=[restart], calm=True, bank=0.0)
    assert_honest(outcome)
    worst, distance = outcome.drift(15, 45)
    assert worst < 0.15 * distance


def test_the_picture_freezes_while_the_imu_is_silent_and_gps_is_gone():
    assert_honest(flown(lambda m: freeze(without(without(m, GPS, 15), Imu, 20, 26), 20, 26)))


@pytest.mark.parametrize("kind", ["fixed-wing", "multirotor"])
def test_a_short_stall_of_everything_without_gps_leaves_the_pose_usable(kind):
    outcome = flown(lambda m: without(without(m, GPS, 15), object, 22, 24), kind=kind)
    assert_honest(outcome)
    assert outcome.usable.all() and outcome.drift(15, 45)[0] < 10.0


def test_gps_goes_before_the_heading_is_known():
    outcome = flown(lambda m: without(m, GPS, 12), kind="sortie", height=30.0, duration=60.0)
    assert_honest(outcome)
    assert Concern.NO_HEADING in outcome.estimates[-1].health.concerns
    assert outcome.sigmas.max() > 50.0


def test_a_picture_that_freezes_with_noise_is_found_with_no_imu():
    changes = {"gimbal": True, "duration": 24.0, "rate": 10.0}
    items = freeze(without(measurements(**changes), GPS, 14), 17, 21)
    outcome = fly(simulation(**changes), tracked(items, Parameters()), Parameters())
    assert_honest(outcome)
    assert Concern.PICTURE_FROZEN in health_at(outcome, 19).concerns


def test_the_end_of_a_short_lie_from_the_first_fix_is_a_tie():
    outcome = flown(lambda m: jumped(m, 50 * EAST, 0, 8), duration=25.0)
    assert_honest(outcome, since=8.5)
    last = outcome.estimates[-1].health
    assert (last.state, last.gps) == (State.DEGRADED, Gps.USED) and 3 * last.sigma > 50.0
    assert outcome.errors[-1] < 5.0


def test_gps_jumps_while_the_camera_is_blind():
    outcome = flown(lambda m: jumped(black_picture(m, 12, 25), 80 * EAST, 18))
    assert_honest(outcome)
    assert outcome.estimates[-1].health.state is State.DEGRADED


def test_gps_returns_with_an_offset_and_then_without():
    outcome = flown(lambda m: jumped(without(m, GPS, 15, 50), 25 * EAST, 50, 62), duration=70.0)
    assert_honest(outcome)
    assert health_at(outcome, 60).gps is Gps.USED and health_at(outcome, 60).protection > 25.0
    assert outcome.errors[-1] < 5.0 and outcome.sigmas[-1] < 7.0


def test_gps_that_is_dragged_when_it_returns_is_refused_and_undone():
    outcome = flown(lambda m: dragged(without(m, GPS, 15, 25), (0.0, 2.0), 20))
    assert_honest(outcome)
    assert outcome.errors[-1] < 5.0


def test_gps_freezes_while_a_camera_without_an_imu_is_blind():
    assert_honest(flown(lambda m: frozen(black_picture(m, 17, 26), 20, 37), gimbal=True))


def test_gps_jumps_in_flow_mode():
    outcome = flown(lambda m: jumped(flow_only(m), 300 * EAST, 20, 30))
    assert outcome.pipeline.egomotion.mode == "flow"
    assert_honest(outcome)
    assert outcome.errors[-1] < 6.0


def test_a_saturated_imu_is_named_and_not_believed():
    outcome = flown(lambda m: clipped_imu(without(m, GPS, 15), 0.1, 9.0, 20, 26))
    assert_honest(outcome)
    assert Concern.NO_IMU in health_at(outcome, 23).concerns and outcome.drift(15, 45)[0] < 8.0


def test_a_coarse_imu_at_rest_is_not_saturated_once_its_axes_are_turned():
    rng = np.random.default_rng(0)
    counts = rng.integers(-2, 3, (24, 6)) * [1, 1, 1, 0, 0, 0]
    counts[:, 5] = -1000 - rng.integers(0, 2, 24)
    samples = counts * np.repeat([1e-3, 9.80665e-3], 3)  # MAVLink's mrad/s and mg
    turned = np.cos(np.pi) * np.eye(3) + np.sin(np.pi) * np.eye(3)[::-1]  # leaves 1e-16 behind
    assert saturated(samples @ np.kron(np.eye(2), turned)) == (False, False)


@pytest.mark.parametrize("lasts", [0.1, 4.0])
def test_a_first_fix_from_far_away_does_not_stay_the_origin(lasts):
    outcome = flown(lambda m: jumped(m, 500e3 * EAST, 0, lasts), duration=25.0)
    assert_honest(outcome, since=lasts + 0.5)
    origin = geodesy.to_enu(outcome.estimates[-1].origin, outcome.simulation.origin)
    assert outcome.usable[-1] and outcome.errors[-1] < 5.0 and np.linalg.norm(origin) < 500.0


def test_a_forecast_grows_less_sure_and_is_lost_in_the_end():
    flight, items = synthetic("imu", duration=45.0, rate=5.0)
    pipeline, forecasts = Pipeline(Parameters()), []
    for item in without(items, (Bearings, *GPS), 12):
        pipeline.add(item)
        if seconds(item) > 12.3 and item.stamp % 10**8 == 0:
            forecasts.append(pipeline.observer.forecast(pipeline.egomotion.forecast()))
    for each in forecasts:
        T = geodesy.between_origins(flight.origin, each.origin) @ each.T_map_body
        error = np.linalg.norm(T[:3, 3] - flight.flight.position(seconds(each)))
        assert error < max(5.0, 3.0 * each.health.sigma)
        assert each.health.sigma**2 == pytest.approx(each.covariance[3:, 3:].trace())
    statuses = [estimates.fix(e, e.origin, Parameters().frames)["status"] for e in forecasts]
    lost = [each.health.state is State.LOST for each in forecasts]
    assert [status["status"] < 0 for status in statuses] == lost and lost[-1] and not lost[0]


def test_video_that_is_stabilised_beside_an_imu_is_found_out():
    outcome = flown(lambda m: without(m, GPS, 20), stabilised=True)
    assert_honest(outcome)
    assert all(e.health.state is not State.GOOD for e in outcome.estimates[100:])


@pytest.mark.parametrize(
    "origin", [(70.0, 25.0, 100.0), (-17.0, 179.999, 10.0)], ids=["70° north", "antimeridian"]
)
def test_anywhere_on_the_earth(origin):
    here, there = (flown(lambda m: without(m, GPS, 25), **o) for o in ({}, {"origin": origin}))
    assert np.allclose(there.errors, here.errors, atol=0.2)


@pytest.mark.parametrize("altitude", [True, False])
def test_100_km_east_of_the_origin_at_70_degrees_north(altitude):
    flight, items = synthetic(**FLIGHT, origin=(70.0, 25.0, 100.0))
    home = geodesy.from_level(-100e3 * EAST, flight.origin)
    if not altitude:
        items = edited(items, Fix, lambda m: replace(m, geodetic=m.geodetic * (1, 1, np.nan)), 3)
    parameters = replace(Parameters(), gps=replace(Parameters().gps, origin=tuple(home)))
    outcome = fly(flight, items, parameters, outage=(30, 99))
    assert_honest(outcome)
    assert outcome.errors.max() < 5.0 and outcome.drift(30, 45)[0] < 1.5
    assert not any(e.health.gps is Gps.REFUSED for e in outcome.estimates)


def test_the_level_frame_bends_with_the_earth():
    origin, level = np.array([70.0, 179.5, 50.0]), np.array([80e3, -60e3, 120.0])
    place = geodesy.from_level(level, origin)
    assert place[2] == 170.0 and np.allclose(geodesy.to_level(place, origin), level, atol=1e-3)
    near = level + (300.0, 400.0, 10.0)
    exact = geodesy.to_enu(geodesy.from_level(near, origin), origin)
    assert np.allclose(se3.transform(geodesy.T_enu_level(level, origin), near), exact, atol=0.1)


@cache
def with_rtk_for_a_while(gimbal):
    flight, items = synthetic(**FLIGHT, gimbal=gimbal)

    def fixed(fix):
        place = geodesy.from_level(flight.flight.position(seconds(fix)), flight.origin)
        return replace(fix, geodetic=place, sigma=np.array([0.02, 0.02, 0.04]))

    return fly(flight, edited(jumped(items, 2 * EAST, 0), Fix, fixed, 15, 30), Parameters())


UNKNOWN_DELAY = pytest.mark.xfail(strict=True, reason="0.8 m, while GPS's delay is being learnt")


@pytest.mark.parametrize(
    "gimbal", [False, pytest.param(True, marks=UNKNOWN_DELAY)], ids=["with an IMU", "without"]
)
def test_rtk_holds_the_pose_to_half_a_metre(gimbal):
    outcome = with_rtk_for_a_while(gimbal)
    assert outcome.errors[(outcome.seconds > 18) & (outcome.seconds < 30)].max() < 0.5


@pytest.mark.parametrize("gimbal", [False, True], ids=["with an IMU", "without"])
def test_a_receiver_that_gains_and_loses_rtk_is_followed(gimbal):
    outcome = with_rtk_for_a_while(gimbal)
    fixed = (outcome.seconds > 18) & (outcome.seconds < 30)
    assert outcome.errors[fixed].max() < 1.0  # half of the step that RTK made
    assert all(e.health.state is State.GOOD for e in outcome.estimates[100:])
