"""Keeps ``odom`` level while the landmarks carry the pose, as they know nothing of gravity."""

import numpy as np

from vslam_observer_ros.geometry import so3
from vslam_observer_ros.geometry.arrays import Array, cross
from vslam_observer_ros.geometry.geodesy import GRAVITY
from vslam_observer_ros.measurements import Motion

_FIRST_MEMORY, _MEMORY = 2.0, 12.0  # seconds
_LONGEST_STEP = 0.1  # a share of the memory, beyond which a step would overshoot
# Of a least-squares parabola, over powers of the memory.
_PLACE_GAIN, _VELOCITY_GAIN, _TILT_GAIN = 9.0, 36.0, 60.0


class Levelling:
    """A complementary filter: a tilt shows as a parabola between the force's path and the camera's.

    It takes places, as a velocity from two frames has the jitter of their stamps.
    """

    def __init__(self) -> None:
        self._memory = _FIRST_MEMORY
        self._velocity: Array | None = None  # by the force
        self._gap = np.zeros(3)

    def turn(self, given: Motion, R_odom_body: Array, shift: Array, dt: float) -> Array:
        """The rotation vector to apply in ``odom``, after the body's ``shift`` there."""
        memory = self._memory = min(self._memory + dt, _MEMORY)
        if not given.force.any():
            up = R_odom_body @ given.T_world_body[2, :3]
            return cross(up, so3.I3[2]) * min(dt * _PLACE_GAIN / memory, 1.0)
        if self._velocity is None or dt > _LONGEST_STEP * memory:
            self._velocity, self._gap = R_odom_body @ given.body_twist[3:], np.zeros(3)
            return np.zeros(3)
        kick = dt * (R_odom_body @ given.force - GRAVITY * so3.I3[2])
        gap = self._gap + (self._velocity + 0.5 * kick) * dt - shift
        self._gap = gap * (1.0 - dt * _PLACE_GAIN / memory)
        self._velocity = self._velocity + kick - gap * (dt * _VELOCITY_GAIN / memory**2)
        return cross(gap, so3.I3[2]) * (dt * _TILT_GAIN / (GRAVITY * memory**3))
