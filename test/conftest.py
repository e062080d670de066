import os
from importlib.util import find_spec
from pathlib import Path

import pytest

from vslam_observer_ros.threads import start_with_one_blas_thread

start_with_one_blas_thread()

# On an aircraft's computer only what rosdep installs may be there.
_OFFLINE = (
    "av",
    "evo",
    "hypothesis",
    "mcap",
    "playwright",
    "plotly",
    "pymavlink",
    "pyulog",
    "rosbags",
)
if not all(map(find_spec, _OFFLINE)):
    assert not os.environ.get("CI"), "the offline tools' libraries are missing"
    _BARE = ("test_geometry.py", "test_observer_theory.py", "test_parameters.py")
    collect_ignore = [
        p.name for p in Path(__file__).parent.glob("test_*.py") if p.name not in _BARE
    ]


@pytest.fixture
def data():
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real recordings are not in ../shared/data")
    return folder


@pytest.fixture
def cli(capsys):
    """Runs a command in this process, and returns its status and all that it printed."""
    from vslam_observer_ros.cli.main import main

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        return status, printed.err + printed.out

    return run


@pytest.fixture
def rig(tmp_path):
    from ros import Rig  # only the tests of the nodes need ROS

    made = Rig(tmp_path)
    yield made
    made.close()
