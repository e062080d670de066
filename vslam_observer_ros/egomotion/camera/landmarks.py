"""Long-lived features as states of the filter; see "Landmarks" in docs/filter.md.

Each is a bearing and an inverse range from the newest keyframe, much as the paper's group holds
them. They tie together poses that are further apart than the window is long.
"""

from dataclasses import dataclass

import numpy as np

from vslam_observer_ros.egomotion.camera.terrain import Terrain
from vslam_observer_ros.egomotion.camera.tracks import SLIDE, Constraints
from vslam_observer_ros.egomotion.filter.filter import Evidence, Filter, chi2_limit
from vslam_observer_ros.egomotion.filter.state import CORE, LENS, READOUT, SCENE, SKEW
from vslam_observer_ros.geometry import lens, so3
from vslam_observer_ros.geometry.arrays import (
    Array,
    apply,
    cross,
    dot,
    match,
    median,
    norm,
    tangents,
    transpose,
    unit,
)
from vslam_observer_ros.measurements import Bearings

_GATE = 3.0  # deviations
LEAST_DESCENT = 0.15  # of a ray; level ground would put one nearer the horizon at any range
# Shares of the inverse range by which a guess may be wrong.
_NEW_SCENE_ERROR, _KNOWN_SCENE_ERROR = 0.12, 0.03  # for all features together
_NEW_RELIEF, _KNOWN_RELIEF = 0.3, 0.15  # and for each
_FAMILIAR, _MISREMEMBERED, _MEASURED = 0.15, 0.7, 0.1  # of the features; a logarithm; a deviation


@dataclass
class Transfer:
    """The landmarks as the newest keyframe should see them, from the one before it."""

    bearings: Array
    inverse_ranges: Array
    jacobian: Array  # (n, 3, 12 + 3n), to those two keyframes and the landmarks


def transfer(f: Filter) -> Transfer:
    """Moves the landmarks from the last keyframe but one to the last."""
    (R_old, R_new), (p_old, p_new) = f.keyframes.R[-2:], f.keyframes.p[-2:]
    rho, n, baseline = f.inverse_ranges, len(f.bearings), p_old - p_new
    ray = f.bearings @ R_old.T
    sight = ray + rho[:, None] * baseline
    length = norm(sight)
    y = sight @ R_new / length[:, None]
    # From a change of the sight, in world axes, to the new bearing and inverse range.
    out = np.concatenate([tangents(y), -(rho / length)[:, None, None] * y[:, None]], axis=1)
    out = out @ R_new.T / length[:, None, None]
    own = np.concatenate(
        [out @ R_old @ transpose(tangents(f.bearings)), (out @ baseline)[..., None]], axis=2
    )
    own[:, 2, 2] += 1.0 / length
    each = np.zeros((n, 3, n, 3))
    each[np.arange(n), :, np.arange(n)] = own
    shift = rho[:, None, None] * out
    poses = [cross(ray[:, None], out), shift, cross(out, sight[:, None]), -shift]
    return Transfer(y, rho / length, np.concatenate([*poses, each.reshape(n, 3, -1)], axis=2))


def measure(
    f: Filter, bearings: Bearings, index: Array, predicted: Array, inverse_ranges: Array
) -> tuple[Array, Array]:
    """Some bearings as the newest keyframe's middle row would have had them.

    Also their Jacobian to the lens, the readout and the skew, across the ``predicted`` bearings.
    """
    rate, velocity = f.keyframes.twist[-1].reshape(2, 3) @ f.keyframes.R[-1]
    rows = bearings.row_times[index, None]
    sweep = rows * (cross(rate, predicted) + inverse_ranges[:, None] * velocity)
    skew = rows * cross(f.keyframes.skew[-1] @ f.keyframes.R[-1], predicted)
    y = unit(lens.corrected(bearings.directions[index], f.x[LENS]) + f.x[READOUT] * sweep + skew)
    across = tangents(predicted)
    to_skew = rows[..., None] * cross(predicted[:, None], across) @ f.keyframes.R[-1].T
    J = [lens.jacobian(predicted, across), apply(across, sweep)[..., None], to_skew]
    return y, np.concatenate(J, axis=2)


