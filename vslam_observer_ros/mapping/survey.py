"""Triangulates the tracker's survey into points for the map. They never move the pose."""

import cv2
import numpy as np

from vslam_observer_ros.geometry import se3
from vslam_observer_ros.geometry.arrays import Array, cross, dot, match, median, norm, unit
from vslam_observer_ros.measurements import Bearings, Motion
from vslam_observer_ros.observer.landmarks import Points

_LEAST_PARALLAX = 14.0  # pixels
_OFF_PLANE = 0.5  # pixels by which two rays may miss
_OFF_PLANE_SHARE = 0.015  # and of the parallax
_MOST_OFF_PLANE = 0.05  # the same for what all share, which is an error of the motion
_NEIGHBOURS, _ALIKE = 4, 0.08  # a match that slid along its epipolar line has a range unlike theirs
_LEAST_POINTS, _LEAST_LANDMARKS = 12, 5
_BESIDE, _SAME_SCALE = np.cos(0.1), 0.04  # of a landmark and a point; a share of their ranges


def triangulate(
    before: Bearings,
    after: Bearings,
    then: Motion,
    now: Motion,
    landmarks: Array,
    motion_error: float = _OFF_PLANE_SHARE,
) -> Points | None:
    """The corners that two frames share, in the later camera, as the ``landmarks`` are.

    The lens is already taken out of the bearings. ``motion_error`` is the share of its parallax
    by which an error of the motion may make a corner's two rays miss each other.
    """
    old, new = match(before.ids, after.ids)
    if then.epoch != now.epoch or len(old) < _LEAST_POINTS:
        return None
    T = se3.inverse(now.T_start_camera) @ then.T_start_camera
    first, y = before.directions[old] @ T[:3, :3].T, after.directions[new]
    # Each row of a rolling shutter is exposed from a place of its own.
    eye = now.readout * after.row_times[new, None] * now.U[3:]
    baseline = (
        T[:3, 3] + then.readout * before.row_times[old, None] * (T[:3, :3] @ then.U[3:]) - eye
    )
    plane, normal = cross(baseline, first), cross(y, first)
    parallax = dot(normal, unit(plane)) / after.pixel_angle
    seen = parallax > _LEAST_PARALLAX
    if seen.sum() < _LEAST_POINTS:
        return None
    miss = dot(y, unit(plane)) / after.pixel_angle
    seen &= np.abs(miss - median(miss[seen])) < _OFF_PLANE + motion_error * parallax
    seen &= np.abs(miss) < _MOST_OFF_PLANE * parallax
    if seen.sum() < _LEAST_POINTS:
        return None
    ranges = norm(plane[seen]) / (parallax[seen] * after.pixel_angle)
    sound = _like_their_neighbours(y[seen], ranges)
    positions = eye[seen] + ranges[:, None] * y[seen]
    points = Points(positions[sound], after.colours[new][seen][sound])
    return points if sound.any() and _agree(points.positions, landmarks) else None


def _agree(points: Array, landmarks: Array) -> bool:
    """An error of one step scales all its points. Landmarks have had many steps, and show it."""
    closeness = unit(landmarks) @ unit(points).T
    beside = closeness.max(axis=1) > _BESIDE
    ratios = norm(points[closeness[beside].argmax(axis=1)]) / norm(landmarks[beside])
    if len(ratios) < _LEAST_LANDMARKS:
        return True
    relief = median(np.abs(ratios - median(ratios)))  # a point is only near its landmark
    return abs(median(ratios) - 1.0) < _SAME_SCALE + 3.0 * relief / np.sqrt(len(ratios))


def _like_their_neighbours(y: Array, ranges: Array) -> Array:
    y = y.astype(np.float32)
    near: Array = cv2.batchDistance(y, y, cv2.CV_32F, normType=cv2.NORM_L2, K=_NEIGHBOURS + 1)[1]
    return np.abs(ranges / np.sort(ranges[near], axis=1)[:, _NEIGHBOURS // 2] - 1.0) < _ALIKE
