"""What tracks say of the keyframes that saw them, with the features themselves eliminated.

This is the multi-state constraint of Mourikis and Roumeliotis (ICRA 2007) on the sphere, batched
over tracks; see "Tracks" in docs/filter.md. A feature is a bearing and an inverse range from the
last keyframe that saw it, so any distance is as good as another.
"""

from dataclasses import dataclass, replace

import numpy as np

from vslam_observer_ros.egomotion.filter.keyframes import Keyframes
from vslam_observer_ros.egomotion.filter.state import CORE, CURRENT, LENS, READOUT, SCENE
from vslam_observer_ros.geometry import lens, so3
from vslam_observer_ros.geometry.arrays import Array, apply, cross, norm, tangents, transpose, unit

SLIDE = 0.004  # variance that a track gains for each pixel it moves, in units of its white noise
# Columns of a Jacobian: the CAMERA states, then the keyframes'.
_SCENE, _CURRENT, FIRST_POSE = (k - LENS.start for k in (SCENE, CURRENT.start, CORE))
_STILL_PIXELS = 3.0  # with less parallax than this, the bearings cannot give a range
_LEAST_PRIOR = 1e-3  # m; keeps a range defined even straight ahead


@dataclass
class Tracks:
    """n features over k keyframes. Each is seen in an unbroken run of at least two."""

    directions: Array  # (n, k, 3) unit vectors as measured, arbitrary where not seen
    rows: Array  # (n, k) from -0.5 at the top of the image to 0.5
    seen: Array  # (n, k)
    pixel_angle: float


@dataclass
class Scene:
    """The mean inverse range of what is in view, and how far single features stray from it."""

    inverse_range: float
    spread: float


@dataclass
class Constraints:
    """Whitened residuals (n, m) with their Jacobians, and the features that they leave out."""

    residual: Array
    jacobian: Array
    dof: Array
    parallax: float  # pixels, of the batch as a whole
    bearing: Array  # (n, 3) in the last keyframe that saw each
    inverse_range: Array
    feature_jacobian: Array  # (n, 3, columns): how each feature follows the states
    feature_covariance: Array  # (n, 3, 3) if the states were exact

    @property
    def range_significance(self) -> Array:
        """Each inverse range in its own deviations. Well below zero is behind the camera."""
        return self.inverse_range / np.sqrt(np.abs(self.feature_covariance[:, 2, 2]))

    def normal_equations(self, weights: Array) -> tuple[Array, Array]:
        """HᵀH and Hᵀr, with a weight for each track."""
        used = weights > 0
        root = np.sqrt(weights[used], dtype=float)[:, None]
        H = (self.jacobian[used] * root[:, :, None]).reshape(-1, self.jacobian.shape[2])
        return H.T @ H, (self.residual[used] * root).ravel() @ H


def linearise(
    tracks: Tracks, keyframes: Keyframes, x: Array, scene: Scene, noise: float
) -> Constraints:
    """The constraints at some keyframes and core states x, for ``noise`` pixels of error."""
    fit = _Triangulation(tracks, keyframes, x, scene, noise)
    H = fit.state_jacobian()
    follows = fit.solver @ H
    return Constraints(
        residual=fit.residual,
        jacobian=H - fit.feature_jacobian @ follows,  # what no move of the feature can absorb
        dof=2 * tracks.seen.sum(axis=1) - 3,
        parallax=fit.parallax,
        bearing=apply(transpose(keyframes.R[fit.anchor]), fit.ray),
        inverse_range=fit.rho,
        feature_jacobian=-follows,
        feature_covariance=fit.covariance,
    )


def linearise_with_current(
    tracks: Tracks, keyframes: Keyframes, x: Array, scene: Scene, noise: float
) -> Constraints:
    """The same for features that all move with the CURRENT, as on water."""
    ages = keyframes.times[-1] - keyframes.times
    upstream = keyframes.p + np.outer(ages, [*x[CURRENT], 0.0])
    c = linearise(tracks, replace(keyframes, p=upstream), x, scene, noise)
    for axis in range(2):
        c.jacobian[..., _CURRENT + axis] = c.jacobian[..., FIRST_POSE + 3 + axis :: 6] @ ages
    return c


