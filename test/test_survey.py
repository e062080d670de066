"""The points that fill the map, and the view of it in RViz."""

import numpy as np
import pytest
from flights import fly, measurements

from vslam_observer_ros.geometry import so3
from vslam_observer_ros.messages import markers

FLIGHT = {"duration": 8.0, "size": (640, 480), "rate": 10.0}


def test_the_survey_fills_the_map_with_points_on_the_ground_and_leaves_the_pose_alone():
    dense, thin = (fly(measurements(**FLIGHT), {"map.dense": on}, **FLIGHT) for on in (True, False))
    assert np.array_equal(dense.estimate.positions, thin.estimate.positions)
    assert len(dense.points) > 4 * len(thin.points) > 600
    shift = (dense.truth.positions - dense.estimate.positions)[-1]
    points, ground = dense.points + shift, dense.simulation.ground
    errors = np.abs(points[:, 2] - ground.height(points[:, :2])) / ground.flying_height
    assert np.median(errors) < 0.02 and np.percentile(errors, 99) < 0.08


@pytest.mark.parametrize("size", [5.0, 400.0, 20_000.0])
def test_rvizs_camera_has_the_whole_flight_in_view(size):
    points = size * np.random.default_rng(0).normal((3, -2, 1), (4, 1, 0.3), (200, 3))
    R = so3.from_rpy(0.0, -markers.PITCH, markers.YAW)
    eye = markers.Viewpoint.showing(points).T_map_view[:3, 3] + markers.ORBIT_DISTANCE * R[:, 0]
    seen = (points - eye) @ R
    widest = np.abs(seen[:, 1:] / seen[:, :1]).max()
    assert (seen[:, 0] < 0).all() and 0.25 < widest < np.tan(np.radians(22.5))
