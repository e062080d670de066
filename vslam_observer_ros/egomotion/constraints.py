"""What tracks say of the camera poses that saw them, with the features themselves eliminated.

This is the multi-state constraint of Mourikis and Roumeliotis (ICRA 2007) on the sphere, batched
over tracks. A feature is a direction and an inverse range, so any distance is as good as another.
"""

from dataclasses import dataclass

import numpy as np

from vslam_observer_ros.geometry import lens, so3
from vslam_observer_ros.geometry.arrays import Array, apply, cross, norm, tangents, transpose, unit

_SLIDE = 0.004  # variance that a track gains for each pixel it moves, in units of its white noise
_STILL_PIXELS = 3.0  # with less parallax than this, the bearings cannot give a range


@dataclass
class Tracks:
    """n features over k keyframes. Each is seen in an unbroken run of at least two."""

    directions: Array  # (n, k, 3) unit vectors, arbitrary where not seen
    seen: Array  # (n, k)
    pixel_angle: float


@dataclass
class Scene:
    """The mean inverse range of what is in view, and how far single features stray from it."""

    nearness: float
    spread: float


@dataclass
class Constraints:
    """Whitened residuals (n, m), and their Jacobians (n, m, 3 + 6k) to the VISUAL states."""

    residual: Array
    jacobian: Array
    dof: Array
    inverse_range: Array
    range_is_measured: Array
    in_front: Array
    parallax: float  # pixels, of the batch as a whole

    def normal_equations(self, weights: Array) -> tuple[Array, Array]:
        """HᵀH and Hᵀr, with a weight for each track."""
        root = np.sqrt(weights)[:, None]
        H = (self.jacobian * root[:, :, None]).reshape(-1, self.jacobian.shape[2])
        return H.T @ H, (self.residual * root).ravel() @ H


def linearise(
    tracks: Tracks, R: Array, p: Array, lens_error: Array, scene: Scene, noise: float
) -> Constraints:
    """The constraints at camera poses R (k, 3, 3) and p (k, 3), for ``noise`` pixels of error."""
    seen = tracks.seen
    n, k = seen.shape
    each, first, last = np.arange(n), seen.argmax(axis=1), k - 1 - seen[:, ::-1].argmax(axis=1)
    y = lens.corrected(tracks.directions, lens_error)
    in_camera = tangents(y) * seen[:, :, None, None]
    across = in_camera @ transpose(R)
    baseline = p[first, None] - p
    whiten = _whitening(tracks) / (noise * tracks.pixel_angle)

    ray = apply(R[first], y[each, first])
    ray_basis = transpose(across[each, first])
    angles = norm(cross(ray, apply(R[last], y[each, last])))
    parallax = float(np.sort(angles)[int(0.8 * n)]) / tracks.pixel_angle
    # A camera that barely moves is held by the scene's nearness, which is a state of the filter.
    # With parallax each track finds its own range, and the scene's has no more say.
    still = 1.0 / (1.0 + (parallax / _STILL_PIXELS) ** 4)
    firmness = max(still / scene.spread, 1e-3)

    def whitened(rows: Array) -> Array:
        return (whiten @ rows.reshape(n, k, -1)).reshape(n, 2 * k, -1)

    # The feature lies along ray + ρ·baseline from each camera. Gauss-Newton, from a linear fit.
    slope, offset = apply(across, baseline), apply(across, ray[:, None])
    prior = (firmness * noise * tracks.pixel_angle) ** 2
    rho = (prior * scene.nearness - (slope * offset).sum(axis=(1, 2))) / (
        prior + (slope**2).sum(axis=(1, 2))
    )
    J = np.zeros((n, 2 * k + 1, 4))  # to the ray's two angles and ρ, then the residual
    J[:, -1, 2] = firmness
    for is_last in (False, True):
        sight = ray[:, None] + rho[:, None, None] * baseline
        length = norm(sight)[..., None] + 1e-12
        sight = sight / length
        error = apply(across, sight)[..., None]
        D = (across - error * sight[:, :, None]) / length[..., None]
        parts = [D @ ray_basis[:, None], D @ baseline[..., None], -error]
        J[:, :-1] = whitened(np.concatenate(parts, axis=3))
        J[:, -1, 3] = firmness * (scene.nearness - rho)
        feature, residual = J[:, :, :3], J[:, :, 3:]
        normal = transpose(feature) @ feature
        covariance = np.linalg.inv(normal * (1.0 + 1e-12 * so3.I3))
        solver = covariance @ transpose(feature)
        step = solver @ residual
        rho = rho + step[:, 2, 0]
        if not is_last:
            ray = unit(ray + (ray_basis @ step[:, :2])[..., 0])

    leverage = rho + still * (scene.nearness - rho)  # a track's own ρ is mostly noise when still
    per_pose = np.concatenate(
        [cross(across, sight[:, :, None]), -leverage[:, None, None, None] * D], axis=3
    )
    # At the fitted bearing: at the measured one, a smaller image would seem to have less noise.
    outward, weights = lens.radial(apply(transpose(R), sight))
    H = np.zeros((n, 2 * k + 1, 3 + 6 * k))
    H[:, -1, 2] = -firmness
    H[:, :-1, :2] = whitened(-apply(in_camera, outward)[..., None] * weights[:, :, None])
    H[:, :-1, 3:] = (whiten[:, :, None, :, None] * per_pose.swapaxes(1, 2)[:, None]).reshape(
        n, 2 * k, -1
    )
    # The range is from the first camera, wherever that really is.
    first_position = 6 * first[:, None] + (6, 7, 8)
    H[each[:, None], -1, first_position] = (firmness * leverage * rho)[:, None] * ray
    H -= feature @ (solver @ H)
    spread = np.sqrt(np.abs(covariance[:, 2, 2]))
    return Constraints(
        residual=(residual - feature @ step)[..., 0],
        jacobian=H,
        dof=2 * seen.sum(axis=1) - 3,
        inverse_range=rho,
        range_is_measured=rho > 5.0 * spread,
        in_front=rho > -3.0 * spread,
        parallax=parallax,
    )


def _whitening(tracks: Tracks) -> Array:
    """L⁻¹ of each track's noise: white, plus a random walk over the distance moved in the image."""
    seen, y = tracks.seen, tracks.directions
    moved = np.zeros(seen.shape)
    moved[:, 1:] = norm(y[:, 1:] - y[:, :-1]) * (seen[:, 1:] & seen[:, :-1]) / tracks.pixel_angle
    walk = _SLIDE * moved.cumsum(axis=1) * seen
    covariance = np.minimum(walk[:, :, None], walk[:, None, :]) + np.eye(seen.shape[1])
    return np.linalg.inv(np.linalg.cholesky(covariance))
