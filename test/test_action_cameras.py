"""A camera's own telemetry is read from its video, and what is not read is named truly."""

import json

import numpy as np
import pytest
from flights import measurements, simulation
from gopro_files import write_gopro

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.files.tum import read_tum
from vslam_observer_ros.measurements import SECOND, Fix, GpsVelocity, Imu, Mount
from vslam_observer_ros.parameters import files
from vslam_observer_ros.parameters.calibration import declared_calibration
from vslam_observer_ros.recordings.camera_logs import GyroLog
from vslam_observer_ros.recordings.formats import open_recording
from vslam_observer_ros.recordings.gopro import GoProLog
from vslam_observer_ros.recordings.recording import Choices, Datum
from vslam_observer_ros.recordings.telemetry_csv import TelemetryCsv
from vslam_observer_ros.recordings.video import Clips
from vslam_observer_ros.simulation.h264 import Encoder
from vslam_observer_ros.simulation.mp4 import write_mp4
from vslam_observer_ros.simulation.sensors import seconds

SHORT = {"duration": 2.0, "tilt": 0.0}


def short(path, **options):
    return write_gopro(path, simulation(**SHORT), measurements(**SHORT), **options)


def log_of(*paths):
    return GoProLog(Clips(paths, print))


def of(kind, items, field):
    return np.array([getattr(item, field) for item in items if isinstance(item, kind)])


def test_calibrate_and_then_run_need_nothing_but_the_file(cli, tmp_path):
    flight = {"duration": 20.0}
    video = write_gopro(tmp_path / "GX010001.MP4", simulation(**flight), measurements(**flight))
    status, printed = cli("run", video, "--out", tmp_path / "result")
    assert status == 1 and "vslam-observer calibrate" in printed

    status, printed = cli("calibrate", video, "--out", tmp_path)
    assert status == 0, printed
    rig = files.load("", tmp_path / "rig.yaml")
    assert declared_calibration(rig).camera.fx == pytest.approx(200.0, rel=0.02)
    options = "--params", tmp_path / "rig.yaml", "--gps-outage", "14:", "--no-smooth"
    status, printed = cli("run", video, *options, "--out", tmp_path / "result")
    assert status == 0 and "FAULT" not in printed, printed
    errors = json.loads((tmp_path / "result" / "summary.json").read_text())["errors"]["gps"]
    assert errors["outage_worst_m"] < 0.06 * errors["outage_distance_m"]


@pytest.mark.parametrize(
    ("order", "kind", "datum"), [("ZXY", "GPS5", Datum.ELLIPSOID), ("XzY", "GPS9", Datum.SEA_LEVEL)]
)
def test_the_samples_come_back_in_the_body_and_on_time(tmp_path, order, kind, datum):
    log, given = log_of(short(tmp_path / "a.mp4", order=order, kind=kind)), measurements(**SHORT)
    for sort, field, error in ((Imu, "gyro", 5e-4), (Imu, "accel", 2e-3), (Fix, "geodetic", 1e-3)):
        read = of(sort, log, field)
        assert len(read) > 8 and np.allclose(read, of(sort, given, field)[: len(read)], 0, error)
        times = [seconds(item) for item in given if isinstance(item, sort)][: len(read)]
        assert np.allclose(of(sort, log, "stamp") / SECOND, times, 0, 1e-4)
    assert log.datum is datum and log.mount is not None


def test_chapters_follow_each_other(tmp_path):
    video = short(tmp_path / "a.mp4")
    stamps = of(Imu, log_of(video, video), "stamp") / SECOND
    assert len(stamps) == 800 and np.allclose(np.diff(stamps), 0.005, 0, 1e-3)


@pytest.mark.parametrize("kind", ["GPS5", "GPS9"])
def test_positions_without_a_fix_are_left_out(tmp_path, kind):
    log = log_of(short(tmp_path / "a.mp4", kind=kind, lock=0))
    assert not len(of(Fix, log, "stamp")) and "no GPS fix" in log.notes[0]


def test_a_camera_that_is_upside_down_states_no_mount(tmp_path):
    assert log_of(short(tmp_path / "a.mp4", OREN="D")).mount is None


