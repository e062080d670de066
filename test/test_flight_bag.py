"""`run --mcap` writes a bag that holds the run's own results."""

import csv
import io
import json
from collections import defaultdict
from pathlib import Path

import cv2
import numpy as np
import pytest
import yaml
from flights import measurements, save_bag, simulation
from mcap.reader import make_reader

from vslam_observer_ros.cli import run as run_command
from vslam_observer_ros.cli.main import main
from vslam_observer_ros.files.tum import read_tum
from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.measurements import SECOND, Fix
from vslam_observer_ros.messages import clouds
from vslam_observer_ros.recordings.storage import ros2_types

FLIGHT = {"duration": 8.0, "rate": 10.0}


def read(folder):
    """Returns each topic's messages, by the format's own library."""
    topics = defaultdict(list)
    with (folder / "flight.mcap").open("rb") as file:
        reader = make_reader(file)
        assert reader.get_header().profile == "ros2"
        for schema, channel, message in reader.iter_messages():
            topics[channel.topic].append(ros2_types().deserialize_cdr(message.data, schema.name))
    return dict(topics)


def stamp_of(message):
    return message.header.stamp.sec * SECOND + message.header.stamp.nanosec


def xyz(point):
    return np.array([point.x, point.y, point.z])


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    bag = save_bag(tmp_path_factory.mktemp("mcap") / "bag", measurements(**FLIGHT))
    options = "--mcap", "--gps-outage", "6:", "--out", str(bag.with_name("out"))
    assert main(["run", str(bag), *options]) == 0
    return bag.with_name("out")


@pytest.fixture(scope="module")
def topics(out):
    return read(out)


def test_the_shipped_layout_finds_its_topics_and_its_frame(topics):
    layout = yaml.safe_load((Path(__file__).parents[1] / "rviz" / "vslam.rviz").read_text())
    manager = layout["Visualization Manager"]
    for display in manager["Displays"]:
        if (topic := f"/{display['Topic']['Value']}") != "/vslam/recognised":
            assert type(topics[topic][0]).__name__.endswith(display["Class"].split("/")[1])
    frames = {link.child_frame_id for message in topics["/tf"] for link in message.transforms}
    assert manager["Views"]["Current"]["Target Frame"] in frames


def test_tf_leads_to_the_camera_that_took_each_frame(out, topics):
    track, flight = read_tum(out / "trajectory.tum"), simulation(**FLIGHT)
    assert [stamp_of(message.transforms[0]) for message in topics["/tf"]] == track.stamps.tolist()
    T, parent = np.eye(4), "map"
    for link in topics["/tf"][-1].transforms[:3]:
        q = link.transform.rotation
        assert link.header.frame_id == parent
        T = T @ se3.pose(so3.from_xyzw([q.x, q.y, q.z, q.w]), xyz(link.transform.translation))
        parent = link.child_frame_id
    body = se3.pose(track.rotations[-1], track.positions[-1])
    assert pytest.approx(body @ flight.T_body_camera, abs=0.05) == T
    pairs = [
        *zip(topics["/vslam/tracks/compressed"], topics["/vslam/tracks/camera_info"], strict=True)
    ]
    assert len(pairs) > 15
    for image, info in pairs:
        pixels = cv2.imdecode(image.data, cv2.IMREAD_COLOR).astype(int)
        assert image.header == info.header and image.header.frame_id == parent
        assert pixels.shape[:2] == (info.height, info.width) and info.k[0] == flight.camera.fx
        assert (pixels[..., 2] - pixels[..., 0] > 40).sum() > 300  # the flight itself is grey


def test_the_tracks_the_fixes_the_health_and_the_map_are_the_runs_own(out, topics):
    for topic, name in (("/vslam/path", "trajectory.tum"), ("/vslam/smoothed", "smoothed.tum")):
        positions = np.array([xyz(each.pose.position) for each in topics[topic][-1].poses])
        assert positions == pytest.approx(read_tum(out / name).positions, abs=1e-3)
    with (out / "health.csv").open() as file:
        for row, status in zip(csv.DictReader(file), topics["/vslam/health"], strict=True):
            values = {pair.key: pair.value for pair in status.values}
            assert all(values[key] == row[key] for key in ("stamp", "state", "gps", "reason"))
            assert status.level == ["good", "degraded", "lost"].index(row["state"])
    fixes = [item for item in measurements(**FLIGHT) if isinstance(item, Fix)][-20:]
    assert [fix.latitude for fix in topics["/gps/fix"][-20:]] == [f.geodetic[0] for f in fixes]
    cloud = clouds.unpack(topics["/vslam/map"][-1], ("x", "rgb"))
    assert cloud["x"] == pytest.approx(np.load(out / "map.npz")["positions"][:, 0], abs=1e-3)


def test_a_recording_that_starts_again_gives_only_its_last_stretch(cli, tmp_path):
    bag = save_bag(tmp_path / "bag", measurements(duration=5.0) * 2)
    assert cli("run", bag, "--mcap", "--no-smooth", "--out", tmp_path / "out")[0] == 0
    poses = [stamp_of(pose) for pose in read(tmp_path / "out")["/vslam/pose"]]
    assert poses == read_tum(tmp_path / "out" / "trajectory.tum").stamps.tolist()


def test_a_disk_that_fills_during_the_run_loses_only_the_bag(cli, out, tmp_path, monkeypatch):
    class Small(io.BytesIO):
        def write(self, data):
            if self.tell() > 100_000:
                raise OSError(28, "No space left on device")
            return super().write(data)

    monkeypatch.setattr(run_command, "TemporaryFile", lambda **_: Small())
    status, said = cli("run", out.with_name("bag"), "--mcap", "--no-smooth", "--out", tmp_path)
    assert status == 1 and "flight.mcap could not be written" in said and "No space left" in said
    assert json.loads((tmp_path / "summary.json").read_text())["counts"]["frames"] == 80
    assert (tmp_path / "report.html").exists() and not (tmp_path / "flight.mcap").exists()
