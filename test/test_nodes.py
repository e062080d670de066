"""The nodes on real rclpy. Each test ends by sending every node SIGINT twice, and needs exit 0."""

import json
import math
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import time
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import disco_stream
import numpy as np
import pytest
import yaml
from flights import arrivals, fly, measurements, simulation, synthetic
from ros import LATCHED, Output, message_class

from vslam_observer_ros.autopilot.feed import Feed
from vslam_observer_ros.geometry import geodesy, se3, so3
from vslam_observer_ros.measurements import SECOND, Calibration, Fix, Frame, GpsVelocity, Imu, Mount
from vslam_observer_ros.messages import clouds, decode, encode
from vslam_observer_ros.parameters import files
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.parameters.launch_arguments import STAGES, environment
from vslam_observer_ros.pipeline.pipeline import Pipeline
from vslam_observer_ros.recordings.bag_writer import write_bag
from vslam_observer_ros.simulation.bad_gps import jumped
from vslam_observer_ros.simulation.orthophoto import write_orthophoto
from vslam_observer_ros.simulation.scenario import Faults
from vslam_observer_ros.simulation.sensors import ORIGIN, START, seconds

FLIGHT = {"duration": 10.0, "colour": True}
ODOMETRY, DIAGNOSTICS = "nav_msgs/Odometry", "diagnostic_msgs/DiagnosticArray"
HEALTH = "diagnostic_msgs/DiagnosticStatus"
DISPLAYS = {
    "MarkerArray": "visualization_msgs/MarkerArray",
    "PointCloud2": "sensor_msgs/PointCloud2",
    "Image": "sensor_msgs/Image",
}


def pose(message):
    return se3.pose(decode.rotation(message.orientation), decode.vector(message.position))


def bag(folder, **changes):
    write_bag(folder / "bag", arrivals(**changes))
    return {"player.recording": str(folder / "bag")}


def play(rig, values):
    rig.probe.connect()
    rig.start("player", values=values)
    rig.until(lambda: rig.processes["player"].poll() is not None)


def said(diagnostics, node):
    return [status for message in diagnostics for status in message.status if node in status.name]


