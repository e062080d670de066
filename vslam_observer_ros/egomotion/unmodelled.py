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


class Unmodelled:
    """Grows from the last fix on."""

    def __init__(self, factor: float = 1.0) -> None:
        self.speed_sigma = 0.0
        self._factor = factor
        self._heading = self._scene = 0.0
        self._way, self._curved = np.zeros((2, 3))

    def clear(self) -> None:
        """For when an absolute position has been used."""
        self._heading = self._scene = 0.0
        self._way, self._curved = np.zeros((2, 3))

    def advance(self, dt: float, velocity: Array, inverse_range: float, moving: float) -> None:
        """Takes a step, in which a share of the features were ``moving``."""
        speed = math.hypot(*velocity)
        self._heading += _CURVE * speed * inverse_range * dt
        self._way += velocity * dt
        self._curved += self._heading * velocity * dt
        self._scene += _MOVING_SCENE * moving * dt
        self.speed_sigma = math.hypot(self._factor * _SCALE * speed, _MOVING_SCENE * moving)

    @property
    def variance(self) -> Array:
        """Of the pose, as (δθ, δp). The camera holds the height better than the place."""
        path = self._factor * math.hypot(_SCALE * math.hypot(*self._way), *self._curved)
        across = path**2 + self._scene**2
        return np.array(
            [0.0, 0.0, (self._factor * self._heading) ** 2, across, across, 0.1 * across]
        )
