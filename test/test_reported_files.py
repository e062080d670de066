"""Files that users have, in ../shared/data, and the files that the releases wrote."""

import numpy as np
import pytest

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.files.calibration import read_calibration
from vslam_observer_ros.geometry import geodesy, se3
from vslam_observer_ros.measurements import SECOND, Fix, Imu, Mount, Pressure
from vslam_observer_ros.parameters import files, launch_arguments
from vslam_observer_ros.recordings.logged_video import LOG_KINDS


def log(path, kind):
    return [item for item in LOG_KINDS[path.suffix.lower()](path) if isinstance(item, kind)]


@pytest.mark.parametrize(
    ("name", "has_mount", "shift"),
    [
        ("camchain.yaml", True, 0.0),
        ("orb_slam3.yaml", True, 0.0),
        ("vins_fusion.yaml", True, -0.06),
        ("vins_mono.yaml", True, -0.06),
        ("opencv.xml", False, 0.0),
        ("ost.txt", False, 0.0),
        ("calib.npz", False, 0.0),
    ],
)
def test_calibrations_of_other_tools(data, name, has_mount, shift):
    file = read_calibration(data / "reported" / name, topic="/camera/image_raw")
    camera = file.camera
    assert (camera.fx, camera.fy, camera.cx, camera.cy) == pytest.approx((395, 397, 324.5, 236.2))
    assert (
        camera.distortion[:4] == pytest.approx((-0.12, 0.03, 4e-4, -3e-4))
        and file.time_shift == shift
    )
    assert (file.T_imu_camera is not None) == has_mount
    if has_mount:
        assert se3.to_mount(file.T_imu_camera)[[0, 1, 2, 4]] == pytest.approx(
            (0.25, 0.02, -0.04, 50), abs=0.2
        )


def test_a_calibration_runs_no_code_and_expands_nothing(tmp_path):
    np.savez(tmp_path / "c.npz", mtx=np.array([print], object))
    (tmp_path / "c.xml").write_text('<?xml version="1.0"?><!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>')
    for name, cause in (("c.npz", "plain NumPy"), ("c.xml", "DOCTYPE")):
        with pytest.raises(InputError, match=cause):
            read_calibration(tmp_path / name)


def test_ardupilot_logs(data):
    old = log(data / "reported" / "copter_3.3.bin", Imu)
    assert np.median(np.diff([m.stamp for m in old])) == SECOND / 50
    assert np.median([m.accel[2] for m in old]) == pytest.approx(9.8, abs=0.5)
    fixes = log(data / "reported" / "second_gps.bin", Fix)
    assert len(fixes) == 131 and fixes[0].sigma[0] == pytest.approx(1.6)


@pytest.mark.parametrize(
    ("name", "count", "last", "place", "height"),
    [
        ("air2s.srt", 17, 0.533, (41.424724, 2.234156), 117.0),
        ("air3S.SRT", 5, 0.066, (34.270373, -84.176160), 0.0),
        ("avata2.SRT", 2, 0.033, (39.906217, 116.391305), 91.2),
        ("broken_incomplete.SRT", 19, 19.0, (-34.7383, -58.4563), 20.1),
        ("matrice_300.srt", 381, 380.0, (36.6146, -6.1120), 0.3),
        ("mavic_air2.srt", 25, 0.4, (41.420684, 2.162162), 27.3),
        ("mavic_mini.SRT", 117, 116.0, (48.0771, -121.7458), 200.7),
        ("mavic_pro.SRT", 468, 468.0, (-20.2533, 149.0251), 1.9),
        ("mini4pro.SRT", 2, 0.033, (59.0, 18.0), 1.0),
        ("old_format.SRT", 468, 468.0, (-20.2533, 149.0251), 1.9),
        ("p4_rtk.SRT", 55, 54.0, (-34.237922, -58.851745), 85.8),
        ("p4p_sample.SRT", 5, 4.0, (47.4692, 8.2090), 45.6),
    ],
)
def test_subtitles(data, name, count, last, place, height):
    fixes, pressures = (log(data / "subtitles" / name, kind) for kind in (Fix, Pressure))
    assert (len(fixes), fixes[-1].stamp, *fixes[0].geodetic[:2]) == (
        count,
        round(last * SECOND),
        *place,
    )
    assert geodesy.pressure_height(pressures[0].pascals) == pytest.approx(height)


