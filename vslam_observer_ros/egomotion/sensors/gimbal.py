"""The knowledge that a gimbal keeps the camera level; see "A level gimbal" in docs/filter.md."""

import math

import numpy as np

from vslam_observer_ros.egomotion.filter.filter import Filter
from vslam_observer_ros.egomotion.filter.state import ATTITUDE, CORE, MOUNT
from vslam_observer_ros.geometry import so3
from vslam_observer_ros.geometry.arrays import Array

_SIGMA = 0.004  # radians, by which a gimbal's horizon wanders
_MEMORY = 1.0  # seconds for which that error lasts
_GATE = 3.5  # deviations
_LEAST_ROLL = 0.035  # radians; less is rather a wrong pitch, which the first turn shows as a roll
_MOST_RATE = 0.02  # rad/s at which a gimbal's horizon moves
_BANK_SIGMA = 0.2  # radians, of an airframe that has passed for a gimbal
_MOVED = 0.3  # radians by which the pilot may have tilted it
_REFUSAL_MEMORY, _MAX_REFUSED = 5.0, 0.3  # seconds, and the share of them, for no gimbal at all


def predicted_tilt(f: Filter) -> tuple[Array, Array]:
    """The world's up along the body's x and y, which a level body has as zero, and the Jacobian."""
    H = np.zeros((2, CORE))
    H[:, ATTITUDE] = (f.R.T @ so3.skew(so3.I3[2]))[:2]
    return f.R[2, :2], H


class Gimbal:
    """Holds the body level for as long as the images agree that it is."""

    def __init__(self, likely: bool = True) -> None:
        # The recent share of rolls that a gimbal would not have let through.
        self._refused = float(not likely)

    def hold(self, f: Filter) -> None:
        """Levels a predicted attitude before the images are used, if there has been a gimbal."""
        if self._refused < 0.1 * _MAX_REFUSED:
            tilt, H = predicted_tilt(f)
            f.update(H, -tilt, (2.0 * _SIGMA) ** 2)

    def apply(self, f: Filter, interval: float) -> None:
        """Uses it, ``interval`` seconds after the last time."""
        (tilt, H), variance = predicted_tilt(f), _SIGMA**2 * max(1.0, _MEMORY / interval)
        spread = np.sqrt((H @ f.P[:CORE, :CORE] @ H.T).diagonal() + _SIGMA**2)
        pitched, rolled = np.abs(tilt) > np.maximum(_GATE * spread, (0.0, _LEAST_ROLL))
        if len(f.keyframes) > 1:  # an airframe rocks, whatever its mean attitude
            rolled |= math.dist(*f.keyframes.R[-2:, 2]) > _SIGMA + _MOST_RATE * interval
        believed = self._refused <= _MAX_REFUSED
        self._refused += (rolled - self._refused) * min(interval, _MEMORY) / _REFUSAL_MEMORY
        if believed and self._refused > _MAX_REFUSED:  # the tilt has rested on a false belief
            for axis in so3.I3[:2]:
                f.widen_rotation(axis, _BANK_SIGMA)
        if rolled or self._refused > _MAX_REFUSED:
            return
        if pitched:  # the camera stays as the images have it, and the mount takes the pitch
            N = np.zeros(len(f.P))
            N[ATTITUDE], N[MOUNT] = -f.R[:, 1], so3.I3[1]
            f.P += _MOVED**2 * np.outer(N, N)
        f.update(H, -tilt, variance, gate=None)
