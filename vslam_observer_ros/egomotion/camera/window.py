"""Where each feature was seen in the filter's keyframes."""

import numpy as np

from vslam_observer_ros.egomotion.camera.tracks import Tracks
from vslam_observer_ros.geometry.arrays import Array, match
from vslam_observer_ros.measurements import Bearings


class Window:
    """A table of features (rows, in order of id) by keyframes (columns, oldest first)."""

    def __init__(self) -> None:
        self.ids = np.zeros(0, np.uint32)
        self.seen = np.zeros((0, 0), bool)
        self._directions = np.zeros((0, 0, 4))  # and the row
        self._pixel_angle = 0.0
        self._first_id: int | None = None

    def __len__(self) -> int:
        return self.seen.shape[1]

    @property
    def serials(self) -> Array:
        """The ids from the first that was seen, since a tracker's start anywhere."""
        return self.ids.astype(int) - (self._first_id or 0)

    def add(self, bearings: Bearings) -> None:
        """Appends a keyframe, and forgets features that have nothing left to tell."""
        if self._first_id is None and len(bearings.ids):
            self._first_id = int(bearings.ids[0])
        alive = self.seen.any(axis=1)
        ids = np.union1d(self.ids[alive], bearings.ids)
        old, new = ids.searchsorted(self.ids[alive]), ids.searchsorted(bearings.ids)
        seen = np.zeros((len(ids), len(self) + 1), bool)
        directions = np.zeros((*seen.shape, 4))
        directions[..., 2] = 1.0
        seen[old, :-1], seen[new, -1] = self.seen[alive], True
        directions[old, :-1] = self._directions[alive]
        directions[new, -1] = np.column_stack([bearings.directions, bearings.row_times])
        self.ids, self.seen, self._directions = ids, seen, directions
        self._pixel_angle = bearings.pixel_angle

    def drop_oldest(self) -> None:
        """Removes the first keyframe."""
        self.seen, self._directions = self.seen[:, 1:], self._directions[:, 1:]

    def tracks(self, rows: Array) -> Tracks:
        """Some rows as tracks."""
        chosen = self._directions[rows]
        return Tracks(chosen[..., :3], chosen[..., 3], self.seen[rows], self._pixel_angle)

    def restart(self, which: Array) -> None:
        """Forgets where some features were seen before the newest keyframe."""
        self.seen[which, :-1] = False

    def pairs(self, bearings: Bearings) -> tuple[Array, Array]:
        """The direction of each feature still in view: at the last keyframe, and now."""
        now, then = match(bearings.ids, self.ids)
        return self._directions[then, -1, :3], bearings.directions[now]
