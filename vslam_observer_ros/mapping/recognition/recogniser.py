"""Finds each view among the places, and says when that is sure enough to move the pose.

A wrong match is far worse than none. So a sighting must fit the pose's uncertainty, have no rival
among the other places, and agree with the sightings of the views before it.
"""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.mapping.recognition.matching import Sighting, match
from vslam_observer_ros.mapping.recognition.places import Places
from vslam_observer_ros.measurements import SECOND

_TRIED_NEAR, _TRIED_IN_A_SEARCH = 4, 20  # places for each view
_OVERLAP = 0.9  # heights between centres, within which two views share ground
_GATE = 4.0  # deviations
_SCALE_GATE, _ANY_SCALE = 0.12, 1.3  # logarithms: with the view's scale known, and without
_TURN_GATE = 0.06  # radians, beyond the heading's own uncertainty
_AGREEING_HEIGHTS = 0.05  # by which two sightings may differ
_AGREEING_SHARE = 0.08  # and of the way between them
_UNSCALED = 3.0  # times that share, if the way is not in metres
_MEMORY = 8 * SECOND
_TO_CONFIRM_SMALL, _TO_CONFIRM_LARGE = 1, 2  # earlier sightings that must agree with a move
_SMALL_MOVE = 0.15  # heights


@dataclass
class Query:
    """A view, as the pose in ``map`` has it."""

    stamp: int
    position: Array  # of the camera
    rays: Array  # from there to each keypoint
    descriptors: Array
    scaled: bool  # whether their lengths are in metres, or only in proportion
    way: float
    sigma: float  # of the position; infinite if it may be anywhere
    heading_sigma: float
    T_map_odom: Array

    @property
    def centre(self) -> Array:
        """The middle of the ground in view."""
        return self.position + self.rays.mean(axis=0)

    @property
    def height(self) -> float:
        """The camera's height above that."""
        return float(-self.rays[:, 2].mean())


@dataclass
class Recognition:
    """A place that a view has surely shown."""

    place: int
    sighting: Sighting
    position: Array  # of the camera in ``odom``, where it can be compared across corrections
    T_map_odom: Array  # as the sighting has it
    stamp: int


class Recogniser:
    """Its work for a view is bounded, whatever the size of the map."""

    def __init__(self, places: Places) -> None:
        self._places = places
        self._recent: deque[Recognition] = deque(maxlen=6)
        self._sweep = 0

    def recognise(self, query: Query) -> Recognition | None:
        """The place in view, if there is no doubt of it."""
        while self._recent and not 0 < query.stamp - self._recent[0].stamp < _MEMORY:
            self._recent.popleft()
        found = [r for index in self._candidates(query) if (r := self._try(query, int(index)))]
        if not found:
            return None
        best = max(found, key=lambda r: r.sighting.inliers)
        rivals = [r for r in found if not self._agree(best, r, query, 2.0)]
        if any(r.sighting.inliers > 0.5 * best.sighting.inliers for r in rivals):
            self._recent.clear()
            return None
        agreeing = sum(self._agree(earlier, best, query) for earlier in self._recent)
        self._recent.append(best)
        large = math.dist(best.sighting.position, query.position) > _SMALL_MOVE * query.height
        needed = _TO_CONFIRM_LARGE if large else _TO_CONFIRM_SMALL
        sure = agreeing >= needed and 2 * agreeing >= len(self._recent) - 1
        return best if sure else None

    def _candidates(self, query: Query) -> Array:
        summary = self._places.summary
        old = self._places.behind(query.way, query.height)
        distances = self._places.distances(query.centre)
        overlap = _OVERLAP * np.maximum(summary["height"], query.height)
        reach = _GATE * np.sqrt(query.sigma**2 + summary["variance"][:, 0])
        within = np.flatnonzero(old & (distances < overlap + reach))
        if _GATE * query.sigma < _OVERLAP * query.height:
            unlike = np.abs(np.log(summary["height"][within] / query.height))
            return within[np.argsort(distances[within] / overlap[within] + unlike)[:_TRIED_NEAR]]
        # Too uncertain to say where to look: sweep them all in turn, and follow up the last lead.
        if len(within) <= _TRIED_IN_A_SEARCH:
            return within
        swept = np.roll(within, -self._sweep % len(within))[:_TRIED_IN_A_SEARCH]
        self._sweep += _TRIED_IN_A_SEARCH
        if not self._recent:
            return swept
        T = self._recent[-1].T_map_odom @ se3.inverse(query.T_map_odom)
        lead = within[np.argsort(self._places.distances(se3.transform(T, query.centre))[within])]
        return np.union1d(swept, lead[:_TRIED_NEAR])

    def _try(self, query: Query, index: int) -> Recognition | None:
        places = self._places
        height = max(float(places.summary["height"][index]), query.height if query.scaled else 0.0)
        sighting = match(
            query.rays,
            query.descriptors,
            places.points(index),
            places.views[index].descriptors,
            height,
        )
        if sighting is None or not sighting.scale:
            return None
        wrong_scale = abs(math.log(sighting.scale)) > (_SCALE_GATE if query.scaled else _ANY_SCALE)
        if wrong_scale or abs(sighting.turn) > _TURN_GATE + _GATE * query.heading_sigma:
            return None
        R = so3.about_z(sighting.turn)
        T_map_odom = se3.pose(R, sighting.position - R @ query.position) @ query.T_map_odom
        in_odom = se3.transform(se3.inverse(query.T_map_odom), query.position)
        return Recognition(index, sighting, in_odom, T_map_odom, query.stamp)

    def _agree(self, a: Recognition, b: Recognition, query: Query, slack: float = 1.0) -> bool:
        """Whether the earlier one, carried on by ``odom``, puts the camera where the later does."""
        way = b.position - a.position
        scale = 1.0 if query.scaled else 0.5 * (a.sighting.scale + b.sighting.scale)
        miss = a.sighting.position + scale * (a.T_map_odom[:3, :3] @ way) - b.sighting.position
        height = float(self._places.summary["height"][min(b.place, len(self._places) - 1)])
        drift = _AGREEING_SHARE * scale * math.hypot(*way) * (1.0 if query.scaled else _UNSCALED)
        sigma = math.hypot(a.sighting.sigma, b.sighting.sigma)
        return math.hypot(*miss) < slack * (_AGREEING_HEIGHTS * height + drift) + 2.0 * sigma
