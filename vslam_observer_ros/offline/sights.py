"""sights.npz, by which a finished run says where a pixel of any frame lies."""

import hashlib
import json
from dataclasses import asdict
from pathlib import Path

import numpy as np

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.files.arrays import open_arrays
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.geometry.camera import Camera
from vslam_observer_ros.mapping.pointing import Spot, point_at
from vslam_observer_ros.mapping.recognition import stored
from vslam_observer_ros.measurements import SECOND
from vslam_observer_ros.offline.run import Run
from vslam_observer_ros.trajectories.metrics import MAX_GAP

FILE_NAME = "sights.npz"
_SAME_FRAME = 0.02  # seconds


def in_own_pixels(run: Run) -> tuple[Array, Camera]:
    """Returns the sights and the camera at the recording's size, even if it was read smaller."""
    assert run.camera
    shrink, sights = run.recording.shrink, run.sights.copy()
    sights["focal"] *= shrink
    sights["sigma"][run.record.off_the_earth] = np.inf
    return sights, run.camera.scaled(shrink, shrink)


def write_sights(path: Path, run: Run) -> None:
    """Writes what :func:`locate` needs of each frame."""
    sights, own = in_own_pixels(run)
    camera = json.dumps(asdict(own), default=float)
    stamps = run.in_map.stamps + run.to_image_stamps
    datum, digest = run.recording.datum.value, _digest(run.stored.positions)
    start = run.record.start + run.to_image_stamps
    np.savez(
        path, stamps=stamps, start=start, sights=sights, camera=camera, datum=datum,
        map_digest=digest,
    )  # fmt: skip


def locate(
    folder: Path, time: float, pixel: tuple[float, float], is_stamp: bool = False
) -> tuple[Spot, str, str]:
    """Returns a pixel's place in the frame nearest a time, its height's datum, and any note."""
    if not (folder / FILE_NAME).is_file():
        raise InputError(f"{folder} has no {FILE_NAME}; run its recording again with this release")
    with open_arrays(folder / stored.FILE_NAME, "a map") as ground:
        points, origin = ground["positions"].astype(float).reshape(-1, 3), ground["origin"]
    with open_arrays(folder / FILE_NAME, "a run's sights") as file:
        times, sights, datum = file["stamps"] / SECOND, file["sights"], str(file["datum"])
        camera = Camera(**json.loads(str(file["camera"])))
        start = None if is_stamp or "start" not in file else int(file["start"]) / SECOND
        if "map_digest" in file:
            belongs = str(file["map_digest"]) == _digest(points)
        else:
            belongs = _fits_summary(folder, len(times), len(points), origin)
    if not belongs:
        raise InputError(
            f"{FILE_NAME} and {stored.FILE_NAME} in {folder} are not from the same run; put the "
            "run's own files back, or run its recording again"
        )
    row, note = _nearest(times, start, time)
    spot = point_at(sights[row], camera, pixel, points, origin if origin.size else None)
    return spot, datum, note


def _nearest(stamps: Array, start: float | None, time: float) -> tuple[int, str]:
    """Finds the frame at a time from the start. A time that is outside the flight is a stamp."""
    readings = {} if start is None else {"{:.3f} s from the start": stamps - start}
    readings["the stamp {:.3f}"] = stamps
    nearest = {words: int(np.abs(times - time).argmin()) for words, times in readings.items()}
    gaps = {words: abs(readings[words][row] - time) for words, row in nearest.items()}
    names = {words: words.format(readings[words][row]) for words, row in nearest.items()}
    if not (found := [words for words, gap in gaps.items() if gap < MAX_GAP]):
        raise InputError(
            f"no frame near that time has a pose; the nearest is at {', or '.join(names.values())}"
        )
    row, note = nearest[found[0]], f"this is the frame at {names[found[0]]}"
    if nearest[found[-1]] != row:
        return row, f"{note}. If you gave a stamp from trajectory.tum, add --stamp"
    return row, note if gaps[found[0]] > _SAME_FRAME else ""


def _digest(positions: Array) -> str:
    """Identifies a map by its points, at the precision at which they are stored."""
    return hashlib.sha256(positions.astype("<f4").tobytes()).hexdigest()


def _fits_summary(folder: Path, poses: int, points: int, origin: Array) -> bool:
    """Checks a run folder that has no digest of its map against what its summary states."""
    try:
        summary = json.loads((folder / "summary.json").read_bytes())
        counts, place = summary["counts"], summary["origin"] or {}
        stated = counts["poses"], counts["map_points"], [*place.values()]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{folder} needs the summary.json of its run: {error}") from None
    return stated == (poses, points, origin.tolist())
