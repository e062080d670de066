"""True trajectories: smooth, and consistent with how each kind of aircraft flies."""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from vslam_observer_ros.geometry import so3
from vslam_observer_ros.geometry.arrays import Array, apply, cross, transpose, unit
from vslam_observer_ros.geometry.geodesy import GRAVITY

_STEP = 0.02
_MARGIN = 3.0  # seconds defined before the start and after the end, for clock offsets
_WIND, _AIRSPEED, _ROTOR_SPEED = 4.0, 15.0, 8.0  # m/s
LAP_TIME, TURN_HOME = 100.0, 135.0  # seconds: of a 1.5 km lap, and until 1 km out
_DASH_SPEED, _DASH_ACCELERATION, _DASH_YAW_RATE = 28.0, 7.0, np.pi / 2  # m/s, m/s², rad/s
_PARKED_HEIGHT = 0.3  # metres, of the body on its legs
# Shares of a sortie's duration at which it lifts off, sets out, stops, turns back, sinks and lands.
_SORTIE = 0.12, 0.32, 0.49, 0.54, 0.71, 0.93
_CLIMB_FROM, _CLIMB, _CLIMB_RATE, _CLIMB_START = 15.0, 115.0, 2.5, 32.0  # m, m, m/s, s
_JOLT_SIZES, _JOLT_TIME = (1.0, 12.0), 1.0  # degrees, and the seconds in which one dies away
_TAILS = 7.0  # a Gaussian cut shorter leaves steps that show in the third derivative


class Flight:
    """A body's pose in ENU as a function of time, with ground level near z = 0."""

    def __init__(
        self,
        kind: str,
        duration: float,
        height: float,
        rng: np.random.Generator,
        bank: float,
        gusts: float,
        floor: float = 0.0,
    ) -> None:
        """``floor`` is the ground's z under the start."""
        t = np.arange(-_MARGIN, duration + _MARGIN, _STEP)
        airborne = np.ones((len(t), 1))
        if kind == "fixed-wing":
            position, heading = _fixed_wing(t, height, np.radians(bank), gusts, rng)
        elif kind == "laps":
            position, heading = _laps(t, gusts, rng)
        elif kind == "out-and-back":
            position, heading = _out_and_back(t, rng)
        elif kind == "multirotor":
            position, heading = _multirotor(t, height, rng)
        elif kind == "dashes":
            position, heading = _dashes(t, rng)
        elif kind == "sortie":
            position, heading, airborne = _sortie(t, duration, height - floor - _PARKED_HEIGHT, rng)
        else:
            position = 0.1 * gusts * _wander(t, 1.5, rng, 3)
            heading = rng.uniform(-np.pi, np.pi) + (0.5 if kind == "spin" else 0.0) * t
            if kind == "climb":
                climbed = _smooth(np.clip(_CLIMB_RATE * (t - _CLIMB_START), 0.0, _CLIMB), 1.1)
                position[:, 2] += floor + _CLIMB_FROM + climbed - height
        position[:, 2] += height
        path = CubicSpline(t, position)

        # Lift or thrust points along the specific force; gusts rock the aircraft about that.
        up = unit(path(t, 2) + [0.0, 0.0, GRAVITY])
        left = unit(cross(up, np.column_stack([np.cos(heading), np.sin(heading), 0 * t])))
        steady = np.stack([cross(left, up), left, up], axis=-1)
        rocking = airborne * gusts * np.radians([1.2, 0.7, 0.6])
        R = steady @ Rotation.from_rotvec(rocking * _wander(t, 0.3, rng, 3)).as_matrix()
        self.follow(path, CubicSpline(t, R))
        self._jolted, self._jolt = np.inf, np.zeros(3)

    def follow(self, position: CubicSpline, rotation: CubicSpline) -> None:
        """Takes the position and R_world_body as functions of time."""
        self._position, self._rotation = position, rotation

    def jolt(self, time: float, rng: np.random.Generator) -> None:
        """Adds a gust that banks the aircraft between two samples of a gyro, and then dies away."""
        size = rng.choice([-1.0, 1.0]) * np.radians(rng.uniform(*_JOLT_SIZES))
        self._jolted, self._jolt = time, size * unit(np.array([1.0, *rng.normal(0.0, 0.4, 2)]))

    def _jolt_at(self, t: Array | float) -> Array:
        since = np.asarray(t) - self._jolted
        return np.multiply.outer((since >= 0.0) * np.exp(-np.abs(since) / _JOLT_TIME), self._jolt)

    def position(self, t: Array | float, derivative: int = 0) -> Array:
        """Position, velocity or acceleration."""
        return self._position(t, derivative)

    def rotation(self, t: Array | float) -> Array:
        """R_world_body."""
        return self._steady_rotation(t) @ so3.exp(self._jolt_at(t))

    def _steady_rotation(self, t: Array | float) -> Array:
        U, _, Vt = np.linalg.svd(self._rotation(t))
        return U @ Vt

    def angular_rate(self, t: Array | float) -> Array:
        """The angular rate in the body."""
        W = transpose(self._steady_rotation(t)) @ self._rotation(t, 1)
        steady, jolt = np.stack([W[..., 2, 1], W[..., 0, 2], W[..., 1, 0]], -1), self._jolt_at(t)
        return apply(so3.exp(-jolt), steady) - jolt / _JOLT_TIME


