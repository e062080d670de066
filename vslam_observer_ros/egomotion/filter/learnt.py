"""What one filter has learnt of the sensors, kept for the filter that starts after it."""

import numpy as np

from vslam_observer_ros.egomotion.filter.filter import Filter
from vslam_observer_ros.egomotion.filter.state import BIASES, CORE, LENS, READOUT, TIME_OFFSET

# The IMU's errors, the mount and the clock; then the lens and the shutter.
_LASTING = np.r_[BIASES.start : TIME_OFFSET + 1, LENS.start : READOUT + 1]
_OWN_SHARE = 0.02  # of a new filter's prior variance that stays, as the old one may have been wrong


class Learnt:
    """A copy of a filter's core states and their covariance."""

    def __init__(self, f: Filter) -> None:
        self._x, self._P = f.x.copy(), f.P[:CORE, :CORE].copy()

    def teach(self, f: Filter) -> None:
        """Puts the states that both filters estimate into a new one, in place of its priors."""
        both = _LASTING[self._P.diagonal()[_LASTING] * f.P.diagonal()[_LASTING] > 0.0]
        block = np.ix_(both, both)
        f.x[both], f.P[block] = self._x[both], self._P[block] + _OWN_SHARE * f.P[block]
