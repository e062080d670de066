"""The supported Python interface, which the package's top offers; see docs/python.md."""

import logging
import threading
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from pathlib import Path
from typing import Any

from threadpoolctl import ThreadpoolController

from vslam_observer_ros.errors import InputError, printable
from vslam_observer_ros.geometry.camera import Camera
from vslam_observer_ros.mapping.pointing import Spot, point_at, sight_of
from vslam_observer_ros.measurements import (
    Bearings,
    Calibration,
    Estimate,
    Fix,
    Frame,
    GpsVelocity,
    Imu,
    Measurement,
    Pressure,
)
from vslam_observer_ros.messages.door import Door, checked
from vslam_observer_ros.observer.group import Element
from vslam_observer_ros.observer.landmarks import Points
from vslam_observer_ros.observer.standalone import LandmarkObserver
from vslam_observer_ros.parameters import files
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.parameters.values import updated
from vslam_observer_ros.pipeline import pipeline

__all__ = [
    "Bearings", "Calibration", "Camera", "Element", "Estimate", "Fix", "Frame", "GpsVelocity",
    "Imu", "InputError", "LandmarkObserver", "Pipeline", "Pressure", "load_parameters",
    "open_recording",
]  # fmt: skip

_BLAS, _LIMITING = ThreadpoolController().select(user_api="blas"), threading.Lock()


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """Limits BLAS to one thread, and then restores the user's setting.

    The whole process shares the setting, so only one Python thread at a time may change it.
    """
    if not _LIMITING.acquire(blocking=False):
        yield
        return
    try:
        with _BLAS.limit(limits=1):
            yield
    finally:
        _LIMITING.release()


def load_parameters(
    file: str | Path | None = None, *, preset: str = "", values: Mapping[str, Any] | None = None
) -> Parameters:
    """The defaults, then a preset, a parameter file, and values by their dotted names."""
    return updated(files.load(preset, Path(file) if file else None), dict(values or {}))


def open_recording(
    path: str | Path, parameters: Parameters | None = None, *, telemetry: str | Path | None = None
) -> Iterator[Measurement]:
    """The measurements of anything that ``run`` reads, in order of arrival."""
    from vslam_observer_ros.recordings import formats, recording  # an aircraft may lack their needs

    choices = recording.Choices(telemetry=Path(telemetry) if telemetry else None)
    opened = formats.open_recording(Path(path), parameters or Parameters(), choices)
    for note in opened.notes:
        logging.getLogger("vslam_observer_ros").warning("%s", printable(note))
    return opened.measurements()


class Pipeline:
    """Tracker, egomotion and observer, as the three nodes chain them."""

    def __init__(self, parameters: Parameters | None = None) -> None:
        self._stages = pipeline.Pipeline(parameters or Parameters())
        self._door, self._drops = Door(), Counter[str]()

    def add(self, measurement: Measurement) -> list[Estimate]:
        """Takes a measurement, and returns the estimates that it completes."""
        item = self._door.stamped(measurement)
        try:
            item = checked(item)
        except InputError as error:
            self._drops[f"{type(item).__name__}: {error}"] += 1
            return []
        with _one_blas_thread():
            return [deepcopy(estimate) for estimate in self._stages.add(item)]

    def run(self, measurements: Iterable[Measurement]) -> Iterator[Estimate]:
        """The estimate of each frame, as soon as it is known."""
        for measurement in measurements:
            yield from self.add(measurement)
        with _one_blas_thread():
            last = [deepcopy(estimate) for estimate in self._stages.flush()]
        yield from last

    def map(self) -> Points:
        """The map so far, in ``map``."""
        return self._stages.observer.map()

    def locate(self, estimate: Estimate, x: float, y: float) -> Spot:
        """Where a pixel of that estimate's frame lies on the ground, by the map so far."""
        if (camera := self._stages.tracker.camera) is None:
            raise InputError("a pixel has no ray until there is a calibration")
        if estimate.origin is None and self._stages.observer.navigator.is_placed:
            raise InputError("that pose was not yet on the Earth, so it does not fit the map now")
        sight = sight_of(estimate, camera)
        return point_at(sight, camera, (x, y), self.map().positions, estimate.origin)

    @property
    def drops(self) -> Mapping[str, int]:
        """How many measurements were dropped, by reason."""
        return self._stages.drops + self._drops
