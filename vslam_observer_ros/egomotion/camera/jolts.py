"""Lets the images overrule a gyro that has missed a turn; see "Jolts" in docs/filter.md."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from vslam_observer_ros.egomotion.camera.tracks import Constraints
from vslam_observer_ros.egomotion.filter.filter import Filter
from vslam_observer_ros.egomotion.filter.keyframes import Keyframes
from vslam_observer_ros.egomotion.filter.state import ATTITUDE, LENS, POSITION, VELOCITY
from vslam_observer_ros.geometry import so3
from vslam_observer_ros.geometry.arrays import Array, median
from vslam_observer_ros.geometry.geodesy import GRAVITY

_EXPLAINED = 0.8  # the share of the median track's χ² that one turn must take away
_LEFT = 0.1  # σ of the attitude after the fit, as a share of the turn
_STEPS = 8  # of Gauss-Newton, at most
_TURN = slice(-6, -3)  # the columns of the newest keyframe's attitude


def overrule(f: Filter, constraints: Callable[[Keyframes], Constraints]) -> bool:
    """Turns the body and its newest keyframe, if one turn explains why the tracks do not fit.

    ``constraints`` linearises the tracks that reach that keyframe. Returns whether it was turned.
    """
    keyframes, which = f.keyframes, slice(LENS.start, f.first_landmark)
    turn, misfits = so3.I3, []
    for _ in range(_STEPS):
        c = constraints(keyframes)
        H, residual = c.jacobian, c.residual[..., None]
        S = H @ f.P[which, which] @ H.swapaxes(1, 2) + np.eye(H.shape[1])
        columns = np.concatenate([H[..., _TURN], residual], axis=2)
        normal = columns.swapaxes(1, 2) @ np.linalg.solve(S, columns)  # each track's, with its χ²
        misfits.append(median(normal[:, 3, 3] / c.dof))
        if len(misfits) > 1 and misfits[-1] > 0.9 * misfits[-2]:
            break
        weights = 1.0 / (misfits[-1] + normal[:, 3, 3] / c.dof)
        summed = np.tensordot(weights, normal, 1)
        turn = so3.exp(np.linalg.solve(summed[:3, :3], summed[:3, 3])) @ turn
        keyframes = replace(keyframes, R=np.vstack([keyframes.R[:-1], [turn @ f.keyframes.R[-1]]]))
    if not misfits[-1] < min((1.0 - _EXPLAINED) * misfits[0], 1.0):
        return False
    f.keyframes, f.R = keyframes, turn @ f.R
    _widen(f, so3.log(turn))
    return True


def _widen(f: Filter, turn: Array) -> None:
    """Allows for the error of the fitted turn, and for what missing the turn has done."""
    newest, since = f.first_landmark - 6, 0.5 * (f.keyframes.times[-1] - f.keyframes.times[-2])
    turned, pushed = np.zeros((2, len(f.P), 3))
    turned[ATTITUDE] = turned[newest : newest + 3] = _LEFT * math.hypot(*turn) * so3.I3
    # Ever since, the tilt that was missed has passed some of gravity off as an acceleration.
    pushed[VELOCITY] = math.hypot(*turn[:2]) * GRAVITY * since * np.diag([1.0, 1.0, 0.0])
    pushed[POSITION] = pushed[newest + 3 : newest + 6] = 0.5 * since * pushed[VELOCITY]
    f.P += turned @ turned.T + pushed @ pushed.T
