"""A data set in the EuRoC (ASL) layout. The body is its own body frame."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.files.calibration import read_calibration, read_pose
from vslam_observer_ros.files.table import Table, split_heading
from vslam_observer_ros.files.text import read_yaml
from vslam_observer_ros.measurements import Calibration, Imu, Mount
from vslam_observer_ros.recordings.image_files import read_frames
from vslam_observer_ros.recordings.recording import Arrival, Choices, Recording, merged

_IMU_COLUMNS = [f"{kind}rss{axis}" for kind in "wa" for axis in "xyz"]


def euroc_root(path: Path) -> Path | None:
    """The folder that holds ``cam0`` and ``imu0``, if this is such a data set."""
    folders = (path / "mav0", path)
    return next(
        (root for root in folders if (root / "cam0").is_dir() or (root / "imu0").is_dir()), None
    )


def _names(headings: list[str]) -> set[str]:
    return {split_heading(heading)[0] for heading in headings}


class Euroc(Recording):
    """One camera and one IMU, each with its sensor.yaml."""

    def __init__(self, path: Path, root: Path, choices: Choices) -> None:
        super().__init__(path)
        camera, imu = root / (choices.image or "cam0"), root / (choices.imu or "imu0")
        table = Table(
            camera / "data.csv",
            lambda cells: {"timestamp", "filename"} <= _names(cells),
            "timestamp and filename",
        )
        time, name = table.names.index("timestamp"), table.names.index("filename")
        self._images = [
            (table.stamp(row[time], 1), camera / "data" / Path(row[name]).name)
            for row in table.rows()
        ]
        self._images.sort()
        self.notes += table.notes
        self._imu = Table(
            imu / "data.csv",
            lambda cells: "timestamp" in _names(cells) and len(cells) >= 7,
            "timestamp and six values",
        )
        self.frames = len(self._images)
        self.contents = [f"{camera.name} ({self.frames})", imu.name]

        try:
            file = read_calibration(camera / "sensor.yaml")
            self.opening.append(Calibration(0, file.camera))
            if file.T_imu_camera is not None:
                self.opening.append(Mount(0, "camera", file.T_imu_camera))
        except InputError as error:
            self.calibration_error = str(error)
        if (imu / "sensor.yaml").exists() and (pose := read_yaml(imu / "sensor.yaml").get("T_BS")):
            self.opening.append(Mount(0, "imu", read_pose(pose, "the IMU's T_BS")))

    def _stream(self) -> Iterator[Arrival]:
        return merged(self._samples(), read_frames(self._images, self.drops))

    def _samples(self) -> Iterator[Imu]:
        table = self._imu
        time = table.names.index("timestamp")
        named = {*_IMU_COLUMNS} <= {*table.names}
        columns = (
            [table.names.index(name) for name in _IMU_COLUMNS]
            if named
            else range(time + 1, time + 7)
        )
        for row in table.rows():
            values = np.array([table.number(row[column]) for column in columns])
            yield Imu(table.stamp(row[time], 1), values[:3], values[3:])
        for note in table.notes:
            self.note(note)