@pytest.mark.both
def test_a_replay_agrees_with_the_offline_run_and_feeds_rviz(rig, tmp_path):
    layout = yaml.safe_load((files.share_folder() / "rviz" / "vslam.rviz").read_text())[
        "Visualization Manager"
    ]
    for display in (d for d in layout["Displays"] if d["Name"] != "Smoothed track"):  # a bag's
        assert (display["Topic"]["Reliability Policy"], display["Topic"]["Durability Policy"]) == (
            "Reliable",
            "Volatile",
        )
        rig.hear(display["Topic"]["Value"], DISPLAYS[display["Class"].split("/")[1]])
    drawn = list(rig.heard)
    rig.hear("vslam/pose", "geometry_msgs/PoseStamped")
    path = rig.hear("vslam/path", "nav_msgs/Path")
    tf, odometry = rig.hear("/tf", "tf2_msgs/TFMessage"), rig.hear("vslam/odometry", ODOMETRY)
    health, sent = rig.hear("vslam/health", HEALTH), rig.hear("mavros/odometry/out", ODOMETRY)
    fixes, diagnostics = (
        rig.hear("vslam/fix", "sensor_msgs/NavSatFix"),
        rig.hear("/diagnostics", DIAGNOSTICS),
    )
    velocities = rig.hear("vslam/velocity", "geometry_msgs/TwistWithCovarianceStamped")
    surveys = rig.hear("vslam/survey", "sensor_msgs/PointCloud2")
    values = {
        "use_sim_time": True,
        "output.autopilot": True,
        "output.route": "odometry",
        "output.map_folder": str(tmp_path),
        "output.map_points": 200,
        "observer.k": 5,
    }
    rig.start(*STAGES, values=values)
    play(rig, bag(tmp_path, **FLIGHT))
    saved = rig.call("vslam/save_map")
    rig.until(saved.done)

    offline = fly(measurements(**FLIGHT), **FLIGHT)
    expected = {estimate.stamp: estimate for estimate in offline.estimates}
    poses = {decode.stamp(message): pose(message.pose) for message in rig.heard["vslam/pose"]}
    assert len(poses.keys() & expected.keys()) > 0.95 * len(expected)
    assert (
        max(
            np.abs(T - expected[stamp].T_map_body).max()
            for stamp, T in poses.items()
            if stamp > START + 3 * SECOND
        )
        < 0.3
    )
    map_odom, odom_body = [m for m in tf if len(m.transforms) == 2][-1].transforms
    assert [(t.header.frame_id, t.child_frame_id) for t in (map_odom, odom_body)] == [
        ("map", "odom"),
        ("odom", "base_link"),
    ]
    assert np.allclose(
        decode.transform(map_odom) @ decode.transform(odom_body), poses[decode.stamp(odom_body)]
    )

    last, flight = odometry[-1], simulation(**FLIGHT).flight
    t = (decode.stamp(last) - START) / SECOND
    assert (last.header.frame_id, last.child_frame_id) == ("odom", "base_link")
    assert np.allclose(
        decode.vector(last.twist.twist.linear), flight.position(t, 1) @ flight.rotation(t), atol=0.4
    )
    assert all(
        np.linalg.eigvalsh(np.reshape(part.covariance, (6, 6))).min() > 0
        for part in (last.pose, last.twist)
    )
    assert np.allclose(
        decode.vector(velocities[-1].twist.twist.linear),
        decode.vector(last.twist.twist.linear) @ simulation(**FLIGHT).T_body_camera[:3, :3],
        atol=0.4,
    )
    assert fixes[-1].latitude == pytest.approx(-35.3, abs=0.01)

    assert (
        len(drawn) == 5
        and all(rig.heard[topic] for topic in drawn)
        and layout["Global Options"]["Fixed Frame"] == "map"
    )
    markers = {marker.ns: marker for marker in rig.heard["vslam/markers"][-1].markers}
    track, gps = (np.array(list(map(decode.vector, markers[n].points))) for n in ("track", "gps"))
    assert np.allclose(track[-1], pose(path[-1].poses[-1].pose)[:3, 3], atol=5.0) and len(gps) > 7
    assert np.linalg.norm(gps[2:, None] - track, axis=2).min(axis=1).max() < 4.0
    assert markers["health"].text.startswith("good, GPS used")
    views = [t for m in tf for t in m.transforms if t.child_frame_id == "vslam_view"]
    assert views and layout["Views"]["Current"]["Target Frame"] == "vslam_view"
    cloud = clouds.unpack(rig.heard["vslam/landmarks"][-1], ("rgb",))
    assert np.median(cloud["z"]) == pytest.approx(
        np.median(offline.pipeline.observer.in_view().positions[:, 2]), abs=1.0
    )
    assert 3 <= len(rig.heard["vslam/map"]) <= 6 and 100 <= rig.heard["vslam/map"][-1].width <= 200
    # A survey comes about every second, on a frame that timing picks, with a tenth of the points.
    surveyed = decode.stamp(surveys[-1])
    assert surveyed - START > (FLIGHT["duration"] - 1.5) * SECOND
    so_far = fly([m for m in measurements(**FLIGHT) if m.stamp <= surveyed], **FLIGHT).points
    assert saved.result().success
    assert Path(saved.result().message).stat().st_size > 15 * 0.9 * len(so_far)
    figures = {
        value.key
        for node in STAGES
        for status in said(diagnostics, node)
        for value in status.values
    }
    assert figures >= {"imu rate (Hz)", "delay (ms)", "tracks", "excitation (rad/s)", "gps"}
    assert all(
        any(status.message == "OK" for status in said(diagnostics, node)[4:]) for node in STAGES[:2]
    )
    # With neither its origin nor its pose, the autopilot's frame is not known.
    assert not sent and "nothing is sent to the autopilot: its origin" in rig.log("observer")
    states = {value.value for status in health for value in status.values if value.key == "state"}
    assert states == {"degraded", "good"} and health[len(poses) - 1].message == "good"

    # The recording's own mount is in TF, and so is the estimate of it.
    camera = [t for m in tf for t in m.transforms if t.child_frame_id == "vslam_camera"][-1]
    assert camera.header.frame_id == "base_link"
    assert np.allclose(decode.transform(camera), simulation(**FLIGHT).T_body_camera, atol=0.03)
    rig.until(lambda: "the map is saved as" in rig.log("observer"))
    log = rig.log("observer")
    assert "all is well" in log
    assert int(re.search(r"summary: (\d+) poses", log)[1]) == pytest.approx(len(poses), rel=0.05)
    assert len(list(tmp_path.glob("map_*.npz"))) == 2  # the service's, and that of the end


