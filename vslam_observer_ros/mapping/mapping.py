"""Keeps the map: coloured points, which are for people, and places, which are for the aircraft."""

import math
from collections import deque

import numpy as np

from vslam_observer_ros.files.text import user_path
from vslam_observer_ros.geometry import geodesy, se3
from vslam_observer_ros.geometry.arrays import Array, norm
from vslam_observer_ros.health import Concern
from vslam_observer_ros.mapping.point_cloud import Map
from vslam_observer_ros.mapping.recognition.places import EARLIER, Places
from vslam_observer_ros.mapping.recognition.recogniser import Recognition
from vslam_observer_ros.mapping.recognition.stored import read_map
from vslam_observer_ros.mapping.survey import triangulate
from vslam_observer_ros.measurements import SECOND, Bearings, Fix, Motion
from vslam_observer_ros.navigation.frame import Frame
from vslam_observer_ros.navigation.navigator import Move, Navigator
from vslam_observer_ros.observer.landmarks import Points
from vslam_observer_ros.parameters.definition import Parameters

HELD = 4 * SECOND  # after a recognition
_POSES = 60  # frames for which keypoints may come late
_FAIR_SCALE = 0.1  # the speed's deviation over the speed, for a survey
_SLOW = 5.0  # m/s; a hover keeps the scale that it had
_UNFIT_TO_SURVEY = Concern.NO_SCALE | Concern.NO_VISION | Concern.NO_ACCELEROMETER
_LEAST_SHIFT = 0.2  # metres, for which the map is bent
_SAME_SITE = 5e3  # metres from the first fix to the nearest place of a stored map
_IN_RANGE = 200e3  # and those beyond which the flight cannot share that map's frame
_REFINEMENT = 0.05  # share of its gap to GPS by which a place moves at each sighting


