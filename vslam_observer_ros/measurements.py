"""What flows through the system. Stamps are integer nanoseconds; all else is SI.

The body is ``base_link`` (forward, left, up) and the camera is its optical frame. Twists and
6x6 covariances put rotation first, as the paper does; ``messages`` reorders them for ROS.
"""

import math
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, Literal

import numpy as np

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.geometry import lens, so3
from vslam_observer_ros.geometry.arrays import Array, unit
from vslam_observer_ros.geometry.camera import Camera
from vslam_observer_ros.health import NO_CONCERN, Concern, Gps, Health

SECOND = 1_000_000_000
MAX_FRAME_GAP = 12.0  # seconds; across more, little of the ground is still in view
COMPRESSED = "compressed"
PATCH_SIDE = 168  # pixels
FIX_3D = 3  # the least type of fix that is used, as MAVLink, PX4 and ArduPilot number them
Sensor = Literal["camera", "imu", "gps"]


@dataclass
class Frame:
    """An image, not yet decoded: a JPEG or PNG file, or pixels in a sensor_msgs encoding."""

    stamp: int
    data: Any  # anything that offers its bytes as a buffer
    encoding: str = COMPRESSED
    width: int = 0
    height: int = 0
    step: int = 0
    big_endian: bool = False

    @classmethod
    def from_pixels(cls, stamp: int, pixels: Array) -> "Frame":
        """From a grey, BGR or BGRA image of 8 or 16 bits. The pixels are copied."""
        pixels = np.asarray(pixels)
        layout = {(): "mono", (1,): "mono", (3,): "bgr", (4,): "bgra"}.get(pixels.shape[2:])
        if pixels.ndim < 2 or not layout or pixels.dtype.kind != "u" or pixels.itemsize > 2:
            raise InputError(
                f"an image of {pixels.dtype} and shape {pixels.shape} is not grey, BGR or BGRA in "
                "uint8 or uint16"
            )
        height, width = pixels.shape[:2]
        data = pixels.astype(f"<u{pixels.itemsize}", order="C").ravel().view(np.uint8)
        return cls(
            stamp,
            data,
            f"{layout}{8 * pixels.itemsize}",
            width,
            height,
            len(data) // max(height, 1),
        )


@dataclass
class Calibration:
    """The camera of the frames that follow."""

    stamp: int
    camera: Camera


@dataclass
class Mount:
    """Where a sensor sits on the body: for good, or at this instant if it is ``moving``."""

    stamp: int
    sensor: Sensor
    T_body_sensor: Array
    moving: bool = False


@dataclass
class Imu:
    """One IMU sample in the sensor's own axes."""

    stamp: int
    gyro: Array
    accel: Array | None
    R_world_imu: Array | None = None


@dataclass
class Fix:
    """A valid GPS position, with east, north and up deviations if the receiver gave them."""

    stamp: int
    geodetic: Array
    sigma: Array | None = None


@dataclass
class GpsVelocity:
    """A GPS velocity. A z of exactly zero means that the receiver gave no climb rate."""

    stamp: int
    velocity: Array
    sigma: float | None = None


@dataclass
class Pressure:
    """A barometer's static pressure in pascals."""

    stamp: int
    pascals: float


@dataclass
class Odometry:
    """An attitude from another estimator, with its position and body velocity if it has them."""

    stamp: int
    R_world_body: Array
    position: Array | None
    velocity: Array | None
    position_sigma: float | None = None
    velocity_sigma: float | None = None


@dataclass
class Bearings:
    """The features of one frame, in order of id. An id is never given to a second feature."""

    stamp: int
    ids: Array
    directions: Array  # (n, 3) unit vectors in the camera
    colours: Array  # (n,) 0xRRGGBB of the pixel where each was first seen
    pixel_angle: float  # radians a pixel, the unit of tracking noise
    rows: Array | None = None  # (n,) from -0.5 at the top of the image to 0.5, if known

    @property
    def row_times(self) -> Array:
        """When each feature was exposed, from the middle row's time and in readout times."""
        return np.zeros(len(self.ids)) if self.rows is None else self.rows

    def undistorted(self, lens_error: Array, turn: Array, flow: Array) -> "Bearings":
        """Returns the frame without the lens's error, or the motion during the shutter's readout.

        In that time the camera makes a ``turn``, and moves by ``flow`` times the scene's range.
        """
        y = lens.corrected(self.directions, lens_error)
        sweep = y @ so3.skew(turn).T + flow
        return replace(self, directions=unit(y + self.row_times[:, None] * sweep))

    def emptied(self) -> "Bearings":
        """The same frame with no features."""
        return Bearings(
            self.stamp, self.ids[:0], self.directions[:0], self.colours[:0], self.pixel_angle
        )


@dataclass
class Skipped:
    """A frame that was not tracked, as it would show nothing new. It still gets a pose."""

    stamp: int
    after: int  # the stamp of the last one that was


