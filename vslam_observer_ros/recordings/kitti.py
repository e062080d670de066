"""A synchronised, rectified drive of the KITTI raw data. The body is the OXTS unit."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.files.text import read_lines, read_text
from vslam_observer_ros.geometry import geodesy, se3, so3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.geometry.camera import Camera
from vslam_observer_ros.measurements import Calibration, Fix, GpsVelocity, Imu, Measurement, Mount
from vslam_observer_ros.recordings.image_files import read_frames
from vslam_observer_ros.recordings.recording import Arrival, Choices, Datum, Recording, merged
from vslam_observer_ros.trajectories.trajectory import Trajectory

_CAMERAS = ("image_02", "image_03", "image_00", "image_01")  # colour first


def is_kitti(path: Path) -> bool:
    """Whether a folder is laid out as a drive."""
    return any((path / name).is_dir() for name in ("oxts", *_CAMERAS))


class Kitti(Recording):
    """One camera and OXTS, with the calibration from the folder above."""

    def __init__(self, path: Path, choices: Choices) -> None:
        super().__init__(path)
        self.datum = Datum.SEA_LEVEL
        present = [name for name in _CAMERAS if (path / name / "data").is_dir()]
        name = choices.image or next(iter(present), "image_00")
        if name not in present:
            raise InputError(
                f"{path} has no folder {name}/data; it has {', '.join(present) or 'no camera'}"
            )
        stamps = _stamps(path / name / "timestamps.txt")
        self._images = [
            (stamp, path / name / "data" / f"{k:010d}.png") for k, stamp in enumerate(stamps)
        ]
        self._stamps = _stamps(path / "oxts" / "timestamps.txt")
        self._oxts = [
            _row(path / "oxts" / "data" / f"{k:010d}.txt") for k in range(len(self._stamps))
        ]
        camera, T_body_camera = _calibration(path.resolve(), name[-2:])
        self.opening = [Calibration(0, camera), Mount(0, "camera", T_body_camera)]
        self.frames = len(stamps)
        self.contents = [f"{name} ({len(stamps)})", f"oxts ({len(self._oxts)})"]
        rows = np.array(self._oxts)
        rotations = np.array([so3.from_rpy(*row[3:6]) for row in rows])
        self.reference = Trajectory(
            np.array(self._stamps), geodesy.to_enu(rows[:, :3], rows[0, :3]), rotations, rows[0, :3]
        )

    def _stream(self) -> Iterator[Arrival]:
        return merged(self._navigation(), read_frames(self._images, self.drops))

    def _navigation(self) -> Iterator[Measurement]:
        for stamp, row in zip(self._stamps, self._oxts, strict=True):
            yield Imu(stamp, row[17:20], row[11:14], so3.from_rpy(*row[3:6]))
            yield Fix(stamp, row[:3], np.full(3, row[23]) if row[23] > 0 else None)
            yield GpsVelocity(stamp, row[[7, 6, 10]], row[24] if row[24] > 0 else None)


def _stamps(path: Path) -> list[int]:
    lines = [line.strip() for line in read_lines(path) if line.strip()]
    try:
        stamps = np.array(lines, "datetime64[ns]").astype(np.int64).tolist()
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    if not stamps:
        raise InputError(f"{path} is empty")
    return stamps


def _numbers(text: str, count: int, where: str) -> Array:
    try:
        values = np.array(text.split(), float)
    except ValueError:
        values = np.zeros(0)
    if len(values) < count or not np.isfinite(values[:count]).all():
        raise InputError(f"{where} must hold {count} numbers")
    return values[:count]


def _row(path: Path) -> Array:
    return _numbers(read_text(path), 25, str(path))


def _calibration(drive: Path, camera: str) -> tuple[Camera, Array]:
    def entry(name: str, key: str, count: int) -> Array:
        path = drive / name if (drive / name).exists() else drive.parent / name
        lines = read_text(path).splitlines()
        entries = {line.partition(":")[0].strip(): line.partition(":")[2] for line in lines}
        return _numbers(entries.get(key, ""), count, f"{key} in {path}")

    def pose(name: str) -> Array:
        return se3.pose(so3.nearest(entry(name, "R", 9).reshape(3, 3)), entry(name, "T", 3))

    cameras = "calib_cam_to_cam.txt"
    P = entry(cameras, f"P_rect_{camera}", 12).reshape(3, 4)
    width, height = entry(cameras, f"S_rect_{camera}", 2)
    intrinsics = Camera.from_matrix((int(width), int(height)), P)
    # Every rectified camera has the axes of camera 0; P's last column holds its place.
    T_rectified_0 = se3.pose(
        so3.nearest(entry(cameras, "R_rect_00", 9).reshape(3, 3)),
        np.linalg.solve(intrinsics.K, P[:, 3]),
    )
    return intrinsics, se3.inverse(
        T_rectified_0 @ pose("calib_velo_to_cam.txt") @ pose("calib_imu_to_velo.txt")
    )
