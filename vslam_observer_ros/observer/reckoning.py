"""Motion for while egomotion is away: from the landmarks alone, or else by dead reckoning."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vslam_observer_ros.geometry import lens, se3, so3
from vslam_observer_ros.geometry.arrays import Array, norm
from vslam_observer_ros.geometry.resection import resect
from vslam_observer_ros.health import Concern, Gps
from vslam_observer_ros.measurements import SECOND, Bearings, Motion
from vslam_observer_ros.observer.landmarks import ENOUGH_FOR_U, LandmarkObserver

VELOCITY_MEMORY = 3.0  # seconds for which an error of U lasts
_MAX_MISFIT = 2.0  # pixels, of the median landmark
_RATE_SIGMA = 0.01  # rad/s
_SPEED_SIGMA, _SPEED_SHARE = 0.1, 0.02  # m/s, and a share of the speed
_LONGEST_COAST = 10.0  # seconds, beyond which the last rates say nothing of the way
# What goes unseen between two velocities and rates: a share of the speed, m/s² and rad/s.
_COAST_SHARE, _COAST_ACCELERATION, _COAST_RATE = 0.1, 0.9, 0.1
_RESTART_TURN = 0.01  # radians that any new start may cost the heading


class Increment(NamedTuple):
    """The camera's motion since the last frame, and the deviations that no estimator knows of."""

    T: Array
    position_sigma: float = 0.0
    heading_sigma: float = _RESTART_TURN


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
    speed_sigma = _SPEED_SIGMA + _SPEED_SHARE * math.hypot(*U[3:])
    U_covariance = np.diag(np.repeat([_RATE_SIGMA, speed_sigma], 3) ** 2)
    mount = last.T_body_camera
    return replace(
        last,
        stamp=stamp,
        U=U,
        U_covariance=U_covariance,
        T_start_camera=last.T_start_camera @ T,
        T_world_body=last.T_world_body @ mount @ T @ se3.inverse(mount),
        covariance=last.covariance
        + np.diag([2.0 * VELOCITY_MEMORY * dt * _RATE_SIGMA**2] * 3 + [0.0] * 3),
        speed_sigma=max(last.speed_sigma, speed_sigma),
        scene_speed=max(last.speed_sigma, speed_sigma),
        body_twist=se3.adjoint(mount) @ U,
        gps=Gps.ABSENT,
        concerns=Concern.NO_EGOMOTION,
        fix=None,
    )


def coast(last: Motion, motion: Motion) -> Increment:
    """Across a gap with nothing to go by but the rates at its ends, where the tilt is known."""
    R0, R1 = last.T_world_body[:3, :3], motion.T_world_body[:3, :3]
    gap = (motion.stamp - last.stamp) / SECOND
    span = min(gap, _LONGEST_COAST)
    turn = 0.5 * span * (R0[2] @ last.body_twist[:3] + R1[2] @ motion.body_twist[:3])
    R1 = so3.about_z(turn + so3.twist_about_z(R0 @ R1.T)) @ R1
    before, after = R0 @ last.body_twist[3:], R1 @ motion.body_twist[3:]
    T = se3.pose(R0.T @ R1, R0.T @ (0.5 * span * (before + after)))
    speed_sigma = _COAST_SHARE * last.speed + 0.5 * math.hypot(last.speed_sigma, motion.speed_sigma)
    return Increment(
        se3.inverse(last.T_body_camera) @ T @ motion.T_body_camera,
        speed_sigma * gap + 0.5 * _COAST_ACCELERATION * gap**2,
        min(_RESTART_TURN + _COAST_RATE * gap, 1.0),
    )
