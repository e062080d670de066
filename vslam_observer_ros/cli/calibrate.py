"""``calibrate``: a recording in, the camera's calibration and the rig's parameters out."""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory

from vslam_observer_ros.checks.rig_fit import HOW_TO_FLY
from vslam_observer_ros.cli.common import open_input, progress, say
from vslam_observer_ros.errors import InputError
from vslam_observer_ros.files.calibration import write_camera_info
from vslam_observer_ros.measurements import Measurement
from vslam_observer_ros.offline.calibrating import calibrate, nominal, tracks, uncalibrated
from vslam_observer_ros.offline.lessons import NOT_SHOWN, write_parameters
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.recordings.bag import bag_files
from vslam_observer_ros.recordings.video import Video

_CAMERA, _RIG = "camera.yaml", "rig.yaml"


def main(arguments: argparse.Namespace) -> int:
    """Runs the command."""
    folder = arguments.out
    _refuse_to_replace(arguments)
    items, parameters = _tracked(arguments)
    with progress(None, "solving", " passes") as bar:
        camera, found = calibrate(items, parameters, bar.update)
    _refuse_to_replace(arguments)
    write_camera_info(folder / _CAMERA, camera)
    values = {"camera.calibration": _CAMERA} | found.parameters
    write_parameters(folder / _RIG, uncalibrated(parameters), values)
    for name, text in found.rows.items():
        say(f"{name}: {text}")
    if NOT_SHOWN in found.rows.values():
        say(f"What is not shown is not written. {HOW_TO_FLY}; the mount and clock need an IMU.")
    if "camera.mount" in values and not any(values["camera.mount"][:3]):
        say("The camera's position is not measured: enter it as the start of camera.mount.")
    say(f"Wrote {folder / _CAMERA} and {folder / _RIG}. Give the second with --params.")
    return 0


def _refuse_to_replace(arguments: argparse.Namespace) -> None:
    for path in (arguments.out / _CAMERA, arguments.out / _RIG):
        if path.exists() and not arguments.force:
            raise InputError(f"{path} exists; choose another --out, or replace it with --force")


def _tracked(arguments: argparse.Namespace) -> tuple[list[Measurement], Parameters]:
    """Returns the recording's tracks and parameters."""
    with TemporaryDirectory() as scratch:
        path = arguments.recording
        is_video = path.is_file() and not bag_files(path) and path.name != "metadata.yaml"
        if is_video and not arguments.calibration:
            # A video is lined up with its log through some lens, and is read at that one's size.
            arguments.calibration = str(Path(scratch, _CAMERA))
            write_camera_info(Path(scratch, _CAMERA), nominal(*Video(path, lambda _: None).size))
        recording, parameters = open_input(arguments)
        with progress(recording.frames, "tracking") as bar:
            items = list(tracks(recording.measurements(), parameters, bar.update))
    for note in recording.notes:
        say(f"note: {note}")
    return items, parameters
