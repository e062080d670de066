"""The folder that ``run`` writes."""

import json
import math
from dataclasses import asdict, replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from vslam_observer_ros import __version__
from vslam_observer_ros.errors import InputError
from vslam_observer_ros.files.tum import in_seconds, write_tum
from vslam_observer_ros.files.writing import replacing, whole, write_ply, write_text
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.health import Concern, Gps, reasons
from vslam_observer_ros.measurements import SECOND
from vslam_observer_ros.offline import sights
from vslam_observer_ros.offline.geographic import write_las, write_track
from vslam_observer_ros.offline.run import Run
from vslam_observer_ros.offline.verdict import STATES
from vslam_observer_ros.parameters.files import FILE_NAMES
from vslam_observer_ros.parameters.values import DEFAULTS, flatten
from vslam_observer_ros.recognition.stored import FILE_NAME, write_map
from vslam_observer_ros.trajectories import metrics
from vslam_observer_ros.trajectories.trajectory import Trajectory

FORMAT_VERSION = 2
_FILES = (
    "summary.json",
    "trajectory.tum",
    "odometry.tum",
    "health.csv",
    "learnt.yaml",
    "map.ply",
    "map.las",
    sights.FILE_NAME,
    FILE_NAME,
    "report.html",
    "track.geojson",
    "track.kml",
)
_OF_ONE_FLIGHT = "map.load", "map.imagery", "map.start", "map.start_error"


def claim(folder: Path, overwrite: bool) -> None:
    """Makes sure, before any work is done, that results can go into a folder."""
    if not overwrite and any((folder / name).exists() for name in _FILES):
        raise InputError(f"{folder} already holds a result; choose another folder, or add --force")
    with whole(folder / ".writable") as probe:
        probe.touch()
    (folder / ".writable").unlink()


def errors_against(run: Run, reference: Trajectory) -> dict[str, float]:
    """Position errors with no fit and with each kind, the attitude's, and an outage's drift."""
    errors = _unfitted(run, reference)
    # Until it has found itself, a track may lie anywhere. One that is always lost counts whole.
    found = np.arange(len(run.in_map)) >= np.argmin(run.record.lost)
    estimate, reference = metrics.associate(run.in_map[found], reference)
    if len(estimate) < 3:
        return {}
    errors["distance_m"] = reference.length()
    fits: tuple[metrics.Fit, ...] = ("origin", "rigid", "similarity")
    for fit in fits:
        errors[f"rms_after_{fit}_fit_m"] = metrics.rms(
            metrics.position_errors(estimate, reference, fit)
        )
    if reference.rotations is not None:
        errors["attitude_rms_deg"] = metrics.rms(metrics.attitude_errors(estimate, reference))
    if run.outage:
        worst, distance = metrics.drift(estimate, reference, *run.outage)
        errors |= {"outage_worst_m": worst, "outage_distance_m": distance}
    return {name: value for name, value in errors.items() if math.isfinite(value)}


def _unfitted(run: Run, reference: Trajectory) -> dict[str, float]:
    stamps, errors = run.off(reference)
    rows = np.searchsorted(run.in_map.stamps, stamps)
    health, usable = run.record.health[rows], ~run.record.lost[rows]
    if not usable.any():
        return {}
    return {
        "rms_unfitted_m": metrics.rms(errors[usable]),
        "worst_unfitted_m": float(errors[usable].max()),
        "inside_3_sigma_percent": 100.0 * float((errors <= 3.0 * health["sigma"])[usable].mean()),
    }


def summarise(run: Run, truth: Trajectory | None) -> dict[str, Any]:
    """The contents of summary.json."""
    references = {"truth": truth, "gps": run.gps}
    origin = (
        None
        if run.origin is None
        else dict(zip(("latitude", "longitude", "altitude"), run.origin.tolist(), strict=True))
    )
    return {
        "format_version": FORMAT_VERSION,
        "package_version": __version__,
        "recording": str(run.recording.path),
        "interrupted": run.interrupted,
        "verdict": {
            "state": run.verdict.state.value,
            "text": " ".join(run.verdict.lines),
            "shares": run.verdict.shares,
        },
        "origin": origin,
        "height_datum": run.recording.datum.value,
        "imagery": run.imagery and run.imagery.summary,
        "egomotion": run.mode,
        "gps_outage_s": run.outage
        and [(stamp - run.record.start) / SECOND for stamp in run.outage],
        "counts": {
            "frames": run.frames,
            "poses": len(run.in_map),
            "map_points": len(run.points.colours),
            "places": len(run.stored.places),
            "poses_on_known_ground": int(run.record.health["on_map"].sum()),
        },
        "dropped": dict(run.drops),
        "errors": {name: errors_against(run, track) for name, track in references.items() if track},
        "timing_s": run.seconds,
        "streams": run.streams,
        "findings": [asdict(finding) for finding in run.findings],
        "learnt": run.lessons.parameters,
        "notes": run.recording.notes,
        "parameters": flatten(run.parameters),
    }


