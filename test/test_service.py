"""The systemd units, as far as they can be held without systemd."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from vslam_observer_ros.parameters.launch_arguments import ARGUMENTS, parameters_from

ROOT = Path(__file__).parents[1]


def entries(path):
    text = path.read_text().replace("\\\n", " ")
    return dict(re.findall(r"^(\w+)=(.*)$", text, re.MULTILINE))


UNITS = {path.name: entries(path) for path in (ROOT / "config").glob("*.service")}
MAIN, SETTINGS = UNITS["vslam-observer.service"], entries(ROOT / "config" / "vslam-observer.env")


def command(unit, settings):
    """Its ExecStart. systemd splits a word `$NAME` into that setting's words, and `$$` is `$`."""
    words = []
    for word in shlex.split(unit["ExecStart"]):
        is_setting = re.fullmatch(r"\$\w+", word)
        words += shlex.split(settings[word[1:]]) if is_setting else [word.replace("$$", "$")]
    return words


def run(name, folder, **changes):
    """Runs a unit's command with only its settings, and a setup file that leads to this Python."""
    (setup := folder / SETTINGS["SETUP"]).parent.mkdir(parents=True)
    setup.write_text(f"export PATH='{Path(sys.executable).parent}':$PATH PYTHONPATH='{ROOT}'")
    settings = SETTINGS | changes
    words = command(UNITS[name], settings)
    return subprocess.run(words, cwd=folder, env=settings, capture_output=True, text=True)


def test_the_shared_memory_outlasts_the_users_last_login():
    # The plus runs it as root. A unit's %u would be root too, so it must be the variable.
    assert MAIN["ExecStartPre"] == "+/usr/bin/loginctl enable-linger ${USER}"
    assert "systemd-logind.service" in MAIN["After"].split()


def test_the_link_and_the_camera_start_too_and_each_restarts_for_ever():
    others = {"vslam-link.service", "vslam-camera.service"}
    assert others <= UNITS.keys() and others <= set(MAIN["Wants"].split())
    for unit in UNITS.values():
        assert (unit["Restart"], unit["StartLimitIntervalSec"]) == ("always", "0")
        assert all(unit[key] == MAIN[key] for key in ("User", "EnvironmentFile"))
    assert MAIN["EnvironmentFile"] in (ROOT / "docs" / "install.md").read_text()


def test_the_link_gets_the_domain(tmp_path):
    done = run("vslam-link.service", tmp_path, LINK="printenv ROS_DOMAIN_ID")
    assert done.stdout == "0\n", done.stderr


@pytest.mark.parametrize(
    ("distro", "variable"),
    [("jazzy", "FASTRTPS_DEFAULT_PROFILES_FILE"), ("kilted", "FASTDDS_DEFAULT_PROFILES_FILE")],
)
def test_the_camera_gets_the_profile_for_large_images(tmp_path, distro, variable):
    done = run("vslam-camera.service", tmp_path, CAMERA=f"printenv {variable}", ROS_DISTRO=distro)
    assert done.stdout == f"{ROOT}/config/fastdds_large_images.xml\n", done.stderr


def test_a_camera_command_that_cannot_run_is_named(tmp_path):
    done = run("vslam-camera.service", tmp_path, CAMERA="no_such_driver")
    assert done.returncode == 1 and "cannot run 'no_such_driver'" in done.stderr


def test_the_launch_arguments_feed_the_autopilot(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "rig.yaml").write_text("camera.mount: [0.1, 0.0, -0.05, 0.0, 60.0, 0.0]")
    words = command(MAIN, SETTINGS)
    given = dict(word.split(":=") for word in words[words.index("live.launch.py") + 1 :])
    assert given.keys() <= ARGUMENTS.keys()
    assert parameters_from(given)["output.autopilot"] is True
