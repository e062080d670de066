import json
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from evo.core import metrics, sync
from evo.tools import file_interface

from vslam_observer_ros.cli.main import main
from vslam_observer_ros.errors import InputError
from vslam_observer_ros.files.tum import read_tum, write_tum
from vslam_observer_ros.files.writing import whole
from vslam_observer_ros.geometry import geodesy
from vslam_observer_ros.simulation import circle, paper_flight

NAME = "<script>&\"a b';$(x)"
SMALL = ["--size", "320x240", "--rate", "20"]


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    assert (
        main(
            [
                "simulate",
                "--duration",
                "15",
                *SMALL,
                "--format",
                "sqlite3",
                "--out",
                str(folder / "sim"),
            ]
        )
        == 0
    )
    (folder / "sim").rename(folder / NAME)
    assert (
        main(["run", str(folder / NAME), "--out", str(folder / "out"), "--gps-outage", "10:99"])
        == 0
    )
    return folder


def test_two_runs_are_identical(cli, result, tmp_path):
    assert cli("run", result / NAME, "--out", tmp_path, "--gps-outage", "10:99")[0] == 0
    for name in ("trajectory.tum", "odometry.tum", "map.ply"):
        assert (tmp_path / name).read_bytes() == (result / "out" / name).read_bytes()


def test_the_errors_agree_with_evo(result):
    ours = json.loads((result / "out" / "summary.json").read_text())["errors"]["truth"]

    def ape(relation, **alignment):
        paths = result / NAME / "truth.tum", result / "out" / "trajectory.tum"
        truth, estimate = sync.associate_trajectories(
            *map(file_interface.read_tum_trajectory_file, paths), max_diff=1e-3
        )
        if alignment:
            estimate.align(truth, **alignment)
        error = metrics.APE(relation)
        error.process_data((truth, estimate))
        return error.get_statistic(metrics.StatisticsType.rmse)

    position, angle = metrics.PoseRelation.translation_part, metrics.PoseRelation.rotation_angle_deg
    assert ours["rms_after_rigid_fit_m"] == pytest.approx(
        ape(position, correct_scale=False), abs=1e-4
    )
    assert ours["rms_after_similarity_fit_m"] == pytest.approx(
        ape(position, correct_scale=True), abs=1e-4
    )
    assert ours["attitude_rms_deg"] == pytest.approx(ape(angle), abs=1e-3)


def test_a_truth_on_the_earth_is_not_fitted(cli, result, tmp_path):
    truth = read_tum(result / NAME / "truth.tum")
    moved = replace(truth, origin=geodesy.to_geodetic(np.array([30.0, 0.0, 0.0]), truth.origin))
    write_tum(tmp_path / "moved.tum", moved)
    out = tmp_path / "out"
    said = cli("run", result / NAME, "--out", out, "--truth", tmp_path / "moved.tum")[1]
    errors = json.loads((out / "summary.json").read_text())["errors"]["truth"]
    assert "against the truth: it was at most" in said and errors["rms_after_origin_fit_m"] < 1.0
    assert 25.0 < errors["rms_unfitted_m"] < 35.0 and errors["inside_3_sigma_percent"] < 20.0
    (tmp_path / "bad.tum").write_text("# origin: 149 -35 600\n1 0 0 0 0 0 0 1\n")
    status, said = cli(
        "run", result / NAME, "--out", tmp_path / "no", "--truth", tmp_path / "bad.tum"
    )
    assert status == 1 and "line 1: expected `# origin: latitude" in said


def test_the_files_hold_what_the_summary_says(result):
    out = result / "out"
    summary = json.loads((out / "summary.json").read_text())
    assert summary["format_version"] == 2 and summary["gps_outage_s"] == [10, 99]
    assert len(np.loadtxt(out / "odometry.tum")) == summary["counts"]["poses"] > 270
    header, _, body = (out / "map.ply").read_bytes().partition(b"end_header\n")
    count = summary["counts"]["map_points"]
    assert f"element vertex {count}\n".encode() in header and len(body) == 15 * count
    track = json.loads((out / "track.geojson").read_text())["features"][0]["geometry"][
        "coordinates"
    ]
    assert np.allclose(np.array(track)[:, :2], (149.0, -35.3), atol=0.01)


