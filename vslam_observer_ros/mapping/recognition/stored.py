"""A map on disk: plain NumPy arrays in one .npz. docs/maps.md gives the format."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.files.arrays import open_arrays
from vslam_observer_ros.files.writing import whole
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.mapping.imagery.pictures import Picture
from vslam_observer_ros.mapping.recognition.places import (
    EARLIER,
    PICTURE_SIDE,
    SUMMARY,
    Appearance,
    Places,
    thinned,
)

FORMAT_VERSION = 1
FILE_NAME = "map.npz"
_DESCRIPTOR_BYTES = 32
_FURTHEST = 1e7  # metres; no coordinate or variance of a real map comes near it
_FINEST = 1e-3  # metres a pixel; a place with no picture has zero
_LEAST_KEYPOINTS, _MOST_KEYPOINTS = 2, 5000  # of one place


@dataclass
class StoredMap:
    """Places and coloured points, in the east-north-up frame at an origin."""

    origin: Array | None
    places: Places
    positions: Array
    colours: Array


def write_map(path: Path, stored: StoredMap) -> None:
    """Writes it whole, or not at all."""
    views, summary = stored.places.views, stored.places.summary
    blank = Picture(np.zeros((PICTURE_SIDE, PICTURE_SIDE), np.uint8), 0j, 0j)
    pictures = [view.picture or blank for view in views]
    with whole(path) as scratch:
        np.savez(
            scratch,
            version=FORMAT_VERSION,
            origin=np.zeros(0) if stored.origin is None else stored.origin,
            centres=summary["centre"],
            heights=summary["height"],
            variances=summary["variance"],
            counts=np.array([len(view.offsets) for view in views], np.int64),
            offsets=np.concatenate([np.zeros((0, 3), np.float32), *(v.offsets for v in views)]),
            descriptors=np.concatenate(
                [np.zeros((0, _DESCRIPTOR_BYTES), np.uint8), *(v.descriptors for v in views)]
            ),
            pictures=np.array([p.grey for p in pictures], np.uint8).reshape(-1, *blank.grey.shape),
            picture_frames=np.array([(p.centre, p.step) for p in pictures], complex)
            .view(float)
            .reshape(-1, 4),
            positions=stored.positions.astype(np.float32),
            colours=stored.colours,
        )


def read_map(path: Path, capacity: int) -> StoredMap:
    """The map of a run folder, or one that ``vslam/save_map`` wrote, by either of its files."""
    file = _locate(path)
    with open_arrays(file, "a map") as arrays:
        if (version := int(arrays["version"])) > FORMAT_VERSION:
            raise InputError(
                f"{file} is a map of version {version}, and this release reads up to "
                f"{FORMAT_VERSION}; upgrade it"
            )
        stored = _checked(dict(arrays), capacity)
    if stored.origin is None:
        raise InputError(f"{file} was made without GPS, so it has no place on the Earth")
    if not len(stored.places):
        raise InputError(
            f"{file} holds no ground to recognise: the camera did not look down, the aircraft did "
            "not travel, or map.recognise was off"
        )
    return stored


def _locate(path: Path) -> Path:
    if not path.exists():
        raise InputError(f"the map {path} does not exist")
    file = path / FILE_NAME if path.is_dir() else path
    file = file.with_suffix(".npz") if file.suffix.lower() == ".ply" else file
    if file.is_file():
        return file
    try:
        version = json.loads((file.parent / "summary.json").read_bytes())["format_version"]
    except (OSError, ValueError, KeyError, TypeError):
        version = None
    if version == 1:
        raise InputError(
            f"{path} is from a run folder of version 1, which has no stored map; run its "
            "recording again"
        )
    raise InputError(f"{path} has no stored map: there is no {file.name}")


def _checked(arrays: dict[str, Array], capacity: int) -> StoredMap:
    def get(name: str, *shape: int, least: float = -_FURTHEST) -> Array:
        array = arrays[name]
        possible = not array.size or (array.min() >= least and array.max() < _FURTHEST)
        if array.shape != shape or not possible:
            raise ValueError(f"{name} has the wrong shape, or impossible values")
        return array

    n, points = len(arrays["counts"]), len(arrays["colours"])
    counts = get("counts", n, least=_LEAST_KEYPOINTS).astype(int)
    total = int(counts.sum())
    descriptors = arrays["descriptors"]
    if descriptors.shape != (total, _DESCRIPTOR_BYTES) or counts.max(initial=0) > _MOST_KEYPOINTS:
        raise ValueError("the keypoints do not add up")
    places = Places(capacity)
    places.summary = np.zeros(n, SUMMARY)
    places.summary["centre"], places.summary["way"] = get("centres", n, 3), EARLIER
    places.summary["height"] = get("heights", n, least=1e-3)
    places.summary["variance"] = get("variances", n, 3, least=0.0)
    offsets = get("offsets", total, 3).astype(np.float32, copy=False)
    descriptors = descriptors.astype(np.uint8, copy=False)
    kept, ends = thinned(places.summary, capacity), counts.cumsum()
    places.summary = places.summary[kept]
    rows = [slice(ends[k] - counts[k], ends[k]) for k in kept]
    places.views = [Appearance(offsets[own], descriptors[own]) for own in rows]
    if "pictures" in arrays:
        greys = get("pictures", n, PICTURE_SIDE, PICTURE_SIDE).astype(np.uint8, copy=False)
        frames = np.ascontiguousarray(get("picture_frames", n, 4), float).view(complex)
        for view, k in zip(places.views, kept, strict=True):
            if abs(frames[k, 1]) > _FINEST:
                view.picture = Picture(greys[k], *frames[k].tolist())
    origin = get("origin", 3).astype(float) if arrays["origin"].size else None
    if origin is not None and abs(origin[0]) > 90:
        raise ValueError("its origin is not on the Earth")
    colours = arrays["colours"].astype(np.uint32).reshape(points)
    return StoredMap(origin, places, get("positions", points, 3).astype(float), colours)