def _smooth(values: Array, seconds: float) -> Array:
    return gaussian_filter1d(values, seconds / _STEP, axis=0, truncate=_TAILS)


def _wander(t: Array, period: float, rng: np.random.Generator, columns: int = 1) -> Array:
    """Smooth noise of unit deviation that changes in about ``period`` seconds."""
    width = period / _STEP
    pad = int(_TAILS * width)
    smooth = _smooth(rng.normal(size=(len(t) + 2 * pad, columns)), period)
    return smooth[pad:-pad] * np.sqrt(2 * np.sqrt(np.pi) * width)


def _fixed_wing(
    t: Array, height: float, bank: float, gusts: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Straight legs and banked turns at 15 m/s in a steady wind, from any point of the pattern."""
    airspeed = _AIRSPEED + 0.3 * gusts * _wander(t, 4.0, rng)[:, 0]
    rate = np.zeros_like(t)
    start = t[0] - rng.uniform(0.0, 15.0)
    while start < t[-1]:
        end = start + rng.uniform(5.0, 11.0)
        turn = rng.choice([-1.0, 1.0]) * rng.uniform(0.7, 1.0) * GRAVITY * np.tan(bank) / _AIRSPEED
        rate[(t >= start) & (t < end)] = turn
        start = end + rng.uniform(8.0, 20.0)
    first = rng.uniform(-np.pi, np.pi)
    heading = first + np.cumsum(_smooth(rate, 0.7)) * _STEP
    east = airspeed * np.cos(heading) - _WIND * np.sin(first)
    north = airspeed * np.sin(heading) + _WIND * np.cos(first)
    climb = gusts * min(0.03 * height, 2.0) * _wander(t, 4.0, rng)[:, 0]
    return np.column_stack([np.cumsum(east) * _STEP, np.cumsum(north) * _STEP, climb]), heading


def _multirotor(t: Array, height: float, rng: np.random.Generator) -> tuple[Array, Array]:
    """Legs at up to 8 m/s with hovers between, turning to face each leg; under way at the start."""
    velocity, yaw_rate = np.zeros((len(t), 3)), np.zeros_like(t)
    top_speed = min(_ROTOR_SPEED, 0.6 * height)
    first = course = rng.uniform(-np.pi, np.pi)
    start = t[0] - 1.0
    while start < t[-1]:
        end = start + rng.uniform(10.0, 16.0)
        climb = rng.uniform(-1.0, 1.0) * min(0.004 * height, 0.3)
        speed = rng.uniform(0.7, 1.0) * top_speed
        velocity[(t >= start) & (t < end)] = speed * np.cos(course), speed * np.sin(course), climb
        start = end + rng.uniform(7.0, 11.0)
        turn = rng.uniform(-2.0, 2.0)
        yaw_rate[(t >= start - 4.0) & (t < start)] = turn / 4.0
        course += turn
    position = np.cumsum(_smooth(velocity, 1.1), axis=0) * _STEP
    heading = first + np.cumsum(_smooth(yaw_rate, 0.5)) * _STEP
    return position + 0.05 * _wander(t, 1.5, rng, 3), heading


def _dashes(t: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """A multirotor flown hard: dashes, sharp stops, and quick yaws on the spot between them."""
    velocity, yaw_rate = np.zeros((len(t), 3)), np.zeros_like(t)
    first = course = rng.uniform(-np.pi, np.pi)
    start = t[0] + 2.0
    while start < t[-1]:
        top = rng.uniform(0.6, 1.0) * _DASH_SPEED
        end = start + 2.0 * top / _DASH_ACCELERATION + rng.uniform(1.0, 4.0)
        speed = np.clip(_DASH_ACCELERATION * np.minimum(t - start, end - t), 0.0, top)
        velocity += np.outer(speed, (np.cos(course), np.sin(course), 0.0))
        turn = rng.choice([-1.0, 1.0]) * rng.uniform(1.5, np.pi)
        turned = end + 1.0 + abs(turn) / _DASH_YAW_RATE
        yaw_rate[(t >= end + 1.0) & (t < turned)] = np.sign(turn) * _DASH_YAW_RATE
        course, start = course + turn, turned + 1.0
    position = np.cumsum(_smooth(velocity, 0.35), axis=0) * _STEP
    heading = first + np.cumsum(_smooth(yaw_rate, 0.2)) * _STEP
    return position + 0.05 * _wander(t, 1.5, rng, 3), heading


def _sortie(
    t: Array, duration: float, climb: float, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """From parked to parked, by a climb, a leg out and one back. Also how airborne it is."""
    lift, out, stop, back, sink, land = duration * np.array(_SORTIE)
    course = rng.uniform(-np.pi, np.pi)
    way = np.interp(t, [out, stop, back, sink], [0.0, 1.0, 1.0, 0.0]) * _ROTOR_SPEED * (stop - out)
    z = np.interp(t, [lift, out, sink, land], [-climb, 0.0, 0.0, -climb])
    position = _smooth(np.column_stack([way * np.cos(course), way * np.sin(course), z]), 0.9)
    heading = course + _smooth(np.interp(t, [stop, back], [0.0, np.pi]), 0.5)
    airborne = _smooth(1.0 * ((t > lift + 1.0) & (t < land - 1.0)), 0.4)[:, None]
    return position + 0.05 * airborne * _wander(t, 1.5, rng, 3), heading, airborne


def _laps(t: Array, gusts: float, rng: np.random.Generator) -> tuple[Array, Array]:
    """A fixed wing on a rounded square about the origin, a little off its line each time."""
    turning = (t + 2.0) % (LAP_TIME / 4) < 8.0
    course = np.cumsum(_smooth(1.0 * turning, 0.7)) * _STEP * np.pi / 16
    position = _AIRSPEED * _STEP * np.cumsum([np.cos(course), np.sin(course), 0 * t], axis=1).T
    position -= (170.0, 220.0, 0.0)
    return position + gusts * _wander(t, 5.0, rng, 3) * (4.0, 4.0, 1.5), course


def _out_and_back(t: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """A multirotor flies 1 km from rest, turns round as it climbs 20 m, and comes back."""
    course, leg = rng.uniform(-np.pi, np.pi), 125.0
    back = TURN_HOME + 10.0
    speed = _ROTOR_SPEED * (1.0 * ((t > 4.0) & (t < 4.0 + leg)) - ((t > back) & (t < back + leg)))
    turning = 1.0 * ((t > TURN_HOME) & (t < TURN_HOME + 8.0))
    velocity = np.column_stack([speed * np.cos(course), speed * np.sin(course), 2.5 * turning])
    position = np.cumsum(_smooth(velocity, 1.1), axis=0) * _STEP
    heading = course + np.cumsum(_smooth(turning, 0.5)) * _STEP * np.pi / 8.0
    return position + 0.3 * _wander(t, 2.5, rng, 3), heading
