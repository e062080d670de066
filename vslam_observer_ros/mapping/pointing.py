"""Where a pixel of a frame lies on the ground. offline/report/locate.js does the same."""

import math
from dataclasses import dataclass

import numpy as np

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.geometry import geodesy, lens
from vslam_observer_ros.geometry.arrays import Array, unit
from vslam_observer_ros.geometry.camera import Camera
from vslam_observer_ros.health import State
from vslam_observer_ros.measurements import Estimate

NEIGHBOURS = 16  # points of the map that give the ground under a ray
NEAR_RAY = 0.2  # radians, within which they must lie
SOFTENING = 0.02  # radians; a point on the ray itself does not outweigh all the others
LEAST_DESCENT = 0.1  # of the ray
RANGE_ERROR = 0.01  # a share, of the map's own depths

SIGHT = np.dtype(
    [
        ("T_map_camera", "<f8", (4, 4)),
        ("lens_error", "<f4", lens.COEFFICIENTS),
        ("sweep", "<f4", 3),  # the camera's turn from the first row to the last
        ("focal", "<f4"),  # pixels; a zoom changes it
        ("sigma", "<f4"),  # of the position; infinite if the pose is lost
        ("attitude_sigma", "<f4"),  # with the depths' common error; both grow with the range
    ]
)


@dataclass
class Spot:
    """A place on the ground."""

    position: Array  # in ``map``
    geodetic: Array | None  # latitude, longitude and height, if ``map`` has an origin
    sigma: float  # metres


def sight_of(estimate: Estimate, camera: Camera) -> Array:
    """All that is needed of a pose to point from it, as one SIGHT."""
    motion, health = estimate.motion, estimate.health
    assert motion
    row = (
        estimate.T_map_body @ motion.T_body_camera,
        motion.lens_error,
        motion.readout * motion.U[:3],
        camera.fx,
        math.inf if health.state is State.LOST else health.sigma,
        math.sqrt(abs(estimate.covariance[:3, :3].trace()) + motion.depth_error**2),
    )
    return np.array(row, SIGHT)


def rays(sight: Array, camera: Camera, pixels: Array) -> Array:
    """Returns the unit directions in ``map`` of some pixels of a frame."""
    centre, zoom = np.array([camera.cx, camera.cy]), float(sight["focal"]) / camera.fx
    y = lens.corrected(camera.bearings(centre + (pixels - centre) / zoom), sight["lens_error"])
    y = y + (pixels[:, 1:] / camera.height - 0.5) * np.cross(sight["sweep"], y)
    return unit(y) @ sight["T_map_camera"][:3, :3].T


def point_at(
    sight: Array, camera: Camera, pixel: tuple[float, float], points: Array, origin: Array | None
) -> Spot:
    """Where the pixel's ray meets the map's ``points`` around it."""
    if not (-0.5 <= pixel[0] <= camera.width and -0.5 <= pixel[1] <= camera.height):
        raise InputError(f"that pixel is outside the image of {camera.width}x{camera.height}")
    if not math.isfinite(sight["sigma"]):
        raise InputError("the pose of that frame is lost, or was not yet on the Earth")
    eye, ray = sight["T_map_camera"][:3, 3], rays(sight, camera, np.array([pixel]))[0]
    angles = np.arccos(np.clip(unit(points - eye) @ ray, -1.0, 1.0))
    near = np.argsort(angles)[:NEIGHBOURS]
    if len(near) < NEIGHBOURS or angles[near].max() > NEAR_RAY or -ray[2] < LEAST_DESCENT:
        raise InputError("the map has no ground near that pixel, or it is too near the horizon")
    reach, roughness = _reach(points[near] - eye, ray, 1.0 / (angles[near] + SOFTENING))
    if reach <= 0.0:
        raise InputError("the map has no ground below the camera near that pixel")
    own = math.hypot(reach * sight["attitude_sigma"], reach * RANGE_ERROR, roughness) / -ray[2]
    position = eye + reach * ray
    geodetic = None if origin is None else geodesy.to_geodetic(position, origin)
    return Spot(position, geodetic, math.hypot(sight["sigma"], own))


def _reach(points: Array, ray: Array, weights: Array) -> tuple[float, float]:
    """How far a ray from zero runs to the plane through some points, and their heights' scatter.

    A plane's inverse depth is linear in the direction, so this is a linear fit.
    """
    depths = points @ ray
    design = np.column_stack([np.ones(len(points)), points / depths[:, None] - ray])
    inverse = np.linalg.lstsq(design * weights[:, None], weights / depths, rcond=1e-6)[0][0]
    return 1.0 / float(inverse), float(points[:, 2].std())
