"""The one place that decides where the aircraft is, how sure that is, and whom to believe.

The navigator outlives every estimator. It takes *increments*, which only grow its uncertainty, and
*absolute fixes*, which must pass its gate. For a fix that fails there are two answers:

- *Refuse* it, if the estimate has earned that right and no drift could explain the innovation.
- Otherwise it is a *tie*: follow GPS, keep the old position as a rival hypothesis, and state a σ
  that covers both. Evidence settles it: GPS coming back, recognised ground, or the operator.

Start at :meth:`Navigator._judge`. ``sightings`` has the rules for mapped places, ``matches`` those
for imagery, and ``assessment`` puts the outcome into words. docs/health.md has the assumptions.
"""

import math
from dataclasses import dataclass, field
from enum import Enum, auto

import numpy as np

from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.geometry.gate import FAR_ORIGIN, SIGMAS, exceeds
from vslam_observer_ros.health import NO_CONCERN, Concern, Gps
from vslam_observer_ros.measurements import SECOND, Guidance, Motion, Reference, Speed
from vslam_observer_ros.navigation.bias import Bias
from vslam_observer_ros.navigation.frame import Frame
from vslam_observer_ros.navigation.hypothesis import Hypothesis, covering
from vslam_observer_ros.navigation.receiver import Dispute, Receiver
from vslam_observer_ros.navigation.rehearsal import Rehearsal
from vslam_observer_ros.navigation.uncertainty import Uncertainty

EARNED = 10.0  # seconds of agreement with GPS, which earn the right to refuse it
_SUPPORTED = 1.0  # seconds of agreement, without which a rival lapses
_PATIENCE = 0.5  # seconds for which a disagreement may be a stray fix
_PACE_TIME = 2.0  # seconds in which a confirmed filter finds out whether the receiver keeps pace
_OBEDIENCE = 5.0  # seconds after which any receiver is followed, if ``gps.refuse`` is false
_OUTAGE = 2.5  # seconds between fixes
_LAPSE = 60 * SECOND  # for which σ covers a step that our own drift could explain
OFF_MAP_LAPSE = 10 * SECOND  # likewise, a sighting that is not repeated
_MOST_RIVALS = 4
_SURE = 4.0  # times our doubt that an innovation must be, for σ to leave a refused receiver out
_TIMING = 0.1  # seconds by which a fix's age may be wrong
_LEAST_STEP = 3.0  # metres; a smaller one is within a receiver's own error
_HEIGHT_TIME = 3.0  # seconds over which the height is averaged
_UNKNOWN_HEADING = 1.0  # rad²
_RIVAL_GATE, _STRAYED_GATE = 3.0, 3.0  # deviations
LARGE_SIGMA = 10.0  # metres, from which a pose is not good
_UNAIDED_SIGMA = 15.0  # metres, from which it is lost if nothing holds its speed
_MOST_SIGMA = 100.0  # metres, from which it is lost anyway: home is out of sight
_UNCERTAIN_SPEED, _UNCERTAIN_SHARE = 1.0, 0.15  # m/s, and a share of the speed
_UNGATED = Concern.NO_SCALE | Concern.NO_ACCELEROMETER  # such an estimator takes every fix


class Move(Enum):
    """What a move of ``map -> odom`` says of the ground that this flight has mapped."""

    DRIFT = auto()  # it has drifted with the pose since the last fix
    PLACEMENT = auto()  # all of it was as wrong as the pose
    DOUBTFUL = auto()  # it may well be right where it is


