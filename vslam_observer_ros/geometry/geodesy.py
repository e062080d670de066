"""Local east-north-up frames on WGS 84. Geodetic points are (degrees, degrees, metres)."""

import numpy as np
import pymap3d

from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.geometry.arrays import Array

GRAVITY = 9.80665
# The troposphere of the International Standard Atmosphere.
_SEA_LEVEL, _ATMOSPHERE_HEIGHT, _PRESSURE_EXPONENT = 101_325.0, 44_330.8, 5.25588


def to_enu(geodetic: Array, origin: Array) -> Array:
    """(..., 3) geodetic points in the frame at ``origin``."""
    return np.array(pymap3d.geodetic2enu(*geodetic.T, *origin)).T


def to_geodetic(enu: Array, origin: Array) -> Array:
    """The inverse of :func:`to_enu`."""
    return np.array(pymap3d.enu2geodetic(*enu.T, *origin)).T


def between_origins(origin_a: Array, origin_b: Array) -> Array:
    """T_a_b between the local frames at two origins."""
    x = to_enu(origin_b, origin_a)
    axes = to_enu(to_geodetic(1000.0 * so3.I3, origin_b), origin_a) - x
    return se3.pose(so3.nearest(axes.T), x)


def pressure_height(pascals: float) -> float:
    """The height at which the standard atmosphere has this pressure."""
    return _ATMOSPHERE_HEIGHT * (1.0 - (pascals / _SEA_LEVEL) ** (1.0 / _PRESSURE_EXPONENT))


def standard_pressure(height: float) -> float:
    """The inverse of :func:`pressure_height`."""
    return _SEA_LEVEL * (1.0 - height / _ATMOSPHERE_HEIGHT) ** _PRESSURE_EXPONENT
