"""The motion of a camera between two frames, from features whose ranges are more or less known."""

from typing import NamedTuple

import numpy as np

from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.geometry.arrays import Array, cross, dot, median, norm, unit

_ITERATIONS = 6
_LEAST_NOISE = 0.03  # pixels
_MEDIAN_TO_SIGMA = 1.48  # for the size of a normal error
_CAUCHY = 4.0  # the χ² at which a feature counts half
_SETTLED = 1.0  # the χ² of a step after which the next would be lost in the noise
_OFF_EPIPOLE = np.array([1e-9, 2e-9, 0.0])  # gives a camera at rest some epipolar lines


class Scene(NamedTuple):
    """Features in the first camera."""

    rays: Array  # (n, 3) unit vectors
    inverse_ranges: Array
    sigmas: Array  # of the inverse ranges


class Fit(NamedTuple):
    """The second camera in the first. Errors are a turn and then a shift, in the first's axes."""

    T: Array
    covariance: Array
    inverse_ranges: Array  # of the features in the first camera, as both frames show them
    noise: float  # pixels, across the epipolar lines


def fit_motion(scene: Scene, seen: Array, pixel_angle: float, prior: Array, spread: Array) -> Fit:
    """Fits the motion to the bearings ``seen``, starting from a ``prior`` of covariance ``spread``.

    Every feature must stay on its epipolar line, which shows the turn and the direction. How far it
    moves along that line shows the distance, as far as its range is known. This is Gauss-Newton on
    a bundle adjustment of two views, with the ranges eliminated and a Cauchy loss.
    """
    rays, known, variances = scene.rays, scene.inverse_ranges, scene.sigmas**2
    R, shift, rho = prior[:3, :3], prior[:3, 3], known
    information, change = np.linalg.inv(spread), np.zeros(6)
    J = np.empty((2, len(rays), 6))
    for _ in range(_ITERATIONS):
        turned = seen @ R.T
        across = unit(turned @ so3.skew(shift + _OFF_EPIPOLE))
        along = cross(across, turned)
        length, lever = norm(rays - rho[:, None] * shift), along @ shift
        off_line, on_line = dot(across, rays) / length, (dot(along, rays) - known * lever) / length
        noise = max(_MEDIAN_TO_SIGMA * median(np.abs(off_line)), _LEAST_NOISE * pixel_angle)
        lever = lever / length
        variance = noise**2 + variances * lever**2
        rho = known + variances * lever * on_line / variance

        robust = 1.0 / (1.0 + ((off_line / noise) ** 2 + on_line**2 / variance) / _CAUCHY)
        J[0, :, :3], J[0, :, 3:] = -along, (rho / length)[:, None] * across
        # With the range that this very flow has corrected, noise would lengthen every step.
        J[1, :, :3], J[1, :, 3:] = across, (known / length)[:, None] * along
        rows = J.reshape(-1, 6)
        weighted = rows.T * np.concatenate([robust / noise**2, robust / variance])
        normal = weighted @ rows + information
        pull = weighted @ np.concatenate([off_line, on_line]) - information @ change
        covariance = np.linalg.inv(normal)
        step = covariance @ pull
        change = change + step
        R, shift = so3.exp(change[:3]) @ prior[:3, :3], prior[:3, 3] + change[3:]
        if step @ pull < _SETTLED:
            break
    return Fit(se3.pose(R, shift), covariance, rho, noise / pixel_angle)
