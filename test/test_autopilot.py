"""What is sent to an autopilot, whose own frame has another zero, and whose pose may run away."""

import math
from dataclasses import replace
from types import SimpleNamespace

import flights
import numpy as np
import pymap3d
import pytest
from flights import assert_honest, synthetic

from vslam_observer_ros.autopilot.announcer import Announcer
from vslam_observer_ros.autopilot.feed import Feed
from vslam_observer_ros.autopilot.gps_clock import gps_time
from vslam_observer_ros.autopilot.origin import PX4_RADIUS, Origin
from vslam_observer_ros.autopilot.solution import Solution
from vslam_observer_ros.errors import InputError
from vslam_observer_ros.geometry import geodesy, se3, so3
from vslam_observer_ros.health import NO_CONCERN, Concern, Gps, Health, State
from vslam_observer_ros.measurements import SECOND, Bearings, Calibration, Fix, GpsVelocity, Imu
from vslam_observer_ros.messages import autopilots, px4
from vslam_observer_ros.navigation.rehearsal import Rehearsal
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.pipeline.pipeline import Pipeline
from vslam_observer_ros.simulation.bad_gps import frozen, jumped
from vslam_observer_ros.simulation.bad_sensors import edited, without
from vslam_observer_ros.simulation.flying import fly
from vslam_observer_ros.simulation.scenario import faults
from vslam_observer_ros.simulation.sensors import ORIGIN, Simulation, seconds

ZERO, FAILURE, COMPASS, GEOID = np.array([50.0, -20.0, 3.0]), 16.0, np.radians(3.0), 20.0
ITS_ORIGIN = Origin(*geodesy.to_geodetic(-ZERO, ORIGIN), False, PX4_RADIUS)


def its_pose(flight, t, creep=0.0):
    away = max(t - FAILURE, 0.0)
    position = flight.position(t) + ZERO + (away + creep * t, 0.2 * away**2, 0)
    return se3.pose(so3.about_z(COMPASS + 0.02 * away) @ flight.rotation(t), position)


def fed(kind, spoil, hears=True, origin=None, creep=0.0):
    simulation, items = synthetic(
        "imu", kind=kind, duration=32.0, rate=5.0, height=1.0 if kind == "rest" else 30.0
    )
    pipeline, feed, sent = Pipeline(Parameters()), Feed(0), []
    if origin:
        feed.hear_origin(origin)
    for estimate in pipeline.run(spoil(items)):
        t = seconds(estimate)
        if hears:
            feed.hear(estimate.stamp, its_pose(simulation.flight, t, creep))
        feed.hear_altitude(ORIGIN[2] + simulation.flight.position(t)[2] - GEOID)
        sent += filter(None, [feed.step(estimate)])
    return simulation.flight, feed, sent


def gone(items):
    return without(items, (Fix, GpsVelocity), FAILURE)


@pytest.mark.parametrize("origin", [None, ITS_ORIGIN], ids=["by its pose", "by its origin"])
@pytest.mark.parametrize(
    ("kind", "spoil"),
    [
        ("rest", gone),
        ("hover", gone),
        ("multirotor", gone),
        ("out-and-back", lambda m: jumped(m, (80.0, 0.0, 0.0), FAILURE)),
    ],
)
def test_what_is_sent_stays_in_the_autopilots_frame(kind, spoil, origin):
    flight, _, sent = fed(kind, spoil, origin=origin)
    assert seconds(sent[0]) < 4.0 and seconds(sent[-1]) > 31.5
    for item in sent:
        t = seconds(item)
        miss = item.local - flight.position(t) - ZERO
        turn = so3.twist_about_z(item.R_world_body @ flight.rotation(t).T)
        assert math.hypot(*miss[:2]) < 3.0 and abs(np.degrees(turn)) < 6.0, t


@pytest.mark.parametrize("origin", [None, ITS_ORIGIN], ids=["by its pose", "by its origin"])
def test_its_pose_does_not_move_what_is_sent(origin):
    still, creeping = (fed("multirotor", list, origin=origin, creep=c)[2] for c in (0.0, 0.4))
    assert max(math.dist(a.local, b.local) for a, b in zip(still, creeping, strict=True)) < 1.0


