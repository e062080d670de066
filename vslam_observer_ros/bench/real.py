"""Accuracy on the real recordings."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import scipy.io
from scipy.integrate import cumulative_trapezoid

from vslam_observer_ros.bench.common import Setup, in_parallel, table
from vslam_observer_ros.egomotion.egomotion import Egomotion
from vslam_observer_ros.files.tum import read_tum
from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.geometry.arrays import Array, norm
from vslam_observer_ros.measurements import SECOND, Bearings, Fix, GpsVelocity, Imu, Mount
from vslam_observer_ros.offline.run import Outage, Run, run_recording
from vslam_observer_ros.parameters import files
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.parameters.values import updated
from vslam_observer_ros.recognition.stored import write_map
from vslam_observer_ros.recordings.formats import open_recording
from vslam_observer_ros.recordings.recording import Choices
from vslam_observer_ros.trajectories import metrics
from vslam_observer_ros.trajectories.trajectory import Trajectory

_FEATURES, OTHER_FEATURES = Parameters().tracker.features, (135, 140, 145, 155, 160, 165)
_AIRBORNE = (339.0, 838.0)


def _run(path: Path, outage: Outage | None = None, preset: str = "") -> Run:
    parameters = files.load(preset)
    return run_recording(open_recording(path, parameters, Choices()), parameters, outage)


def kitti_with_gps(drive: Path) -> float:
    """Metres RMS from the OXTS positions, with nothing fitted."""
    run = _run(drive)
    assert run.gps
    return metrics.rms(metrics.position_errors(*metrics.associate(run.in_map, run.gps), "none"))


def kitti_outage(drive: Path, preset: str = "") -> tuple[float, float]:
    """The drift in percent with no GPS after 5 s; and that of OXTS's own velocity, integrated."""
    run = _run(drive, (5.0, 999.0), preset)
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


def euroc(folder: Path) -> float:
    """Metres RMS from the truth after a rigid fit."""
    pair = metrics.associate(_run(folder).in_map, read_tum(folder / "truth.tum"))
    return metrics.rms(metrics.position_errors(*pair, "rigid"))


def floor_heights(bag: Path) -> Array:
    """The distance of each map point from a floor at z = 0."""
    return np.abs(_run(bag).points.positions[:, 2])


def fixed_wing_attitude(path: Path) -> Array:
    """Degrees RMS in roll, pitch and heading from a separate INS, less a constant.

    It has no images.
    """
    log = scipy.io.loadmat(path)
    egomotion = Egomotion(updated(Parameters(), {"imu.axes": "frd", "gps.velocity_frame": "ned"}))
    egomotion.add(Mount(0, "camera", se3.pose(so3.R_FLU_OPTICAL)))
    rows, errors = {}, []
    for k, (t, *sample) in enumerate(log["imu"]):
        stamp = round((t + 1.0) * SECOND)
        motions = egomotion.add(Imu(stamp, np.array(sample[:3]), np.array(sample[3:])))
        place = log["gps_pos_lla"][k]
        if k and place.any() and (place != log["gps_pos_lla"][k - 1]).any():
            motions += egomotion.add(Fix(stamp, np.append(np.degrees(place[:2]), place[2])))
            motions += egomotion.add(GpsVelocity(stamp, log["gps_vel_ned"][k]))
        if k % 5 == 0:
            rows[stamp] = k
            motions += egomotion.add(
                Bearings(
                    stamp, np.zeros(0, np.uint32), np.zeros((0, 3)), np.zeros(0, np.uint32), 1.0
                )
            )
        for motion in motions:
            if _AIRBORNE[0] <= t <= _AIRBORNE[1]:
                angles = so3.to_rpy(so3.R_ENU_NED @ motion.T_world_body[:3, :3] @ so3.R_FLU_FRD)
                errors.append(
                    angles
                    - np.radians(
                        [log[name][rows[motion.stamp], 0] for name in ("roll", "pitch", "yaw")]
                    )
                )
    turns = np.exp(1j * np.array(errors))
    return np.degrees(np.sqrt((np.angle(turns / turns.mean(axis=0)) ** 2).mean(axis=0)))


def _against_gps(run: Run) -> tuple[Array, float]:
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
    choices = Choices(telemetry=folder / "telemetry.csv")
    return run_recording(
        open_recording(folder / "karma.mp4", parameters, choices), parameters, outage
    )


def karma_drift(job: tuple[Path, float, int]) -> float:
    """In percent, with no GPS from a time on and so many features."""
    folder, start, features = job
    return _against_gps(karma(folder, (start, 999.0), features))[1]