def test_names_stay_text(result):
    page = (result / "out" / "report.html").read_text(encoding="utf-8")
    assert NAME not in page and "&lt;script&gt;" in page
    assert ElementTree.parse(result / "out" / "track.kml").find(".//{*}name").text == NAME


def test_nothing_is_overwritten_unasked(cli, result):
    for command in (
        ["run", result / NAME, "--out", result / "out"],
        ["simulate", "--out", result / "out", "--force"],
    ):
        status, printed = cli(*command)
        assert status == 1 and "choose" in printed
    assert (result / "out" / "summary.json").exists()


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "a").write_text("old")
    with pytest.raises(InputError, match="No space"), whole(tmp_path / "a") as scratch:
        scratch.write_text("ne")
        raise OSError(28, "No space left on device")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    "name", ["absent", "empty", "a.mcap", "a.db3", "a.bag", "a.mp4", "a.txt", "kitti", "euroc"]
)
def test_an_unreadable_recording_gets_one_line(cli, tmp_path, name):
    if "." in name:
        (tmp_path / name).write_bytes(b"not what it seems" * 50)
    elif name != "absent":
        (tmp_path / name / {"empty": "", "kitti": "oxts", "euroc": "mav0/cam0"}[name]).mkdir(
            parents=True
        )
    status, printed = cli("run", tmp_path / name, "--out", tmp_path / "out")
    assert (
        status == 1
        and printed.startswith("error: ")
        and name in printed
        and printed.count("\n") == 1
    )


def test_run_reports_the_findings_of_check(cli, result, tmp_path):
    (tmp_path / "p.yaml").write_text("camera.time_offset: 0.06")
    status, printed = cli("run", result / NAME, "--out", tmp_path, "--params", tmp_path / "p.yaml")
    assert status == 0 and "FAULT camera clock offset" in printed
    assert "<b>camera clock offset" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_demo_and_paper(cli, tmp_path):
    status, printed = cli("demo", "--duration", 6, *SMALL, "--out", tmp_path)
    assert status == 0 and "without GPS" in printed and (tmp_path / "report.html").exists()
    status, printed = cli("paper", "--duration", 12, "--alpha", 50, "--out", tmp_path)
    storage = np.genfromtxt(tmp_path / "storage.csv", delimiter=",", names=True)
    assert np.allclose(storage["l1"], circle.simulate(alpha=50.0).storage[:, 0])
    assert status == 0 and len(list(tmp_path.glob("*.png"))) == 4
    assert float(printed.partition("scale ")[2].partition(",")[0]) == pytest.approx(1.0, abs=0.03)


def test_paper_draws_a_real_recording_against_its_gps(cli, data, tmp_path):
    drive = next(data.glob("kitti/2011_10_03/*_sync"))
    assert cli("paper", drive, "--out", tmp_path)[0] == 0
    track = np.loadtxt(tmp_path / "flight_track.csv", delimiter=",", skiprows=1)
    assert len(track) > 130 and np.abs(track[:, 1:4] - track[:, 4:]).mean() < 2.0
    assert len((tmp_path / "flight_map.csv").read_text().splitlines()) > 300


def test_the_flights_figure_shows_its_landmarks():
    points = np.random.default_rng(0).uniform(0.0, 100.0, (200, 3))
    flown = paper_flight.Experiment(
        np.arange(2), points[:2], points[:2], points, np.arange(200), 1, 0
    )
    assert len(paper_flight.draw_map(flown).axes[0].collections[0].get_offsets()) > 150


def test_the_closed_loop_names_a_simulator_that_is_not_there(cli, tmp_path):
    status, said = cli("bench", "--suite", "sitl", "--copter", tmp_path / "x", "--out", tmp_path)
    assert status == 1 and "is not a program" in said
