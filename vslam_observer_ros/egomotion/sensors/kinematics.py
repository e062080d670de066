"""The filter's prediction without an IMU: the velocity stays, unless something shows otherwise."""

import numpy as np

from vslam_observer_ros.egomotion.filter.filter import Filter
from vslam_observer_ros.egomotion.filter.state import POSITION, VELOCITY
from vslam_observer_ros.geometry import so3
from vslam_observer_ros.geometry.arrays import Array

# These are wide on purpose: the images must outweigh them in any manoeuvre.
FREE_ACCELERATION = 3.0  # m/s²/√Hz
_FREE_TURN = 0.3  # rad/√s
RATE_NOISE = 0.03  # rad/s


def predict(
    f: Filter,
    time: float,
    turn: Array = so3.I3,
    turn_variance: float | None = None,
    acceleration: float = FREE_ACCELERATION,
) -> None:
    """Moves on at a steady velocity, with a turn of the body that may be known."""
    dt = time - f.time
    F = np.eye(9)
    F[POSITION, VELOCITY] = dt * so3.I3
    q, attitude = acceleration**2 * dt, turn_variance or _FREE_TURN**2 * dt
    Q = np.kron([[attitude, 0, 0], [0, q * dt**2 / 3, q * dt / 2], [0, q * dt / 2, q]], so3.I3)
    f.advance(time, f.R @ turn, f.x[VELOCITY] * dt, f.x[VELOCITY].copy(), F, Q)
