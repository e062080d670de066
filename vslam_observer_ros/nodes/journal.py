"""What the observer node says in its log about the health of the pose. This needs no ROS."""

import math
from collections import Counter

from vslam_observer_ros.health import NO_CONCERN, Gps, Health, State
from vslam_observer_ros.measurements import MAX_FRAME_GAP, SECOND, Estimate

_SETTLED = SECOND  # for which a change must last to be worth a line
_START = 15.0  # seconds in which a pose that is not yet good is no cause for a warning


class Journal:
    """Gives one line for each change of health, and a summary of the whole run."""

    def __init__(self) -> None:
        self.poses = 0
        self._last: Estimate | None = None
        self._said: tuple[State, str] | None = None
        self._since = 0  # the last stamp at which that was true
        self._concerns, self._has_been_good = NO_CONCERN, False
        self._states: Counter[State] = Counter()
        self._seconds = self._refused = self._distance = 0.0

    def add(self, estimate: Estimate) -> tuple[bool, str] | None:
        """Takes each estimate. Returns what :meth:`news` does, once a change has lasted."""
        last, self._last, health = self._last, estimate, estimate.health
        self.poses += 1
        self._states[health.state] += 1
        if last and 0.0 < (step := (estimate.stamp - last.stamp) / SECOND) < MAX_FRAME_GAP:
            self._seconds += step
            self._refused += step * (health.gps is Gps.REFUSED)
            self._distance += math.dist(estimate.T_odom_body[:3, 3], last.T_odom_body[:3, 3])
        if (health.state, health.reason) == self._said:
            self._since = estimate.stamp
        return self.news(health) if abs(estimate.stamp - self._since) >= _SETTLED else None

    def news(self, health: Health) -> tuple[bool, str] | None:
        """Returns whether a change is a warning, and its line; or None if nothing has changed."""
        words, is_lost = (health.state, health.reason), health.state is State.LOST
        is_starting = not self._has_been_good and self._seconds < _START
        is_worse = bool(health.concerns & ~self._concerns)
        warns = is_lost or (is_worse and (health.gps is Gps.REFUSED or not is_starting))
        # The reasons change many times while the estimate starts.
        settles = is_starting and not warns and self._said and self._said[0] is health.state
        if words == self._said or settles:
            return None
        self._said, self._since = words, self._last.stamp if self._last else 0
        self._concerns, error = (
            health.concerns,
            f"its protection radius is {health.protection:.1f} m",
        )
        if health.state is State.GOOD:
            self._has_been_good = True
            return False, f"all is well: the pose is good, and {error}"
        advice = "Do not fly on it" if is_lost else f"It can be used, and {error}"
        return warns, f"the pose is {health.state.value}: {health.reason}. {advice}"

    def summary(self) -> str:
        """Returns the whole run in two or three sentences."""
        shares = ", ".join(f"{self._states[s] / self.poses:.0%} {s.value}" for s in State)
        text = (
            f"summary: {self.poses} poses over {self._seconds:.0f} s and {self._distance:.0f} m. "
            f"They were {shares}."
        )
        return text + f" GPS was refused for {self._refused:.1f} s." * bool(self._refused)