@dataclass
class Navigator:
    """Plain data throughout, so that it can be kept while its node is away."""

    refuses: bool = True  # gps.refuse
    origin_is_fixed: bool = False  # by a parameter or a stored map
    frame: Frame = field(default_factory=Frame)
    uncertainty: Uncertainty = field(default_factory=Uncertainty)
    receiver: Receiver = field(default_factory=Receiver)
    rivals: list[Hypothesis] = field(default_factory=list)
    reference: Reference = Reference.NONE  # what it knows of the Earth
    adopted: bool = False  # whether the position is egomotion's own
    restarted: bool = False  # whether the estimator is a new one that is not sound yet
    bias: Bias = field(default_factory=Bias)  # of the imagery
    matched: int = 0  # the stamp of the last match with it
    held_by_imagery: bool = False  # whether a match has ever stood in for GPS
    has_altitude: bool = True  # or else the origin's is arbitrary, until a fix has one
    rehearsal: Rehearsal | None = None
    height: float = 0.0  # above the ground, for the next estimator
    speed: Speed | None = None  # likewise

    @property
    def is_placed(self) -> bool:
        """Whether GPS or a map has put it on the Earth."""
        return self.reference >= Reference.GPS_POSITION

    # Increments.

    def advance(self, motion: Motion, T_odom_body: Array, dt: float) -> None:
        """Takes a frame's pose, from whatever source."""
        if motion.gps is Gps.ABSENT:
            self.receiver.standing = Gps.ABSENT
        self.receiver.unheard += dt
        shift = self.frame.advance(T_odom_body)
        in_a_tie = any(rival.concern for rival in self.rivals)
        self.uncertainty.grow(motion, shift, dt, self.receiver.standing, in_a_tie)
        self.bias.wander(math.hypot(*shift))
        self.rivals = [r for r in self.rivals if r.until is None or motion.stamp < r.until]
        for rival in self.rivals:
            rival.separation = rival.separation + dt * rival.velocity
        if motion.sound:
            self.restarted = False
        if motion.sound and Concern.NO_EGOMOTION not in motion.concerns:
            self.speed = Speed(motion.stamp, motion.speed, motion.speed_sigma)
        if motion.sound and motion.height:
            share = min(dt / _HEIGHT_TIME, 1.0) if self.height else 1.0
            self.height += share * (motion.height - self.height)

    def restart(self, position_sigma: float, heading_sigma: float) -> None:
        """Notes that a new estimator has started, after a gap that was bridged so well."""
        self.uncertainty.restart(position_sigma, heading_sigma)
        self.adopted, self.restarted, self.receiver.standing = False, True, Gps.ABSENT

    def release(self) -> None:
        """Notes that the position no longer moves as egomotion's does."""
        self.adopted = False
        self.uncertainty.untie()

    # GPS.

    def is_news(self, motion: Motion) -> bool:
        """Whether a motion brings a fix that has not been judged."""
        fix = motion.fix
        return fix is not None and fix.stamp != self.receiver.stamp and motion.gps is not Gps.ABSENT

    def take_heading(self, heading: float, variance: float) -> None:
        """Turns ``odom`` to a heading that the fixes have shown, where no filter takes them."""
        self.frame.move(np.zeros(3), heading - so3.twist_about_z(self.frame.T_level_odom))
        self.uncertainty.sight_heading(variance, first=True)
        self.reference = Reference.GPS

    def take_gps(self, motion: Motion, T_world_odom: Array, revised: bool) -> Move:
        """Judges the newest fix, and adopts egomotion's position if that is followed.

        It is ``revised`` if a fix has moved it since the last frame.
        """
        receiver, fix, move = self.receiver, motion.fix, Move.DRIFT
        if not self.is_placed and motion.reference >= max(self.reference, Reference.ODOMETRY):
            move = Move.PLACEMENT if motion.reference > self.reference else move
            if revised:
                self._adopt(motion, T_world_odom)
        elif revised and self.adopted and motion.gps is not Gps.USED:  # a drag was undone
            self.frame.move_to(motion, T_world_odom, motion.reference is Reference.GPS)
            revised = False
        if fix and self.is_placed and self.is_news(motion):
            if not self.has_altitude:
                self.has_altitude = self.frame.take_altitude(motion, fix)
            innovation = self.frame.innovation(motion, fix)
            receiver.hear(motion, fix, innovation, self.frame.T_odom_body[:3, 3])
            if (concern := self._judge(motion, revised)) is None:
                receiver.standing = Gps.REFUSED
                receiver.fault = Concern.GPS_FROZEN if receiver.frozen else Concern.GPS_DISAGREES
            elif (step := self._follow(motion, concern)) is not Move.DRIFT:
                move = step
        if receiver.standing is motion.gps is Gps.USED and (revised or not self.adopted):
            self._adopt(motion, T_world_odom)
        elif revised and motion.reference >= Reference.GPS_POSITION:
            self.release()
        return move

    def _judge(self, motion: Motion, revised: bool) -> Concern | None:
        """What to say of following the newest fix; or None, not to follow it."""
        receiver, dispute = self.receiver, self.receiver.dispute
        gated = self.adopted and not motion.concerns & _UNGATED
        filter_took_it = gated and revised and motion.gps is Gps.USED
        under_suspicion = motion.dragged or dispute.latched is not None
        passes = filter_took_it or not (under_suspicion or self._fails_gate(motion))
        dispute.refused = False
        if receiver.accepted or (passes and not receiver.frozen):
            return NO_CONCERN
        if not self.refuses:
            return Concern.GPS_JUMPED if receiver.disputed_for >= _OBEDIENCE else None
        if receiver.frozen:
            return None
        if self._may_refuse(motion):
            dispute.refused, u = True, self.uncertainty
            # A drag that shows before the estimate has been checked may be the estimate's own.
            sure = not motion.dragged or u.plausible + 3.0 * u.unchecked < _LEAST_STEP
            if sure and dispute.latched is None:
                dispute.latched = self._reach(motion) + u.plausible
            return None
        waited = receiver.disputed_for >= (_PACE_TIME if motion.confirmed else _PATIENCE)
        return self._likelier_cause(motion) if waited else None

    def _fails_gate(self, motion: Motion, more: float = 0.0) -> bool:
        """Whether the innovation is beyond our drift since the last fix, and some ``more``."""
        receiver, up = self.receiver, SIGMAS * math.sqrt(self.uncertainty.drift_variance[2])
        across = self._reach(motion) + more
        return bool(exceeds(receiver.innovation, receiver.spread, across, up + more))

    def _reach(self, motion: Motion) -> float:
        """Metres across the ground by which the position may differ from a perfect fix."""
        timing = _TIMING * motion.speed + motion.fix_age * motion.speed_sigma
        return 3.0 * math.sqrt(self.uncertainty.drift_variance[:2].sum()) + timing

    def _may_refuse(self, motion: Motion) -> bool:
        """Whether the fault is the receiver's, whatever our covariance may have left out."""
        receiver, dispute, u = self.receiver, self.receiver.dispute, self.uncertainty
        # If a drag has ended and the two still part, it is the estimate that has taken it up.
        taken_up = dispute.follows_drag and (motion.dragged or receiver.disputed_for < _PACE_TIME)
        taken_up |= dispute.stepped and motion.dragged and not motion.proven
        may_be_turned = self.reference < Reference.GPS and receiver.distance < self._reach(motion)
        if self.is_lost(motion) or self._rival_at_fix() or taken_up or may_be_turned:
            return False
        if motion.dragged:  # which only a filter that GPS has confirmed can find
            return u.doubt < receiver.distance
        if dispute.latched is None and receiver.agreed < EARNED:
            return False
        drift = self._reach(motion) + u.plausible if dispute.latched is None else dispute.latched
        worst = drift + u.doubt + 3.0 * u.unchecked
        return bool(exceeds(receiver.innovation, receiver.spread, worst))

    def _likelier_cause(self, motion: Motion) -> Concern:
        """Of a tie. An estimate that was in doubt, or that is new, suspects itself first."""
        receiver, u = self.receiver, self.uncertainty
        is_new = not motion.confirmed and receiver.agreed >= EARNED
        ours = not self._fails_gate(motion, u.doubt + 3.0 * u.unchecked + u.plausible * is_new)
        known_at_fault = receiver.dispute.latched is not None and self.is_lost(motion)
        return Concern.STRAYED if ours and not known_at_fault else Concern.GPS_JUMPED

    def _follow(self, motion: Motion, concern: Concern) -> Move:
        """Sides with the receiver."""
        receiver, u, move = self.receiver, self.uncertainty, Move.DRIFT
        interval = (receiver.stamp - receiver.followed) / SECOND
        unbroken = receiver.standing is motion.gps is Gps.USED and interval < _OUTAGE
        if receiver.fault and not concern:  # back where we have it, by dead reckoning of our own
            u.suspect = False
        if not unbroken and receiver.distance > _LEAST_STEP:
            move = self._step(motion, concern)
        elif receiver.standing is Gps.USED:
            receiver.agreed += min(interval, _OUTAGE)
        if motion.gps is not Gps.USED:  # egomotion is told, and joins us at the next fix
            self.frame.move(receiver.innovation)
            u.fix(receiver.sigma**2 + (_TIMING * motion.speed) ** 2, u.heading_variance, tied=False)
            self.adopted = False
        receiver.standing, receiver.fault, receiver.followed = Gps.USED, NO_CONCERN, receiver.stamp
        receiver.dispute, receiver.accepted = Dispute(), False
        receiver.followed_sigma = receiver.sigma
        return move

    def _step(self, motion: Motion, concern: Concern) -> Move:
        """Keeps the position that we leave as a rival, unless GPS is back at an earlier one."""
        receiver, earlier, jumped = (
            self.receiver,
            self._rival_at_fix(),
            concern is Concern.GPS_JUMPED,
        )
        supported = receiver.agreed >= _SUPPORTED or not receiver.followed
        far = receiver.distance > FAR_ORIGIN
        left = Hypothesis(np.zeros(3), self.uncertainty.sigma, receiver.agreed, concern)
        if earlier or not (jumped and supported):
            left.until = motion.stamp + _LAPSE
        left.velocity = -receiver.pace
        surely_back = earlier is not None and math.hypot(earlier.sigma, left.sigma) < LARGE_SIGMA
        if receiver.accepted:
            self.rivals = []
        elif earlier and surely_back:  # which says nothing of a step before that one
            self.rivals = self.rivals[: self.rivals.index(earlier)]
        elif supported or not far:
            kept = [rival for rival in self.rivals if rival is not earlier]
            self.rivals = [*kept[: _MOST_RIVALS - 1], left]
        for rival in self.rivals:
            rival.step(receiver.innovation, may_be_ours=rival is not left and not motion.confirmed)

        if not self.bias.is_established:  # the fixes that showed it may have been the lie
            self.bias = Bias()
        if far and receiver.fix and not self.origin_is_fixed:
            self.frame.move_origin_to(receiver.fix)
            receiver.innovation = np.zeros(3)
        if concern is Concern.STRAYED and not motion.confirmed:
            self.reference = Reference.GPS_POSITION  # the heading may be why
        receiver.agreed = earlier.agreed if earlier else 0.0 if jumped else receiver.agreed
        if earlier or (jumped and left.agreed >= EARNED):
            return Move.DOUBTFUL
        return Move.PLACEMENT if jumped or receiver.accepted else Move.DRIFT

    def _rival_at_fix(self) -> Hypothesis | None:
        """The rival that explains the newest fix, and better than our position does."""
        receiver = self.receiver
        sigma = math.hypot(self.uncertainty.sigma, receiver.sigma[0])
        for rival in [] if receiver.dragged else self.rivals:  # a drag may pass by anywhere
            nearer = math.dist(receiver.innovation, rival.separation) < 0.5 * receiver.distance
            if nearer and rival.is_at(receiver.innovation, sigma, _RIVAL_GATE):
                return rival
        return None

    def _adopt(self, motion: Motion, T_world_odom: Array) -> None:
        """Takes egomotion's position, and its heading unless ours is better."""
        u, before = self.uncertainty, self.frame.position
        has_heading = motion.reference is not Reference.GPS_POSITION
        ours_is_better = not has_heading and self.reference is Reference.GPS
        self.frame.move_to(motion, T_world_odom, not ours_is_better)
        if has_heading and self.reference < Reference.GPS:  # the lack of one explains any pull
            u.pulled = np.zeros(3)
        elif self.adopted and self.is_placed:
            u.pulled = u.pulled + self.frame.position - before
        heading = (
            u.heading_variance - abs(u.estimator[2, 2]) if ours_is_better else _UNKNOWN_HEADING
        )
        stated = motion.fix.sigma if motion.fix else None
        u.fix(np.zeros(3) if stated is None else stated**2, heading * (not has_heading), tied=True)
        self.reference, self.adopted = max(self.reference, motion.reference), True

    def accept_gps(self) -> None:
        """Settles any dispute for the receiver, on the operator's word."""
        self.rivals, self.receiver.accepted = [], self.receiver.standing is Gps.REFUSED
        self.uncertainty.suspect, self.uncertainty.unchecked = False, 0.0

    def withhold(self, motion: Motion, dt: float) -> Motion:
        """Returns the next motion, ``dt`` seconds on. During a rehearsal it has no GPS.

        The fixes that follow a rehearsal are judged like those that follow an outage.
        """
        if self.rehearsal is None:
            return motion
        self.rehearsal.watch(motion, self.frame, dt)
        motion = Rehearsal.without_gps(motion)
        if self.rehearsal.is_over or self.is_lost(motion):
            self.rehearsal = None
        return motion

    # Recognised ground.

    def doubt(self, seen: Hypothesis, stamp: int) -> None:
        """For a while, σ covers where the ground was last seen to have us."""
        seen.until = stamp + OFF_MAP_LAPSE
        self.rivals = [*(r for r in self.rivals if r.concern is not seen.concern), seen]

    def return_to(self, rival: Hypothesis) -> None:
        """Leaves the receiver for a position that the ground has borne out."""
        receiver, u = self.receiver, self.uncertainty
        self.frame.move(rival.separation)
        u.fix(u.variance + rival.sigma**2 / 3.0, u.heading_variance, tied=False)
        self.rivals, self.adopted = [], False
        receiver.standing, receiver.fault = Gps.REFUSED, Concern.GPS_DISAGREES
        receiver.innovation, receiver.agreed = -rival.separation, max(rival.agreed, EARNED)
        receiver.dispute = Dispute(receiver.stamp, refused=True, latched=3.0 * rival.sigma)

    def approach(
        self, innovation: Array, variance: Array, noise: Array, turn: float, turn_sigma: float
    ) -> None:
        """Moves toward known ground. While GPS is used, only the heading is taken.

        Until the ground shows that the position has strayed, it stays: following the ground's own
        errors would only add some.
        """
        u, first = self.uncertainty, self.frame.origin is not None and not self.is_placed
        lacks_heading = self.frame.origin is not None and self.reference < Reference.GPS
        turn *= u.sight_heading(turn_sigma**2, lacks_heading)
        if self.receiver.standing is Gps.USED:
            self.frame.move(np.zeros(3), turn)
        else:
            strayed = not self.adopted or bool((innovation**2 / noise).sum() > _STRAYED_GATE**2)
            moves = strayed or lacks_heading
            self.frame.move(
                u.sight(variance, noise, innovation, first, moves) * innovation, turn * moves
            )
            self.adopted &= not moves
        if self.frame.origin is not None:
            self.reference = Reference.GPS

    # The operator's word on the start.

    def origin_at(self, start: tuple[float, ...]) -> Array:
        """The origin of a flight that has no GPS, from a latitude, a longitude and any altitude."""
        return np.array([*start, 0.0][:3]) if self.frame.origin is None else self.frame.origin

    def start_at(self, start: tuple[float, ...], sigma: float) -> None:
        """Takes ``odom``'s zero to be there. The heading is still to be found."""
        self.frame.origin, self.has_altitude = self.origin_at(start), len(start) > 2
        self.frame.T_level_odom, self.reference = np.eye(4), Reference.GPS_POSITION
        self.uncertainty.fix(np.array([0.5, 0.5, 0.0]) * sigma**2, _UNKNOWN_HEADING, tied=False)

    # What is said of it.

    def guidance(self) -> Guidance:
        """For egomotion. While a dispute is undecided, there is no word on GPS."""
        receiver = self.receiver
        refused = receiver.frozen or receiver.dispute.refused
        gps = receiver.standing if not receiver.fault else Gps.REFUSED if refused else Gps.ABSENT
        return Guidance(
            Gps.REFUSED if self.rehearsal else gps, receiver.stamp, self.height, self.speed
        )

    @property
    def covariance(self) -> Array:
        """Of the pose in ``map``, covering every hypothesis."""
        receiver, u = self.receiver, self.uncertainty
        separations = [rival.farthest for rival in self.rivals]
        is_sure = receiver.dispute.latched is not None and _SURE * u.doubt < receiver.distance
        if receiver.fault is Concern.GPS_DISAGREES and not is_sure:
            separations.append(receiver.innovation + receiver.unheard * receiver.pace)
        if u.is_pulled:
            separations += [separation - u.pulled for separation in (np.zeros(3), *separations)]
        covariance = u.covariance
        covariance[(3, 4), (3, 4)] += 0.5 * u.unchecked**2
        return se3.rotate_covariance(
            self.frame.T_map_level[:3, :3], covering(covariance, separations, u.slack)
        )

    def is_lost(self, motion: Motion, on_map: bool = False) -> bool:
        """By the position's own uncertainty. A tie is not lost, as one of the two is right."""
        held = on_map or self.receiver.standing is Gps.USED
        unsure = motion.speed_sigma > max(_UNCERTAIN_SPEED, _UNCERTAIN_SHARE * motion.speed)
        unsure |= 2.0 * motion.scale_error > _UNCERTAIN_SHARE  # which slowing down does not mend
        unaided = not held and (unsure or Concern.NO_VISION in motion.concerns)
        return not self.uncertainty.sigma < (_UNAIDED_SIGMA if unaided else _MOST_SIGMA)
