"""The supported Python interface; see docs/python.md."""

from collections.abc import Iterator
from pathlib import Path

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.measurements import Estimate
from vslam_observer_ros.offline.run import for_recording
from vslam_observer_ros.parameters import files
from vslam_observer_ros.pipeline import Pipeline
from vslam_observer_ros.recordings.formats import open_recording
from vslam_observer_ros.recordings.recording import Choices

__all__ = ["Estimate", "InputError", "estimates"]


def estimates(
    recording: str | Path,
    *,
    params: str | Path | None = None,
    preset: str = "",
    telemetry: str | Path | None = None,
) -> Iterator[Estimate]:
    """The estimate of each frame of a recording. The arguments are those of ``run``."""
    parameters = files.load(preset, Path(params) if params else None)
    choices = Choices(telemetry=Path(telemetry) if telemetry else None)
    source = open_recording(Path(recording), parameters, choices)
    return Pipeline(for_recording(parameters, source)).run(source.measurements())
