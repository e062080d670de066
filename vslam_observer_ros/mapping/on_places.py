"""Finds the aircraft on the pictures of the map's places, where their keypoints are no help.

Corners look different from the other side, or from twice the height. Edges on the ground do not.
"""

import cmath

import numpy as np

from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.geometry.arrays import Array, median
from vslam_observer_ros.geometry.relief import across, heights_at
from vslam_observer_ros.mapping.imagery.pictures import Collage
from vslam_observer_ros.mapping.imagery.search import Search
from vslam_observer_ros.mapping.locating import Locator, Match, Scene
from vslam_observer_ros.mapping.mapping import Mapping
from vslam_observer_ros.mapping.recognition.matching import Sighting
from vslam_observer_ros.mapping.recognition.recogniser import Recognition
from vslam_observer_ros.navigation.navigator import Navigator
from vslam_observer_ros.parameters.definition import MapParameters

_IN_VIEW = 2.5  # heights from the camera to the centre of a place that it may see
_RELIEF_REACH = 0.1  # heights over which the place's ground is smoothed
_LEAST_SHARED = 5  # landmarks on the place's own ground, for their median to outvote a bad one
_MOST_PICTURES = 80  # in one search, so that its work is bounded


class PlaceLocator(Locator):
    """Its matches are sightings, as the keypoints' are."""

    def __init__(self, settings: MapParameters, mapping: Mapping) -> None:
        super().__init__(settings)
        self._mapping = mapping

    def _search_for(self, navigator: Navigator, scene: Scene) -> Search | None:
        frame, places = navigator.frame, self._mapping.places
        way = float(np.hypot(*scene.T_odom_camera[:2, 3]))
        reach = self._reach(navigator, way)
        if navigator.is_placed:
            here = se3.transform(frame.T_map_odom, scene.T_odom_camera[:3, 3])
        elif self._mapping.stored_origin is not None:
            start = self._start(self._mapping.stored_origin)
            here, reach = np.array([start.real, start.imag, 0.0]), reach + way
        else:
            return None
        distances = places.distances(here)
        reach += _IN_VIEW * np.maximum(places.summary["height"], scene.height)
        near = np.flatnonzero(places.behind(self._mapping.way, scene.height) & (distances < reach))
        T_level_map = se3.inverse(frame.T_map_level)
        nearest = near[np.argsort(distances[near])[:_MOST_PICTURES]]
        pictures = [p for k in nearest if (p := places.picture(k, T_level_map))]
        return Search(Collage(pictures)) if pictures else None

    def recognition(self, navigator: Navigator, match: Match, ground: Array) -> Recognition | None:
        """Of the body where it now is. The ``ground`` in view, in ``odom``, gives its height.

        A match may rest on earlier views alone. The relief beyond a place is unknown, so a view
        that has left it gives no sighting.
        """
        frame, places, scale = navigator.frame, self._mapping.places, abs(match.factor)
        if not (len(ground) and len(places)):
            return None
        body, T_map_odom = frame.T_odom_body[:3, 3], frame.T_map_odom
        before = se3.transform(T_map_odom, body)
        shift = complex(*(before - frame.position)[:2])  # from the level frame to `map`
        here = match.carried(complex(*body[:2])) + shift
        seen = here + match.factor * across(ground - body)
        place = int(places.distances(np.array([seen.real.mean(), seen.imag.mean(), 0.0])).argmin())
        points, height = places.points(place), float(places.summary["height"][place])
        mapped, reach = across(points), _RELIEF_REACH * height
        shared = np.abs(np.subtract.outer(seen, mapped)).min(axis=1) < reach
        if shared.sum() < _LEAST_SHARED:
            return None
        below = heights_at(seen[shared], mapped, points[:, 2], reach)
        z = median(below + scale * (body[2] - ground[shared, 2]))
        position = np.array([here.real, here.imag, z])
        turn = cmath.phase(match.factor / cmath.rect(1.0, so3.twist_about_z(frame.T_level_odom)))
        R = so3.about_z(turn)
        T = se3.pose(R, position - R @ before) @ T_map_odom
        sighting = Sighting(position, turn, scale, 0, match.sigma)
        return Recognition(place, sighting, body, T, match.stamp)
