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
from vslam_observer_ros.measurements import SECOND
from vslam_observer_ros.observer.pointing import Spot, point_at
from vslam_observer_ros.offline.run import Run
from vslam_observer_ros.recognition import stored

FILE_NAME = "sights.npz"
_SAME_FRAME = 0.02  # seconds


def write_sights(path: Path, run: Run) -> None:
    """In the pixels of the recording's own frames, even if they were read at a smaller size."""
    assert run.camera
    shrink, sights = run.recording.shrink, run.sights.copy()
    sights["focal"] *= shrink
    sights["sigma"][run.record.off_the_earth] = np.inf
    camera = json.dumps(asdict(run.camera.scaled(shrink, shrink)), default=float)
    stamps = run.in_map.stamps + run.to_image_stamps
    datum, digest = run.recording.datum.value, _digest(run.stored.positions)
    np.savez(path, stamps=stamps, sights=sights, camera=camera, datum=datum, map_digest=digest)


def locate(folder: Path, seconds: float, pixel: tuple[float, float]) -> tuple[Spot, str]:
    """In the frame of that stamp; and what its height is above."""
    if not (folder / FILE_NAME).is_file():
        raise InputError(f"{folder} has no {FILE_NAME}; run its recording again with this release")
    with open_arrays(folder / stored.FILE_NAME, "a map") as ground:
        points, origin = ground["positions"].astype(float).reshape(-1, 3), ground["origin"]
    with open_arrays(folder / FILE_NAME, "a run's sights") as file:
        times, sights, datum = file["stamps"] / SECOND, file["sights"], str(file["datum"])
        camera = Camera(**json.loads(str(file["camera"])))
        nearest = int(np.abs(times - seconds).argmin())
        if "map_digest" in file:
            belongs = str(file["map_digest"]) == _digest(points)
        else:
            belongs = _fits_summary(folder, len(times), len(points), origin)
    if not belongs:
        raise InputError(
            f"{FILE_NAME} and {stored.FILE_NAME} in {folder} are not from the same run; put the "
            "run's own files back, or run its recording again"
        )
    if not abs(times[nearest] - seconds) < _SAME_FRAME:
        raise InputError(f"no frame has a pose at that time; the nearest is {times[nearest]:.3f}")
    return point_at(sights[nearest], camera, pixel, points, origin if origin.size else None), datum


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
