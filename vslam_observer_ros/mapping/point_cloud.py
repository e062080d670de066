"""The landmarks that have left the view."""

from collections.abc import Callable

import numpy as np

from vslam_observer_ros.geometry import se3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.observer.landmarks import Points


class Map:
    """At most ``capacity`` points. When full it halves itself and its intake, so it stays even."""

    def __init__(self, capacity: int) -> None:
        self._positions = np.empty((capacity, 3))
        self._colours = np.empty(capacity, np.uint32)
        self._ways = np.empty(capacity, np.float32)  # flown when each was made; -inf if loaded
        self._count = self._offered = 0
        self._stride = 1

    def __len__(self) -> int:
        return self._count

    @property
    def points(self) -> Points:
        """A view of all that it holds."""
        return Points(self._positions[: self._count], self._colours[: self._count])

    def add(self, points: Points, way: float = 0.0) -> None:
        """Takes its share of some points."""
        while True:
            share = slice(-self._offered % self._stride, None, self._stride)
            end = self._count + len(points.colours[share])
            if end <= len(self._colours):
                break
            half, ways = self.points, self._ways[: self._count]
            self._count, self._stride = (self._count + 1) // 2, 2 * self._stride
            self._positions[: self._count] = half.positions[::2]
            self._colours[: self._count] = half.colours[::2]
            self._ways[: self._count] = ways[::2]
        self._positions[self._count : end] = points.positions[share]
        self._colours[self._count : end] = points.colours[share]
        self._ways[self._count : end] = way
        self._count, self._offered = end, self._offered + len(points.colours)

    def move(self, T: Array) -> None:
        """Moves every point of this flight."""
        own = np.flatnonzero(np.isfinite(self._ways[: self._count]))
        self._positions[own] = se3.transform(T, self._positions[own])

    def bend(self, shifts: Callable[[Array], Array]) -> None:
        """Shifts each point by what a function makes of its way."""
        self._positions[: self._count] += shifts(self._ways[: self._count])

    def forget_flight(self) -> None:
        """Keeps only the points that were loaded, which come first."""
        self._count = self._offered = int(np.isinf(self._ways[: self._count]).sum())
        self._stride = 1
