"""Keeps the map, and holds the pose to it wherever the ground is recognised."""

import math
from collections import deque

import numpy as np

from vslam_observer_ros.files.text import user_path
from vslam_observer_ros.geometry import geodesy, lens, se3
from vslam_observer_ros.geometry.arrays import Array, median
from vslam_observer_ros.health import Concern, Gps
from vslam_observer_ros.measurements import SECOND, Bearings, Keypoints, Motion, Patch, Reference
from vslam_observer_ros.navigation.frame import Frame
from vslam_observer_ros.navigation.navigator import Move, Navigator
from vslam_observer_ros.observer.landmarks import LandmarkObserver, Points
from vslam_observer_ros.observer.locating import Locator
from vslam_observer_ros.observer.map import Map
from vslam_observer_ros.observer.scaling import Scaling
from vslam_observer_ros.observer.survey import triangulate
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.recognition.places import EARLIER, Places
from vslam_observer_ros.recognition.recogniser import Query, Recogniser, Recognition
from vslam_observer_ros.recognition.stored import StoredMap, read_map

_POSES = 60  # frames for which keypoints may come late
_LEAST_LANDMARKS, _NEIGHBOURS = 15, 3  # that give the ground's shape, and the height of one point
_LEAST_DESCENT = 0.3  # of a keypoint's ray
_LEAST_KEYPOINTS = 30
_GUESSED_HEIGHT = 50.0  # metres, where nothing has shown it; a sighting finds the true scale
_SURE_START = 10.0  # metres of error
_HELD = 4 * SECOND  # after a recognition
_SURE_SCALE, _FAIR_SCALE = 0.05, 0.1  # the speed's deviation over the speed: for places, for points
_SLOW = 5.0  # m/s; a hover keeps the scale that it had
_UNFIT_TO_SURVEY = Concern.NO_SCALE | Concern.NO_VISION | Concern.NO_ACCELEROMETER
_LEAST_SHIFT = 0.2  # metres, for which the map is bent
_REFINEMENT = 0.05  # share of its gap to GPS by which a place moves at each sighting


