import re
from pathlib import Path

import pytest
import yaml

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.files.text import read_yaml
from vslam_observer_ros.parameters import files, launch_arguments
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.parameters.reference import page
from vslam_observer_ros.parameters.values import DEFAULTS, flatten, updated

ROOT = Path(__file__).parents[1]


def test_defaults_obey_their_own_rules():
    assert updated(Parameters(), DEFAULTS) == Parameters()


def test_numbers_take_their_parameters_type():
    values = flatten(
        updated(Parameters(), {"observer.k": 5, "tracker.features": 90.0, "imu.gyro_noise": "1e-3"})
    )
    assert [
        repr(values[name]) for name in ("observer.k", "tracker.features", "imu.gyro_noise")
    ] == ["5.0", "90", "0.001"]


@pytest.mark.parametrize(
    ("name", "value", "advice"),
    [
        ("tracker.featurs", 100, "did you mean tracker.features"),
        ("features", 100, "did you mean tracker.features"),
        ("observer.gains", "ricatti", "did you mean riccati"),
        ("tracker.features", 3, "from 20 to 5000"),
        ("tracker.features", 99.5, "whole number"),
        ("observer.k", True, "a number"),
        ("observer.k", float("nan"), "a number"),
        ("output.tf", "yes please", "true or false"),
        ("camera.mount", [0, 90], "6 numbers"),
        ("gps.origin", [149.0, -35.0, 600.0], "latitude"),
    ],
)
def test_mistakes_are_refused_with_advice(name, value, advice):
    with pytest.raises(InputError, match=advice):
        updated(Parameters(), {name: value})


@pytest.mark.parametrize(
    "preset", sorted((ROOT / "config").glob("*.yaml")), ids=lambda path: path.stem
)
def test_a_preset_lists_only_what_differs(preset):
    values = flatten(files.load(preset.stem))
    assert {name for name in values if values[name] != DEFAULTS[name]} == {
        *files.read_values(preset)
    }


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "# 5°\r\ntracker.features: 90\r\n",
        "tracker:\n  features: 90\n",
        "/**:\n  ros__parameters:\n    use_sim_time: true\n    tracker: {features: 90}\n",
        "uav:\n  vslam_tracker:\n    ros__parameters:\n      tracker.features: 90\n",
    ],
)
def test_parameter_files_as_people_save_them(tmp_path, text, encoding):
    (tmp_path / "p.yaml").write_bytes(text.encode(encoding))
    assert files.load("light", tmp_path / "p.yaml").tracker.features == 90


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a: !!python/object/apply:os.getcwd []", "bad YAML"),
        ("a: 1\na: 2", "line 2.*twice"),
        ("a: " + "[" * 5000, "levels"),
        ("a: &a [*a]", "values"),
        (
            "a0: &a0 [1]\n" + "".join(f"a{k}: &a{k} [{f'*a{k - 1},' * 9}]\n" for k in range(1, 12)),
            "values",
        ),
        ("#" * (2 << 20), "MiB"),
        ("- 1", "name: value"),
    ],
    ids=["code", "duplicate", "deep", "endless", "aliases", "large", "list"],
)
def test_unsafe_or_huge_yaml_is_refused(tmp_path, text, cause):
    (tmp_path / "p.yaml").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_yaml(tmp_path / "p.yaml")


def test_launch_arguments_override_the_file_and_the_preset(tmp_path):
    (tmp_path / "p.yaml").write_text("topics.fix: /fix\ncamera.mask: mask.png")
    given = {
        "preset": "mavros",
        "params": str(tmp_path / "p.yaml"),
        "imu": "/imu",
        "tf": "False",
        "rate": "2",
    }
    values = launch_arguments.parameters_from(given)
    assert (
        values["topics.imu"],
        values["topics.fix"],
        values["output.tf"],
        values["player.rate"],
    ) == ("/imu", "/fix", False, 2.0)
    assert values["topics.velocity"].endswith("raw/gps_vel") and values["camera.mask"] == str(
        tmp_path / "mask.png"
    )


def test_the_dds_profile_respects_the_users_settings():
    assert "large_images" in str(launch_arguments.environment({}))
    assert "one_machine" in str(launch_arguments.environment({"ROS_LOCALHOST_ONLY": "1"}))
    assert launch_arguments.environment({"FASTDDS_DEFAULT_PROFILES_FILE": "mine.xml"}) == {}


def test_the_reference_page_is_current():
    assert (ROOT / "docs" / "parameters.md").read_text(encoding="utf-8") == page()


def test_parameter_examples_in_the_docs_load(tmp_path):
    blocks = [
        b
        for path in ROOT.glob("docs/*.md")
        for b in re.findall(r"```yaml\n(.*?)```", path.read_text(encoding="utf-8"), re.S)
    ]
    assert blocks
    for block in blocks:
        (tmp_path / "p.yaml").write_text(yaml.dump(yaml.safe_load(block)))
        assert files.load("", tmp_path / "p.yaml") != Parameters()
