"""Accuracy on the real recordings."""

from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from vslam_observer_ros.bench.common import Setup, in_parallel, table
from vslam_observer_ros.errors import InputError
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
from vslam_observer_ros.offline.run import Outage
from vslam_observer_ros.parameters import files
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.parameters.values import updated
from vslam_observer_ros.recognition.stored import write_map

_FEATURES = Parameters().tracker.features


def _karma_rows(folder: Path) -> list[list[str]]:
    """The clip is short, so other numbers of features show its scatter."""
    name, rows = "GoPro Karma, 12 s", []
    for start in (5.0, 3.0):
        jobs = [(folder, start, features) for features in (_FEATURES, *OTHER_FEATURES)]
        default, *others = in_parallel(karma_drift, jobs)
        measure = f"Drift with no GPS from {start:g} s; and with other numbers of features"
        rows.append([name, measure, f"{default:.1f} %; {min(others):.1f} to {max(others):.1f} %"])
        drift = against_gps(karma(folder, (start, 999.0), preset="paper"))[1]
        rows.append([name, "The same with the `paper` preset", f"{drift:.1f} %"])
    return [*rows, [name, "Map points", str(len(karma(folder).points.colours))]]


def _dji(job: tuple[Path, Outage, str]) -> list[float]:
    """The drift, the share of poses inside 3σ and within 5 m, and the error at the end."""
    folder, outage, stored = job
    parameters = updated(files.load("", folder / "rig.yaml"), {"map.load": stored})
    run = run_of(folder / "low.MP4", parameters, outage)
    errors, drift = against_gps(run)
    inside = errors < 3.0 * run.record.health["sigma"][: len(errors)]
    return [drift, 100 * float(inside.mean()), 100 * float((errors < 5.0).mean()), errors[-1]]


def _dji_rows(folder: Path) -> list[list[str]]:
    with TemporaryDirectory() as scratch:
        write_map(stored := Path(scratch, "map.npz"), run_of(folder / "high.MP4").stored)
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
        default, *others = in_parallel(partial(euroc, folder), (_FEATURES, *OTHER_FEATURES))
        text = f"{default:.2f} m RMS; {min(others):.2f} to {max(others):.2f} m"
        measure = "No GPS, rigid fit; and with other numbers of features"
        rows.append(["EuRoC MH01, 25 s", measure, text])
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
    if not rows:
        raise InputError(f"there are no recordings in {data}; name their folder with --data")
    return table(["Recording", "Measure", "Result"], rows)
