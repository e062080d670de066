"""Tells tracks of still ground from those of what moves; see "Moving scenes" in docs/filter.md."""

from dataclasses import dataclass

import numpy as np

from vslam_observer_ros.egomotion.camera.tracks import Constraints
from vslam_observer_ros.egomotion.filter.filter import chi2_limit
from vslam_observer_ros.geometry.arrays import Array, median, transpose

GATE = 2.5  # deviations
MEASURED, BEHIND = 5.0, -3.0  # an inverse range in its own deviations
CLEAR_PARALLAX = 12.0  # pixels, with which every still feature has a range
_STEEP = 0.5  # the descent of a ray that surely meets the ground
_RELIEF = 1.5  # times nearer or further than the ground: more likely something moving along with us
_CLEAN = 0.85  # share of tracks that fit, above which they are not held against each other
_ROUNDS, _WORST_FIRST = 2, 0.3  # the last a share of the worst misfit, which inflates the others


@dataclass
class Screening:
    """The verdict on each of some tracks."""

    misfit: Array  # χ² for each degree of freedom
    usable: Array
    still: Array  # usable, and with parallax that shows it


def screen(c: Constraints, P: Array, descent: Array) -> Screening:
    """Holds each track against the prediction, the ground, and the other tracks.

    P is the covariance of the Jacobian's states, and ``descent`` is that of each feature's ray.
    """
    H, limit = c.jacobian, chi2_limit(c.dof, GATE)
    S = (H.reshape(-1, H.shape[2]) @ P).reshape(H.shape) @ transpose(H) + np.eye(H.shape[1])
    chi2 = (c.residual * np.linalg.solve(S, c.residual[..., None])[..., 0]).sum(axis=1)
    usable, measured = chi2 < limit, c.range_significance > MEASURED
    if clear := c.parallax > CLEAR_PARALLAX:
        usable &= c.range_significance > BEHIND
    if usable.mean() < _CLEAN:
        steep = usable & measured & (descent > _STEEP)
        if steep.sum() >= 5:
            level = c.inverse_range[steep] / descent[steep]
            usable[steep] = np.abs(np.log(level / median(level))) < np.log(_RELIEF)
        for _ in range(_ROUNDS):
            left = _left_by_update(c, P, usable)
            worst = (left / limit)[usable].max(initial=0)
            if not (far := usable & (left > max(1.0, _WORST_FIRST * worst) * limit)).any():
                break
            usable &= ~far
    # Flow that no range explains fits too, once the noise has grown; it must not count.
    return Screening(chi2 / c.dof, usable, usable & (measured | (not clear)))


def _left_by_update(c: Constraints, P: Array, usable: Array) -> Array:
    """Each track's squared residual, were the usable ones to update the filter."""
    information, pull = c.normal_equations(usable)
    change = P @ np.linalg.solve(np.eye(len(P)) + information @ P, pull)
    return ((c.residual - c.jacobian @ change) ** 2).sum(axis=1)
