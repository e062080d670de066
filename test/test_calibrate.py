"""``calibrate`` finds a rig from nothing, and gives nothing that the flight does not show."""

import pytest
from flights import measurements, save_bag, synthetic

from vslam_observer_ros.checks.alignment import in_words
from vslam_observer_ros.errors import InputError
from vslam_observer_ros.geometry import se3
from vslam_observer_ros.measurements import Calibration, Mount
from vslam_observer_ros.offline.calibrating import calibrate
from vslam_observer_ros.offline.known_rigs import calibration_errors, euroc_errors
from vslam_observer_ros.parameters import files
from vslam_observer_ros.parameters.calibration import declared_calibration
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.simulation.bad_sensors import without
from vslam_observer_ros.simulation.random_rigs import unknown_rig


def test_a_hobby_rig_with_a_fisheye_is_found():
    simulation = unknown_rig(7, duration=30.0)
    assert simulation.camera.model == "equidistant"
    focal, mount, clock, is_fisheye = calibration_errors(simulation)
    assert is_fisheye and focal < 0.5 and mount < 1.0 and clock < 5.0


def test_the_files_are_read_back_and_are_replaced_only_with_force(cli, tmp_path):
    bag = save_bag(tmp_path / "bag", without(measurements(duration=20.0), (Calibration, Mount)))
    (tmp_path / "rig.yaml").write_text("mine")
    status, printed = cli("calibrate", bag, "--out", tmp_path)
    assert status == 1 and "--force" in printed and (tmp_path / "rig.yaml").read_text() == "mine"

    status, printed = cli("calibrate", bag, "--out", tmp_path, "--force")
    assert status == 0 and "a pinhole" in printed, printed
    parameters = files.load("", tmp_path / "rig.yaml")
    assert declared_calibration(parameters).camera.fx == pytest.approx(200.0, rel=0.005)
    assert parameters.camera.mount[3:] == pytest.approx((0.0, 70.0, 0.0), abs=1.0)
    assert parameters.camera.time_offset == pytest.approx(0.0, abs=0.003)


@pytest.mark.parametrize(
    "flight",
    [{"calm": True, "bank": 0.0}, {"gimbal": True, "tilt": 45.0, "calm": True, "bank": 0.0}],
    ids=str,
)
def test_a_flight_that_does_not_show_the_lens_gives_none(flight):
    items = synthetic(duration=12.0, rate=10.0, **flight)[1]
    with pytest.raises(InputError, match="Fly for a minute"):
        calibrate(items, Parameters())


def test_euroc_with_its_calibration_hidden(data):
    focal, mount, next_run = euroc_errors(data / "euroc_mh01")
    assert focal < 2.0 and mount < 1.0 and next_run < 0.1


@pytest.mark.parametrize("command", ["calibrate", "check"])
def test_karma_does_not_show_its_mount(cli, data, tmp_path, command):
    folder = data / "karma"
    given = ["--calibration", folder / "camera.yaml"] if command == "check" else ["--out", tmp_path]
    status, printed = cli(
        command, folder / "karma.mp4", "--telemetry", folder / "telemetry.csv", *given
    )
    assert status == 1 and "Fly for a minute" in printed and "camera.mount:" not in printed
    assert not list(tmp_path.iterdir())


def test_a_mount_that_looks_straight_down_is_put_in_words():
    words = in_words(se3.from_mount((0.0, 0.0, 0.0, -165.0, 87.3, -166.0)))
    assert words == "looks 87.3° down, with the top of the image 1.0° right of the nose"
