"""The three stages chained in one process, as the nodes chain them over ROS."""

import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator

from vslam_observer_ros.egomotion.egomotion import Egomotion
from vslam_observer_ros.measurements import (
    Bearings,
    Calibration,
    Estimate,
    Frame,
    Keypoints,
    Measurement,
    Motion,
)
from vslam_observer_ros.observer.observer import Observer
from vslam_observer_ros.observer.pairing import Pairing
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.tracker.tracker import Tracker

_STAGES = "tracker", "egomotion", "observer", "recognition", "survey"


class Pipeline:
    """Tracker, egomotion and observer. Bearings may be given in place of frames."""

    def __init__(
        self, parameters: Parameters, on_bearings: Callable[[Bearings], None] | None = None
    ) -> None:
        self._on_bearings = on_bearings
        self.tracker = Tracker(parameters)
        self.egomotion = Egomotion(parameters)
        self.observer = Observer(parameters)
        self.describe: Callable[[Motion], Keypoints | None] = self.tracker.describe
        self.frames = 0
        self.estimating = True  # or else it only tracks
        self.seconds = dict.fromkeys(_STAGES, 0.0)
        self._pairing = Pairing(parameters)

    @property
    def drops(self) -> Counter[str]:
        """Everything that was dropped, by reason."""
        return self.tracker.drops + self.egomotion.drops

    def run(self, measurements: Iterable[Measurement]) -> Iterator[Estimate]:
        """The estimate of each frame, as soon as it is known."""
        for measurement in measurements:
            yield from self.add(measurement)
        yield from self._follow(self.egomotion.flush())

    def add(self, measurement: Measurement) -> list[Estimate]:
        """Takes a measurement, and returns the estimates that it completes."""
        if isinstance(measurement, Calibration):
            self.tracker.calibrate(measurement.camera)
            return []
        estimates = []
        if isinstance(measurement, Frame | Bearings):
            self.frames += 1
            bearings = self._track(measurement) if isinstance(measurement, Frame) else measurement
            if bearings is None:
                return []
            estimates = self._observe([bearings])
            if self._on_bearings:
                self._on_bearings(bearings)
            if isinstance(measurement, Frame) and self.estimating:
                start = time.perf_counter()
                self.observer.survey(self.tracker.survey())
                self.seconds["survey"] += time.perf_counter() - start
            measurement = bearings
        if not self.estimating:
            return estimates
        start = time.perf_counter()
        motions = self.egomotion.add(measurement)
        self.seconds["egomotion"] += time.perf_counter() - start
        return estimates + self._follow(motions)

    def _follow(self, motions: list[Motion]) -> list[Estimate]:
        """The pose of each motion comes first, and then its ground is looked for."""
        estimates = []
        for motion in motions:
            estimates += self._observe([motion])
            start = time.perf_counter()
            self.observer.recognise(self.describe(motion))
            self.seconds["recognition"] += time.perf_counter() - start
        return estimates

    def _track(self, frame: Frame) -> Bearings | None:
        start = time.perf_counter()
        bearings = self.tracker.track_or_drop(frame)
        self.tracker.finish_frame()
        self.seconds["tracker"] += time.perf_counter() - start
        return bearings

    def _observe(self, items: Iterable[Bearings | Motion]) -> list[Estimate]:
        start = time.perf_counter()
        pairs = (pair for item in items for pair in self._pairing.add(item))
        estimates = [estimate for pair in pairs if (estimate := self.observer.step(*pair))]
        if estimates:
            self.egomotion.guide(self.observer.navigator.guidance())
        self.seconds["observer"] += time.perf_counter() - start
        return estimates