class Mapping:
    """The coloured points, which are for people, and the places, which are for the aircraft."""

    def __init__(self, parameters: Parameters) -> None:
        self.points = Map(parameters.observer.map_points)
        self.places = Places(parameters.map.places)
        self.recognised: deque[Array] = deque(maxlen=2000)  # the centres of such places, lately
        self.navigator = Navigator()
        self.stored_origin: Array | None = None  # that of an earlier flight's map
        self._poses: deque[tuple[Motion, Array]] = deque(maxlen=_POSES)  # with T_odom_camera
        self._early: Keypoints | None = None
        self._surveys: deque[Bearings] = deque(maxlen=4)  # that wait for their poses
        self._surveyed: tuple[Bearings, Motion] | None = None
        self._way = self._anchored = 0.0  # metres flown: in all, and when last sure of the place
        self._held = self._matched = -(2**62)
        self._settings, self.scaling = parameters.map, Scaling()
        self.locator = Locator(parameters.map) if parameters.map.imagery else None
        self._patch: Patch | None = None  # that waits for its pose
        if parameters.map.load:
            self._load(parameters)
        self._recogniser = Recogniser(self.places)

    def _load(self, parameters: Parameters) -> None:
        stored = read_map(user_path(parameters.map.load), parameters.map.places)
        assert stored.origin is not None
        origin = np.array(parameters.gps.origin) if parameters.gps.origin else stored.origin
        T = geodesy.between_origins(origin, stored.origin)
        self.places, self.stored_origin = stored.places, origin
        self.places.move(T, np.ones(len(self.places), bool))
        self.points.add(Points(stored.positions, stored.colours).moved(T), EARLIER)

    def clear(self) -> None:
        """Forgets what this flight has mapped."""
        self.points.forget_flight()
        self.places.forget_flight()
        self.recognised.clear()
        self._recogniser = Recogniser(self.places)

    def start(self, navigator: Navigator) -> None:
        """Begins a new flight, as for a looped recording."""
        self.clear()
        self._poses.clear()
        self._surveyed = None
        self.navigator = navigator

    @property
    def _frame(self) -> Frame:
        return self.navigator.frame

    @property
    def _variance(self) -> Array:
        return self.navigator.uncertainty.variance

    @property
    def unplaced(self) -> bool:
        """Whether it is to be found on a stored map or on imagery, and has not been yet."""
        sought = self.stored_origin is not None or bool(self.locator and self._settings.start)
        return sought and not self.navigator.is_placed

    def take_start(self, motion: Motion) -> None:
        """At the first pose. A start that is sure enough to fly on places it at once."""
        start, error, navigator = self._settings.start, self._settings.start_error, self.navigator
        if start and motion.gps is Gps.ABSENT and self.stored_origin is None:
            navigator.has_altitude = len(start) > 2
            if error <= _SURE_START:
                navigator.start_at(start, error)

    def is_held(self, stamp: int) -> bool:
        """Whether ground has just been recognised."""
        return 0 <= stamp - self._held < _HELD

    def is_on_known_ground(self, stamp: int) -> bool:
        """Whether that, or the imagery, holds the pose."""
        return self.is_held(stamp) or 0 <= stamp - self._matched < _HELD

    def stored(self, points: Points) -> StoredMap:
        """What there is to keep, with these points."""
        return StoredMap(self._frame.origin, self.places, points.positions, points.colours)

    def advance(self, motion: Motion, T_odom_camera: Array, left: Points | None) -> None:
        """Takes a frame's pose, and the landmarks that left its view, both in ``odom``."""
        if self._poses:
            self._way += math.dist(T_odom_camera[:3, 3], self._poses[-1][1][:3, 3])
        self._poses.append((motion, T_odom_camera))
        # Known ground gets no second copy.
        if left and not (self.is_held(motion.stamp) or Concern.NO_SCALE in motion.concerns):
            self.points.add(left.moved(self._frame.T_map_odom), self._way)

    def take_patch(self, patch: Patch | None, landmarks: LandmarkObserver) -> None:
        """Asks the imagery about a frame once that has its pose, and uses any answer."""
        assert self.locator
        patch, before = patch or self._patch, self._frame.T_map_odom
        pose = patch and self._pose_at(patch.stamp)
        self._patch = None if pose else patch
        if patch and pose:
            ground, (motion, T) = landmarks.in_view().positions, pose
            height = T[2, 3] - median(ground[:, 2]) if len(ground) >= _LEAST_LANDMARKS else 0.0
            height = height or _height(motion, T)
            self.locator.ask(self.navigator, patch, pose, ground, height, self.scaling)
        first = not self.navigator.is_placed
        if match := self.locator.answer(self.navigator):
            self._matched = match.stamp
            if self.navigator.receiver.standing is not Gps.USED:
                self._rescale(abs(match.factor), landmarks)
                self.moved(before, Move.PLACEMENT if first else Move.DRIFT)

    def _rescale(self, lacking: float, landmarks: LandmarkObserver) -> None:
        if (factor := self.scaling.measure(lacking)) != 1.0:
            landmarks.rescale(factor)
            if self.locator:
                self.locator.rescale(factor, complex(*landmarks.X.A[:2, 3]))

    def take_keypoints(self, keypoints: Keypoints | None, landmarks: LandmarkObserver) -> None:
        """Uses a frame's keypoints, or else some that waited."""
        keypoints, self._early = keypoints or self._early, None
        if keypoints is None:
            return
        if (pose := self._pose_at(keypoints.stamp)) is None:
            self._early = (
                keypoints if not self._poses or keypoints.stamp > self._poses[-1][0].stamp else None
            )
        elif query := self._query(keypoints, *pose, ground := landmarks.in_view().positions):
            self._use(query, pose[0], landmarks, len(ground) >= _LEAST_LANDMARKS)

    def take_survey(self, bearings: Bearings | None, ground: Array) -> None:
        """Uses a frame of the survey, and any that waited. ``ground`` is in ``odom``."""
        self._surveys += filter(None, [bearings])
        while self._surveys and self._poses and self._surveys[0].stamp <= self._poses[-1][0].stamp:
            bearings, last = self._surveys.popleft(), self._surveyed
            pose = self._pose_at(bearings.stamp)
            if pose is None or pose[0].concerns & _UNFIT_TO_SURVEY:
                self._surveyed = None
                continue
            motion, T_odom_camera = pose
            self._surveyed = bearings, _ = motion.undistorted(bearings), motion
            if not last or self.is_held(motion.stamp) or _scale_error(motion) > _FAIR_SCALE:
                continue
            landmarks = se3.transform(se3.inverse(T_odom_camera), ground)
            if points := triangulate(last[0], bearings, last[1], motion, landmarks):
                self.points.add(points.moved(self._frame.T_map_odom @ T_odom_camera), self._way)

    def _pose_at(self, stamp: int) -> tuple[Motion, Array] | None:
        """None for a frozen picture, which shows where the aircraft was."""
        pose = next((pose for pose in reversed(self._poses) if pose[0].stamp == stamp), None)
        return None if pose and Concern.PICTURE_FROZEN in pose[0].concerns else pose

    @property
    def waiting(self) -> bool:
        """Whether keypoints or a survey wait for their pose."""
        return self._early is not None or bool(self._surveys)

    def moved(self, before: Array, move: Move) -> None:
        """GPS has moved ``map -> odom`` from ``before``."""
        T, ours = self._frame.T_map_odom @ se3.inverse(before), self.places.summary["way"] > EARLIER
        if move is Move.PLACEMENT:
            self.points.move(T)
            self.places.move(T, ours)
            self.places.summary["variance"][ours] += self._variance
        elif move is Move.DRIFT:
            position = se3.transform(before, self._frame.T_odom_body[:3, 3])
            self._spread(se3.transform(T, position) - position, self._anchored)
        self._anchored = self._way

    def _query(self, keypoints: Keypoints, motion: Motion, T: Array, ground: Array) -> Query | None:
        frame = self._frame
        T_map_camera = frame.T_map_odom @ T
        rays = lens.corrected(keypoints.directions, motion.lens_error) @ T_map_camera[:3, :3].T
        steep = rays[:, 2] < -_LEAST_DESCENT
        below = (ground - T[:3, 3]) @ frame.T_map_odom[:3, :3].T
        below = below[below[:, 2] < 0.0]
        if steep.sum() < _LEAST_KEYPOINTS:
            return None
        measured = len(below) >= _LEAST_LANDMARKS
        slopes = rays[steep] / -rays[steep, 2:]
        lost, covariance = self.unplaced, self.navigator.covariance
        return Query(
            stamp=keypoints.stamp,
            position=T_map_camera[:3, 3],
            rays=slopes * (_depths(slopes, below)[:, None] if measured else _height(motion, T)),
            descriptors=keypoints.descriptors[steep],
            scaled=measured and _scale_error(motion) < _SURE_SCALE,
            way=self._way,
            sigma=math.inf if lost else math.sqrt(abs(covariance[3:, 3:].trace())),
            heading_sigma=math.inf if lost else math.sqrt(abs(covariance[2, 2])),
            T_map_odom=frame.T_map_odom,
        )

    def _use(
        self, query: Query, motion: Motion, landmarks: LandmarkObserver, measured: bool
    ) -> None:
        navigator = self.navigator
        if found := self._recogniser.recognise(query):
            place, innovation = (
                self.places.summary[found.place],
                found.sighting.position - query.position,
            )
            stored, variance = bool(place["way"] <= EARLIER), place["variance"]
            if not navigator.judge_sighting(
                query.stamp, found.sighting, innovation, variance, stored
            ):
                return
            self._held = query.stamp
            self.recognised.append(place["centre"].copy())
            if navigator.receiver.standing is not Gps.USED or navigator.reference < Reference.GPS:
                self._correct(found, query)
                self._rescale(found.sighting.scale, landmarks)
            elif not (motion.concerns or navigator.rivals):
                self._refine(found, query)
            return
        doubted = (
            self.unplaced or navigator.is_lost(motion) or any(r.concern for r in navigator.rivals)
        )
        fit = measured and query.scaled and not (doubted or self.is_held(query.stamp))
        if fit and not self.places.covers(query.centre, query.height):
            points = query.position + query.rays
            # An error of tilt misplaces the ground, most of all while the filter is young.
            variance = self._variance + query.height**2 * abs(navigator.covariance[:2, :2].trace())
            self.places.add(points, query.descriptors, query.height, variance, self._way)

    def _refine(self, found: Recognition, query: Query) -> None:
        """GPS's error is another on each pass, so a place moves toward the mean of them."""
        summary, own = self.places.summary, self._variance
        variance = summary["variance"][found.place]
        share = np.maximum(_REFINEMENT, (variance - own) / (variance + own))
        summary["centre"][found.place] += share * (query.position - found.sighting.position)
        summary["variance"][found.place] = own + (1.0 - share) ** 2 * (variance - own)

    def _correct(self, found: Recognition, query: Query) -> None:
        place, sighting = self.places.summary[found.place], found.sighting
        first, before = self.unplaced, self._frame.T_map_odom
        # Keypoints come a frame or two late, and the navigator turns about where it is now.
        here = self._frame.T_odom_body[:3, 3]
        innovation = se3.transform(found.T_map_odom, here) - se3.transform(before, here)
        self.navigator.take_sighting(sighting, innovation, place["variance"])
        T = self._frame.T_map_odom @ se3.inverse(before)
        if first:
            self.points.move(T)
        else:
            shift = se3.transform(T, query.position) - query.position
            self._spread(shift, max(self._anchored, place["way"]))
        self._anchored = self._way

    def _spread(self, shift: Array, since: float) -> None:
        """Shares a correction out over what was mapped since the pose was last sure."""
        if self._way - since < 1e-3 or math.hypot(*shift) < _LEAST_SHIFT:
            return

        def share(ways: Array) -> Array:
            return np.clip((ways - since) / (self._way - since), 0.0, 1.0)[:, None]

        summary = self.places.summary
        part, variance = share(summary["way"]), self._variance
        summary["centre"] += part * shift
        summary["variance"] -= part * np.maximum(summary["variance"] - variance, 0.0)
        self.points.bend(lambda ways: share(ways) * shift)


def _height(motion: Motion, T_odom_camera: Array) -> float:
    """Above the ground in the estimator's own units, where there are too few landmarks to say."""
    descent = max(-T_odom_camera[2, 2], _LEAST_DESCENT)
    return motion.height or (
        descent / motion.inverse_range if motion.inverse_range else _GUESSED_HEIGHT
    )


def _scale_error(motion: Motion) -> float:
    return motion.speed_sigma / max(motion.speed, _SLOW)


def _depths(slopes: Array, below: Array) -> Array:
    """How far below the camera each ray meets the ground, by the landmarks nearest to it."""
    ours, theirs = (s[:, 0] + 1j * s[:, 1] for s in (slopes, below / -below[:, 2:]))
    distances = np.abs(ours[:, None] - theirs)
    nearest = np.argpartition(distances, _NEIGHBOURS, axis=1)[:, :_NEIGHBOURS]
    weights = 1.0 / (np.take_along_axis(distances, nearest, 1) + 0.01) ** 2
    return (weights * -below[nearest, 2]).sum(axis=1) / weights.sum(axis=1)
