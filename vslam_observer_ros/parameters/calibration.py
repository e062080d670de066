"""The calibration file that the parameters name."""

from pathlib import Path

from vslam_observer_ros.files.calibration import CalibrationFile, read_calibration
from vslam_observer_ros.parameters.definition import Parameters


def declared_calibration(parameters: Parameters) -> CalibrationFile | None:
    """The camera in ``camera.calibration`` that is on ``topics.image``, if a file is named."""
    camera = parameters.camera
    if not camera.calibration:
        return None
    model = camera.distortion_model.removeprefix("auto")
    return read_calibration(
        Path(camera.calibration), camera.rectified, parameters.topics.image, model
    )
