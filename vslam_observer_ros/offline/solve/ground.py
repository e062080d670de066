"""The ground under each keyframe, as the solve has it so far."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from vslam_observer_ros.geometry.arrays import Array, unit
from vslam_observer_ros.geometry.relief import across, heights_at
from vslam_observer_ros.measurements import Keypoints, Patch
from vslam_observer_ros.offline.solve.tracks import Tracks

_LEAST_DESCENT = 0.3  # of a ray to the ground
_LEAST_POINTS, _LEAST_KEYPOINTS = 8, 30
_RELIEF_REACH = 0.05  # heights over which the ground's relief is smoothed
_ROUGHNESS, _SLOPE = 0.01, 0.05  # of the ground: a share of the height, and of a distance along it


class Tie(NamedTuple):
    """Where one point lies from another. An axis that is not known has an infinite deviation."""

    rows: tuple[int, int]
    offset: tuple[float, float, float]
    sigmas: tuple[float, float, float]


@dataclass
class Ground:
    """The well-placed points that one keyframe sees below it."""

    keyframe: int
    rows: Array  # of the points
    points: Array
    camera: Array  # its pose

    @property
    def eye(self) -> Array:
        """Where the camera is."""
        return self.camera[:3, 3]

    @cached_property
    def height(self) -> float:
        """Of the camera above them."""
        return float(self.eye[2] - np.median(self.points[:, 2]))

    def meet(self, rays: Array) -> tuple[Array, Array]:
        """Returns which of some rays descend steeply enough, and where those meet the ground."""
        steep = np.flatnonzero(rays[:, 2] < -_LEAST_DESCENT)
        slopes, below = rays[steep] / -rays[steep, 2:], self.points - self.eye
        depths = heights_at(
            across(slopes), across(below / -below[:, 2:]), -below[:, 2], _RELIEF_REACH
        )
        return steep, self.eye + slopes * depths[:, None]

    def tie(self, row: int, place: Array, sigma: float = np.inf) -> Tie:
        """Ties another point to this ground's height at a place, and within ``sigma`` to that."""
        offsets = across(place - self.points)
        nearest = np.abs(offsets).argmin()
        offset = offsets[nearest]
        sigmas = sigma, sigma, _ROUGHNESS * self.height + _SLOPE * abs(offset)
        return Tie((row, self.rows[nearest]), (offset.real, offset.imag, 0.0), sigmas)


def grounds(tracks: Tracks, points: Array, sound: Array, cameras: Array) -> dict[int, Ground]:
    """Returns the ground of each keyframe that sees enough ``sound`` points below it."""
    descent = -unit(points[tracks.point] - cameras[tracks.keyframe, :3, 3])[:, 2]
    views = np.flatnonzero(sound[tracks.point] & (descent > _LEAST_DESCENT))
    views = views[np.argsort(tracks.keyframe[views], kind="stable")]
    keyframes, starts = np.unique(tracks.keyframe[views], return_index=True)
    seen = zip(keyframes.tolist(), np.split(tracks.point[views], starts[1:]), strict=False)
    return {
        k: Ground(k, rows, points[rows], cameras[k].copy())
        for k, rows in seen
        if len(rows) >= _LEAST_POINTS
    }


def around_breaks(found: dict[int, Ground], stretches: Array) -> list[tuple[Ground, Ground]]:
    """Returns the last ground before each break in the tracks, and the first one after it."""
    pairs = pairwise(found.values())
    return [(a, b) for a, b in pairs if stretches[a.keyframe] != stretches[b.keyframe]]


def continued(old: Ground, new: Ground) -> Tie:
    """Ties the heights of two grounds. With the aircraft's height, that carries the scale."""
    middle = np.argsort(new.points[:, 2])[len(new.rows) // 2]
    return old.tie(new.rows[middle], new.points[middle])


@dataclass
class Sight:
    """A keyframe's keypoints, laid on its ground."""

    ground: Ground
    bearings: Array  # as the tracker gave them
    descriptors: Array
    points: Array
    patch: Patch

    @cached_property
    def centre(self) -> Array:
        """Of its points."""
        return self.points.mean(axis=0)


def sight(keypoints: Keypoints, ground: Ground, rays: Array) -> Sight | None:
    """Lays a keyframe's keypoints, whose ``rays`` are in the world, on its ground."""
    steep, points = ground.meet(rays)
    if len(steep) < _LEAST_KEYPOINTS:
        return None
    bearings, descriptors = keypoints.directions[steep], keypoints.descriptors[steep]
    return Sight(ground, bearings, descriptors, points, keypoints.patch)
