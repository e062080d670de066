"""Holds the pose to known ground: the map's places and the user's imagery."""

import math
from collections import deque

from vslam_observer_ros.geometry import lens, se3, so3
from vslam_observer_ros.geometry.arrays import Array, median
from vslam_observer_ros.geometry.relief import across, heights_at
from vslam_observer_ros.health import Gps
from vslam_observer_ros.mapping.imagery.mosaic import laid
from vslam_observer_ros.mapping.locating import Locator, Scene
from vslam_observer_ros.mapping.mapping import HELD, Mapping, scale_error
from vslam_observer_ros.mapping.on_imagery import ImageryLocator
from vslam_observer_ros.mapping.on_places import PlaceLocator
from vslam_observer_ros.mapping.recognition.places import PICTURE_SIDE, PICTURE_SPAN
from vslam_observer_ros.mapping.recognition.recogniser import Query, Recogniser, Recognition
from vslam_observer_ros.mapping.scaling import Scaling
from vslam_observer_ros.measurements import Keypoints, Motion, Reference
from vslam_observer_ros.navigation.ground import take_place
from vslam_observer_ros.navigation.navigator import Move, Navigator
from vslam_observer_ros.observer.landmarks import LandmarkObserver
from vslam_observer_ros.parameters.definition import MapParameters

_LEAST_LANDMARKS = 15  # that give the ground's shape
_SHARP_RELIEF = 0.05  # heights over which that is smoothed, for a keypoint
_LEAST_DESCENT = 0.3  # of a keypoint's ray
_LEAST_KEYPOINTS = 30
_GUESSED_HEIGHT = 50.0  # metres, where nothing has shown it; a sighting finds the true scale
_SIGHTING_HEADING = 0.03  # radians
_SURE_START = 10.0  # metres of error
_SURE_SCALE = 0.05  # the speed's deviation over the speed, for a view to be in metres


