"""The places that can be recognised: one view of the ground each, kept sparse along the route."""

from dataclasses import dataclass

import numpy as np

from vslam_observer_ros.geometry import se3
from vslam_observer_ros.geometry.arrays import Array, norm
from vslam_observer_ros.mapping.imagery.pictures import Picture

SPACING = 0.35  # heights between the centres of places
_SAME_HEIGHT = 0.5  # the logarithm of a ratio of heights within which one place does for both
PICTURE_SIDE, PICTURE_SPAN = 84, 1.5  # pixels, and heights
_RECENT = 4.0  # heights of travel, within which a place is this same pass and tells nothing
EARLIER = -np.inf  # the ``way`` of a place from another flight

SUMMARY = np.dtype(
    [
        ("centre", "<f8", 3),  # of its points
        ("height", "<f8"),  # of the camera above that
        ("variance", "<f8", 3),  # of where it is on the Earth
        ("way", "<f8"),  # metres flown when it was made
    ]
)


@dataclass
class Appearance:
    """Keypoints on the ground and a picture of it, both about the keypoints' centre."""

    offsets: Array  # (n, 3) float32
    descriptors: Array  # (n, 32) bytes
    picture: Picture | None = None  # a map may have been stored without them


class Places:
    """At most ``capacity``. When it is full, the place nearest to the one before it goes."""

    def __init__(self, capacity: int) -> None:
        self.summary = np.zeros(0, SUMMARY)
        self.views: list[Appearance] = []
        self.capacity = capacity

    def __len__(self) -> int:
        return len(self.views)

    def points(self, index: int) -> Array:
        """Where one place's keypoints are."""
        return self.summary["centre"][index] + self.views[index].offsets

    def picture(self, index: int, T: Array) -> Picture | None:
        """One place's picture, in the frame that T leads to."""
        picture, centre = self.views[index].picture, se3.transform(T, self.summary["centre"][index])
        return picture and picture.moved(complex(*T[:2, 0]), complex(*centre[:2]))

    def behind(self, way: float, height: float) -> Array:
        """Which are from an earlier pass, for an aircraft that has flown so far."""
        return way - self.summary["way"] > _RECENT * height

    def distances(self, centre: Array) -> Array:
        """From a point to each place, across the ground."""
        return np.hypot(*(self.summary["centre"] - centre)[:, :2].T)

    def covers(self, centre: Array, height: float) -> bool:
        """Whether there is a place here already, from about this height."""
        alike = np.abs(np.log(self.summary["height"] / height)) < _SAME_HEIGHT
        return bool((alike & (self.distances(centre) < SPACING * height)).any())

    def add(
        self,
        points: Array,
        descriptors: Array,
        height: float,
        variance: Array,
        way: float,
        picture: Picture | None = None,
    ) -> None:
        """Keeps a view as a place."""
        centre = points.mean(axis=0)
        self.summary = np.append(self.summary, np.array((centre, height, variance, way), SUMMARY))
        picture = picture and picture.moved(1.0, -complex(*centre[:2]))
        self.views.append(Appearance((points - centre).astype(np.float32), descriptors, picture))
        self.thin()

    def thin(self) -> None:
        """Brings it down to its capacity. The first place, which is home, always stays."""
        if len(self) > self.capacity:
            kept = thinned(self.summary, self.capacity)
            self.summary, self.views = self.summary[kept], [self.views[k] for k in kept]

    def forget_flight(self) -> None:
        """Keeps only the places that were loaded, which come first."""
        count = int((self.summary["way"] == EARLIER).sum())
        self.summary, self.views = self.summary[:count], self.views[:count]

    def move(self, T: Array, which: Array) -> None:
        """Moves some places as one."""
        self.summary["centre"][which] = se3.transform(T, self.summary["centre"][which])
        for index in np.flatnonzero(which):
            view = self.views[index]
            view.offsets[:] = view.offsets @ T[:3, :3].T
            view.picture = view.picture and view.picture.moved(complex(*T[:2, 0]))


def thinned(summary: Array, capacity: int) -> Array:
    """The indices of the places to keep. Each round takes out many, but no two neighbours."""
    kept = np.arange(len(summary))
    while (excess := len(kept) - max(capacity, 2)) > 0:
        centres, heights = summary["centre"][kept], summary["height"][kept]
        gaps = norm(centres[2:] - centres[:-2]) / heights[1:-1]
        first = int(gaps.argmin()) % 2
        closest = np.argsort(gaps[first::2], kind="stable")[: min(excess, len(gaps) // 4 + 1)]
        kept = np.delete(kept, 1 + first + 2 * closest)
    return kept
