"""``check`` names the true cause of faults that look like a bad receiver or stabilised video."""

import re
from dataclasses import replace

import cv2
import numpy as np
import pytest
from flights import measurements, save_bag, simulation, synthetic

from vslam_observer_ros.geometry import geodesy, se3, so3
from vslam_observer_ros.health import Gps, State
from vslam_observer_ros.measurements import SECOND, Calibration, Fix, Frame, Imu, Mount
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.pipeline.pipeline import Pipeline
from vslam_observer_ros.simulation.bad_sensors import edited, without
from vslam_observer_ros.simulation.scenario import faults
from vslam_observer_ros.simulation.sensors import START, seconds
from vslam_observer_ros.tracker.images import Picture

FLIGHT = {"duration": 20.0}


def painted(paint):
    def repaint(frame):
        return Frame(frame.stamp, cv2.imencode(".png", paint(Picture(frame).grey))[1])

    return lambda items: edited(items, Frame, repaint)


def dotted(grey):
    grey = grey // 2
    for centre in np.random.default_rng(0).integers(0, (320, 240), (400, 2)).tolist():
        cv2.circle(grey, centre, 1, 255, -1, cv2.LINE_AA)
    return grey


def shifted(items, kind, by, start=10.0):
    return edited(items, kind, lambda m: replace(m, stamp=m.stamp + round(by * SECOND)), start)


def raised(items):
    return edited(items, Fix, lambda m: replace(m, geodetic=m.geodetic + (0, 0, 30)), 10.0)


def without_gravity(sample):
    up = simulation(**FLIGHT).flight.rotation(seconds(sample))[2]
    return replace(sample, accel=sample.accel - geodesy.GRAVITY * up)


def cropped(m):
    return replace(m, camera=replace(m.camera, fx=m.camera.fx / 1.3, fy=m.camera.fy / 1.3))


def slowed(frame):
    return replace(frame, stamp=START + round((frame.stamp - START) * 1.25))


ON_ITS_SIDE = Mount(START, "imu", se3.pose(so3.from_rpy(np.pi / 2, 0.0, 0.0)))
CAUSES = {
    "image mirrored": painted(np.fliplr),
    "IMU mount wrong: The IMU is turned 90°": lambda items: [ON_ITS_SIDE, *items],
    "gravity removed": lambda items: edited(items, Imu, without_gravity),
    r"clock step: Between [6-9] and 1[0-4] s, .* 0\.8 s earlier": lambda items: shifted(
        without(items, Frame, 10.0, 10.8), Frame, -0.8
    ),
    r"clocks run at different rates: .* 0\.(80|79). times": lambda items: edited(
        items, Frame, slowed
    ),
    "fixed pattern in the image": painted(dotted),
    r"clock step: At 10 s the stamps leap by \+40.0 days": lambda items: shifted(
        items, object, 40 * 86400
    ),
    r"clock step: Between [6-9] and 1[0-4] s, .* 0\.4 s earlier": lambda items: shifted(
        items, Imu, 0.4
    ),
    r"GPS height steps: .* \+30 m at 10 s": raised,
}


@pytest.mark.parametrize("cause", CAUSES)
def test_the_true_cause_is_named_alone_with_no_advice(cli, tmp_path, cause):
    bag = save_bag(tmp_path / "bag", CAUSES[cause](measurements(**FLIGHT)))
    status, printed = cli("check", bag)
    named = re.findall("^FAULT (.*)", printed, re.MULTILINE)
    assert status == 1 and len(named) == 1 and re.match(cause, named[0]), printed
    assert "--params" not in printed


@pytest.mark.parametrize(
    ("cause", "spoil"),
    [
        (
            r"focal length wrong: .* 1\.(29|30|31) times",
            lambda items: edited(items, Calibration, cropped),
        ),
        ("image mirrored", painted(np.flipud)),
    ],
)
def test_a_hobby_multirotors_shaking_hides_no_cause(cli, tmp_path, cause, spoil):
    rig = replace(faults("hobby"), blur=0.0, bitrate=0)
    items = measurements(duration=25.0, kind="multirotor", height=30.0, faults=rig, rate=10.0)
    printed = cli("check", save_bag(tmp_path / "bag", spoil(items)))[1]
    assert printed.count("FAULT") == 1 and re.search(f"FAULT {cause}", printed), printed


STILL_DEGRADED = pytest.mark.xfail(reason="the estimate is still degraded 20 s after the step")


@pytest.mark.parametrize(
    "spoil",
    [
        lambda items: shifted(items, object, 40 * 86400),
        pytest.param(lambda items: shifted(items, Imu, 0.4), marks=STILL_DEGRADED),
        pytest.param(raised, marks=STILL_DEGRADED),
    ],
    ids=["the computer's clock", "the autopilot's clock", "the receiver's height"],
)
def test_the_estimate_recovers_from_a_step(spoil):
    items = synthetic(duration=30.0, rate=10.0)[1]
    health = list(Pipeline(Parameters()).run(spoil(items)))[-1].health
    assert (health.state, health.gps) == (State.GOOD, Gps.USED) and health.sigma < 10.0
