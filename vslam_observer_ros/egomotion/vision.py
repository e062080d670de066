"""The filter's use of bearings: which frames to keep, and when to spend each track."""

import math

import numpy as np

from vslam_observer_ros.egomotion.constraints import Constraints, Scene, Tracks, linearise
from vslam_observer_ros.egomotion.filter import (
    CORE,
    LENS,
    NEARNESS,
    VELOCITY,
    VISUAL,
    Filter,
    chi2_limit,
)
from vslam_observer_ros.egomotion.window import Window
from vslam_observer_ros.geometry.arrays import Array, median, norm, transpose
from vslam_observer_ros.measurements import Bearings

_SHORTEST = 4  # keyframes that a living track must span before it is spent
_SPREAD, _NEARNESS_WALK = 0.6, 0.05  # shares of the nearness: between features, and for each update
_LEAST_NEARNESS = 1 / 500
_MEASURED_PIXELS = 6.0  # of parallax, from which tracks tell the scene's nearness outright
_PARKED_PIXELS = 0.15  # between keyframes
_KEYFRAME_ANGLE = 0.05  # radians that the features move between keyframes
_KEYFRAME_PERIODS = (0.09, 0.4)
_NOISE_PIXELS = (0.1, 3.0)  # limits of the tracking noise, which is measured in flight


class Vision:
    """Keeps the window of keyframes, and updates the filter with tracks that end or fill it."""

    def __init__(self, keyframes: int, noise: float = 0.4) -> None:
        self.noise = noise
        self.agreement = 1.0  # the recent share of tracks that fit
        self._keyframes = keyframes
        self._window = Window()
        self._time = -math.inf
        self._count = self._parked = 0

    def observe(self, f: Filter, bearings: Bearings, T_body_camera: Array) -> None:
        """Takes the frame at the filter's time."""
        if not self._is_keyframe(f.time, bearings):
            return
        self._stop_if_parked(f, bearings)
        self.keep(f, bearings, T_body_camera)
        # Tracks take turns, so that the filter hears from some at every keyframe.
        window = self._window
        full = len(window) == self._keyframes
        turn = (window.ids + self._count) % (self._keyframes - 1) == 0
        long_enough = window.seen.sum(axis=1) >= _SHORTEST
        self.spend(f, ~window.seen[:, -1] | (window.seen[:, 0] & full) | (turn & long_enough))

    def keep(self, f: Filter, bearings: Bearings, T_body_camera: Array) -> None:
        """Makes a keyframe of the frame at the filter's time."""
        if len(self._window) == self._keyframes:
            self._window.drop_oldest()
            f.drop_oldest_keyframe()
        self._window.add(bearings)
        f.add_keyframe(T_body_camera)
        self._time, self._count = f.time, self._count + 1

    def spend(self, f: Filter, due: Array | bool = True, iterations: int = 1) -> None:
        """Updates the filter with the tracks that are due. They go on from the newest keyframe."""
        window = self._window
        rows = (due & (window.seen.sum(axis=1) >= 3)).nonzero()[0]
        if len(rows):
            self._update(f, window.tracks(rows), iterations)
        window.seen[due & np.ones(len(window.ids), bool), :-1] = False

    def _update(self, f: Filter, tracks: Tracks, iterations: int) -> None:
        def constraints() -> Constraints:
            nearness = max(f.x[NEARNESS], _LEAST_NEARNESS)
            scene = Scene(
                nearness, _SPREAD * math.hypot(nearness, math.sqrt(f.P[NEARNESS, NEARNESS]))
            )
            return linearise(tracks, f.keyframe_R, f.keyframe_p, f.x[LENS], scene, self.noise)

        f.P[NEARNESS, NEARNESS] += (_NEARNESS_WALK * f.x[NEARNESS]) ** 2
        c, moved = constraints(), np.zeros(len(f.P))
        good = self._gate(f, c)
        f.travelling = c.parallax > _MEASURED_PIXELS
        if c.parallax > 1.0 and f.path_doubt() > 0.1:  # the ranges are then far from linear
            iterations = max(iterations, 3)
        for remaining in reversed(range(iterations)):
            moved = f.update_keyframes(*c.normal_equations(1.0 * good), moved, not remaining)
            if remaining:
                c = constraints()
        measured = c.inverse_range[good & c.range_is_measured]
        if f.travelling and len(measured) >= 3:
            f.x[NEARNESS] = median(measured)
            f.forget(NEARNESS, 0.3 * f.x[NEARNESS])
        if f.x[NEARNESS] < _LEAST_NEARNESS:  # or a drift could pass for a scene at infinity
            f.x[NEARNESS] = _LEAST_NEARNESS
            f.forget(NEARNESS, 0.3 * _LEAST_NEARNESS)

    def _stop_if_parked(self, f: Filter, bearings: Bearings) -> None:
        """No aircraft in the air keeps its image this still, so the velocity is zero."""
        movement = norm(self._window.movement(bearings)) if len(self._window) else np.zeros(0)
        still = len(movement) >= 10 and median(movement) < _PARKED_PIXELS * bearings.pixel_angle
        self._parked = self._parked + 1 if still else 0
        if self._parked >= 3:
            H = np.zeros((3, CORE))
            H[:, VELOCITY] = np.eye(3)
            f.update(H, -f.x[VELOCITY], 0.01**2)

    def _is_keyframe(self, time: float, bearings: Bearings) -> bool:
        soonest, latest = _KEYFRAME_PERIODS
        if not soonest <= time - self._time < latest:
            return time - self._time >= latest
        movement = self._window.movement(bearings)
        if not len(movement):
            return len(bearings.ids) > 0
        return median(norm(movement)) > _KEYFRAME_ANGLE

    def _gate(self, f: Filter, c: Constraints) -> Array:
        """Which tracks fit the filter's uncertainty. How well they fit also sets the noise."""
        H = c.jacobian
        HP = (H.reshape(-1, H.shape[2]) @ f.P[VISUAL, VISUAL]).reshape(H.shape)
        S = HP @ transpose(H) + np.eye(H.shape[1])
        chi2 = (c.residual * np.linalg.solve(S, c.residual[..., None])[..., 0]).sum(axis=1)
        good = chi2 < chi2_limit(c.dof, 2.5)
        weight = min(len(good) / 150.0, 0.5)
        # Flow that no range explains fits too, once the noise has grown; it must not count.
        explained = good & c.range_is_measured if c.parallax > 2 * _MEASURED_PIXELS else good
        self.agreement += weight * (explained.mean() - self.agreement)
        # Real errors have long tails: aim for a median track that fits better than the model says.
        misfit = np.clip(median(chi2 / c.dof) / 0.5, 0.25, 16.0)
        self.noise = float(np.clip(self.noise * misfit ** (0.5 * weight), *_NOISE_PIXELS))
        return good & (c.in_front | (c.parallax < 10.0))
