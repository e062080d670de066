"""Local east-north-up frames on WGS 84. Geodetic points are (degrees, degrees, metres)."""

import numpy as np
import pymap3d

from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.geometry.arrays import Array

GRAVITY = 9.80665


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
