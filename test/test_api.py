"""The examples of docs/python.md."""

import re
from inspect import signature
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest

import vslam_observer_ros
from vslam_observer_ros import InputError, load_parameters, open_recording

PAGE = (Path(__file__).parents[1] / "docs" / "python.md").read_text(encoding="utf-8")
RECORDING, SENSORS, OBSERVER = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)


def printed(example, capsys):
    exec(example, names := {})
    return np.loadtxt(capsys.readouterr().out.splitlines()), names


def test_a_recording(cli, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cli("simulate", "--out", "flight", "--duration", 3, "--size", "320x240")[0] == 0
    positions, names = printed(RECORDING, capsys)
    assert len(positions) > 30 and len(names["points"]) > 50
    assert 15 < np.linalg.norm(positions[-1] - positions[0]) < 60  # under 3 s at about 15 m/s


def test_ones_own_sensors(capsys):
    positions, _ = printed(SENSORS, capsys)
    assert len(positions) > 15 and np.abs(positions).max() < 0.1


def test_the_observer_alone(capsys):
    positions, names = printed(OBSERVER, capsys)
    assert np.allclose(positions, names["points"], atol=0.01)
    observer = names["observer"]
    in_camera = observer.in_view().moved(np.linalg.inv(observer.X.A)).positions
    assert np.allclose(in_camera, names["sights"], atol=0.01)


def test_what_a_release_offered_is_still_there_with_its_arguments_in_order():
    for line in (Path(__file__).parent / "released" / "python.txt").read_text().splitlines():
        name, *arguments = line.split()
        member = attrgetter(name)(vslam_observer_ros)
        assert not arguments or list(signature(member).parameters)[: len(arguments)] == arguments


def test_every_offered_name_is_documented():
    assert all(getattr(vslam_observer_ros, n) and n in PAGE for n in vslam_observer_ros.__all__)


def test_bad_input_is_named_at_once(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        open_recording(tmp_path / "none")
    with pytest.raises(InputError, match=r"did you mean tracker\.features"):
        load_parameters(values={"tracker.featurs": 90})
