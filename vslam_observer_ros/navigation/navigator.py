"""The one place that decides where on the Earth the aircraft is, and whom to believe.

The navigator outlives every estimator. It hands each step of ``odom`` and each fix to
:class:`Trust`, and moves ``map -> odom`` to the track that is chosen there. ``ground`` does the
same with imagery and with mapped places.
"""

import cmath
import math
from dataclasses import dataclass, field
from enum import Enum, auto

import numpy as np

from vslam_observer_ros.explanations import DRAG_SIGMA, VERDICT
from vslam_observer_ros.geometry import se3
from vslam_observer_ros.geometry.arrays import Array, norm
from vslam_observer_ros.geometry.geodesy import FAR_ORIGIN
from vslam_observer_ros.health import Concern, Gps
from vslam_observer_ros.measurements import SECOND, Fix, Guidance, Motion, Reference, Speed
from vslam_observer_ros.navigation.frame import Frame
from vslam_observer_ros.navigation.receiver import Receiver
from vslam_observer_ros.navigation.rehearsal import Rehearsal
from vslam_observer_ros.navigation.track import DRAG, FACTOR, POSITION, Step, Track
from vslam_observer_ros.navigation.trust import FIRST_FIX, SURE, Trust

LARGE_SIGMA = 10.0  # metres, from which a pose is not good
_UNAIDED_SIGMA = 15.0  # metres, from which it is lost if nothing holds its speed
_MOST_SIGMA = 100.0  # metres, from which it is lost anyway: home is out of sight
_UNCERTAIN_SPEED, _UNCERTAIN_SHARE = 1.0, 0.15  # m/s, and a share of the speed
_TIMING = 0.1  # seconds, the deviation of a fix's age
_OUTAGE = 2.5  # seconds between fixes
_UNWATCHED = 3.0  # times the usual doubt of our own motion, while no fix shows how it is doing
_EXPOSURE_LASTS = 60.0  # seconds, for an exposure that no filter keeps track of
_UNSEEN_DRAG = 2.0  # times our doubt: a drag that an estimator with no test would take up
_HEIGHT_TIME = 3.0  # seconds over which the height above the ground is averaged
_ANY_SPEED = 15.0  # m/s
_COASTING_ERROR = 1.5  # m/s by which a velocity that is taken from the last fixes errs
_LEASH = 1.5  # deviations of a fix, beyond which the follower does not go with the filter
_FOUND_HEADING = 0.2  # radians, the deviation of a heading that the fixes have shown
_UNKNOWN = 1.0  # the variance of a heading and a scale that nothing has shown


class Move(Enum):
    """What a move of ``map -> odom`` says of the ground that this flight has mapped."""

    DRIFT = auto()  # it has drifted with the pose since the last fix
    PLACEMENT = auto()  # all of it was as wrong as the pose
    DOUBTFUL = auto()  # it may well be right where it is


