"""The observer as users see it: motions and bearings in, a pose in two frames and a map out."""

import math
from collections import Counter
from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np

from vslam_observer_ros.egomotion.camera.freeze import Freeze
from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.health import Concern
from vslam_observer_ros.mapping.localising import Localiser
from vslam_observer_ros.mapping.mapping import Mapping
from vslam_observer_ros.mapping.recognition.stored import StoredMap
from vslam_observer_ros.mapping.scaling import Scaling
from vslam_observer_ros.measurements import (
    MAX_FRAME_GAP,
    SECOND,
    Bearings,
    Estimate,
    Fix,
    Keypoints,
    Motion,
)
from vslam_observer_ros.navigation import reckoning
from vslam_observer_ros.navigation.assessment import assess
from vslam_observer_ros.navigation.frame import Frame
from vslam_observer_ros.navigation.navigator import Move, Navigator
from vslam_observer_ros.observer.landmarks import LandmarkObserver, Points
from vslam_observer_ros.parameters.definition import Parameters

_VELOCITY_MEMORY, _LONGEST_GAP = 3.0, 10.0  # seconds: for which an error of U lasts; and counts
_LONGEST_CARRY = SECOND // 4  # from an estimate; beyond that, a tracked frame has been lost
_MAX_REVISION = 1.5  # metres that are followed when nothing ties the map
_FOLLOW_SPEED, _FOLLOW_SHARE = 0.3, 0.05  # most that following adds: m/s, and a share of the speed


@dataclass
class Checkpoint:
    """All that a new observer needs to go on with the pose of one that has died."""

    navigator: Navigator
    scaling: Scaling
    last: Motion
    measured: int
    T_odom_camera: Array
    T_world_odom: Array
    unfollowed: Array
    drift_variance: float