@pytest.mark.parametrize("origin", [None, ITS_ORIGIN], ids=["by its pose", "by its origin"])
def test_ten_minutes_of_an_aircraft_that_flies_on_our_output(origin):
    """Its estimate trails what we send, and it flies to hold that at a point. Ours drifts."""
    first = fed("multirotor", list)[2][-1].estimate
    feed, rng, dt = Feed(0), np.random.default_rng(0), 0.1
    if origin:
        feed.hear_origin(origin)
    true, believed, wander, worst = np.zeros(3), ZERO.copy(), np.zeros(3), 0.0
    for k in range(6000):
        wander += -wander * dt / 60.0 + rng.normal(0.0, math.sqrt(2 * dt / 60.0), 3)
        drift = np.array([0.03 * k * dt, 0.0, 0.0])
        estimate = replace(
            first,
            stamp=first.stamp + round(k * dt * SECOND),
            T_odom_body=se3.pose(so3.I3, true + drift),
            T_map_odom=se3.pose(so3.I3, 0.5 * wander - drift),
            body_twist=np.zeros(6),
            origin=ORIGIN,
        )
        feed.hear(estimate.stamp, se3.pose(so3.I3, believed.copy()))
        command = dt * (ZERO - believed)
        believed += command + dt / 0.5 * (feed.step(estimate).local - believed)
        true = true + command
        worst = max(worst, math.hypot(*true[:2]))
    assert worst < 2.5


def test_a_slow_drift_before_the_heading_is_known_is_no_drag(monkeypatch):
    """Straight up from the pad, it hovers facing west. The filter takes that for east."""
    hover = replace(flights.SMALL, kind="hover", seed=1, height=25.0, duration=50.0, rate=5.0)
    simulation = Simulation(replace(hover, faults=faults("imu")))
    flight, velocity = simulation.flight, np.array([0.15, 0.15, 0.0])
    assert abs(so3.twist_about_z(flight.rotation(0.0))) > 2.5
    still = flight.position

    def drifting(t, derivative=0):
        way = np.multiply.outer(np.maximum(t - 10.0, 0.0), velocity)
        return still(t, derivative) + (way, np.sign(way) * velocity, 0.0)[derivative]

    monkeypatch.setattr(flight, "position", drifting)
    feed, misses = Feed(0), []
    feed.hear_origin(ITS_ORIGIN)
    for estimate in Pipeline(Parameters()).run(simulation.measurements(images=False)):
        t = seconds(estimate)
        feed.hear(estimate.stamp, se3.pose(flight.rotation(t), flight.position(t) + ZERO))
        assert estimate.health.gps is not Gps.REFUSED, t
        misses.append(math.hypot(*(feed.step(estimate).local - flight.position(t) - ZERO)[:2]))
    assert max(misses) < 3.0


def test_nothing_is_sent_without_a_heading_or_once_lost():
    _, feed, sent = fed("fixed-wing", lambda m: without(m, (Fix, GpsVelocity)), hears=False)
    assert all(item.local is None and item.place is None for item in sent)
    assert "the autopilot's pose has not come" in feed.silence
    _, feed, sent = fed(
        "multirotor",
        lambda m: edited(without(m, (Fix, GpsVelocity), 8), Bearings, Bearings.emptied, 8),
    )
    assert 12 < seconds(sent[-1]) < 26 and "lost" in feed.silence


def test_a_parked_aircraft_gets_its_place_before_anybody_knows_north():
    last = fed("rest", lambda m: without(m, object, 6), hears=False)[2][-1]
    assert last.local is None and geodesy.rough_distance(last.place, ORIGIN) < 4.0


def test_a_lost_pose_is_not_handed_to_a_receiver_that_is_frozen():
    _, _, sent = fed("fixed-wing", lambda m: edited(frozen(m, 8), Bearings, Bearings.emptied, 8))
    last = sent[-1]
    assert seconds(last) > 31.5 and last.estimate.health.state is State.LOST
    assert autopilots.gps_input(last.solution(), 0, 0)["horiz_accuracy"] > 10.0


def test_a_place_on_the_earth_needs_no_pose_once_there_is_a_heading():
    flight, _, sent = fed("fixed-wing", gone, hears=False)
    place = geodesy.to_enu(sent[-1].place + (0.0, 0.0, GEOID), ORIGIN)
    assert sent[-1].local is None and math.dist(place, flight.position(seconds(sent[-1]))) < 5.0


