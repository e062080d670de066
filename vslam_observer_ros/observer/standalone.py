"""The paper's observer for a user's own program: it checks its input, and shows its workings."""

from dataclasses import asdict, replace
from numbers import Integral
from typing import Any

import numpy as np

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.geometry import so3
from vslam_observer_ros.geometry.arrays import Array, norm, unit
from vslam_observer_ros.measurements import Bearings
from vslam_observer_ros.observer import corrections, landmarks, system
from vslam_observer_ros.observer.group import Tangent
from vslam_observer_ros.parameters.definition import ObserverParameters, Parameters
from vslam_observer_ros.parameters.values import updated

_TOLERANCE = 1e-4  # of a unit vector or a rotation; single precision passes


class LandmarkObserver(landmarks.LandmarkObserver):
    """The observer on VSLAM_n(3); see docs/paper.md. Each array has a row for each of ``ids``.

    The keywords are the parameters under ``observer``, and giving ``k`` or ``alpha`` makes the
    gains fixed. With a ``first_depth`` in metres, a landmark starts at that range at first sight.
    A landmark leaves the state once more than ``missed_frames`` frames in a row have lacked it.
    """

    _batches = False

    def __init__(
        self,
        settings: ObserverParameters | None = None,
        T_odom_camera: Array | None = None,
        *,
        first_depth: float | None = None,
        missed_frames: int = 5,
        **values: Any,
    ) -> None:
        if not isinstance(settings, ObserverParameters | None):
            raise InputError(
                f"the settings cannot be a {type(settings).__name__}: give `parameters.observer`, "
                "or keywords such as k=5.0"
            )
        has_gains = bool(values.keys() & {"k", "alpha"})
        values = {"gains": "fixed"} | values if has_gains else values
        values = asdict(settings or ObserverParameters()) | values
        chosen = updated(Parameters(), {f"observer.{k}": v for k, v in values.items()}).observer
        if has_gains and chosen.gains != "fixed":
            raise InputError(f"k and alpha have no effect on the gains `{chosen.gains}`")
        T = None if T_odom_camera is None else _pose(T_odom_camera, "T_odom_camera")
        super().__init__(chosen, T)
        if first_depth is not None:
            self._first_depth = float(_numbers(first_depth, "first_depth", ()))
            least, most = landmarks.LEAST_RANGE, landmarks.MOST_RANGE
            if not least <= self._first_depth < most:
                raise InputError(f"first_depth must be at least {least:g} m and under {most:g} m")
        if not isinstance(missed_frames, Integral) or not 0 <= missed_frames < 2**31:
            raise InputError("missed_frames must be a whole number from 0 up")
        self._missed_frames = int(missed_frames)
        self._dt: float = 1.0

    def step(
        self, T: Array, sigma: Array, dt: float, bearings: Bearings
    ) -> landmarks.Points | None:
        """Moves by T = exp(U dt), whose six deviations are ``sigma``, and corrects by the bearings.

        Returns the converged landmarks that left the state, if any did. Bad input changes nothing.
        """
        T, sigma, dt = _pose(T, "T"), _numbers(sigma, "sigma", (6,)), float(_numbers(dt, "dt", ()))
        if dt <= 0.0 or (sigma < 0.0).any():
            raise InputError("dt must be above zero, and sigma must not be below zero")
        bearings = _sorted(bearings)
        self._dt, self._applied = dt, Tangent(np.zeros(6), np.zeros((0, 3)), np.zeros(0))
        left = super().step(T, sigma, dt, bearings)
        # Landmarks that the step made come last, and had no correction.
        applied, order = self._applied, self._records["id"].argsort()
        born = len(self) - len(applied.w)
        W, w = np.vstack([applied.W, np.zeros((born, 3))]), np.append(applied.w, np.zeros(born))
        self._applied = Tangent(applied.U, W[order], w[order])
        self._keep(order)
        return left

    @property
    def ids(self) -> Array:
        """The landmarks' ids, in rising order."""
        return np.array(self._records["id"])

    @property
    def y0(self) -> Array:
        """The origin's output, which is each landmark's bearing when it was made."""
        return np.array(self._records["y0"])

    @property
    def r_hat(self) -> Array:
        """The estimated ranges."""
        return norm(self._q())

    @property
    def d(self) -> Array:
        """The output errors of the last frame, after its correction (eq:output_error)."""
        return corrections.output_error(self.X, self._records["y"])

    @property
    def Gamma(self) -> Array:
        """The last step's corrections of bearing, as rotation vectors in rad/s."""
        return self._applied.W / self._dt

    @property
    def gamma(self) -> Array:
        """The last step's corrections of depth, in 1/s."""
        return self._applied.w / self._dt

    @property
    def Delta(self) -> Array:
        """The last step's correction of the pose, as a twist (Ω, V) (eq:Delta_correction)."""
        return self._applied.U / self._dt

    def Lambda(self, U: Array) -> Tangent:
        """Returns the lift of a twist (Ω, V) at the estimate (eq:velocity_lift)."""
        return system.lift(self._q(), _numbers(U, "U", (6,)))

    def storage(self, r: Array) -> Array:
        """Returns the storage functions, given the true ranges (eq:landmark_lyap)."""
        if self._settings.gains == "riccati":
            raise InputError("the storage functions need α, which the gains `riccati` do not have")
        r = _numbers(r, "r", (len(self),))
        return corrections.storage(self.d, self.y0, r, self.r_hat, self._records["alpha"])


