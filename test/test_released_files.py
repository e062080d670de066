"""What users stored with each release still opens whole.

Each folder of released/ was written by that commit's own code: `simulate` with the flags below, and
then `run`. Only report.html and map.las, which nothing of ours reads, are left out.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from vslam_observer_ros.cli.main import main
from vslam_observer_ros.errors import InputError
from vslam_observer_ros.files.tum import read_tum
from vslam_observer_ros.mapping.recognition.stored import read_map, write_map
from vslam_observer_ros.parameters import files
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.parameters.values import flatten, updated

RELEASED = Path(__file__).parent / "released"
FIRST, SECOND, THIRD = RELEASES = [RELEASED / name for name in ("261352a", "3c5ae14", "4e0bfa0")]
FLIGHT = ["--duration", "6", "--size", "320x240", "--rate", "10", "--tilt", "70"]
PIXEL = 1700000005.9, 160, 150
every_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
with_a_map = pytest.mark.parametrize("release", RELEASES[1:], ids=lambda path: path.name)


@pytest.fixture(scope="module")
def flight(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released") / "flight"
    assert main(["simulate", *FLIGHT, "--out", str(folder)]) == 0
    return folder


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text())


def holds(parameters, values):
    return json.loads(json.dumps(flatten(parameters))).items() >= values.items()


@every_release
def test_every_parameter_keeps_its_value(release):
    values = files.read_values(release / "parameters.yaml")
    assert len(values) > 50 and holds(files.load("", release / "parameters.yaml"), values)


@every_release
def test_a_run_folder_opens(release):
    summary = summary_of(release / "run")
    assert holds(updated(Parameters(), summary["parameters"]), summary["parameters"])
    for name in ("trajectory.tum", "odometry.tum"):
        assert len(read_tum(release / "run" / name)) == summary["counts"]["poses"] > 50


@with_a_map
def test_what_a_flight_taught_opens(release):
    learnt = summary_of(release / "run")["learnt"]
    assert len(learnt) > 3 and holds(files.load("", release / "run" / "learnt.yaml"), learnt)


@with_a_map
def test_a_stored_map_loses_nothing(release, tmp_path):
    stored = read_map(release / "run", 100)
    write_map(tmp_path / "again.npz", stored)
    with np.load(release / "run" / "map.npz") as before, np.load(tmp_path / "again.npz") as after:
        assert all(np.array_equal(before[name], after[name]) for name in before)
    assert [bool(view.picture) for view in stored.places.views] == [release == THIRD] * 3


@with_a_map
def test_a_flight_with_no_gps_finds_itself_on_a_stored_map(cli, flight, release, tmp_path):
    given = "--map", release / "run", "--gps-outage", "0:99"
    assert cli("run", flight, *given, "--out", tmp_path)[0] == 0
    assert summary_of(tmp_path)["errors"]["truth"]["worst_unfitted_m"] < 5.0


def test_a_run_folder_of_version_one_has_no_map_and_is_not_overwritten(cli, flight, tmp_path):
    folder = shutil.copytree(FIRST / "run", tmp_path / "run")
    with pytest.raises(InputError, match="version 1, which has no stored map"):
        read_map(folder, 100)
    assert "already holds a result" in cli("run", flight, "--out", folder)[1]
    assert cli("run", flight, "--out", folder, "--force")[0] == 0
    assert summary_of(folder).keys() > summary_of(FIRST / "run").keys()


def test_locate_gives_what_that_release_gave(cli):
    status, said = cli("locate", THIRD / "run", *PIXEL)
    assert status == 0 and said.startswith("-35.3013424 149.0007340 590.6 m above the WGS 84")
    assert "run its recording again" in cli("locate", SECOND / "run", *PIXEL)[1]


def test_locate_refuses_another_runs_map_in_a_released_folder(cli, tmp_path):
    folder = shutil.copytree(THIRD / "run", tmp_path / "run")
    shutil.copy(SECOND / "run" / "map.npz", folder)
    status, said = cli("locate", folder, *PIXEL)
    assert status == 1 and "not from the same run" in said
