"""Our own position on the Earth, smoothed for an autopilot to fly on; see docs/nodes.md.

The autopilot may be flying on it, so its position must never move ours. Its frame is tied to the
Earth by its origin, or else by one look at its pose before anything is sent.
"""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from vslam_observer_ros.autopilot.origin import Origin
from vslam_observer_ros.autopilot.solution import Solution
from vslam_observer_ros.geometry import geodesy, se3, so3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.health import Concern, Gps, State
from vslam_observer_ros.measurements import SECOND, Estimate
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.timing.clocks import Clocks

_MAX_SKEW = 0.4  # seconds between the autopilot's pose and ours
_LONGEST_STEP = 0.5  # seconds
_CORRECTION_TIME = 2.0  # seconds
_CORRECTION_SPEED, _CORRECTION_SHARE = 0.5, 0.1  # at most: m/s, and a share of the speed
_TURN_RATE = 0.1  # rad/s, at most
_FIX_TIME = 6.0  # seconds over which bare fixes are followed
_LAG_SIGMAS = 2.0  # a correction that is still to come counts as so many deviations
_PARKED = 0.5  # m/s
LEAST_SPEED_SIGMA = 0.1  # m/s that a velocity states, at least
_SEA_LEVEL_GAIN = 0.02  # for each fix, so over ten seconds


@dataclass
class Tie:
    """What the feed has settled on. It is plain data, so that it can outlive its node."""

    T_sent_odom: Array  # `map -> odom` as it is sent: it follows the true one gently
    origin: Array | None  # of `map`
    has_north: bool  # or else the heading is arbitrary, and no direction may be sent
    offset: Array | None = None  # added to get the autopilot's position, while it has no origin
    above_sea: float | None = None  # added to our altitude to get the receiver's
    resets: int = 0  # times that what is sent has leapt
    checked: bool = False  # whether the estimate has taken over from the receiver; see `handover`


@dataclass
class Sent:
    """A pose for the autopilot, with the stamp on the IMU's clock."""

    stamp: int
    R_world_body: Array
    local: Array | None  # the position in the autopilot's frame, if that is known
    place: Array | None  # latitude, longitude and height above the sea, likewise
    covariance: Array
    estimate: Estimate
    resets: int
    has_north: bool = True

    def solution(self) -> Solution | None:
        """Returns the pose as a receiver would state it, if its place is known."""
        if self.place is None:
            return None
        velocity, variances = self.R_world_body @ self.estimate.body_twist[3:], self.covariance
        speed_variance = self.estimate.twist_covariance[3:, 3:].trace()
        if not self.has_north:
            velocity[:2], speed_variance = 0.0, max(speed_variance, velocity[:2] @ velocity[:2])
        return Solution(
            self.stamp,
            self.place,
            math.sqrt(max(variances[3, 3], variances[4, 4])),
            math.sqrt(variances[5, 5]),
            velocity,
            max(math.sqrt(speed_variance), LEAST_SPEED_SIGMA),
        )