def test_a_video_is_replayed_late_with_a_pause_and_an_outage(rig, tmp_path):
    """It has GPS, but no IMU and no mount, as a DJI drone's video has."""
    flight = {"gimbal": True, "duration": 8.0}
    write_bag(tmp_path / "bag", [a for a in arrivals(**flight) if not isinstance(a[1], Mount)])
    values = {"use_sim_time": True, "player.recording": str(tmp_path / "bag")}
    values |= {"player.start_offset": 2.0, "player.start_paused": True, "player.gps_outage": "7:"}
    images = rig.hear("camera_info", "sensor_msgs/CameraInfo")
    fixes, health = rig.hear("gps/fix", "sensor_msgs/NavSatFix"), rig.hear("vslam/health", HEALTH)
    tf, diagnostics = rig.hear("/tf", "tf2_msgs/TFMessage"), rig.hear("/diagnostics", DIAGNOSTICS)
    fixed = rig.hear("/tf_static", "tf2_msgs/TFMessage", LATCHED)

    def call(service):
        rig.until((answer := rig.call(f"vslam_player/{service}")).done)
        return answer.result().message

    rig.start(*STAGES, "player", values=values)
    rig.until(lambda: "paused at 2.0 s" in rig.log("player"))
    rig.probe.connect()
    assert not images and call("resume") == "playing from 2.0 s"
    rig.until(lambda: len(images) > 30)
    paused_at = float(call("toggle_paused").split()[2])
    reports = len(said(diagnostics, "observer")) + 4  # for longer than a sensor may be silent
    rig.until(lambda: len(said(diagnostics, "observer")) >= reports)
    assert decode.stamp(images[-1]) - START <= (paused_at + 0.1) * SECOND
    assert not any("]: no " in rig.log(name) for name in STAGES)  # no input is missed
    call("resume")
    rig.until(lambda: "summary: " in rig.log("observer"))

    times = [(decode.stamp(message) - START) / SECOND for message in images]
    assert 1.9 < times[0] < 2.1 and times[-1] > 7.9 and np.diff(times).max() < 0.1
    assert 6.7 < (decode.stamp(fixes[-1]) - START) / SECOND < 7.0
    assert not any("no bearings" in status.message for status in health)
    links = {t.child_frame_id: t.header.frame_id for m in [*tf, *fixed] for t in m.transforms}
    assert links[images[-1].header.frame_id] == "vslam_camera"
    assert links["vslam_camera"] == "base_link"
    assert rig.log("egomotion").count("with no IMU or odometry") == 1
    assert "imu" not in rig.log("egomotion") and "autopilot" not in rig.log("egomotion")
    assert "the map is not saved" in rig.log("observer") and not list(Path().glob("map_*"))


