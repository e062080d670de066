"""The folder that ``run`` writes."""

import json
import math
from dataclasses import asdict
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from vslam_observer_ros import __version__
from vslam_observer_ros.errors import InputError
from vslam_observer_ros.evaluation import metrics
from vslam_observer_ros.evaluation.run import Run
from vslam_observer_ros.files.tum import write_tum
from vslam_observer_ros.files.writing import whole, write_ply, write_text
from vslam_observer_ros.geometry import geodesy
from vslam_observer_ros.measurements import SECOND
from vslam_observer_ros.parameters.values import flatten
from vslam_observer_ros.trajectory import Trajectory

FORMAT_VERSION = 1
_FILES = (
    "summary.json",
    "trajectory.tum",
    "odometry.tum",
    "map.ply",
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
        "origin": origin,
        "egomotion": run.mode,
        "gps_outage_s": run.outage
        and [(stamp - run.recording.start) / SECOND for stamp in run.outage],
        "counts": {
            "frames": run.frames,
            "poses": len(run.in_map),
            "map_points": len(run.points.colours),
        },
        "dropped": dict(run.drops),
        "errors": {name: errors_against(run, track) for name, track in references.items() if track},
        "timing_s": run.seconds,
        "streams": run.streams,
        "findings": [asdict(finding) for finding in run.findings],
        "notes": run.recording.notes,
        "parameters": flatten(run.parameters),
    }


def write_results(folder: Path, run: Run, truth: Trajectory | None) -> dict[str, Any]:
    """Writes every file, the summary last, and returns the summary."""
    from vslam_observer_ros.evaluation.report import render  # matplotlib is slow to import

    summary = summarise(run, truth)
    for name in ("summary.json", "track.geojson", "track.kml"):  # never an old one beside new files
        (folder / name).unlink(missing_ok=True)
    write_tum(folder / "trajectory.tum", run.in_map)
    write_tum(folder / "odometry.tum", run.in_odom)
    write_ply(folder / "map.ply", run.points.positions, run.points.colours)
    if run.origin is not None:
        positions = run.in_map.positions[:: len(run.in_map) // _TRACK_POINTS + 1]
        track = geodesy.to_geodetic(positions, run.origin)[:, [1, 0, 2]].round(8).tolist()
        _write_track(folder, run.recording.path.resolve().name, track)
    write_text(folder / "report.html", render(run, summary, truth))
    write_text(folder / "summary.json", json.dumps(summary, indent=2) + "\n")
    return summary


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
    ElementTree.SubElement(line, "coordinates").text = " ".join(
        ",".join(map(str, point)) for point in track
    )
    write_text(
        folder / "track.kml",
        '<?xml version="1.0" encoding="UTF-8"?>\n' + ElementTree.tostring(kml, "unicode"),
    )
