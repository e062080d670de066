"""The three stages chained in one process, as the nodes chain them over ROS."""

import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from vslam_observer_ros.egomotion.egomotion import Egomotion, Input
from vslam_observer_ros.measurements import (
    Bearings,
    Calibration,
    Estimate,
    Frame,
    Keypoints,
    Measurement,
    Motion,
    Skipped,
)
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.pipeline.observer_stage import Observer
from vslam_observer_ros.pipeline.pairing import Pairing
from vslam_observer_ros.tracker.tracker import Tracker

_STAGES = "tracker", "egomotion", "observer", "recognition", "survey"


class Pipeline:
    """Tracker, egomotion and observer. Bearings may be given in place of frames."""

    def __init__(
        self, parameters: Parameters, on_tracked: Callable[[Bearings | Skipped], None] | None = None
    ) -> None:
        self.on_tracked = on_tracked
        self.tracker = Tracker(parameters)
        self.egomotion = Egomotion(parameters)
        self.observer = Observer(parameters)
        self.describe: Callable[[Motion], Keypoints | None] = self.tracker.describe
        self.survey: Callable[[], Bearings | None] = self.tracker.survey
        self.frames = 0
        self.estimating = True  # or else it only tracks
        self.seconds = dict.fromkeys(_STAGES, 0.0)
        self._pairing = Pairing(parameters)

    @property
    def drops(self) -> Counter[str]:
        """Everything that was dropped, by reason."""
        return self.tracker.drops + self.egomotion.drops + self.observer.drops

    def run(self, measurements: Iterable[Measurement]) -> Iterator[Estimate]:
        """The estimate of each frame, as soon as it is known."""
        for measurement in measurements:
            yield from self.add(measurement)
        yield from self.flush()

    def flush(self) -> list[Estimate]:
        """The estimates of the frames that still wait, at the end of a recording."""
        return self._follow(self.egomotion.flush())

    def add(self, measurement: Measurement) -> list[Estimate]:
        """Takes a measurement, and returns the estimates that it completes."""
        if isinstance(measurement, Calibration):
            self.tracker.calibrate(measurement.camera)
            return []
        if not isinstance(measurement, Frame | Bearings):
            return self._estimate(measurement)
        self.frames += 1
        seen = self._track(measurement) if isinstance(measurement, Frame) else measurement
        if seen is None:
            return []
        if self.on_tracked:
            self.on_tracked(seen)
        estimates = self._observe([seen]) if isinstance(seen, Bearings) else []
        if isinstance(measurement, Frame) and isinstance(seen, Bearings) and self.estimating:
            with self._timing("survey"):
                self.observer.survey(self.survey())
        return estimates + self._estimate(seen)

    def _track(self, frame: Frame) -> Bearings | Skipped | None:
        with self._timing("tracker"):
            seen = self.tracker.track_or_drop(frame)
            self.tracker.finish_frame()
        return seen

    def _estimate(self, measurement: Input) -> list[Estimate]:
        start = time.perf_counter()  # a context manager costs too much for each IMU sample
        motions = self.egomotion.add(measurement) if self.estimating else []
        self.seconds["egomotion"] += time.perf_counter() - start
        return self._follow(motions)

    def _follow(self, motions: list[Motion]) -> list[Estimate]:
        """The pose of each motion comes first, and then its ground is looked for."""
        estimates = []
        for motion in motions:
            estimates += self._observe([motion])
            if not motion.carried:
                self.tracker.pace.hear(motion)
                with self._timing("recognition"):
                    self.observer.recognise(self.describe(motion))
        return estimates

    def _observe(self, items: Iterable[Bearings | Motion]) -> list[Estimate]:
        with self._timing("observer"):
            pairs = (pair for item in items for pair in self._pairing.add(item))
            estimates = [estimate for pair in pairs if (estimate := self.observer.step(*pair))]
            if estimates:
                self.egomotion.guide(self.observer.navigator.guidance())
        return estimates

    @contextmanager
    def _timing(self, stage: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds[stage] += time.perf_counter() - start
