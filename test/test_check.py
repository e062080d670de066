"""Each fault is put into a bag. ``check`` must name it, and its advice must mend it."""

import re
from dataclasses import replace
from functools import cache

import cv2
import numpy as np
import pytest
from flights import as_frd, fly, in_body, measurements, save_bag, simulation, tracked

from vslam_observer_ros.checks.in_flight import FlightChecks
from vslam_observer_ros.egomotion.egomotion import Egomotion
from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.measurements import SECOND, Calibration, Frame, GpsVelocity, Imu, Mount
from vslam_observer_ros.parameters import files
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.parameters.values import flatten
from vslam_observer_ros.recordings.formats import open_recording
from vslam_observer_ros.recordings.recording import Choices
from vslam_observer_ros.simulation.bad_sensors import edited, without
from vslam_observer_ros.simulation.sensors import seconds
from vslam_observer_ros.trajectories import metrics

FLIGHT = {"duration": 20.0}


def change(kind, **fields):
    return lambda items: edited(
        items,
        kind,
        lambda m: replace(m, **{name: f(getattr(m, name)) for name, f in fields.items()}),
    )


MENDABLE = {
    "ned": (
        "GPS velocity in the wrong frame",
        change(GpsVelocity, velocity=lambda v: so3.R_ENU_NED @ v),
    ),
    "g": ("acceleration in g", change(Imu, accel=lambda a: a / 9.81)),
    "degrees": ("gyro in degrees", change(Imu, gyro=np.degrees)),
    "frd": ("FRD taken for FLU", lambda items: edited(items, Imu, as_frd)),
    "body": (
        "GPS velocity in the wrong frame",
        lambda items: in_body(items, simulation(**FLIGHT).flight),
    ),
    "late": ("camera clock offset", change(Frame, stamp=lambda t: t + SECOND // 2)),
    "early": ("camera clock offset", change(Frame, stamp=lambda t: t - SECOND // 16)),
    "inverted": ("camera mount inverted", change(Mount, T_body_sensor=lambda T: se3.inverse(T))),
    "not optical": (
        "camera mount wrong",
        change(Mount, T_body_sensor=lambda T: T @ se3.pose(so3.R_FLU_OPTICAL.T)),
    ),
    "tilted": (
        "camera mount wrong",
        change(Mount, T_body_sensor=lambda T: se3.pose(so3.from_rpy(0, 0.25, 0)) @ T),
    ),
    "no mount": ("camera mount missing", lambda items: without(items, Mount)),
    "resized": (
        "calibration of another size",
        change(Calibration, camera=lambda camera: camera.scaled(2, 2)),
    ),
}


def faults(printed):
    return [line[6:].partition(":")[0] for line in printed.splitlines() if line.startswith("FAULT")]


@cache
def points_of_a_sound_rig():
    return len(fly(**FLIGHT).points)


@pytest.mark.parametrize("fault", MENDABLE)
def test_a_fault_is_named_and_its_advice_mends_it(cli, tmp_path, fault):
    name, spoil = MENDABLE[fault]
    bag = save_bag(tmp_path / "bag", spoil(measurements(**FLIGHT)))
    status, printed = cli("check", bag)
    assert (status, faults(printed)) == (1, [name]), printed
    if "mount" in name:  # in angles that a person can check on the aircraft
        down = re.search(r"the camera looks ([\d.]+)° down", printed)[1]
        assert float(down) == pytest.approx(70.0, abs=3.0)

    advice = tmp_path / "advice.yaml"
    advice.write_text("\n".join(line for line in printed.splitlines() if line.startswith("    ")))
    assert cli("check", bag, "--params", advice)[0] == 0
    parameters = files.load("", advice)
    outcome = fly(
        open_recording(bag, parameters, Choices()).measurements(), flatten(parameters), **FLIGHT
    )
    assert metrics.rms(metrics.attitude_errors(*outcome.during(10))) < 2.0
    assert outcome.position_rms() < 1.5
    assert outcome.pipeline.egomotion.estimator.vision.noise < 0.25
    assert len(outcome.points) > 0.9 * points_of_a_sound_rig()


def blank(frame):
    noise = np.random.default_rng(frame.stamp).normal(128, 2, (240, 320)).astype(np.uint8)
    return Frame(frame.stamp, cv2.imencode(".jpg", noise)[1])


@pytest.mark.parametrize(
    ("name", "spoil"),
    [
        ("no camera", lambda items: without(items, Frame)),
        ("no IMU", lambda items: without(items, Imu)),
        ("uncalibrated camera", lambda items: without(items, Calibration)),
        ("too little texture", lambda items: edited(items, Frame, blank)),
        (
            "flow and gyro disagree",
            lambda items: edited(
                items, Imu, lambda s: replace(s, gyro=s.gyro + [0.5 * np.sin(2 * seconds(s)), 0, 0])
            ),
        ),
    ],
)
def test_a_fault_that_no_parameter_mends(cli, tmp_path, name, spoil):
    status, printed = cli("check", save_bag(tmp_path / "bag", spoil(measurements(**FLIGHT))))
    assert (status, faults(printed)) == (1, [name]), printed


def test_too_little_parallax(cli, tmp_path):
    status, printed = cli(
        "check", save_bag(tmp_path / "bag", measurements(kind="spin", duration=10.0))
    )
    assert (status, faults(printed)) == (1, ["too little parallax"]), printed


def test_gaps_are_listed(cli, tmp_path):
    status, printed = cli(
        "check", save_bag(tmp_path / "bag", without(measurements(**FLIGHT), Imu, 8, 8.5))
    )
    assert status == 0 and "longest gap 0.5" in printed


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"kind": "multirotor", "height": 20.0},
        {"height": 400.0, "seed": 2},
        {"fisheye": True, "tilt": 30.0, "seed": 3},
        {"clock_error": 0.015, "mount_error": 2.0},
    ],
    ids=str,
)
def test_a_clean_flight_passes(cli, tmp_path, changes):
    status, printed = cli("check", save_bag(tmp_path / "bag", measurements(**FLIGHT, **changes)))
    assert status == 0, printed


def test_the_usable_real_recordings_pass(cli, data):
    for path in (*data.glob("kitti/*/*_sync"), data / "euroc_mh01", data / "ardrone"):
        status, printed = cli("check", path)
        assert status == 0, printed


@pytest.mark.parametrize(
    ("name", "topic", "missing"),
    [
        ("camera_only.bag", "/raspicam_node/camera_info", "no IMU"),
        ("imu_gps_no_camera.bag", "/imu/data", "no camera"),
        ("no_sensors.mcap", "/amcl_pose", "no camera"),
    ],
)
def test_real_bags_that_lack_something(cli, data, tmp_path, name, topic, missing):
    for command in (["check"], ["run", "--out", tmp_path]):
        status, printed = cli(*command, data / "bags" / name)
        assert status == 1 and topic in printed and missing in printed


def warnings_in_flight(items):
    """Lazily, so that a flight ends with the warning that is looked for."""
    egomotion = Egomotion(Parameters())
    checks = FlightChecks(egomotion, Parameters())
    for k, item in enumerate(items):
        checks.add(item)
        egomotion.add(item)
        if k % 200 == 0:
            yield from (finding.name for finding in checks.findings())


@pytest.mark.parametrize(
    ("fault", "warning"),
    [
        *((fault, MENDABLE[fault][0]) for fault in ("g", "degrees", "frd", "ned")),
        ("inverted", "flow and gyro disagree"),
        ("not optical", "flow and gyro disagree"),
    ],
)
def test_the_node_warns_in_flight(fault, warning):
    assert warning in warnings_in_flight(MENDABLE[fault][1](tracked(**FLIGHT)))


def test_a_climb_rate_of_the_wrong_sign_is_warned_of():
    flight = simulation(**FLIGHT).flight
    items = edited(
        tracked(**FLIGHT),
        GpsVelocity,
        lambda v: replace(v, velocity=flight.position(seconds(v), 1) * (1, 1, -1)),
    )
    assert "GPS velocity in the wrong frame" in warnings_in_flight(items)


def test_no_warning_on_a_clean_flight():
    assert not set(warnings_in_flight(tracked()))
