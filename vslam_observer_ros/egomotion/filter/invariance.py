"""Keeps what bearings cannot see unseen; see "What bearings cannot see" in docs/filter.md.

What was a turn or a scaling of the whole path about the old estimate must be one about the new, or
the next bearings would seem to measure it (Barrau and Bonnabel, IEEE TAC 2017). Each function here
gives a pair (A, B) of columns: Bᵀ reads such a direction off an error, and A is how a correction
has changed that direction.
"""

import numpy as np

from vslam_observer_ros.egomotion.filter.nominal import Nominal
from vslam_observer_ros.egomotion.filter.state import (
    ATTITUDE,
    FOCAL_LENGTH,
    GPS_DELAY,
    LENS,
    SCENE,
    VELOCITY,
)
from vslam_observer_ros.geometry import lens, so3
from vslam_observer_ros.geometry.arrays import Array, norm, tangents

_RECENT = 0.1  # ranges of travel, over which the landmarks now in view got their scale


def unseen(f: Nominal, error: Array, bearings: Array) -> Array:
    """All such pairs, for a correction that takes the landmarks to ``bearings``."""
    pairs = [_turn_and_delay(f, error)]
    if f.has_parallax:
        pairs.append(scaling := _scaling(f, error))
        if len(bearings) and f.lens_is_guessed:  # with a calibration, it changes nothing
            pairs.append(_lens(f, error, bearings, scaling))
    return np.concatenate(pairs, axis=2)


def _turn_and_delay(f: Nominal, error: Array) -> Array:
    """A turn of the world; and GPS's delay, which on a steady course shifts the path along it."""
    A, B = pair = np.zeros((2, len(error), 4))
    vectors = f.world_vectors()
    A[vectors, :3], B[ATTITUDE, :3] = -so3.skew(error[vectors]), so3.I3
    if not f.coasts:  # or else every real change of the velocity comes as a correction
        A[vectors[1:], 3], B[GPS_DELAY, 3] = error[VELOCITY], 1.0
    return pair


def _scaling(f: Nominal, error: Array) -> Array:
    """The path goes with the scale of the whole window, and the landmarks with that of its end."""
    A, B = pair = np.zeros((2, len(error), 2))
    vectors, inverse_ranges, p = f.world_vectors(), f.inverse_range_states, f.keyframes.p
    A[vectors, 0], A[inverse_ranges, 1] = error[vectors], -error[inverse_ranges]
    recent = np.flatnonzero(norm(p - p[-1]) * f.x[SCENE] > _RECENT).max(initial=0)
    for column, first in enumerate((0, recent)):
        path = p[first:] - p[first:].sum(axis=0) / (len(p) - first)
        B[vectors[2 + first :], column] = path / (np.vdot(path, path) + 1e-9)
    return pair


def _lens(f: Nominal, error: Array, bearings: Array, scaling: Array) -> Array:
    """On a straight course, a longer lens looks like a world stretched along the optical axis."""
    A, B = pair = np.zeros((2, len(error), lens.COEFFICIENTS))
    vectors, axis = f.world_vectors(), f.keyframes.R[-1, :, 2]
    landmarks = A[f.first_landmark :].reshape(len(bearings), 3, -1)
    both = np.array([f.bearings, bearings])
    before, after = lens.jacobian(both, tangents(both))
    landmarks[:, :2] = after - before
    ahead, rho = both[..., 2] ** 2, f.inverse_ranges
    landmarks[:, 2, lens.SCALE] = (rho + error[f.inverse_range_states]) * ahead[1] - rho * ahead[0]
    A[vectors, lens.SCALE] = -np.outer(error[vectors] @ axis, axis)
    # Part of that stretch reads as a scaling, and is carried already.
    A[:, lens.SCALE] += scaling[0] @ ((f.keyframes.p @ axis) @ (axis @ scaling[1][vectors[2:]]))
    B[LENS] = np.eye(lens.COEFFICIENTS)
    return pair


def longer_lens(f: Nominal) -> Array:
    """Returns the error of a change of focal length that leaves the newest picture as it is."""
    error = np.zeros(f.first_landmark + 3 * len(f.bearings))
    landmarks = error[f.first_landmark :].reshape(-1, 3)
    landmarks[:, :2] = lens.jacobian(f.bearings, tangents(f.bearings))[..., lens.SCALE]
    landmarks[:, 2], error[FOCAL_LENGTH] = f.inverse_ranges * f.bearings[:, 2] ** 2, 1.0
    return error