@dataclass
class Navigator:
    """It is plain data throughout, so that a checkpoint can hold it while its node is away."""

    refuses: bool = True  # gps.refuse
    origin_is_fixed: bool = False  # by a parameter or a stored map
    frame: Frame = field(default_factory=Frame)
    trust: Trust = field(default_factory=Trust)
    receiver: Receiver = field(default_factory=Receiver)
    standing: Gps = Gps.ABSENT
    reference: Reference = Reference.NONE  # what it knows of the Earth
    adopted: bool = False  # whether the follower is at egomotion's own position
    dragged: bool = False  # whether egomotion should go on holding a dragged receiver out
    by_fixes: bool = False  # whether the follower goes by the fixes alone
    restarted: bool = False  # whether the estimator is a new one that is not sound yet
    earlier_exposure: float = 0.0  # metres, from an estimator that has been replaced or reset
    has_altitude: bool = True  # or else the origin's is arbitrary, until a fix has one
    rehearsal: Rehearsal | None = None
    height: float = 0.0  # above the ground, for the next estimator
    speed: Speed | None = None  # likewise
    tilt_covariance: Array = field(default_factory=lambda: np.zeros((2, 2)))

    @property
    def is_placed(self) -> bool:
        """Whether GPS or a map has put it on the Earth."""
        return self.reference >= Reference.GPS_POSITION

    @property
    def track(self) -> Track:
        """The track that is published."""
        return self.trust.chosen

    @property
    def is_tied(self) -> bool:
        """Whether GPS is followed, although a lie is plausible."""
        trust = self.trust
        return not trust.refused and any(trust.odds(r) > -VERDICT for r in trust.rivals)

    # Steps of ``odom``.

    def begin(self, T_level_odom: Array, T_odom_body: Array) -> None:
        """Takes the first pose."""
        self.frame.T_level_odom, self.frame.T_odom_body = T_level_odom, T_odom_body
        self.track.place(self.frame.position, np.zeros(3))
        self.track.set_factor(self.frame.factor, 0.0, 0.0)

    def advance(self, motion: Motion, T_odom_body: Array, dt: float) -> None:
        """Takes a frame's pose, from whatever source."""
        if motion.gps is Gps.ABSENT:
            self.standing = Gps.ABSENT
        doubt = motion.doubt * (_UNWATCHED if self.standing is Gps.ABSENT else 1.0)
        shift = T_odom_body[:3, 3] - self.frame.T_odom_body[:3, 3]
        self.frame.T_odom_body = T_odom_body
        step, by_fixes = Step.of(motion, shift, dt), self._goes_by_fixes(motion)
        if self.by_fixes != by_fixes and not self.dragged:
            step_on_earth = self.frame.T_level_odom[:3, :3] @ shift
            self.trust.follower.set(DRAG, by_fixes * step_on_earth / dt, _ANY_SPEED**2 * by_fixes)
        self.by_fixes = by_fixes
        self.trust.advance(step, Step.unmeasured(dt) if by_fixes else step, doubt)
        if motion.exposure is None:
            unseen = min(_UNSEEN_DRAG * doubt, 2.0 * DRAG_SIGMA[0]) * (self.standing is Gps.USED)
            self.earlier_exposure = self.trust.exposure + dt * unseen
        self.earlier_exposure *= math.exp(-dt / _EXPOSURE_LASTS)
        self.trust.exposure = max(motion.exposure or 0.0, self.earlier_exposure)
        if motion.sound:
            self.restarted = False
        if motion.sound and Concern.NO_EGOMOTION not in motion.concerns:
            self.speed = Speed(motion.stamp, motion.speed, motion.speed_sigma)
        if motion.sound and motion.height:
            share = min(dt / _HEIGHT_TIME, 1.0) if self.height else 1.0
            self.height += share * (motion.height - self.height)

    def _goes_by_fixes(self, motion: Motion) -> bool:
        """Returns whether GPS is followed, and its fixes know the steps better than ``odom``."""
        poor = Concern.NO_SCALE in motion.concerns or motion.speed_sigma > _COASTING_ERROR
        return poor and self.standing is Gps.USED and not self.dragged

    def restart(self, position_sigma: float, heading_sigma: float) -> None:
        """Notes that a new estimator has started, after a gap that was bridged so well."""
        for track in self.trust.tracks:
            track.P[POSITION, POSITION] += position_sigma**2 * np.diag([1.0, 1.0, 0.1])
            track.P[FACTOR, FACTOR] += heading_sigma**2 * np.eye(2)
            track.own_error += position_sigma
        self.earlier_exposure = self.trust.exposure
        self.adopted, self.dragged, self.restarted, self.standing = False, False, True, Gps.ABSENT

    def rescale(self, factor: float) -> None:
        """Notes that ``odom``'s steps are multiplied by a ``factor`` from now on."""
        for track in self.trust.tracks:
            track.x[FACTOR] /= factor
            track.P[FACTOR] /= factor
            track.P[:, FACTOR] /= factor

    def forget_scale(self) -> None:
        """Notes that known ground has put ``odom`` in metres, so the tracks need no scale."""
        for track in self.trust.tracks:
            track.set_factor(track.factor / abs(track.factor), 0.0, track.factor_variance(1j))

    # GPS.

    def is_news(self, motion: Motion) -> bool:
        """Returns whether a motion brings a fix that has not been weighed."""
        fix = motion.fix
        return fix is not None and fix.stamp != self.receiver.stamp and motion.gps is not Gps.ABSENT

    def take_gps(self, motion: Motion, T_world_odom: Array, revised: bool) -> Move:
        """Weighs the newest fix, and moves to the track that is chosen.

        Egomotion's position is ``revised`` if a fix has moved it since the last frame.
        """
        trust, fix, before = self.trust, motion.fix, self.track
        move, is_first = Move.DRIFT, not self.is_placed
        if is_first:
            if not (revised and motion.reference >= max(self.reference, Reference.ODOMETRY)):
                return move
            move = Move.PLACEMENT if motion.reference > self.reference else move
            self._adopt(motion, T_world_odom)
            trust.follower.ceiling = FIRST_FIX
        elif revised and motion.drag.any() and not trust.refused:
            self._take_undone_drag(motion, T_world_odom)
        if fix and self.is_placed and self.is_news(motion):
            step = self._take_fix(motion, fix, is_first)
            move = move if step is Move.DRIFT else step
            took = self.standing is motion.gps is Gps.USED
            if took and not is_first:
                self._adopt(motion, T_world_odom)
            self.adopted = took
            if not self.receiver.frozen:
                trust.weigh(_variance(fix), self.refuses and not self._rivals_are_lost(motion))
                self.standing = Gps.REFUSED if trust.refused else Gps.USED
                if not (trust.refused or self.dragged):
                    trust.renew_rivals()
        elif revised and self.adopted and motion.gps is Gps.USED:
            self._adopt(motion, T_world_odom)
        elif not (is_first or self.by_fixes):
            return move
        self.publish()
        return move if self.track is before else Move.DOUBTFUL

    def _take_fix(self, motion: Motion, fix: Fix, is_first: bool) -> Move:
        trust, frame, receiver = self.trust, self.frame, self.receiver
        interval, was_heard = (fix.stamp - receiver.stamp) / SECOND, self.standing is not Gps.ABSENT
        has_gap = interval > _OUTAGE or receiver.frozen or not was_heard
        receiver.hear(motion, fix, frame.T_odom_body[:3, 3], believed=not trust.refused)
        if receiver.frozen and self.refuses:
            self.standing = Gps.REFUSED
            trust.follower.set(DRAG, np.zeros(3), 0.0)  # a frozen velocity looks like a drag
            return Move.DRIFT
        receiver.frozen = False
        if is_first:  # the filter has been put at it
            self.standing = Gps.USED
            return Move.DRIFT
        if not self.has_altitude:
            self.has_altitude = frame.take_altitude(motion, fix)
        follower, velocity = trust.follower, self._velocity(motion)
        place, noise = self._at_present(motion, fix)
        if motion.fix_velocity is not None and not has_gap:
            late = motion.fix_age * (velocity - receiver.own_velocity)
            trust.take_velocity(interval * motion.fix_velocity, interval * velocity - late)
        receiver.own_velocity = velocity
        left, was_sure = follower.position.copy(), follower.ceiling > VERDICT
        stepped = trust.take_fix(place, noise, min(interval, _OUTAGE), has_gap)
        follower.base = _variance(fix)
        trust.decide(self.refuses and not self._rivals_are_lost(motion))
        self.standing = Gps.REFUSED if trust.refused else Gps.USED
        self.dragged = self.dragged and bool(
            motion.drag.any() and trust.is_dragged(motion.doubt, math.hypot(*motion.drag))
        )
        if self.track.factor_variance(1j) < (_FOUND_HEADING * abs(self.track.factor)) ** 2:
            self.reference = Reference.GPS
        if not (stepped and self.is_tied):
            return Move.DRIFT
        if math.dist(left, place) > FAR_ORIGIN and not self.origin_is_fixed:
            frame.move_origin_to(fix)
            for track in trust.tracks:
                track.x[POSITION] += frame.position - place
        return Move.DOUBTFUL if was_sure else Move.PLACEMENT

    def _rivals_are_lost(self, motion: Motion) -> bool:
        """Returns whether no track but the follower could be flown on."""
        rivals = self.trust.rivals
        return bool(rivals) and _is_lost(self.trust.likeliest_rival, motion, held=False)

    def _adopt(self, motion: Motion, T_world_odom: Array) -> None:
        """Puts the follower where egomotion's filter, which has taken the fixes, has the body.

        A filter that is sure of a wrong velocity may trail the fixes, so it is kept on a leash.
        """
        follower = self.trust.follower
        # A drag that turns the filter's heading is for the filter's own test to find.
        tracks = self.trust.tracks if motion.exposure is not None else [follower]
        position = self._take_heading(tracks, motion, T_world_odom)
        if not self.by_fixes:
            variance = motion.covariance.diagonal()[3:]
            if motion.fix:  # a receiver's error lasts, whatever a filter has made of many fixes
                variance = np.maximum(variance, _variance(motion.fix))
            follower.place(position, variance)
            follower.set(DRAG, np.zeros(3), 0.0)
            if motion.fix and motion.gps is Gps.USED and self.has_altitude:
                place, noise = self._at_present(motion, motion.fix)
                slack = _LEASH / (float(norm((position - place) / np.sqrt(noise))) + 1e-9)
                follower.x[POSITION] = place + min(slack, 1.0) * (position - place)
        self.reference, self.adopted = max(self.reference, motion.reference), True

    def _take_heading(self, tracks: list[Track], motion: Motion, T_world_odom: Array) -> Array:
        """Gives tracks the filter's heading, unless only ours is known. Returns its position."""
        T = self.frame.in_level(motion, T_world_odom)
        factor = complex(T[0, 0], T[1, 0])
        for track in tracks:
            if motion.reference is not Reference.GPS_POSITION:
                track.set_factor(factor, 0.0, abs(motion.covariance[2, 2]))
            elif self.reference < Reference.GPS:
                track.set_factor(factor, _UNKNOWN, _UNKNOWN)
        return se3.transform(T, self.frame.T_odom_body[:3, 3])

    def _at_present(self, motion: Motion, fix: Fix) -> tuple[Array, Array]:
        """Returns a fix in the level frame, carried on to this frame, and its variance."""
        follower, (x, y, z) = self.trust.follower, self._velocity(motion)
        level = follower.factor * complex(x, y)
        velocity = np.array([level.real, level.imag, z]) * (not self.by_fixes) + follower.x[DRAG]
        place = self.frame.place(fix) + motion.fix_age * velocity
        timing = (_TIMING * math.hypot(*velocity)) ** 2
        timing += (motion.fix_age * min(motion.speed_sigma, _COASTING_ERROR)) ** 2
        noise = _variance(fix) + timing * np.array([1.0, 1.0, 0.0])
        return np.where(np.isnan(place), follower.position, place), noise

    def _velocity(self, motion: Motion) -> Array:
        """Returns the body's velocity in ``odom``."""
        return self.frame.T_odom_body[:3, :3] @ motion.body_twist[3:]

    def _take_undone_drag(self, motion: Motion, T_world_odom: Array) -> None:
        """Makes a rival of the filter, which has taken a drag out of its estimate."""
        follower, rival = self.trust.follower, self.trust.fork()
        rival.place(self._take_heading(self.trust.tracks, motion, T_world_odom), follower.base)
        rival.P[POSITION, POSITION] = np.diag(
            np.maximum(motion.covariance.diagonal()[3:] - follower.base, 0.0)
        )
        rival.age, rival.own_error = motion.drag_age, motion.doubt * motion.drag_age
        if motion.fix_velocity is not None:
            rival.by_velocity = follower.position - rival.position
        follower.set(DRAG, motion.drag, float(motion.drag @ motion.drag) / 16.0)
        self.earlier_exposure, self.dragged = self.trust.exposure, True

    def publish(self) -> None:
        """Moves ``map -> odom`` to the chosen track."""
        track, frame = self.track, self.frame
        turn = cmath.phase(track.factor / frame.factor) if track.has_heading else 0.0
        frame.move(track.position - frame.position, turn)

    def accept_gps(self) -> None:
        """Settles any dispute for the receiver, on the operator's word."""
        self.trust = Trust(self.trust.follower)
        self.trust.follower.ceiling = SURE
        self.dragged, self.earlier_exposure, self.receiver.frozen = False, 0.0, False

    def withhold(self, motion: Motion, dt: float) -> Motion:
        """Returns the next motion, ``dt`` seconds on. During a rehearsal it has no GPS.

        The fixes that follow a rehearsal are weighed like those that follow an outage.
        """
        if self.rehearsal is None:
            return motion
        self.rehearsal.watch(motion, self.frame, dt)
        motion = Rehearsal.without_gps(motion)
        if self.rehearsal.is_over or self.is_lost(motion):
            self.rehearsal = None
        return motion

    # The operator's word on the start.

    def origin_at(self, start: tuple[float, ...]) -> Array:
        """The origin of a flight that has no GPS, from a latitude, a longitude and any altitude."""
        return np.array([*start, 0.0][:3]) if self.frame.origin is None else self.frame.origin

    def start_at(self, start: tuple[float, ...], sigma: float) -> None:
        """Takes ``odom``'s zero to be there. The heading is still to be found."""
        self.frame.origin, self.has_altitude = self.origin_at(start), len(start) > 2
        self.frame.T_level_odom = np.eye(4)
        self.place_without_heading(self.frame.position, np.array([0.5, 0.5, 0.0]) * sigma**2)

    def place_without_heading(self, position: Array, variance: Array) -> None:
        """Puts a flight that has had no GPS on the Earth."""
        self.track.place(position, variance)
        self.track.set_factor(self.frame.factor, _UNKNOWN, _UNKNOWN)
        self.track.ceiling, self.reference = SURE, Reference.GPS_POSITION

    # What is said of it.

    def guidance(self) -> Guidance:
        """Returns the word for egomotion. While a drag is undecided, there is none on GPS."""
        gps = Gps.ABSENT if self.dragged and self.standing is Gps.USED else self.standing
        if self.rehearsal or self.trust.refused or self.receiver.frozen:
            gps = Gps.REFUSED
        return Guidance(gps, self.receiver.stamp, self.height, self.speed)

    def uncertainty(self) -> tuple[Array, float]:
        """Returns the covariance of the pose in ``map``, and the protection radius."""
        covariance = np.zeros((6, 6))
        covariance[:2, :2], covariance[2, 2] = self.tilt_covariance, self.track.factor_variance(1j)
        covariance[3:, 3:], protection = self.trust.spread(self.frame.position)
        return se3.rotate_covariance(self.frame.T_map_level[:3, :3], covariance), protection

    @property
    def covariance(self) -> Array:
        """The covariance of the pose in ``map``."""
        return self.uncertainty()[0]

    def is_lost(self, motion: Motion, on_map: bool = False) -> bool:
        """Returns whether the chosen track is too uncertain to fly on. A tie is not lost."""
        return _is_lost(self.track, motion, on_map or self.standing is Gps.USED)


def _is_lost(track: Track, motion: Motion, held: bool) -> bool:
    unsure = motion.speed_sigma > max(_UNCERTAIN_SPEED, _UNCERTAIN_SHARE * motion.speed)
    unsure |= 2.0 * motion.scale_error > _UNCERTAIN_SHARE  # which slowing down does not mend
    unaided = not held and (unsure or Concern.NO_VISION in motion.concerns)
    return not track.sigma < (_UNAIDED_SIGMA if unaided else _MOST_SIGMA)


def _variance(fix: Fix) -> Array:
    """Egomotion has filled in what a receiver does not state."""
    return np.zeros(3) if fix.sigma is None else fix.sigma**2
