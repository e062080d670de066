"""What happens in the air: each fault is put into a 40 s flight."""

from contextlib import suppress
from dataclasses import replace
from itertools import cycle

import numpy as np
import pytest
from flights import (
    as_frd,
    assert_honest,
    assert_sound,
    fly,
    in_body,
    measurements,
    odom_steps,
    simulation,
    tracked,
)

from vslam_observer_ros.egomotion.egomotion import Egomotion
from vslam_observer_ros.errors import InputError
from vslam_observer_ros.geometry import geodesy, se3, so3
from vslam_observer_ros.measurements import (
    SECOND,
    Bearings,
    Fix,
    Frame,
    GpsVelocity,
    Imu,
    Mount,
    Odometry,
)
from vslam_observer_ros.messages import decode, encode
from vslam_observer_ros.parameters import files
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.parameters.values import flatten
from vslam_observer_ros.pipeline.pipeline import Pipeline
from vslam_observer_ros.recordings.bag_writer import build
from vslam_observer_ros.simulation.bad_sensors import edited, without
from vslam_observer_ros.simulation.flying import tracked as track
from vslam_observer_ros.simulation.sensors import START, seconds

GPS = (Fix, GpsVelocity)


def moved(fix, east_north_up):
    return replace(fix, geodetic=geodesy.to_geodetic(np.array(east_north_up, float), fix.geodetic))


def delayed(items, kind, delay):
    return sorted(items, key=lambda m: seconds(m) + delay * isinstance(m, kind))


def spoil_imu(items):
    items = list(items)
    rows = [k for k, m in enumerate(items) if isinstance(m, Imu)]
    for n in range(50, len(rows) - 5, 97):
        a, b, c, d, e = rows[n : n + 5]
        items[a], items[b] = items[b], items[a]
        items[c] = items[a]
        items[d] = replace(items[d], gyro=np.full(3, np.nan))
        items[e] = replace(items[e], stamp=0)
    return items


def nowhere(items):
    """For 25 s, three fixes in four are zero or NaN. They are decoded as the nodes do it."""
    factors = cycle([0.0, 0.0, np.nan, 1.0])

    def spoil(fix):
        fields = encode.fix(replace(fix, geodetic=next(factors) * fix.geodetic), "gps")
        with suppress(InputError):
            return decode.fix(build("sensor_msgs/msg/NavSatFix", fields))

    return edited(items, Fix, spoil, end=25)


