"""A real video stays in step with its log: through a pause, and with a log that is early."""

import json
import re
import shutil
import subprocess

import numpy as np
import pytest

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.measurements import SECOND, Fix, Frame
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.recordings.formats import open_recording
from vslam_observer_ros.recordings.recording import Choices, Datum
from vslam_observer_ros.recordings.subtitles import Subtitles

needs_ffmpeg = pytest.mark.skipif(not shutil.which("ffmpeg"), reason="needs ffmpeg")
PLACE = "[latitude: 41.25] [longitude: -71.5]"


def subtitles(path, dates, text=PLACE):
    """A cue a second, each with the seconds of its date."""
    cue = "{0}\n00:00:{0:02},000 --> 00:00:{1:02},000\n2025-01-01 10:00:{2}\n{3}\n\n"
    path.write_text("".join(cue.format(k, k + 1, date, text) for k, date in enumerate(dates)))
    return path


def clip(data, path, dates=None):
    """A video of four frames, a second apart."""
    shutil.copy(data / "reported" / "tag_90.MP4", path)
    if dates:
        subtitles(path.with_suffix(".SRT"), dates.split())
    return path


def times(recording, kind):
    stamps = [m.stamp - recording.shift for m in recording.measurements() if isinstance(m, kind)]
    return pytest.approx(np.array(stamps) / SECOND, abs=0.02)


@pytest.mark.parametrize(
    ("dates", "true"),
    [
        ("00.000 01.000 12.250 13.250", [0, 1, 12.25, 13.25]),
        ("00,000,847 01,900,001 02,900,530 23,900,112", [0, 1.9, 2.9, 23.9]),
        ("00 02 02 13", [0, 1, 2, 13]),  # whole seconds wander by one
    ],
)
def test_a_pause_within_a_file_is_read_from_the_dates(data, tmp_path, dates, true):
    recording = open_recording(clip(data, tmp_path / "a.MP4", dates), Parameters(), Choices())
    assert true == times(recording, Frame) and true == times(recording, Fix)
    assert "the recording was stopped" in recording.notes[0]


def test_a_pause_between_files_holds_for_another_log_too(data, tmp_path):
    a = clip(data, tmp_path / "a.MP4", "00 01 02 03")
    b = clip(data, tmp_path / "b.MP4", "14 15 16 17")
    true, log = [0, 1, 2, 3, 14, 15, 16, 17], tmp_path / "log.csv"
    assert true == times(open_recording(a, Parameters(), Choices(more=[b])), Frame)
    with pytest.raises(InputError, match=r"a\.SRT begins 18 s before .* in their order"):
        open_recording(b, Parameters(), Choices(more=[a]))

    rows = (f"{k / 10},41,8,{int(k < 40 or k >= 140)}\n" for k in range(180))
    log.write_text("time,lat,lon,isVideo\n" + "".join(rows))
    choices = Choices(more=[b], telemetry=log)
    assert true == times(open_recording(a, Parameters(), choices), Frame)
    for video in (a, b):  # the log's own marks serve where there are no subtitles
        video.with_suffix(".SRT").unlink()
    assert true == times(open_recording(a, Parameters(), choices), Frame)


def test_a_pause_in_a_trimmed_video_is_refused(data, tmp_path):
    video = clip(data, tmp_path / "a.MP4", "00 01 02 03 04 15 16 17")
    with pytest.raises(InputError, match="pause cannot be placed"):
        open_recording(video, Parameters(), Choices())


@needs_ffmpeg
def test_a_real_flight_with_a_pause_states_its_error(data, tmp_path, cli):
    for name, start, length in (("a", 10, 13), ("b", 33, 13)):
        for suffix, how in (("MP4", "-preset ultrafast -crf 16"), ("SRT", "")):
            words = f"-v error -ss {start} -t {length} {how}".split()
            files = data / "dji" / f"high.{suffix}", tmp_path / f"{name}.{suffix}"
            subprocess.run(["ffmpeg", "-i", files[0], *words, files[1]], check=True)
    said = cli("run", tmp_path / "a.MP4", tmp_path / "b.MP4", "--out", tmp_path / "out")[1]
    assert "stopped for 10.0 s" in said and "100 % of its usable poses were inside 3σ" in said, said
    errors = json.loads((tmp_path / "out" / "summary.json").read_text())["errors"]
    assert errors["gps"]["worst_unfitted_m"] < 25.0


@pytest.mark.parametrize("early", [1.5, -3.0])
def test_a_log_as_long_as_its_video_is_still_lined_up(data, tmp_path, early):
    fixes = [m for m in Subtitles(data / "dji" / "high.SRT") if isinstance(m, Fix)]
    then = np.array([fix.stamp for fix in fixes]) / SECOND
    places = np.array([fix.geodetic for fix in fixes]).T
    rows = np.column_stack([then, *(np.interp(then + early, then, axis) for axis in places)])
    np.savetxt(tmp_path / "a.csv", rows, "%.7f", ",", header="time,lat,lon,alt", comments="")
    choices = Choices(telemetry=tmp_path / "a.csv")
    recording = open_recording(data / "dji" / "high.MP4", Parameters(), choices)
    start = re.search(r"images and in GPS, the video starts (\S+) s", " ".join(recording.notes))
    assert float(start[1]) == pytest.approx(-early, abs=0.2)


@pytest.mark.parametrize(
    ("height", "datum", "altitude"),
    [
        ("[rel_alt: 50.0 abs_alt: 180.0]", Datum.SEA_LEVEL, 180),
        ("[altitude: 27.3]", Datum.UNKNOWN, 27.3),
        ("H 45.6m", Datum.TAKE_OFF, 45.6),
        ("", Datum.UNKNOWN, np.nan),
    ],
)
def test_the_datum_of_subtitles(tmp_path, height, datum, altitude):
    log = Subtitles(subtitles(tmp_path / "a.SRT", ["00"], f"{PLACE} {height}"))
    assert log.datum is datum
    assert [*log][-1].geodetic[2] == pytest.approx(altitude, nan_ok=True)


def test_a_cue_that_was_cut_does_not_step_to_another_datum(tmp_path):
    path = subtitles(tmp_path / "a.SRT", ["00", "01"], f"{PLACE} [rel_alt: 50.0 abs_alt: 180.0]")
    path.write_text(path.read_text()[:-6])
    assert np.isnan([*Subtitles(path)][-1].geodetic[2])


@pytest.mark.parametrize(
    ("name", "level", "mode"),
    [
        ("litchi.csv", "an unknown level", "clampToGround"),
        ("three_columns.csv", "an unknown level", "clampToGround"),
        ("skydio.csv", "sea level", "absolute"),
    ],
)
def test_the_kml_is_absolute_only_above_the_sea(data, tmp_path, cli, name, level, mode):
    video, log = data / "reported" / "tag_90.MP4", data / "reported" / name
    said = cli("run", video, "--telemetry", log, "--video-start", 0, "--out", tmp_path)[1]
    kml = (tmp_path / "track.kml").read_text()
    assert f"heights are above {level}" in kml and f">{mode}<" in kml, said
