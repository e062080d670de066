"""Our pose in the autopilot's own frame; see docs/first-flight.md.

While GPS is good, the two agree on the Earth, and the frame is learnt from the autopilot's pose.
When it is not, that pose may run away, so the frame is held as it was some seconds before.
Nothing here reaches the estimate.
"""

import math
from collections import deque
from dataclasses import dataclass

from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.health import Concern, Gps, State
from vslam_observer_ros.measurements import SECOND, Estimate

_MAX_SKEW = 0.4  # seconds between the autopilot's pose and ours
_LEARNING_TIME = 1.0  # seconds
_HINDSIGHT = 6 * SECOND  # longer than it takes to find a bad receiver out
_GENTLE = 2.0, 0.5, 0.1  # a correction's time constant, and its most in m/s and as a share of speed
_TURN_RATE = 0.1  # rad/s, at most
_RESET = 10.0  # metres by which the autopilot's frame has leapt, and ours may too
_PARKED = 0.5  # m/s
_DOUBTS = Concern.GPS_JUMPED | Concern.GPS_OFF_MAP
_UNSETTLED = Concern.NO_HEADING | Concern.GPS_UNCONFIRMED  # `map` jumps when one of these ends


@dataclass
class Sent:
    """A pose for the autopilot, with the stamp on the IMU's clock."""

    stamp: int
    T_autopilot_body: Array
    in_map: Array  # the same position, for a route that goes by latitude and longitude
    covariance: Array  # in the autopilot's axes
    estimate: Estimate
    resets: int


@dataclass
class _Alignment:
    stamp: int
    T_autopilot_map: Array
    to_map: Array  # added to a position of the autopilot's


