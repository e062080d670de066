"""A small radial correction to any calibration, in two coefficients that are estimated in flight.

An error of 2 % in radial distortion changes the scale by a tenth in one sharp turn.
"""

import numpy as np

from vslam_observer_ros.geometry.arrays import Array, unit


def radial(y: Array) -> tuple[Array, Array]:
    """The outward tangent (..., 3) at bearings y, of length sin θ, and each coefficient's weight.

    The first coefficient acts as an error of the focal length, and the second as distortion.
    """
    z = y[..., 2]
    outward = y * z[..., None]
    outward[..., 2] -= 1.0
    weights = np.empty((*z.shape, 2))
    weights[..., 0], weights[..., 1] = z, 1.0 - z * z
    return outward, weights


def corrected(y: Array, coefficients: Array) -> Array:
    """Bearings with the correction applied."""
    outward, weights = radial(y)
    return unit(y + outward * (weights @ coefficients)[..., None])
