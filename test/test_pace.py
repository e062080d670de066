"""Frames that show little parallax are not tracked, and the IMU gives them their poses."""

from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np
import pytest
from flights import assert_honest, fly, measurements, odom_steps, simulation, synthetic

from vslam_observer_ros.checks.evidence import Evidence
from vslam_observer_ros.checks.rotation import Comparison
from vslam_observer_ros.egomotion.camera.turns import correlate
from vslam_observer_ros.egomotion.egomotion import Egomotion
from vslam_observer_ros.egomotion.rig import Rig
from vslam_observer_ros.geometry import se3
from vslam_observer_ros.measurements import (
    SECOND,
    Bearings,
    Calibration,
    Frame,
    Imu,
    Mount,
    Skipped,
)
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.pipeline.pipeline import Pipeline
from vslam_observer_ros.simulation import bad_sensors
from vslam_observer_ros.simulation.bad_sensors import edited, without
from vslam_observer_ros.trajectories import metrics

QUICK = {"rate": 30.0, "duration": 24.0}


def flown(items=None, values=None):
    return fly(items or measurements(**QUICK), values, (14, 99), **QUICK)


@cache
def paced():
    return flown()


def carried(outcome):
    return np.array([estimate.motion.carried for estimate in outcome.estimates])


def test_most_frames_are_left_to_the_imu_and_each_has_a_pose_as_good():
    outcome, every = paced(), flown(values={"tracker.min_rate": 1000.0})
    assert carried(outcome)[outcome.seconds > 8.0].mean() > 0.6 and not carried(every).any()
    assert [e.stamp for e in outcome.estimates] == [e.stamp for e in every.estimates]
    assert_honest(outcome)
    assert outcome.drift(14, 99)[0] < 1.0
    assert odom_steps(outcome)[outcome.seconds[1:] > 8.0].max() < 0.1  # of a step of 0.5 m
    errors = [metrics.attitude_errors(*o.during(8.0)).max() for o in (outcome, every)]
    assert errors[0] < errors[1] + 0.3


def test_the_twists_of_all_frames_add_up_to_the_way_flown():
    motions = [estimate.motion for estimate in paced().estimates[300:600]]
    T = motions[0].T_start_camera
    for before, motion in pairwise(motions):
        T = T @ se3.exp(motion.U * (motion.stamp - before.stamp) / SECOND)
    assert np.allclose(T, motions[-1].T_start_camera, atol=1e-6)
    true = simulation(**QUICK).flight.position(paced().seconds[300:600], 1)
    speeds = np.array([motion.speed for motion in motions])
    assert np.abs(speeds - np.linalg.norm(true, axis=1)).max() < 0.3


def test_uneven_steps_between_tracked_frames_are_no_fault_of_the_rig():
    """Travel turns the picture by more in a longer step, which is not the gyro's business."""
    flight, items = synthetic(duration=20.0, rate=30.0)
    frames = [m for m in items if isinstance(m, Bearings)]
    kept = np.cumsum(np.random.default_rng(0).integers(6, 11, 70))
    evidence = Evidence(
        [m for m in items if isinstance(m, Imu)], bearings=[frames[k] for k in kept]
    )
    rig = Rig(Parameters())
    rig.set(Mount(0, "camera", flight.T_body_camera))
    comparison = Comparison(evidence, rig)
    assert correlate(comparison.flow, comparison.body, np.zeros(1))[0].score > 0.97


FAULTS = {
    "IMU paused": lambda items: without(items, Imu, 16.0, 19.0),
    "IMU stuck": lambda items: bad_sensors.stuck_imu(items, 16.0, 19.0),
    "black": lambda items: bad_sensors.black_picture(items, 16.0, 19.0),
    "frozen": lambda items: bad_sensors.frozen_picture(items, np.random.default_rng(0), 16.0, 19.0),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_in_trouble_every_frame_is_tracked_again(fault):
    outcome = flown(FAULTS[fault](measurements(**QUICK)))
    t = outcome.seconds
    assert carried(outcome)[(t > 14.0) & (t < 16.0)].any()
    assert not carried(outcome)[(t > 17.0) & (t < 19.0)].any()
    assert np.diff(t).max() < 0.35 and outcome.drift(14, 99)[0] < 5.0
    assert_honest(outcome)


def test_a_gyro_alone_carries_frames_too():
    items = edited(
        without(measurements(**QUICK), object, 10.0), Imu, lambda m: replace(m, accel=None)
    )
    outcome = flown(items)
    assert len(outcome.estimates) > 200 and carried(outcome).mean() > 0.4


def test_the_tracker_skips_nothing_once_egomotion_has_gone():
    seen = []
    pipeline = Pipeline(Parameters(), seen.append)
    for item in without(measurements(**QUICK), object, 13.0):
        pipeline.add(item)
        pipeline.estimating = len(seen) < 300
    assert any(isinstance(frame, Skipped) for frame in seen[290:300])
    assert all(isinstance(frame, Bearings) for frame in seen[335:]) and len(seen) > 380


def test_a_skipped_frame_that_comes_out_of_turn_is_left_out():
    seen, items = [], []
    pipeline = Pipeline(Parameters(), seen.append)
    for item in without(measurements(**QUICK), object, 10.0):
        pipeline.add(item)
        if not isinstance(item, Calibration):
            items.append(seen[-1] if isinstance(item, Frame) else item)
    stale = next(frame for frame in seen if isinstance(frame, Skipped))

    def poses(stream):
        egomotion = Egomotion(Parameters())
        return [motion.T_world_body for item in stream for motion in egomotion.add(item)]

    early = Skipped(seen[-1].stamp + SECOND, seen[-1].stamp + 1)
    assert np.array_equal(poses([*items[:-200], stale, early, *items[-200:]]), poses(items))
