"""The filter's use of bearings: which frames to keep, and when to spend each track."""

import math

import numpy as np

from vslam_observer_ros.egomotion.constraints import Constraints, linearise
from vslam_observer_ros.egomotion.filter import LENS, VISUAL, Filter, chi2_limit
from vslam_observer_ros.egomotion.window import Window
from vslam_observer_ros.geometry.arrays import Array, median, norm, transpose
from vslam_observer_ros.measurements import Bearings

UNKNOWN_RANGE = 10.0  # metres, assumed of a scene that has never shown parallax
_KEYFRAME_ANGLE = 0.05  # radians that the features move between keyframes
_KEYFRAME_PERIODS = (0.09, 0.4)
_NOISE_PIXELS = (0.1, 3.0)  # limits of the tracking noise, which is measured in flight


class Vision:
    """Keeps the window of keyframes, and updates the filter with tracks that end or fill it."""

    def __init__(
        self, keyframes: int, noise: float = 0.4, scene_range: float = UNKNOWN_RANGE
    ) -> None:
        self.noise = noise
        self.agreement = 1.0  # the recent share of tracks that fit
        self._keyframes = keyframes
        self._window = Window()
        self._scene = 1.0 / scene_range
        self._time = -math.inf
        self._count = 0

    def observe(self, f: Filter, bearings: Bearings, T_body_camera: Array) -> None:
        """Takes the frame at the filter's time."""
        if not self._is_keyframe(f.time, bearings):
            return
        self.keep(f, bearings, T_body_camera)
        # Tracks take turns, so that the filter hears from some at every keyframe.
        window = self._window
        full = len(window) == self._keyframes
        turn = (window.ids + self._count) % (self._keyframes - 1) == 0
        long_enough = window.seen.sum(axis=1) >= self._keyframes // 2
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
            tracks = window.tracks(rows, self._scene)
            c = linearise(tracks, f.keyframe_R, f.keyframe_p, f.x[LENS], self.noise)
            good = self._gate(f, c)
            moved = np.zeros(len(f.P))
            for final in [False] * (iterations - 1) + [True]:
                moved = f.update_keyframes(*c.normal_equations(good.astype(float)), moved, final)
                if not final:
                    c = linearise(tracks, f.keyframe_R, f.keyframe_p, f.x[LENS], self.noise)
            measured = good & c.range_is_measured & (c.parallax > 1.0)
            window.inverse_range[rows[measured]] = c.inverse_range[measured]
            if measured.sum() >= 3:
                self._scene = median(c.inverse_range[measured])
        window.seen[due & np.ones(len(window.ids), bool), :-1] = False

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
        self.agreement += weight * (good.mean() - self.agreement)
        # Real errors have long tails: aim for a median track that fits better than the model says.
        misfit = np.clip(median(chi2 / c.dof) / 0.5, 0.25, 16.0)
        self.noise = float(np.clip(self.noise * misfit ** (0.5 * weight), *_NOISE_PIXELS))
        return good & (c.in_front | (c.parallax < 10.0))
