"""Plots each of the filter's slow states through a flight, with its deviation."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from matplotlib.figure import Figure

from vslam_observer_ros.measurements import Measurement
from vslam_observer_ros.offline.slow_states import STATES, StateHistory
from vslam_observer_ros.pipeline.pipeline import Pipeline

_COLUMNS = 5


class SlowStates(StateHistory):
    """Watches a pipeline, and plots what it saw."""

    def watch(self, items: Iterable[Measurement], pipeline: Pipeline) -> Iterator[Measurement]:
        """Passes on the measurements that ``pipeline`` is being run on."""
        for item in items:
            yield item
            if f := pipeline.egomotion.filter:
                self.add(f.time, f)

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
