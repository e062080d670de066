"""The unknowns of the solve as arrays, and their factor graph in GTSAM."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import gtsam
import numpy as np

from vslam_observer_ros.geometry import so3
from vslam_observer_ros.geometry.arrays import Array

# The unknowns. Each letter names an array, and a row of that array is one variable of the graph.
CAMERA, BODY, VELOCITY, IMU_BIAS, POINT = "xbvip"  # BODY is where the IMU is
LENS, GPS_LAG, IMU_AXES = "kla"
MOUNT, CLOCK = "m", 3  # the turn of the mount, and then the camera's clock at this index
GPS_BIAS, MAP_BIAS, BAROMETER_BIAS, BAROMETER = "ghos"
State = dict[str, Array]
Block = tuple[str, Any, Array]  # a letter, the row for each factor or for all, and the Jacobians

_OUTLIER = 3.0  # deviations at which a measurement keeps half of its weight
_ITERATIONS, _CONVERGED = 4, 1e-3  # at most so many steps, while each gains this share of the error
_DAMPING = 1e-7  # at first; GTSAM's own would hold back the slow bends of a long track


@dataclass
class Flight:
    """What every kind of factor needs to know of the keyframes."""

    frames: Array  # the FRAME of each
    mounts: Array  # T_body_camera of each, as declared

    @property
    def times(self) -> Array:
        """The time of each, in seconds."""
        return self.frames["time"]

    def __len__(self) -> int:
        return len(self.frames)

    def best_placed(self) -> tuple[int, Array]:
        """Returns the first that the live system placed as well as any, and its T_map_camera."""
        k = int(self.frames["reference"].argmax())
        return k, self.frames["T_map_body"][k] @ self.frames["T_body_camera"][k]

    def mounted(self, state: State) -> tuple[Array, Array]:
        """Returns each R_body_camera as the solve has it, and how MOUNT turns that in the body."""
        turn = state[MOUNT][0, :CLOCK]
        return so3.exp(turn) @ self.mounts[:, :3, :3], so3.left_jacobian(turn) @ np.eye(3, 4)


class Graph:
    """The factors about one state. A robust graph gives less weight to those that fit it badly.

    A factor written in Python would be slow. So the factors that GTSAM lacks are linearised here,
    all of a kind at once, and the solver builds a new graph about each result.
    """

    def __init__(self, state: State, model: str, robust: bool) -> None:
        self.state, self.robust = state, robust
        self.factors, self.values = gtsam.NonlinearFactorGraph(), gtsam.Values()
        self._lens = gtsam.Cal3Fisheye if model == "equidistant" else gtsam.Cal3DS2
        self._rows: dict[str, set[int]] = {}

    def keys(self, letter: str, rows: Array | int) -> list[int]:
        """Returns the keys of some variables, and makes those variables part of the graph."""
        rows, known = np.atleast_1d(rows), self._rows.setdefault(letter, set())
        first = gtsam.symbol(letter, 0)
        for row in set(rows.tolist()) - known:
            self._insert(letter, first + row, self.state[letter][row])
            known.add(row)
        return [first + row for row in rows.tolist()]

    def rows(self, letter: str) -> set[int]:
        """Returns which variables of a kind are part of the graph."""
        return self._rows.get(letter, set())

    def add(
        self, blocks: list[Block], residuals: Array, sigmas: Array | float, outliers: bool = False
    ) -> None:
        """Adds a linear factor on up to three variables for each row of ``residuals``.

        The Jacobian of a pose is by a turn and then a shift, both in the pose's own axes.
        """
        count, size = residuals.shape
        weights = np.ones((count, size)) / sigmas
        if outliers and self.robust:  # Cauchy's loss
            weights /= np.sqrt(1.0 + (residuals * weights / _OUTLIER) ** 2)
        columns: list[Any] = []
        for letter, rows, jacobians in blocks:
            columns += (
                self.keys(letter, np.broadcast_to(rows, count)),
                weights[..., None] * jacobians,
            )
        unit = gtsam.noiseModel.Unit.Create(size)
        for row in zip(*columns, -weights * residuals, strict=True):
            factor = gtsam.JacobianFactor(*row, unit)
            self.factors.add(gtsam.LinearContainerFactor(factor, self.values))

    def add_prior(self, letter: str, rows: Array | int, mean: Array | float, sigmas: Any) -> None:
        """Adds a prior on some variables that are plain vectors."""
        values = self.state[letter][np.atleast_1d(rows)]
        self.add([(letter, rows, np.eye(values.shape[1]))], values - mean, sigmas)

    def optimise(self) -> None:
        """Takes a few steps toward the optimum, and writes the result into the state."""
        settings = gtsam.LevenbergMarquardtParams()
        settings.setMaxIterations(_ITERATIONS)
        settings.setRelativeErrorTol(_CONVERGED)
        settings.setlambdaInitial(_DAMPING)
        optimiser = gtsam.LevenbergMarquardtOptimizer(self.factors, self.values, settings)
        with _silenced():
            self.values = optimiser.optimize()
        for letter, rows in self._rows.items():
            first = gtsam.symbol(letter, 0)
            for row in rows:
                self.state[letter][row] = self._read(letter, first + row)

    def least_error(self) -> float:
        """Returns the negative log-likelihood that one more step would reach."""
        linear = self.factors.linearize(self.values)
        return linear.error(linear.optimize())

    def _insert(self, letter: str, key: int, value: Array) -> None:
        if letter in (POINT, VELOCITY):
            self.values.insertPoint3(key, value)
        elif letter in (CAMERA, BODY):
            self.values.insert(key, gtsam.Pose3(value))
        elif letter == IMU_BIAS:
            self.values.insert(key, gtsam.imuBias.ConstantBias(value[:3], value[3:]))
        elif letter == LENS:
            self.values.insert(key, self._lens(value))
        else:
            self.values.insert(key, value)

    def _read(self, letter: str, key: int) -> Array:
        if letter in (POINT, VELOCITY):
            return self.values.atPoint3(key)
        if letter in (CAMERA, BODY):
            return self.values.atPose3(key).matrix()
        if letter == IMU_BIAS:
            return self.values.atConstantBias(key).vector()
        if letter == LENS:
            lens = getattr(self.values, f"at{self._lens.__name__}")(key)
            return self._lens(np.zeros(9)).localCoordinates(
                lens
            )  # vector() lacks a fisheye's terms
        return self.values.atVector(key)


@contextmanager
def _silenced() -> Iterator[None]:
    """GTSAM prints a line whenever a trial step puts a point behind a camera."""
    sys.stdout.flush()
    with open(os.dup(1), "wb") as kept, open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), 1)
        try:
            yield
        finally:
            os.dup2(kept.fileno(), 1)
