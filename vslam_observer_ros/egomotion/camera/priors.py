"""What the filter believes of the camera before it has flown."""

import math

import numpy as np

from vslam_observer_ros.egomotion.filter import invariance
from vslam_observer_ros.egomotion.filter.filter import Filter
from vslam_observer_ros.egomotion.filter.state import (
    FOCAL_LENGTH,
    LENS,
    MOUNT,
    READOUT,
    SKEW,
    TIME_OFFSET,
)
from vslam_observer_ros.geometry import lens
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.parameters.definition import CameraParameters

MOUNT_SIGMA = 0.02  # radians: set with a protractor
CLOCK_SIGMA = 0.03  # seconds: stamped on arrival
_DECENTRING_SIGMAS = [0.002] * 6
# Of a lens that was calibrated quickly, and of one that is only as advertised.
LENS_SIGMAS = np.array([0.008, 0.015, 0.005, 0.006, 0.006, *_DECENTRING_SIGMAS, 0.0, 0.0])
_UNCALIBRATED_SIGMAS = np.array([0.06, 0.12, 0.25, 0.01, 0.01, *_DECENTRING_SIGMAS, 0.005, 0.005])
_STRAIGHT_DOWN = 0.94  # the cosine of 20°
_STATED_PITCH_SIGMA = 0.03  # radians, as a gimbal states it
_GUESSED_PITCH_SIGMA = 0.15  # radians, as sloping ground suggests it
READOUT_SIGMA = 0.02  # seconds: anything from a global shutter to a frame's whole period
# By how much the rate may differ from its mean over a second: rad/s, and a share of that mean.
_LEAST_UNSTEADY, _UNSTEADY = np.array([0.01, 0.01, 0.05]), 0.75


def open_camera_states(f: Filter, camera: CameraParameters) -> None:
    """Starts the mount, the clock, the lens and the shutter from what the parameters say."""
    f.x[LENS], f.x[READOUT] = camera.lens_correction or 0.0, camera.readout
    f.reset(MOUNT, MOUNT_SIGMA)
    f.reset(TIME_OFFSET, CLOCK_SIGMA)
    f.reset(LENS, LENS_SIGMAS)
    f.reset(READOUT, READOUT_SIGMA)


def open_skew(f: Filter, rates: Array, interval: float) -> None:
    """For a keyframe whose angular rate is only the mean since a frame ``interval`` before.

    ``rates`` are the last few such means, in world axes.
    """
    unsteady = _LEAST_UNSTEADY + _UNSTEADY * np.abs(rates).max(axis=0)
    f.reset(SKEW, READOUT_SIGMA * unsteady * min(interval, 1.0))


def open_uncalibrated(f: Filter, camera: CameraParameters, mount_is_guessed: bool) -> None:
    """The same for a camera on a gimbal with no IMU, which seldom has been calibrated."""
    open_camera_states(f, camera)
    f.reset(TIME_OFFSET, 0.0)  # there is no other clock but GPS's, which has its own state
    f.reset(LENS, _UNCALIBRATED_SIGMAS)
    if camera.calibration:
        f.reset(FOCAL_LENGTH, LENS_SIGMAS[lens.SCALE])
    f.lens_is_guessed = True
    pitch_sigma = _GUESSED_PITCH_SIGMA if mount_is_guessed else _STATED_PITCH_SIGMA
    # Nothing shows the mount's yaw, which only says where the body's nose is.
    f.reset(MOUNT, np.array([MOUNT_SIGMA, pitch_sigma, 0.0]))


def hold_unshown_focal_length(f: Filter, T_body_camera: Array) -> None:
    """Keeps the focal length as it is while a camera with no IMU looks straight down.

    A longer lens from higher up then gives the same pictures, and noise would push the estimate
    steadily that way. Its variance is set aside until the camera looks ahead again.
    """
    if -f.R[2] @ f.mounted(T_body_camera)[:3, 2] > _STRAIGHT_DOWN:
        variance = f.unshown_focal_sigma**2 + abs(f.P[FOCAL_LENGTH, FOCAL_LENGTH])
        f.unshown_focal_sigma = math.sqrt(variance)
        f.reset(FOCAL_LENGTH, 0.0)
    elif f.unshown_focal_sigma:
        error, f.unshown_focal_sigma = f.unshown_focal_sigma * invariance.longer_lens(f), 0.0
        f.P += np.outer(error, error)
