"""The measure of each public recording, for the tests and for the `real` benchmark."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from scipy.integrate import cumulative_trapezoid

from vslam_observer_ros.files.tum import read_tum
from vslam_observer_ros.geometry import so3
from vslam_observer_ros.geometry.arrays import Array, norm
from vslam_observer_ros.measurements import SECOND, Fix, GpsVelocity, Imu
from vslam_observer_ros.offline.run import Outage, Run, run_recording
from vslam_observer_ros.parameters import files
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.parameters.values import updated
from vslam_observer_ros.recordings.autopilot_logs import Px4Log
from vslam_observer_ros.recordings.formats import open_recording
from vslam_observer_ros.recordings.recording import Choices
from vslam_observer_ros.simulation.logged import Sample, without_camera
from vslam_observer_ros.trajectories import metrics
from vslam_observer_ros.trajectories.trajectory import Trajectory

OTHER_FEATURES = (135, 140, 145, 155, 160, 165)
_FLYING = 12.0  # m/s
_TAKE_OFF, _LANDING = 339.0, 838.0  # seconds into the fixed wing's log


def run_of(
    path: Path,
    parameters: Parameters | None = None,
    outage: Outage | None = None,
    **choices: Any,
) -> Run:
    """Runs a recording. The keywords are those of ``Choices``."""
    parameters = parameters or Parameters()
    recording = open_recording(path, parameters, Choices(**choices))
    return run_recording(recording, parameters, outage)


def kitti_with_gps(drive: Path) -> float:
    """Metres RMS from the OXTS positions, with nothing fitted."""
    run = run_of(drive)
    assert run.gps
    return metrics.rms(metrics.position_errors(*metrics.associate(run.in_map, run.gps), "none"))


def kitti_outage(drive: Path, preset: str = "") -> tuple[float, float]:
    """The drift in percent with no GPS after 5 s; and that of OXTS's own velocity, integrated."""
    run = run_of(drive, files.load(preset), (5.0, 999.0))
    oxts = run.recording.reference
    assert oxts and run.outage
    velocities = [m.velocity for m in run.recording.measurements() if isinstance(m, GpsVelocity)]
    reckoned = Trajectory(
        oxts.stamps,
        cumulative_trapezoid(velocities, oxts.seconds(oxts.stamps[0]), axis=0, initial=0),
    )
    ours, theirs = (
        metrics.drift(*metrics.associate(track, oxts), *run.outage)
        for track in (run.in_map, reckoned)
    )
    return 100 * ours[0] / ours[1], 100 * theirs[0] / theirs[1]


def euroc(folder: Path, features: int = Parameters().tracker.features) -> float:
    """Metres RMS from the truth after a rigid fit."""
    run = run_of(folder, updated(Parameters(), {"tracker.features": features}))
    pair = metrics.associate(run.in_map, read_tum(folder / "truth.tum"))
    return metrics.rms(metrics.position_errors(*pair, "rigid"))


def floor_heights(bag: Path) -> Array:
    """The distance of each map point from a floor at z = 0."""
    return np.abs(run_of(bag).points.positions[:, 2])


def _fixed_wing_samples(times: Array, imu: Array, places: Array, ned: Array) -> list[Sample]:
    """Converts the columns of a log whose z axes point down, and which repeats each fix."""
    samples: list[Sample] = []
    for k, stamp in enumerate(((times + 1.0) * SECOND).round().astype(np.int64).tolist()):
        samples.append(Imu(stamp, so3.R_FLU_FRD @ imu[k, :3], so3.R_FLU_FRD @ imu[k, 3:]))
        if k and places[k].any() and (places[k] != places[k - 1]).any():
            samples += [Fix(stamp, places[k]), GpsVelocity(stamp, so3.R_ENU_NED @ ned[k])]
    return samples


def _case_study(log: dict[str, Array]) -> list[Sample]:
    places = log["gps_pos_lla"] * (np.degrees(1.0), np.degrees(1.0), 1.0)
    return _fixed_wing_samples(log["imu"][:, 0], log["imu"][:, 1:], places, log["gps_vel_ned"])


def logged_samples(path: Path) -> list[Sample]:
    """Returns the IMU and GPS of a PX4 log, or of a fixed wing's MATLAB file while it flies."""
    if path.suffix == ".ulg":
        read = [sample for sample in Px4Log(path) if isinstance(sample, Sample)]
        middle = read[len(read) // 2].stamp  # one of the logs has a wild stamp
        return [sample for sample in read if abs(sample.stamp - middle) < 3600 * SECOND]
    log = scipy.io.loadmat(path, simplify_cells=True)
    if columns := log.get("flight_data"):
        groups = "p q r ax ay az", "lat lon alt", "vn ve vd"
        tables = (np.column_stack([columns[name] for name in group.split()]) for group in groups)
        samples = _fixed_wing_samples(columns["time"], *tables)
    else:
        samples = _case_study(log)
    fast = [m.stamp for m in samples if isinstance(m, GpsVelocity) and norm(m.velocity) > _FLYING]
    return [sample for sample in samples if fast[0] <= sample.stamp <= fast[-1]]


def fixed_wing_attitude(path: Path) -> Array:
    """Degrees RMS in roll, pitch and heading from a separate INS, less a constant.

    It has no images.
    """
    log, errors = scipy.io.loadmat(path), []
    for stamp, R, _ in without_camera(_case_study(log), 0.1):
        if _TAKE_OFF <= (t := stamp / SECOND - 1.0) <= _LANDING:
            row = log["imu"][:, 0].searchsorted(t - 1e-6)
            theirs = np.radians([log[name][row, 0] for name in ("roll", "pitch", "yaw")])
            errors.append(so3.to_rpy(so3.R_ENU_NED @ R @ so3.R_FLU_FRD) - theirs)
    turns = np.exp(1j * np.array(errors))
    return np.degrees(np.sqrt((np.angle(turns / turns.mean(axis=0)) ** 2).mean(axis=0)))


def against_gps(run: Run) -> tuple[Array, float]:
    """Each pose's distance from GPS with nothing fitted, and the drift in the outage in percent."""
    assert run.gps
    pair = metrics.associate(run.in_map, run.gps)
    worst, distance = metrics.drift(*pair, *(run.outage or (0, 1)))
    return norm(pair[0].positions - pair[1].positions), 100 * worst / distance


def karma(folder: Path, outage: Outage | None = None, features: int = 0, preset: str = "") -> Run:
    """The GoPro Karma's clip."""
    parameters = files.load(preset, folder / "rig.yaml")
    values = {
        "camera.calibration": str(folder / "camera.yaml"),
        "tracker.features": features or parameters.tracker.features,
    }
    parameters = updated(parameters, values)
    return run_of(folder / "karma.mp4", parameters, outage, telemetry=folder / "telemetry.csv")


def karma_drift(job: tuple[Path, float, int]) -> float:
    """In percent, with no GPS from a time on and so many features."""
    folder, start, features = job
    return against_gps(karma(folder, (start, 999.0), features))[1]
