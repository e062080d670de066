"""The filter's use of bearings: which frames to keep, and when to marginalise each track."""

import math

import numpy as np

from vslam_observer_ros.egomotion.camera import jolts
from vslam_observer_ros.egomotion.camera.flow import is_still
from vslam_observer_ros.egomotion.camera.landmarks import Landmarks
from vslam_observer_ros.egomotion.camera.screening import GATE, MEASURED, Screening, screen
from vslam_observer_ros.egomotion.camera.tracks import (
    Constraints,
    Scene,
    Tracks,
    linearise,
    linearise_with_current,
)
from vslam_observer_ros.egomotion.camera.window import Window
from vslam_observer_ros.egomotion.filter.filter import Evidence, Filter, chi2_limit
from vslam_observer_ros.egomotion.filter.state import CORE, CURRENT, LENS, SCENE, VELOCITY
from vslam_observer_ros.geometry.arrays import Array, median, norm
from vslam_observer_ros.measurements import Bearings

_KEYFRAME_ANGLE = 0.08  # radians that the features move between keyframes, at least
_WINDOW_ANGLE = 0.8  # the same across the window, so that fewer keyframes lie further apart
_SHORTEST_PERIOD, _LONGEST_PERIOD = 0.09, 0.4  # seconds between keyframes
_SHORTEST = 4  # keyframes that a living track must span before it is marginalised
_LEAST_NOISE, _MOST_NOISE = 0.05, 3.0  # pixels of tracking noise, which is measured in flight
_WORST_TRACKER = 1.0  # pixels; real recordings show up to 0.6
_USUAL_MISFIT = 0.5  # the median χ² a degree of freedom to aim for; real errors have long tails
_GROSS = 5.0  # χ² a degree of freedom, from which a feature is taken to move
_STILL_SCENE = 0.85  # the agreement of a scene in which nothing moves
_OVERRULING = 0.6  # the agreement from which the images may overrule the gyro
_JOLT_TRACKS = 30
_FEW = 0.15  # a share of the features
_ESTABLISHED = 500  # tracks
_MEMORY = 150.0  # tracks over which the noise and the agreement are averaged
_STRAINED_RATIO = 1.5  # times the usual noise, from which it is not noise
_STRAINED_PIXELS = 0.35  # if it is also so much
_USUAL_MEMORY = 5000.0  # tracks over which a higher noise becomes the usual one
_ENOUGH = 5  # features that fit, for a keyframe to count as having held the pose

_SPREAD, _SCENE_WALK = 0.6, 0.05  # shares of the scene's inverse range: by feature, and by update
_SCENE_SIGMA = 0.3  # the same, just after tracks have measured it
_FURTHEST_SCENE = 500.0  # m; or a drift could pass for a scene at infinity
_MEASURED_PIXELS = 6.0  # of parallax, from which tracks tell the scene's range outright
_PROMOTED = 10.0  # an inverse range in its own deviations
_NONLINEAR = 0.1  # uncertainty of the window's length, from which the update is iterated

_CURRENT_SIGMA = 1.5  # m/s
_CURRENT_WALK = 0.05  # m/s for each update; a stiffer current leaves its changes to the velocity
_MANY_FAIL = 0.7  # the share of still tracks below which a current is tried
_COHERENT = 0.25  # the share of all tracks that it must add to those
_STILL_AGAIN = 0.8  # the share of what a still scene explains, below which a current is given up
_WATER_WEIGHT = 0.02  # of its tracks: water is not rigid, and some of them are on the shore
_CURRENT_MEMORY = 3.0  # seconds
_HOVERING = 0.06  # ranges a second across; so slow, it cannot have come over water just now

_NONLINEAR_ITERATIONS = 3
_LEAST_EXCESS, _MOST_EXCESS = 0.25, 16.0  # by which one batch may scale the variance
_PARKED_KEYFRAMES, _FIRST_KEYFRAMES = 3, 20
_PARKED_SIGMA = 0.01  # m/s


