"""The features' tracks through the keyframes, as a table with one row for each view of a point."""

from dataclasses import dataclass, fields

import numpy as np

from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.offline.solve.log import Keyframe

_VIEWS = 30  # of one point; a longer track goes on as a new point, which keeps the graph sparse
_LONG_ENOUGH = 4  # views; to prefer still longer tracks would leave only the far ground
_LINKS = 120  # tracks that are used from each keyframe to the next
_LEAST_LINKS, _ALL_LINKS = 20, 150_000  # a long flight shares the second among its keyframes


@dataclass
class Tracks:
    """The views are in order of their point, and then of their keyframe."""

    point: Array  # counted from zero, with no gaps
    keyframe: Array
    bearing: Array  # as the tracker gave it
    row: Array  # when it was exposed, in readout times
    sigma: Array  # in deviations of a tracked feature
    colour: Array

    @property
    def first(self) -> Array:
        """The first view of each point."""
        return np.flatnonzero(np.diff(self.point, prepend=-1))

    @property
    def linked(self) -> Array:
        """Which views are followed by one of the same point."""
        return np.diff(self.point, append=-1) == 0

    def total(self, values: Array) -> Array:
        """Returns the sum of some value over each point's views."""
        return np.bincount(self.point, values)

    def only(self, views: Array) -> "Tracks":
        """Returns some of the views, without any point that is then left with only one."""
        views = views & (self.total(views) > 1)[self.point]
        kept = Tracks(*(getattr(self, field.name)[views] for field in fields(self)))
        kept.point = np.unique(kept.point, return_inverse=True)[1]
        return kept

    def joined(self, other: "Tracks") -> "Tracks":
        """Returns these tracks, followed by others."""
        both = Tracks(
            *(np.concatenate([getattr(t, f.name) for t in (self, other)]) for f in fields(self))
        )
        both.point[len(self.point) :] += len(self.first)
        return both

    def longest(self, keyframes: int) -> "Tracks":
        """Returns just enough of the longest tracks to link each keyframe to the next."""
        links, lengths = np.flatnonzero(self.linked), np.bincount(self.point)[self.point]
        lengths = np.minimum(lengths, _LONG_ENOUGH)
        links = links[np.lexsort((-lengths[links], self.keyframe[links]))]
        rank = np.arange(len(links)) - self.keyframe[links].searchsorted(self.keyframe[links])
        wanted = np.clip(_ALL_LINKS // keyframes, _LEAST_LINKS, _LINKS)
        return self.only(np.isin(self.point, self.point[links[rank < wanted]]))


def tracks_of(keyframes: list[Keyframe]) -> Tracks:
    """Returns every track that two or more keyframes have."""
    seen = [keyframe.bearings for keyframe in keyframes]
    ids, bearings, rows, colours = (
        np.concatenate([getattr(each, name) for each in seen])
        for name in ("ids", "directions", "row_times", "colours")
    )
    indices = np.repeat(np.arange(len(seen)), [len(each.ids) for each in seen])
    order = np.argsort(ids, kind="stable")
    age = np.arange(len(ids)) - ids[order].searchsorted(ids[order])
    # A view at which a track is cut ends one point and begins the next. Each track is cut at an age
    # of its own, or all tracks of a hover would be cut together.
    cuts = ((age + ids[order]) % (_VIEWS - 1) == 0) & (age > 1) & (np.append(age[2:], [0, 0]) > age)
    starts = np.repeat(age == 0, 1 + cuts)
    starts[np.cumsum(1 + cuts)[cuts] - 1] = True
    order, point = np.repeat(order, 1 + cuts), np.cumsum(starts) - 1
    tracks = Tracks(
        point, indices[order], bearings[order], rows[order], np.ones(len(order)), colours[order]
    )
    return tracks.only(np.ones(len(order), bool))
