"""A correction to any calibration, which is estimated in flight; see "The lens" in docs/filter.md.

An error of 2 % in distortion changes the path's scale by a tenth in one turn, and a hundredth of a
pixel that the terms cannot fit bends a straight cruise.
"""

import numpy as np

from vslam_observer_ros.geometry.arrays import Array, unit

COEFFICIENTS = 13
SCALE, DISTORTION = 0, slice(1, 3)
CENTRE = slice(3, 5)  # the principal point, in focal lengths
DECENTRING = slice(5, 11)  # what the distortion makes of a misplaced centre
_RIPPLE = slice(11, 13)  # what a camera's own undistortion leaves, known as a moustache
_RIPPLE_RATE = 18.0  # one wave from the centre to the corner of a 24 mm lens
_NEAR, _FAR, _RADIAL = slice(5, 7), slice(7, 9), slice(9, 11)


def corrected(y: Array, coefficients: Array) -> Array:
    """Bearings (..., 3) with the correction applied."""
    c = coefficients
    scale, first, second = c[:3].tolist()
    z = y[..., 2:]
    off_axis = 1.0 - z * z
    result = y.copy()
    result[..., :2] += z * (c[CENTRE] + off_axis * (c[_NEAR] + off_axis * c[_FAR]))
    lopsided = y[..., :2] @ c[_RADIAL, None]
    growth = scale + off_axis * (first + lopsided + second * off_axis)
    if any(c[_RIPPLE].tolist()):  # seldom
        growth += _ripples(off_axis) @ c[_RIPPLE, None]
    result[..., :2] *= np.exp(growth)
    return unit(result)


def jacobian(y: Array, across: Array) -> Array:
    """How each coefficient moves bearings y along tangents ``across`` (..., 2, 3)."""
    z = y[..., None, 2:]
    off_axis = 1.0 - z * z
    along = across @ y[..., None]  # not quite zero if the tangents are those of a measurement
    outward = z * (z * along - across[..., 2:])
    sideways = z * (across[..., :2] - along * y[..., None, :2])
    bent, decentred = outward * off_axis, sideways * off_axis
    radial = outward, bent, bent * off_axis
    shifts = sideways, decentred, decentred * off_axis, bent * y[..., None, :2]
    return np.concatenate([*radial, *shifts, outward * _ripples(off_axis)], axis=-1)


def _ripples(off_axis: Array) -> Array:
    """The sine, and the cosine less one."""
    return np.sin(_RIPPLE_RATE * off_axis + (0.0, 0.5 * np.pi)) - (0.0, 1.0)