class Landmarks:
    """Knows which feature each of the filter's landmarks is."""

    def __init__(self) -> None:
        self.ids = np.zeros(0, np.uint32)
        self._terrain: Terrain | None = None  # kept once a landmark has had to be guessed

    def __len__(self) -> int:
        return len(self.ids)

    def observe(self, f: Filter, bearings: Bearings, noise: float, iterations: int) -> Array:
        """Updates the filter from its newest keyframe, and anchors the landmarks there.

        Those that are out of view or do not fit leave. Returns the χ² of each that was in view.
        """
        found, index = match(self.ids, bearings.ids)
        in_view = np.isin(np.arange(len(self)), found)
        self._remember(f, ~in_view)
        self._keep(f, in_view)
        if not len(self):
            return np.zeros(0)
        sigma, moved = noise * bearings.pixel_angle, np.zeros(len(f.P))
        which = slice(LENS.start, None)
        for remaining in reversed(range(iterations)):
            H, residual = linearise(f, bearings, index)
            H, residual = H / sigma, residual / sigma
            S = H @ f.P[which, which] @ H.T + np.eye(len(H))
            S_inverse, chi2 = _without_outliers(S, residual + H @ moved[which])
            evidence = Evidence(which, H, S_inverse, S_inverse @ residual)
            moved = f.iterate(evidence, moved, not remaining)
        self._anchor(f, sigma, bearings.pixel_angle)
        self._keep(f, chi2 < chi2_limit(2, _GATE))
        return chi2

    def clear(self, f: Filter) -> None:
        """Marginalises them all."""
        self._keep(f, np.zeros(len(self), bool))

    def promote(self, f: Filter, ids: Array, c: Constraints, which: Array) -> None:
        """Makes landmarks of some tracks that reach the newest keyframe."""
        J = np.zeros((len(which), 3, f.first_landmark))
        J[:, :, LENS.start :] = c.feature_jacobian[which]
        rows = J.reshape(-1, f.first_landmark)
        f.add_landmarks(c.bearing[which], c.inverse_range[which], rows, c.feature_covariance[which])
        self.ids = np.concatenate([self.ids, ids])

    def add_on_ground(self, f: Filter, bearings: Bearings, index: Array, noise: float) -> None:
        """Makes landmarks of features that are seen for the first time.

        They are taken to lie where landmarks have been before, or else on roughly level ground as
        high as the other landmarks.
        """
        directions, up = lens.corrected(bearings.directions, f.x[LENS]), f.keyframes.R[-1, 2]
        descent = np.maximum(-directions @ up, LEAST_DESCENT)
        self._measure_scene(f, descent.mean())
        share = descent[index] / descent.mean()
        self._terrain = self._terrain or Terrain()
        rays = directions[index] @ f.keyframes.R[-1].T
        rho = self._terrain.inverse_ranges(f.keyframes.p[-1], rays)
        known = np.abs(np.log(np.nan_to_num(rho, nan=1e-9) / (f.x[SCENE] * share))) < _MISREMEMBERED
        if familiar := known.sum() >= max(5, _FAMILIAR * len(known)):
            f.x[SCENE] = median(rho[known] / share[known])
        scene_error = _KNOWN_SCENE_ERROR if familiar else _NEW_SCENE_ERROR
        f.P[SCENE, SCENE] += (scene_error * f.x[SCENE]) ** 2
        rho = np.where(known, rho, f.x[SCENE] * share)
        y, to_camera = measure(f, bearings, index, directions[index], rho)
        J = np.zeros((len(index), 3, CORE))
        J[:, :2, LENS.start : SKEW.stop], J[:, 2, SCENE] = to_camera, share
        variances = np.full((len(index), 3), (noise * bearings.pixel_angle) ** 2)
        relief = np.where(known, _KNOWN_RELIEF, _NEW_RELIEF)
        variances[:, 2] = (relief * np.maximum(rho, f.x[SCENE])) ** 2
        f.add_landmarks(y, rho, J.reshape(-1, CORE), variances[:, :, None] * so3.I3)
        self.ids = np.concatenate([self.ids, bearings.ids[index]])

    def _measure_scene(self, f: Filter, mean_descent: float) -> None:
        """Sets the scene's inverse range to the landmarks' mean, errors and all."""
        if len(self):
            descent = np.maximum(-f.bearings @ f.keyframes.R[-1, 2], LEAST_DESCENT)
            J = np.zeros((1, len(f.P)))
            J[0, f.inverse_range_states] = weight = mean_descent / descent.sum()
            f.x[SCENE] = abs(weight * f.inverse_ranges.sum())
            f.substitute(slice(SCENE, SCENE + 1), J)

    def _remember(self, f: Filter, leaving: Array) -> None:
        """Keeps the place of those that were measured. They are anchored one keyframe back."""
        if self._terrain and leaving.any():
            sigma = np.sqrt(np.abs(f.P.diagonal()[f.inverse_range_states]))
            leaving = leaving & (sigma < _MEASURED * f.inverse_ranges)
            sights = f.bearings[leaving] / f.inverse_ranges[leaving, None]
            self._terrain.add(f.keyframes.p[-2] + sights @ f.keyframes.R[-2].T)

    def _anchor(self, f: Filter, sigma: float, pixel_angle: float) -> None:
        moved, first = transfer(f), f.first_landmark
        f.substitute(slice(first, None), moved.jacobian.reshape(3 * len(self), -1), first - 12)
        angles = np.add.outer(np.arange(first, len(f.P), 3), (0, 1))
        pixels = norm(moved.bearings - f.bearings) / pixel_angle
        f.P[angles, angles] += (SLIDE * sigma**2 * pixels)[:, None]
        f.bearings, f.inverse_ranges = moved.bearings, moved.inverse_ranges

    def _keep(self, f: Filter, keep: Array) -> None:
        f.keep_landmarks(keep)
        self.ids = self.ids[keep]


