"""The filter's prediction without an IMU: the velocity stays, unless something shows otherwise."""

import numpy as np

from vslam_observer_ros.egomotion.filter.filter import Filter
from vslam_observer_ros.egomotion.filter.state import ATTITUDE, POSITION, VELOCITY
from vslam_observer_ros.geometry import so3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.geometry.geodesy import GRAVITY

# These are wide on purpose: the images must outweigh them in any manoeuvre.
FREE_ACCELERATION = 3.0  # m/s²/√Hz
FREE_TURN = 0.3  # rad/√s
_MOST_LEAN = 0.5  # the cosine of 60°
RATE_NOISE = 0.03  # rad/s


def predict(
    f: Filter,
    time: float,
    turn: Array = so3.I3,
    turn_variance: float | None = None,
    acceleration: float = FREE_ACCELERATION,
    lift: Array | None = None,
) -> None:
    """Moves on at a steady velocity, with a turn of the body that may be known.

    Wings and rotors ``lift`` along one direction in the body. If that is known, the aircraft keeps
    its climb and accelerates as it leans, which tells a turn of the camera from a shift.
    """
    dt = time - f.time
    F = np.eye(9)
    F[POSITION, VELOCITY] = dt * so3.I3
    kick = np.zeros(3)
    if lift is not None:
        up = f.R @ lift
        force = GRAVITY * up / max(up[2], _MOST_LEAN)
        kick[:2], F[VELOCITY, ATTITUDE][:2] = dt * force[:2], -dt * so3.skew(force)[:2]
    q, attitude = acceleration**2 * dt, turn_variance or FREE_TURN**2 * dt
    Q = np.kron([[attitude, 0, 0], [0, q * dt**2 / 3, q * dt / 2], [0, q * dt / 2, q]], so3.I3)
    f.advance(time, f.R @ turn, (f.x[VELOCITY] + 0.5 * kick) * dt, f.x[VELOCITY] + kick, F, Q)


def relocate(f: Filter, shift: Array) -> None:
    """Moves to where the landmarks have it. That says nothing of the velocity."""
    f.x[POSITION] += shift
    f.P[POSITION, POSITION] += np.outer(shift, shift)
