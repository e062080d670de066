"""Motion from the landmarks alone (the paper's second stage), for while egomotion is away.

Nothing metric holds it, so it is good for seconds and no more.
"""

from dataclasses import replace

import numpy as np

from vslam_observer_ros.geometry import lens, se3
from vslam_observer_ros.geometry.arrays import Array, norm
from vslam_observer_ros.geometry.resection import resect
from vslam_observer_ros.health import Concern, Gps
from vslam_observer_ros.measurements import SECOND, Bearings, Motion
from vslam_observer_ros.observer.landmarks import ENOUGH_FOR_U, LandmarkObserver

VELOCITY_MEMORY = 3.0  # seconds for which an error of U lasts
_MAX_MISFIT = 2.0  # pixels, of the median landmark
_RATE_SIGMA = 0.01  # rad/s
_SPEED_SIGMA = 0.1, 0.02  # m/s, and a share of the speed


def locate(landmarks: LandmarkObserver, last: Motion, bearings: Bearings) -> Array | None:
    """The camera's motion since ``last``, if enough landmarks are seen and agree on one."""
    q, y = landmarks.sighted(bearings)
    if len(q) < ENOUGH_FOR_U:
        return None
    guess, r = se3.exp(last.U * (bearings.stamp - last.stamp) / SECOND), norm(q)
    y = lens.corrected(y, last.lens_error)
    T, misfit = resect(q / r[:, None], 1.0 / r, y, guess, bearings.pixel_angle, 4)
    return T if misfit < _MAX_MISFIT else None


def continued(last: Motion, stamp: int, T: Array) -> Motion:
    """The motion that follows ``last`` when the camera has moved by T."""
    dt = (stamp - last.stamp) / SECOND
    U = se3.log(T) / dt
    speed_sigma = _SPEED_SIGMA[0] + _SPEED_SIGMA[1] * np.linalg.norm(U[3:])
    U_covariance = np.diag(np.repeat([_RATE_SIGMA, speed_sigma], 3) ** 2)
    mount = last.T_body_camera
    return replace(
        last,
        stamp=stamp,
        U=U,
        U_covariance=U_covariance,
        T_start_camera=last.T_start_camera @ T,
        T_world_body=last.T_world_body @ mount @ T @ se3.inverse(mount),
        covariance=last.covariance + 2.0 * VELOCITY_MEMORY * dt * U_covariance,
        body_twist=se3.adjoint(mount) @ U,
        gps=Gps.ABSENT,
        concerns=Concern.NO_EGOMOTION,
    )
