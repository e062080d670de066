"""Finds the attitude and the height without an IMU, once GPS shows some travel.

Two views of level ground from a level camera differ by a similarity once both are laid on that
ground. The pitch is the one that makes them fit best, and GPS gives the shift its length. A camera
that is not level fits a homography far better, and the plane of that is then taken to be level.
"""

import cmath
import math
from dataclasses import dataclass

import cv2
import numpy as np

from vslam_observer_ros.egomotion.camera import flow
from vslam_observer_ros.egomotion.view import View
from vslam_observer_ros.geometry import similarity, so3
from vslam_observer_ros.geometry.arrays import Array, cross, median, norm, unit

_PITCHES = np.radians(np.arange(-44.0, 48.0, 2.0))  # tried about a mount that is only a guess
_LEAST_DESCENT = 0.08  # of a ray that is taken to meet the ground
_LEAST_SHIFT = 0.04  # heights
_NOT_LEVEL = 2.0  # times a plane's misfit, beyond which that of a level camera is no chance
_GIMBAL_WANDER = 0.002  # radians of misfit that a gimbal's own tilt may add
_MAX_MISFIT = 0.35  # share of the parallax that relief and errors may leave


@dataclass
class Ground:
    """The camera at the later view."""

    R_world_body: Array
    height: float  # above the ground
    pitch: float = 0.0  # to add to the mount's
    level: bool = True  # whether the camera moved as if on a gimbal


def from_travel(before: View, after: View, travel: Array) -> Ground | None:
    """From two views and the way between them in the world, if the ground shows enough of it."""
    then, now = flow.pairs(before.bearings, after.bearings)
    fits = [
        (*fit, pitch)
        for pitch in (_PITCHES if after.mount_is_guessed else [0.0])
        if (fit := _fit(then, now, *(_pitched(view, pitch) for view in (before, after))))
    ]
    misfit, shift, pitch = min(fits, key=lambda fit: fit[0], default=(math.inf, 0j, 0.0))
    plane_misfit, tilted = _from_plane(then, now, after, travel)
    if misfit > _NOT_LEVEL * plane_misfit + _GIMBAL_WANDER:
        return tilted
    if abs(shift) < _LEAST_SHIFT or misfit > _MAX_MISFIT * abs(shift):
        return None
    # Laid under the later camera, the earlier one stands at ``shift`` heights.
    ratio = complex(*travel[:2]) / -shift
    return Ground(so3.about_z(math.atan2(ratio.imag, ratio.real)), abs(ratio), float(pitch))


def _from_plane(then: Array, now: Array, view: View, travel: Array) -> tuple[float, Ground | None]:
    """Returns the median misfit of a homography in radians, and the camera over its plane."""
    ahead = np.minimum(then[:, 2], now[:, 2]) > _LEAST_DESCENT
    if ahead.sum() < flow.MIN_PAIRS:
        return math.inf, None
    then, now = then[ahead], now[ahead]
    H = cv2.findHomography(now[:, :2] / now[:, 2:], then[:, :2] / then[:, 2:], cv2.LMEDS)[0]
    if H is None:
        return math.inf, None
    misfit = median(norm(unit(now @ H.T) - then))
    # Of its decompositions, one has the ground in view, and under the aircraft.
    R_body_camera = view.T_body_camera[:3, :3]
    turn, shift, down = max(
        zip(*cv2.decomposeHomographyMat(H, so3.I3)[1:], strict=True),
        key=lambda each: (now @ each[2] > 0.0).mean() - (R_body_camera @ each[2]).item(2),
    )
    up, way = -down.ravel(), shift.ravel() @ turn
    if not norm(cross(way, up)) > max(_LEAST_SHIFT, misfit / _MAX_MISFIT):
        return misfit, None
    up_in_body = R_body_camera @ up
    pitch = math.atan2(-up_in_body[0], up_in_body[2]) * view.mount_is_guessed
    R_body_camera = _pitched(view, pitch)
    R = so3.level(R_body_camera @ up)
    ratio = complex(*travel[:2]) / complex(*(R @ R_body_camera @ way)[:2])
    return misfit, Ground(so3.about_z(cmath.phase(ratio)) @ R, abs(ratio), pitch, level=False)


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
