"""What is sent to an autopilot, whose own frame has another zero, and whose pose may run away."""

from dataclasses import replace

import numpy as np
import pytest
from flights import synthetic

from vslam_observer_ros.autopilot.feed import Feed
from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.measurements import Bearings, Calibration, Fix, GpsVelocity, Imu
from vslam_observer_ros.messages import autopilots
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.pipeline import Pipeline
from vslam_observer_ros.simulation.bad_gps import dragged
from vslam_observer_ros.simulation.bad_sensors import edited, without
from vslam_observer_ros.simulation.sensors import ORIGIN, seconds

ZERO, FAILURE, COMPASS = np.array([50.0, -20.0, 3.0]), 16.0, np.radians(3.0)


def in_its_frame(flight, t):
    return se3.pose(flight.rotation(t), flight.position(t) + ZERO)


def its_pose(flight, t):
    T = in_its_frame(flight, t)
    away = max(t - FAILURE, 0.0)
    return se3.pose(
        so3.about_z(COMPASS + 0.02 * away) @ T[:3, :3], T[:3, 3] + (away, 0.2 * away**2, 0)
    )


def fed(kind, spoil, hears=True):
    simulation, items = synthetic(
        "imu", kind=kind, duration=32.0, rate=5.0, height=1.0 if kind == "rest" else 30.0
    )
    pipeline, feed, sent = Pipeline(Parameters()), Feed(0), []
    for estimate in pipeline.run(spoil(items)):
        if hears:
            feed.hear(estimate.stamp, its_pose(simulation.flight, seconds(estimate)))
        sent += filter(None, [feed.step(estimate)])
    return simulation.flight, feed, sent


def gone(items):
    return without(items, (Fix, GpsVelocity), FAILURE)


@pytest.mark.parametrize(
    ("kind", "spoil"),
    [
        ("rest", gone),
        ("hover", gone),
        ("multirotor", gone),
        ("out-and-back", lambda m: dragged(m, (1.0, 0.0), FAILURE)),
    ],
)
def test_what_is_sent_stays_in_the_autopilots_frame(kind, spoil):
    flight, _, sent = fed(kind, spoil)
    assert seconds(sent[0]) < 4.0 and seconds(sent[-1]) > 31.5
    for item in sent:
        miss = se3.inverse(in_its_frame(flight, seconds(item))) @ item.T_autopilot_body
        turn = so3.twist_about_z(item.T_autopilot_body[:3, :3] @ flight.rotation(seconds(item)).T)
        assert np.linalg.norm(miss[:3, 3]) < 3.0 and abs(np.degrees(turn)) < 6.0, seconds(item)


def test_nothing_is_sent_without_the_autopilots_pose_or_once_lost():
    _, feed, sent = fed("hover", lambda items: [m for m in items if seconds(m) < 5], hears=False)
    assert not sent and "its own pose has not come" in feed.silence
    _, feed, sent = fed(
        "multirotor",
        lambda m: edited(without(m, (Fix, GpsVelocity), 8), Bearings, Bearings.emptied, 8),
    )
    assert 12 < seconds(sent[-1]) < 26 and "lost" in feed.silence


def test_a_correction_of_the_map_is_taken_up_gently_and_each_route_says_the_same():
    flight, feed, sent = fed("multirotor", gone)
    last, steps = sent[-1].estimate, []
    corrected = replace(last, T_map_odom=se3.pose(so3.I3, np.array([5.0, 0, 0])) @ last.T_map_odom)
    for k in range(1, 200):
        steps.append(
            feed.step(replace(corrected, stamp=last.stamp + k * 10**8)).T_autopilot_body[0, 3]
        )
    assert np.diff(steps).max() < 0.1 and steps[-1] - sent[-1].T_autopilot_body[
        0, 3
    ] == pytest.approx(5, abs=0.3)

    t, px4 = seconds(last), autopilots.vehicle_odometry(sent[-1], last.stamp)
    assert px4["position"] == pytest.approx(so3.R_ENU_NED @ (flight.position(t) + ZERO), abs=3.0)
    receiver = autopilots.gps_input(sent[-1], last.origin, -20.0)
    assert [receiver[axis] for axis in ("ve", "vn")] == pytest.approx(
        flight.position(t, 1)[:2], abs=0.3
    )
    assert receiver["alt"] == pytest.approx(ORIGIN[2] + flight.position(t)[2] - 20.0, abs=6.0)
    assert (receiver["time_week"], receiver["time_week_ms"] // 1000) == (2288, 252_818 + int(t))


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
