"""The paper's two stages, and every other time that the observer's landmarks carry the pose."""

from dataclasses import replace

import numpy as np
import pytest
from flights import assert_honest, measurements, odom_steps, simulation, synthetic

from vslam_observer_ros.health import Concern, Gps, State
from vslam_observer_ros.measurements import Imu
from vslam_observer_ros.offline.run import run_recording
from vslam_observer_ros.parameters import files
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.parameters.values import updated
from vslam_observer_ros.recordings.formats import open_recording
from vslam_observer_ros.recordings.recording import Choices
from vslam_observer_ros.simulation.bad_gps import dragged
from vslam_observer_ros.simulation.bad_sensors import black_picture, edited, without
from vslam_observer_ros.simulation.flying import fly, tracked
from vslam_observer_ros.simulation.restarts import Restart
from vslam_observer_ros.trajectories import metrics

PAPER = files.load("paper")
FLIGHT = {"duration": 90.0, "rate": 15.0}


def drift(outcome, start, end):
    worst, distance = outcome.drift(start, end)
    return worst / distance


def test_the_preset_flies_on_images_with_no_filter():
    outcome = fly(simulation(), tracked(measurements(), PAPER), PAPER, (20, 99))
    assert outcome.pipeline.egomotion.filter is None and outcome.usable.all()
    assert_honest(outcome)
    assert drift(outcome, 20, 40) < 0.015 and np.median(outcome.map_errors(20)) < 0.03
    assert odom_steps(outcome)[60:].max() < 0.3


@pytest.mark.parametrize("accelerometer", [True, False])
def test_a_minute_without_gps(accelerometer):
    flight, items = synthetic(**FLIGHT)
    if not accelerometer:  # the reported attitude is a degree or two off level
        items = edited(items, Imu, lambda sample: replace(sample, accel=None))
    outcome = fly(flight, items, PAPER, (30, 99))
    assert_honest(outcome)
    assert outcome.usable.all() and drift(outcome, 30, 90) < (0.01 if accelerometer else 0.03)


def test_a_hobby_rigs_shutter_is_learnt_with_no_filter():
    flight, items = synthetic("hobby", **FLIGHT)
    outcome = fly(flight, items, PAPER, (30, 99))
    assert_honest(outcome)
    readout = outcome.estimates[-1].motion.readout
    assert readout == pytest.approx(flight.scenario.faults.readout, abs=0.004)
    assert drift(outcome, 30, 90) < 0.03


def test_with_gps_the_observers_own_track_is_to_scale_and_the_pose_is_good():
    outcome = fly(*synthetic(**FLIGHT), PAPER)
    own = np.array([estimate.T_odom_body[:3, 3] for estimate in outcome.estimates])
    assert metrics.align(own, outcome.truth.positions, "similarity").scale == pytest.approx(
        1.0, abs=0.01
    )
    assert all(estimate.health.state is State.GOOD for estimate in outcome.estimates[200:])


def test_a_dragged_receiver_is_refused_and_taken_back():
    flight, items = synthetic(**FLIGHT)
    outcome = fly(flight, dragged(items, (4.0, 0.0), 35, 60), PAPER)
    assert_honest(outcome)
    standing = [outcome.estimates[outcome.seconds.searchsorted(t)].health.gps for t in (58, 89)]
    assert standing == [Gps.REFUSED, Gps.USED] and np.nanmax(outcome.errors) < 40.0


def test_the_first_stage_takes_over_while_the_camera_is_blind():
    flight, items = synthetic(**FLIGHT)
    outcome = fly(flight, black_picture(items, 40, 43), PAPER, (30, 99))
    assert_honest(outcome)
    assert Concern.NO_ACCELEROMETER not in outcome.estimates[-1].health.concerns


def test_the_literal_gains_can_still_be_chosen():
    literal = {
        "observer.gains": "fixed",
        "observer.birth_parallax": 0.0,
        "observer.integration": "euler",
        "observer.pose_correction": "uniform",
    }
    outcome = fly(*synthetic(duration=20.0), updated(PAPER, literal))
    assert_honest(outcome)
    assert outcome.seconds[-1] > 19.5 and len(outcome.pipeline.observer.landmarks) > 50


def test_the_default_goes_on_for_a_minute_without_egomotion():
    restart = Restart("egomotion", 30, 99)
    outcome = fly(*synthetic(**FLIGHT), Parameters(), restarts=[restart])
    assert_honest(outcome)
    assert outcome.seconds[-1] > 89.0 and outcome.usable.all() and drift(outcome, 30, 90) < 0.02


def test_the_default_goes_on_for_a_minute_without_imu_or_gps():
    flight, items = synthetic(**FLIGHT)
    outcome = fly(flight, without(items, Imu, 30), Parameters(), (30, 99))
    assert_honest(outcome)
    assert outcome.usable.all() and drift(outcome, 30, 90) < 0.02


def test_on_a_real_drive_the_preset_stays_honest(data):
    """A car's tracks are too short for its landmarks, so this is mostly the first stage."""
    drive = next(data.glob("kitti/2011_10_03/*_sync"))
    run = run_recording(open_recording(drive, PAPER, Choices()), PAPER, (5.0, 999.0))
    errors = metrics.position_errors(*metrics.associate(run.in_map, run.gps), "none")
    sigmas = run.record.health["sigma"][: len(errors)]
    assert len(errors) > 135 and (errors < np.maximum(5.0, 3.0 * sigmas)).all()