def _karma_rows(folder: Path) -> list[list[str]]:
    """The clip is short, so other numbers of features show its scatter."""
    name, rows = "GoPro Karma, 12 s", []
    for start in (5.0, 3.0):
        jobs = [(folder, start, features) for features in (_FEATURES, *OTHER_FEATURES)]
        default, *others = in_parallel(karma_drift, jobs)
        measure = f"Drift with no GPS from {start:g} s; and with other numbers of features"
        rows.append([name, measure, f"{default:.1f} %; {min(others):.1f} to {max(others):.1f} %"])
        drift = _against_gps(karma(folder, (start, 999.0), preset="paper"))[1]
        rows.append([name, "The same with the `paper` preset", f"{drift:.1f} %"])
    return [*rows, [name, "Map points", str(len(karma(folder).points.colours))]]


def _dji(job: tuple[Path, Outage, str]) -> list[float]:
    """The drift, the share of poses inside 3σ and within 5 m, and the error at the end."""
    folder, outage, stored = job
    parameters = updated(files.load("", folder / "rig.yaml"), {"map.load": stored})
    run = run_recording(
        open_recording(folder / "low.MP4", parameters, Choices()), parameters, outage
    )
    errors, drift = _against_gps(run)
    inside = errors < 3.0 * run.record.health["sigma"][: len(errors)]
    return [drift, 100 * float(inside.mean()), 100 * float((errors < 5.0).mean()), errors[-1]]


def _dji_rows(folder: Path) -> list[list[str]]:
    with TemporaryDirectory() as scratch:
        write_map(stored := Path(scratch, "map.npz"), _run(folder / "high.MP4").stored)
        jobs = [(folder, (start, start + 60.0), "") for start in (25.0, 35.0, 45.0, 55.0)]
        jobs += [(folder, (25.0, 999.0), path) for path in ("", str(stored))]
        *outages, alone, mapped = in_parallel(_dji, jobs)
    name = "DJI Air 3, 50 m, 1 Hz, no IMU"
    return [
        [
            name,
            "Drift in 60 s from 25, 35, 45 and 55 s",
            ", ".join(f"{o[0]:.1f}" for o in outages) + " %",
        ],
        [name, "Poses inside 3σ, in the worst of those", f"{min(o[1] for o in outages):.0f} %"],
        [name, "Error at the end, with no GPS from 25 s", f"{alone[3]:.1f} m"],
        [name, "The same with the high flight's map: poses within 5 m", f"{mapped[2]:.0f} %"],
    ]


def real(setup: Setup) -> str:
    """Every real recording that is there, with default parameters."""
    data, rows = setup.data, []
    for drive in sorted(data.glob("kitti/*/*_sync")):
        ours, theirs = kitti_outage(drive)
        name = f"KITTI {drive.name}"
        rows.append(
            [name, "With GPS, from OXTS, nothing fitted", f"{kitti_with_gps(drive):.2f} m RMS"]
        )
        rows.append([name, "Drift with `--gps-outage 5:999`", f"{ours:.1f} %"])
        drift = kitti_outage(drive, "paper")[0]
        rows.append([name, "The same with the `paper` preset", f"{drift:.1f} %"])
        rows.append([name, "The same for OXTS's own velocity, integrated", f"{theirs:.1f} %"])
    if (folder := data / "karma").exists():
        rows += _karma_rows(folder)
    if (folder := data / "dji").exists():
        rows += _dji_rows(folder)
    if (folder := data / "euroc_mh01").exists():
        rows.append(["EuRoC MH01, 25 s", "No GPS, rigid fit", f"{euroc(folder):.3f} m RMS"])
    if (bag := data / "ardrone").exists():
        heights = floor_heights(bag)
        text = "{:.2f} m, {:.2f} m".format(*np.percentile(heights, [50, 90]))
        rows.append(
            ["AR.Drone, odometry", f"Floor height of {len(heights)} points: median, 90th", text]
        )
    if (log := data / "fixed_wing_log" / "flight_data.mat").exists():
        text = "{:.1f}°, {:.1f}°, {:.1f}° RMS".format(*fixed_wing_attitude(log))
        rows.append(
            [
                "Fixed wing, IMU and GPS only",
                "Roll, pitch, heading from an INS, less a constant",
                text,
            ]
        )
    return (
        table(["Recording", "Measure", "Result"], rows)
        if rows
        else f"No recordings in {data}; see --data.\n"
    )
