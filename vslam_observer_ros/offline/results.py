"""The folder that ``run`` writes."""

import json
import math
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import yaml

from vslam_observer_ros import __version__, metrics
from vslam_observer_ros.errors import InputError
from vslam_observer_ros.files.tum import in_seconds, write_tum
from vslam_observer_ros.files.writing import whole, write_ply, write_text
from vslam_observer_ros.geometry import geodesy
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.health import Concern, Gps, reasons
from vslam_observer_ros.measurements import SECOND
from vslam_observer_ros.offline.run import Run
from vslam_observer_ros.offline.verdict import STATES
from vslam_observer_ros.parameters.files import FILE_NAMES
from vslam_observer_ros.parameters.values import DEFAULTS, flatten
from vslam_observer_ros.recognition.stored import FILE_NAME, write_map
from vslam_observer_ros.trajectory import Trajectory

FORMAT_VERSION = 2
_FILES = (
    "summary.json",
    "trajectory.tum",
    "odometry.tum",
    "health.csv",
    "learnt.yaml",
    "map.ply",
    FILE_NAME,
    "report.html",
    "track.geojson",
    "track.kml",
)
_TRACK_POINTS = 5000


def claim(folder: Path, overwrite: bool) -> None:
    """Makes sure, before any work is done, that results can go into a folder."""
    if not overwrite and any((folder / name).exists() for name in _FILES):
        raise InputError(f"{folder} already holds a result; choose another folder, or add --force")
    with whole(folder / ".writable") as probe:
        probe.touch()
    (folder / ".writable").unlink()


def errors_against(run: Run, reference: Trajectory) -> dict[str, float]:
    """Position errors after each kind of fit, the attitude error, and the drift in an outage."""
    estimate, reference = metrics.associate(run.in_map, reference)
    if len(estimate) < 3:
        return {}
    errors = {"distance_m": reference.length()}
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
    """Writes every file, the summary last, and returns the summary."""
    from vslam_observer_ros.offline.report import render  # matplotlib is slow to import

    truth = truth and _on_common_clock(truth, run)
    summary = summarise(run, truth)
    for name in ("summary.json", "track.geojson", "track.kml"):  # never an old one beside new files
        (folder / name).unlink(missing_ok=True)
    stamps = run.in_map.stamps + run.to_image_stamps
    write_tum(folder / "trajectory.tum", replace(run.in_map, stamps=stamps))
    write_tum(folder / "odometry.tum", replace(run.in_odom, stamps=stamps))
    _write_health(folder / "health.csv", stamps, run.record.health)
    _write_learnt(folder / "learnt.yaml", run)
    write_ply(folder / "map.ply", run.points.positions, run.points.colours)
    write_map(folder / FILE_NAME, run.stored)
    if run.origin is not None:
        positions = run.in_map.positions[:: len(run.in_map) // _TRACK_POINTS + 1]
        track = geodesy.to_geodetic(positions, run.origin)[:, [1, 0, 2]].round(8).tolist()
        _write_track(folder, run.recording.path.resolve().name, track)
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
    values.pop("map.load", None)
    for name in FILE_NAMES:
        if name in values:
            values[name] = str(Path(values[name]).resolve())
    tree = {"/**": {"ros__parameters": json.loads(json.dumps(values | run.lessons.parameters))}}
    heading = (
        "# What one flight taught of the rig. Give it with --params, or params:= in a launch.\n"
    )
    write_text(path, heading + yaml.safe_dump(tree, default_flow_style=None, width=100))


def _write_track(folder: Path, name: str, track: list[list[float]]) -> None:
    name = "".join(character if character.isprintable() else "?" for character in name)
    feature = {
        "type": "Feature",
        "properties": {"name": name},
        "geometry": {"type": "LineString", "coordinates": track},
    }
    write_text(
        folder / "track.geojson", json.dumps({"type": "FeatureCollection", "features": [feature]})
    )

    kml = ElementTree.Element("kml", xmlns="http://www.opengis.net/kml/2.2")
    placemark = ElementTree.SubElement(kml, "Placemark")
    ElementTree.SubElement(placemark, "name").text = name
    line = ElementTree.SubElement(placemark, "LineString")
    ElementTree.SubElement(line, "altitudeMode").text = "absolute"
    ElementTree.SubElement(line, "coordinates").text = " ".join(
        ",".join(map(str, point)) for point in track
    )
    write_text(
        folder / "track.kml",
        '<?xml version="1.0" encoding="UTF-8"?>\n' + ElementTree.tostring(kml, "unicode"),
    )
