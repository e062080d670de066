"""Features that wait for enough parallax to be given a depth."""

from dataclasses import dataclass

import numpy as np

from vslam_observer_ros.geometry.arrays import Array, cross, dot, match, norm
from vslam_observer_ros.measurements import Bearings

_MAX_WAIT = 12.0  # seconds, after which U's drift would pass for parallax
_LEAST_SIGMAS = 2.0  # by which the baseline must exceed U's error over it
_OFF_PLANE = 0.25  # share of the parallax that may lie off the epipolar plane


@dataclass
class Born:
    """New landmarks."""

    index: Array  # into the frame's bearings
    range: Array
    parallax: Array
    age: Array
    first_position: Array


def at_range(index: Array, guess: float, T: Array) -> Born:
    """Returns features that are born at once, at a guessed range from a camera at T."""
    ones = np.ones(len(index))
    return Born(index, guess * ones, 1e-9 * ones, ones, np.outer(ones, T[:3, 3]))


class Nursery:
    """Remembers where each waiting feature was first seen from, in the frame of integrated U."""

    def __init__(self) -> None:
        self._ids = np.zeros(0, np.uint32)
        self._first = np.zeros((0, 8))  # ray, camera position, time, U's summed deviation

    def rescale(self, factor: float) -> None:
        """For when that frame has been."""
        self._first[:, 3:6] *= factor

    def step(
        self,
        bearings: Bearings,
        waiting: Array,
        T: Array,
        time: float,
        travel_sigma: float,
        parallax: float,
    ) -> Born | None:
        """Triangulates those of the ``waiting`` bearings that show ``parallax`` radians.

        The camera is at T, and ``travel_sigma`` sums the deviations of all its steps so far.
        """
        ids = bearings.ids[waiting]
        rays = bearings.directions[waiting] @ T[:3, :3].T
        now = np.empty((len(ids), 8))
        now[:, :3], now[:, 3:6], now[:, 6], now[:, 7] = rays, T[:3, 3], time, travel_sigma
        first = now.copy()
        here, there = match(ids, self._ids)
        first[here] = self._first[there]
        self._ids, self._first = ids, first

        normal = cross(first[:, :3], rays)
        angle = norm(normal)
        age = time - first[:, 6]
        ready = ((angle > max(parallax, 1e-9)) | (age > _MAX_WAIT)).nonzero()[0]
        if not len(ready):
            return None
        then, normal, angle = first[ready], normal[ready], angle[ready] + 1e-12
        baseline = T[:3, 3] - then[:, 3:6]
        plane = cross(baseline, then[:, :3])
        width = norm(plane)
        agreement = dot(plane, normal) / angle  # the part of the baseline that explains the flow
        sound, hopeful = agreement > 0, np.zeros(len(ready), bool)
        if parallax:
            plausible = (agreement > np.sqrt(1.0 - _OFF_PLANE**2) * width) & (angle > parallax)
            sound = plausible & (width > _LEAST_SIGMAS * (travel_sigma - then[:, 7]))
            hopeful = plausible & ~sound & (age[ready] <= _MAX_WAIT)
        first[ready[~hopeful]] = now[ready[~hopeful]]  # the rest wait afresh from here
        born = ready[sound]
        return Born(
            waiting[born], (agreement / angle)[sound], angle[sound], age[born], then[sound, 3:6]
        )
