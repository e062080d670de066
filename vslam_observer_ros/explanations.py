"""The explanations for a gap between GPS and our own motion, with their priors.

Every decision about GPS compares the likelihoods below. docs/health.md describes the test.
Odds are kept as natural logarithms, and a deviation is for one horizontal axis.
"""

import math
from collections.abc import Sequence

import numpy as np

from vslam_observer_ros.geometry.arrays import Array

# The prior odds of each explanation, against "all is well".
NOISY = math.log(0.1)  # the receiver is noisier than it states
OWN_ERROR = math.log(0.01)  # our own motion is further off than its covariance says
LIE = math.log(0.001)  # the receiver is jammed or spoofed

VERDICT = math.log(99.0)  # the odds of a lie at which GPS is left out, and against one to return
RISK = math.log(1e-5)  # an explanation with lower odds is ruled out

DRAG_SIGMA = np.array([2.0, 2.0, 0.5])  # m/s, of a spoofer's drag: east, north and up
AXES = np.array([1.0, 1.0, 1.5])  # an innocent error is larger in height by this ratio
WANDER = 4.0  # metres by which multipath moves an honest receiver's fixes, beyond what it states
VELOCITY_WANDER = 1.5  # metres that the errors of an honest receiver's velocity add up to
UNSETTLED_SHARE = 0.6  # of its speed, by which an estimator may err until GPS has settled it
_LEAST_LIE, _LIE_SIZES = 5.0, 12.0  # a lie is equally likely to be 5 m, 5e m, ... or 5e¹² m


def innocence(gap: Array, variance: Array, own_error: float, by_velocity: float) -> float:
    """Returns the log of prior times likelihood for a gap, summed over the innocent explanations.

    ``variance`` is the gap's own if all is well. ``own_error`` is its deviation in metres if our
    motion has gone wrong. ``by_velocity`` is the gap that the receiver's velocity adds up to:
    multipath moves the fixes but hardly the velocity, so a gap in both is not noise.
    """
    share = min(by_velocity / (math.hypot(*gap[:2]) + 1e-9), 1.0)
    noisy = min(
        _gaussian(gap, variance + (WANDER * AXES) ** 2),
        _gaussian(share * gap * (1.0, 1.0, 0.0), variance + VELOCITY_WANDER**2),
    )
    wrong = _gaussian(gap, variance + (own_error * AXES) ** 2)
    return float(np.logaddexp.reduce([_gaussian(gap, variance), NOISY + noisy, OWN_ERROR + wrong]))


def guilt(gap: Array, variance: Array) -> float:
    """Returns the log of prior times likelihood for a gap, if the receiver lies."""
    return LIE - math.log(_LIE_SIZES * (float(gap @ gap) + variance[0] + _LEAST_LIE**2))


def _gaussian(gap: Array, variance: Array) -> float:
    """The log of a density over the ground, times 2π. The height counts only in the exponent."""
    return -0.5 * (float((gap**2 / variance).sum()) + math.log(variance[0] * variance[1]))


def radius(distance: Array, sigma: Array, odds: Array) -> float:
    """Returns the radius that holds every explanation which has not been ruled out.

    Each lies at a ``distance``, with ``sigma`` as the root of its position's summed variances. The
    less likely it is, the less of its tail has to be covered.
    """
    margin = np.minimum(odds, 0.0) - RISK
    return float((distance + sigma * np.sqrt(np.abs(margin)))[margin > 0.0].max(initial=0.0))


def most_crowded(ages: Sequence[float]) -> int:
    """Returns the onset to drop, so that the rest stay spaced in proportion to their age.

    The ages are in seconds, oldest first. The first and the last are always kept.
    """
    return min(range(1, len(ages) - 1), key=lambda k: (ages[k - 1] + 1.0) / (ages[k + 1] + 1.0))
