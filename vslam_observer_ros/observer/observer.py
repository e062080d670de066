"""The observer as users see it: motions and bearings in, a pose in two frames and a map out."""

import math

import numpy as np

from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.health import NO_CONCERN, Concern, assess
from vslam_observer_ros.measurements import SECOND, Bearings, Estimate, Keypoints, Motion, Reference
from vslam_observer_ros.observer import reckoning
from vslam_observer_ros.observer.landmarks import LandmarkObserver, Points
from vslam_observer_ros.observer.map_frame import MapFrame
from vslam_observer_ros.observer.mapping import Mapping
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.recognition.stored import StoredMap

_MAX_BRIDGE = 10.0  # seconds of missing motion that landmarks, or else the last velocity, make up
_MAX_REVISION = 1.5  # metres that are followed when nothing ties the map
_FOLLOW_SPEED = 0.3, 0.05  # most that following adds: m/s, and a share of the speed


class Observer:
    """Keeps ``odom`` continuous whatever egomotion does, and ``map`` tied to what it is tied to."""

    def __init__(self, parameters: Parameters) -> None:
        self.reckoned = 0  # poses that came from the landmarks alone
        self._settings = parameters.observer
        self.landmarks = LandmarkObserver(self._settings, np.eye(4))
        self._frame = MapFrame()
        self.mapping = Mapping(parameters, self._frame)
        self._last: Motion | None = None
        self._measured = 0  # the stamp of the last motion that came from egomotion
        self.T_world_odom = np.eye(4)  # egomotion's world, which is a new one in each epoch
        self._unfollowed = np.zeros(3)  # revisions that were too large to take up
        self._drift = 0.0

    def clear_map(self) -> None:
        """Forgets every landmark, and keeps the pose."""
        self.mapping.clear()
        self.landmarks = LandmarkObserver(self._settings, self.landmarks.X.A)

    def in_view(self) -> Points:
        """The landmarks in the state, in ``map``."""
        return self.landmarks.in_view().moved(self._frame.T_map_odom)

    def map(self) -> Points:
        """Every landmark whose depth converged, in ``map``."""
        old = self.mapping.points.points
        new = self.landmarks.in_view(converged_only=True).moved(self._frame.T_map_odom)
        return Points(
            np.concatenate([old.positions, new.positions]),
            np.concatenate([old.colours, new.colours]),
        )

    def stored_map(self) -> StoredMap:
        """All that a later flight needs of this one."""
        return self.mapping.stored(self.map())

    @property
    def epoch(self) -> int:
        """That of the last motion."""
        return self._last.epoch if self._last else 0

    def forecast(self, motion: Motion) -> Estimate | None:
        """The estimate for a motion that has no frame. It changes nothing."""
        if not (self._last and motion.epoch == self.epoch and motion.stamp > self._last.stamp):
            return None
        return self._estimate(motion, se3.inverse(self.T_world_odom) @ motion.T_world_body)

    def survey(self, bearings: Bearings | None = None) -> None:
        """Adds points to the map from the tracker's survey, once its frame has a pose."""
        if bearings or self.mapping.waiting:
            self.mapping.take_survey(bearings, self.landmarks.in_view().positions)

    def recognise(self, keypoints: Keypoints | None = None) -> None:
        """Looks for a frame's ground in the map. What it finds shows from the next pose on."""
        if keypoints or self.mapping.waiting:
            self.mapping.take_keypoints(keypoints, self.landmarks.in_view().positions)

    def step(self, motion: Motion | None, bearings: Bearings) -> Estimate | None:
        """Advances to a frame. Without a motion, it goes by its landmarks for as long as it can.

        A motion that is not later than the last starts everything afresh.
        """
        last = self._last
        if motion is None:
            return self._reckon(last, bearings, NO_CONCERN) if last else None
        unscaled = Concern.NO_SCALE in motion.concerns
        lacking = motion.concerns & (Concern.NO_SCALE | Concern.NO_IMU)  # the landmarks know better
        if lacking and last and (estimate := self._reckon(last, bearings, lacking)):
            return estimate
        if last is None or motion.stamp <= last.stamp:
            self._start(motion)
            T = np.eye(4)
        elif motion.epoch == last.epoch and last.stamp == self._measured:
            T = se3.inverse(last.T_start_camera) @ motion.T_start_camera
        elif (located := reckoning.locate(self.landmarks, last, bearings)) is not None:
            T = located
            if motion.epoch != last.epoch:
                self._frame.restart(motion.stamp, 0.0, 0.0)
        else:
            T, bearings = self._bridge(last, motion), bearings.emptied()
            blind = (motion.stamp - last.stamp) / SECOND
            self._frame.restart(motion.stamp, blind, math.hypot(*last.body_twist[3:]))
        self._measured = motion.stamp
        return self._advance(motion, T, bearings.emptied() if unscaled else bearings)

    def _reckon(self, last: Motion, bearings: Bearings, cause: Concern) -> Estimate | None:
        # Landmarks tell where the camera is, which behind a gimbal is not where the body points.
        if last.gimbal or not last.stamp < bearings.stamp < self._measured + _MAX_BRIDGE * SECOND:
            return None
        if (T := reckoning.locate(self.landmarks, last, bearings)) is None:
            return None
        self.reckoned += 1
        motion = reckoning.continued(last, bearings.stamp, T)
        motion.concerns |= (cause | last.concerns) & Concern.NO_IMU
        return self._advance(motion, T, bearings)

    def _advance(self, motion: Motion, T: Array, bearings: Bearings) -> Estimate:
        last, dt = self._last, 1.0
        if last:
            dt = (motion.stamp - last.stamp) / SECOND
            memory = reckoning.VELOCITY_MEMORY
            self._drift += 2.0 * memory * motion.U_covariance[3, 3] * min(dt, _MAX_BRIDGE)
        bearings = motion.undistorted(bearings)
        before = self.landmarks.X.A
        left = self.landmarks.step(T, dt * np.sqrt(motion.U_covariance.diagonal()), dt, bearings)
        if not math.isfinite(self.landmarks.X.A.sum() + self.landmarks.X.a.sum()):
            self.landmarks = LandmarkObserver(self._settings, before @ T)  # U alone is sound
        self.mapping.advance(motion, self.landmarks.X.A, left)

        T_camera_body = se3.inverse(motion.T_body_camera)
        if last is None or (motion.epoch, motion.fixes) != (last.epoch, last.fixes):
            self._anchor(motion, self.landmarks.X.A @ T_camera_body)
        behind = self._follow(motion, T_camera_body, dt)
        self._last = motion

        R_map_world = self._frame.T_map_odom[:3, :3] @ self.T_world_odom[:3, :3].T
        covariance = se3.rotate_covariance(
            R_map_world, motion.covariance + np.outer(behind, behind)
        )
        self._frame.advance(motion, covariance, dt)
        return self._estimate(motion, self.landmarks.X.A @ T_camera_body)

    def _estimate(self, motion: Motion, T_odom_body: Array) -> Estimate:
        covariance, speed = self._frame.covariance, math.hypot(*motion.body_twist[3:])
        concerns = (
            motion.concerns
            | self._frame.concerns(motion.stamp)
            | self.mapping.concerns(motion.stamp)
        )
        on_map = self.mapping.is_held(motion.stamp)
        sigma = math.sqrt(abs(covariance[3:, 3:].trace()))
        return Estimate(
            stamp=motion.stamp,
            T_odom_body=T_odom_body,
            T_map_odom=self._frame.T_map_odom,
            covariance=covariance,
            drift_variance=self._drift,
            body_twist=motion.body_twist,
            twist_covariance=se3.rotate_covariance(
                motion.T_body_camera[:3, :3], motion.U_covariance
            ),
            origin=self._frame.origin if self._frame.is_placed else None,
            health=assess(concerns, motion.gps, sigma, speed, motion.speed_sigma, on_map),
        )

    def _start(self, motion: Motion) -> None:
        self.landmarks.X.A = se3.pose(motion.T_world_body[:3, :3]) @ motion.T_body_camera
        self.clear_map()
        self.mapping.start()
        self._last, self._drift = None, 0.0

    def _bridge(self, last: Motion, motion: Motion) -> Array:
        """The camera's motion across a gap with no landmarks: by GPS if both ends have it."""
        if last.reference is Reference.GPS and motion.reference is Reference.GPS:
            before, after = (self._frame.T_map_world(m) @ m.T_world_body for m in (last, motion))
            T = se3.inverse(before) @ after
        else:
            # Roll and pitch are known at both ends; heading and position come from the mean rates.
            R0, R1 = last.T_world_body[:3, :3], motion.T_world_body[:3, :3]
            span = min((motion.stamp - last.stamp) / SECOND, _MAX_BRIDGE)
            turn = 0.5 * span * (R0[2] @ last.body_twist[:3] + R1[2] @ motion.body_twist[:3])
            R1 = so3.about_z(turn + so3.twist_about_z(R0 @ R1.T)) @ R1
            shift = 0.5 * span * (R0 @ last.body_twist[3:] + R1 @ motion.body_twist[3:])
            T = se3.pose(R0.T @ R1, R0.T @ shift)
        return se3.inverse(last.T_body_camera) @ T @ motion.T_body_camera

    def _anchor(self, motion: Motion, T_odom_body: Array) -> None:
        """Moves ``map -> odom`` so that the pose agrees with egomotion's.

        Both frames stay level.
        """
        R = so3.about_z(so3.twist_about_z(motion.T_world_body[:3, :3] @ T_odom_body[:3, :3].T))
        self.T_world_odom = se3.pose(R, motion.T_world_body[:3, 3] - R @ T_odom_body[:3, 3])
        self._unfollowed = np.zeros(3)
        weaker, position = self._frame.reference, T_odom_body[:3, 3]
        before = se3.transform(self._frame.T_map_odom, position)
        if (move := self._frame.follow(motion, self.T_world_odom, position)) is not None:
            self.mapping.moved(move, before, first=self._frame.reference > weaker)

    def _follow(self, motion: Motion, T_camera_body: Array, dt: float) -> Array:
        """Takes up, smoothly, what egomotion has learnt about the past since the last fix.

        This moves pose and landmarks as one, so it is part of Δ and leaves their errors alone.
        Returns what is still to take up, as (δθ, δp) in the world.
        """
        T = self.T_world_odom @ self.landmarks.X.A @ T_camera_body
        turn = so3.log(motion.T_world_body[:3, :3] @ T[:3, :3].T)
        shift = motion.T_world_body[:3, 3] - T[:3, 3]
        if motion.reference is Reference.NONE and shift @ shift > _MAX_REVISION**2:
            # Egomotion has only now found the scale. Following would spoil the minutes to come.
            self.T_world_odom = se3.pose(so3.I3, shift) @ self.T_world_odom
            T[:3, 3] += shift
            self._unfollowed, shift = self._unfollowed + shift, np.zeros(3)
        share = 0.0
        if self._settings.follow_time:
            speed = _FOLLOW_SPEED[0] + _FOLLOW_SPEED[1] * math.hypot(*motion.body_twist[3:])
            share = min(dt / self._settings.follow_time, 1.0)
            step = shift * min(share, speed * min(dt, 0.2) / (math.hypot(*shift) + 1e-12))
            T = se3.pose(so3.exp(share * turn) @ T[:3, :3], T[:3, 3] + step)
            A = se3.inverse(self.T_world_odom) @ T @ motion.T_body_camera
            R = A[:3, :3]
            R += 0.5 * (R - R @ R.T @ R)  # stay in SO(3)
            self.landmarks.X.A, shift = A, shift - step
        return np.concatenate([(1.0 - share) * turn, shift + self._unfollowed])
