"""How hard each landmark is corrected: gains in the paper's law, or a Riccati gain."""

import numpy as np

from vslam_observer_ros.geometry import so3
from vslam_observer_ros.geometry.arrays import Array, apply, cross, dot, tangents, transpose

_MEMORY = 0.1  # radians of parallax in which a range error falls by e
_LEAST_K, _STILL_K = 4.0, 1.0
# A least-squares line through all of a landmark's bearings has 16 and 6. When the landmarks give U,
# their depths must settle faster than that, or an error of relief feeds itself through the pose.
_K_BY_PARALLAX, _ALPHA_BY_PARALLAX = 20.0, 40.0
_MOST_K_STEP = 3.2  # k·dt; a step takes out a quarter of that share of the bearing error


def at_birth(r: Array, parallax_rate: Array) -> tuple[Array, Array]:
    """k and α that damp a landmark critically, at any height and speed.

    Linearised, its error obeys s² + (k/4) s + α ω²/r = 0, where ω = V⊥/r is the parallax rate.
    """
    return np.maximum(8.0 * parallax_rate / _MEMORY, _LEAST_K), r / _MEMORY**2


def by_parallax(r: Array, parallax_rate: Array, parallax: Array) -> tuple[Array, Array]:
    """k and α that fall as a landmark shows more parallax, as those of an α-β tracker do."""
    k = np.maximum(_K_BY_PARALLAX * parallax_rate / parallax, _STILL_K)
    return k, _ALPHA_BY_PARALLAX * r / parallax**2


def stable(
    k: Array, alpha: Array, r: Array, parallax_rate: Array, dt: float
) -> tuple[Array, Array]:
    """The gains, lowered where a step of ``dt`` would overshoot."""
    k = np.minimum(k, _MOST_K_STEP / dt)
    return k, np.minimum(alpha, k * r / (8.0 * dt * parallax_rate**2 + 1e-12))


def riccati_at_birth(q: Array, noise: float, parallax: Array) -> Array:
    """The covariance (n, 3, 3) in the camera of landmarks triangulated with ``noise`` radians."""
    along = q * (3.0 * noise / np.maximum(parallax, 3.0 * noise))[:, None]
    return (noise**2 * dot(q, q))[:, None, None] * so3.I3 + along[:, :, None] * along[:, None]


def riccati_predict(
    Sigma: Array, R: Array, r: Array, turn_variance: float, shift_variance: float
) -> Array:
    """Σ after the camera has turned by R, with the variance of that motion added."""
    turned = (Sigma.reshape(-1, 9) @ np.kron(R, R)).reshape(-1, 3, 3)
    return turned + (turn_variance * r**2 + shift_variance)[:, None, None] * so3.I3


def riccati_corrections(
    Sigma: Array, Q: Array, q: Array, r: Array, y: Array, noise: float
) -> tuple[Array, Array, Array]:
    """Γᵢ dt, γᵢ dt and the new Σ, from a Kalman step on each landmark by itself."""
    across = tangents(y)
    move = np.zeros_like(q)
    for h in (across[:, 0], across[:, 1]):
        Sh = apply(Sigma, h)
        gain = Sh / (dot(h, Sh) + (noise * r) ** 2)[:, None]
        move = move - gain * dot(h, q + move)[:, None]
        Sigma = Sigma - gain[:, :, None] * Sh[:, None]
    Sigma = 0.5 * (Sigma + transpose(Sigma))
    return apply(Q, cross(q, move)) / (r**2)[:, None], dot(q, move) / r**2, Sigma
