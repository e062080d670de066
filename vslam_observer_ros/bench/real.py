"""Accuracy on the real recordings."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from vslam_observer_ros.bench.common import Setup, in_parallel, table
from vslam_observer_ros.errors import InputError
from vslam_observer_ros.geometry.arrays import norm
from vslam_observer_ros.offline.data_sets import (
    OTHER_FEATURES,
    against_gps,
    euroc,
    fixed_wing_attitude,
    floor_heights,
    karma,
    karma_drift,
    kitti_outage,
    kitti_with_gps,
    run_of,
)
from vslam_observer_ros.offline.run import Run
from vslam_observer_ros.parameters import files
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.parameters.values import updated
from vslam_observer_ros.recognition.stored import write_map
from vslam_observer_ros.trajectories import metrics

_NEVER = 1e6  # seconds
_SHORT_START = 5.0  # seconds of GPS, in the clips that last under 20 s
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
_Outage = tuple[str, str, float, Callable[..., Run]]  # name, IMU or not, start, and how to run it


def run_video(
    video: Path,
    outage: tuple[float, float] | None,
    stored: str = "",
    video_start: float | None = None,
) -> Run:
    """Runs a video with the rig.yaml beside it, and with its CSV log if it has no subtitles."""
    parameters = updated(files.load("", video.with_name("rig.yaml")), {"map.load": stored})
    log = video.with_suffix(".csv")
    telemetry = log if log.exists() else None
    return run_of(video, parameters, outage, telemetry=telemetry, video_start=video_start)


def _outages(data: Path) -> Iterator[_Outage]:
    for name, (video, start, video_start) in VIDEOS.items():
        if (data / video).exists():
            yield name, "no", start, partial(run_video, data / video, video_start=video_start)
    for preset, suffix in (("", ""), ("paper", ", `paper` preset")):
        if (data / "karma").exists():
            run = partial(karma, data / "karma", preset=preset)
            yield _KARMA + suffix, "yes", _SHORT_START, run
        for drive in sorted(data.glob(_DRIVES)):
            run = partial(run_of, drive, files.load(preset))
            yield _car(drive) + suffix, "yes", _SHORT_START, run


def _car(drive: Path) -> str:
    return f"Car, KITTI drive {drive.name.split('_')[-2]}"


def _outage_row(job: _Outage) -> list[str | float]:
    name, imu, start, run_with = job
    run = run_with((start, _NEVER))
    assert run.gps and run.outage
    ours, theirs = metrics.associate(run.in_map, run.gps)
    worst, distance = metrics.drift(ours, theirs, *run.outage)
    sigmas = run.record.health["sigma"][run.in_map.stamps.searchsorted(ours.stamps)]
    inside = (norm(ours.positions - theirs.positions) < 3.0 * sigmas)[ours.stamps >= run.outage[0]]
    return [name, imu, f"{start:g}", distance, worst, 100 * worst / distance, 100 * inside.mean()]


def _dji_drift(job: tuple[Path, float]) -> float:
    folder, start = job
    return against_gps(run_video(folder / "low.MP4", (start, start + 60.0)))[1]


def _dji_rows(folder: Path) -> Iterator[list[str]]:
    drifts = in_parallel(_dji_drift, [(folder, start) for start in (25.0, 35.0, 45.0, 55.0)])
    measure = "Drift in 60 s without GPS, from 25, 35, 45 and 55 s"
    yield [_DJI, measure, ", ".join(f"{drift:.1f}" for drift in drifts) + " %"]
    with TemporaryDirectory() as scratch:
        write_map(stored := Path(scratch, "map.npz"), run_of(folder / "high.MP4").stored)
        errors = against_gps(run_video(folder / "low.MP4", (25.0, _NEVER), str(stored)))[0]
    measure = "Poses within 5 m, with no GPS from 25 s and the stored map of the flight at 120 m"
    yield [_DJI, measure, f"{100 * (errors < 5.0).mean():.0f} %"]


def _other_rows(data: Path) -> Iterator[list[str]]:
    if (folder := data / "dji").exists():
        yield from _dji_rows(folder)
    if (folder := data / "karma").exists():
        drifts = in_parallel(karma_drift, [(folder, _SHORT_START, n) for n in OTHER_FEATURES])
        measure = "Drift with other numbers of features"
        yield [_KARMA, measure, f"{min(drifts):.1f} to {max(drifts):.1f} %"]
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
    """Real recordings.

    These are other people's recordings, each run once with its own calibration. They were also
    used in development, so they are not an independent test. In the first table GPS is withheld
    from the given second to the end, and the withheld fixes are the reference. The videos with no
    IMU have only about one frame a second, or fewer.

    The second table has other measures. "Other numbers of features" sets `tracker.features` to
    six values from 135 to 165, which shows how much one run can scatter. The Karma's clip lasts
    12 s, and half of its view is cloud and waves. KITTI's reference positions slide against its
    own measured velocity, and no dead reckoning can follow that.
    """
    outages, others = in_parallel(_outage_row, [*_outages(setup.data)]), [*_other_rows(setup.data)]
    if not outages and not others:
        raise InputError(f"there are no recordings in {setup.data}; name their folder with --data")
    header = [
        "Recording", "IMU", "No GPS from (s)", "Distance without GPS (m)", "Drift (m)", "Drift (%)",
        "Inside 3σ (%)",
    ]  # fmt: skip
    return f"{table(header, outages)}\n{table(['Recording', 'Measure', 'Result'], others)}"