class Vision:
    """Updates the filter with its landmarks, and with the tracks that end or fill the window."""

    def __init__(self, keyframes: int, landmarks: int, noise: float = 0.4) -> None:
        self.noise = self._usual_noise = self._worst_noise = noise
        self.agreement = 1.0  # the recent share of features that fit
        self.held = -math.inf  # when features last fitted
        self.height = 0.0  # above the ground, when tracks last measured it
        self.landmarks = Landmarks()
        self.capacity = landmarks
        self._keyframes = keyframes
        self._window = Window()
        self._time = self._current_seen = -math.inf
        self._fitted = 0.0
        self.seeks_current = False  # only an IMU can tell one
        self._count = self._parked = 0

    @property
    def moving(self) -> float:
        """How much of the scene seems to move. Where much does, some that fits is moving too."""
        return max(1.0 - self.agreement / _STILL_SCENE, 0.0)

    @property
    def misfit(self) -> float:
        """Pixels by which the features miss beyond any tracker's noise, as in stabilised video."""
        return max(self._worst_noise - _WORST_TRACKER, 0.0)

    @property
    def strained(self) -> bool:
        """Whether the features fit so much worse than they did that the motion may be wrong."""
        most = max(_STRAINED_RATIO * self._usual_noise, _STRAINED_PIXELS)
        return self.established and self.noise > most

    @property
    def established(self) -> bool:
        """Whether so many features have fitted that the start cannot have been a false one."""
        return self._fitted > _ESTABLISHED

    @property
    def is_parked(self) -> bool:
        """No aircraft in the air keeps its image this still."""
        return self._parked >= _PARKED_KEYFRAMES

    @property
    def has_moved(self) -> bool:
        """Whether the view has changed for longer than a start and its first few keyframes."""
        return self._count - self._parked > _FIRST_KEYFRAMES

    @property
    def sees_current(self) -> bool:
        """Whether the scene is taken to move as one."""
        return self._time - self._current_seen < _CURRENT_MEMORY

    def is_keyframe(self, time: float, bearings: Bearings) -> bool:
        """Whether enough time has passed, or the view has changed enough."""
        if not len(bearings.ids):  # the landmarks wait, as the picture may come back
            return False
        if not _SHORTEST_PERIOD <= time - self._time < _LONGEST_PERIOD:
            return time - self._time >= _LONGEST_PERIOD
        then, now = self._window.pairs(bearings)
        return not len(now) or median(norm(now - then)) > max(
            _KEYFRAME_ANGLE, _WINDOW_ANGLE / self._keyframes
        )

    def observe(self, f: Filter, bearings: Bearings, iterations: int = 1) -> None:
        """Uses the bearings of the newest keyframe."""
        if len(self.landmarks):  # they may have parallax before any track has ended
            span = math.dist(f.keyframes.p[0], f.keyframes.p[-1]) * median(f.inverse_ranges)
            f.has_parallax |= span > _MEASURED_PIXELS * bearings.pixel_angle
        chi2 = self.landmarks.observe(f, bearings, self.noise, iterations)
        if len(chi2):
            self._learn(f, chi2 < chi2_limit(2, GATE), chi2 / 2.0, 2 * len(chi2) / self._keyframes)
        # Tracks take turns, so that the filter hears from some at every keyframe.
        window = self._window
        window.restart(np.isin(window.ids, self.landmarks.ids))
        full = len(window) == self._keyframes
        turn = (window.serials + self._count) % (self._keyframes - 1) == 0
        long_enough = window.seen.sum(axis=1) >= _SHORTEST
        self.marginalise(f, ~window.seen[:, -1] | (window.seen[:, 0] & full) | (turn & long_enough))
        f.symmetrise()

    def replenish(self, f: Filter, bearings: Bearings, share: float) -> None:
        """Fills a share of the landmarks' places with features of the newest keyframe."""
        free = np.flatnonzero(~np.isin(bearings.ids, self.landmarks.ids))
        count = min(round(share * self.capacity) - len(self.landmarks), len(free))
        if count > 0:  # evenly through the ids, since features are found cell by cell
            chosen = free[np.linspace(0, len(free) - 1, count).astype(int)]
            self.landmarks.add_on_ground(f, bearings, chosen, self.noise)

    def add_keyframe(self, f: Filter, bearings: Bearings, T_body_camera: Array) -> None:
        """Makes a keyframe of the frame at the filter's time, without using it yet."""
        self._zero_velocity_update(f, bearings)
        if len(self._window) == self._keyframes:
            self._window.drop_oldest()
            f.drop_oldest_keyframe()
        self._window.add(bearings)
        f.add_keyframe(T_body_camera)
        self._time, self._count = f.time, self._count + 1

    def marginalise(self, f: Filter, due: Array | bool = True, iterations: int = 1) -> None:
        """Updates the filter with the tracks that are due. They go on from the newest keyframe."""
        window = self._window
        rows = (due & (window.seen.sum(axis=1) >= 3)).nonzero()[0]
        if len(rows):
            self._update(f, rows, iterations)
        window.restart(due & np.ones(len(window.ids), bool))

    def _update(self, f: Filter, rows: Array, iterations: int) -> None:
        tracks = self._window.tracks(rows)
        f.P[SCENE, SCENE] += (_SCENE_WALK * f.x[SCENE]) ** 2
        c, verdict = self._screen(f, tracks, current=False)
        newest = tracks.seen[:, -1]
        if 2 * verdict.usable[newest].sum() < newest.sum() and self._overrule_gyro(f):
            c, verdict = self._screen(f, tracks, current=False)
        flowing = self._screen_for_current(f, tracks, verdict) if iterations == 1 else None
        if flowing:
            c, verdict = flowing
        self._learn(f, verdict.still, verdict.misfit, len(rows))
        if self.sees_current and not flowing:
            return  # one batch of water, taken as still, would carry us along
        f.has_parallax = c.parallax > _MEASURED_PIXELS
        length = math.dist(f.keyframes.p[0], f.keyframes.p[-1])
        if c.parallax > 1.0 and f.path_sigma() > _NONLINEAR * length:
            iterations = max(iterations, _NONLINEAR_ITERATIONS)
        if iterations == 1 and f.has_parallax and not flowing:
            self._promote(f, rows, c, verdict.usable & tracks.seen[:, -1])
        moved, which = np.zeros(len(f.P)), slice(LENS.start, f.first_landmark)
        for remaining in reversed(range(iterations)):
            information, pull = c.normal_equations(
                verdict.usable * (_WATER_WEIGHT if self.sees_current else 1.0)
            )
            # Hᵀ S⁻¹ from HᵀH, so that the work does not grow with the number of tracks.
            system = np.eye(len(pull)) + information @ f.P[which, which]
            solved = np.linalg.solve(system, np.column_stack([information, pull]))
            evidence = Evidence(which, None, solved[:, :-1], solved[:, -1])
            moved = f.iterate(evidence, moved, not remaining)
            if remaining:
                c = self._linearise(f, tracks, bool(flowing))
        measured = verdict.usable & (c.range_significance > MEASURED)
        self._measure_scene(f, c.inverse_range[measured])
        if f.has_parallax and measured.sum() >= _ENOUGH:
            descent = -c.bearing[measured] @ f.keyframes.R[-1, 2]
            self.height = max(median(descent / c.inverse_range[measured]), 0.0)

    def _overrule_gyro(self, f: Filter) -> bool:
        """Corrects a jolt from the longest tracks, if the images agreed with the IMU so far."""
        lengths = self._window.seen.sum(axis=1) * self._window.seen[:, -1]
        rows = np.argsort(-lengths, kind="stable")[: min((lengths >= 3).sum(), _JOLT_TRACKS)]
        agreed = self.established and self.agreement > _OVERRULING and not self.sees_current
        if f.coasts or not agreed or len(rows) < _ENOUGH:
            return False
        tracks, scene = self._window.tracks(rows), _scene(f)
        if jolted := jolts.overrule(f, lambda at: linearise(tracks, at, f.x, scene, self.noise)):
            self.agreement *= _STILL_SCENE  # images that do so again and again are at fault
        return jolted

    def _linearise(self, f: Filter, tracks: Tracks, current: bool) -> Constraints:
        model = linearise_with_current if current else linearise
        return model(tracks, f.keyframes, f.x, _scene(f), self.noise)

    def _screen(self, f: Filter, tracks: Tracks, current: bool) -> tuple[Constraints, Screening]:
        c, which = self._linearise(f, tracks, current), slice(LENS.start, f.first_landmark)
        return c, screen(c, f.P[which, which], -c.bearing @ f.keyframes.R[-1, 2])

    def _screen_for_current(
        self, f: Filter, tracks: Tracks, still: Screening
    ) -> tuple[Constraints, Screening] | None:
        """The tracks as those of a scene that moves as one, if that explains them better."""
        saw_current = self.sees_current
        count, fitting = len(still.still), still.still.sum()
        if not (self.seeks_current and (saw_current or fitting < _MANY_FAIL * count)):
            return None
        if not saw_current:
            across, climb = math.hypot(*f.x[VELOCITY][:2]), abs(f.x[VELOCITY][2])
            over_new_ground = across > climb and across * abs(f.x[SCENE]) >= _HOVERING
            # A young filter's own errors would pass for a current, and then never be mended.
            if not (over_new_ground and self.established):
                return None
            f.x[CURRENT] = 0.0
            f.reset(CURRENT, _CURRENT_SIGMA)
        f.P[CURRENT, CURRENT] += _CURRENT_WALK**2 * np.eye(2)
        c, moving = self._screen(f, tracks, current=True)
        if saw_current:
            better = moving.still.sum() >= _STILL_AGAIN * fitting
        else:
            gained = (moving.still & ~still.still).sum()
            better = gained >= max(_ENOUGH, _COHERENT * count) and moving.still.sum() > fitting
        if not better:
            return None
        # While the velocity is uncertain, a still scene fits as well as the current that is known.
        if moving.still.sum() > fitting or _knows_current(f):
            self._current_seen = f.time
        self.landmarks.clear(f)  # they were taken to be still
        return c, moving

    def _promote(self, f: Filter, rows: Array, c: Constraints, alive: Array) -> None:
        """Fills the free places with the tracks that will stay longest in view."""
        fit = (alive & (c.range_significance > _PROMOTED)).nonzero()[0]
        if len(fit) and (free := self.capacity - len(self.landmarks)) > 0:
            ahead = c.bearing[fit] @ (f.keyframes.twist[-1, 3:] @ f.keyframes.R[-1])
            chosen = fit[np.argsort(-ahead, kind="stable")[:free]]
            self.landmarks.promote(f, self._window.ids[rows[chosen]], c, chosen)

    def _measure_scene(self, f: Filter, inverse_ranges: Array) -> None:
        measured = f.has_parallax and len(inverse_ranges) >= 3
        rho = median(inverse_ranges) if measured else f.x[SCENE]
        if measured or rho < 1.0 / _FURTHEST_SCENE:
            f.x[SCENE] = max(rho, 1.0 / _FURTHEST_SCENE)
            f.reset(SCENE, _SCENE_SIGMA * f.x[SCENE])

    def _zero_velocity_update(self, f: Filter, bearings: Bearings) -> None:
        still = len(self._window) and is_still(*self._window.pairs(bearings), bearings.pixel_angle)
        self._parked = self._parked + 1 if still else 0
        if self.is_parked:
            H = np.zeros((3, CORE))
            H[:, VELOCITY] = np.eye(3)
            f.update(H, -f.x[VELOCITY], _PARKED_SIGMA**2)

    def _learn(self, f: Filter, fits: Array, misfits: Array, tracks: float) -> None:
        """Takes how well some features fitted, which count for as much as so many ``tracks``."""
        weight = min(tracks / _MEMORY, 0.5)
        self.agreement += weight * (fits.mean() - self.agreement)
        self._fitted += tracks * fits.mean()
        usual = misfits[misfits < _GROSS]
        if len(usual) <= _FEW * len(misfits) and not self.established:
            usual = misfits
        if len(usual) > _FEW * len(misfits):
            excess = np.clip(median(usual) / _USUAL_MISFIT, _LEAST_EXCESS, _MOST_EXCESS)
            noise = self.noise * excess ** (0.5 * weight)
            self.noise = float(np.clip(noise, _LEAST_NOISE, _MOST_NOISE))
        rise = tracks / _USUAL_MEMORY if self.established else 1.0
        self._usual_noise = min(self.noise, self._usual_noise * (1.0 - rise) + self.noise * rise)
        self._worst_noise = max(self.noise, self._worst_noise * (1.0 - rise))
        if fits.sum() >= min(_ENOUGH, 0.5 * len(fits)):
            self.held = f.time


def _scene(f: Filter) -> Scene:
    rho = max(f.x[SCENE], 1.0 / _FURTHEST_SCENE)
    return Scene(rho, _SPREAD * math.hypot(rho, math.sqrt(abs(f.P[SCENE, SCENE]))))


def _knows_current(f: Filter) -> bool:
    """Whether it differs from none. It is known far better across the track than along it."""
    current = f.x[CURRENT]
    return bool(current @ np.linalg.solve(f.P[CURRENT, CURRENT], current) > chi2_limit(2, GATE))
