"""Records the filter's slow states through a flight, each with its deviation."""

from collections.abc import Iterable

import numpy as np

from vslam_observer_ros.egomotion.filter import state
from vslam_observer_ros.egomotion.filter.filter import Filter
from vslam_observer_ros.geometry import lens
from vslam_observer_ros.geometry.arrays import Array


def _each(name: str, first: int, parts: Iterable[str] = "xyz") -> dict[str, int]:
    return {name.format(part): first + k for k, part in enumerate(parts)}


STATES = {
    "focal length (log)": state.FOCAL_LENGTH,
    **_each("distortion {}", state.LENS.start + lens.DISTORTION.start, "12"),
    **_each("centre {} (focal lengths)", state.LENS.start + lens.CENTRE.start, "xy"),
    "readout (s)": state.READOUT,
    **_each("mount {} (rad)", state.MOUNT.start),
    "camera clock (s)": state.TIME_OFFSET,
    "GPS delay (s)": state.GPS_DELAY,
    **_each("gyro bias {} (rad/s)", state.GYRO_BIAS.start),
    **_each("accelerometer bias {} (m/s²)", state.ACCEL_BIAS.start),
    **_each("barometer {}", state.BAROMETER.start, ("offset (m)", "scale", "suction (s²/m)")),
}


class StateHistory:
    """Holds a row for each second of a flight: the time, the states, and their deviations."""

    def __init__(self) -> None:
        self._rows: list[Array] = []

    def add(self, time: float, f: Filter) -> None:
        """Takes a row from a filter, if one is due."""
        if not self._rows or time > self._rows[-1][0] + 1.0:
            which = [*STATES.values()]
            sigmas = np.sqrt(np.abs(f.P.diagonal()[which]))
            self._rows.append(np.concatenate([[time], f.x[which], sigmas]))

    def of(self, name: str) -> tuple[Array, Array, Array]:
        """Returns the times, the values and the deviations of one state."""
        rows, k = np.reshape(self._rows, (-1, 1 + 2 * len(STATES))), [*STATES].index(name)
        return rows[:, 0], rows[:, 1 + k], rows[:, 1 + len(STATES) + k]
