"""What `run` and `locate` tell a user is true, and says what to do."""

import json
import re
import shutil
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from flights import measurements, save_bag

from vslam_observer_ros.cli.main import build_parser, main
from vslam_observer_ros.files.tum import read_tum, write_tum
from vslam_observer_ros.health import Concern
from vslam_observer_ros.measurements import SECOND, Fix, GpsVelocity, Imu
from vslam_observer_ros.offline.verdict import HEALTH, Record
from vslam_observer_ros.simulation.bad_gps import frozen
from vslam_observer_ros.simulation.bad_sensors import edited, without

FLIGHT = {"duration": 18.0, "rate": 10.0}


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text())


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("frozen")
    bag = save_bag(folder / "bag", frozen(measurements(**FLIGHT), 10))
    assert main(["run", str(bag), "--no-smooth", "--out", str(folder / "out")]) == 0
    return folder / "out"


def test_refused_fixes_are_left_out_of_the_score_and_counted(finished):
    errors = summary_of(finished)["errors"]["gps"]
    assert errors["worst_unfitted_m"] < 10.0 and errors["inside_3_sigma_percent"] > 95.0
    assert "live to GPS refused" in (finished / "report.html").read_text("utf-8")
    assert 30.0 < errors["refused_percent"] < 80.0 and errors["refused_worst_m"] > 50.0


def test_the_error_counts_the_height(cli, finished, tmp_path):
    track, origin = read_tum(finished / "trajectory.tum"), summary_of(finished)["origin"]
    truth = replace(track, origin=np.array([*origin.values()]) + (0.0, 0.0, 37.0))
    write_tum(tmp_path / "truth.tum", truth)
    given = "--no-smooth", "--truth", tmp_path / "truth.tum", "--out", tmp_path
    said = cli("run", finished.parent / "bag", *given)[1]
    assert "0.0 m off horizontally; at most 37.0 m off in height" in said
    assert summary_of(tmp_path)["errors"]["truth"]["inside_3_sigma_percent"] < 50.0
    assert "fixes are not counted, because GPS was refused" in said


def test_fixes_with_no_height_give_no_error_in_height(cli, tmp_path):
    def flat(fix):
        return replace(fix, geodetic=fix.geodetic * (1.0, 1.0, np.nan))

    bag = save_bag(tmp_path / "bag", edited(measurements(duration=5.0), Fix, flat))
    said = cli("run", bag, "--no-smooth", "--out", tmp_path / "out")[1]
    assert "off horizontally" in said and "off in height" not in said


def test_locate_counts_from_the_start_and_takes_the_nearest_frame(cli, finished):
    stamp = (finished / "trajectory.tum").read_text().splitlines()[70].split()[0]
    seconds = float(stamp) - 1_700_000_000
    status, exact = cli("locate", finished, stamp, 160, 150)
    assert status == 0 and cli("locate", finished, seconds, 160, 150) == (0, exact)
    status, said = cli("locate", finished, seconds + 0.04, 160, 150)
    assert status == 0 and said.endswith(exact)
    assert float(re.search(r"frame at (\S+) s from", said)[1]) == pytest.approx(seconds, abs=0.02)
    status, said = cli("locate", finished, 60, 160, 150)
    assert status == 1 and re.search(r"the nearest is at 1[78]\.\d+ s from the start", said)


def test_locate_says_so_if_a_time_could_be_a_stamp_too(cli, finished, tmp_path):
    folder, arrays = shutil.copytree(finished, tmp_path / "o"), {**np.load(finished / "sights.npz")}
    shift = arrays["start"] - 3 * SECOND  # as for a video that starts 3 s into its log
    np.savez(
        folder / "sights.npz",
        **arrays | {name: arrays[name] - shift for name in ("start", "stamps")},
    )
    at_7, at_10 = (cli("locate", finished, t, 160, 150)[1].splitlines()[-1] for t in (7, 10))
    assert at_7 != at_10 and at_7 in cli("locate", folder, "--stamp", 10, 160, 150)[1]
    assert f"add --stamp\n{at_10}" in cli("locate", folder, 10, 160, 150)[1]


@pytest.mark.parametrize(("text", "span"), [("30:", (30, np.inf)), (":30", (0, 30))])
def test_an_outage_may_be_open_at_one_end(text, span):
    words = ["run", "flight", "--out", "result", "--gps-outage", text]
    assert build_parser().parse_args(words).gps_outage == span


def test_an_outage_to_the_end_is_explained(cli, data, tmp_path):
    video = data / "dji" / "high.MP4"
    given = "--params", video.with_name("rig.yaml"), "--gps-outage", "30:", "--no-smooth"
    status, said = cli("run", video, *given, "--out", tmp_path)
    assert status == 0 and re.search(r"There is no GPS from 3\d to 5\d s", said)
    assert "the camera alone kept the scale. That is expected in a GPS outage" in said
    assert summary_of(tmp_path)["height_datum"] == "sea level"


def test_the_papers_preset_names_the_input_that_it_lacks(cli, tmp_path):
    bag = save_bag(tmp_path / "bag", without(measurements(duration=5.0), Imu, -1))
    status, said = cli("run", bag, "--preset", "paper", "--out", tmp_path / "out")
    assert status == 1 and "needs a gyro or an attitude, which this recording does not" in said


def test_with_no_gps_the_papers_preset_says_that_it_has_no_scale(cli, tmp_path):
    bag = save_bag(tmp_path / "bag", without(measurements(duration=5.0), (Fix, GpsVelocity), -1))
    status, said = cli("run", bag, "--preset", "paper", "--out", tmp_path / "out")
    assert status == 0 and "right only up to scale" in said


def record_with(concern, state, *spans):
    t, health = np.arange(600) / 10, np.zeros(600, HEALTH)
    for first, last in spans:
        health[(t >= first) & (t < last)] = state, 0, False, concern, 1.0, 4.0, 0.0
    return Record((t * SECOND).astype(int), health, 0, 600, 60.0, 0, 500, 2.0, Counter())


@pytest.mark.parametrize(
    ("concern", "state", "begins"),
    [
        (0, 0, "good. You can use the track."),
        (Concern.NO_GPS, 1, "degraded. You can use the track, but check its protection radius"),
        (Concern.NO_IMU, 1, "degraded. Before you use the track, read what to do about each"),
        (Concern.UNCERTAIN, 2, "lost. Do not use the pose at 7 s and from 20 to 40 s. To see why"),
    ],
)
def test_the_verdict_begins_with_what_to_do(concern, state, begins):
    record = record_with(concern, state, (7.0, 7.2), (20.0, 40.0))
    verdict = str(record.verdict(record.findings()))
    assert verdict.startswith(begins) and "from 7 to 7" not in verdict


def test_the_verdict_says_when_the_poses_end_before_the_frames():
    record = record_with(0, 0)
    assert "no pose after" not in str(record.verdict([]))
    assert "There is no pose after 60 s." in str(replace(record, duration=70.0).verdict([]))
