"""What the pilot is told: a few words on each change, and not too often."""

from typing import NamedTuple

from vslam_observer_ros.health import Concern, Gps, Health, State

_LEAST_INTERVAL = 2.0  # seconds between messages
_SETTLED = 0.4  # seconds that a change must last; one stray fix is not worth a message
_REHEARSAL_PERIOD = 5.0  # seconds
_CRITICAL, _WARNING, _NOTICE = 2, 4, 5  # as MAVLink numbers them
_SEVERITIES = {State.GOOD: _NOTICE, State.DEGRADED: _WARNING, State.LOST: _CRITICAL}
_STANDINGS = {Gps.ABSENT: "no GPS", Gps.USED: "GPS used", Gps.REFUSED: "GPS REFUSED"}
_UNCHECKED = "VSLAM: on plain GPS, nothing checks it yet"
_DISAGREES = "VSLAM: on plain GPS, and the camera disagrees"


class Announcement(NamedTuple):
    """At most the 49 characters that one STATUSTEXT holds."""

    severity: int
    text: str


class Announcer:
    """A change that comes too soon waits, so the last message is always the present state."""

    def __init__(self) -> None:
        self._said = self._pending = ""
        self._said_at = self._changed_at = -_REHEARSAL_PERIOD

    def step(self, health: Health, now: float, unchecked: bool = False) -> Announcement | None:
        """Takes the newest health, at a time in seconds.

        ``unchecked`` means that the autopilot is on the receiver's own solution.
        """
        gps, error = _STANDINGS[health.gps], health.withheld_error
        if Concern.GPS_WITHHELD in health.concerns:
            gps = "GPS withheld"
        elif health.gps is Gps.USED and Concern.GPS_JUMPED in health.concerns:
            gps = "GPS JUMPED"
        state = "LOST" if health.state is State.LOST else health.state.value
        words = f"VSLAM {state}, {gps}"
        if unchecked:
            words = _DISAGREES if health.gps is Gps.REFUSED else _UNCHECKED
        if words != self._pending:
            self._pending, self._changed_at = words, now
        silent_for = now - self._said_at
        is_news = words != self._said and now - self._changed_at >= _SETTLED
        repeats = error is not None and silent_for >= _REHEARSAL_PERIOD
        if silent_for < _LEAST_INTERVAL or not (is_news or repeats):
            return None
        self._said, self._said_at = words, now
        if unchecked:
            return Announcement(_WARNING, words)
        figure = f"+-{min(health.protection, 9999):.0f}m" if error is None else f"off {error:.1f}m"
        severity = _CRITICAL if health.gps is Gps.REFUSED else _SEVERITIES[health.state]
        return Announcement(severity, f"{words}, {figure}")
