"""Lets the images overrule a gyro that has missed a turn; see "Jolts" in docs/filter.md."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from vslam_observer_ros.egomotion.camera.tracks import Constraints
from vslam_observer_ros.egomotion.filter.filter import Filter
from vslam_observer_ros.egomotion.filter.keyframes import Keyframes
from vslam_observer_ros.egomotion.filter.state import ATTITUDE, CORE, LENS, POSITION, VELOCITY
from vslam_observer_ros.geometry import so3
from vslam_observer_ros.geometry.arrays import Array, median
from vslam_observer_ros.geometry.geodesy import GRAVITY

Linearise = Callable[[Keyframes], Constraints]

_EXPLAINED = 0.8  # the share of the median track's χ² that one turn must take away
_LEFT = 0.1  # σ of the attitude after the fit, as a share of the turn
_STEPS = 8  # of Gauss-Newton, at most
_OLDEST = 3  # keyframes that may have been made since the jolt


def overrule(f: Filter, linearise: Linearise) -> bool:
    """Turns the body and its last keyframes, if one turn explains why the tracks do not fit.

    ``linearise`` gives the tracks that reach the newest keyframe. Returns whether it was turned.
    """
    for count in range(1, min(_OLDEST + 1, len(f.keyframes))):
        if (turn := _fit(f, linearise, count)) is not None:
            f.keyframes, f.R = _turned(f.keyframes, turn, count), turn @ f.R
            _widen(f, so3.log(turn), count)
            before, after = f.keyframes.times[-count - 1 :][:2]
            f.jolts.append((before, after, math.hypot(*so3.log(turn))))
            return True
    return False


def _turned(keyframes: Keyframes, turn: Array, count: int) -> Keyframes:
    return replace(keyframes, R=np.vstack([keyframes.R[:-count], turn @ keyframes.R[-count:]]))


def _fit(f: Filter, linearise: Linearise, count: int) -> Array | None:
    """Returns the rotation of the last ``count`` keyframes that makes the tracks fit, if any."""
    which, turn, misfits = slice(LENS.start, f.first_landmark), so3.I3, []
    for _ in range(_STEPS):
        c = linearise(_turned(f.keyframes, turn, count))
        H, residual = c.jacobian, c.residual[..., None]
        S = H @ f.P[which, which] @ H.swapaxes(1, 2) + np.eye(H.shape[1])
        by_turn = H[..., -6 * count :].reshape(*H.shape[:2], count, 6)[..., :3].sum(axis=2)
        columns = np.concatenate([by_turn, residual], axis=2)
        normal = columns.swapaxes(1, 2) @ np.linalg.solve(S, columns)  # each track's, with its χ²
        misfits.append(median(normal[:, 3, 3] / c.dof))
        if len(misfits) > 1 and misfits[-1] > 0.9 * misfits[-2]:
            break
        weights = 1.0 / (misfits[-1] + normal[:, 3, 3] / c.dof)
        summed = np.tensordot(weights, normal, 1)
        turn = so3.exp(np.linalg.solve(summed[:3, :3], summed[:3, 3])) @ turn
    return turn if misfits[-1] < min((1.0 - _EXPLAINED) * misfits[0], 1.0) else None


def _widen(f: Filter, turn: Array, count: int) -> None:
    """Allows for the error of the fitted turn, and for what missing the turn has done."""
    times = f.keyframes.times
    since = times[-count:] - 0.5 * (times[-count - 1] + times[-count])
    turned, pushed = both = np.zeros((2, len(f.P), 3))
    poses = both[:, CORE : f.first_landmark].reshape(2, -1, 6, 3)[:, -count:]
    turned[ATTITUDE] = poses[0, :, :3] = _LEFT * math.hypot(*turn) * so3.I3
    # Ever since, the tilt that was missed has passed some of gravity off as an acceleration.
    acceleration = math.hypot(*turn[:2]) * GRAVITY * np.diag([1.0, 1.0, 0.0])
    poses[1, :, 3:] = np.multiply.outer(0.5 * since**2, acceleration)
    pushed[VELOCITY], pushed[POSITION] = since[-1] * acceleration, poses[1, -1, 3:]
    f.P += turned @ turned.T + pushed @ pushed.T