def test_the_paper_preset_flies_through_the_three_nodes(rig, tmp_path):
    poses, health = rig.hear("vslam/odometry", ODOMETRY), rig.hear("vslam/health", HEALTH)
    preset = files.read_values(files.preset_file("paper"))
    values = preset | {"use_sim_time": True} | bag(tmp_path, **FLIGHT)
    rig.start("player", "tracker", "egomotion", values=values)
    # The observer comes late, as it does when it has a large map to open.
    rig.until(lambda: "nodes: observer." in rig.log("player"))
    rig.start("observer", values=values)
    rig.until(lambda: rig.processes["player"].poll() is not None)
    first, last, flight = poses[len(poses) // 3], poses[-1], simulation(**FLIGHT).flight
    own, true = zip(
        *(
            (pose(m.pose.pose)[:3, 3], flight.position((decode.stamp(m) - START) / SECOND))
            for m in (first, last)
        ),
        strict=True,
    )
    assert len(poses) > 130 and math.dist(*own) == pytest.approx(math.dist(*true), rel=0.03)
    assert "accelerometer" not in health[-5].message  # the landmarks have taken over


def test_bad_messages_are_counted_and_nothing_published_is_nan(rig):
    """The sensors are best effort and the clock is the wall's, as on an aircraft."""
    from rclpy.qos import qos_profile_sensor_data

    from vslam_observer_ros.messages.topics import TYPES

    for key in ("image/compressed", "camera_info", "imu", "gps/fix", "gps/velocity"):
        rig.probe.outputs[key] = Output(rig.probe, key, TYPES[key], qos_profile_sensor_data)
    spoilers = {
        Imu: {"gyro": np.full(3, np.nan)},
        Fix: {"geodetic": np.zeros(3)},
        Frame: {"data": b"garbage"},
    }
    items = [
        (t, replace(m, **spoilers[type(m)]) if type(m) in spoilers and k % 11 == 0 else m)
        for k, (t, m) in enumerate(arrivals(**FLIGHT)[:1400])
    ]
    odometry, diagnostics, tf = (
        rig.hear("vslam/odometry", ODOMETRY),
        rig.hear("/diagnostics", DIAGNOSTICS),
        rig.hear("/tf", "tf2_msgs/TFMessage"),
    )
    rig.start(*STAGES, values={"output.tf": False})
    rig.probe.connect()
    rig.probe.play(items, linger=1.2)
    assert len(odometry) > 50 and not tf and not rig.probe.count_publishers("/mavros/odometry/out")
    assert {decode.stamp(message) for message in odometry} <= rig.probe.sent.keys()
    assert np.isfinite(
        [
            [pose(m.pose.pose).sum(), sum(m.pose.covariance), sum(m.twist.covariance)]
            for m in odometry
        ]
    ).all()
    dropped = " ".join(
        value.key
        for status in said(diagnostics, "vslam")
        for value in status.values
        if "dropped" in value.key
    )
    assert all(
        reason in dropped
        for reason in ("imu: not a finite", "position is zero", "neither a whole JPEG")
    )


@pytest.mark.parametrize(
    ("withheld", "node", "words"),
    [
        (Frame, "tracker", "no image on /image"),
        (Calibration, "tracker", "no camera_info on /camera_info"),
        (Imu, "egomotion", "no imu on /imu: it has a publisher, but nothing arrives"),
        (Fix, "egomotion", "no gps/fix on /gps/fix"),
        (
            Mount,
            "egomotion",
            "no mount: TF has no way from base_link to the image's frame 'camera_optical'",
        ),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_a_missing_input_is_named(rig, withheld, node, words):
    rig.start(*STAGES)
    rig.probe.connect()
    rig.probe.play(
        [(t, m) for t, m in arrivals(**FLIGHT) if not isinstance(m, withheld) and seconds(m) < 3.5]
    )
    rig.until(lambda: words in rig.log(node))
    assert "autopilot" not in rig.log(node)  # as none is set up
    if withheld is Fix:  # it comes at last, and the log has one line for each change
        rig.probe.play([(t, m) for t, m in arrivals(**FLIGHT) if 3.5 <= seconds(m) < 5.0])
        rig.until(lambda: f"cleared: {words}" in rig.log(node))
        assert rig.log(node).count(words) == 2


def test_restarts_and_a_reset_recover_without_a_jump(rig):
    flight, odometry = simulation().flight, rig.hear("vslam/odometry", ODOMETRY)
    rig.start(*STAGES)
    rig.probe.connect()
    events = [
        (0, None),
        (4, "tracker"),
        (11, "egomotion"),
        (20, "reset"),
        (25, "observer"),
        (32, None),
    ]
    for (start, name), (end, _) in pairwise(events):
        if name == "reset":
            reset = rig.call("vslam/reset")
        elif name:
            rig.stop(name, signal.SIGKILL)
            rig.start(name)
        rig.probe.play([(t, m) for t, m in arrivals() if start <= (t - START) / SECOND < end])
    assert reset.result().success

    t = np.array([(decode.stamp(message) - START) / SECOND for message in odometry])
    # Poses resume after each; how soon, with Python and DDS to start, is for `bench` to time.
    assert all(((t > start + 0.5) & (t < end)).any() for (start, _), (end, _) in pairwise(events))
    assert np.diff(t[(t > 10.5) & (t < 24)]).max() < 3.0  # egomotion's restart, and the reset
    assert ((t > 11.1) & (t < 11.6)).any() and "by the landmarks alone" in rig.log("observer")
    odom = [pose(message.pose.pose) for message in odometry]
    for k in np.flatnonzero((t > 3) & (t < 24.5)):
        true = (flight.position(t[k + 1]) - flight.position(t[k])) @ flight.rotation(t[k])
        assert np.linalg.norm(
            (se3.inverse(odom[k]) @ odom[k + 1])[:3, 3] - true
        ) < 0.2 + 0.1 * np.linalg.norm(true)


@pytest.mark.parametrize("fault", ["from another flight", "of the same version"])
def test_a_checkpoint_that_does_not_fit_is_counted_and_ignored(rig, fault):
    from vslam_observer_ros.messages.checkpoints import STRING, encode_data
    from vslam_observer_ros.nodes.keeping import Kept
    from vslam_observer_ros.nodes.transforms import LATCHED_LAST

    earlier, feed = Pipeline(Parameters()), Feed(0)
    items = synthetic(duration=4.0, rate=5.0)[1]
    for estimate in earlier.run(replace(m, stamp=m.stamp - 60 * SECOND) for m in items):
        feed.step(estimate)
    kept = Kept(earlier.observer.checkpoint(), feed.tie)
    if fault == "of the same version":
        kept.observer.T_world_odom = np.eye(3)
    Output(rig.probe, "vslam/kept_checkpoint", STRING, LATCHED_LAST).send(encode_data(kept))
    health = rig.hear("vslam/health", HEALTH)
    rig.start(*STAGES)
    rig.probe.connect()
    rig.probe.play([(t, m) for t, m in arrivals(**FLIGHT) if seconds(m) < 4.0])
    rig.until(lambda: fault in rig.log("observer") and health)
    sigmas = [float(v.value) for status in health for v in status.values if v.key == "sigma_m"]
    assert sigmas[0] < 15.0 and not any("started again" in status.message for status in health)


def test_the_banner_follows_a_dead_tracker(rig):
    markers = rig.hear("vslam/markers", "visualization_msgs/MarkerArray")
    rig.start(*STAGES)
    rig.probe.connect()
    rig.probe.play([(t, m) for t, m in arrivals(**FLIGHT) if seconds(m) < 4])
    rig.until(lambda: markers)
    rig.stop("tracker", signal.SIGKILL)

    def banner():
        return next(marker for marker in markers[-1].markers if marker.ns == "health")

    rig.until(lambda: banner().text.startswith("lost"))
    assert "the pose is lost" in rig.log("observer")
    assert banner().lifetime.sec > 0 and "egomotion" not in banner().text.lower()


@pytest.mark.parametrize("node", ["tracker", "egomotion"])
def test_a_stalled_node_skips_frames_instead_of_falling_behind(rig, node):
    velocities = rig.hear("vslam/velocity", "geometry_msgs/TwistWithCovarianceStamped")
    rig.start(*STAGES)
    rig.probe.connect()
    parts = [
        [(t, m) for t, m in arrivals(**FLIGHT) if a <= (t - START) / SECOND < b]
        for a, b in ((0, 3), (3, 5), (5, 7))
    ]
    rig.probe.play(parts[0])
    rig.processes[node].send_signal(signal.SIGSTOP)
    rig.probe.play(parts[1])
    rig.processes[node].send_signal(signal.SIGCONT)
    rig.probe.play(parts[2], linger=0.5)
    handled = {decode.stamp(message) for message in velocities} & rig.probe.answered.keys()
    stalled, after = (
        [m.stamp in handled for _, m in part if isinstance(m, Frame)] for part in parts[1:]
    )
    assert sum(stalled) < 0.5 * len(stalled) and sum(after) > 0.8 * len(after)


def test_a_broken_cv_bridge_costs_only_the_odd_encodings(rig, tmp_path):
    (tmp_path / "cv_bridge.py").write_text("raise AttributeError('_ARRAY_API not found')")
    path = os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", ".")])
    rig.start(*STAGES, env=os.environ | {"PYTHONPATH": path})
    bearings = rig.hear("vslam/bearings", "sensor_msgs/PointCloud2")
    rig.probe.connect()
    rig.probe.publish(Calibration(0, simulation().camera))
    for stamp in range(START, START + 2 * SECOND, SECOND // 5):
        odd = Frame(stamp, np.zeros(4 * 320 * 240, np.uint8), "32FC1", 320, 240, 1280)
        usual = Frame.from_pixels(stamp + 1, np.zeros((240, 320, 3), np.uint8))
        rig.probe.play([(0, odd), (SECOND // 10, usual)], linger=0.1)
    rig.until(lambda: bearings and "needs cv_bridge" in rig.log("tracker"))


def test_a_looped_bag_starts_afresh(rig, tmp_path):
    odometry = rig.hear("vslam/odometry", ODOMETRY)
    rig.start(*STAGES, values={"use_sim_time": True})
    rig.probe.connect()
    rig.start("player", values=bag(tmp_path, duration=4.0) | {"player.loop": True})
    rig.until(lambda: len(odometry) > 75)
    (again,) = np.flatnonzero(np.diff([decode.stamp(message) for message in odometry]) < 0)
    before, after = (np.linalg.norm(pose(odometry[k].pose.pose)[:3, 3]) for k in (again, again + 1))
    assert before > 30 and after < 1e-6


@pytest.mark.parametrize(
    ("node", "values", "words"),
    [
        ("tracker", {"tracker.featurs": 90}, "did you mean tracker.features"),
        ("observer", {"observer.gains": "ricatti"}, "did you mean riccati"),
        ("egomotion", {"topics.imu": "no spaces"}, "not a valid topic"),
        ("player", {"player.recording": "absent"}, "does not exist"),
        ("player", {"player.recording": "absent", "player.gps_outage": "9:3"}, "FROM:TO"),
        ("player", {"player.recording": "absent", "topics.types": "px4"}, "leave the px4 preset"),
    ],
)
def test_a_bad_parameter_stops_the_start(rig, node, values, words):
    rig.start(node, values=values)
    assert rig.processes.pop(node).wait(30) == 1
    assert words in rig.log(node) and "Traceback" not in rig.log(node)


def test_a_second_publisher_is_named_and_a_late_subscriber_gets_the_map(rig):
    rig.start(*STAGES)
    rig.probe.connect()
    rig.probe.play([(t, m) for t, m in arrivals(**FLIGHT) if seconds(m) < 3])
    late = rig.hear("vslam/map", "sensor_msgs/PointCloud2")
    rig.probe.create_publisher(message_class("sensor_msgs/PointCloud2"), "vslam/motion", 1)
    rig.until(lambda: late and "a second publisher of /vslam/motion" in rig.log("egomotion"))
    assert late[0].width > 50


def test_a_jump_of_gps_is_refused_through_a_restart_until_the_operator_accepts_it(rig):
    health, odometry = rig.hear("vslam/health", HEALTH), rig.hear("vslam/odometry", ODOMETRY)
    fixes, flight = rig.hear("vslam/fix", "sensor_msgs/NavSatFix"), {"duration": 21.0}
    times, items = zip(*arrivals(**flight), strict=True)
    spoilt = list(zip(times, jumped(items, (300, 0, 0), 13.5), strict=True))

    def play(start, end, **more):
        rig.probe.play([(t, m) for t, m in spoilt if start <= (t - START) / SECOND < end], **more)

    def error():
        true = simulation(**flight).flight.position((decode.stamp(fixes[-1]) - START) / SECOND)
        return np.linalg.norm(geodesy.to_enu(decode.fix(fixes[-1]).geodetic, ORIGIN) - true)

    rig.hear("/diagnostics", DIAGNOSTICS)
    rig.start(*STAGES)
    rig.probe.connect()
    play(0, 15, linger=0.3)
    assert health[-1].message == "degraded: GPS disagrees with the estimate"
    before = decode.vector(odometry[-1].pose.pose.position)
    rig.restart("observer")
    count = len(odometry)
    play(15, 19, linger=0.3)
    assert health[-1].message == "degraded: GPS disagrees with the estimate" and error() < 6.0
    assert np.linalg.norm(decode.vector(odometry[count].pose.pose.position) - before) < 60.0
    accepted = rig.call("vslam/accept_gps")
    rig.until(accepted.done)
    play(19, 21, linger=0.3)
    assert accepted.result().success and health[-1].message == "good"
    assert error() == pytest.approx(300.0, abs=6.0)


def test_a_saved_map_puts_a_flight_without_gps_on_the_earth(rig, tmp_path):
    flight = {"duration": 9.0, "size": (640, 480), "rate": 10.0}
    rig.start(*STAGES, values={"output.map_folder": str(tmp_path)})
    rig.probe.connect()
    rig.probe.play(arrivals(**flight), linger=0.2)
    assert [rig.stop(name) for name in STAGES] == [0, 0, 0]
    (saved,) = tmp_path.glob("map_*.ply")
    assert "summary: " in rig.log("observer") and f"saved as {saved}" in rig.log("observer")

    fixes, health = rig.hear("vslam/fix", "sensor_msgs/NavSatFix"), rig.hear("vslam/health", HEALTH)
    rig.start(*STAGES, values={"map.load": str(saved)})
    rig.probe.connect()
    second = flight | {"height": 75.0, "ground": (11, 60.0)}
    rig.probe.play(
        [(t, m) for t, m in arrivals(**second) if not isinstance(m, Fix | GpsVelocity)], 0.2
    )
    assert health[0].message.startswith("lost") and any(
        "recognised ground holds" in h.message for h in health
    )
    place = geodesy.to_enu(decode.fix(fixes[-1]).geodetic, ORIGIN)
    true = simulation(**second).flight.position((decode.stamp(fixes[-1]) - START) / SECOND)
    assert np.linalg.norm(place - true) < 8.0


@pytest.mark.parametrize("kind", ["rest", "hover"])
def test_the_autopilot_gets_its_own_frame_through_a_pause_and_a_restart(rig, kind):
    changes = {"kind": kind, "height": 10.0, "duration": 19.0, "faults": Faults(attitude=False)}
    flight, zero, sent = (
        simulation(**changes).flight,
        (50.0, -20.0, 3.0),
        rig.hear("mavros/odometry/out", ODOMETRY),
    )
    autopilot = Output(rig.probe, "mavros/local_position/pose", "geometry_msgs/PoseStamped")
    values = {"output.autopilot": True, "output.route": "odometry"}
    rig.hear("/diagnostics", DIAGNOSTICS)
    rig.start(*STAGES, values=values)
    rig.probe.connect()
    publish = rig.probe.publish

    def with_its_pose(item):
        """Its pose creeps away from 5 s. GPS fails at 8 s, and frames pause from 10 s to 12 s."""
        t = seconds(item)
        if isinstance(item, Imu) and item.stamp % (SECOND // 10) == 0:
            away, creep = max(t - 8.0, 0.0), 0.4 * max(t - 5.0, 0.0)
            T = se3.pose(
                so3.about_z(0.05 * away) @ flight.rotation(t), flight.position(t) + zero + creep
            )
            autopilot.send({"header": encode.header(item.stamp, "map"), "pose": encode.pose(T)})
        if not (
            (isinstance(item, Fix | GpsVelocity) and t > 8)
            or (isinstance(item, Frame) and 10 < t < 12)
        ):
            publish(item)

    rig.probe.publish = with_its_pose
    rig.probe.play([(t, m) for t, m in arrivals(**changes) if t < START + 13 * SECOND])
    rig.restart("observer", values)
    rig.probe.play([(t, m) for t, m in arrivals(**changes) if t >= START + 13 * SECOND], linger=0.3)
    t = np.array([(decode.stamp(message) - START) / SECOND for message in sent])
    assert t[0] < 5 and t[-1] > 18 and ((t > 10.3) & (t < 11.8)).sum() > 10
    for time_, message in zip(t, sent, strict=True):
        T = pose(message.pose.pose)
        assert np.linalg.norm(T[:3, 3] - flight.position(time_) - zero) < 3.0
        assert abs(so3.twist_about_z(T[:3, :3] @ flight.rotation(time_).T)) < np.radians(6)


def test_an_autopilot_that_creeps_under_good_gps_does_not_move_what_is_sent(rig):
    """The run without the creep is the same chain in one process."""
    changes = {"kind": "multirotor", "height": 30.0, "duration": 14.0}
    flight, sent = simulation(**changes).flight, rig.hear("mavros/odometry/out", ODOMETRY)

    def its_pose(t, creep):
        return se3.pose(flight.rotation(t), flight.position(t) + (50.0 + creep, -20.0, 3.0))

    feed, still = Feed(0), {}
    for estimate in fly(**changes).estimates:
        feed.hear(estimate.stamp, its_pose(seconds(estimate), 0.0))
        still[estimate.stamp] = feed.step(estimate).local
    autopilot = Output(rig.probe, "mavros/local_position/pose", "geometry_msgs/PoseStamped")
    rig.start(*STAGES, values={"output.autopilot": True, "output.route": "odometry"})
    rig.probe.connect()
    publish = rig.probe.publish

    def with_its_pose(item):
        if isinstance(item, Frame):
            T = its_pose(seconds(item), 0.4 * max(seconds(item) - 4.0, 0.0))
            autopilot.send({"header": encode.header(item.stamp, "map"), "pose": encode.pose(T)})
        publish(item)

    rig.probe.publish = with_its_pose
    rig.probe.play(arrivals(**changes), linger=0.3)
    live = {decode.stamp(m): decode.vector(m.pose.pose.position) for m in sent}
    both = live.keys() & still.keys()
    assert len(both) > 120 and max(both) > START + 13 * SECOND
    assert max(math.dist(live[stamp], still[stamp]) for stamp in both) < 1.0


def test_a_rehearsal_on_imagery_reports_its_error(rig, tmp_path):
    from std_srvs.srv import SetBool

    write_orthophoto(simulation(duration=21.0), tmp_path / "a.tif", (3.0, -4.0))
    health = rig.hear("vslam/health", HEALTH)
    rig.start(*STAGES, values={"map.imagery": str(tmp_path / "a.tif"), "map.recognise": False})
    rig.probe.connect()
    client = rig.probe.create_client(SetBool, "vslam/withhold_gps")
    for start, end, withhold in ((0, 9, True), (9, 14, False)):
        part = [(t, m) for t, m in arrivals(duration=21.0) if start <= (t - START) / SECOND < end]
        rig.probe.play(part, linger=0.3)
        rig.until(client.service_is_ready)
        rig.until((answer := client.call_async(SetBool.Request(data=withhold))).done)
        assert answer.result().success
    assert "withheld" in health[-1].message and "ground holds the pose" in health[-1].message
    assert float(answer.result().message.split()[-2]) < 3.0


def test_preflight_fails_a_set_up_that_is_silent(tmp_path):
    (file := tmp_path / "a.param").write_text("EK3_ENABLE,1\nVISO_TYPE,2\nEK3_SRC_OPTIONS,0\n")
    options = ["--route", "odometry", "--seconds", "1", "--autopilot-params", file]
    command = [sys.executable, "-m", "vslam_observer_ros", "preflight", *options]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 1 and "FAULT no IMU" in done.stdout
    assert "set VISO_TYPE to 1" in done.stdout and "EK3_SRC_OPTIONS" not in done.stdout


def test_sigterm_ends_each_node_cleanly(rig):
    rig.start(*STAGES)
    rig.probe.connect()
    assert [rig.stop(name, signal.SIGTERM) for name in STAGES] == [0, 0, 0]


def test_a_disco_stream_over_loopback(rig):
    with socket.socket(type=socket.SOCK_DGRAM) as finder:
        finder.bind(("127.0.0.1", 0))
        address = finder.getsockname()
    flight, frames = disco_stream.flight(10.0), disco_stream.datagrams(10.0)
    values = files.read_values(files.preset_file("disco"))
    values |= {
        "disco.address": address[0],
        "disco.port": address[1],
        "disco.field_of_view": flight.field_of_view,
    }
    poses = rig.hear("vslam/pose", "geometry_msgs/PoseStamped")
    rig.start(*STAGES, "disco", values=values)
    rig.until(lambda: "no RTP" in rig.log("disco"))
    rig.probe.connect()
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        start = time.monotonic()
        for k, packets in enumerate(disco_stream.over_wifi(frames)):
            rig.until(lambda k=k: time.monotonic() > start + k / 30)
            for packet in packets:
                sender.sendto(packet, address)
        sender.setblocking(False)
        with pytest.raises(BlockingIOError):  # it never answers
            sender.recv(1)
    assert len(poses) > 0.65 * len(frames)
    span = (decode.stamp(poses[-1]) - decode.stamp(poses[-150])) / SECOND
    flown = pose(poses[-1].pose)[:3, 3] - pose(poses[-150].pose)[:3, 3]
    true = simulation(duration=10.0, **disco_stream.FLIGHT).flight.position(
        np.array([9.93 - span, 9.93])
    )
    assert np.linalg.norm(flown - (true[1] - true[0])) < 3.0


@pytest.fixture
def two_hosts():
    """Two network namespaces joined by a cable."""
    names = [f"vslam{os.getpid()}{side}" for side in "ab"]
    if (
        not shutil.which("ip")
        or subprocess.run(["ip", "netns", "add", names[0]], check=False).returncode
    ):
        assert not os.environ.get("CI"), "cannot make network namespaces"
        pytest.skip("making network namespaces takes root and iproute2")
    commands = [
        f"netns add {names[1]}",
        f"-n {names[0]} link add cable type veth peer name cable netns {names[1]}",
    ]
    for k, name in enumerate(names, 1):
        commands += [
            f"-n {name} {words}"
            for words in (
                f"addr add 192.0.2.{k}/24 dev cable",
                "link set cable up",
                "link set lo up",
                "route add 224.0.0.0/4 dev cable",
            )
        ]
    try:
        for command in commands:
            subprocess.run(["ip", *command.split()], check=True)
        yield names
    finally:
        for name in names:
            subprocess.run(["ip", "netns", "delete", name], check=False)


def test_the_observer_on_another_host(two_hosts, rig, tmp_path):
    env = (
        os.environ
        | {"ROS_AUTOMATIC_DISCOVERY_RANGE": "SUBNET", "ROS_LOCALHOST_ONLY": "0"}
        | environment({})
    )
    aircraft, ground = (["ip", "netns", "exec", name] for name in two_hosts)
    values = bag(tmp_path, duration=6.0, size=(640, 480), colour=True)
    rig.start("tracker", "egomotion", prefix=aircraft, env=env)
    rig.start("observer", prefix=ground, env=env)
    listen = """
from vslam_observer_ros.nodes.probe import *
with ros_context():
    node, end = Probe(), time.monotonic() + 40
    for output in node.outputs.values(): node.destroy_publisher(output._publisher)
    node.connect()
    print(flush=True)
    while len(node.answered) < 65 and time.monotonic() < end: node.work()
    print(len(node.answered))"""
    with subprocess.Popen(
        [*ground, sys.executable, "-c", listen], env=env, stdout=subprocess.PIPE, text=True
    ) as listener:
        listener.stdout.readline()
        rig.start("player", values=values, prefix=aircraft, env=env)
        assert int(listener.communicate()[0]) == 65
    link = json.loads(
        subprocess.check_output(["ip", "-n", two_hosts[0], "-s", "-j", "link", "show", "cable"])
    )
    assert link[0]["stats64"]["tx"]["bytes"] < 0.3 * (tmp_path / "bag" / "bag.mcap").stat().st_size
