"""Where a camera is, from its bearings to known points."""

import numpy as np

from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.geometry.arrays import Array, cross, median, norm, tangents

_LEAST_MISFIT = 0.1  # pixels
_SETTLED = 0.2  # pixels of turn in a step, after which the next would be far below the noise
_DAMPING = 1e-6  # a share of each diagonal; a scene at infinity says nothing of position


def resect(
    rays: Array, inverse_ranges: Array, seen: Array, T: Array, pixel_angle: float, iterations: int
) -> tuple[Array, float]:
    """The camera's pose in the frame of some points, and the median misfit in pixels.

    The points lie along unit ``rays`` at their inverse ranges, and are ``seen`` along bearings.
    This is Gauss-Newton from the guess T, with less weight on what fits badly.
    """
    across = tangents(seen)
    for _ in range(iterations):
        sight = (rays - inverse_ranges[:, None] * T[:3, 3]) @ T[:3, :3]
        length = norm(sight)[:, None]
        sight = sight / length
        misfit = norm(sight - seen) / pixel_angle
        weight = (misfit**2 + 4.0 * median(misfit) ** 2 + _LEAST_MISFIT**2) ** -0.5
        shift = across * (inverse_ranges[:, None] / length)[:, None]
        J = np.concatenate([cross(sight[:, None], across), shift], axis=2) * weight[:, None, None]
        residual = (across @ sight[..., None])[..., 0] * weight[:, None]
        J = J.reshape(-1, 6)
        normal = J.T @ J
        step = np.linalg.solve(
            normal + np.diag(_DAMPING * normal.diagonal() + 1e-12), residual.ravel() @ J
        )
        T = T @ se3.pose(so3.exp(step[:3]), step[3:])
        if np.abs(step[:3]).max() < _SETTLED * pixel_angle:
            break
    return T, median(misfit)
