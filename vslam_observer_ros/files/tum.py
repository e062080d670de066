"""Trajectories in the TUM format: seconds, x, y, z, qx, qy, qz, qw.

A comment `# origin: latitude longitude altitude` puts one on the Earth.
"""

import math
import re
from contextlib import suppress
from decimal import Decimal
from pathlib import Path

import numpy as np

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.files.text import read_lines
from vslam_observer_ros.files.writing import write_text
from vslam_observer_ros.geometry import so3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.measurements import SECOND
from vslam_observer_ros.trajectories.trajectory import Trajectory

_ORIGIN = re.compile(r"\s*#\s*origin:(.*)", re.IGNORECASE)
_HIGHEST = 1e5  # metres; space begins there
_ROUNDING = 0.02  # by which a quaternion with two decimals may miss a length of one
_SEPARATORS = re.compile(r"[\s,;]+")


def in_seconds(stamp: int) -> str:
    """A stamp with every digit."""
    return "{}{}.{:09d}".format("-" * (stamp < 0), *divmod(abs(stamp), SECOND))


def write_tum(path: Path, trajectory: Trajectory) -> None:
    """Writes a trajectory with rotations, keeping every digit of its stamps."""
    assert trajectory.rotations is not None
    line = "{} {:.5f} {:.5f} {:.5f} {:.8f} {:.8f} {:.8f} {:.8f}\n".format
    rows = zip(trajectory.stamps.tolist(), trajectory.positions, trajectory.rotations, strict=True)
    lines = (line(in_seconds(t), *x.tolist(), *so3.to_xyzw(R).tolist()) for t, x, R in rows)
    origin = trajectory.origin
    heading = "" if origin is None else "# origin: {:.10f} {:.10f} {:.5f}\n".format(*origin)
    write_text(path, heading + "".join(lines))


def read_tum(path: Path) -> Trajectory:
    """Reads a trajectory, in order of time."""
    stamps: list[int] = []
    rows: list[list[float]] = []
    origin = None
    for number, line in enumerate(read_lines(path), 1):
        if stated := _ORIGIN.match(line):
            origin = _origin(_cells(stated[1]), f"{path}, line {number}")
        cells = _cells(line)
        if not cells[0] or cells[0].startswith("#") or (not rows and cells[0][0].isalpha()):
            continue
        try:
            seconds, row = Decimal(cells[0]), [float(cell) for cell in cells[1:]]
            valid = len(row) == 7 and math.isfinite(sum(row)) and abs(seconds) < 2**63 // SECOND
        except (ArithmeticError, ValueError):
            valid = False
        if not valid:
            raise InputError(f"{path}, line {number}: expected `seconds x y z qx qy qz qw`")
        if abs((length := math.hypot(*row[3:])) - 1.0) > _ROUNDING:
            raise InputError(
                f"{path}, line {number}: the quaternion's length is {length:.3g}, and not 1; the "
                "line was cut off, or its columns are not `seconds x y z qx qy qz qw`"
            )
        stamps.append(int(seconds * SECOND))
        rows.append(row)
    if not rows:
        raise InputError(f"{path} holds no poses")
    rotations = np.array([so3.from_xyzw(row[3:]) for row in rows])
    trajectory = Trajectory(np.array(stamps), np.array(rows)[:, :3], rotations, origin)
    return trajectory[np.argsort(stamps, kind="stable")]


def _cells(line: str) -> list[str]:
    return _SEPARATORS.split(line.strip(" \t\n,;"))


def _origin(cells: list[str], where: str) -> Array | None:
    """None for a remark in words."""
    if not re.match(r"[-+.\d]", cells[0]):
        return None
    with suppress(ValueError):
        origin = np.array(cells, float)
        if len(origin) == 3 and (np.abs(origin) <= (90.0, 180.0, _HIGHEST)).all():
            return origin
    raise InputError(f"{where}: expected `# origin: latitude longitude altitude`")
