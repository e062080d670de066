"""Drones' own files, read as a player would show them; and results that a GIS can place."""

import json
import re
import shutil
import subprocess
from dataclasses import replace

import cv2
import laspy
import numpy as np
import pyproj
import pytest
from flights import measurements, save_bag, simulation, synthetic
from rosbags.rosbag2 import StoragePlugin, Writer
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

import vslam_observer_ros as api
from vslam_observer_ros.cli.main import main
from vslam_observer_ros.errors import InputError
from vslam_observer_ros.files.calibration import read_calibration
from vslam_observer_ros.geometry import geodesy, se3, so3
from vslam_observer_ros.mapping.recognition.stored import read_map
from vslam_observer_ros.measurements import (
    SECOND,
    Bearings,
    Calibration,
    Fix,
    Frame,
    Imu,
    Mount,
    Odometry,
)
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.recordings import line_up
from vslam_observer_ros.recordings.formats import open_recording
from vslam_observer_ros.recordings.logged_video import LOG_KINDS
from vslam_observer_ros.recordings.recording import Choices, Datum
from vslam_observer_ros.recordings.video import Video
from vslam_observer_ros.simulation.bad_sensors import edited, without
from vslam_observer_ros.simulation.sensors import ORIGIN, START, seconds
from vslam_observer_ros.tracker.images import Picture


@pytest.fixture
def reported(data):
    return data / "reported"


def of(kind, items):
    return [item for item in items if isinstance(item, kind)]


def read(path):
    return LOG_KINDS[path.suffix.lower()](path)


@pytest.mark.parametrize(
    "name",
    ["tag_90.MP4", "tag_180.MP4", "starts_at_1.4s.ts", "starts_at_8s.mkv", "cover_first.MP4"],
)
def test_a_video_is_upright_and_starts_at_zero(reported, name):
    video, plain = (Video(reported / n, print) for n in (name, "embedded_subtitles.MP4"))
    frames = list(video.frames())
    assert video.size == (160, 90) and abs(video.duration / SECOND - 4.0) < 0.1
    assert [round(frame.stamp / SECOND, 1) for frame in frames] == [0, 1, 2, 3]
    if name.startswith("tag"):
        greys = [Picture(frame).grey.ravel() for frame in (frames[0], next(plain.frames()))]
        assert np.corrcoef(greys)[0, 1] > 0.9


def test_a_bare_stream_is_refused_with_the_remedy(reported):
    with pytest.raises(InputError, match=r"no times.*ffmpeg"):
        Video(reported / "bare.h264", print)


@pytest.mark.parametrize(
    ("name", "altitude", "pitch"),
    [
        ("autel.SRT", 180, 45),
        ("autel.ASS", 180, None),
        ("flight_reader.csv", 180, 45),
        ("litchi.csv", 50, 45),
        ("skydio.csv", 180, None),
    ],
)
def test_other_makers_logs(reported, name, altitude, pitch):
    items = list(read(reported / name))
    first, *_, last = of(Fix, items)
    assert first.geodetic == pytest.approx((41.25, -71.5, altitude), abs=0.02)
    seconds = (last.stamp - first.stamp) / SECOND
    way = geodesy.to_enu(last.geodetic, first.geodetic)
    assert np.allclose(way, (5 * seconds, 2 * seconds, 0), atol=6.0 if "ASS" in name else 0.3)
    assert not of(Odometry, items), "a stabilised camera is not the airframe"
    pitches = {round(se3.to_mount(m.T_body_sensor)[4]) for m in of(Mount, items)}
    assert pitches == ({pitch} if pitch else set())


def test_subtitles_inside_the_video(reported):
    recording = open_recording(reported / "embedded_subtitles.MP4", Parameters(), Choices())
    fixes = of(Fix, recording.measurements())
    assert len(fixes) == 4 and fixes[0].geodetic == pytest.approx((41.25, -71.5, 50))
    assert recording.datum is Datum.TAKE_OFF


@pytest.mark.parametrize(("name", "first", "last"), [("zoom.SRT", 24, 48), ("dzoom.SRT", 48, 48)])
def test_the_lens_follows_the_zoom(reported, name, first, last):
    choices = Choices(telemetry=reported / name)
    recording = open_recording(reported / "tag_180.MP4", Parameters(), choices)
    focal = [item.camera.fx * 34.6 / 160 for item in of(Calibration, recording.measurements())]
    assert (focal[0], focal[-1]) == pytest.approx((first, last), rel=0.01)


