"""The gate that a GPS fix is held against."""

import numpy as np

from vslam_observer_ros.geometry.arrays import Array

SIGMAS = 3.5  # deviations by which a fix must miss
LATE_FIX = 0.25  # seconds by which a busy link may misplace one fix in time, which is no step
FAR_ORIGIN = 20e3  # metres by which a fix misses if the origin was of another place
_LEAST_GAP = 3.0  # metres, whatever a receiver states


def exceeds(
    innovations: Array, sigma: Array, across: Array | float = 0.0, up: Array | float | None = None
) -> Array:
    """Whether (..., 3) innovations are more than a receiver of some ``sigma`` errs by.

    The estimate may add so many metres ``across`` the ground, and ``up`` (by default as many).
    """
    _, level, vertical = np.maximum(SIGMAS * sigma, _LEAST_GAP)
    east, north, height = innovations.T
    return (np.hypot(east, north) > np.hypot(level, across)) | (
        np.abs(height) > np.hypot(vertical, across if up is None else up)
    )
