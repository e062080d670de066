"""Local frames on WGS 84. Geodetic points are (degrees, degrees, metres).

An east-north-up frame is Cartesian, so 100 km from its origin the ground lies 785 m below it and
leans by a degree. A *level* frame bends with the Earth: its z is the height above the origin's, so
gravity is along -z everywhere. Estimates are made in level frames, and published in Cartesian ones.
"""

import math

import numpy as np
import pymap3d

from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.geometry.arrays import Array

GRAVITY = 9.80665
FAR_ORIGIN = 20e3  # metres by which a fix misses if the origin was of another place
_RADIUS = 6_371_000.0  # metres, the Earth's mean
_ON_THE_LEVEL = 0.01  # metres of height, which move a point 100 km out by a sixth of a millimetre
# The troposphere of the International Standard Atmosphere.
_SEA_LEVEL, _ATMOSPHERE_HEIGHT, _PRESSURE_EXPONENT = 101_325.0, 44_330.8, 5.25588


def to_enu(geodetic: Array, origin: Array) -> Array:
    """(..., 3) geodetic points in the frame at ``origin``."""
    return np.array(pymap3d.geodetic2enu(*geodetic.T, *origin)).T


def to_geodetic(enu: Array, origin: Array) -> Array:
    """The inverse of :func:`to_enu`."""
    return np.array(pymap3d.enu2geodetic(*enu.T, *origin)).T


def to_level(geodetic: Array, origin: Array) -> Array:
    """(..., 3) geodetic points in the level frame at ``origin``."""
    latitude, longitude, altitude = geodetic.T
    east, north, _ = pymap3d.geodetic2enu(latitude, longitude, origin[2] + 0 * latitude, *origin)
    return np.array([east, north, altitude - origin[2]]).T


def from_level(level: Array, origin: Array) -> Array:
    """The inverse of :func:`to_level`."""
    east, north, height = level.T
    up = -(east**2 + north**2) / (2.0 * _RADIUS)
    for _ in range(3):
        latitude, longitude, altitude = pymap3d.enu2geodetic(east, north, up, *origin)
        up = up - (altitude - origin[2])
        if np.abs(altitude - origin[2]).max() < _ON_THE_LEVEL:
            break
    return np.array([latitude, longitude, origin[2] + height]).T


def rough_distance(a: Array, b: Array) -> float:
    """Metres across the ground between two geodetic points that are near each other."""
    north, east = a[0] - b[0], (a[1] - b[1] + 180.0) % 360.0 - 180.0
    return _RADIUS * math.radians(math.hypot(north, east * math.cos(math.radians(a[0]))))


def convergence(geodetic: Array, origin: Array) -> Array:
    """The turn about z from the level frame's y axis to true north at (..., 3) points."""
    latitude, longitude = np.radians(geodetic.T[:2])
    there, apart = np.radians(origin[0]), longitude - np.radians(origin[1])
    north = np.sin(there) * np.sin(latitude) * np.cos(apart) + np.cos(there) * np.cos(latitude)
    return np.arctan2(np.sin(latitude) * np.sin(apart), north)


def T_enu_level(level: Array, origin: Array) -> Array:
    """From the level frame to the Cartesian one at the same origin, about a point of the first."""
    place = from_level(level, origin)
    T = between_origins(origin, place)
    R = T[:3, :3] @ so3.about_z(-float(convergence(place, origin)))
    return se3.pose(R, T[:3, 3] - R @ level)


def between_levels(origin_a: Array, origin_b: Array, level_b: Array) -> Array:
    """T_a_b between the level frames at two origins, about a point of the second."""
    if (origin_a == origin_b).all():
        return np.eye(4)
    place = from_level(level_b, origin_b)
    R = so3.about_z(float(convergence(place, origin_a) - convergence(place, origin_b)))
    return se3.pose(R, to_level(place, origin_a) - R @ level_b)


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


def utm_zone(geodetic: Array) -> str:
    """The name of a point's UTM system."""
    return (
        f"EPSG:{(32601 if geodetic[0] >= 0 else 32701) + int((geodetic[1] + 180.0) % 360.0 // 6.0)}"
    )
