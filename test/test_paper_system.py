"""The paper's two stages, and every other time that the observer's landmarks carry the pose."""

from dataclasses import replace

import numpy as np
import pytest
from flights import assert_honest, measurements, odom_steps, simulation, synthetic

from vslam_observer_ros.files.tum import read_tum
from vslam_observer_ros.health import Concern, Gps, State
from vslam_observer_ros.measurements import Imu
from vslam_observer_ros.offline.data_sets import against_gps, karma, run_of
from vslam_observer_ros.parameters import files
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.parameters.values import updated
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


def real_runs(run, features):
    """The drifts in percent with no GPS after 5 s. No run may mislead, or have a thin map."""
    drifts = []
    for count in features:
        flown = run(count)
        errors, percent = against_gps(flown)
        assert (errors < np.maximum(5.0, flown.record.health["protection"][: len(errors)])).all()
        assert len(errors) > 135 and len(flown.points.colours) > 80
        drifts.append(percent)
    return drifts


def test_a_real_drive(data):
    drive = next(data.glob("kitti/2011_10_03/*_sync"))

    def run(features):
        return run_of(drive, updated(PAPER, {"tracker.features": features}), (5.0, 999.0))

    assert min(real_runs(run, (100, 130))) < 6.0


def test_a_real_flight_along_a_cliff(data):
    assert real_runs(lambda n: karma(data / "karma", (5.0, 999.0), n, "paper"), [100])[0] < 10.0


def test_odometry_gives_u_and_the_map_of_a_real_floor(data):
    heights = run_of(data / "ardrone", PAPER).points.positions[:, 2]
    assert len(heights) > 80 and np.median(np.abs(heights)) < 0.2


def test_with_no_gps_a_real_track_is_right_up_to_scale_and_says_so(data):
    run = run_of(data / "euroc_mh01", PAPER)
    pair = metrics.associate(run.in_map, read_tum(data / "euroc_mh01" / "truth.tum"))
    assert metrics.rms(metrics.position_errors(*pair, "similarity")) < 0.12
    assert run.record.having(Concern.NO_SCALE).all() and len(run.points.colours) > 80
    assert any("up to scale" in note for note in run.recording.notes)


def test_gps_that_comes_late_replaces_the_guessed_scale():
    outcome = fly(*synthetic(duration=24.0), PAPER, (-1, 8))
    guessed = np.array([Concern.NO_SCALE in e.health.concerns for e in outcome.estimates])
    assert guessed[outcome.seconds < 8.0].all() and not guessed[outcome.seconds > 10.0].any()
    assert_honest(outcome)
    assert np.median(outcome.map_errors(fit="origin")) < 0.15


def test_the_first_stage_learns_a_large_gyro_bias():
    flight, items = synthetic(duration=12.0)
    bias = np.array([0.02, -0.05, 0.08])
    outcome = fly(flight, edited(items, Imu, lambda m: replace(m, gyro=m.gyro + bias)), PAPER)
    assert np.allclose(outcome.pipeline.egomotion.corrections()[0], bias, atol=0.015)
    assert_honest(outcome)


def test_the_parallax_sets_the_pace_and_every_frame_has_a_pose():
    quick = {"rate": 30.0, "duration": 8.0}
    outcome = fly(simulation(**quick), measurements(**quick), PAPER)
    late = outcome.seconds > 3.0
    assert np.array([e.motion.carried for e in outcome.estimates])[late].mean() > 0.6
    assert np.diff(outcome.seconds).max() < 0.04 and odom_steps(outcome)[late[1:]].max() < 0.2
