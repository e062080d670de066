"""Rotation matrices. Functions take leading batch axes unless they say otherwise."""

import math
from collections.abc import Sequence

import numpy as np
from transforms3d import euler

from vslam_observer_ros.geometry.arrays import Array, cross, dot, norm, unit

I3 = np.eye(3)
_GENERATORS = np.array(
    [[0, 0, 0, 0, 0, -1, 0, 1, 0], [0, 0, 1, 0, 0, 0, -1, 0, 0], [0, -1, 0, 1, 0, 0, 0, 0, 0]],
    float,
)

R_FLU_FRD = np.diag([1.0, -1.0, -1.0])
R_ENU_NED = np.array([[0.0, 1.0, 0.0], [1.0, 0.0, 0.0], [0.0, 0.0, -1.0]])
R_FLU_OPTICAL = np.array([[0.0, 0.0, 1.0], [-1.0, 0.0, 0.0], [0.0, -1.0, 0.0]])


def skew(w: Array) -> Array:
    """The matrix of the cross product with w."""
    return w.dot(_GENERATORS).reshape(*w.shape[:-1], 3, 3)


def exp(w: Array) -> Array:
    """Rodrigues' formula, in half angles so that no small angle cancels."""
    if w.ndim == 1:
        x, y, z = w.tolist()
        half = 0.5 * math.hypot(x, y, z) + 1e-150
        sinc = math.sin(half) / half
        return _quadratic(x, y, z, sinc * math.cos(half), 0.5 * sinc * sinc)
    halves = 0.5 * norm(w) + 1e-150
    S = skew(w * (0.5 * np.sin(halves) / halves)[..., None])
    return I3 + 2.0 * (np.cos(halves)[..., None, None] * S + S @ S)


def _quadratic(x: float, y: float, z: float, a: float, b: float) -> Array:
    """I + a W + b W² for the skew matrix W of one vector. Floats are quicker than tiny arrays."""
    xx, yy, zz, xy, xz, yz = b * x * x, b * y * y, b * z * z, b * x * y, b * x * z, b * y * z
    return np.array(
        (
            (1.0 - yy - zz, xy - a * z, xz + a * y),
            (xy + a * z, 1.0 - xx - zz, yz - a * x),
            (xz - a * y, yz + a * x, 1.0 - xx - yy),
        )
    )


def log(R: Array) -> Array:
    """The rotation vector of one rotation."""
    (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = R.tolist()
    skew_part = 0.5 * (zy - yz), 0.5 * (xz - zx), 0.5 * (yx - xy)
    sine_axis, sine = np.array(skew_part), math.hypot(*skew_part)
    cosine = 0.5 * (xx + yy + zz - 1.0)
    angle = math.atan2(sine, cosine)
    if cosine > -0.99:
        return sine_axis * (angle / sine if sine > 1e-12 else 1.0)
    # Near a half turn the skew part vanishes, and the axis is in the symmetric part.
    outer = 0.5 * (R + R.T) - cosine * I3
    axis = unit(outer[outer.diagonal().argmax()])
    return axis * math.copysign(angle, axis @ sine_axis)


def left_jacobian(w: Array) -> Array:
    """J of one rotation vector, such that exp(w + δ) is about exp(J δ) exp(w)."""
    x, y, z = w.tolist()
    angle, first, second = math.hypot(x, y, z), 1 / 2, 1 / 6
    if angle > 1e-4:
        first, second = (1 - math.cos(angle)) / angle**2, (angle - math.sin(angle)) / angle**3
    return _quadratic(x, y, z, first, second)


def between(a: Array, b: Array) -> Array:
    """The smallest rotation that takes unit a to unit b, which must not be opposite."""
    S = skew(cross(a, b))
    return I3 + S + S @ S / (1.0 + dot(a, b))[..., None, None]


def level(up: Array) -> Array:
    """One R_world_body with no yaw, for a body that sees the world's up along ``up``."""
    return from_rpy(math.atan2(up[1], up[2]), math.atan2(-up[0], math.hypot(up[1], up[2])), 0.0)


def about_z(angle: float) -> Array:
    """One rotation about the vertical."""
    c, s = math.cos(angle), math.sin(angle)
    return np.array([[c, -s, 0.0], [s, c, 0.0], [0.0, 0.0, 1.0]])


def twist_about_z(R: Array) -> float:
    """The angle of the rotation about the vertical that is nearest to R."""
    return math.atan2(R[1, 0] - R[0, 1], R[0, 0] + R[1, 1])


def nearest(M: Array) -> Array:
    """The rotation nearest to one 3x3 matrix. For a sum of b aᵀ, it best takes each a to its b."""
    U, _, Vt = np.linalg.svd(M)
    return (U * [1.0, 1.0, np.linalg.det(U @ Vt)]) @ Vt


def interpolate(R_from: Array, R_to: Array, share: float) -> Array:
    """The rotation that lies ``share`` of the way between two."""
    return R_from @ exp(share * log(R_from.T @ R_to))


def from_xyzw(q: Array | Sequence[float]) -> Array:
    """One rotation from a Hamilton quaternion of any length."""
    x, y, z, w = q
    scale = 2.0 / (x * x + y * y + z * z + w * w + 1e-300)
    return _quadratic(x, y, z, scale * w, scale)


def to_xyzw(R: Array) -> Array:
    """One rotation as a Hamilton quaternion with w >= 0."""
    x, y, z = log(R).tolist()  # transforms3d's mat2quat solves an eigenproblem, far slower
    angle = math.hypot(x, y, z) + 1e-150
    scale = math.sin(0.5 * angle) / angle
    return np.array((scale * x, scale * y, scale * z, math.cos(0.5 * angle)))


def from_rpy(roll: float, pitch: float, yaw: float) -> Array:
    """One rotation from angles about the fixed x, y and z axes, in radians."""
    return euler.euler2mat(roll, pitch, yaw)


def to_rpy(R: Array) -> Array:
    """The inverse of :func:`from_rpy`."""
    return np.array(euler.mat2euler(R))