def test_one_flight_in_several_files(reported):
    path = reported / "embedded_subtitles.MP4"
    items = list(open_recording(path, Parameters(), Choices(more=[path, path])).measurements())
    for kind in (Frame, Fix):
        assert np.allclose(np.diff([m.stamp for m in of(kind, items)]), [SECOND] * 11, rtol=0.01)


@pytest.mark.parametrize(
    ("name", "place"),
    [
        ("three_columns.csv", (47.0, 8.5, np.nan)),
        ("alt_msl.csv", (47.1, 8.5, 400.0)),
        ("excel_ansi_degree.csv", (47.1, 8.5, 400.0)),
    ],
)
def test_plain_logs(reported, name, place):
    assert of(Fix, read(reported / name))[0].geodetic == pytest.approx(place, nan_ok=True)


def test_of_two_clocks_the_one_with_a_unit_is_read(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("timestamp,lat,lon,time(millisecond)\n1735743600000,41,-71,250\n")
    assert [fix.stamp for fix in read(path)] == [SECOND // 4]


def test_a_row_of_dashes_is_empty_and_an_endless_number_is_refused(tmp_path):
    (path := tmp_path / "a.csv").write_text(f"time,lat,lon\n-,-,-\n1,41,{'1' * 60_000}x\n")
    with pytest.raises(InputError, match=r"line 3: .* is not a plain number"):
        list(read(path))


def test_a_log_that_was_cut_off_keeps_its_whole_rows(reported):
    log = read(reported / "cut_last_row.csv")
    assert len(of(Fix, log)) == 60 and "cut off" in log.notes[0]


def test_midnight_a_line_break_and_a_column_that_is_not_used(tmp_path):
    rows = '23:59:59.5,47,8,5,"turning,\nleft"\n00:00:00.5,47.1,8,5,\n'
    (tmp_path / "a.csv").write_text(f"time,lat,lon,sonar_alt,remark\n{rows}")
    first, second = of(Fix, log := read(tmp_path / "a.csv"))
    assert second.stamp - first.stamp == SECOND and "not used: sonar_alt, remark" in log.notes[0]


def test_damaged_files_get_their_cause(reported, tmp_path):
    (tmp_path / "a.csv").write_text("time,lat,lon\n2024-03-01T12:00:00+99:00,47,8\n")
    lost = api.load_parameters(values={"map.load": "~nosuch/file"})
    for attempt, cause in (
        (lambda: read_map(reported / "map_one_byte.npz", 100), "damaged"),
        (lambda: read_calibration(reported / "calibration_damaged.npz"), "damaged"),
        (lambda: api.load_parameters(reported / "octal.yaml"), "leading zero"),
        (lambda: list(read(tmp_path / "a.csv")), "not a time"),
        (lambda: api.Pipeline(lost), "does not exist"),
    ):
        with pytest.raises(InputError, match=cause):
            attempt()


def test_a_large_map_is_thinned_and_one_that_swells_is_refused(reported, tmp_path):
    stored = read_map(reported / "map_10000_places.npz", 500)
    with np.load(reported / "map_10000_places.npz") as arrays:
        assert len(stored.places) == 500
        assert np.allclose(stored.places.summary["centre"][0], arrays["centres"][0])
    np.savez_compressed(tmp_path / "a.npz", version=1, positions=np.zeros((20 << 20, 3), np.int8))
    with pytest.raises(InputError, match="unpacks to"):
        read_map(tmp_path / "a.npz", 500)


@pytest.mark.parametrize("storage", StoragePlugin)
def test_a_px4_fork_is_read_by_the_bags_own_definitions(tmp_path, storage):
    kind, store = "px4_msgs/msg/SensorCombined", get_typestore(Stores.EMPTY)
    text = "uint64 timestamp\nfloat64 added\nfloat32[3] gyro_rad\nfloat32[3] accelerometer_m_s2"
    store.register(get_types_from_msg(text, kind))
    message = store.types[kind](5_000_000, 9.0, np.float32([1, 2, 3]), np.float32([0, 0, -9]))
    with Writer(tmp_path / "bag", version=8, storage_plugin=storage) as writer:
        topic = writer.add_connection("/fmu/out/sensor_combined", kind, typestore=store)
        writer.write(topic, 1, store.serialize_cdr(message, kind))
    (sample,) = api.open_recording(tmp_path / "bag")
    assert sample.stamp == 5 * SECOND and sample.gyro.tolist() == [1, -2, -3]


def test_a_thermal_cameras_counts_are_stretched_steadily():
    grey = Picture(of(Frame, measurements())[0]).grey
    counts = 7400 + grey.astype(np.uint16)
    first = Picture(Frame.from_pixels(1, counts))
    assert (
        first.grey.std() > grey.std() and np.corrcoef(first.grey.ravel(), grey.ravel())[0, 1] > 0.98
    )
    counts[:30] += 300  # something hot comes into view
    second = Picture(Frame.from_pixels(2, counts), first.bits, window=first.window)
    assert abs(second.grey[30:].mean() / first.grey[30:].mean() - 1.0) < 0.06


def test_pixels_from_python_are_copied_and_converted_or_refused():
    bgr = np.random.default_rng(0).integers(256, size=(40, 60, 3), dtype=np.uint8)
    grey, buffer = cv2.cvtColor(bgr, cv2.COLOR_BGR2GRAY), bgr.copy()
    forms = buffer, cv2.cvtColor(bgr, cv2.COLOR_BGR2BGRA), grey.astype(">u2") * 257, grey[..., None]
    frames = [Frame.from_pixels(1, pixels) for pixels in forms]
    buffer[:] = 0
    assert all((Picture(frame).grey == grey).all() for frame in frames)
    with pytest.raises(InputError, match="float32"):
        Frame.from_pixels(1, grey.astype(np.float32))


def test_measurements_from_python_get_the_checks_of_messages():
    items = [replace(item, stamp=np.int64(item.stamp)) for item in measurements()[:1500]]
    bad = [Fix(items[0].stamp, np.array(place)) for place in ([np.nan] * 3, [149.0, -35.3, 600.0])]
    pipeline, origins = api.Pipeline(), []
    for estimate in pipeline.run([*bad, *items]):
        if estimate.origin is not None:
            origins.append(estimate.origin.copy())
            estimate.origin[:] = 0.0
    assert len(origins) > 30 and geodesy.rough_distance(origins[-1], ORIGIN) < 100.0
    assert pipeline.drops["Fix: position is zero, NaN or out of range"] == 2
    with pytest.raises(InputError, match="nanoseconds"):
        list(api.Pipeline().run(Imu(1.7e9 + k / 100, np.zeros(3), None) for k in range(9)))


def test_a_gis_puts_a_real_run_in_its_place(data, tmp_path, monkeypatch, capsys):
    video, out = data / "dji" / "high.MP4", tmp_path / "out"
    assert main(["run", str(video), "--out", str(out)]) == 0
    assert "off horizontally" in capsys.readouterr().out
    fixes = np.array([fix.geodetic for fix in of(Fix, api.open_recording(video))])
    cloud = laspy.read(out / "map.las")
    to_degrees = pyproj.Transformer.from_crs(cloud.header.parse_crs(), "EPSG:4326")
    middle = to_degrees.transform(np.median(cloud.x), np.median(cloud.y))
    assert geodesy.rough_distance(np.array(middle), fixes.mean(axis=0)) < 200.0
    assert 100.0 < fixes[:, 2].mean() - np.median(cloud.z) < 140.0
    last = json.loads((out / "track.geojson").read_text())["features"][-1]
    end = np.array(last["geometry"]["coordinates"][-1])
    assert len(end) == 2 and geodesy.rough_distance(end[::-1], fixes[-1]) < 6.0
    assert last["properties"]["end"] > last["properties"]["start"] and last["properties"]["sigma_m"]
    assert last["properties"]["height_datum"] == Datum.SEA_LEVEL.value
    if not shutil.which("ogrinfo"):
        pytest.skip("needs GDAL's tools")
    for name in ("track.geojson", "track.kml"):
        told = subprocess.check_output(["ogrinfo", "-ro", "-so", "-al", out / name], text=True)
        assert "WGS 84" in told
        for extent in re.findall(r"Extent: \((.*), (.*)\) - \((.*), (.*)\)", told) or [None]:
            corners = np.array(extent, float).reshape(2, 2)[:, ::-1]
            assert geodesy.rough_distance(corners.mean(axis=0), fixes.mean(axis=0)) < 200.0


def test_a_pixel_is_put_on_the_ground(tmp_path, cli):
    flight, pipeline = simulation(), api.Pipeline()
    items = without(measurements(), object, 25)
    estimate = list(pipeline.run(items))[-60]
    T = se3.pose(flight.flight.rotation(t := seconds(estimate)), flight.flight.position(t))
    eye = T @ flight.T_body_camera
    for pixel in ((160, 120), (40, 200), (280, 60)):
        ray = flight.camera.bearings(np.array([pixel], float)) @ eye[:3, :3].T
        reach = flight.ground.distance(eye[:3, 3], ray)[0]
        true, spot = eye[:3, 3] + reach * ray[0], pipeline.locate(estimate, *pixel)
        relative = spot.position - estimate.T_map_body[:3, 3] - (true - T[:3, 3])
        assert np.linalg.norm(relative) < 0.02 * reach
        assert np.linalg.norm(geodesy.to_enu(spot.geodetic, ORIGIN) - true) < 3 * spot.sigma < 15
    bag = save_bag(tmp_path / "bag", items)
    for options, place, reach in (
        (["--no-smooth"], spot.geodetic, 0.3),
        (["--force"], geodesy.to_geodetic(true, ORIGIN), 2.0 * spot.sigma),
    ):
        assert cli("run", bag, "--out", tmp_path / "out", *options)[0] == 0
        status, said = cli("locate", tmp_path / "out", estimate.stamp / SECOND, *pixel)
        located = np.array(said.split()[:3], float)
        assert status == 0 and np.linalg.norm(geodesy.to_enu(located, place)) < reach
    assert "nearest" in cli("locate", tmp_path / "out", 500, 0, 0)[1]
    with pytest.raises(InputError, match="outside"):
        pipeline.locate(estimate, 900, 0)


def zoomed(dji, to):
    """By half from 25 s on, with subtitles that say so."""
    crop = "if(gte(in,25),1.5,1)"
    zoom = f"zoompan=z='{crop}':x='(iw-iw/zoom)/2':y='(ih-ih/zoom)/2':d=1:s=960x540:fps=1"
    ffmpeg("-i", dji / "high.MP4", "-vf", zoom, "-crf", "18", to / "a.MP4")
    before, mark, after = re.split(
        r"(\n00:00:2(?:4,99|5,))", (dji / "high.SRT").read_text(), maxsplit=1
    )
    (to / "a.SRT").write_text(before + mark + after.replace("focal_len: 24.00", "focal_len: 36.00"))
    return [to / "a.MP4"]


def split(dji, to):
    """In three, each with subtitles that start at zero."""
    for k in range(3):
        for suffix in ("MP4", "SRT"):
            ffmpeg("-i", dji / f"high.{suffix}", "-ss", 20 * k, "-t", 20, to / f"{k}.{suffix}")
    return [to / f"{k}.MP4" for k in range(3)]


def with_subtitles(dji, to, *words):
    ffmpeg(*words, "-preset", "ultrafast", "-crf", "16", to / "a.MP4")
    (to / "a.SRT").write_text((dji / "high.SRT").read_text())
    return [to / "a.MP4"]


def trimmed(dji, to):
    return with_subtitles(dji, to, "-i", dji / "high.MP4", "-ss", 7, "-t", 45)


def trimmed_by_a_second(dji, to):
    return with_subtitles(dji, to, "-i", dji / "high.MP4", "-ss", 1)


def at_a_wrong_rate(dji, to):
    return with_subtitles(dji, to, "-r", 1.2, "-i", dji / "high.MP4")


def on_its_side(dji, to):
    """With the matrix in its track's header that turns it upright."""
    (video,) = with_subtitles(dji, to, "-i", dji / "high.MP4", "-vf", "transpose=cclock")
    data = bytearray(video.read_bytes())
    at = data.rindex(b"tkhd") + 44
    data[at : at + 20] = np.array([0, 1 << 16, 0, -1 << 16, 0], ">i4").tobytes()
    video.write_bytes(data)
    return [video]


def test_a_cue_a_second_is_no_fault(data, tmp_path, cli):
    cues = (data / "dji" / "high.SRT").read_text().split("\n\n")
    (tmp_path / "a.SRT").write_text("\n\n".join(cues[::30]))
    video = shutil.copy(data / "dji" / "high.MP4", tmp_path / "a.MP4")
    status, said = cli("run", video, "--out", tmp_path / "out", "--no-smooth")
    assert status == 0 and "FAULT" not in said and "by flow" not in said, said


def ffmpeg(*words):
    subprocess.run(["ffmpeg", "-v", "error", *map(str, words)], check=True)


@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="needs ffmpeg")
@pytest.mark.parametrize(
    "change", [zoomed, split, trimmed, trimmed_by_a_second, at_a_wrong_rate, on_its_side]
)
def test_a_real_flight_that_was_changed_stays_on_its_track(data, tmp_path, cli, change):
    status, said = cli(
        "run", *change(data / "dji", tmp_path), "--out", tmp_path / "out", "--no-smooth"
    )
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert status == 0 and not summary["findings"], said
    assert summary["counts"]["poses"] > 0.9 * summary["counts"]["frames"]
    assert summary["errors"]["gps"]["worst_unfitted_m"] < 6.0


@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="needs ffmpeg")
@pytest.mark.parametrize("zoom", ["if(gte(in,25),1.5,1)", "clip((in-16)/8,1,1.5)"])
def test_a_zoom_that_nothing_states_is_named(data, tmp_path, cli, zoom):
    change = f"zoompan=z='{zoom}':x='(iw-iw/zoom)/2':y='(ih-ih/zoom)/2':d=1:s=960x540:fps=1"
    video = with_subtitles(data / "dji", tmp_path, "-i", data / "dji" / "high.MP4", "-vf", change)
    said = cli("run", *video, "--out", tmp_path / "out", "--no-smooth")[1]
    assert re.search(r"FAULT zoom: .* by about 1\.[3-6] at 2[45] s", said), said
    assert said.count("FAULT") == 1


