"""Accuracy on the real recordings."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from vslam_observer_ros.bench.common import Setup, in_parallel, table
from vslam_observer_ros.errors import InputError
from vslam_observer_ros.mapping.recognition.stored import write_map
from vslam_observer_ros.offline.data_sets import (
    OTHER_FEATURES,
    against_gps,
    euroc,
    fixed_wing_attitude,
    floor_heights,
    kitti_outage,
    kitti_with_gps,
    run_of,
)
from vslam_observer_ros.offline.run import Run
from vslam_observer_ros.parameters import files
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.parameters.values import updated
from vslam_observer_ros.recordings.recording import Choices

_NEVER = 1e6  # seconds
SHORT_START = 5.0  # seconds of GPS, in the clips that last under 20 s
_DRIVES = "kitti/*/*_sync"
_KARMA, _DJI = "GoPro Karma, along a sea cliff", "DJI Air 3, 50 m up"
# Each flight with no IMU: its video, the second from which GPS is withheld, and `--video-start`.
VIDEOS = {
    _DJI: ("dji/low.MP4", 25.0, None),
    "DJI Air 3, 120 m up": ("dji/high.MP4", 30.0, None),
    "Phantom 3 survey, first part": ("village/flight.mp4", 40.0, None),
    "Phantom 3 survey, second part": ("village/second.mp4", 30.0, None),
    "Phantom 4 Pro, over fields": ("fields/flight.mp4", 60.0, 0.0),
}
Inputs = tuple[Path, Parameters, Choices]


def video_inputs(video: Path, video_start: float | None = None) -> Inputs:
    """Returns a video with the rig.yaml beside it, and with its CSV log if it has no subtitles."""
    log = video.with_suffix(".csv")
    choices = Choices(telemetry=log if log.exists() else None, video_start=video_start)
    return video, files.load("", video.with_name("rig.yaml")), choices


def run_video(
    video: Path,
    outage: tuple[float, float] | None,
    stored: str = "",
    video_start: float | None = None,
) -> Run:
    """Runs such a video, perhaps on a stored map."""
    _, parameters, choices = video_inputs(video, video_start)
    return run_of(video, updated(parameters, {"map.load": stored}), outage, **vars(choices))


def short_clips(data: Path, preset: str = "") -> Iterator[tuple[str, Inputs]]:
    """Yields the recordings that have an IMU and GPS, by name."""
    if (folder := data / "karma").exists():
        parameters = files.load(preset, folder / "rig.yaml")
        parameters = updated(parameters, {"camera.calibration": str(folder / "camera.yaml")})
        yield (
            _KARMA,
            (folder / "karma.mp4", parameters, Choices(telemetry=folder / "telemetry.csv")),
        )
    for drive in sorted(data.glob(_DRIVES)):
        yield _car(drive), (drive, files.load(preset), Choices())


def _car(drive: Path) -> str:
    return f"Car, KITTI drive {drive.name.split('_')[-2]}"


def _stored_map_row(folder: Path) -> list[str]:
    with TemporaryDirectory() as scratch:
        write_map(stored := Path(scratch, "map.npz"), run_of(folder / "high.MP4").stored)
        errors = against_gps(run_video(folder / "low.MP4", (25.0, _NEVER), str(stored)))[0]
    measure = "Poses within 5 m, with no GPS from 25 s and the stored map of the flight at 120 m"
    return [_DJI, measure, f"{100 * (errors < 5.0).mean():.0f} %"]


def _other_rows(data: Path) -> Iterator[list[str]]:
    if (folder := data / "dji").exists():
        yield _stored_map_row(folder)
    for drive in sorted(data.glob(_DRIVES)):
        yield [_car(drive), "Error with GPS throughout", f"{kitti_with_gps(drive):.2f} m RMS"]
        measure = "Drift of the car's own measured velocity, integrated"
        yield [_car(drive), measure, f"{kitti_outage(drive)[1]:.1f} %"]
    if (folder := data / "euroc_mh01").exists():
        features = Parameters().tracker.features, *OTHER_FEATURES
        default, *others = in_parallel(partial(euroc, folder), features)
        name = "EuRoC MH01, 25 s indoors"
        yield [name, "Error from the truth after a rigid fit, with no GPS", f"{default:.2f} m RMS"]
        text = f"{min(others):.2f} to {max(others):.2f} m RMS"
        yield [name, "The same with other numbers of features", text]
    if (bag := data / "ardrone").exists():
        measure = "Distance of the map's points from the floor: median, 90th percentile"
        text = "{:.2f} m, {:.2f} m".format(*np.percentile(floor_heights(bag), [50, 90]))
        yield ["AR.Drone, indoors, with odometry", measure, text]
    if (log := data / "fixed_wing_log" / "flight_data.mat").exists():
        measure = "Roll, pitch and heading against a separate INS, less a constant"
        text = "{:.1f}°, {:.1f}°, {:.1f}° RMS".format(*fixed_wing_attitude(log))
        yield ["Fixed wing, with IMU and GPS but no camera", measure, text]


def real(setup: Setup) -> str:
    """Other measures on real recordings.

    [The scorecard](#scorecard) has the drift of these recordings. "Other numbers of features" sets
    `tracker.features` to six values from 135 to 165, which shows how much one run can scatter.
    """
    if not (rows := [*_other_rows(setup.data)]):
        raise InputError(f"there are no recordings in {setup.data}; name their folder with --data")
    return table(["Recording", "Measure", "Result"], rows)
