"""Measures how well a dragged receiver would explain all that the filter has seen.

A filter that takes slowly dragged fixes is dragged with them, and never sees a large innovation.
So it carries, for each of several onset times, the response M of its estimate to a drag that began
then. This is Willsky and Jones's likelihood ratio test (IEEE TAC 1976) on Friedland's two-stage
filter. With C the drag's direct effect on a measurement, every update does

    g = C − H M      Λ += gᵀ S⁻¹ g      η += gᵀ S⁻¹ r      M += K g

Λ and η give the likelihood and the size of the drag, and M takes it back out of the estimate.
"""

from typing import NamedTuple

import numpy as np

from vslam_observer_ros.egomotion.filter.state import CORE, GPS_BIAS, POSITION
from vslam_observer_ros.explanations import AXES, DRAG_SIGMA, LIE, OWN_ERROR, most_crowded, radius
from vslam_observer_ros.geometry.arrays import Array, apply, norm

_ONSETS = 7
_PERIOD = 1.0  # seconds between new onsets
_OLDEST = 120.0  # seconds
_SIZE = 5  # a drag has a velocity along each axis, and an acceleration across the ground
_GROWTH = 0.1  # m/s², the deviation of that acceleration
_LIE = np.array([*DRAG_SIGMA, _GROWTH, _GROWTH])
_OWN = np.array([*AXES, 0.1, 0.1])  # the same for each m/s of an error of our own


class Drag(NamedTuple):
    """The likeliest drag."""

    odds: float  # the log of its odds against the innocent explanations
    age: float  # seconds since it began
    rate: Array  # m/s, by now
    error: Array  # what it has done to each state
    spread: Array  # the covariance of that error is this matrix times its transpose


class Onsets:
    """The response of one filter to a drag, for each onset."""

    def __init__(self) -> None:
        self.response = np.zeros((CORE, _SIZE * _ONSETS))  # M
        self._times = np.full(_ONSETS, np.inf)  # oldest first; an unused onset is never reached
        self._doubts = np.zeros(_ONSETS)  # m/s: the largest own error allowed for since each
        self._information = np.zeros((_ONSETS, _SIZE, _SIZE))  # Λ
        self._score = np.zeros((_ONSETS, _SIZE))  # η

    def clear(self) -> None:
        """Forgets every onset."""
        self._times[:] = np.inf
        self.response[:] = self._information[:] = self._score[:] = self._doubts[:] = 0.0

    def open(self, time: float) -> None:
        """Adds an onset if one is due, and drops an old one if there is no room."""
        times = self._times[np.isfinite(self._times)]
        if len(times) and time - times[-1] < _PERIOD:
            return
        if (k := len(times)) == _ONSETS:
            k = 0 if time - times[0] > _OLDEST else most_crowded([*(time - times), 0.0])
            for column in self._times, self._doubts, self._information, self._score:
                column[k:-1], column[-1] = column[k + 1 :], 0.0
            M = self.response
            M[:, _SIZE * k : -_SIZE], M[:, -_SIZE:], k = M[:, _SIZE * (k + 1) :], 0.0, -1
        self._times[k], self._doubts[k] = time, 0.0

    def on_position(self, time: float) -> Array:
        """Returns C for a fix of some time."""
        ages = np.maximum(time - self._times, 0.0)
        return _effect(ages, 0.5 * ages**2)

    def on_velocity(self, time: float) -> Array:
        """Returns C for a GPS velocity of some time."""
        return _effect(time >= self._times, np.maximum(time - self._times, 0.0))

    def update(self, g: Array, gain: Array, weight: Array, pull: Array) -> None:
        """Takes an update of the filter, with ``weight`` as S⁻¹ and ``pull`` as S⁻¹ r."""
        blocks = (g.T @ (weight @ g)).reshape(_ONSETS, _SIZE, _ONSETS, _SIZE)
        self._information += np.einsum("kikj->kij", blocks)
        self._score += (pull @ g).reshape(_ONSETS, _SIZE)
        self.response += gain @ g

    def weigh(self, time: float, doubt: float) -> tuple[Drag, float]:
        """Returns the likeliest drag, and the radius that holds every drag not ruled out.

        An error of our own motion looks just like a drag. Only the priors on their size tell them
        apart: ``doubt`` is the deviation of such an error in m/s, were it to begin now.
        """
        self._doubts = np.maximum(self._doubts, doubt)
        lie, drags, covariances = self._posterior(np.tile(_LIE, (_ONSETS, 1)))
        # A prior wider than the spoofer's would make our own error less likely, not more.
        own = self._posterior(np.minimum(np.outer(self._doubts, _OWN), _LIE))[0]
        odds = LIE + lie - np.logaddexp(0.0, OWN_ERROR + own.max())
        moved = self.response[POSITION] + self.response[GPS_BIAS]
        moved = moved.reshape(3, _ONSETS, _SIZE).transpose(1, 0, 2)
        sigmas = np.sqrt(np.abs(((moved @ covariances) * moved).sum(axis=(1, 2))))
        exposure = radius(norm(apply(moved, drags)), sigmas, odds)
        k = int(odds.argmax())
        columns = slice(_SIZE * k, _SIZE * (k + 1))
        rate, M = self.on_velocity(time)[:, columns] @ drags[k], self.response[:, columns]
        spread = M @ np.linalg.cholesky(covariances[k])
        return Drag(odds[k], time - self._times[k], rate, M @ drags[k], spread), exposure

    def _posterior(self, prior: Array) -> tuple[Array, Array, Array]:
        """Returns each onset's log likelihood ratio, and the mean and covariance of its drag."""
        covariances = np.linalg.inv(self._information + np.eye(_SIZE) / prior[:, None] ** 2)
        drags = apply(covariances, self._score)
        narrowing = np.linalg.slogdet(covariances)[1] - 2.0 * np.log(prior).sum(axis=1)
        return 0.5 * ((drags * self._score).sum(axis=1) + narrowing), drags, covariances


def _effect(of_velocity: Array, of_acceleration: Array) -> Array:
    """Returns a matrix with three rows, from what each onset's two terms are multiplied by."""
    C = np.zeros((3, _ONSETS, _SIZE))
    C[(0, 1, 2), :, (0, 1, 2)], C[(0, 1), :, (3, 4)] = of_velocity, of_acceleration
    return C.reshape(3, -1)
