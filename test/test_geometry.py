import cv2
import numpy as np
import pytest

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.geometry import geodesy, se3, so3
from vslam_observer_ros.geometry.arrays import cross, tangents, unit
from vslam_observer_ros.geometry.camera import Camera


@pytest.mark.parametrize("angle", [0.0, 1e-12, 1e-5, 0.3, 3.0, np.pi - 1e-7])
def test_log_inverts_exp(angle):
    rng = np.random.default_rng(0)
    for axis in unit(rng.normal(size=(10, 3))):
        twist = np.append(angle * axis, rng.normal(size=3))
        assert np.allclose(se3.log(se3.exp(twist)), twist, atol=1e-7)
        assert np.allclose(so3.exp(twist[None, :3])[0], cv2.Rodrigues(twist[:3])[0])


def test_batched_vector_operations():
    a, b = unit(np.random.default_rng(1).normal(size=(2, 4, 5, 3)))
    assert np.allclose(cross(a, b), np.cross(a, b))
    assert np.allclose(so3.between(a, b) @ a[..., None], b[..., None])
    basis = np.concatenate([tangents(a), a[..., None, :]], axis=-2)
    assert np.allclose(basis @ basis.swapaxes(-1, -2), np.eye(3))


@pytest.mark.parametrize("pitch", [0.0, 37.0, 90.0])
def test_mount_angles_round_trip(pitch):
    T = se3.from_mount((0.1, 0.2, 0.3, 10.0, pitch, -50.0))
    assert np.allclose(se3.from_mount(se3.to_mount(T)), T)


def test_a_mount_pitched_by_90_looks_down():
    assert np.allclose(se3.from_mount((0, 0, 0, 0, 90, 0))[:3, 2], [0, 0, -1])


@pytest.mark.parametrize(
    ("model", "distortion"),
    [
        ("plumb_bob", (-0.28, 0.07, 2e-4, 2e-5, 0.0)),
        ("rational_polynomial", (0.5, -0.1, 1e-3, 1e-3, 0.01, 0.8, -0.05, 0.02)),
        ("equidistant", (-0.003, 0.05, -0.05, 0.01)),
    ],
)
def test_bearings_invert_opencv_projection(model, distortion):
    camera = Camera(752, 480, 458.0, 457.0, 367.0, 248.0, model, distortion)
    rays = unit(np.random.default_rng(2).uniform((-0.8, -0.5, 1), (0.8, 0.5, 1), (200, 3)))
    project = cv2.fisheye.projectPoints if model == "equidistant" else cv2.projectPoints
    pixels = project(rays[:, None], np.zeros(3), np.zeros(3), camera.K, np.array(distortion))[0]
    assert np.abs(camera.bearings(pixels[:, 0]) - rays).max() < 0.01 * camera.pixel_angle


def test_a_fisheye_sees_behind_itself():
    camera = Camera(800, 800, 200.0, 200.0, 400.0, 400.0, "equidistant")
    assert np.allclose(camera.bearings(np.array([[760.0, 400.0]])), [np.sin(1.8), 0, np.cos(1.8)])


def test_an_unknown_camera_model_is_named():
    with pytest.raises(InputError, match="omni"):
        Camera(640, 480, 400.0, 400.0, 320.0, 240.0, "omni")


def test_local_frames_agree():
    a, b, point = np.array([[60.0, 179.99, 100.0], [60.02, -179.98, 130.0], [60.01, 180.0, 500.0]])
    through_b = se3.transform(geodesy.between_origins(a, b), geodesy.to_enu(point, b))
    assert np.allclose(through_b, geodesy.to_enu(point, a), atol=1e-3)
    assert geodesy.to_enu(point, a)[1] == pytest.approx(1114, abs=2)