def _numbers(values: Any, name: str, shape: tuple[int, ...]) -> Array:
    """Returns a copy in floats, which is finite and has that shape."""
    wanted = f"{name} must be {f'finite numbers of shape {shape}' if shape else 'a finite number'}"
    try:
        array = np.array(values)
    except ValueError:
        raise InputError(wanted) from None
    is_empty = array.size == 0 and 0 in shape
    if not (is_empty or (array.shape == shape and array.dtype.kind in "iuf")):
        raise InputError(f"{wanted}, not {array.dtype} of shape {array.shape}")
    if not np.isfinite(array := array.astype(float).reshape(shape)).all():
        raise InputError(wanted)
    return array


def _pose(values: Any, name: str) -> Array:
    T = _numbers(values, name, (4, 4))
    R = so3.nearest(T[:3, :3])
    if max(np.abs(R - T[:3, :3]).max(), np.abs(T[3] - (0, 0, 0, 1)).max()) > _TOLERANCE:
        raise InputError(f"{name} must be a pose: a rotation and a shift, above the row 0, 0, 0, 1")
    T[:3, :3], T[3] = R, (0.0, 0.0, 0.0, 1.0)
    return T


def _sorted(bearings: Bearings) -> Bearings:
    """Returns a checked copy, in order of id."""
    if not isinstance(bearings, Bearings):
        raise InputError(f"the bearings must be a Bearings, not a {type(bearings).__name__}")
    shape = (len(bearings.ids),) if hasattr(bearings.ids, "__len__") else (1,)
    ids, colours = (
        _numbers(bearings.ids, "ids", shape),
        _numbers(bearings.colours, "colours", shape),
    )
    y = _numbers(bearings.directions, "directions", (*shape, 3))
    for name, values in ("ids", ids), ("colours", colours):
        if ((values < 0) | (values >= 2**32) | (values % 1 != 0)).any():
            raise InputError(f"{name} must be whole numbers from 0 to 2³² − 1")
    unique, order = np.unique(ids, return_index=True)
    if len(unique) < len(ids):
        raise InputError("two bearings of one frame have the same id")
    if (np.abs(norm(y) - 1.0) > _TOLERANCE).any():
        raise InputError("directions must be unit vectors; divide each by its length")
    if (pixel_angle := float(_numbers(bearings.pixel_angle, "pixel_angle", ()))) <= 0.0:
        raise InputError(
            "pixel_angle must be above zero: it is one over the focal length in pixels"
        )
    return replace(
        bearings,
        ids=unique.astype(np.uint32),
        directions=unit(y[order]),
        colours=colours[order].astype(np.uint32),
        pixel_angle=pixel_angle,
        rows=None,
    )
