"""Lets the images overrule a gyro that has missed a turn; see "Jolts" in docs/filter.md."""

import math

import numpy as np

from vslam_observer_ros.egomotion.filter.filter import Filter
from vslam_observer_ros.egomotion.filter.state import ATTITUDE, POSITION, VELOCITY
from vslam_observer_ros.geometry import so3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.geometry.geodesy import GRAVITY

_EXPLAINED = 0.9  # the share of the landmarks' χ² that one turn must account for


def missed_turn(H: Array, S: Array, residual: Array) -> float:
    """Returns the angle of the one turn that explains the landmarks' misfit, or zero if none does.

    This is a generalised likelihood ratio test. H is the Jacobian to the newest keyframe's
    attitude, and S is the covariance of the residual.
    """
    weighted = np.linalg.solve(S, np.column_stack([H, residual]))
    pull = residual @ weighted[:, :3]
    turn = np.linalg.solve(H.T @ weighted[:, :3], pull)
    return math.hypot(*turn) if turn @ pull > _EXPLAINED * (residual @ weighted[:, 3]) else 0.0


def allow_for_turn(f: Filter, angle: float) -> None:
    """Adds the uncertainty of a turn by about that angle, between the last two keyframes."""
    newest, since = f.first_landmark - 6, 0.5 * (f.keyframes.times[-1] - f.keyframes.times[-2])
    turn, push = np.zeros((2, len(f.P), 3))
    turn[ATTITUDE] = turn[newest : newest + 3] = angle * so3.I3
    # Ever since, the tilt that was missed has passed some of gravity off as an acceleration.
    push[VELOCITY] = angle * GRAVITY * since * np.diag([1.0, 1.0, 0.0])
    push[POSITION] = push[newest + 3 : newest + 6] = 0.5 * since * push[VELOCITY]
    f.P += turn @ turn.T + push @ push.T
