"""Records the filter's slow states through a flight, and plots each with its deviation."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from vslam_observer_ros.egomotion.filter import state
from vslam_observer_ros.geometry import lens
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.measurements import Measurement
from vslam_observer_ros.pipeline import Pipeline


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
_COLUMNS = 5


class SlowStates:
    """Holds a row for each second of a flight: the time, the states, and their deviations."""

    def __init__(self) -> None:
        self._rows: list[Array] = []

    def watch(self, items: Iterable[Measurement], pipeline: Pipeline) -> Iterator[Measurement]:
        """Passes on the measurements that ``pipeline`` is being run on."""
        which = [*STATES.values()]
        for item in items:
            yield item
            f = pipeline.egomotion.filter
            if f and (not self._rows or f.time > self._rows[-1][0] + 1.0):
                sigmas = np.sqrt(np.abs(f.P.diagonal()[which]))
                self._rows.append(np.concatenate([[f.time], f.x[which], sigmas]))

    def of(self, name: str) -> tuple[Array, Array, Array]:
        """Returns the times, the values and the deviations of one state."""
        rows, k = np.reshape(self._rows, (-1, 1 + 2 * len(STATES))), [*STATES].index(name)
        return rows[:, 0], rows[:, 1 + k], rows[:, 1 + len(STATES) + k]

    def plot(self, path: Path) -> None:
        """Writes a picture with a panel for each state."""
        figure = Figure((18, 11), layout="constrained")
        panels = figure.subplots(len(STATES) // _COLUMNS, _COLUMNS, sharex=True).ravel()
        for panel, name in zip(panels, STATES, strict=True):
            times, values, sigmas = self.of(name)
            panel.plot(times, values)
            panel.fill_between(times, values - sigmas, values + sigmas, alpha=0.3)
            panel.set_title(name)
        figure.supxlabel(f"seconds into {path.stem}; each band is ±σ")
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=80)
