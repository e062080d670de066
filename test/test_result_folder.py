"""No result is lost or mixed with another, however a run ends."""

import csv
import json
import os
import shutil
import signal
import subprocess
import sys

import laspy
import numpy as np
import pytest
from flights import measurements, save_bag

from vslam_observer_ros.cli.main import main
from vslam_observer_ros.files.writing import scratch_in
from vslam_observer_ros.health import Concern, reasons
from vslam_observer_ros.nodes.processes import stop_requests
from vslam_observer_ros.offline import results
from vslam_observer_ros.offline.verdict import HEALTH

# A run in a process of its own, which first does some ``setup``.
RUN = """
import os, signal, sys, tqdm
from vslam_observer_ros.cli.main import main
from vslam_observer_ros.offline import results
{setup}
sys.exit(main(sys.argv[1:]))"""
# The signal comes at a known frame, and again while the files are written.
SIGNAL_TWICE = """
frames, write_ply = iter(range(10**6)), results.write_ply
update = tqdm.tqdm.update
tqdm.tqdm.update = lambda bar: next(frames) == 40 and os.kill(os.getpid(), {0}) or update(bar)
results.write_ply = lambda *given: os.kill(os.getpid(), {0}) or write_ply(*given)"""


@pytest.fixture(scope="module")
def bag(tmp_path_factory):
    return save_bag(tmp_path_factory.mktemp("flight") / "bag", measurements(duration=5.0))


@pytest.fixture(scope="module")
def finished(bag):
    assert main(["run", str(bag), "--out", str(bag.parent / "out")]) == 0
    return bag.parent / "out"


@pytest.fixture
def earlier(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "earlier")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text())


def run_apart(setup, *arguments, **streams):
    command = [sys.executable, "-c", RUN.format(setup=setup), "run", *arguments]
    return subprocess.run(command, text=True, **streams or {"capture_output": True})


def test_a_reason_with_a_comma_is_one_cell(tmp_path):
    health = np.array([(1, 1, True, concern, 2.0, 9.0, 0.0) for concern in Concern], HEALTH)
    results._write_health(tmp_path / "health.csv", np.arange(len(health)), health)
    with (tmp_path / "health.csv").open(newline="") as file:
        rows = list(csv.reader(file))
    assert {len(row) for row in rows} == {7} and any("," in row[5] for row in rows)
    assert [row[5] for row in rows[1:]] == ["; ".join(reasons(c, True)) for c in Concern]


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
def test_a_signal_keeps_what_was_computed(bag, finished, tmp_path, number):
    setup = "signal.signal(signal.SIGHUP, signal.SIG_DFL)" + SIGNAL_TWICE.format(int(number))
    process, summary = run_apart(setup, bag, "--out", tmp_path), summary_of(tmp_path)
    assert process.returncode == 128 + number and "Traceback" not in process.stderr
    assert summary["interrupted"] and summary["counts"]["frames"] == 40
    assert contents(tmp_path).keys() == contents(finished).keys() - {"smoothed.tum"}


def test_ctrl_c_with_force_keeps_the_earlier_result_and_the_fragment(bag, finished, earlier):
    (earlier / "incomplete-1").mkdir()
    reader, writer = os.pipe()
    os.close(reader)  # as when the same Ctrl-C has ended `tee`
    setup = "from vslam_observer_ros.cli import common; common._QUIET_START.clear()"
    streams = {"stdout": subprocess.PIPE, "stderr": writer}
    setup += SIGNAL_TWICE.format(int(signal.SIGINT))
    process = run_apart(setup, bag, "--out", earlier, "--force", **streams)
    os.close(writer)
    assert contents(earlier) == contents(finished)
    assert f"this incomplete one is in {earlier}/incomplete-2" in process.stdout
    assert summary_of(earlier / "incomplete-2")["counts"]["frames"] == 40


def test_nohup_is_respected():
    before = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    with stop_requests() as received:
        signal.raise_signal(signal.SIGHUP)
    signal.signal(signal.SIGHUP, before)
    assert not received


def test_a_second_run_into_a_folder_is_refused(cli, bag, tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "out")
    with results.claim(tmp_path / "out", overwrite=False):
        for arguments in (["run", bag], ["run", bag, "--force"], ["demo"]):
            status, said = cli(*arguments, "--out", tmp_path / "link")
            assert status == 1 and "another run is writing" in said
    assert not list((tmp_path / "out").iterdir())


def test_the_next_run_clears_what_a_killed_one_left(cli, bag, finished, earlier):
    setup = "results.write_ply = lambda *_: os.kill(os.getpid(), signal.SIGKILL)"
    assert run_apart(setup, bag, "--out", earlier, "--force").returncode == -signal.SIGKILL
    assert contents(earlier) == contents(finished) and list(earlier.glob(".partial-*/health.csv"))
    assert cli("run", bag, "--out", earlier, "--force")[0] == 0
    assert {path.name for path in earlier.iterdir()} == contents(finished).keys()


def test_files_that_are_still_being_written_are_not_cleared(tmp_path):
    with scratch_in(tmp_path) as busy, results.claim(tmp_path, overwrite=False):
        assert busy.is_dir()


def test_one_output_that_fails_loses_no_other(cli, bag, finished, tmp_path, monkeypatch):
    def overflow(path, *_):
        path.write_bytes(b"LASF")
        raise OverflowError("values do not fit")

    monkeypatch.setattr(results, "write_las", overflow)
    status, said = cli("run", bag, "--out", tmp_path)
    assert status == 1 and "error: map.las could not be written: values do not fit" in said
    assert contents(tmp_path).keys() == contents(finished).keys() - {"map.las"}
    assert any("map.las" in note for note in summary_of(tmp_path)["notes"])


def test_an_earlier_result_outlives_a_full_disk(cli, bag, finished, earlier, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(results, "write_text", full)
    status, said = cli("run", bag, "--out", earlier, "--force", "--gps-outage", "3:9")
    assert status == 1 and "No space left" in said and contents(earlier) == contents(finished)
    assert (earlier / "incomplete-1" / "trajectory.tum").exists()


def test_the_point_cloud_keeps_to_las_1_4(finished):
    cloud = laspy.read(finished / "map.las")
    assert set(cloud.return_number) == set(cloud.number_of_returns) == {1}
    assert cloud.header.number_of_points_by_return[0] == len(cloud) > 100
    (system,) = cloud.header.vlrs.get("WktCoordinateSystemVlr")
    assert system.string.startswith("PROJCS[") and cloud.header.global_encoding.wkt
    assert cloud.header.parse_crs().to_epsg() == 32755


def test_locate_refuses_the_map_of_another_run(cli, earlier):
    """The other map has the same origin and as many points."""
    where = np.loadtxt(earlier / "trajectory.tum")[-1, 0], 160, 150
    assert cli("locate", earlier, *where)[0] == 0
    arrays = dict(np.load(earlier / "map.npz"))
    np.savez(earlier / "map.npz", **arrays | {"positions": arrays["positions"] - 5})
    status, said = cli("locate", earlier, *where)
    assert status == 1 and "not from the same run" in said
