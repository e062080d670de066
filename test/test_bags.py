import json
import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
import zstandard
from flights import arrivals, measurements, save_bag, simulation
from rosbags.rosbag2 import CompressionFormat, CompressionMode, Reader, StoragePlugin, Writer

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.measurements import Fix, Frame, Imu, Mount
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.parameters.values import updated
from vslam_observer_ros.recordings.bag_writer import write_bag
from vslam_observer_ros.recordings.formats import open_recording
from vslam_observer_ros.recordings.recording import Choices
from vslam_observer_ros.recordings.storage import ros2_types
from vslam_observer_ros.simulation.bad_sensors import edited, without

FLIGHT = {"duration": 12.0}


@pytest.fixture(params=["mcap", "sqlite3"])
def bag(request, tmp_path):
    write_bag(tmp_path / "bag", arrivals(**FLIGHT), request.param)
    return tmp_path / "bag"


def storage_file(bag):
    return next(path for path in bag.iterdir() if path.suffix != ".yaml")


def read(path, values=None, **choices):
    recording = open_recording(path, updated(Parameters(), values or {}), Choices(**choices))
    return recording, [
        (type(m), m.stamp) for m in recording.measurements() if isinstance(m, Frame | Imu)
    ]


EXPECTED = [(type(m), m.stamp) for m in measurements(**FLIGHT) if isinstance(m, Frame | Imu)]


def copy(bag, target, rename=lambda topic: [topic], keep=lambda k: True, compression=None):
    plugin = StoragePlugin.MCAP if storage_file(bag).suffix == ".mcap" else StoragePlugin.SQLITE3
    writer = Writer(target, version=8, storage_plugin=plugin)
    if compression:
        writer.set_compression(compression, CompressionFormat.ZSTD)
    with Reader(bag) as reader, writer:
        outputs = {
            c.id: [
                writer.add_connection(name, c.msgtype, typestore=ros2_types())
                for name in rename(c.topic)
            ]
            for c in reader.connections
        }
        for k, (connection, time, raw) in enumerate(reader.messages()):
            for output in outputs[connection.id] * keep(k):
                writer.write(output, time, raw)
    return target


def test_a_folder_a_bare_file_and_a_folder_without_metadata(bag):
    recording, items = read(bag)
    assert items == EXPECTED and not recording.notes
    assert np.allclose(recording.opening[1].T_body_sensor, simulation(**FLIGHT).T_body_camera)
    assert read(storage_file(bag))[1] == EXPECTED
    (bag / "metadata.yaml").unlink()
    recording, items = read(bag)
    assert items == EXPECTED and "metadata.yaml" in recording.notes[0]


@pytest.mark.parametrize("mode", [CompressionMode.FILE, CompressionMode.MESSAGE])
def test_compressed(bag, tmp_path, mode):
    assert read(copy(bag, tmp_path / "packed", compression=mode))[1] == EXPECTED


def test_split_into_more_than_ten(bag, tmp_path):
    (tmp_path / "split").mkdir()
    for part in range(11):
        file = storage_file(
            copy(bag, tmp_path / f"{part}", keep=lambda k, part=part: k // 270 == part)
        )
        shutil.move(file, tmp_path / "split" / f"flight_{part}{file.suffix}")
    assert read(tmp_path / "split")[1] == EXPECTED


@pytest.mark.parametrize("packed", [False, True])
def test_cut_short_by_a_power_loss(bag, packed):
    file = storage_file(bag)
    content = file.read_bytes()
    if packed:
        file.unlink()
        file, content = file.with_name(f"{file.name}.zstd"), zstandard.compress(content)
    file.write_bytes(content[: len(content) * 3 // 4 + 17])
    recording, items = read(bag)
    assert 0.3 * len(EXPECTED) < len(items) < len(EXPECTED) and items == EXPECTED[: len(items)]
    assert any("cut short" in note for note in recording.notes)


def test_unknown_types_and_damaged_messages_do_no_harm(tmp_path):
    bag = save_bag(tmp_path / "bag", measurements(**FLIGHT), "sqlite3")
    with closing(sqlite3.connect(storage_file(bag))) as database, database:
        database.execute("UPDATE topics SET type = 'acme/msg/Secret' WHERE name = '/gps/velocity'")
        database.execute(
            "UPDATE messages SET data = x'0001' WHERE id = (SELECT max(id) FROM messages)"
        )
    recording, items = read(bag)
    assert items == EXPECTED[:-1] and sum(recording.drops.values()) == 1


def test_several_topics_of_a_type_need_a_choice(bag, tmp_path):
    twice = copy(
        bag, tmp_path / "twice", lambda topic: ["/a/imu", "/b/imu"] if topic == "/imu" else [topic]
    )
    with pytest.raises(InputError, match=r"/a/imu, /b/imu.*--imu"):
        read(twice)
    with pytest.raises(InputError, match="no such Imu topic"):
        read(twice, imu="/c/imu")
    assert read(twice, imu="/b/imu")[1] == read(twice, {"topics.imu": "/a/imu"})[1] == EXPECTED


def test_of_mavros_twins_the_raw_ones_are_taken(bag, tmp_path):
    names = {
        "/imu": ["/mavros/imu/data", "/mavros/imu/data_raw"],
        "/gps/fix": [
            "/mavros/global_position/global",
            "/mavros/global_position/raw/fix",
            "/vslam/fix",
        ],
        "/gps/velocity": [
            "/mavros/local_position/velocity_body",
            "/mavros/global_position/raw/gps_vel",
        ],
    }
    topics = read(copy(bag, tmp_path / "mavros", lambda topic: names.get(topic, [topic])))[0].topics
    assert all("raw" in topic for topic in (topics.imu, topics.fix, topics.velocity))


def test_a_gimbal_on_tf(tmp_path):
    items = []
    for item in without(measurements(**FLIGHT), Mount):
        if isinstance(item, Frame):
            items.append(
                Mount(
                    item.stamp,
                    "camera",
                    se3.pose(so3.about_z(item.stamp % 10**9 / 1e9)),
                    moving=True,
                )
            )
        items.append(item)
    found = [
        m for m in read(save_bag(tmp_path / "bag", items))[0].measurements() if isinstance(m, Mount)
    ]
    given = [m for m in items if isinstance(m, Mount)]
    assert [m.stamp for m in found] == [m.stamp for m in given] and all(m.moving for m in found)
    assert np.allclose([m.T_body_sensor for m in found], [m.T_body_sensor for m in given])


def test_nan_and_zero_fixes_leave_the_origin_alone(cli, tmp_path):
    items = edited(measurements(**FLIGHT), Fix, lambda f: replace(f, geodetic=np.zeros(3)), 0, 3)
    items = edited(items, Fix, lambda f: replace(f, geodetic=np.full(3, np.nan)), 8, 9)
    assert cli("run", save_bag(tmp_path / "bag", items), "--out", tmp_path)[0] == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["origin"]["latitude"] == pytest.approx(-35.3, abs=0.01)
    assert summary["dropped"]["/gps/fix: position is zero, NaN or out of range"] == 20
    assert np.isfinite(np.loadtxt(tmp_path / "trajectory.tum")).all()