def test_a_stabilised_video_goes_by_gps_and_its_stated_lens(tmp_path):
    video = short(tmp_path / "a.mp4", EISA="HS High", VFOV="W", ZFOV=120.0)
    recording = open_recording(video, files.load(""), Choices())
    items, camera = list(recording.measurements()), recording.opening[0].camera
    assert not any(isinstance(item, Imu | Mount) for item in items) and len(of(Fix, items, "stamp"))
    assert (camera.model, camera.fx) == ("equidistant", pytest.approx(200 / np.radians(60)))
    assert any("turn HyperSmooth" in note for note in recording.notes)
    with pytest.raises(InputError, match="no GPS fix, and the camera stabilised"):
        log_of(short(video, EISA="HS High", lock=0))


def test_karma_holds_what_its_csv_does(data):
    """Its gyro is twice as fast as its accelerometer."""
    own, csv = log_of(data / "karma" / "karma.mp4"), TelemetryCsv(data / "karma" / "telemetry.csv")
    for sort, field, error in (
        (Imu, "accel", 1e-5),
        (Fix, "geodetic", 1e-7),
        (GpsVelocity, "velocity", 1e-3),
    ):
        assert np.allclose(of(sort, own, field), of(sort, csv, field), 0, error)
    angles = [of(Imu, log, "gyro").cumsum(axis=0) / 200 for log in (own, csv)]
    assert np.allclose(*angles, 0, 0.003)


def test_a_lost_payload_does_not_shift_the_other_samples(data, tmp_path):
    parts = (data / "karma" / "karma.mp4").read_bytes().split(b"GYRO")
    (damaged := tmp_path / "a.mp4").write_bytes(
        b"GYRO".join(parts[:6]) + b"????" + b"GYRO".join(parts[6:])
    )
    with pytest.raises(InputError, match="is damaged"):
        log_of(damaged)


def test_karma_runs_as_it_does_with_its_csv(cli, data, tmp_path):
    folder, tracks = data / "karma", []
    options = "--calibration", folder / "camera.yaml", "--params", folder / "rig.yaml", "--force"
    for log in ([], ["--telemetry", folder / "telemetry.csv"]):
        status, printed = cli(
            "run", folder / "karma.mp4", *options, *log, "--no-smooth", "--out", tmp_path
        )
        assert status == 0 and "FAULT" not in printed, printed
        tracks.append(read_tum(tmp_path / "trajectory.tum").positions[-200:])
    assert np.linalg.norm(tracks[0] - tracks[1], axis=1).max() < 1.5


def test_a_gyroflow_log(data):
    log, csv = GyroLog(data / "reported" / "gyroflow.gcsv"), data / "karma" / "telemetry.csv"
    for field, error in (("gyro", 1e-3), ("accel", 5e-3)):
        assert np.allclose(of(Imu, log, field), of(Imu, TelemetryCsv(csv), field)[:52], 0, error)
    assert of(Imu, log, "stamp")[[0, 1, -1]].tolist() == [0, 5_000_000, 257_000_000]


@pytest.mark.parametrize(
    ("sample", "handler", "tags", "words"),
    [
        (b"DEVC\0\1\xff\xff", "", {}, "is damaged"),
        (b"\x06\x0e\x2b\x34", "", {}, "is KLV"),
        (b"\x0a\x10", "DJI meta", {}, "DJI's own track"),
        (b"\x0a\x10", "", {"make": "Parrot"}, "a later format of Parrot's"),
        (b"P3", "", {}, "as an Anafi's is"),
        (b"\x0a\x10", "", {}, "holds no telemetry that can be read"),
    ],
)
def test_what_is_not_read_is_named(cli, tmp_path, sample, handler, tags, words):
    packet, video = Encoder((64, 64), 30.0).encode(np.zeros((64, 64), np.uint8)), tmp_path / "a.mp4"
    write_mp4(video, [(packet, sample + bytes(80))], (64, 64), 30.0, "other", tags, handler)
    status, printed = cli("check", video)
    assert status == 1 and words in printed and "--telemetry" in printed, printed