class Feed:
    """Turns each estimate into what may be sent, or says in ``silence`` why nothing may."""

    def __init__(self, clock_offset: int, has_altitude: bool = True) -> None:
        """``has_altitude`` says whether a flight with no GPS was given its starting altitude."""
        self.tie: Tie | None = None
        self.silence = ""
        self.clock_offset, self._stamp, self._has_altitude = clock_offset, 0, has_altitude
        self._poses: deque[tuple[int, Array]] = deque(maxlen=100)
        self._origin: Origin | None = None
        self._altitude: float | None = None
        self._had_fix = False

    @classmethod
    def of(cls, settings: Parameters) -> "Feed":
        """Returns the feed for a rig. A stored map has an altitude, if the start has none."""
        return cls(Clocks(settings).camera, len(settings.map.start) != 2 or bool(settings.map.load))

    def hear(self, stamp: int, T_autopilot_body: Array) -> None:
        """Takes the autopilot's own pose, in east-north-up and forward-left-up axes."""
        self._poses.append((stamp, T_autopilot_body))

    def hear_origin(self, origin: Origin) -> None:
        """Takes the zero of the autopilot's frame. A new one is a leap."""
        if self.tie and origin != self._origin:
            self.tie.resets += 1
        self._origin = origin

    def hear_altitude(self, above_sea: float | None) -> None:
        """Takes the real receiver's height above the sea, if it has a fix."""
        self._altitude, self._had_fix = above_sea, self._had_fix or above_sea is not None

    def step(self, estimate: Estimate) -> Sent | None:
        """What to send for an estimate."""
        stamp, health = estimate.stamp + self.clock_offset, estimate.health
        if stamp <= self._stamp - 2 * SECOND:  # a looped recording
            self.tie = None
        elif stamp <= self._stamp:
            return None
        dt, self._stamp = min((stamp - self._stamp) / SECOND, _LONGEST_STEP), stamp
        # Silence hands the aircraft to the receiver, so it is no answer while that is known to lie.
        if health.state is State.LOST and not (self.tie and health.gps is Gps.REFUSED):
            self.silence = f"the pose is lost: {health.reason}"
            return None
        seen = self._as_the_autopilot_has_it(stamp, estimate)
        tie, parked = self._tied(estimate, seen), math.hypot(*estimate.body_twist[3:]) < _PARKED
        # The autopilot should have our place from the first: a later change of receiver is a leap.
        if not (tie.has_north or parked or health.gps is Gps.USED):
            self.silence = "the heading is not known yet, and the autopilot's pose has not come"
            return None
        self.silence, lag = "", self._follow(tie, estimate, seen, dt)
        T = tie.T_sent_odom @ estimate.T_odom_body
        R = tie.T_sent_odom[:3, :3] @ estimate.T_map_odom[:3, :3].T
        covariance = se3.rotate_covariance(R, estimate.covariance)
        covariance[3:, 3:] += np.outer(lag, lag) / _LAG_SIGMAS**2
        place = None if tie.origin is None else geodesy.to_geodetic(T[:3, 3], tie.origin)
        local = self._local(tie, estimate, seen, T[:3, 3], place) if tie.has_north else None
        above_sea = None if place is None else self._above_sea(tie, estimate, place)
        return Sent(
            stamp, T[:3, :3], local, above_sea, covariance, estimate, tie.resets, tie.has_north
        )

    def put_at(self, place: Array, estimate: Estimate) -> None:
        """Moves what is sent for the last estimate across the ground, to a given place."""
        if (tie := self.tie) and tie.origin is not None:
            sent = se3.transform(tie.T_sent_odom, estimate.T_odom_body[:3, 3])
            there = geodesy.to_enu(np.append(place[:2], tie.origin[2] + sent[2]), tie.origin)
            tie.T_sent_odom[:2, 3] += (there - sent)[:2]

    def _as_the_autopilot_has_it(self, stamp: int, estimate: Estimate) -> Array | None:
        """T_autopilot_odom by its nearest pose."""
        if not self._poses:
            return None
        then, T_autopilot_body = min(self._poses, key=lambda pose: abs(pose[0] - stamp))
        if abs(skew := (then - stamp) / SECOND) > _MAX_SKEW:
            return None
        T_odom_body = estimate.T_odom_body @ se3.exp(skew * estimate.body_twist)
        R = so3.about_z(so3.twist_about_z(T_autopilot_body[:3, :3] @ T_odom_body[:3, :3].T))
        return se3.pose(R, T_autopilot_body[:3, 3] - R @ T_odom_body[:3, 3])

    def _tied(self, estimate: Estimate, seen: Array | None) -> Tie:
        """The tie, made anew if ``map`` has got another origin, or north is only now known."""
        old, origin = self.tie, estimate.origin
        north = estimate.T_map_odom if has_heading(estimate) else seen
        if old:
            moved = origin is not None and (old.origin is None or (origin != old.origin).any())
            if not moved and (old.has_north or north is None):
                return old
            north = old.T_sent_odom if old.has_north and not has_heading(estimate) else north
        here, heading = (
            estimate.T_odom_body[:3, 3],
            0.0 if north is None else so3.twist_about_z(north),
        )
        T = _turned_to(heading, here, estimate.T_map_body[:3, 3])
        self.tie = Tie(T, origin, north is not None)
        if old:
            self.tie.resets, self.tie.checked = old.resets + old.has_north, old.checked
            self.tie.above_sea = None if moved else old.above_sea
        if old and old.offset is not None:  # in the autopilot's frame, nothing has moved
            self.tie.offset = old.offset + se3.transform(old.T_sent_odom - T, here)
        return self.tie

    def _follow(self, tie: Tie, estimate: Estimate, seen: Array | None, dt: float) -> Array:
        """Moves gently toward the estimate, and returns what is left to go."""
        here, position = estimate.T_odom_body[:3, 3], estimate.T_map_body[:3, 3]
        sent, heading = se3.transform(tie.T_sent_odom, here), so3.twist_about_z(tie.T_sent_odom)
        lag = position - sent
        shift, north = lag.copy(), estimate.T_map_odom
        if not has_heading(estimate):
            # `map` may move the wrong way round, and an aircraft that held on it would run away.
            # So go by the fixes and by its compass, while GPS keeps that honest.
            motion = estimate.motion
            fix = motion.fix if motion and estimate.health.gps is Gps.USED else None
            shift[:2], north = 0.0, tie.T_sent_odom if seen is None or fix is None else seen
            if motion and fix and tie.origin is not None:
                place = geodesy.to_enu(np.append(fix.geodetic[:2], tie.origin[2]), tie.origin)
                R = tie.T_sent_odom[:3, :3] @ estimate.T_odom_body[:3, :3]
                place += motion.fix_age * R @ estimate.body_twist[3:]
                shift[:2] = (place - sent)[:2] * _CORRECTION_TIME / _FIX_TIME
        speed = max(_CORRECTION_SPEED, _CORRECTION_SHARE * math.hypot(*estimate.body_twist[3:]))
        shift *= dt * min(1.0 / _CORRECTION_TIME, speed / (math.hypot(*shift) + 1e-9))
        turn = so3.twist_about_z(north[:3, :3] @ tie.T_sent_odom[:3, :3].T) / _CORRECTION_TIME
        heading += dt * min(max(turn, -_TURN_RATE), _TURN_RATE)
        tie.T_sent_odom = _turned_to(heading, here, sent + shift)
        return lag - shift

    def _local(
        self, tie: Tie, estimate: Estimate, seen: Array | None, sent: Array, place: Array | None
    ) -> Array | None:
        """The position in the autopilot's frame."""
        origin = self._origin
        if origin and place is not None and (tie.above_sea is not None or not origin.above_sea):
            return origin.local(place + (0.0, 0.0, (tie.above_sea or 0.0) * origin.above_sea))
        parked = math.hypot(*estimate.body_twist[3:]) < _PARKED
        if tie.offset is None and seen is not None and (parked or estimate.health.gps is Gps.USED):
            tie.offset = se3.transform(seen, estimate.T_odom_body[:3, 3]) - sent
        return None if tie.offset is None else sent + tie.offset

    def _above_sea(self, tie: Tie, estimate: Estimate, place: Array) -> Array | None:
        altitude, self._altitude = self._altitude, None
        if altitude is not None and estimate.health.gps is Gps.USED:
            gap = altitude - float(place[2])
            known = gap if tie.above_sea is None else tie.above_sea
            tie.above_sea = known + _SEA_LEVEL_GAIN * (gap - known)
        elif tie.above_sea is None and estimate.health.gps is Gps.ABSENT and not self._had_fix:
            return place if self._has_altitude else None  # which `map.start` gave
        return None if tie.above_sea is None else place + (0.0, 0.0, tie.above_sea)


def has_heading(estimate: Estimate) -> bool:
    """Returns whether the estimate knows where north is."""
    return estimate.origin is not None and Concern.NO_HEADING not in estimate.health.concerns


def _turned_to(heading: float, here: Array, position: Array) -> Array:
    """The level frame of that heading which puts ``here`` at a ``position``."""
    R = so3.about_z(heading)
    return se3.pose(R, position - R @ here)