class Localiser:
    """A view is sought by its keypoints, then on the places' pictures, and on any imagery."""

    def __init__(self, settings: MapParameters, mapping: Mapping) -> None:
        self.scaling = Scaling()
        self.on_imagery = ImageryLocator(settings) if settings.imagery else None
        self.recognised: deque[Array] = deque(maxlen=2000)  # the centres of such places, lately
        self._settings, self._mapping = settings, mapping
        self._on_places = PlaceLocator(settings, mapping)
        self._recogniser = Recogniser(mapping.places)
        self._early: Keypoints | None = None  # that wait for their pose
        self._matched = -(2**62)  # when the imagery last held the pose

    @property
    def locators(self) -> list[Locator]:
        """All that search pictures."""
        return [self._on_places, *filter(None, [self.on_imagery])]

    def clear(self) -> None:
        """For when this flight's places have been forgotten."""
        self.recognised.clear()
        self._recogniser = Recogniser(self._mapping.places)

    def is_seeking(self, navigator: Navigator) -> bool:
        """Whether it is to be found on a stored map or on imagery, and has not been yet."""
        has_map = self._mapping.stored_origin is not None
        sought = has_map or bool(self.on_imagery and self._settings.start)
        return sought and not navigator.is_placed

    def is_on_known_ground(self, stamp: int) -> bool:
        """Whether a place or the imagery holds the pose."""
        return self._mapping.is_held(stamp) or 0 <= stamp - self._matched < HELD

    def take_start(self, navigator: Navigator, motion: Motion) -> None:
        """At the first pose. A start that is sure enough to fly on places it at once."""
        start, error = self._settings.start, self._settings.start_error
        if start and motion.gps is Gps.ABSENT and self._mapping.stored_origin is None:
            navigator.has_altitude = len(start) > 2
            if error <= _SURE_START:
                navigator.start_at(start, error)

    def step(
        self, navigator: Navigator, keypoints: Keypoints | None, landmarks: LandmarkObserver
    ) -> None:
        """Seeks a frame's ground once that has its pose, and uses any search that has ended."""
        keypoints, self._early = keypoints or self._early, None
        if keypoints and (pose := self._mapping.pose_at(keypoints.stamp)):
            self._seek(navigator, keypoints, *pose, landmarks)
        elif keypoints and self._mapping.awaits(keypoints.stamp):
            self._early = keypoints
        if match := self._on_places.answer(navigator):
            found = self._on_places.recognition(navigator, match, landmarks.in_view().positions)
            match.used = found is not None and self._take(navigator, found, landmarks)
        if self.on_imagery and (match := self.on_imagery.answer(navigator)):
            first, before = not navigator.is_placed, navigator.frame.T_map_odom
            self.on_imagery.give(navigator, match)
            self._matched = match.stamp if match.used else self._matched
            if match.used and navigator.standing is not Gps.USED:
                self._rescale(navigator, abs(match.factor), landmarks)
                self._mapping.moved(navigator, before, Move.PLACEMENT if first else Move.DRIFT)

    def _seek(
        self,
        navigator: Navigator,
        keypoints: Keypoints,
        motion: Motion,
        T: Array,
        landmarks: LandmarkObserver,
    ) -> None:
        ground = landmarks.in_view().positions
        query = self._query(navigator, keypoints, motion, T, ground)
        found = query and self._recogniser.recognise(query)
        if found and self._take(navigator, found, landmarks):
            if not (_needs_fix(navigator) or motion.concerns or navigator.is_tied):
                self._mapping.refine(navigator, found)
            ground = landmarks.in_view().positions  # it may have been given its scale
        height = T[2, 3] - median(ground[:, 2]) if len(ground) >= _LEAST_LANDMARKS else 0.0
        scene = Scene(keypoints.patch, motion, T, ground, height or _height(motion, T))
        if query and not found:
            self._keep(navigator, query, scene)
        imagery_holds = 0 <= keypoints.stamp - self._matched < HELD
        if _needs_fix(navigator) and not (found or imagery_holds):
            self._on_places.ask(navigator, scene, self.scaling)
        if self.on_imagery:
            self.on_imagery.ask(navigator, scene, self.scaling)

    def _query(
        self, navigator: Navigator, keypoints: Keypoints, motion: Motion, T: Array, ground: Array
    ) -> Query | None:
        T_map_odom = navigator.frame.T_map_odom
        T_map_camera = T_map_odom @ T
        rays = lens.corrected(keypoints.directions, motion.lens_error) @ T_map_camera[:3, :3].T
        steep = rays[:, 2] < -_LEAST_DESCENT
        below = (ground - T[:3, 3]) @ T_map_odom[:3, :3].T
        below = below[below[:, 2] < 0.0]
        if steep.sum() < _LEAST_KEYPOINTS:
            return None
        measured = len(below) >= _LEAST_LANDMARKS
        slopes = rays[steep] / -rays[steep, 2:]
        anywhere, covariance = self.is_seeking(navigator), navigator.covariance
        return Query(
            stamp=keypoints.stamp,
            position=T_map_camera[:3, 3],
            rays=slopes * (_depths(slopes, below)[:, None] if measured else _height(motion, T)),
            descriptors=keypoints.descriptors[steep],
            scaled=measured and scale_error(motion) < _SURE_SCALE,
            way=self._mapping.way,
            sigma=math.inf if anywhere else math.sqrt(abs(covariance[3:, 3:].trace())),
            heading_sigma=math.inf if anywhere else math.sqrt(abs(covariance[2, 2])),
            T_map_odom=T_map_odom,
        )

    def _keep(self, navigator: Navigator, query: Query, scene: Scene) -> None:
        """Makes a place of new ground, unless the pose is in doubt."""
        mapping, T = self._mapping, query.T_map_odom
        doubted = self.is_seeking(navigator) or navigator.is_lost(scene.motion) or navigator.is_tied
        known = mapping.is_held(query.stamp) or mapping.places.covers(query.centre, query.height)
        if doubted or known or not query.scaled:
            return
        # An error of tilt misplaces the ground, most of all while the filter is young.
        tilt = abs(navigator.covariance[:2, :2].trace())
        variance = navigator.track.variance + query.height**2 * tilt
        T_map_camera, ground = T @ scene.T_odom_camera, se3.transform(T, scene.ground)
        step, lens_error = PICTURE_SPAN * query.height / PICTURE_SIDE, scene.motion.lens_error
        picture = laid(
            scene.patch, T_map_camera, lens_error, ground, scene.height, step, PICTURE_SIDE
        )
        points = query.position + query.rays
        mapping.places.add(points, query.descriptors, query.height, variance, mapping.way, picture)

    def _take(self, navigator: Navigator, found: Recognition, landmarks: LandmarkObserver) -> bool:
        """Whether a sighting passes the gate. If nothing else holds the pose, it then moves it."""
        place, sighting = self._mapping.places.summary[found.place], found.sighting
        first, before = self.is_seeking(navigator), navigator.frame.T_map_odom
        needs_fix = _needs_fix(navigator)
        # Keypoints come a frame or two late, so the sighting is carried on to the present.
        here = navigator.frame.T_odom_body[:3, 3]
        T_level_odom = se3.inverse(navigator.frame.T_map_level) @ found.T_map_odom
        position, heading = se3.transform(T_level_odom, here), so3.twist_about_z(T_level_odom)
        variance = place["variance"].astype(float)
        if not take_place(
            navigator, position, sighting.sigma, variance, heading, _SIGHTING_HEADING
        ):
            return False
        self._mapping.held = found.stamp
        self.recognised.append(place["centre"].copy())
        if needs_fix:
            self._mapping.closed(navigator, before, found, first)
            self._rescale(navigator, sighting.scale, landmarks)
        return True

    def _rescale(self, navigator: Navigator, lacking: float, landmarks: LandmarkObserver) -> None:
        if (factor := self.scaling.measure(lacking)) != 1.0:
            landmarks.rescale(factor)
            navigator.forget_scale()
            for locator in self.locators:
                locator.rescale(factor, complex(*landmarks.X.A[:2, 3]))


def _needs_fix(navigator: Navigator) -> bool:
    """Whether GPS leaves the position or the heading to known ground."""
    return navigator.standing is not Gps.USED or navigator.reference < Reference.GPS


def _height(motion: Motion, T_odom_camera: Array) -> float:
    """Above the ground in the estimator's own units, where there are too few landmarks to say."""
    descent = max(-T_odom_camera[2, 2], _LEAST_DESCENT)
    return motion.height or (
        descent / motion.inverse_range if motion.inverse_range else _GUESSED_HEIGHT
    )


def _depths(slopes: Array, below: Array) -> Array:
    """How far below the camera each ray meets the ground, by the landmarks nearest to it."""
    return heights_at(across(slopes), across(below / -below[:, 2:]), -below[:, 2], _SHARP_RELIEF)
