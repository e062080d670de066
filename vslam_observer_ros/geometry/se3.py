"""Single poses as 4x4 matrices. A twist is (Ω, V): rotation first, as in the paper."""

import math
from collections.abc import Sequence

import numpy as np

from vslam_observer_ros.geometry import so3
from vslam_observer_ros.geometry.arrays import Array

_I4 = np.eye(4)


def pose(R: Array, x: Array | float = 0.0) -> Array:
    """The pose with rotation R and position x."""
    T = _I4.copy()
    T[:3, :3] = R
    T[:3, 3] = x
    return T


def inverse(T: Array) -> Array:
    """The inverse pose."""
    R = T[:3, :3]
    return pose(R.T, -T[:3, 3].dot(R))


def transform(T_a_b: Array, points_b: Array) -> Array:
    """(..., 3) points of frame b in frame a."""
    return points_b @ T_a_b[:3, :3].T + T_a_b[:3, 3]


def exp(twist: Array) -> Array:
    """The pose reached by following a twist for unit time."""
    return pose(so3.exp(twist[:3]), so3.left_jacobian(twist[:3]) @ twist[3:])


def log(T: Array) -> Array:
    """The inverse of :func:`exp`."""
    w = so3.log(T[:3, :3])
    half, W = 0.5 * math.sqrt(w @ w), so3.skew(w)
    bend = (1.0 - half / math.tan(half)) / (4.0 * half**2) if half > 1e-3 else 1 / 12
    Wx = W @ T[:3, 3]
    return np.concatenate([w, T[:3, 3] - 0.5 * Wx + bend * (W @ Wx)])


def adjoint(T_a_b: Array) -> Array:
    """The 6x6 matrix that takes a twist of frame b to frame a."""
    Ad = np.zeros((6, 6))
    Ad[:3, :3] = Ad[3:, 3:] = T_a_b[:3, :3]
    Ad[3:, :3] = so3.skew(T_a_b[:3, 3]) @ T_a_b[:3, :3]
    return Ad


def rotate_covariance(R: Array, covariance: Array) -> Array:
    """A 6x6 covariance of rotation and position, in axes turned by R."""
    both = np.zeros((6, 6))
    both[:3, :3] = both[3:, 3:] = R
    return both @ covariance @ both.T


def from_mount(mount: Sequence[float]) -> Array:
    """T_body_optical from x, y, z, roll, pitch, yaw in metres and degrees; zero looks forward."""
    return pose(so3.from_rpy(*np.radians(mount[3:])) @ so3.R_FLU_OPTICAL, np.array(mount[:3]))


def to_mount(T_body_optical: Array) -> Array:
    """The inverse of :func:`from_mount`."""
    angles = so3.to_rpy(T_body_optical[:3, :3] @ so3.R_FLU_OPTICAL.T)
    return np.concatenate([T_body_optical[:3, 3], np.degrees(angles)])
