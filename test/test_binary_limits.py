"""Binary input past a stated limit is refused quickly, by a process that has only 1 GB."""

import bz2
import shutil
import struct
import subprocess
import sys
import zipfile
import zlib
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import av
import cv2
import lz4.frame
import numpy as np
import pytest
import rasterio
import zstandard
from flights import measurements, save_bag
from mcap.writer import CompressionType
from mcap.writer import Writer as McapWriter
from rosbags.rosbag1 import Writer as Ros1Writer
from rosbags.rosbag2 import StoragePlugin, Writer
from rosbags.typesys import Stores, get_typestore

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.files.calibration import read_calibration
from vslam_observer_ros.measurements import Frame
from vslam_observer_ros.recordings.compressed_video import Images
from vslam_observer_ros.recordings.storage import Mcap, Ros1, ros2_types
from vslam_observer_ros.recordings.unpacking import MAX_RECORD_BYTES, unpack

IMAGE, MIB = "sensor_msgs/msg/CompressedImage", 1 << 20
RUN = Path(__file__).parent / "released" / "4e0bfa0" / "run"
# The limit on CPU time stands for "in seconds", and does not depend on the machine's load.
CAPPED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (10**9, 10**9))
resource.setrlimit(resource.RLIMIT_CPU, (20, 20))
from vslam_observer_ros.cli.main import main
sys.exit(main(sys.argv[1:]))"""


def refusal(*arguments):
    command = [sys.executable, "-c", CAPPED, *map(str, arguments)]
    process = subprocess.run(command, capture_output=True, text=True)
    assert process.returncode == 1 and "Traceback" not in process.stderr, process.stderr
    return process.stderr + process.stdout


@cache
def swollen(codec):
    """A few kilobytes or megabytes that unpack to more than the limit."""
    block, count = bytes(16 * MIB), MAX_RECORD_BYTES // (16 * MIB) + 1
    if codec == "zstd":
        packer = zstandard.ZstdCompressor(level=1).compressobj()
        return b"".join(packer.compress(block) for _ in range(count)) + packer.flush()
    return {"lz4": lz4.frame, "bz2": bz2}[codec].compress(block) * count


def write_mcap(path, messages, **options):
    with path.open("wb") as file:
        writer = McapWriter(file, **options)
        writer.start("ros2")
        channel = writer.register_channel("/image", "cdr", writer.register_schema(IMAGE, "", b""))
        for time, data in messages:
            writer.add_message(channel, time, data, time)
        writer.finish()
    return path


def write_ros1(path, codec, compressor=None):
    writer = Ros1Writer(path)
    writer.set_compression(Ros1Writer.CompressionFormat[codec.upper()])
    writer.compressor = compressor or writer.compressor
    with writer:
        topic = writer.add_connection("/image", IMAGE, typestore=get_typestore(Stores.ROS1_NOETIC))
        writer.write(topic, 1, b"picture")
    return path


def write_ros2(path, raw):
    with Writer(path, version=8, storage_plugin=StoragePlugin.SQLITE3) as writer:
        writer.write(writer.add_connection("/image", IMAGE, typestore=ros2_types()), 1, raw)
    return path


def test_a_chunk_that_states_its_size(data):
    assert "limit of 1 GiB" in refusal("check", data / "reported" / "unpacks_to_1gib.mcap")


@pytest.mark.parametrize(("codec", "indexed"), [("zstd", True), ("lz4", False)])
def test_a_chunk_that_understates_its_size(tmp_path, monkeypatch, codec, indexed):
    packed = swollen(codec)
    monkeypatch.setattr({"zstd": zstandard, "lz4": lz4.frame}[codec], "compress", lambda _: packed)
    path = write_mcap(tmp_path / "a.mcap", [(1, b"x")], compression=CompressionType[codec.upper()])
    if not indexed:
        path.write_bytes(path.read_bytes()[:-20])
    assert "limit of 1 GiB" in refusal("check", path)


def test_a_record_that_is_not_compressed(tmp_path):
    with (tmp_path / "a.mcap").open("wb") as file:
        file.write(b"\x89MCAP0\r\n" + struct.pack("<BQ", 5, MAX_RECORD_BYTES + 1))
        file.truncate(MAX_RECORD_BYTES + MIB)
    assert "limit of 1 GiB" in refusal("check", tmp_path / "a.mcap")


@pytest.mark.parametrize("codec", ["lz4", "bz2"])
def test_a_chunk_of_ros_1(tmp_path, codec):
    sound = Ros1(write_ros1(tmp_path / "sound.bag", codec), pytest.fail)
    assert list(sound.messages(["/image"])) == [("/image", 1, b"picture")]
    path = write_ros1(tmp_path / "a.bag", codec, lambda _: swollen(codec))
    assert "limit of 1 GiB" in refusal("check", path)


def test_a_compressed_message(tmp_path):
    assert "limit of 1 GiB" in refusal("check", write_ros2(tmp_path / "bag", swollen("zstd")))


def test_a_compressed_file(tmp_path):
    (tmp_path / "a.db3.zstd").write_bytes(swollen("zstd"))
    assert "1000 times its own size" in refusal("check", tmp_path / "a.db3.zstd")


@pytest.mark.parametrize("codec", [zstandard, lz4.frame, bz2])
def test_a_large_chunk_within_the_limit_is_whole(codec):
    data = bytes(9 * MIB) + b"end"
    assert unpack(codec.compress(data), "a") == data


@pytest.mark.parametrize("compression", CompressionType)
def test_chunks_that_overlap_in_time_are_read_in_order(tmp_path, compression):
    written = [(time, bytes([time]) * 40) for time in (5, 1, 9, 2, 8, 3, 7, 4, 6)]
    path = write_mcap(tmp_path / "a.mcap", written, chunk_size=150, compression=compression)
    assert [raw[1:] for raw in Mcap(path, pytest.fail).messages(["/image"])] == sorted(written)


def test_an_image_in_a_bag(tmp_path):
    png = cv2.imencode(".png", np.zeros((8001, 8000), np.uint8))[1]
    items = [
        Frame(item.stamp, png) if isinstance(item, Frame) else item
        for item in measurements(duration=5.0)
    ]
    assert "64 megapixels" in refusal("check", save_bag(tmp_path / "bag", items))


def test_a_video_and_its_packet_in_a_bag(tmp_path):
    with av.open(str(tmp_path / "a.mkv"), "w") as container:
        stream = container.add_stream(
            "libx264", 1, options={"preset": "ultrafast", "tune": "zerolatency"}
        )
        stream.width, stream.height = 8016, 8000
        container.mux(stream.encode(av.VideoFrame(8016, 8000)) + stream.encode())
    assert "limit of 64 megapixels" in refusal("check", tmp_path / "a.mkv")
    with av.open(str(tmp_path / "a.mkv")) as container:
        to_annex_b = av.BitStreamFilterContext("h264_mp4toannexb", container.streams.video[0])
        (packet,) = to_annex_b.filter(next(container.demux()))
    header = SimpleNamespace(stamp=SimpleNamespace(sec=1, nanosec=0))
    with pytest.raises(InputError, match="limit of 64 megapixels"):
        next(Images().frames(SimpleNamespace(header=header, format="h264", data=bytes(packet))))


def test_a_mask(tmp_path):
    (tmp_path / "p.yaml").write_text(f"camera.mask: {stated_png(tmp_path / 'a.png', 32_000)}")
    bag = save_bag(tmp_path / "bag", measurements(duration=5.0))
    assert "up to 64 megapixels" in refusal("check", bag, "--params", tmp_path / "p.yaml")


def test_an_image_file(tmp_path):
    (images := tmp_path / "mav0" / "cam0" / "data").mkdir(parents=True)
    (images.parent / "data.csv").write_text("#timestamp [ns],filename\n1000,1000.png\n")
    (tmp_path / "mav0" / "imu0").mkdir()
    samples = "#timestamp [ns],wx,wy,wz,ax,ay,az\n1000,0,0,0,0,0,9.8\n"
    (tmp_path / "mav0" / "imu0" / "data.csv").write_text(samples)
    with (images / "1000.png").open("wb") as file:
        file.truncate(2000 * MIB)
    assert "limit of 256 MiB" in refusal("check", tmp_path)


@pytest.mark.parametrize(
    ("name", "method", "stated", "cause"),
    [
        ("map.npz", zipfile.ZIP_DEFLATED, 769 * MIB, "limit of 768 MiB"),
        ("sights.npz", zipfile.ZIP_DEFLATED, 40 * MIB, "limit of 4 times its own size"),
        ("map.npz", zipfile.ZIP_BZIP2, 100, "NumPy did not compress it"),
    ],
)
def test_the_arrays_of_a_run_folder(tmp_path, name, method, stated, cause):
    folder = shutil.copytree(RUN, tmp_path / "run")
    with zipfile.ZipFile(folder / name, "w", method) as archive:
        archive.writestr("positions.npy", bytes(40 * MIB))
        archive.getinfo("positions.npy").file_size = stated
    assert cause in refusal("locate", folder, 1, 1, 1)


def test_a_calibration_of_many_small_arrays(tmp_path):
    np.savez_compressed(tmp_path / "c.npz", *[np.zeros(MIB // 2, np.uint8)] * 80)
    with pytest.raises(InputError, match="limit of 4 times its own size"):
        read_calibration(tmp_path / "c.npz")


def huge_block(folder):
    layout = {"tiled": True, "blockxsize": 32768, "blockysize": 32768, "compress": "deflate"}
    grid = "EPSG:32755", rasterio.Affine(1, 0, 681600, 0, -1, 6092100)
    with rasterio.open(
        folder / "a.tif", "w", "GTiff", 32768, 32768, 1, *grid, "uint8", sparse_ok=True, **layout
    ):
        return folder / "a.tif"


def stated_png(path, side):
    """A PNG whose header states a size. Its pixels must never be needed."""
    png = bytearray(cv2.imencode(".png", np.zeros((8, 8), np.uint8))[1])
    png[16:24] = struct.pack(">II", side, side)
    png[29:33] = struct.pack(">I", zlib.crc32(png[12:29]))
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(png)
    return path


def long_vrt(folder):
    with (folder / "a.vrt").open("w") as file:
        file.write("<VRTDataset>")
        file.truncate(2000 * MIB)
    return folder / "a.vrt"


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (huge_block, "limit of 256 MiB"),
        (lambda to: stated_png(to / "a.png", 40_000), "limit of 250 megapixels"),
        (
            lambda to: stated_png(to / "3" / "1" / "1.png", 15_000).parents[2],
            "limit of 2048 pixels",
        ),
        (long_vrt, "limit of 32 MiB"),
    ],
)
def test_imagery(tmp_path, make, cause):
    assert cause in refusal("check", "--imagery", make(tmp_path))
