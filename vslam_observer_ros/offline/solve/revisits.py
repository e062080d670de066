"""Matches views with earlier ones of the same ground, to which no track leads."""

from dataclasses import dataclass

import numpy as np

from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.geometry.arrays import Array, norm
from vslam_observer_ros.mapping.recognition.matching import Sighting, match
from vslam_observer_ros.mapping.recognition.places import SPACING
from vslam_observer_ros.offline.solve.ground import Sight, Tie
from vslam_observer_ros.offline.solve.tracks import Tracks

_OVERLAP = 0.8  # heights between the centres of two views that may match
_SAME_HEIGHT = 0.9  # the logarithm of the ratio of their heights
_DRIFT, _TURN = 0.05, 0.15  # the most that a match may correct: a share of the way, and radians
_TRIES = 3  # earlier views for each new one, while nothing joins it to the flight before a break
_MATCHES = 12  # that are used of each pair of views
_KEYPOINT_SIGMA = 4.0  # in deviations of a tracked feature


@dataclass
class Revisit:
    """Two views of the same ground."""

    old: Sight
    new: Sight
    sighting: Sighting

    def similarity(self) -> Array:
        """Returns the 4x4 matrix that takes the new view's ground onto the old one's."""
        linear = self.sighting.scale * so3.about_z(self.sighting.turn)
        return se3.pose(linear, self.sighting.position - linear @ self.new.ground.eye)


def find(sights: list[Sight], ways: Array, stretch: Array) -> list[Revisit]:
    """Returns at most one revisit for each new piece of ground.

    For each view, ``ways`` has the distance flown and ``stretch`` counts the breaks before it.
    """
    centres = np.array([complex(*each.centre[:2]) for each in sights])
    heights = np.array([each.ground.height for each in sights])
    found, joined, tried = [], {0}, 0
    for k, new in enumerate(sights):
        apart, flown = abs(centres[:k] - centres[k]) / heights[k], (ways[k] - ways[:k]) / heights[k]
        if not k or (stretch[k] == stretch[tried] and apart[tried] < SPACING):
            continue
        tried, broken, eye = k, stretch[:k] < stretch[k], new.ground.eye
        near = (apart < _OVERLAP + _DRIFT * flown + broken) & (broken | (flown > 2.0 * _OVERLAP))
        near &= np.abs(np.log(heights[:k] / heights[k])) < _SAME_HEIGHT
        candidates = np.flatnonzero(near)[np.argsort(apart[near])]
        for j in candidates[: 1 if stretch[k] in joined else _TRIES]:
            old = sights[j]
            seen = match(new.points - eye, new.descriptors, old.points, old.descriptors, heights[j])
            # After a break the heading is unknown, so all of the way since then may be wrong.
            reach = _DRIFT * (flown[j] + 1.0) + broken[j] * (
                flown[broken].min(initial=flown[j]) + 0.5
            )
            near_enough = seen and norm(seen.position - eye) < reach * heights[k]
            if seen and near_enough and (broken[j] or abs(seen.turn) < _TURN):
                found.append(Revisit(old, new, seen))
                joined |= {stretch[k]} if broken[j] else set()
                break
    return found


def as_tracks(revisits: list[Revisit], first_point: int) -> tuple[Tracks, list[Tie]]:
    """Returns their matches as tracks, whose points are to have the rows from ``first_point`` on.

    Two views alone do not show how far apart they are. So each point is also tied to the height of
    the ground beside it, as each of the two passes has that.
    """
    views: list[tuple[float, ...]] = []
    ties = []
    for revisit in revisits:
        pairs = revisit.sighting.pairs
        assert pairs is not None
        for pair in pairs[:: len(pairs) // _MATCHES][:_MATCHES]:
            row = first_point + len(views) // 2
            for sight, index in ((revisit.old, pair[1]), (revisit.new, pair[0])):
                views.append((sight.ground.keyframe, *sight.bearings[index]))
                ties.append(sight.ground.tie(row, sight.points[index]))
    table, none = np.array(views).reshape(-1, 4), np.zeros(len(views))
    point, keyframe = np.arange(len(views)) // 2, table[:, 0].astype(int)
    return Tracks(point, keyframe, table[:, 1:], none, none + _KEYPOINT_SIGMA, none), ties