class _Triangulation:
    """Each feature, fitted to its bearings. It lies along ray + ρ·baseline from each camera.

    A track's rows are two for each keyframe, then one for the scene's prior on ρ.
    """

    def __init__(
        self, tracks: Tracks, keyframes: Keyframes, x: Array, scene: Scene, noise: float
    ) -> None:
        self._tracks, self._keyframes, self._scene = tracks, keyframes, scene
        seen, R, twist = tracks.seen, keyframes.R, keyframes.twist
        each, first = np.arange(len(seen)), seen.argmax(axis=1)
        self.anchor = seen.shape[1] - 1 - seen[:, ::-1].argmax(axis=1)
        self._whitening = _whitening(tracks) / (noise * tracks.pixel_angle)

        # Each row of a rolling shutter is exposed from a pose of its own.
        delay = (x[READOUT] * tracks.rows)[..., None]
        y = apply(R, lens.corrected(tracks.directions, x[LENS]))
        turn = x[READOUT] * twist[:, :3] + keyframes.skew
        y = unit(y + tracks.rows[..., None] * cross(turn, y))
        self._baseline = keyframes.p[self.anchor, None] - keyframes.p - delay * twist[:, 3:]
        self._in_camera = tangents(apply(transpose(R), y)) * seen[:, :, None, None]
        self._across = self._in_camera @ transpose(R)

        self.ray = y[each, self.anchor]
        angles = norm(cross(self.ray, y[each, first]))
        self.parallax = float(np.sort(angles)[int(0.8 * len(seen))]) / tracks.pixel_angle
        # A camera that barely moves is held by the scene's inverse range, which is a state.
        # With parallax each track finds its own range, and the scene's has no more say.
        self._still = 1.0 / (1.0 + (self.parallax / _STILL_PIXELS) ** 4)
        self._prior = max(self._still / scene.spread, _LEAST_PRIOR)

        slope, offset = apply(self._across, self._baseline), apply(self._across, self.ray[:, None])
        weight = (self._prior * noise * tracks.pixel_angle) ** 2
        self.rho = (weight * scene.inverse_range - (slope * offset).sum(axis=(1, 2))) / (
            weight + (slope**2).sum(axis=(1, 2))
        )
        for _ in range(2):
            self._gauss_newton(transpose(self._across[each, self.anchor]))

    def _gauss_newton(self, ray_basis: Array) -> None:
        sight = self.ray[:, None] + self.rho[:, None, None] * self._baseline
        length = norm(sight)[..., None] + 1e-12
        self._sight = sight / length
        error = apply(self._across, self._sight)[..., None]
        self._projection = D = (self._across - error * self._sight[:, :, None]) / length[..., None]
        parts = [D @ ray_basis[:, None], D @ self._baseline[..., None], -error]
        rows = self._whitened(np.concatenate(parts, axis=3))
        rows[:, -1, 2] = self._prior
        rows[:, -1, 3] = self._prior * (self._scene.inverse_range - self.rho)
        self.feature_jacobian, residual = rows[:, :, :3], rows[:, :, 3:]
        normal = transpose(self.feature_jacobian) @ self.feature_jacobian
        self.covariance = np.linalg.inv(normal * (1.0 + 1e-12 * so3.I3))
        self.solver = self.covariance @ transpose(self.feature_jacobian)
        step = self.solver @ residual
        self.ray = unit(self.ray + (ray_basis @ step[:, :2])[..., 0])
        self.rho = self.rho + step[:, 2, 0]
        self.residual = (residual - self.feature_jacobian @ step)[..., 0]

    def state_jacobian(self) -> Array:
        """The whitened Jacobian (n, 2k + 1, columns), with each feature fixed to its anchor."""
        (n, k), keyframes, D = self._tracks.seen.shape, self._keyframes, self._projection
        # A track's own ρ is mostly noise when the camera is still.
        rho = self.rho + self._still * (self._scene.inverse_range - self.rho)
        turn, shift = cross(self._across, self._sight[:, :, None]), -rho[:, None, None, None] * D
        per_pose = np.concatenate([turn, shift], axis=3)
        # At the fitted bearing: at the measured one, a smaller image would seem to have less noise.
        to_lens = -lens.jacobian(apply(transpose(keyframes.R), self._sight), self._in_camera)
        to_readout = apply(per_pose, keyframes.twist) * self._tracks.rows[..., None]
        to_skew = np.zeros_like(turn)
        to_skew[:, -1] = turn[:, -1] * self._tracks.rows[:, -1, None, None]
        to_anchor = D @ -so3.skew(self.ray)[:, None], -shift
        with_anchor = np.concatenate([*to_anchor, to_lens, to_readout[..., None], to_skew], axis=3)
        rows = self._whitened(with_anchor)

        H = np.zeros((n, 2 * k + 1, FIRST_POSE + 6 * k))
        H[:, :, :_SCENE] = rows[:, :, 6:]
        H[:, -1, _SCENE] = -self._prior
        H[:, :-1, FIRST_POSE:] = (
            self._whitening[:, :, None, :, None] * per_pose.swapaxes(1, 2)[:, None]
        ).reshape(n, 2 * k, -1)
        anchors = FIRST_POSE + 6 * self.anchor[:, None] + np.arange(6)
        H[np.arange(n)[:, None], :, anchors] += transpose(rows[:, :, :6])
        return H

    def _whitened(self, pairs: Array) -> Array:
        """(n, k, 2, c) as whitened rows, with zeros for the prior's."""
        n, k, _, columns = pairs.shape
        rows = np.zeros((n, 2 * k + 1, columns))
        rows[:, :-1] = (self._whitening @ pairs.reshape(n, k, -1)).reshape(n, 2 * k, -1)
        return rows


def _whitening(tracks: Tracks) -> Array:
    """L⁻¹ of each track's noise: white, plus a random walk over the image back from its anchor."""
    seen, y = tracks.seen, tracks.directions
    moved = np.zeros(seen.shape)
    moved[:, :-1] = norm(y[:, 1:] - y[:, :-1]) * (seen[:, 1:] & seen[:, :-1]) / tracks.pixel_angle
    walk = SLIDE * moved[:, ::-1].cumsum(axis=1)[:, ::-1] * seen
    covariance = np.minimum(walk[:, :, None], walk[:, None, :]) + np.eye(seen.shape[1])
    return np.linalg.inv(np.linalg.cholesky(covariance))