FAULTS = {
    "no fix at first": lambda m: without(m, GPS, end=8),
    "a 60 m GPS jump for 3 s": lambda m: edited(m, Fix, lambda f: moved(f, (60, 0, 0)), 20, 23),
    "unknown covariances": lambda m: edited(m, Fix, lambda f: replace(f, sigma=None)),
    "no altitude": lambda m: edited(
        m, Fix, lambda f: replace(f, geodetic=f.geodetic * (1, 1, np.nan)), 5
    ),
    "NaN and zero fixes": nowhere,
    "no GPS velocity": lambda m: without(m, GpsVelocity),
    "zero GPS velocity without a fix": lambda m: edited(
        without(m, Fix, 18, 28), GpsVelocity, lambda v: replace(v, velocity=np.zeros(3)), 18, 28
    ),
    "GPS half a second late": lambda m: delayed(m, GPS, 0.5),
    "frames two seconds late": lambda m: delayed(m, Bearings, 2.0),
    "3 s without frames": lambda m: without(m, Bearings, 20, 23),
    "repeated, swapped, NaN and zero-stamped IMU samples": spoil_imu,
    "a 0.5 s gap in the IMU": lambda m: without(m, Imu, 20, 20.5),
    "3 s without IMU": lambda m: without(m, Imu, 20, 23),
    "IMU in bursts": lambda m: sorted(
        m, key=lambda x: np.ceil(seconds(x) * 4) / 4 if isinstance(x, Imu) else seconds(x)
    ),
    "IMU without attitude": lambda m: edited(m, Imu, lambda s: replace(s, R_world_imu=None)),
    "IMU heading arbitrary": lambda m: edited(
        m, Imu, lambda s: replace(s, R_world_imu=so3.about_z(2.5) @ s.R_world_imu)
    ),
    "a stray stamp on each stream": lambda m: edited(
        m, (Imu, Bearings, Fix), lambda x: replace(x, stamp=x.stamp + 10**15), 20, 20.001
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_pose_and_map_stay_sound(fault):
    assert_sound(fly(FAULTS[fault](tracked())))


def test_bad_samples_are_counted():
    drops = fly(spoil_imu(tracked())).pipeline.drops
    reasons = ("repeated stamp", "stamp out of order", "zero stamp", "not a finite, possible value")
    assert all(drops[f"imu: {reason}"] > 50 for reason in reasons)


def test_a_gap_in_the_imu_is_reported():
    drops = fly(FAULTS["a 0.5 s gap in the IMU"](tracked())).pipeline.drops
    assert drops == {"imu: samples missing for over five periods": 1}


def test_a_gap_in_the_imu_that_egomotion_outlasts_leaves_it_sound():
    items = without(without(tracked(), Imu, 20, 21.45), object, 30)
    outcome = fly(items, outage=(12, 99))
    assert outcome.pipeline.egomotion.starts == 1 and outcome.drift(12, 99)[0] < 2.0
    assert any("has stalled" in estimate.health.reason for estimate in outcome.estimates)


def test_black_frames_are_coasted_through():
    black = np.zeros((240, 320), np.uint8)
    items = edited(
        measurements(), Frame, lambda frame: Frame.from_pixels(frame.stamp, black), 18, 23
    )
    outcome = fly(track(items, Parameters()))
    assert_sound(outcome)
    assert len(outcome.during(18, 23)[0]) == 75
    assert len(outcome.pipeline.observer.landmarks) > 50


def test_a_late_imu_changes_nothing():
    items = without(tracked(), GPS, 0.5)
    on_time, late = fly(delayed(items, Imu, 0.0)), fly(delayed(items, Imu, 0.1))
    assert np.abs(on_time.estimate.positions - late.estimate.positions).max() < 0.3


def test_without_an_imu_landmarks_carry_the_pose():
    outcome = fly(without(tracked(), Imu, 10), outage=(15, 99))
    assert_sound(outcome)
    assert outcome.pipeline.egomotion.starts == 1
    assert "IMU or odometry has stalled" in outcome.estimates[-1].health.reason


def test_no_accelerometer_falls_back_on_flow():
    outcome = fly(edited(tracked(), Imu, lambda sample: replace(sample, accel=None)))
    assert outcome.pipeline.egomotion.mode == "flow"
    assert outcome.position_rms() < 2.0


@pytest.mark.parametrize("late", [0.02, 0.3])
def test_a_declared_clock_offset(late):
    assert_sound(fly(values={"camera.time_offset": -late}, clock_error=late, duration=20.0))


def test_px4_axes_have_a_preset():
    items = edited(tracked(), Imu, as_frd)
    items = edited(items, GpsVelocity, lambda v: replace(v, velocity=so3.R_ENU_NED @ v.velocity))
    outcome = fly(items, flatten(files.load("px4_frd")))
    assert np.allclose(outcome.estimate.positions, fly().estimate.positions, atol=1e-3)


def test_velocity_in_the_body():
    items = in_body(tracked(), simulation().flight)
    assert_sound(fly(items, {"gps.velocity_frame": "body"}))


def test_an_imu_that_is_turned_and_off_centre():
    flight, T = (
        simulation().flight,
        se3.pose(so3.from_rpy(0.5, -1.0, 2.0), np.array([0.5, -0.3, 0.2])),
    )

    def sense(sample):
        t, R = seconds(sample), T[:3, :3]
        arms = [flight.rotation(t + dt) @ T[:3, 3] for dt in (-0.01, 0, 0.01)]
        swing = (arms[0] - 2 * arms[1] + arms[2]) / 1e-4 @ flight.rotation(t)
        return Imu(
            sample.stamp, sample.gyro @ R, (sample.accel + swing) @ R, sample.R_world_imu @ R
        )

    outcome = fly([Mount(0, "imu", T), *edited(tracked(), Imu, sense)])
    assert_sound(outcome)
    assert (
        np.linalg.norm(outcome.estimate.positions - fly().estimate.positions, axis=1)[150:].mean()
        < 0.3
    )


@pytest.mark.parametrize(
    "changes",
    [
        {"kind": "multirotor", "height": 5.0, "tilt": 45.0, "rate": 30.0},
        {"height": 50.0, "tilt": 15.0, "rate": 10.0, "size": (640, 480)},
        {"height": 150.0, "tilt": 90.0, "rate": 60.0},
        {"height": 400.0, "rate": 10.0},
    ],
    ids=lambda changes: f"{changes['height']:.0f} m",
)
def test_one_set_of_defaults_at_any_height(changes):
    outcome = fly(outage=(25, 40), **changes)
    worst, distance = outcome.drift(25, 40)
    assert worst < 0.02 * distance
    assert np.median(outcome.map_errors(25)) < 0.02 + 0.5 / changes["height"]  # GPS's own error


def steepest_bank():
    t = np.arange(5.0, 25.0, 0.1)
    up = simulation().flight.rotation(t)[:, 2, 2]
    assert np.degrees(np.arccos(up.min())) > 20
    return t[up.argmin()]


def test_starts_in_a_bank_with_no_attitude():
    start = steepest_bank() - 0.5
    items = without(FAULTS["IMU without attitude"](tracked()), (Imu, Bearings, *GPS), end=start)
    outcome = fly(items)
    assert outcome.seconds[0] < start + 2.0
    assert outcome.position_rms(start + 5) < 1.5


def in_the_steepest_bank(monkeypatch, action):
    moment, add = START + round(steepest_bank()) * SECOND, Pipeline.add

    def act_and_add(pipeline, item):
        if isinstance(item, Imu):
            action(pipeline, (item.stamp - moment) / SECOND)
        return add(pipeline, item)

    monkeypatch.setattr(Pipeline, "add", act_and_add)


@pytest.mark.parametrize("outage", [None, (0, 99)], ids=["with GPS", "without"])
def test_a_reset_in_a_bank_leaves_odom_continuous(monkeypatch, outage):
    def reset(pipeline, since):
        if since == 0:
            pipeline.observer.clear_map()
            pipeline.egomotion.restart()

    in_the_steepest_bank(monkeypatch, reset)
    outcome = fly(outage=outage)
    gap = np.diff(outcome.seconds).argmax()
    flown = np.linalg.norm(np.diff(outcome.truth.positions, axis=0)[gap])
    assert 5 < flown < 70
    assert odom_steps(outcome)[gap] < 0.15 * flown
    if not outage:
        assert_sound(outcome)


@pytest.mark.parametrize("outage", [None, (8, 99)], ids=["with GPS", "without"])
def test_landmarks_carry_the_pose_while_egomotion_is_away(monkeypatch, outage):
    def kill(pipeline, since):
        if 0 <= since < 2.5:
            rig, pipeline.egomotion = pipeline.egomotion.rig, Egomotion(Parameters())
            pipeline.egomotion.rig = rig

    in_the_steepest_bank(monkeypatch, kill)
    outcome = fly(outage=outage)
    assert np.diff(outcome.seconds).max() < 0.1
    assert odom_steps(outcome)[30:].max() < 0.2
    assert 2.5 * 15 < outcome.pipeline.observer.reckoned < 8 * 15
    assert_sound(outcome)


@pytest.mark.parametrize("outage", [None, (0, 99)], ids=["with GPS", "without"])
@pytest.mark.parametrize(("kind", "height"), [("rest", 1.0), ("hover", 20.0), ("spin", 40.0)])
def test_holds_still_and_makes_up_no_depths(kind, height, outage):
    outcome = fly(outage=outage, kind=kind, height=height, duration=62.0, rate=10.0)
    odom = np.array([estimate.T_odom_body[:3, 3] for estimate in outcome.estimates])
    sway = np.ptp(outcome.truth.positions, axis=0).max()
    assert np.linalg.norm(odom - odom[0], axis=1).max() < 0.5 + sway
    assert len(outcome.points) == 0


def test_an_outage_is_continuous_and_the_covariance_grows():
    outcome = fly(outage=(12, 35))
    assert odom_steps(outcome)[30:].max() < 0.15
    before, after = (outcome.estimates[outcome.seconds.searchsorted(t)] for t in (12.3, 34.9))
    assert after.covariance[3:, 3:].trace() > before.covariance[3:, 3:].trace()
    assert after.drift_variance > before.drift_variance
    assert np.array_equal(before.T_map_odom, after.T_map_odom)


def test_noisy_slow_gps_with_a_lasting_jump_leaves_odom_smooth():
    rng = np.random.default_rng(0)
    items = edited(
        without(tracked(), GpsVelocity),
        Fix,
        lambda f: None if f.stamp % SECOND else moved(f, rng.normal(size=3)),
    )
    outcome = fly(edited(items, Fix, lambda f: moved(f, (0, 20, 0)), 20), {"gps.refuse": False})
    assert odom_steps(outcome)[150:].max() < 0.2
    assert (outcome.estimate.positions - outcome.truth.positions)[-1, 1] == pytest.approx(20, abs=5)


def test_without_any_gps_the_scale_comes_from_the_imu():
    outcome = fly(outage=(0, 99))
    assert outcome.estimates[-1].origin is None
    assert outcome.position_rms(20, fit="rigid") < 2.0


def test_a_looped_recording_starts_afresh():
    once = without(tracked(), (Imu, Bearings, *GPS), 15)
    pipeline = Pipeline(Parameters())
    first = [e for item in once for e in pipeline.add(item)]
    points = len(pipeline.observer.map().colours)
    second = [e for item in once for e in pipeline.add(item)]
    assert len(second) > len(first) - 10
    assert not second[0].T_odom_body[:3, 3].round(6).any()
    assert np.linalg.norm(second[-1].T_map_body[:3, 3] - first[-1].T_map_body[:3, 3]) < 8.0
    assert len(pipeline.observer.map().colours) < 1.2 * points


def as_odometry(rate, position):
    flight = simulation().flight

    def convert(sample):
        t, R = seconds(sample), flight.rotation(seconds(sample))
        if sample.stamp % (SECOND // rate):
            return None
        return Odometry(
            sample.stamp, R, flight.position(t) if position else None, flight.position(t, 1) @ R
        )

    return edited(without(tracked(), GpsVelocity), Imu, convert)


@pytest.mark.parametrize("rate", [5, 50])
def test_attitude_and_velocity_in_place_of_an_imu(rate):
    outcome = fly(as_odometry(rate, position=False))
    assert outcome.pipeline.egomotion.mode == "odometry"
    assert_sound(outcome)


def test_without_gps_the_map_is_the_odometrys_frame():
    outcome = fly(without(as_odometry(50, position=True), Fix))
    assert outcome.position_rms(1, fit="none") < 0.1
    assert np.median(outcome.map_errors(fit="none")) < 0.02


def test_a_gimbal():
    """The body rolls to and fro under a camera that flies as before."""

    def roll(item):
        return so3.from_rpy(0.5 * np.sin(seconds(item)), 0, 0)

    def swing(sample):
        R, t = roll(sample), seconds(sample)
        return Imu(
            sample.stamp,
            sample.gyro @ R + [0.5 * np.cos(t), 0, 0],
            sample.accel @ R,
            sample.R_world_imu @ R,
        )

    items = []
    for item in edited(without(tracked(), Mount), Imu, swing):
        items.append(item)
        if isinstance(item, Imu) and item.stamp % (SECOND // 50) == 0:
            items.append(
                Mount(
                    item.stamp,
                    "camera",
                    se3.pose(roll(item).T) @ simulation().T_body_camera,
                    moving=True,
                )
            )
    assert_sound(fly(items))
    assert_honest(fly(without(items, Imu, 10)))