@dataclass
class Patch:
    """One frame as it would look on level ground, for matching with pictures of that."""

    stamp: int
    grey: Array  # square, and zero where the frame shows nothing
    rays: Array  # the matrix from a pixel (x, y, 1) to its ray in the camera


@dataclass
class Keypoints:
    """Points of one frame, with descriptors by which they can be recognised in another."""

    stamp: int
    directions: Array  # (n, 3) unit vectors in the camera
    descriptors: Array  # (n, 32) bytes of ORB
    patch: Patch


class Reference(IntEnum):
    """What holds ``map`` in place, from weakest to strongest."""

    NONE = 0
    ODOMETRY = 1
    GPS_POSITION = 2
    GPS = 3  # position and heading


@dataclass(kw_only=True)
class Status:
    """What an estimator says of itself, of its camera and of the scene."""

    gps: Gps = Gps.ABSENT
    concerns: Concern = NO_CONCERN
    sound: bool = False  # whether the images agree with the estimate, and so vouch for it
    confirmed: bool = False  # whether GPS has borne this estimator out
    doubt: float = 0.0  # m/s: the deviation of the velocity's error, if the model has failed
    # Metres by which a drag that is not ruled out may have moved the pose, if that is tested.
    exposure: float | None = None
    drag: Array = field(default_factory=lambda: np.zeros(3))  # m/s, if one has just been undone
    drag_age: float = 0.0  # seconds for which that had lasted
    speed_sigma: float = 0.0
    scale_error: float = 0.0  # a share of the way, beyond the covariance
    scene_speed: float = 0.0  # m/s by which a moving scene may mislead, beyond the covariance
    depth_error: float = 0.0  # a share by which the focal length and all depths may be off together
    lens_error: Array = field(default_factory=lambda: np.zeros(lens.COEFFICIENTS))
    readout: float = 0.0  # seconds from the image's first row to its last
    inverse_range: float = 0.0  # of the scene, if it is known
    height: float = 0.0  # above the ground, likewise
    force: Array = field(default_factory=lambda: np.zeros(3))  # specific; from the first stage


@dataclass
class Motion(Status):
    """Egomotion's result for one frame. It is cumulative, so losing one loses no motion."""

    stamp: int
    epoch: int  # changes whenever egomotion starts again
    U: Array  # the camera's twist since the previous frame
    U_covariance: Array
    T_start_camera: Array  # U integrated since the epoch began
    T_body_camera: Array  # from the body at the stamp to the camera at the exposure
    T_world_body: Array  # egomotion's own best pose, with every later revision in it
    covariance: Array  # of T_world_body, in world axes
    body_twist: Array  # at this instant
    reference: Reference
    fixes: int  # counts the absolute positions that have moved T_world_body
    origin: Array | None  # geodetic, of the world, which is a level frame
    gimbal: bool = False  # whether the camera's mount moves
    fix: Fix | None = None  # the newest, whether or not it was used
    fix_age: float = 0.0  # seconds
    fix_velocity: Array | None = None  # the receiver's newest, in the world
    can_carry: bool = False  # whether the next frames may be skipped, and left to the IMU
    carried: bool = False  # whether this one was

    @property
    def speed(self) -> float:
        """In m/s."""
        return math.hypot(*self.body_twist[3:])

    @property
    def flow_rate(self) -> float:
        """The speed over the range to the scene, in rad/s."""
        return self.speed * self.inverse_range

    def undistorted(self, bearings: Bearings) -> Bearings:
        """Returns this frame's bearings as a perfect lens and a global shutter would give them."""
        sweep = self.readout * self.U
        return bearings.undistorted(self.lens_error, sweep[:3], self.inverse_range * sweep[3:])


@dataclass
class Speed:
    """A speed in m/s with its deviation, at an image's stamp."""

    stamp: int
    value: float
    sigma: float


@dataclass
class Guidance:
    """What the navigator tells egomotion, which never waits for it."""

    gps: Gps  # whether it follows the receiver, or refuses it
    fix_stamp: int  # of the last fix that it has judged
    height: float  # above the ground as it was last measured, for a new estimator; or zero
    speed: Speed | None = None  # likewise


@dataclass
class Estimate:
    """The observer's result for one frame."""

    stamp: int
    T_odom_body: Array
    T_map_odom: Array
    covariance: Array  # of the pose in map, in map axes
    drift_variance: float  # what the position in odom has gathered since the start, on each axis
    body_twist: Array
    twist_covariance: Array
    origin: Array | None
    health: Health
    motion: Motion | None = field(default=None, repr=False, compare=False)  # that it was made of

    @property
    def T_map_body(self) -> Array:
        """The pose in ``map``."""
        return self.T_map_odom @ self.T_odom_body


Measurement = Frame | Calibration | Mount | Imu | Fix | GpsVelocity | Pressure | Odometry | Bearings
