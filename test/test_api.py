import re
from pathlib import Path

import numpy as np
import pytest

from vslam_observer_ros.api import InputError, estimates


def test_the_example_in_the_docs_prints_a_flight(cli, capsys, tmp_path, monkeypatch):
    page = (Path(__file__).parents[1] / "docs" / "python.md").read_text()
    monkeypatch.chdir(tmp_path)
    assert cli("simulate", "--out", "flight", "--duration", 3, "--size", "320x240")[0] == 0
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], {})
    positions = np.loadtxt(capsys.readouterr().out.splitlines())
    assert len(positions) > 30
    assert 15 < np.linalg.norm(positions[-1] - positions[0]) < 60  # under 3 s at about 15 m/s


def test_a_missing_recording_is_named_at_once(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        estimates(tmp_path / "none")