def linearise(f: Filter, bearings: Bearings, index: Array) -> tuple[Array, Array]:
    """The Jacobian to the states from the lens on, and the residual."""
    moved = transfer(f)
    y, to_camera = measure(f, bearings, index, moved.bearings, moved.inverse_ranges)
    H = np.zeros((len(index), 2, len(f.P) - LENS.start))
    H[:, :, : to_camera.shape[2]] = -to_camera
    H[:, :, -moved.jacobian.shape[2] :] = moved.jacobian[:, :2]
    residual = apply(tangents(moved.bearings), y) / np.maximum(dot(y, moved.bearings), 0.5)[:, None]
    return H.reshape(2 * len(index), -1), residual.ravel()


def _without_outliers(S: Array, innovation: Array) -> tuple[Array, Array]:
    """S⁻¹ with zeros for the landmarks that do not fit, and the χ² of each.

    Each is judged against what all the others say (Baarda's test), so that it works even if the
    pose was hardly known before. The worst leave first.
    """
    inverse, n = np.linalg.inv(S), len(S) // 2
    chi2, limit, inside = np.zeros(n), chi2_limit(2, _GATE), np.arange(n)
    while len(inside):
        pull = (inverse @ innovation).reshape(n, 2, 1)[inside]
        blocks = inverse.reshape(n, 2, n, 2)[inside, :, inside]
        chi2[inside] = (pull * np.linalg.solve(blocks, pull)).sum(axis=(1, 2))
        bad = chi2[inside] >= max(limit, 0.5 * chi2[inside].max())
        if not bad.any():
            break
        out, inside = np.add.outer(2 * inside[bad], (0, 1)).ravel(), inside[~bad]
        inverse -= inverse[:, out] @ np.linalg.solve(inverse[np.ix_(out, out)], inverse[out])
    return inverse, chi2