def _on_common_clock(truth: Trajectory, run: Run) -> Trajectory:
    """A truth is on the IMU's clock, unless only the camera's or GPS's makes it meet the run."""
    gps = round(run.parameters.gps.time_offset * SECOND) + run.recording.shift
    for shift in (run.recording.shift, -run.to_image_stamps, gps):
        moved = replace(truth, stamps=truth.stamps + shift)
        if len(metrics.associate(run.in_map, moved)[0]) > 0.5 * min(len(run.in_map), len(truth)):
            return moved
    return replace(truth, stamps=truth.stamps + run.recording.shift)


def write_results(folder: Path, run: Run, truth: Trajectory | None) -> dict[str, Any]:
    """Writes every file, and returns the summary. An earlier result stays until all are whole."""
    truth = truth and _on_common_clock(truth, run)
    if truth and truth.origin is not None:
        truth = replace(truth, origin=None) if run.origin is None else truth.about(run.origin)
    with replacing(folder, _FILES) as scratch:
        return _write_all(scratch, run, truth)


def _write_all(folder: Path, run: Run, truth: Trajectory | None) -> dict[str, Any]:
    from vslam_observer_ros.offline.report import render  # matplotlib is slow to import

    stamps = run.in_map.stamps + run.to_image_stamps
    write_tum(folder / "trajectory.tum", replace(run.in_map, stamps=stamps))
    write_tum(folder / "odometry.tum", replace(run.in_odom, stamps=stamps))
    _write_health(folder / "health.csv", stamps, run.record.health)
    _write_learnt(folder / "learnt.yaml", run)
    write_ply(folder / "map.ply", run.points.positions, run.points.colours)
    write_map(folder / FILE_NAME, run.stored)
    if run.camera:
        sights.write_sights(folder / sights.FILE_NAME, run)
    if run.origin is not None:
        write_track(folder, run, run.origin)
        if find_spec("laspy") and find_spec("pyproj"):
            write_las(folder / "map.las", run, run.origin)
        else:
            run.recording.note("there is no map.las, as that needs laspy and pyproj")
    summary = summarise(run, truth)
    write_text(folder / "report.html", render(run, summary, truth))
    write_text(folder / "summary.json", json.dumps(summary, indent=2) + "\n")
    return summary


def _write_health(path: Path, stamps: Array, health: Array) -> None:
    lines = ["stamp,state,gps,sigma_m,on_map,reason\n"]
    for stamp, (state, gps, on_map, concerns, sigma) in zip(
        stamps.tolist(), health.tolist(), strict=True
    ):
        cells = in_seconds(stamp), STATES[state].value, Gps(gps).name.lower(), f"{sigma:.3f}"
        lines.append(
            f"{','.join(cells)},{int(on_map)},{'; '.join(reasons(Concern(concerns), on_map))}\n"
        )
    write_text(path, "".join(lines))


def _write_learnt(path: Path, run: Run) -> None:
    """The run's own parameters, with what the flight taught in place of what it began with."""
    values = {name: v for name, v in flatten(run.parameters).items() if v != DEFAULTS[name]}
    values = {name: value for name, value in values.items() if name not in _OF_ONE_FLIGHT}
    for name in FILE_NAMES:
        if name in values:
            values[name] = str(Path(values[name]).resolve())
    tree = {"/**": {"ros__parameters": json.loads(json.dumps(values | run.lessons.parameters))}}
    heading = (
        "# What one flight taught of the rig. Give it with --params, or params:= in a launch.\n"
    )
    write_text(path, heading + yaml.safe_dump(tree, default_flow_style=None, width=100))
