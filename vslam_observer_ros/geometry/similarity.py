"""Similarities of the plane, with points as complex numbers: z becomes scale·z + shift."""

import numpy as np

from vslam_observer_ros.geometry.arrays import Array


def fit(a: Array, b: Array, weights: Array) -> tuple[complex, complex]:
    """The scale, whose argument is the turn, and the shift that best take points a to b."""
    weights = weights / weights.sum()
    centre_a, centre_b = weights @ a, weights @ b
    spread = weights @ np.abs(a - centre_a) ** 2 + 1e-18
    scale = weights @ ((b - centre_b) * (a - centre_a).conj()) / spread
    return complex(scale), complex(centre_b - scale * centre_a)
