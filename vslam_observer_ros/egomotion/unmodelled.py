"""The drift that the filter's models leave out, and so its covariance too.

A tracker's small biases and what remains of the lens act as a steady error of scale and a steady
curve of the path. Both cancel on a route that comes back, so they are summed as vectors.
"""

import math

import numpy as np

from vslam_observer_ros.geometry.arrays import Array

_SCALE = 0.002  # a share of the way
_CURVE = 2.5e-4  # radians for each radian that the ground moves through the view
_MOVING_SCENE = 0.3  # m/s, if none of the features were still
# From such a share of features that do not fit, it may well be the IMU that runs away, at so
# many m/s². Features that fit again take that back as fast.
_DISOWNED, _RUNAWAY = 0.7, 0.25


class Unmodelled:
    """Grows from the last fix on."""

    def __init__(self, factor: float = 1.0) -> None:
        self.speed_sigma = 0.0
        self._factor = factor
        self.clear()

    def clear(self) -> None:
        """For when an absolute position has been used."""
        self._heading = self._scene = self._runaway = 0.0
        self._way, self._curved = np.zeros((2, 3))

    def advance(self, dt: float, velocity: Array, inverse_range: float, moving: float) -> None:
        """Takes a step, in which a share of the features were ``moving``."""
        speed = math.hypot(*velocity)
        self._heading += _CURVE * speed * inverse_range * dt
        self._way += velocity * dt
        self._curved += self._heading * velocity * dt
        self._runaway = max(self._runaway + dt * (_RUNAWAY if moving > _DISOWNED else -_RUNAWAY), 0)
        astray = _MOVING_SCENE * moving + self._runaway
        self._scene += astray * dt
        self.speed_sigma = math.hypot(self._factor * _SCALE * speed, astray)

    @property
    def variance(self) -> Array:
        """Of the pose, as (δθ, δp). The camera holds the height better than the place."""
        path = self._factor * math.hypot(_SCALE * math.hypot(*self._way), *self._curved)
        across = path**2 + self._scene**2
        return np.array(
            [0.0, 0.0, (self._factor * self._heading) ** 2, across, across, 0.1 * across]
        )
