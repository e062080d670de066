"""What users ran into with recordings. Each is named, mended, or simply read."""

import csv
import itertools
import json
import re
from dataclasses import replace
from xml.etree import ElementTree

import cv2
import numpy as np
import pytest
from flights import measurements, save_bag, simulation, tracked
from rosbags.rosbag2 import StoragePlugin, Writer

from vslam_observer_ros.checks.in_flight import FlightChecks
from vslam_observer_ros.egomotion.egomotion import Egomotion
from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.measurements import (
    SECOND,
    Calibration,
    Fix,
    Frame,
    GpsVelocity,
    Imu,
    Pressure,
)
from vslam_observer_ros.messages import encode
from vslam_observer_ros.messages.topics import TYPES, Encoder
from vslam_observer_ros.offline.results import summarise
from vslam_observer_ros.offline.run import run_recording
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.parameters.values import updated
from vslam_observer_ros.recordings.bag_writer import build
from vslam_observer_ros.recordings.formats import open_recording
from vslam_observer_ros.recordings.recording import Choices, Recording
from vslam_observer_ros.recordings.storage import ros2_types
from vslam_observer_ros.simulation.bad_gps import dragged, frozen, jumped
from vslam_observer_ros.simulation.bad_sensors import edited, without
from vslam_observer_ros.simulation.h264 import Encoder as H264
from vslam_observer_ros.simulation.scenario import Faults
from vslam_observer_ros.simulation.sensors import START, seconds

FLIGHT = {"duration": 18.0, "rate": 10.0, "faults": Faults(imu_rate=50.0, barometer=True)}
GPS = (Fix, GpsVelocity)


class InMemory(Recording):
    def __init__(self, items):
        super().__init__(None)
        self._items = items

    def _stream(self):
        return enumerate(self._items)


def run(items, values=None, outage=None, **more):
    parameters = updated(Parameters(), {"map.recognise": False, **(values or {})})
    return run_recording(InMemory(items), parameters, outage, **more)


def flight():
    return measurements(**FLIGHT)


def shifted(kind, offset):
    return lambda items: edited(
        items, kind, lambda m: replace(m, stamp=m.stamp + round(offset * SECOND))
    )


def with_camera(change):
    return lambda items: edited(items, Calibration, lambda c: replace(c, camera=change(c.camera)))


def scaled_k(factor):
    return with_camera(lambda c: replace(c.scaled(factor, factor), width=c.width, height=c.height))


def parked_log(items):
    return [m for m in measurements(**FLIGHT | {"kind": "rest"}) if not isinstance(m, Frame)]


NAMED = {
    "frozen fix": ("GPS frozen", lambda m: frozen(m, 10)),
    "jump": ("GPS refused", lambda m: jumped(m, (0, 300, 0), 13)),
    "drag": ("GPS refused", lambda m: dragged(m, (8.0, 0.0), 13)),
    "K for twice the size": ("calibration of another size", scaled_k(2.0)),
    "binning stated twice": ("calibration of another size", scaled_k(0.5)),
    "no acceleration": (
        "no accelerometer",
        lambda m: edited(m, Imu, lambda s: replace(s, accel=None)),
    ),
    "IMU stops": ("IMU stalled", lambda m: without(m, Imu, 9)),
    "images stall": ("images stalled", lambda m: without(m, Frame, 6, 11)),
    "another flight's log": (
        "flow and gyro disagree",
        lambda m: sorted([*parked_log(m), *(f for f in m if isinstance(f, Frame))], key=seconds),
    ),
}


@pytest.mark.parametrize("fault", NAMED)
def test_a_fault_is_named_in_the_verdict(fault):
    name, spoil = NAMED[fault]
    result = run(spoil(flight()), max_failures=2)
    assert name in [finding.name for finding in result.findings]
    assert result.verdict.state != "good" and name in str(result.verdict)
    assert not any("gps.velocity_frame" in finding.mend for finding in result.findings)


@pytest.fixture(scope="module")
def plain():
    result = run(flight(), outage=(10, 99))
    assert not result.findings
    return summarise(result, simulation(**FLIGHT).truth())["errors"]


@pytest.mark.parametrize(
    ("kind", "offset", "parameter", "tolerance"),
    [
        (GPS, 18.0, "gps.time_offset", 0.1),
        (GPS, 7200.0, "gps.time_offset", 0.1),
        (GPS, 0.64, "gps.time_offset", 0.1),
        (GpsVelocity, -40.0, "gps.velocity_time_offset", 0.15),
        (Pressure, 300.0, "baro.time_offset", 0.1),
        (Frame, 0.8, "camera.time_offset", 0.02),
        (Frame, 500.0 - START / SECOND, "camera.time_offset", 0.02),
    ],
    ids=str,
)
def test_a_clock_is_measured_and_a_parameter_mends_it(plain, kind, offset, parameter, tolerance):
    items = shifted(kind, offset)(flight())
    later = [m for m in items if not (isinstance(m, Frame) and seconds(m) - offset < 1.5)]
    (finding,) = run(later if kind is Frame else items, max_failures=2).findings
    assert finding.mend == {parameter: pytest.approx(-offset, abs=tolerance)}
    mended = run(items, {parameter: -offset}, outage=(10, 99))
    errors = summarise(mended, simulation(**FLIGHT).truth())["errors"]
    assert not mended.findings
    assert all(errors[name] == pytest.approx(plain[name], abs=0.02) for name in plain)


