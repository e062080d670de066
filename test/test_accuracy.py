"""The headline targets, on one full-size flight and on the real recordings."""

from dataclasses import replace

import numpy as np
import pytest
from flights import SMALL, fly, measurements, synthetic, tracked

from vslam_observer_ros.egomotion.filter.state import GYRO_AXES, LENS, READOUT, TIME_OFFSET
from vslam_observer_ros.egomotion.sensors.gps_history import GpsHistory
from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.geometry.arrays import unit
from vslam_observer_ros.measurements import Bearings, Fix, GpsVelocity, Imu
from vslam_observer_ros.offline import data_sets
from vslam_observer_ros.offline.run import run_recording
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.recordings.formats import open_recording
from vslam_observer_ros.recordings.recording import Choices
from vslam_observer_ros.simulation.bad_sensors import edited
from vslam_observer_ros.simulation.sensors import seconds
from vslam_observer_ros.trajectories import metrics

FULL = {"seed": SMALL.seed + 1, "duration": 100.0, "rate": 30.0, "size": (640, 480)}
UNMAPPED = {"map.recognise": False, "map.dense": False}
DRIVES = ("2011_09_26/2011_09_26_drive_0005_sync", "2011_10_03/2011_10_03_drive_0027_sync")


def test_fixed_wing_with_gps():
    outcome = fly(measurements(**FULL), UNMAPPED, **FULL)
    assert outcome.position_rms() < 1.5
    assert metrics.attitude_errors(*outcome.during(10)).max() < 2.0
    assert np.median(outcome.map_errors()) < 0.02
    assert len(outcome.estimates) >= 0.95 * outcome.pipeline.frames


def test_fixed_wing_without_gps_for_a_minute():
    outcome = fly(measurements(**FULL), UNMAPPED, (30, 90), **FULL)
    worst, distance = outcome.drift(30, 90)
    assert worst < 0.004 * distance
    assert (np.percentile(outcome.map_errors(30), [50, 95]) < [0.02, 0.08]).all()
    inside, ratio = outcome.consistency()
    assert inside >= 0.9 and ratio < 10


def test_multirotor_without_gps_for_a_minute():
    worst, distance = fly(outage=(30, 90), kind="multirotor", height=40.0, duration=90.0).drift(
        30, 90
    )
    assert worst < 0.01 * distance


def test_an_undeclared_clock_and_mount_are_estimated():
    outcome = fly(outage=(30, 90), clock_error=0.04, mount_error=2.0, duration=90.0)
    worst, distance = outcome.drift(30, 90)
    assert worst < 0.008 * distance
    assert outcome.pipeline.egomotion.corrections()[1] == pytest.approx(-0.04, abs=0.003)
    assert metrics.rms(metrics.attitude_errors(*outcome.during(30))) < 1.0


@pytest.mark.parametrize(
    ("part", "states"), [("readout", READOUT), ("lens", LENS), ("imu_axes", GYRO_AXES)]
)
def test_an_ablation_keeps_the_filter_from_learning_its_part(part, states):
    _, items = synthetic("hobby", duration=12.0)
    learnt = {
        name: fly(items, {"egomotion.ablation": name}).pipeline.egomotion.estimator.filter.x[states]
        for name in ("none", part)
    }
    assert np.abs(learnt[part]).max() < 1e-6 < 1e-4 < np.abs(learnt["none"]).max()


def test_noise_teaches_the_filter_nothing_on_a_flight_that_shows_nothing():
    """Straight and calm, the lens and the clock cannot be seen. Noise must not move them."""
    rng, calm = np.random.default_rng(0), {"bank": 0.0, "calm": True}

    def shake(sample):
        motors = np.sin(460 * seconds(sample) + np.arange(3))
        return replace(sample, gyro=sample.gyro + 0.05 * motors, accel=sample.accel + 2 * motors)

    items = edited(
        tracked(**calm),
        Bearings,
        lambda b: replace(
            b,
            directions=unit(b.directions + rng.normal(0, 0.4 * b.pixel_angle, b.directions.shape)),
        ),
    )
    outcome = fly(edited(items, Imu, shake), outage=(20, 40), **calm)
    state = outcome.pipeline.egomotion.estimator.filter.x
    assert np.abs(state[LENS]).max() < 0.02 and abs(state[TIME_OFFSET]) < 0.03
    worst, distance = outcome.drift(20, 40)
    assert worst < 0.01 * distance
    assert metrics.attitude_errors(*outcome.during(10)).max() < 3.0


@pytest.mark.parametrize("drive", DRIVES)
def test_kitti_with_gps(data, drive):
    assert data_sets.kitti_with_gps(data / "kitti" / drive) < 0.5


def test_kitti_without_gps(data):
    assert data_sets.kitti_outage(data / "kitti" / DRIVES[1])[0] < 3.0


def test_kitti_0005_has_a_reference_that_slides(data):
    """Its positions leave its own velocity by more than the 3 % that the other drive is held to."""
    ours, reference = data_sets.kitti_outage(data / "kitti" / DRIVES[0])
    assert reference > 4.0
    assert ours < 10.0  # without the estimate of the lens it is 15 %
    if ours >= 3.0:
        pytest.xfail(f"{ours:.1f} % against a target of 3 %")


def test_the_kitti_map_has_a_street_with_two_sides(data):
    run = run_recording(
        open_recording(data / "kitti" / DRIVES[1], Parameters(), Choices()), Parameters()
    )
    start, end = run.in_map.positions[[5, 55]]  # a straight stretch
    east, north, up = unit(end - start)
    T_map_car = se3.pose(so3.from_rpy(0, -np.arcsin(up), np.arctan2(north, east)), start)
    x, y, z = se3.transform(se3.inverse(T_map_car), run.points.positions).T
    standing = y[(x > 0) & (x < 45) & (z > -0.4) & (z < 2.0)]
    assert min((standing > 2).sum(), (standing < -1.5).sum()) > 30
    assert (np.abs(standing) < 1.0).mean() < 0.03


def test_euroc(data):
    assert data_sets.euroc(data / "euroc_mh01") < 0.05


def test_ardrone_floor(data):
    heights = data_sets.floor_heights(data / "ardrone")
    assert len(heights) >= 1000
    assert (np.percentile(heights, [50, 90]) < [0.08, 0.18]).all()


def test_a_short_real_flight_has_a_full_map(data):
    assert len(data_sets.karma(data / "karma").points.colours) >= 1000


@pytest.mark.parametrize("features", data_sets.OTHER_FEATURES)
def test_a_start_under_clouds_is_never_a_dive(data, features):
    assert data_sets.karma_drift((data / "karma", 5.0, features)) < 5.0


@pytest.mark.parametrize(
    ("reported", "altitude", "expected"), [(-1.5, 0.0, -1.5), (0.0, 0.0, 2.0), (0.0, np.nan, None)]
)
def test_the_rate_of_climb_is_the_receivers_or_else_that_of_its_fixes(reported, altitude, expected):
    gps = GpsHistory(Parameters().gps)
    for t in np.arange(0.0, 2.0, 0.2):
        gps.add_fix(t, Fix(1, np.array([50.0 + 1e-5 * t, 8.0, altitude + 2.0 * t])))
        gps.add_velocity(t, GpsVelocity(1, np.array([0.0, 1.1, reported])))
    climb = gps.climb(1.0, 2.0)
    assert (climb and climb.value) == pytest.approx(expected)


def test_fixed_wing_log(data):
    assert (
        data_sets.fixed_wing_attitude(data / "fixed_wing_log" / "flight_data.mat") < [2, 2, 5]
    ).all()