def test_a_jump_that_is_followed_is_passed_on_gently_and_its_lag_is_stated():
    flight, _, sent = fed("multirotor", lambda m: jumped(m, (60.0, 0.0, 0.0), 0.0, 7.0))
    assert Concern.GPS_JUMPED in sent[-1].estimate.health.concerns
    places = [geodesy.to_enu(item.place + (0.0, 0.0, GEOID), ORIGIN) for item in sent[10:]]
    misses = np.array(places) - [flight.position(seconds(item)) for item in sent[10:]]
    assert np.linalg.norm(np.diff(misses, axis=0), axis=1).max() < 1.0
    assert np.linalg.norm(misses[-1]) < min(50.0, 3.0 * sent[-1].solution().horizontal_sigma)


def test_a_correction_of_the_map_is_taken_up_gently_and_each_route_says_the_same():
    flight, feed, sent = fed("multirotor", gone)
    last = sent[-1].estimate
    corrected = replace(last, T_map_odom=se3.pose(so3.I3, np.array([5.0, 0, 0])) @ last.T_map_odom)
    later = [feed.step(replace(corrected, stamp=last.stamp + k * 10**8)) for k in range(1, 200)]
    steps = [item.local[0] for item in later]
    assert np.diff(steps).max() < 0.1 and steps[-1] - sent[-1].local[0] == pytest.approx(5, abs=0.3)
    assert later[0].covariance[3, 3] > sent[-1].covariance[3, 3] + 5.0

    t, odometry = seconds(last), autopilots.vehicle_odometry(sent[-1], sent[-1].local, last.stamp)
    assert odometry["position"] == pytest.approx(so3.R_ENU_NED @ (flight.position(t) + ZERO), abs=3)
    receiver = autopilots.gps_input(sent[-1].solution(), *gps_time(sent[-1].stamp))
    assert [receiver[axis] for axis in ("ve", "vn")] == pytest.approx(
        flight.position(t, 1)[:2], abs=0.3
    )
    assert receiver["alt"] == pytest.approx(ORIGIN[2] + flight.position(t)[2] - GEOID, abs=3.0)
    assert (receiver["time_week"], receiver["time_week_ms"] // 1000) == (2288, 252_818 + int(t))
    place = autopilots.global_position(sent[-1].solution(), 0, 0, px4.AUX_POSITION)
    assert round(1e7 * place["lat"]) == receiver["lat"] and place["id"] == 1


@pytest.mark.parametrize("gps", list(Gps))
def test_a_large_sigma_does_not_hand_px4_to_a_receiver_that_we_have_weighed(gps):
    solution = autopilots.decisive(Solution(0, ORIGIN, 40.0, 40.0, np.zeros(3), 1.0), gps)
    stated = autopilots.global_position(solution, 0, 0, px4.AUX_POSITION)["eph"]
    assert stated == (40.0 if gps is Gps.ABSENT else 1.0)


def test_an_origin_is_read_from_either_link():
    def point(*place):
        names = "latitude", "longitude", "altitude"
        return SimpleNamespace(position=SimpleNamespace(**dict(zip(names, place, strict=True))))

    from_px4 = SimpleNamespace(ref_lat=ORIGIN[0], ref_lon=ORIGIN[1], ref_alt=ORIGIN[2], xy_global=1)
    for message in (point(*ORIGIN), point(*pymap3d.geodetic2ecef(*ORIGIN)), from_px4):
        local = autopilots.origin(message).local(geodesy.from_level(ZERO, ORIGIN))
        assert local == pytest.approx(ZERO, abs=0.2)
    assert autopilots.origin(point(0.0, 0.0, 0.0)) is None
    with pytest.raises(InputError, match="NaN"):
        autopilots.origin(point(math.nan, 0.0, 0.0))


def test_the_pilot_hears_each_change_once_and_never_a_flood():
    announcer, said = Announcer(), []
    good = Health(State.GOOD, Gps.USED, 2.0, NO_CONCERN)
    refused = Health(State.DEGRADED, Gps.REFUSED, 12345.0, Concern.GPS_DISAGREES)
    for k in range(600):
        flickers = 300 <= k < 400 and k // 5 % 2
        news = announcer.step(refused if 100 <= k < 200 or flickers else good, 0.1 * k)
        said += [(0.1 * k, news.text)] if news else []
    assert ["REFUSED" in text for _, text in said[:3]] == [False, True, False]
    assert np.diff([t for t, _ in said]).min() > 1.99 and said[-1][1].startswith("VSLAM good")
    assert max(len(text) for _, text in said) < 50


@pytest.mark.parametrize("spoofed", [False, True])
def test_a_rehearsal_reports_its_error_and_ends_by_itself(spoofed):
    flight, items = synthetic("imu", duration=60.0, rate=5.0)
    items = edited(items, Bearings, Bearings.emptied, 25.0) if not spoofed else items
    items = jumped(items, (200.0, 0.0, 0.0), 30.0) if spoofed else items
    pipeline = Pipeline(Parameters())

    def rehearsed():
        for item in items:
            if isinstance(item, Fix) and round(seconds(item), 1) == 20.0:
                pipeline.observer.navigator.rehearsal = Rehearsal(4.0)
            yield item

    outcome = fly(flight, rehearsed(), Parameters(), pipeline=pipeline)
    assert_honest(outcome)
    during = [e.health for e in outcome.estimates if e.health.withheld_error is not None]
    assert len(during) > 40 and all("withheld" in health.reason for health in during[1:])
    assert 0.1 < max(health.withheld_error for health in during) <= 4.0
    last = outcome.estimates[-1].health
    assert last.withheld_error is None and last.gps is (Gps.REFUSED if spoofed else Gps.USED)
    assert outcome.errors[-1] < 5.0


def test_the_imu_carries_the_output_on_while_frames_pause():
    simulation, items = synthetic("imu", duration=16.0, rate=5.0)
    pipeline, misses, last = Pipeline(Parameters()), [], None
    for item in without(items, (Bearings, Fix, GpsVelocity, Calibration), 12):
        *_, last = last, *pipeline.add(item)
        if seconds(item) > 12.3 and (
            estimate := pipeline.observer.forecast(pipeline.egomotion.forecast())
        ):
            flown = simulation.flight.position(seconds(estimate)) - simulation.flight.position(
                seconds(last)
            )
            misses.append(
                np.linalg.norm(estimate.T_map_body[:3, 3] - last.T_map_body[:3, 3] - flown)
            )
    assert len(misses) > 150 and max(misses) < 1.5


def test_a_parked_imu_that_repeats_itself_is_not_taken_for_stuck():
    """ArduPilot's is filtered and rounded. Near the ground the camera sees nothing."""
    _, items = synthetic(kind="rest", duration=12.0, rate=5.0, height=1.0)
    still = {"gyro": np.zeros(3), "accel": np.array([0.0, 0.0, 9.81]), "R_world_imu": None}
    items = edited(items, Imu, lambda sample: replace(sample, **still), 1.0)
    pipeline = Pipeline(Parameters())
    estimates = list(pipeline.run(edited(items, Bearings, Bearings.emptied)))
    assert not any("imu" in reason for reason in pipeline.drops)
    assert seconds(estimates[-1]) > 11.5 and np.abs(estimates[-1].T_map_body[:2, 3]).max() < 2.0


@pytest.mark.parametrize("seed", [3, 4])
def test_an_aircraft_parked_over_a_blur_stays_where_it_is_without_gps(seed):
    """Ground that is too near to be sharp gives only faint features, which wander."""
    blur = {"kind": "rest", "height": 0.7, "ground": (seed, 30.0), "seed": seed, "rate": 10.0}
    outcome = flights.fly(outage=(5.0, 99.0), duration=16.0, size=(400, 300), **blur)
    assert_honest(outcome)
    assert outcome.drift(5.0, 16.0)[0] < 1.0 and not outcome.pipeline.drops


@pytest.mark.parametrize("seed", [1, 3, 4])
def test_a_parked_aircraft_comes_to_rest_though_the_grass_moved_as_it_started(seed):
    """The start takes that for a velocity, and is so sure of it as to refuse the still frames."""
    _, items = synthetic(kind="rest", duration=8.0, height=1.0, seed=seed)

    def blown(bearings):
        slid = 0.1 * math.exp(-3.0 * seconds(bearings))
        y = bearings.directions / bearings.directions[:, 2:] + (0.0, slid, 0.0)
        return replace(bearings, directions=y / np.linalg.norm(y, axis=1, keepdims=True))

    estimates = Pipeline(Parameters()).run(edited(items, Bearings, blown))
    assert max(e.motion.speed for e in estimates if seconds(e) > 6.0) < 0.1