class Observer:
    """Keeps ``odom`` continuous whatever egomotion does. Its navigator puts that on the Earth."""

    def __init__(self, parameters: Parameters) -> None:
        self.reckoned = 0  # poses that came from the landmarks alone
        self.drops: Counter[str] = Counter()
        self._parameters = parameters
        self._settings = replace(parameters.observer, velocity="egomotion")  # U is chosen here
        self._reckoner: reckoning.Reckoner | None = None
        self.landmarks = LandmarkObserver(self._settings, np.eye(4))
        self.mapping = Mapping(parameters)
        self.localiser = Localiser(parameters.map, self.mapping)
        self.navigator = self._new_navigator()
        self._freeze = Freeze()
        self._last: Motion | None = None
        self._shown: Estimate | None = None  # of that motion
        self._measured = 0  # the stamp of the last motion that came from egomotion
        self.T_world_odom = np.eye(4)  # egomotion's world, which is a new one in each epoch
        self._unfollowed = np.zeros(3)  # revisions that were too large to take up
        self._drift = 0.0

    def _new_navigator(self) -> Navigator:
        origin, gps = self.mapping.stored_origin, self._parameters.gps
        return Navigator(gps.refuse, origin is not None or bool(gps.origin), Frame(origin))

    def checkpoint(self) -> Checkpoint | None:
        """As of the last frame. It is not a copy."""
        if self._last is None:
            return None
        return Checkpoint(
            navigator=self.navigator,
            scaling=self.localiser.scaling,
            last=self._last,
            measured=self._measured,
            T_odom_camera=self.landmarks.X.A,
            T_world_odom=self.T_world_odom,
            unfollowed=self._unfollowed,
            drift_variance=self._drift,
        )

    def resume(self, checkpoint: Checkpoint | None) -> None:
        """Goes on from where an earlier observer was, as if the frames since had been lost.

        The next motion shows whether the checkpoint is of this flight.
        """
        if checkpoint is None:
            return
        origin = self.mapping.stored_origin
        if origin is not None and np.any(origin != checkpoint.navigator.frame.origin):
            self.drops["checkpoint: its origin is not the stored map's"] += 1
            return
        self.navigator, self.localiser.scaling = checkpoint.navigator, checkpoint.scaling
        self.navigator.refuses = self._parameters.gps.refuse
        self._last, self._measured = checkpoint.last, checkpoint.measured
        self.landmarks.X.A, self.T_world_odom = checkpoint.T_odom_camera, checkpoint.T_world_odom
        self._unfollowed, self._drift = checkpoint.unfollowed, checkpoint.drift_variance

    def drop_stale_checkpoint(self, motion: Motion) -> bool:
        """Drops a checkpoint that the first motion does not continue, and returns whether it did.

        The same estimator bridges a gap of any length. A new one may belong to a new flight,
        unless it has started so soon that the same ground can still be in view.
        """
        if self._last is None or self._shown is not None:
            return False
        longest = math.inf if motion.epoch == self._last.epoch else MAX_FRAME_GAP * SECOND
        if 0 < motion.stamp - self._last.stamp <= longest:
            return False
        self.drops["checkpoint: it is from another flight"] += 1
        self._last = None
        return True

    def clear_map(self) -> None:
        """Forgets every landmark, and keeps the pose."""
        self.mapping.clear()
        self.localiser.clear()
        self._reckoner = None
        self.landmarks = LandmarkObserver(self._settings, self.landmarks.X.A)

    def in_view(self) -> Points:
        """The landmarks in the state, in ``map``."""
        return self.landmarks.in_view().moved(self.navigator.frame.T_map_odom)

    def map(self) -> Points:
        """Every landmark whose depth converged, in ``map``."""
        old = self.mapping.points.points
        new = self.landmarks.in_view(converged_only=True).moved(self.navigator.frame.T_map_odom)
        return Points(
            np.concatenate([old.positions, new.positions]),
            np.concatenate([old.colours, new.colours]),
        )

    def stored_map(self) -> StoredMap:
        """All that a later flight needs of this one."""
        points, origin = self.map(), self.navigator.frame.origin
        return StoredMap(origin, self.mapping.places, points.positions, points.colours)

    @property
    def epoch(self) -> int:
        """That of the last motion."""
        return self._last.epoch if self._last else 0

    def forecast(self, motion: Motion) -> Estimate | None:
        """The estimate for a motion that has no frame. It changes nothing."""
        last = self._last
        if not (last and motion.epoch == last.epoch and motion.stamp > last.stamp):
            return None
        navigator, T = (
            deepcopy(self.navigator),
            se3.inverse(self.T_world_odom) @ motion.T_world_body,
        )
        navigator.advance(motion, T, (motion.stamp - last.stamp) / SECOND)
        return self._estimate(navigator, motion, self._unfollowed_error())

    def survey(self, bearings: Bearings | None = None) -> None:
        """Adds points to the map from the tracker's survey, once its frame has a pose."""
        if bearings or self.mapping.has_survey:
            ground = self.landmarks.in_view().positions
            self.mapping.take_survey(self.navigator.frame, bearings, ground)

    def recognise(self, keypoints: Keypoints | None = None) -> None:
        """Looks for a frame's ground in the map and on any imagery, for the poses to come."""
        self.localiser.step(self.navigator, keypoints, self.landmarks)

    def step(self, motion: Motion | None, bearings: Bearings | None) -> Estimate | None:
        """Advances to a frame, by the first of these sources that has an answer.

        1. The IMU, for a frame that was not tracked.
        2. The landmarks, if egomotion is away or weak: the paper's second stage.
        3. Egomotion, whose gaps :meth:`_increment` bridges.

        A motion that is not later than the last starts everything afresh.
        """
        if motion:
            self.drop_stale_checkpoint(motion)
        if bearings is None:
            return self._go_by_imu(motion) if motion else None
        if motion and motion.fix and not self.navigator.is_placed:
            self._meet_first_fix(motion.fix)
        last = self._last
        motion = motion and self.localiser.scaling.apply(motion)
        if motion and last:
            motion = self.navigator.withhold(motion, (motion.stamp - last.stamp) / SECOND)
        if motion and last and reckoning.finds_scale(last, motion):
            self.clear_map()
        if self._is_frozen(motion, bearings):
            bearings = bearings.emptied()
        landmarks_lead = motion is None or self._is_weak(motion)
        if last and landmarks_lead and (estimate := self._go_by_landmarks(last, motion, bearings)):
            return estimate
        return self._go_by_egomotion(motion, bearings) if motion else None

    def _meet_first_fix(self, fix: Fix) -> None:
        if self.mapping.meet_first_fix(fix):
            self.localiser.clear()
            self.navigator.frame.origin = None
            self.navigator.origin_is_fixed = bool(self._parameters.gps.origin)

    def _go_by_imu(self, motion: Motion) -> Estimate | None:
        """The last estimate, moved on. In so short a time its covariance and health stand."""
        shown, then = self._shown, self._shown.motion if self._shown else None
        if not (shown and then and then.epoch == motion.epoch):
            return None
        if not 0 < motion.stamp - then.stamp < _LONGEST_CARRY:
            return None
        if self._reckoner:
            motion = reckoning.carry(then, motion)
        elif then.stamp != self._measured:
            return None
        T = shown.T_odom_body @ se3.inverse(then.T_world_body) @ motion.T_world_body
        age = then.fix_age + (motion.stamp - then.stamp) / SECOND
        motion = replace(motion, gps=then.gps, concerns=then.concerns, fix=then.fix, fix_age=age)
        return replace(
            shown, stamp=motion.stamp, T_odom_body=T, body_twist=motion.body_twist, motion=motion
        )

    def _is_frozen(self, motion: Motion | None, bearings: Bearings) -> bool:
        """On egomotion's word, or by a test of our own while that is away."""
        if motion:
            return Concern.PICTURE_FROZEN in motion.concerns
        return self._freeze.update(bearings, self._last)

    def _lacks_scale(self, motion: Motion) -> bool:
        """Whether landmarks must not go by it. Ground that is sought needs them, at any scale."""
        is_guess = Concern.NO_SCALE in motion.concerns and not reckoning.is_first_stage(motion)
        return is_guess and not self.localiser.is_seeking(self.navigator)

    def _is_weak(self, motion: Motion) -> bool:
        """Whether the landmarks, if there are enough, should give U in its place."""
        choice, concerns = self._parameters.observer.velocity, motion.concerns
        is_first_stage = Concern.NO_ACCELEROMETER in concerns
        return (
            self._lacks_scale(motion)
            or choice == "landmarks"
            or (is_first_stage and (choice == "auto" or Concern.NO_IMU in concerns))
        )

    def _increment(self, last: Motion, motion: Motion, bearings: Bearings) -> reckoning.Increment:
        """From the best source there is: egomotion, the landmarks, or dead reckoning."""
        same_estimator = motion.epoch == last.epoch
        unbroken = same_estimator and last.stamp == self._measured
        integrated = reckoning.Increment(se3.inverse(last.T_start_camera) @ motion.T_start_camera)
        if unbroken:
            return integrated
        if fit := reckoning.locate(self.landmarks, last, None, bearings)[0]:
            return reckoning.Increment(fit.T)
        if same_estimator:
            return integrated
        self.landmarks = LandmarkObserver(self._settings, self.landmarks.X.A)
        return reckoning.coast(last, motion)

    def _go_by_landmarks(
        self, last: Motion, given: Motion | None, bearings: Bearings
    ) -> Estimate | None:
        """None if they cannot place the frame."""
        # They tell where the camera is, which behind a gimbal is not where the body points.
        if (last.gimbal and given is None) or bearings.stamp <= last.stamp:
            return None
        fit, bearings = reckoning.locate(self.landmarks, last, given, bearings)
        reckoner = self._reckoner or reckoning.Reckoner(
            last, self.landmarks.X.A, self.navigator.is_placed
        )
        if not (fit or self._reckoner) or (T := reckoner.bridge(last, given, fit)) is None:
            return None
        navigator, dt = self.navigator, (bearings.stamp - last.stamp) / SECOND
        self._reckoner = reckoner
        motion = reckoner.motion(last, given, bearings.stamp, T)
        motion.inverse_range = self.landmarks.inverse_range
        self.reckoned += Concern.NO_EGOMOTION in motion.concerns
        self._move_landmarks(motion, T, bearings, dt, reckoned=True)
        X, frame, T_camera_body = (
            self.landmarks.X,
            navigator.frame,
            se3.inverse(motion.T_body_camera),
        )
        shift = (X.A @ T_camera_body - frame.T_odom_body)[:3, 3]
        if given:
            navigator.adopted = False
            if reckoning.is_first_stage(given):
                reckoner.level(self.landmarks, given, shift, dt)
        navigator.advance(motion, X.A @ T_camera_body, dt)
        T_level_odom = frame.T_level_odom
        move = reckoner.take_gps(navigator, self.landmarks, motion)
        return self._finish(motion, T_level_odom, move, self._unfollowed_error())

    def _go_by_egomotion(self, motion: Motion, bearings: Bearings) -> Estimate:
        if self._lacks_scale(motion):
            bearings = bearings.emptied()
        if self._last is None or motion.stamp <= self._last.stamp:
            self._start(motion)
            T = np.eye(4)
        else:
            T, *sigmas = self._increment(self._last, motion, bearings)
            if motion.epoch != self._last.epoch:
                self.navigator.restart(*sigmas)
        self._measured = motion.stamp
        last, navigator = self._last, self.navigator
        dt = (motion.stamp - last.stamp) / SECOND if last else 1.0
        self._move_landmarks(motion, T, motion.undistorted(bearings), dt, reckoned=False)
        T_camera_body = se3.inverse(motion.T_body_camera)
        revised = last is None or (motion.epoch, motion.fixes) != (last.epoch, last.fixes)
        if revised or (self._reckoner and self._is_weak(motion)):
            self._find_world(motion, self.landmarks.X.A @ T_camera_body)
        behind, self._reckoner = self._follow(motion, T_camera_body, dt), None
        if last:
            navigator.advance(motion, self.landmarks.X.A @ T_camera_body, dt)
        else:
            navigator.begin(self.T_world_odom, self.landmarks.X.A @ T_camera_body)
            self.localiser.take_start(navigator, motion)
        T_level_odom = navigator.frame.T_level_odom
        move = navigator.take_gps(motion, self.T_world_odom, revised)
        return self._finish(motion, T_level_odom, move, behind)

    def _move_landmarks(
        self, motion: Motion, T: Array, bearings: Bearings, dt: float, reckoned: bool
    ) -> None:
        """One step of the observer on VSLAM_n(3)."""
        if self._last:
            self._drift += (
                2.0 * _VELOCITY_MEMORY * motion.U_covariance[3, 3] * min(dt, _LONGEST_GAP)
            )
        self.landmarks.gives_U = reckoned
        before, sigma = self.landmarks.X.A, dt * np.sqrt(motion.U_covariance.diagonal())
        left = self.landmarks.step(T, sigma, dt, bearings)
        if not math.isfinite(self.landmarks.X.A.sum() + self.landmarks.X.a.sum()):
            self.landmarks = LandmarkObserver(self._settings, before @ T)  # U alone is sound
        self.mapping.advance(self.navigator.frame, motion, self.landmarks.X.A, left)

    def _finish(self, motion: Motion, T_level_odom: Array, move: Move, behind: Array) -> Estimate:
        """``T_level_odom`` is as it was before GPS had its say."""
        self._last, frame = motion, self.navigator.frame
        frame.follow_the_earth()
        estimate = self._shown = self._estimate(self.navigator, motion, behind)
        if frame.T_level_odom is not T_level_odom:
            self.mapping.moved(self.navigator, frame.T_map_level @ T_level_odom, move)
        return estimate

    def _estimate(self, navigator: Navigator, motion: Motion, behind: Array) -> Estimate:
        """``behind`` is what the pose has yet to take up of egomotion's revisions."""
        frame = navigator.frame
        R_level_world = frame.T_level_odom[:3, :3] @ self.T_world_odom[:3, :3].T
        own = motion.covariance + np.outer(behind, behind)
        navigator.tilt_covariance = se3.rotate_covariance(R_level_world, own)[:2, :2]
        covariance, protection = navigator.uncertainty()
        sigma = math.sqrt(abs(covariance[3:, 3:].trace()))
        on_map = self.localiser.is_on_known_ground(motion.stamp)
        unplaced = self.localiser.is_seeking(navigator)
        return Estimate(
            stamp=motion.stamp,
            T_odom_body=frame.T_odom_body,
            T_map_odom=frame.T_map_odom,
            covariance=covariance,
            drift_variance=self._drift,
            body_twist=motion.body_twist,
            twist_covariance=se3.rotate_covariance(
                motion.T_body_camera[:3, :3], motion.U_covariance
            ),
            origin=frame.origin if navigator.is_placed else None,
            health=assess(navigator, motion, sigma, protection, unplaced, on_map),
            motion=motion,
        )

    def _start(self, motion: Motion) -> None:
        self.landmarks.X.A = se3.pose(motion.T_world_body[:3, :3]) @ motion.T_body_camera
        self.clear_map()
        self.mapping.forget_poses()
        self.navigator, self._last, self._drift = self._new_navigator(), None, 0.0

    def _find_world(self, motion: Motion, T_odom_body: Array) -> None:
        """Finds where egomotion's world now has ``odom``. Both stay level."""
        R = so3.about_z(so3.twist_about_z(motion.T_world_body[:3, :3] @ T_odom_body[:3, :3].T))
        self.T_world_odom = se3.pose(R, motion.T_world_body[:3, 3] - R @ T_odom_body[:3, 3])
        self._unfollowed = np.zeros(3)

    def _unfollowed_error(self) -> Array:
        return np.concatenate([np.zeros(3), self._unfollowed])

    def _follow(self, motion: Motion, T_camera_body: Array, dt: float) -> Array:
        """Takes up, smoothly, what egomotion has learnt about the past since the last fix.

        This moves pose and landmarks as one, so it is part of Δ and leaves their errors alone.
        Returns what is still to take up, as (δθ, δp) in the world.
        """
        T = self.T_world_odom @ self.landmarks.X.A @ T_camera_body
        turn = so3.log(motion.T_world_body[:3, :3] @ T[:3, :3].T)
        shift = motion.T_world_body[:3, 3] - T[:3, 3]
        if not (self.navigator.is_placed or motion.reference) and shift @ shift > _MAX_REVISION**2:
            # Egomotion has only now found the scale. Following would spoil the minutes to come.
            self.T_world_odom = se3.pose(so3.I3, shift) @ self.T_world_odom
            T[:3, 3] += shift
            self._unfollowed, shift = self._unfollowed + shift, np.zeros(3)
        share = 0.0
        if self._settings.follow_time:
            speed = _FOLLOW_SPEED + _FOLLOW_SHARE * motion.speed
            share = min(dt / self._settings.follow_time, 1.0)
            step = shift * min(share, speed * min(dt, 0.2) / (math.hypot(*shift) + 1e-12))
            T = se3.pose(so3.exp(share * turn) @ T[:3, :3], T[:3, 3] + step)
            A = se3.inverse(self.T_world_odom) @ T @ motion.T_body_camera
            R = A[:3, :3]
            R += 0.5 * (R - R @ R.T @ R)  # stay in SO(3)
            self.landmarks.X.A, shift = A, shift - step
        return np.concatenate([(1.0 - share) * turn, shift + self._unfollowed])
