"""Finds heading, height and the camera's pitch without an IMU, once GPS shows some travel.

Two views of level ground from a level camera differ by a similarity once both are laid on that
ground. The pitch is the one that makes them fit best, and GPS gives the shift its length.
"""

import math
from dataclasses import dataclass

import numpy as np

from vslam_observer_ros.egomotion.camera import flow
from vslam_observer_ros.egomotion.view import View
from vslam_observer_ros.geometry import similarity, so3
from vslam_observer_ros.geometry.arrays import Array, median, norm, unit

_PITCHES = np.radians(np.arange(-44.0, 48.0, 2.0))  # tried about a mount that is only a guess
_LEAST_DESCENT = 0.08  # of a ray that is taken to meet the ground
_LEAST_SHIFT = 0.04  # heights
_MAX_MISFIT = 0.35  # share of the parallax that relief and errors may leave


@dataclass
class Ground:
    """The camera at the later view."""

    heading: float  # of the body
    height: float  # above the ground
    pitch: float  # to add to the mount's


def from_travel(before: View, after: View, travel: Array) -> Ground | None:
    """From two views and the way between them in the world, if the ground shows enough of it."""
    then, now = flow.pairs(before.bearings, after.bearings)
    fits = [
        (*fit, pitch)
        for pitch in (_PITCHES if after.mount_is_guessed else [0.0])
        if (fit := _fit(then, now, *(_pitched(view, pitch) for view in (before, after))))
    ]
    if not fits:
        return None
    misfit, shift, pitch = min(fits, key=lambda fit: fit[0])
    if abs(shift) < _LEAST_SHIFT or misfit > _MAX_MISFIT * abs(shift):
        return None
    # Laid under the later camera, the earlier one stands at ``shift`` heights.
    ratio = complex(*travel[:2]) / -shift
    return Ground(math.atan2(ratio.imag, ratio.real), abs(ratio), float(pitch))


def _pitched(view: View, pitch: float) -> Array:
    return so3.exp(pitch * so3.I3[1]) @ view.T_body_camera[:3, :3]


def _fit(then: Array, now: Array, R_then: Array, R_now: Array) -> tuple[float, complex] | None:
    """The median misfit in radians, and the shift from the later view's ground to the earlier's."""
    a, b = then @ R_then.T, now @ R_now.T
    down = np.maximum(a[:, 2], b[:, 2]) < -_LEAST_DESCENT
    if down.sum() < max(flow.MIN_PAIRS, 0.3 * len(down)):
        return None
    a, b = a[down], b[down]
    old, new = ((y[:, 0] + 1j * y[:, 1]) / -y[:, 2] for y in (a, b))
    weights = b[:, 2] ** 4
    for _ in range(4):
        scale, shift = similarity.fit(old, new, weights)
        fitted = scale * old + shift
        misfit = norm(unit(np.column_stack([fitted.real, fitted.imag, -np.ones(len(a))])) - b)
        weights = b[:, 2] ** 4 / (misfit**2 + median(misfit) ** 2 + 1e-12)
    return median(misfit) / down.mean() ** 2, shift
