"""Video and GPS, with no IMU."""

import json

import av
import cv2
import numpy as np
import pytest
from flights import measurements, synthetic

from vslam_observer_ros.files.tum import read_tum
from vslam_observer_ros.health import Gps, State
from vslam_observer_ros.measurements import Fix, Frame, Mount
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.recordings.formats import open_recording
from vslam_observer_ros.recordings.recording import Choices
from vslam_observer_ros.simulation.flying import fly
from vslam_observer_ros.simulation.sensors import seconds

GIMBAL = {"gimbal": True, "kind": "multirotor", "height": 40.0}
FLIGHT = GIMBAL | {"duration": 14.0, "rate": 1.0, "tilt": 60.0, "size": (480, 270)}


def write_video(path, images, rate):
    with av.open(str(path), "w", format="mp4") as container:
        stream = container.add_stream(
            "libx264", rate=rate, options={"crf": "18", "preset": "ultrafast"}
        )
        stream.height, stream.width = images[0].shape[:2]
        for image in images:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(image, format="bgr24")))
        container.mux(stream.encode())
    return path


@pytest.fixture(scope="module")
def video(tmp_path_factory):
    frames = [cv2.imdecode(m.data, 1) for m in measurements(**FLIGHT) if isinstance(m, Frame)]
    return write_video(tmp_path_factory.mktemp("video") / "DJI_0001.MP4", frames, 1)


def fixes():
    return [(seconds(m), *m.geodetic) for m in measurements(**FLIGHT) if isinstance(m, Fix)]


def test_a_video_and_its_subtitles_need_no_option(cli, video, tmp_path):
    cue = (
        "{0}\n00:00:{1:06.3f} --> 00:01:00,000\n[latitude: {2:.6f}] [longitude: {3:.6f}] "
        "[rel_alt: 40.0 abs_alt: {4:.1f}]\n\n"
    )
    video.with_suffix(".srt").write_text(
        "".join(cue.format(k, *fix) for k, fix in enumerate(fixes()))
    )
    status, printed = cli("run", video, "--out", tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert status == 0 and summary["counts"]["poses"] >= 13 and not summary["findings"], printed
    assert summary["learnt"]["camera.mount"][4] == pytest.approx(60, abs=5)
    assert (
        summary["errors"]["gps"]["rms_after_origin_fit_m"] < 1.5
        and summary["counts"]["map_points"] > 200
    )


def test_a_csv_of_positions_keeps_its_own_times(cli, video, tmp_path):
    rows = [f"{t - 5.0:.1f},{lat:.7f},{lon:.7f},NaN" for t, lat, lon, _ in fixes()]
    (tmp_path / "t.csv").write_text("\n".join(["time,lat,lon,alt", "s,deg,deg,m", *rows]))
    status, printed = cli("run", video, "--telemetry", tmp_path / "t.csv", "--out", tmp_path)
    assert status == 0, printed
    assert read_tum(tmp_path / "trajectory.tum").seconds(0)[-13:].tolist() == list(range(-4, 9))


def test_4k_is_read_at_a_smaller_size(tmp_path):
    path = write_video(tmp_path / "a.mp4", [np.zeros((2160, 3840, 3), np.uint8)], 30)
    (tmp_path / "A.SRT").write_text("1\n00:00:00,000 --> 00:00:00,033\nGPS(8.2,47.4,18) H 45.6m\n")
    recording = open_recording(path, Parameters(), Choices())
    (frame,) = (m for m in recording.measurements() if isinstance(m, Frame))
    assert (frame.width, frame.height) == (960, 540) == (recording.opening[0].camera.width, 540)


@pytest.mark.parametrize(("rate", "mounted"), [(5.0, True), (15.0, False)])
def test_landmarks_carry_the_pose_through_hovers_and_turns(rate, mounted):
    flight, items = synthetic(**GIMBAL, duration=55.0, rate=rate, tilt=30.0 if mounted else 80.0)
    items = [m for m in items if mounted or not isinstance(m, Mount)]
    outcome = fly(flight, items, Parameters(), (25.0, 99.0))
    worst, distance = outcome.drift(25, 99)
    health = [estimate.health for estimate in outcome.estimates]
    assert worst < 0.015 * distance and outcome.pipeline.egomotion.mode == "visual"
    assert not any(h.state is State.LOST or h.gps is Gps.REFUSED for h in health)


def test_a_real_flight_with_no_option(cli, data, tmp_path):
    assert cli("run", data / "dji" / "high.MP4", "--out", tmp_path, "--gps-outage", "30:99")[0] == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    errors = summary["errors"]["gps"]
    assert summary["counts"]["poses"] > 50 and summary["counts"]["map_points"] > 1000
    assert errors["outage_worst_m"] < 0.03 * errors["outage_distance_m"]
