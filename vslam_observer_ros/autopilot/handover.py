"""Decides whether the autopilot gets the receiver's own solution or our estimate.

An estimate is at its weakest in a take-off: it has no heading, and the camera sees little. So the
receiver's solution is passed on until the estimate has agreed with it over a stretch of flight.
It is passed on again if the estimates fall behind, as on an overloaded computer.
"""

import math
from dataclasses import replace

from vslam_observer_ros.autopilot.feed import Feed, Sent, has_heading
from vslam_observer_ros.autopilot.solution import Solution
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.health import Gps, State
from vslam_observer_ros.measurements import SECOND, Estimate

CHECKED_DISTANCE = 20.0  # metres across the ground, over which fixes show a heading to about 5°
_RECEIVER_DELAY = 0.11  # seconds from a fix to its stamp, as both autopilots assume by default
_MOST_LAG = 0.5 * SECOND  # by which the newest estimate may trail the receiver
_OLDEST_FIX = 1.5 * SECOND  # a receiver that has been silent for longer has stopped


class Handover:
    """Takes the receiver's solutions and our estimates, and returns what to send for each."""

    def __init__(self, feed: Feed, gps_time_offset: float) -> None:
        self.feed = feed
        self.armed: bool | None = None  # None until the autopilot has said
        self.passes_on = False  # whether the receiver's solution is what is being sent
        self._offset = round((gps_time_offset or -_RECEIVER_DELAY) * SECOND)
        self._fix: Solution | None = None
        self._sent = 0
        self._followed: int | None = None  # the newest estimate's stamp, if it was using GPS
        self._agrees_from: Array | None = None

    def hear(self, fix: Solution | None) -> Solution | None:
        """Takes the receiver's solution, or None if it has no fix.

        The solution is returned if it should be sent at once, because the estimates are late.
        """
        self.feed.hear_altitude(None if fix is None else float(fix.place[2]))
        self._fix = fix = None if fix is None else replace(fix, stamp=fix.stamp + self._offset)
        if fix and self._sent - fix.stamp > _OLDEST_FIX:  # the clock was set back
            self._sent = 0
        tie, followed = self.feed.tie, self._followed
        if fix and tie and followed is not None and fix.stamp - followed > _MOST_LAG:
            tie.checked, self.passes_on, self._agrees_from = False, True, None
        return self._in_order(fix) if fix and self.passes_on else None

    def step(self, estimate: Estimate) -> Sent | Solution | None:
        """Returns what to send for an estimate: a pose of ours, the receiver's, or nothing."""
        ours, stamp = self.feed.step(estimate), estimate.stamp + self.feed.clock_offset
        self._followed = stamp if estimate.health.gps is Gps.USED else None
        fix = self._fix if self._fix and stamp - self._fix.stamp < _OLDEST_FIX else None
        self.passes_on = not self._is_checked(estimate, fix is not None) and fix is not None
        if not (fix and self.passes_on):
            return ours
        fix = fix.at(stamp)
        self.feed.put_at(fix.place, estimate)  # so that our output will begin where this one ends
        return self._in_order(fix)

    def _in_order(self, fix: Solution) -> Solution | None:
        """Returns the solution, unless a newer one has just been sent."""
        if fix.stamp <= self._sent:
            return None
        self._sent = fix.stamp
        return fix

    def _is_checked(self, estimate: Estimate, has_fix: bool) -> bool:
        """Returns whether the estimate has held up over enough of this flight.

        While the receiver has no fix, the autopilot is flying on the estimate, and that counts too.
        """
        tie, health, here = self.feed.tie, estimate.health, estimate.T_odom_body[:2, 3]
        if tie is None:
            return False
        agrees = health.gps is Gps.USED if has_fix else health.state is not State.LOST
        if self.armed is False and health.gps is Gps.USED:  # each take-off begins unchecked
            tie.checked = False
        if self.armed is False or not (agrees and has_heading(estimate)):
            self._agrees_from = None
        elif self._agrees_from is None:
            self._agrees_from = here
        elif math.dist(here, self._agrees_from) > CHECKED_DISTANCE:
            tie.checked |= health.state is State.GOOD or not has_fix
        return tie.checked