class Feed:
    """Turns each estimate into what may be sent, or says in ``silence`` why nothing may."""

    def __init__(self, clock_offset: int) -> None:
        self.T_autopilot_odom: Array | None = None
        self.silence = ""
        self._offset = clock_offset
        self._heard: deque[tuple[int, Array]] = deque(maxlen=100)
        self._alignments: deque[_Alignment] = deque()
        self._unsettled = _UNSETTLED
        self._stamp = self._resets = 0

    def hear(self, stamp: int, T_autopilot_body: Array) -> None:
        """Takes the autopilot's own pose, in east-north-up and forward-left-up axes."""
        self._heard.append((stamp, T_autopilot_body))

    def resume(self, T_autopilot_odom: Array) -> None:
        """Goes on in the frame that an earlier process had learnt."""
        self.T_autopilot_odom = T_autopilot_odom

    def step(self, estimate: Estimate) -> Sent | None:
        """What to send for an estimate."""
        stamp, health = estimate.stamp + self._offset, estimate.health
        if stamp <= self._stamp - 2 * SECOND:  # a looped recording
            self.T_autopilot_odom = None
            self._alignments.clear()
        elif stamp <= self._stamp:
            return None
        dt, self._stamp = min((stamp - self._stamp) / SECOND, 0.5), stamp
        if health.state is State.LOST:
            self.silence = f"the pose is lost: {health.reason}"
            return None
        good = health.gps is Gps.USED and not health.concerns & _DOUBTS
        seen = self._as_the_autopilot_has_it(stamp, estimate)
        if self.T_autopilot_odom is None:
            if seen is None or not (good or math.hypot(*estimate.body_twist[3:]) < _PARKED):
                self.silence = (
                    "its own pose has not come, or is on another clock, so its frame is not known"
                    if seen is None
                    else "its frame can be learnt only with good GPS, or at rest"
                )
                return None
            self.T_autopilot_odom = seen
        if good and seen is not None:
            self._learn(stamp, estimate, seen, dt)
        else:
            self._hold(stamp, estimate, dt)
        self.silence, T = "", self.T_autopilot_odom @ estimate.T_odom_body
        R = self.T_autopilot_odom[:3, :3] @ estimate.T_map_odom[:3, :3].T
        covariance = se3.rotate_covariance(R, estimate.covariance)
        return Sent(
            stamp, T, T[:3, 3] + self._alignments[0].to_map, covariance, estimate, self._resets
        )

    def _as_the_autopilot_has_it(self, stamp: int, estimate: Estimate) -> Array | None:
        """T_autopilot_odom by its nearest pose. Its compass gives the heading until GPS has."""
        if not self._heard:
            return None
        then, T_autopilot_body = min(self._heard, key=lambda pose: abs(pose[0] - stamp))
        if abs(skew := (then - stamp) / SECOND) > _MAX_SKEW:
            return None
        T_odom_body = estimate.T_odom_body @ se3.exp(skew * estimate.body_twist)
        R = estimate.T_map_odom[:3, :3]
        if estimate.origin is None or Concern.NO_HEADING in estimate.health.concerns:
            R = T_autopilot_body[:3, :3] @ T_odom_body[:3, :3].T
        R = so3.about_z(so3.twist_about_z(R))
        return se3.pose(R, T_autopilot_body[:3, 3] - R @ T_odom_body[:3, 3])

    def _learn(self, stamp: int, estimate: Estimate, seen: Array, dt: float) -> None:
        assert self.T_autopilot_odom is not None
        here = estimate.T_odom_body[:3, 3]
        if (
            math.dist(se3.transform(seen, here), se3.transform(self.T_autopilot_odom, here))
            > _RESET
        ):
            self.T_autopilot_odom, self._resets = seen, self._resets + 1
        share = min(dt / _LEARNING_TIME, 1.0)
        self._approach(seen, here, share, math.inf, share * math.pi)
        unsettled = estimate.health.concerns & _UNSETTLED
        if unsettled != self._unsettled or Concern.GPS_UNCONFIRMED in unsettled:
            self._alignments.clear()
        self._unsettled = unsettled
        self._alignments.append(self._alignment(stamp, estimate, seen))
        while len(self._alignments) > 1 and stamp - self._alignments[1].stamp > _HINDSIGHT:
            self._alignments.popleft()

    def _hold(self, stamp: int, estimate: Estimate, dt: float) -> None:
        assert self.T_autopilot_odom is not None
        unsettled = estimate.health.concerns & Concern.NO_HEADING
        jumped = estimate.health.gps is Gps.USED and (
            unsettled != self._unsettled & Concern.NO_HEADING or estimate.health.concerns & _DOUBTS
        )
        if not self._alignments or jumped:  # a move of `map` that is in doubt is not passed on
            held = self._alignment(stamp, estimate, self.T_autopilot_odom)
            if self._alignments:
                held.to_map = self._alignments[0].to_map
            self._alignments, self._unsettled = deque([held]), unsettled
        while len(self._alignments) > 1:  # the oldest is from before GPS went bad
            self._alignments.pop()
        speed = max(_GENTLE[1], _GENTLE[2] * math.hypot(*estimate.body_twist[3:]))
        target = self._alignments[0].T_autopilot_map @ estimate.T_map_odom
        self._approach(
            target, estimate.T_odom_body[:3, 3], dt / _GENTLE[0], speed * dt, _TURN_RATE * dt
        )

    def _alignment(self, stamp: int, estimate: Estimate, T_autopilot_odom: Array) -> _Alignment:
        position = se3.transform(T_autopilot_odom, estimate.T_odom_body[:3, 3])
        T_autopilot_map = T_autopilot_odom @ se3.inverse(estimate.T_map_odom)
        return _Alignment(stamp, T_autopilot_map, estimate.T_map_body[:3, 3] - position)

    def _approach(
        self, target: Array, here: Array, share: float, most: float, most_turn: float
    ) -> None:
        """Moves a share of the way to a frame, turning about the aircraft."""
        T = self.T_autopilot_odom
        assert T is not None
        position = se3.transform(T, here)
        shift = share * (se3.transform(target, here) - position)
        shift *= min(1.0, most / (math.hypot(*shift) + 1e-12))
        turn = share * so3.twist_about_z(target[:3, :3] @ T[:3, :3].T)
        R = so3.about_z(so3.twist_about_z(T) + min(max(turn, -most_turn), most_turn))
        self.T_autopilot_odom = se3.pose(R, position + shift - R @ here)
