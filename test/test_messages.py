from dataclasses import asdict, replace

import numpy as np
import pytest
from flights import tracked

from vslam_observer_ros.egomotion.egomotion import Egomotion
from vslam_observer_ros.errors import InputError
from vslam_observer_ros.geometry import so3
from vslam_observer_ros.geometry.camera import Camera
from vslam_observer_ros.measurements import Bearings, Calibration, Fix, Imu, Odometry
from vslam_observer_ros.messages import clouds, decode, encode
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.recordings.bag_writer import build

CAMERA = Camera(640, 480, 400.0, 410.0, 321.0, 239.0, "plumb_bob", (-0.1, 0.01))
PLACE = Fix(1, np.array([-35.0, 149.0, 600.0]), np.array([1.0, 1.0, 2.0]))
CLOUD = "sensor_msgs/msg/PointCloud2"


def fix(**fields):
    return decode.fix(build("sensor_msgs/msg/NavSatFix", encode.fix(PLACE, "gps") | fields))


def camera(rectified=False, **fields):
    message = build(
        "sensor_msgs/msg/CameraInfo", encode.camera_info(Calibration(1, CAMERA), "c") | fields
    )
    return decode.camera_info(message, rectified).camera


@pytest.mark.parametrize(
    "fields",
    [
        {"latitude": 0.0, "longitude": 0.0},
        {"latitude": np.nan},
        {"latitude": 500.0},
        {"status": {"status": -1}},
        {"status": {"status": -2}, "latitude": 0.0, "longitude": 0.0},
    ],
    ids=str,
)
def test_what_is_not_a_fix_is_refused(fields):
    with pytest.raises(InputError):
        fix(**fields)


def test_a_position_of_unknown_status_is_a_fix():
    assert np.array_equal(fix(status={"status": -2}).geodetic, fix().geodetic)


@pytest.mark.parametrize("variance", [np.nan, 0.0, -1.0, np.inf])
def test_a_bad_covariance_is_unknown(variance):
    assert np.array_equal(fix().sigma, PLACE.sigma)
    assert fix(position_covariance=np.full(9, variance)).sigma is None


def test_imu_fields_that_are_absent_and_those_only_marked_so():
    absent = np.array([-1.0, *[0.0] * 8])
    bare = encode.imu(Imu(1, np.ones(3), None), "imu")
    sample = decode.imu(build("sensor_msgs/msg/Imu", bare))
    assert sample.accel is None and sample.R_world_imu is None
    ardupilot = bare | {"linear_acceleration": {"z": -9.8}, "angular_velocity_covariance": absent}
    sample = decode.imu(build("sensor_msgs/msg/Imu", ardupilot))
    assert sample.gyro.all() and sample.accel[2] == -9.8


def test_odometry_keeps_what_is_absent_absent():
    item = Odometry(1, so3.about_z(1.0), None, np.array([1.0, 0.0, 0.0]))
    back = decode.odometry(
        build("nav_msgs/msg/Odometry", encode.odometry(item, "odom", "base_link"))
    )
    assert (
        back.position is None
        and back.velocity[0] == 1
        and np.allclose(back.R_world_body, item.R_world_body)
    )


@pytest.mark.parametrize(
    "k", [np.zeros(9), np.array([400.0, 0, 0, 0, 1, 240, 0, 0, 1])], ids=["zero", "rubbish"]
)
def test_an_uncalibrated_camera_is_told_how_to_calibrate(k):
    with pytest.raises(InputError, match="cameracalibrator"):
        camera(k=k, p=np.zeros(12))


def test_rectified_images_use_p_and_r():
    with pytest.raises(InputError, match=r"camera\.rectified"):
        camera(k=np.zeros(9))
    R = so3.from_rpy(0.0, 0.1, 0.0)
    rectified = camera(True, k=np.zeros(9), r=R.ravel())
    assert not any(rectified.distortion)
    assert np.allclose(rectified.bearings(np.array([[321.0, 239.0]])), R[2])


def test_binning_and_a_region_of_interest():
    part = camera(
        binning_x=2, binning_y=2, roi={"x_offset": 100, "y_offset": 40, "width": 400, "height": 300}
    )
    assert (part.width, part.height) == (200, 150)
    assert np.allclose(
        part.bearings(np.array([[10.0, 20.0]])),
        CAMERA.bearings(np.array([[120.5, 80.5]])),
        atol=1e-5,
    )


def test_bearings_and_motions_survive_the_trip():
    egomotion, items = Egomotion(Parameters()), tracked(duration=3.0, colour=True)
    motion = [motion for item in items for motion in egomotion.add(item)][-1]
    back = clouds.decode_motion(build(CLOUD, clouds.encode_motion(motion, "c")))
    np.testing.assert_equal(asdict(back), asdict(motion))
    assert motion.fix is not None

    bearings = next(item for item in items if isinstance(item, Bearings))
    spoilt = replace(bearings, directions=np.vstack([np.full(3, np.nan), bearings.directions[1:]]))
    back = clouds.decode_bearings(build(CLOUD, clouds.encode_bearings(spoilt, "c")))
    assert np.array_equal(back.ids, bearings.ids[1:]) and np.array_equal(
        back.colours, bearings.colours[1:]
    )
    assert np.allclose(back.directions, bearings.directions[1:], atol=1e-6)


def test_a_cloud_of_something_else_is_refused():
    points = clouds.encode_points(1, "map", np.ones((3, 3)), np.ones(3))
    with pytest.raises(InputError, match="no field id"):
        clouds.decode_bearings(build(CLOUD, points))
    with pytest.raises(InputError, match="layout"):
        clouds.decode_motion(build(CLOUD, points | {"width": 9}))
