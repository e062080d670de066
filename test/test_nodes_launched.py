"""The launch files under the real launch. It has no wheel, so this needs a full ROS 2."""

import os
import subprocess
import sys

import pytest
from flights import arrivals

from vslam_observer_ros.parameters import files
from vslam_observer_ros.recordings.bag_writer import write_bag

pytest.importorskip("launch_ros")

# What `ros2 launch` does, without its command line.
LAUNCH = """
import sys
from launch import LaunchDescription, LaunchService
from launch.actions import IncludeLaunchDescription

service, given = LaunchService(), [word.split(":=") for word in sys.argv[2:]]
included = IncludeLaunchDescription(sys.argv[1], launch_arguments=given)
service.include_launch_description(LaunchDescription([included]))
sys.exit(service.run())
"""


def launch(name, *words):
    file = files.share_folder() / "launch" / f"{name}.launch.py"
    done = subprocess.run(
        [sys.executable, "-c", LAUNCH, file, *words],
        env=os.environ | {"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST", "ROS_DOMAIN_ID": "87"},
        capture_output=True,
        text=True,
        timeout=120,
        check=False,
    )
    return done.returncode, done.stdout + done.stderr


@pytest.fixture
def bag(tmp_path):
    write_bag(tmp_path / "bag", arrivals(duration=3.0))
    return tmp_path / "bag"


@pytest.mark.parametrize("word", ["map:=nosuch", "calibration:=nosuch.yaml", "imagery:=nosuch"])
def test_a_file_that_is_not_there_ends_the_launch(word):
    status, said = launch("live", word)
    assert status and "nosuch" in said, said


def test_a_replay_ends_by_itself_and_names_a_word_that_it_does_not_know(bag):
    status, said = launch("replay", f"recording:={bag}", "ns:=uav1")
    assert not status and "did you mean namespace:=" in said, said


def test_a_replay_that_starts_late_ends_with_a_summary_and_a_map(bag, tmp_path):
    """The file's start must outlive the default that `--show-args` prints."""
    (params := tmp_path / "p.yaml").write_text("player.start_offset: 0.5\n")
    words = f"recording:={bag}", f"params:={params}", f"map_folder:={tmp_path}", "gps_outage:=2:30"
    status, said = launch("replay", *words)
    assert not status and "playing from 0.5 s" in said and said.count("summary: ") == 1, said
    assert len(list(tmp_path.glob("map_*.ply"))) == 1 and "]: no " not in said


def test_a_damaged_recording_is_a_failure(tmp_path):
    (damaged := tmp_path / "damaged.mcap").write_bytes(b"not a recording")
    status, said = launch("replay", f"recording:={damaged}")
    assert status and "error: " in said and damaged.name in said, said


def test_a_replay_refuses_the_types_of_px4(bag):
    status, said = launch("replay", f"recording:={bag}", "preset:=px4")
    assert status and "px4" in said, said