def test_a_gap_in_gps_is_in_the_verdict():
    result = run(without(flight(), GPS, 8, 13))
    assert "There is no GPS from 9 to 13 s" in str(result.verdict)


def test_a_right_rig_with_little_turning_raises_no_alarm_in_flight():
    egomotion, names = Egomotion(Parameters()), set()
    checks = FlightChecks(egomotion, Parameters())
    for item in tracked(**FLIGHT, bank=0.0, seed=4):
        checks.add(item)
        egomotion.add(item)
        names |= {finding.name for finding in checks.findings()}
    assert not names


def write(path, items, rewrite):
    """A bag whose messages, as topic, type and fields, have each been rewritten to any number."""
    encoder, connections, types = Encoder("base_link"), {}, ros2_types()
    with Writer(path, version=8, storage_plugin=StoragePlugin.MCAP) as writer:
        for item in items:
            for key, original in encoder.encode(item):
                for topic, kind, fields in rewrite(key, TYPES[key], original):
                    if topic not in connections:
                        connections[topic] = writer.add_connection(
                            f"/{topic.lstrip('/')}", kind, typestore=types
                        )
                    raw = types.serialize_cdr(build(kind, fields), kind)
                    writer.write(connections[topic], item.stamp, raw)
    return open_recording(path, Parameters(), Choices())


def short():
    return [m for m in flight() if seconds(m) < 2]


def of_kind(recording, kind):
    return [m for m in recording.measurements() if isinstance(m, kind)]


def test_a_gyro_and_an_accelerometer_on_two_topics_are_joined(tmp_path):
    def split(topic, kind, fields):
        if topic != "imu":
            return [(topic, kind, fields)]
        parts = {"gyro/sample": "angular_velocity", "accel/sample": "linear_acceleration"}
        return [(t, kind, {"header": fields["header"], f: fields[f]}) for t, f in parts.items()]

    found, given = (
        of_kind(write(tmp_path / "b", short(), split), Imu),
        [m for m in short() if isinstance(m, Imu)],
    )
    assert np.allclose([[*m.gyro, *m.accel] for m in found], [[*m.gyro, *m.accel] for m in given])


def test_the_receiver_with_a_fix_is_chosen_and_its_velocity_needs_one(tmp_path):
    def receivers(topic, kind, fields):
        if topic != "gps/fix":
            return [(topic, kind, fields)]
        none = fields | {"status": {"status": -1}}
        late = fields["header"]["stamp"]["sec"] > START // SECOND
        return [("other/fix", kind, none), (topic, kind, none if late else fields)]

    recording = write(tmp_path / "b", short(), receivers)
    assert len(of_kind(recording, Fix)) == len(of_kind(recording, GpsVelocity)) == 5


def test_images_without_stamps_take_the_time_of_receipt(tmp_path):
    def unstamp(topic, kind, fields):
        zero = {"header": encode.header(0, "camera_optical")} if "image" in topic else {}
        return [(topic, kind, fields | zero)]

    recording = write(tmp_path / "b", short(), unstamp)
    assert [m.stamp for m in of_kind(recording, Frame)] == [
        m.stamp for m in short() if isinstance(m, Frame)
    ]
    assert "has no stamps" in recording.notes[0]


@pytest.mark.parametrize(
    "kind",
    [
        "sensor_msgs/msg/CompressedImage",
        "ffmpeg_image_transport_msgs/msg/FFMPEGPacket",
        "foxglove_msgs/msg/CompressedVideo",
    ],
)
def test_h264_in_a_bag(tmp_path, kind):
    video = H264((320, 240), 10.0, crf="15")

    def compress(topic, own, fields):
        if "image" not in topic:
            return [(topic, own, fields)]
        packet = np.frombuffer(video.encode(cv2.imdecode(fields["data"], 0)), np.uint8)
        return [
            (
                "image/ffmpeg",
                kind,
                fields | {"data": packet, "format": "h264", "encoding": "libx264"},
            )
        ]

    found, given = (
        of_kind(write(tmp_path / "b", short(), compress), Frame),
        [m for m in short() if isinstance(m, Frame)],
    )
    assert [m.stamp for m in found] == [m.stamp for m in given]
    assert (
        np.abs(
            found[-1].data.reshape(240, 320, 3)[..., 1] - 1.0 * cv2.imdecode(given[-1].data, 0)
        ).mean()
        < 4
    )