class Mapping:
    """Both lie in ``map``, and move with each correction of the pose that they were made from."""

    def __init__(self, parameters: Parameters) -> None:
        self._parameters = parameters
        self._empty()
        self.warning = ""  # that the stored map is of a distant site
        self.way = self._anchored = 0.0  # metres flown: in all, and when last sure of the place
        self.held = -(2**62)  # when a place was last recognised
        self._poses: deque[tuple[Motion, Array]] = deque(maxlen=_POSES)  # with T_odom_camera
        self._surveys: deque[Bearings] = deque(maxlen=4)  # that wait for their poses
        self._surveyed: tuple[Bearings, Motion] | None = None
        if parameters.map.load:
            self._load(parameters)

    def _empty(self) -> None:
        self.points = Map(self._parameters.observer.map_points)
        self.places = Places(self._parameters.map.places)
        self.stored_origin: Array | None = None  # that of an earlier flight's map

    def _load(self, parameters: Parameters) -> None:
        stored = read_map(user_path(parameters.map.load), parameters.map.places)
        assert stored.origin is not None
        origin = np.array(parameters.gps.origin) if parameters.gps.origin else stored.origin
        T = geodesy.between_origins(origin, stored.origin)
        self.places, self.stored_origin = stored.places, origin
        self.places.move(T, np.ones(len(self.places), bool))
        self.points.add(Points(stored.positions, stored.colours).moved(T), EARLIER)

    def meet_first_fix(self, fix: Fix) -> bool:
        """Warns of a stored map that lies far from a fix. Returns whether the map was set aside."""
        if (origin := self.stored_origin) is None or self.warning:
            return False
        here = geodesy.to_enu(np.append(fix.geodetic[:2], origin[2]), origin)
        distance = float(norm(self.places.summary["centre"] - here).min())
        seen = f"the stored map lies {distance / 1e3:,.0f} km from the first GPS fix"
        if distance > _IN_RANGE:
            self.warning = f"{seen}, so it is not used; give the map of this site"
            self._empty()
        elif distance > _SAME_SITE:
            self.warning = (
                f"{seen}. This flight is added to that map, and measured from its origin; leave "
                "the map out unless the flight goes there"
            )
        return self.stored_origin is None

    def clear(self) -> None:
        """Forgets what this flight has mapped."""
        self.points.forget_flight()
        self.places.forget_flight()

    def forget_poses(self) -> None:
        """For a new flight, as in a looped recording."""
        self._poses.clear()
        self._surveyed = None

    def is_held(self, stamp: int) -> bool:
        """Whether ground has just been recognised."""
        return 0 <= stamp - self.held < HELD

    def advance(
        self, frame: Frame, motion: Motion, T_odom_camera: Array, left: Points | None
    ) -> None:
        """Takes a frame's pose, and the landmarks that left its view, both in ``odom``."""
        if self._poses:
            self.way += math.dist(T_odom_camera[:3, 3], self._poses[-1][1][:3, 3])
        self._poses.append((motion, T_odom_camera))
        # Known ground gets no second copy.
        misfits = Concern.NO_SCALE in motion.concerns and frame.origin is not None
        if left and not (self.is_held(motion.stamp) or misfits):
            self.points.add(left.moved(frame.T_map_odom), self.way)

    def pose_at(self, stamp: int) -> tuple[Motion, Array] | None:
        """None for a frozen picture, which shows where the aircraft was."""
        pose = next((pose for pose in reversed(self._poses) if pose[0].stamp == stamp), None)
        return None if pose and Concern.PICTURE_FROZEN in pose[0].concerns else pose

    def awaits(self, stamp: int) -> bool:
        """Whether the pose of this stamp is still to come."""
        return not self._poses or stamp > self._poses[-1][0].stamp

    @property
    def has_survey(self) -> bool:
        """Whether one waits for its pose."""
        return bool(self._surveys)

    def take_survey(self, frame: Frame, bearings: Bearings | None, ground: Array) -> None:
        """Uses a frame of the survey, and any that waited. ``ground`` is in ``odom``."""
        self._surveys += filter(None, [bearings])
        while self._surveys and not self.awaits(self._surveys[0].stamp):
            bearings, last = self._surveys.popleft(), self._surveyed
            pose = self.pose_at(bearings.stamp)
            if pose is None or pose[0].concerns & _UNFIT_TO_SURVEY:
                self._surveyed = None
                continue
            motion, T_odom_camera = pose
            self._surveyed = bearings, _ = motion.undistorted(bearings), motion
            if not last or self.is_held(motion.stamp) or scale_error(motion) > _FAIR_SCALE:
                continue
            landmarks = se3.transform(se3.inverse(T_odom_camera), ground)
            if points := triangulate(last[0], bearings, last[1], motion, landmarks):
                self.points.add(points.moved(frame.T_map_odom @ T_odom_camera), self.way)

    def moved(self, navigator: Navigator, before: Array, move: Move) -> None:
        """GPS or the imagery has moved ``map -> odom`` from ``before``."""
        frame = navigator.frame
        T, ours = frame.T_map_odom @ se3.inverse(before), self.places.summary["way"] > EARLIER
        if move is Move.PLACEMENT:
            self.points.move(T)
            self.places.move(T, ours)
            self.places.summary["variance"][ours] += navigator.track.variance
        elif move is Move.DRIFT:
            self._spread(navigator, before, frame.T_odom_body[:3, 3], self._anchored)
        self._anchored = self.way

    def closed(self, navigator: Navigator, before: Array, found: Recognition, first: bool) -> None:
        """A place has moved ``map -> odom`` from ``before``, perhaps for the ``first`` time."""
        if first:
            self.points.move(navigator.frame.T_map_odom @ se3.inverse(before))
        else:
            since = max(self._anchored, self.places.summary["way"][found.place])
            self._spread(navigator, before, found.position, since)
        self._anchored = self.way

    def refine(self, navigator: Navigator, found: Recognition) -> None:
        """GPS's error is another on each pass, so a place moves toward the mean of them."""
        summary, own = self.places.summary, navigator.track.variance
        variance = summary["variance"][found.place]
        share = np.maximum(_REFINEMENT, (variance - own) / (variance + own))
        position = se3.transform(navigator.frame.T_map_odom, found.position)
        summary["centre"][found.place] += share * (position - found.sighting.position)
        summary["variance"][found.place] = own + (1.0 - share) ** 2 * (variance - own)

    def _spread(self, navigator: Navigator, before: Array, at: Array, since: float) -> None:
        """Shares the move of a point of ``odom`` out over what was mapped since a way."""
        shift = se3.transform(navigator.frame.T_map_odom, at) - se3.transform(before, at)
        if self.way - since < 1e-3 or math.hypot(*shift) < _LEAST_SHIFT:
            return

        def share(ways: Array) -> Array:
            return np.clip((ways - since) / (self.way - since), 0.0, 1.0)[:, None]

        summary = self.places.summary
        part, variance = share(summary["way"]), navigator.track.variance
        summary["centre"] += part * shift
        summary["variance"] -= part * np.maximum(summary["variance"] - variance, 0.0)
        self.points.bend(lambda ways: share(ways) * shift)


def scale_error(motion: Motion) -> float:
    """The speed's deviation over the speed."""
    return motion.speed_sigma / max(motion.speed, _SLOW)
