"""The folder that ``run`` writes."""

import csv
import json
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, replace
from importlib.util import find_spec
from itertools import count
from pathlib import Path
from typing import Any

from vslam_observer_ros import __version__
from vslam_observer_ros.errors import InputError
from vslam_observer_ros.files.tum import in_seconds, write_tum
from vslam_observer_ros.files.writing import locked, move_set, scratch_in, write_ply, write_text
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.health import Concern, Gps, reasons
from vslam_observer_ros.mapping.recognition.stored import FILE_NAME, write_map
from vslam_observer_ros.measurements import SECOND
from vslam_observer_ros.offline import flight_bag, sights
from vslam_observer_ros.offline.geographic import write_geojson, write_kml, write_las
from vslam_observer_ros.offline.lessons import write_parameters
from vslam_observer_ros.offline.report.album import Album
from vslam_observer_ros.offline.report.page import render
from vslam_observer_ros.offline.run import Run
from vslam_observer_ros.offline.scoring import scores
from vslam_observer_ros.offline.verdict import STATES
from vslam_observer_ros.parameters.values import flatten
from vslam_observer_ros.trajectories import metrics
from vslam_observer_ros.trajectories.trajectory import Trajectory

FORMAT_VERSION = 2
_FILES = (
    "summary.json",
    "trajectory.tum",
    "smoothed.tum",
    "odometry.tum",
    "health.csv",
    "learnt.yaml",
    "map.ply",
    "map.las",
    sights.FILE_NAME,
    FILE_NAME,
    "report.html",
    flight_bag.FILE_NAME,
    "track.geojson",
    "track.kml",
)


@dataclass
class Written:
    """Where a run's files went, and a sentence for each that could not be written."""

    folder: Path
    failures: list[str]


@contextmanager
def claim(folder: Path, overwrite: bool) -> Iterator[None]:
    """Checks that results can go into a folder before any work is done, and locks it."""
    with ExitStack() as held:
        try:
            with scratch_in(folder):
                held.enter_context(locked(folder))
        except BlockingIOError:
            raise InputError(
                f"another run is writing to {folder}; wait for it, or choose another folder"
            ) from None
        except OSError as error:
            raise InputError(f"cannot write to {folder}: {error.strerror}") from None
        if not overwrite and _holds_result(folder):
            raise InputError(
                f"{folder} already holds a result; choose another folder, or add --force"
            )
        yield


def _holds_result(folder: Path) -> bool:
    return any((folder / name).exists() for name in _FILES)


def summarise(run: Run, truth: Trajectory | None) -> dict[str, Any]:
    """The contents of summary.json."""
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
            "map_points": len(run.best.points.colours),
            "places": len(run.best.stored.places),
            "poses_on_known_ground": int(run.record.health["on_map"].sum()),
        },
        "dropped": dict(run.drops),
        "errors": scores(run, truth),
        "smoothed": run.smoothed and run.smoothed.summary | {"errors": scores(run.best, truth)},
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


def aligned_truth(truth: Trajectory, run: Run) -> Trajectory:
    """Returns a truth on the run's clock, and about its origin if both are on the Earth."""
    truth = _on_common_clock(truth, run)
    if truth.origin is None:
        return truth
    return replace(truth, origin=None) if run.origin is None else truth.about(run.origin)


def write_results(
    folder: Path, run: Run, truth: Trajectory | None, album: Album, bag: flight_bag.FlightBag | None
) -> Written:
    """Writes every file that can be written.

    Only a complete result replaces an earlier one. Any other goes into a new subfolder.
    """
    failures = []
    try:
        with scratch_in(folder) as scratch:
            for name, write in _writers(run, truth, album, bag):
                try:
                    write(scratch / name)
                except Exception as error:  # whatever one library raises, the other files are kept
                    (scratch / name).unlink(missing_ok=True)
                    cause = str(error).replace(f"{scratch}/", "") or type(error).__name__
                    failures.append(f"{name} could not be written: {cause}")
                    run.recording.note(failures[-1])
            if (run.interrupted or failures) and _holds_result(folder):
                free = (folder / f"incomplete-{k}" for k in count(1))
                folder = next(path for path in free if not path.exists())
            move_set(scratch, folder, _FILES)
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from None
    return Written(folder, failures)


def _writers(
    run: Run, truth: Trajectory | None, album: Album, bag: flight_bag.FlightBag | None
) -> Iterator[tuple[str, Callable[[Path], None]]]:
    """Yields each file's name and its writer. The last two repeat the notes on the others."""
    stamps, origin, best = run.in_map.stamps + run.to_image_stamps, run.origin, run.best
    yield "trajectory.tum", lambda path: write_tum(path, replace(run.in_map, stamps=stamps))
    if run.smoothed:
        yield "smoothed.tum", lambda path: write_tum(path, replace(best.in_map, stamps=stamps))
    yield "odometry.tum", lambda path: write_tum(path, replace(run.in_odom, stamps=stamps))
    yield "health.csv", lambda path: _write_health(path, stamps, run.record.health)
    yield "learnt.yaml", lambda path: write_parameters(path, run.parameters, run.lessons.parameters)
    yield "map.ply", lambda path: write_ply(path, best.points.positions, best.points.colours)
    yield FILE_NAME, lambda path: write_map(path, best.stored)
    if run.camera:
        yield sights.FILE_NAME, lambda path: sights.write_sights(path, best)
    if origin is not None:
        yield "track.geojson", lambda path: write_geojson(path, best, origin)
        yield "track.kml", lambda path: write_kml(path, best, origin)
        if find_spec("laspy") and find_spec("pyproj"):
            yield "map.las", lambda path: write_las(path, best, origin)
        else:
            run.recording.note("there is no map.las, as that needs laspy and pyproj")
    if bag:
        yield flight_bag.FILE_NAME, lambda path: bag.write(path, run)
    yield (
        "report.html",
        lambda path: write_text(path, render(run, summarise(run, truth), truth, album)),
    )
    yield "summary.json", lambda path: write_text(path, _as_json(summarise(run, truth)))


def _as_json(summary: dict[str, Any]) -> str:
    return json.dumps(summary, indent=2) + "\n"


def _write_health(path: Path, stamps: Array, health: Array) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(["stamp", "state", "gps", "sigma_m", "on_map", "reason", "protection_m"])
        for stamp, row in zip(stamps.tolist(), health.tolist(), strict=True):
            state, gps, on_map, concerns, sigma, protection, _ = row
            cells = in_seconds(stamp), STATES[state].value, Gps(gps).name.lower(), f"{sigma:.3f}"
            reason = "; ".join(reasons(Concern(concerns), on_map))
            table.writerow([*cells, int(on_map), reason, f"{protection:.1f}"])
