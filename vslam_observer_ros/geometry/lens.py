"""A correction to any calibration, in seven coefficients that are estimated in flight.

They are a scale of the image, two terms of radial distortion, a shift of the principal point in
focal lengths, and one that grows off the axis, as when the distortion's centre is misplaced.
An error of 2 % in distortion changes the path's scale by a tenth in one turn.
"""

import numpy as np

from vslam_observer_ros.geometry.arrays import Array, unit

COEFFICIENTS = 7
SCALE, DISTORTION, CENTRE, DECENTRING = 0, slice(1, 3), slice(3, 5), slice(5, 7)


def corrected(y: Array, coefficients: Array) -> Array:
    """Bearings (..., 3) with the correction applied."""
    scale, first, second = coefficients[:3].tolist()
    z = y[..., 2:]
    off_axis = 1.0 - z * z
    result = y.copy()
    result[..., :2] += z * (coefficients[CENTRE] + off_axis * coefficients[DECENTRING])
    result[..., :2] *= np.exp(scale + off_axis * (first + second * off_axis))
    return unit(result)


def jacobian(y: Array, across: Array) -> Array:
    """How each coefficient moves bearings y along tangents ``across`` (..., 2, 3): (..., 2, 7)."""
    z = y[..., None, 2:]
    off_axis = 1.0 - z * z
    along = across @ y[..., None]  # not quite zero if the tangents are those of a measurement
    outward = z * (z * along - across[..., 2:])
    sideways = z * (across[..., :2] - along * y[..., None, :2])
    parts = outward, outward * off_axis, outward * off_axis**2, sideways, sideways * off_axis
    return np.concatenate(parts, axis=-1)
