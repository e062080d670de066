"""Stages that die in flight and are started again, as their nodes would be."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

from vslam_observer_ros.egomotion.egomotion import Egomotion
from vslam_observer_ros.measurements import Bearings, Calibration, Frame, Measurement
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.pipeline.observer_stage import Observer
from vslam_observer_ros.pipeline.pipeline import Pipeline
from vslam_observer_ros.simulation.sensors import seconds


@dataclass(frozen=True)
class Restart:
    """A stage is away between two times, and then begins with no memory of its own."""

    stage: Literal["egomotion", "observer"]
    start: float
    end: float


def restarted(
    pipeline: Pipeline,
    parameters: Parameters,
    tracked: Iterable[Measurement],
    restarts: Sequence[Restart],
) -> Iterator[Measurement]:
    """The measurements to run ``pipeline`` on, whose stages are replaced as they go by."""
    away: set[str] = set()
    for item in tracked:
        if isinstance(item, Bearings):
            before, away = away, {r.stage for r in restarts if r.start <= seconds(item) < r.end}
            if "egomotion" in away:
                rig, pipeline.egomotion = pipeline.egomotion.rig, Egomotion(parameters)
                pipeline.egomotion.rig = rig  # TF hands it over again
            if "observer" in before - away:
                checkpoint, pipeline.observer = pipeline.observer.checkpoint(), Observer(parameters)
                pipeline.observer.resume(checkpoint)
        if "observer" not in away:
            yield item
        elif not isinstance(item, Frame | Calibration):
            pipeline.egomotion.add(item)
