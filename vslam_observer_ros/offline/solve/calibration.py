"""What is known of the rig, before the solve and after it."""

from dataclasses import dataclass, field, replace

import numpy as np

from vslam_observer_ros.egomotion.camera.priors import CLOCK_SIGMA, MOUNT_SIGMA, READOUT_SIGMA
from vslam_observer_ros.geometry import lens
from vslam_observer_ros.geometry.arrays import Array, apply, tangents
from vslam_observer_ros.geometry.camera import Camera
from vslam_observer_ros.offline.solve.log import FlightLog

_FOCAL_SIGMA, _ASPECT_SIGMA, _CENTRE_SIGMA = 0.008, 0.00012, 0.005  # shares of the focal length
_DISTORTION_SIGMAS = {
    "plumb_bob": [0.02, 0.02, 0.0002, 0.0002],
    "equidistant": [0.01, 0.004, 0.001, 0.0004],
}
_GIMBAL_PITCH_SIGMA = 0.1  # radians
_GPS_LAG_SIGMA = 0.08  # seconds
_UNCALIBRATED = 2.5  # times those of the lens and the lag, for a consumer drone's video
_SHOWN = 0.5  # the share of its prior's deviation below which a flight has shown a value


@dataclass(frozen=True)
class Quantity:
    """Some values with their deviations, and whether a flight has shown each of them."""

    value: Array
    sigma: Array
    shown: Array = field(default_factory=lambda: np.zeros(1, bool))

    def found(self, value: Array, sigma: Array) -> "Quantity":
        """Returns what a solve has made of this prior."""
        return Quantity(value, sigma, sigma < _SHOWN * self.sigma)


@dataclass(frozen=True)
class Calibration:
    """A prior for the solve, or its result. A small deviation holds a value."""

    model: str  # plumb_bob or equidistant
    lens: Quantity  # fx, fy / fx, cx, cy, and the model's first four terms of distortion
    mount: Quantity  # a rotation vector in body axes, which turns the declared mount
    clock: Quantity  # seconds from the camera's clock to the IMU's, beyond the declared offset
    gps_lag: Quantity  # seconds from the camera's clock to the receiver's, likewise
    readout: Quantity  # seconds from the image's first row to its last

    def camera(self, like: Camera) -> Camera:
        """Returns the lens as a camera of another's size."""
        return camera_of(self.lens.value, self.model, like)


def camera_of(values: Array, model: str, like: Camera) -> Camera:
    """Returns the camera of a lens's eight values, with the size of another."""
    fx, aspect, cx, cy, *distortion = values.tolist()
    return Camera(like.width, like.height, fx, fx * aspect, cx, cy, model, tuple(distortion))


def plain(camera: Camera) -> Camera:
    """Returns the camera in whose pixels the solve works.

    GTSAM's lenses have four terms of distortion. The tracker has already taken any lens out of its
    bearings, so a camera with more terms is replaced by one with none.
    """
    if any(camera.distortion[4:]) or camera.rectification:
        return replace(camera, model="plumb_bob", distortion=(), rectification=())
    return camera if camera.model == "equidistant" else replace(camera, model="plumb_bob")


def stated(log: FlightLog) -> Calibration:
    """Returns the prior of a rig that is roughly as its parameters and its calibration state."""
    assert log.camera
    c = plain(log.camera)
    sigmas = [_FOCAL_SIGMA * c.fx, _ASPECT_SIGMA, _CENTRE_SIGMA * c.fx, _CENTRE_SIGMA * c.fx]
    pitch, wider = (
        (_GIMBAL_PITCH_SIGMA, _UNCALIBRATED) if log.mode == "visual" else (MOUNT_SIGMA, 1)
    )
    return Calibration(
        model=c.model,
        lens=Quantity(
            np.array([c.fx, c.fy / c.fx, c.cx, c.cy, *c.distortion[:4]]),
            wider * np.array(sigmas + _DISTORTION_SIGMAS[c.model]),
        ),
        mount=Quantity(np.zeros(3), np.array([MOUNT_SIGMA, pitch, MOUNT_SIGMA])),
        clock=Quantity(np.zeros(1), np.array([CLOCK_SIGMA])),
        gps_lag=Quantity(np.zeros(1), np.array([wider * _GPS_LAG_SIGMA])),
        readout=Quantity(np.array([log.parameters.camera.readout]), np.array([READOUT_SIGMA])),
    )


def lens_error(found: Camera, camera: Camera) -> Array:
    """Returns the coefficients of ``geometry.lens`` that turn a camera into the one found."""
    grid = np.mgrid[0:1:15j, 0:1:15j].reshape(2, -1).T * (camera.width, camera.height)
    y = camera.bearings(grid)
    true = found.bearings(plain(camera).pixels(y))
    across, coefficients = tangents(true), np.zeros(lens.COEFFICIENTS)
    for _ in range(4):
        corrected = lens.corrected(y, coefficients)
        J = lens.jacobian(corrected, across).reshape(-1, lens.COEFFICIENTS)
        coefficients -= np.linalg.lstsq(J, apply(across, corrected).ravel(), rcond=1e-4)[0]
    return coefficients