@pytest.mark.parametrize("seconds_taken", [0.0, 2.0])
def test_a_zoom_in_quick_video_is_named(tmp_path, cli, seconds_taken):
    def zoom(frame):
        grey = Picture(frame).grey
        factor = 1.0 + 0.5 * np.clip((seconds(frame) - 14.0) / (seconds_taken + 1e-9), 0.0, 1.0)
        warp = cv2.getRotationMatrix2D((159.5, 119.5), 0.0, factor)
        return Frame.from_pixels(frame.stamp, cv2.warpAffine(grey, warp, (320, 240)))

    items = edited(measurements(duration=20.0), Frame, zoom)
    said = cli("run", save_bag(tmp_path / "bag", items), "--out", tmp_path / "out", "--no-smooth")[
        1
    ]
    assert re.search(r"FAULT zoom: .* by about 1\.[3-6] at 14 s", said), said


def test_a_log_with_a_gyro_shows_a_wrong_frame_rate():
    items = synthetic()[1]
    frames = [
        replace(frame, stamp=SECOND + round((frame.stamp - START - 5 * SECOND) * 30 / 25))
        for frame in of(Bearings, items)[75::3]
    ]
    timing = line_up.by_turns(frames, items)
    assert timing.stretch == 25 / 30 and abs(timing.zero - START - 5 * SECOND) < SECOND // 50


def test_a_gimbal_that_no_transform_tells_of_is_named(tmp_path, cli):
    """The body pitches to and fro under a camera that flies as before."""

    def swing(sample):
        t = seconds(sample)
        R, rate = so3.from_rpy(0.0, 0.5 * np.sin(0.5 * t), 0.0), 0.25 * np.cos(0.5 * t)
        return Imu(sample.stamp, sample.gyro @ R + [0.0, rate, 0.0], sample.accel @ R, None)

    items = edited(measurements(duration=20.0), Imu, swing)
    said = cli("run", save_bag(tmp_path / "bag", items), "--out", tmp_path / "out", "--no-smooth")[
        1
    ]
    assert "FAULT camera moves on the body" in said and "pitch" in said, said
    assert said.count("FAULT") == 1
