"""Motion between two frames from their optical flow alone."""

import numpy as np

from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.geometry.arrays import Array, cross, dot, match, median, norm, unit
from vslam_observer_ros.measurements import Bearings

_CAUCHY = 4.0  # median squared misfits, at which a pair counts half
_EPIPOLE = 0.05  # radians about the direction of travel, within which a pair's plane is unknown
MIN_PAIRS = 10
_STILL, _MOST_WANDER = 0.15, 2.0  # pixels: of motion that the features share, and of their own
_CHANCE = 2.5  # times the shared motion that features which only wander show on average


def pairs(before: Bearings, after: Bearings) -> tuple[Array, Array]:
    """The directions, in each of two frames, of the features that both hold."""
    i, j = match(before.ids, after.ids)
    return before.directions[i], after.directions[j]


def is_still(before: Array, after: Array, pixel_angle: float) -> bool:
    """Whether the camera has not moved. Faint features wander, but each in a way of its own."""
    movement = (after - before) / pixel_angle
    if len(movement) < MIN_PAIRS or (size := median(norm(movement))) > _MOST_WANDER:
        return False
    shared = before @ np.linalg.lstsq(before, movement, rcond=None)[0]  # of three terms an axis
    by_chance = ((movement - shared) ** 2).sum() * 3 / (len(movement) - 3)
    return size < _STILL or (shared**2).sum() < len(movement) * _STILL**2 + _CHANCE * by_chance


def travel_direction(before: Array, after: Array, R_before_after: Array) -> tuple[Array, float]:
    """The unit direction of travel in the first camera, and the median parallax in radians.

    With the rotation taken out, travel lies in the plane of every pair: the paper's first stage.
    """
    turned = after @ R_before_after.T
    normals = cross(before, turned)
    weights = np.ones(len(normals))
    for _ in range(4):
        direction = np.linalg.eigh((normals.T * weights) @ normals)[1][:, 0]
        misfit = (normals @ direction) ** 2
        weights = 1.0 / (misfit + _CAUCHY * median(misfit) + 1e-18)
    if median((before - turned) @ direction) < 0:  # features flow away from where we are heading
        direction = -direction
    return direction, median(norm(normals))


def refine(T_before_after: Array, sigma: Array, before: Array, after: Array, noise: float) -> Array:
    """A motion with six deviations ``sigma``, bent to fit the epipolar constraint.

    ``noise`` is that of the flow in radians. The distance is kept, as flow says nothing of it.
    """
    R, shift = T_before_after[:3, :3], T_before_after[:3, 3]
    distance = float(np.linalg.norm(shift))
    if len(before) < MIN_PAIRS or distance == 0.0:
        return T_before_after
    prior = 1.0 / np.concatenate([sigma[:3], np.minimum(sigma[3:] / distance, 1.0)]) ** 2
    change = np.zeros(6)
    for _ in range(3):
        heading = unit(shift / distance + change[3:])
        turned = after @ (so3.exp(change[:3]) @ R).T
        plane = cross(heading, before)
        scale = norm(plane) + _EPIPOLE
        residual = dot(plane, turned) / scale
        to_heading = cross(before, turned)
        to_heading -= np.outer(to_heading @ heading, heading)
        J = np.column_stack([cross(turned, plane), to_heading]) / scale[:, None]
        weighted = J.T / (noise**2 + residual**2 / _CAUCHY + median(residual**2))
        change -= np.linalg.solve(
            weighted @ J + np.diag(prior), weighted @ residual + prior * change
        )
    return se3.pose(so3.exp(change[:3]) @ R, distance * unit(shift / distance + change[3:]))
