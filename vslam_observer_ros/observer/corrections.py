"""The observer's correction terms (paper, section 5). Labels are the paper's own."""

import numpy as np

from vslam_observer_ros.geometry import so3
from vslam_observer_ros.geometry.arrays import Array, apply, cross, dot, norm, transpose
from vslam_observer_ros.observer.group import Element

_CONDITION = 1e-8


def output_error(X: Element, y: Array) -> Array:
    """dᵢ = ρ(X⁻¹, yᵢ) = Qᵢ yᵢ (eq:output_error)."""
    return apply(X.Q, y)


def barrier(r: Array, least: float, epsilon: float) -> Array:
    """β: zero above ``least``, and unbounded as r falls to ``epsilon`` (eq:beta_function)."""
    return np.minimum(r - least, 0.0) ** 2 / ((least - epsilon) ** 2 * (r - epsilon))


def landmark_corrections(
    d: Array, y0: Array, QV: Array, r: Array, k: Array | float, alpha: Array | float, beta: Array
) -> tuple[Array, Array]:
    """Γᵢ as rotation vectors, and γᵢ (eq:landmark_corrections).

    ``y0`` is the origin's output, ``QV`` is Q̂ᵢ V_U and ``r`` is the estimated range.
    """
    c, dQV, yQV = dot(d, y0), dot(d, QV), dot(y0, QV)
    weight = (dQV / r - k / (1 + c)) / (1 + c)
    Gamma = cross(y0 - d, QV / r[:, None] - weight[:, None] * y0)  # as (y0 - d) × y0 = -d × y0
    # y0ᵀ (d × QV)^× d = yQV - c dQV, which leaves dQV - yQV in the first bracket.
    gamma = ((alpha / r - 1) * (dQV - yQV) + alpha * beta) / r
    return Gamma, gamma


def storage(d: Array, y0: Array, r_true: Array, r: Array, alpha: Array | float) -> Array:
    """The storage functions lᵢ (eq:landmark_lyap).

    They need the truth, so only simulations use them.
    """
    return r_true / 2 * dot(y0 - d, y0 - d) + (r_true - r) ** 2 / (2 * alpha)


def landmark_velocity(X: Element, q: Array, Gamma: Array, gamma: Array) -> Array:
    """How the corrections move each landmark in the camera: γᵢ q̂ᵢ + Ad_{Q̂ᵢᵀ}(Γᵢ) q̂ᵢ."""
    return gamma[:, None] * q + cross(apply(transpose(X.Q), Gamma), q)


def rigid_fit(
    q: Array, velocity: Array, kappa: Array, along_ray: float = 1.0, prior: Array | None = None
) -> Array:
    """The twist (Ω, V) whose Ω × qᵢ + V best matches each landmark's velocity.

    With the defaults this is (Ω_Δ, V_Δ) of eq:lsq_solution, less its two sign errors: the leading
    minus goes, and the upper left block is -q^× q^×. An error along the ray counts ``along_ray``
    times one across it, and ``prior`` is the information that the twist is zero. Whatever the
    landmarks leave undetermined is zero.
    """
    weighted = kappa[:, None] * q
    radial = weighted * ((1.0 - along_ray) / dot(q, q))[:, None]
    moments = weighted.T @ q
    N = np.empty((6, 6))
    N[:3, :3] = moments.trace() * so3.I3 - moments
    N[:3, 3:] = so3.skew(kappa @ q)
    N[3:, :3] = N[:3, 3:].T
    N[3:, 3:] = kappa.sum() * so3.I3 - radial.T @ q
    b = np.concatenate([kappa @ cross(q, velocity), kappa @ velocity - dot(q, velocity) @ radial])
    if prior is not None:
        return np.linalg.solve(N + prior, b)
    # Rotation and translation have different units, so scale them alike before judging rank.
    scale = np.repeat([1.0 / norm(q).mean(), 1.0], 3) if len(q) else np.ones(6)
    return scale * np.linalg.lstsq(N * np.outer(scale, scale), b * scale, rcond=_CONDITION)[0]