def test_subtitles_with_a_gimbal_or_without_gps(data):
    mount = log(data / "subtitles" / "p4_rtk.SRT", Mount)[0]
    assert se3.to_mount(mount.T_body_sensor)[4] == pytest.approx(24.4)
    assert all(fix.geodetic[:2].all() for fix in log(data / "subtitles" / "neo2_no_gps.SRT", Fix))
    with pytest.raises(InputError, match="holds no positions: this model writes none"):
        log(data / "subtitles" / "mavic_air.SRT", Fix)


def test_an_airdata_export(data):
    export = LOG_KINDS[".csv"](data / "reported" / "airdata.csv")
    assert export.filming()[-1] == (158_300_000_000, 179_900_000_000)
    last = [item for item in export if isinstance(item, Fix)][-1]
    assert last.geodetic == pytest.approx((54.8393635, -29.9995317, 150.64), abs=1e-3)


def test_parameter_files_of_the_ros_tools(data):
    folder = data / "reported"
    assert files.load("", folder / "params_dumped.yaml").camera.mount == ()
    assert files.load("", folder / "params_with_other_nodes.yaml").tracker.features == 200
    pitches = [
        files.load("", folder / "params_two_aircraft.yaml", n).camera.mount[4]
        for n in ("uav1", "/uav2")
    ]
    assert pitches == [50, 90]
    with pytest.raises(InputError, match="/uav1, /uav2; choose one"):
        files.load("", folder / "params_two_aircraft.yaml")


def test_launch_arguments_are_obeyed_or_named(tmp_path):
    (tmp_path / "p.yaml").write_text("/**: {ros__parameters: {use_sim_time: true, imu.axes: FRD}}")
    given = {"preset": "", "params": str(tmp_path / "p.yaml"), "tf": "0"}
    assert launch_arguments.parameters_from(given) == {"imu.axes": "frd", "output.tf": False}
    assert launch_arguments.uses_sim_time(given, "tracker")
    assert not launch_arguments.uses_sim_time(given | {"use_sim_time": "false"}, "tracker")
    assert "did you mean params:=" in launch_arguments.misspelt(["rviz", "params_file"])[0]
    with pytest.raises(InputError, match="neither true nor false"):
        launch_arguments.switch("rviz", "please")
    with pytest.raises(InputError, match="cannot reach this autopilot"):
        launch_arguments.parameters_from(
            {"preset": "ardupilot_dds", "params": "", "autopilot": "true"}
        )


@pytest.mark.parametrize(("word", "meant"), [("ns", "namespace"), ("gps", "fix")])
def test_another_word_for_a_launch_argument_is_named(word, meant):
    assert f"did you mean {meant}:=" in launch_arguments.misspelt([word])[0]


def test_parameters_of_another_aircraft_are_not_ignored_silently(tmp_path):
    path = tmp_path / "dumped.yaml"
    path.write_text("/uav1/vslam_tracker:\n  ros__parameters:\n    tracker.features: 90\n")
    given = {"params": str(path), "namespace": "uav2"}
    assert "no section matches our nodes in /uav2" in launch_arguments.unmatched_sections(given)
    assert not launch_arguments.unmatched_sections(given | {"namespace": "uav1"})


def test_a_parameter_file_may_be_nearly_all_blank_lines(tmp_path):
    path = tmp_path / "blank.yaml"
    path.write_text("\n" * 200_000 + "tracker.features: 90\n")
    assert files.load("", path).tracker.features == 90