def test_a_raw_imu_that_is_too_slow_gives_way(tmp_path):
    def both(topic, kind, fields):
        if not kind.endswith("Imu"):
            return [(topic, kind, fields)]
        names = ["data", *["data_raw"] * (next(count) % 100 == 0)]
        return [(f"mavros/imu/{name}", kind, fields) for name in names]

    count = itertools.count()
    assert write(tmp_path / "b", short(), both).topics.imu.endswith("imu/data")


def test_a_depth_cameras_own_tree_is_usable(tmp_path):
    T_body_imu = se3.pose(simulation(**FLIGHT).T_body_camera[:3, :3])

    def sensed(m):
        return Imu(m.stamp, m.gyro @ T_body_imu[:3, :3], m.accel @ T_body_imu[:3, :3])

    def own_tree(topic, kind, fields):
        optical = se3.pose(so3.R_FLU_OPTICAL)
        if topic == "/tf_static":
            frames = "camera_optical", "camera_imu_optical_frame"
            fields = {
                "transforms": [encode.transform(START, "camera_link", f, optical) for f in frames]
            }
        elif topic == "imu":
            fields["header"]["frame_id"] = "camera_imu_optical_frame"
        return [(topic, kind, fields)]

    recording = write(tmp_path / "b", edited(flight(), Imu, sensed), own_tree)
    result = run_recording(recording, Parameters())
    assert not result.findings and result.verdict.state == "good"


def test_a_kalibr_chain_gives_the_camera_of_the_bags_topic(tmp_path):
    camera = simulation(**FLIGHT).camera
    entry = (
        "cam{}: {{rostopic: {}, intrinsics: [{}, 200, 160, 120], distortion_coeffs: [0.1, 0, 0, "
        "0], distortion_model: radtan}}\n"
    )
    (tmp_path / "c.yaml").write_text(
        entry.format(0, "/other", 300) + entry.format(1, "/cam/raw", camera.fx)
    )
    recording = write(
        tmp_path / "b", short(), lambda t, k, f: [(t.replace("image", "cam/raw"), k, f)]
    )
    result = run_recording(
        recording, updated(Parameters(), {"camera.calibration": str(tmp_path / "c.yaml")})
    )
    assert result.lessons.rows["focal length (px)"].endswith(f"not {camera.fx:.1f}")


def test_the_files_of_a_run_tell_of_its_health(cli, tmp_path):
    bag = save_bag(tmp_path / "bag", frozen(flight(), 10))
    status, printed = cli("run", bag, "--out", tmp_path / "out")
    assert status == 0 and printed.splitlines()[-1].startswith("verdict: degraded")
    rows = list(csv.DictReader((tmp_path / "out" / "health.csv").open()))
    stamps = [line.split()[0] for line in (tmp_path / "out" / "trajectory.tum").open()]
    assert (
        list(rows[0])[:4] == ["stamp", "state", "gps", "sigma_m"]
        and [r["stamp"] for r in rows] == stamps
    )
    assert [(rows[k]["state"], rows[k]["gps"]) for k in (80, -1)] == [
        ("good", "used"),
        ("degraded", "refused"),
    ]
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert "GPS is frozen" in summary["verdict"]["text"] and rows[-1]["reason"] == "GPS is frozen"
    assert re.search(
        r"</h1>\s*<div[^>]*><b>Verdict: degraded",
        (tmp_path / "out" / "report.html").read_text("utf-8"),
    )
    assert (
        ElementTree.parse(tmp_path / "out" / "track.kml").find(".//{*}altitudeMode").text
        == "clampToGround"  # as the bag's heights are not above the sea
    )
    assert (
        cli(
            "run",
            save_bag(tmp_path / "b2", short()),
            "--out",
            tmp_path / "o2",
            "--params",
            tmp_path / "out" / "learnt.yaml",
        )[0]
        == 0
    )


def test_restarts_and_few_poses_are_in_the_verdict():
    record = run(short()).record
    record = replace(record, restarts=2, frames=500, duration=50.0, flow=2.0, map_points=0)
    assert [finding.name for finding in record.findings()] == ["restarts", "few poses", "empty map"]
    assert "restarts, few poses, empty map" in str(record.verdict(record.findings()))


def test_karma_is_usable_and_its_late_gps_is_measured(cli, data):
    folder = data / "karma"
    given = (
        "--params",
        folder / "rig.yaml",
        "--calibration",
        folder / "camera.yaml",
    )
    status, printed = cli(
        "check", folder / "karma.mp4", *given, "--telemetry", folder / "telemetry.csv"
    )
    assert status == 0 and "mount" not in printed
    printed = cli(
        "check", folder / "karma.mp4", *given, "--telemetry", folder / "telemetry_gps_late.csv"
    )[1]
    assert float(re.search(r"gps.time_offset: (\S+)", printed)[1]) == pytest.approx(-0.64, abs=0.08)
