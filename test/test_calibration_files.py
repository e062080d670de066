import json

import numpy as np
import pytest

from vslam_observer_ros.egomotion.rig import Rig
from vslam_observer_ros.errors import InputError
from vslam_observer_ros.files.calibration import read_calibration
from vslam_observer_ros.geometry.camera import Camera
from vslam_observer_ros.parameters.calibration import declared_calibration
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.parameters.values import updated

K, D = "[400, 0, 321, 0, 410, 239, 0, 0, 1]", "[-0.1, 1e-2, 0, 0]"
SIZE = "image_width: 640\nimage_height: 480\n"
PINHOLE = f"intrinsics: [400, 410, 321, 239]\nresolution: [640, 480]\ndistortion_coeffs: {D}\n"
KALIBR = "cam0:\n" + "".join(
    f"  {line}\n"
    for line in (
        *PINHOLE.splitlines(),
        "distortion_model: radtan",
        "T_cam_imu: [[0, -1, 0, 0], [0, 0, -1, 0], [1, 0, 0, -0.2], [0, 0, 0, 1]]",
        "timeshift_cam_imu: 0.02",
    )
)
FORMATS = {
    "ros": (
        f"{SIZE}camera_matrix: {{data: {K}}}\ndistortion_model: plumb_bob\n"
        f"distortion_coefficients: {{data: {D}}}"
    ),
    "opencv": (
        f"%YAML:1.0\n---\n{SIZE}camera_matrix: !!opencv-matrix\n  dt: d\n  "
        f"data: {K}\ndist_coeffs: {D[:-1]}, 0]"
    ),
    "euroc": f"# 5°\ncamera_model: pinhole\n{PINHOLE}distortion_model: radial-tangential",
    "kalibr": KALIBR,
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("kind", FORMATS)
def test_each_format_gives_the_same_camera(tmp_path, kind, encoding):
    (tmp_path / "c.yaml").write_bytes(FORMATS[kind].replace("\n", "\r\n").encode(encoding))
    assert read_calibration(tmp_path / "c.yaml").camera == Camera(
        640, 480, 400, 410, 321, 239, "plumb_bob", (-0.1, 0.01)
    )


def test_kalibr_gives_the_mount_and_the_clock(tmp_path):
    (tmp_path / "c.yaml").write_text(KALIBR)
    rig = Rig(updated(Parameters(), {"camera.calibration": str(tmp_path / "c.yaml")}))
    assert rig.clocks.camera == 20_000_000
    assert np.allclose(rig.camera(0)[:3, 2:], [[1, 0.2], [0, 0], [0, 0]])


@pytest.mark.parametrize(
    ("before", "after", "cause"),
    [
        ("400, 410", "400,5, 410,5", "decimal points"),
        ("[-0.1, 1e-2, 0, 0]", "[-0,1, 0,01, 0, 0]", "coefficients"),
        ("radtan", "fov", "fov"),
        ("[0, -1, 0, 0]", "[0, -2, 0, 0]", "rotation"),
        ("distortion_coeffs", "distorsion", "no distortion"),
        ("400", "wide", "not a number"),
    ],
)
def test_mistakes_are_named(tmp_path, before, after, cause):
    (tmp_path / "c.yaml").write_text(KALIBR.replace(before, after))
    with pytest.raises(InputError, match=cause):
        read_calibration(tmp_path / "c.yaml")


def test_every_real_file_loads_or_is_refused_by_its_model(data):
    paths = sorted((data / "calibration").rglob("*.yaml"))
    assert len(paths) >= 20
    for path in paths:
        if "mei" in path.name or "imu_chain" in path.name:
            with pytest.raises(
                InputError, match="'MEI'" if "mei" in path.name else "describes an IMU"
            ):
                read_calibration(path)
        else:
            loaded = read_calibration(path)
            assert 150 < loaded.camera.fx < 800
            assert (loaded.T_imu_camera is not None) == (
                "kalibr" in path.name or "eqvio" in str(path)
            )


@pytest.mark.parametrize("name", ["fisheye_ost.txt", "fisheye_KD.npz"])
def test_four_coefficients_with_no_model_are_asked_about(data, name):
    named = {"camera.calibration": str(data / "reported" / name)}
    with pytest.raises(InputError, match=r"names no model.*camera\.distortion_model"):
        declared_calibration(updated(Parameters(), named))
    told = updated(Parameters(), named | {"camera.distortion_model": "equidistant"})
    assert declared_calibration(told).camera == Camera(
        854, 480, 540, 540, 426.5, 239.5, "equidistant", (-0.02, 0.004, -0.001, 0.0002)
    )


@pytest.mark.parametrize(
    "size",
    [
        "width: 640\nheight: 480",
        "imageWidth: 640\nimageHeight: 480",
        "image_size: [640, 480]",
        "ImageSize: [480, 640]",
    ],
)
def test_the_size_is_read_under_other_names(tmp_path, size):
    (tmp_path / "c.yaml").write_text(f"{size}\nK: {K}\nD: [0, 0, 0, 0, 0]")
    assert read_calibration(tmp_path / "c.yaml").camera == Camera(640, 480, 400, 410, 321, 239)


def test_a_calibration_of_another_size_is_named(data, cli):
    folder = data / "reported"
    said = cli(
        "check", folder / "embedded_subtitles.MP4", "--calibration", folder / "echo_720p.yaml"
    )[1]
    assert "the calibration is for 1280x720 but the images are 160x90" in said


def test_a_transposed_matrix_is_read_and_a_jumbled_one_refused(data, tmp_path):
    assert read_calibration(data / "reported" / "matlab_transposed.yaml").camera == Camera(
        960, 540, 708, 708, 479.5, 269.5, "plumb_bob", (0.01,)
    )
    (tmp_path / "c.yaml").write_text(f"K: [400, 410, 321, 239, 400, 9, 0, 0, 1]\nD: {D}")
    with pytest.raises(InputError, match="not a camera matrix"):
        read_calibration(tmp_path / "c.yaml")


def test_json_indented_with_tabs(tmp_path):
    tree = {"K": json.loads(K), "dist": [[-0.1, 1e-5, 0, 0, 0]], "width": 640, "height": 480}
    (tmp_path / "c.json").write_text(json.dumps(tree, indent="\t", separators=(",", ":\t")))
    assert read_calibration(tmp_path / "c.json").camera == Camera(
        640, 480, 400, 410, 321, 239, "plumb_bob", (-0.1, 1e-5)
    )
