"""sights.npz, by which a finished run says where a pixel of any frame lies."""

import json
from dataclasses import asdict
from pathlib import Path

import numpy as np

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.files.text import DAMAGED_ARCHIVE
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
    camera = json.dumps(asdict(run.camera.scaled(shrink, shrink)), default=float)
    stamps = run.in_map.stamps + run.to_image_stamps
    np.savez(path, stamps=stamps, sights=sights, camera=camera, datum=run.recording.datum.value)


def locate(folder: Path, seconds: float, pixel: tuple[float, float]) -> tuple[Spot, str]:
    """In the frame of that stamp; and what its height is above."""
    if not (folder / FILE_NAME).is_file():
        raise InputError(f"{folder} has no {FILE_NAME}; run its recording again with this release")
    try:
        with np.load(folder / FILE_NAME) as file, np.load(folder / stored.FILE_NAME) as ground:
            times, sights, datum = file["stamps"] / SECOND, file["sights"], str(file["datum"])
            camera = Camera(**json.loads(str(file["camera"])))
            points, origin = ground["positions"].astype(float), ground["origin"]
        nearest = int(np.abs(times - seconds).argmin())
    except DAMAGED_ARCHIVE as error:
        raise InputError(f"{folder} is damaged: {error}") from None
    if not abs(times[nearest] - seconds) < _SAME_FRAME:
        raise InputError(f"no frame has a pose at that time; the nearest is {times[nearest]:.3f}")
    return point_at(sights[nearest], camera, pixel, points, origin if origin.size else None), datum
