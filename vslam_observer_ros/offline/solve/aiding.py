"""The factors that say where the keyframes are: GPS, known ground, the barometer and gravity."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import PchipInterpolator

from vslam_observer_ros.geometry import geodesy, so3
from vslam_observer_ros.geometry.arrays import Array, apply, transpose
from vslam_observer_ros.health import Concern, Gps
from vslam_observer_ros.measurements import Fix, GpsVelocity, Pressure, Reference
from vslam_observer_ros.offline.solve.graph import (
    BAROMETER,
    BAROMETER_BIAS,
    CAMERA,
    GPS_BIAS,
    GPS_LAG,
    MAP_BIAS,
    MOUNT,
    Block,
    Flight,
    Graph,
    State,
)
from vslam_observer_ros.offline.solve.log import FlightLog

UNKNOWN = 1e3  # metres, the deviation of what has not been measured
_LONGEST_GAP = 2.5  # seconds between samples that are still interpolated across
_MEMORY = 60.0  # seconds over which the error of a position wanders
_WHITE = 0.2  # the share of a stated error that changes from one fix to the next
_UNNOTICED = 10.0  # seconds by which a lie may have begun sooner than the navigator thinks
_VELOCITY_MEMORY, _LEAST_VELOCITY_SIGMA = 0.4, 0.05  # seconds for which its error lasts, and m/s
_BAROMETER_NOISE, _BAROMETER_WALK = 0.3, 0.04  # metres, and m/√s
_BAROMETER_SIGMAS = np.array([0.04, 0.004])  # its scale, and metres for each (m/s)²
_GIMBAL_SIGMA, _TILT_SIGMA = 0.004, 0.03  # radians: a gimbal's horizon, and a live attitude
_TILT_MEMORY = 1.0  # seconds
_DATUM_SIGMAS = 1e-3, 0.01, 0.01, 0.01  # radians and metres


@dataclass
class Positions:
    """Measured positions in the level frame, whose errors wander. A height may be NaN."""

    bias: str  # the letter of those errors
    times: Array
    places: Array
    sigmas: Array
    lever: Array  # the point of the body that they are of

    def lag(self, state: State) -> float:
        """Returns the seconds from the camera's clock to theirs."""
        return float(state[GPS_LAG][0, 0]) if self.bias == GPS_BIAS else 0.0

    def at(self, times: Array) -> tuple[Array, Array, Array]:
        """Returns which of some times are covered, and the places and deviations at those."""
        rows = np.flatnonzero(covered(self.times, times, times))
        if not len(rows):
            return rows, np.zeros((0, 3)), np.zeros((0, 3))
        sigmas = np.where(np.isnan(self.places), UNKNOWN, self.sigmas)
        places = PchipInterpolator(self.times, np.nan_to_num(self.places))(times[rows])
        after = self.times.searchsorted(times[rows], "right").clip(1, len(self.times) - 1)
        return rows, places, np.maximum(sigmas[after - 1], sigmas[after])


def covered(samples: Array, starts: Array, ends: Array, gap: float = _LONGEST_GAP) -> Array:
    """Returns which intervals lie among some sample times, with no longer gap between those."""
    if len(samples) < 2:
        return np.zeros(len(starts), bool)
    stretch = np.cumsum(np.diff(samples, prepend=-np.inf, append=np.inf) > gap)
    first, last = samples.searchsorted(starts, "right") - 1, samples.searchsorted(ends)
    return (first >= 0) & (stretch[first] == stretch[last])


def integral(times: Array, values: Array, at: Array) -> Array:
    """Returns the integral of each column of some samples, from the first one to other times."""
    sums = cumulative_trapezoid(values, times, axis=0, initial=0)
    return np.column_stack([np.interp(at, times, column) for column in sums.T])


def accepted(frames: Array, times: Array) -> Array:
    """Returns at which times the live system neither refused GPS nor had it withheld.

    A drag is noticed only some time after it begins. So before each refusal, GPS is also left out
    back to when the lie is thought to have begun, and a little further.
    """
    refused = frames["gps"] == Gps.REFUSED
    left_out = refused | (frames["concerns"] & Concern.GPS_WITHHELD > 0)
    after = frames["time"].searchsorted(times).clip(1, len(frames) - 1)
    usable = ~(left_out[after - 1] | left_out[after])
    edges = np.flatnonzero(np.diff(refused, prepend=False, append=False)).clip(0, len(frames) - 1)
    for first, last in frames[edges].reshape(-1, 2):
        before = first["lied_for"] + min(last["time"] - first["time"], _UNNOTICED)
        usable &= (times < first["time"] - before) | (times > first["time"])
    return usable


def positions(log: FlightLog) -> list[Positions]:
    """Returns the accepted fixes, and the live poses that something other than GPS has placed.

    That may be imagery, an earlier flight's map, or another estimator's positions.
    """
    frames, fixes = log.frames, log.samples(Fix)
    has_map = log.mapping.stored_origin is not None or bool(log.parameters.map.imagery)
    known = frames["on_map"] & has_map & (frames["gps"] != Gps.USED)
    held = frames[known | (frames["reference"] == Reference.ODOMETRY)]
    places, sigmas = held["T_map_body"][:, :3, 3], np.outer(held["sigma"], np.full(3, 3**-0.5))
    if log.origin is None:
        return [Positions(MAP_BIAS, held["time"], places, sigmas, np.zeros(3))]
    fixes = fixes[accepted(frames, fixes[:, 0])]
    places = geodesy.to_level(geodesy.to_geodetic(places, log.origin), log.origin)
    level = geodesy.to_level(fixes[:, 1:4], log.origin)
    return [
        Positions(GPS_BIAS, fixes[:, 0], level, fixes[:, 4:], log.antenna),
        Positions(MAP_BIAS, held["time"], places, sigmas, np.zeros(3)),
    ]


def velocities(log: FlightLog) -> Array:
    """Returns the accepted velocities of GPS: time, east, north and deviation."""
    rows, fixes = log.samples(GpsVelocity), log.samples(Fix)
    if log.origin is None:
        return np.zeros((0, 4))
    rows = rows[accepted(log.frames, rows[:, 0]) & covered(fixes[:, 0], rows[:, 0], rows[:, 0])]
    turns = geodesy.convergence(fixes[fixes[:, 0].searchsorted(rows[:, 0]), 1:4], log.origin)
    level = (rows[:, 1] + 1j * rows[:, 2]) * np.exp(1j * turns)
    return np.column_stack([rows[:, 0], level.real, level.imag, rows[:, 4]])


def body_point(flight: Flight, cameras: Array, point: Array) -> tuple[Array, Array]:
    """Returns where a point of the body is at each keyframe, and its Jacobian by the camera."""
    R = cameras[:, :3, :3]
    lever = apply(transpose(flight.mounts[:, :3, :3]), point - flight.mounts[:, :3, 3])
    return cameras[:, :3, 3] + apply(R, lever), np.concatenate([-R @ so3.skew(lever), R], axis=2)


def add_positions(graph: Graph, flight: Flight, source: Positions, speeds: Array) -> None:
    """Adds a measured position for each keyframe that has one, and the model of their errors."""
    state, lags = graph.state, source.bias == GPS_BIAS
    rows, places, sigmas = source.at(flight.times + source.lag(state))
    if not len(rows):
        return
    here, J = body_point(flight, state[CAMERA], source.lever)
    # The bias is in stated deviations, so a receiver that becomes better is followed at once.
    bias, scale = state[source.bias][rows], sigmas[..., None] * so3.I3
    blocks: list[Block] = [(CAMERA, rows, J[rows]), (source.bias, rows, scale)]
    blocks += [(GPS_LAG, 0, -speeds[rows, :, None])] * lags
    graph.add(blocks, here[rows] + sigmas * bias - places, _WHITE * sigmas, outliers=True)
    keep = np.exp(-np.diff(flight.times[rows]) / _MEMORY)[:, None]
    blocks = [(source.bias, rows[1:], so3.I3), (source.bias, rows[:-1], -keep[..., None] * so3.I3)]
    graph.add(blocks, bias[1:] - keep * bias[:-1], np.sqrt(1.0 - keep**2), outliers=True)
    graph.add_prior(source.bias, rows[0], 0.0, 1.0)


def add_datum(graph: Graph, flight: Flight, sources: list[Positions]) -> None:
    """Holds one keyframe at its live heading and position, as far as no source places it."""
    k, live = flight.best_placed()
    T, sigmas = graph.state[CAMERA][k], [source.at(flight.times)[2] for source in sources]
    placed = np.vstack(sigmas).min(axis=0, initial=UNKNOWN) < UNKNOWN
    turn = 0.0 if placed[0] else so3.twist_about_z(T[:3, :3] @ live[:3, :3].T)
    blocks: list[Block] = [(CAMERA, k, np.kron(np.eye(2), T[:3, :3])[2:])]
    spread = np.where([placed[0], *placed], [math.pi, UNKNOWN, UNKNOWN, UNKNOWN], _DATUM_SIGMAS)
    graph.add(blocks, np.append(turn, (T - live)[:3, 3])[None], spread)


def add_velocities(graph: Graph, flight: Flight, samples: Array, speeds: Array, arm: Array) -> None:
    """Adds the way that GPS's velocity gives from each keyframe to the next."""
    times = flight.times + graph.state[GPS_LAG][0]
    rows = np.flatnonzero(covered(samples[:, 0], times[:-1], times[1:]))
    if not len(rows):
        return
    here, J = body_point(flight, graph.state[CAMERA], arm)
    sums, dt = np.diff(integral(samples[:, 0], samples[:, 1:], times), axis=0), np.diff(times)
    memory = max(_VELOCITY_MEMORY, float(np.median(np.diff(samples[:, 0]))))
    sigmas = np.maximum(sums[:, 2] / dt, _LEAST_VELOCITY_SIGMA) * np.sqrt(memory * dt)
    blocks = [
        (CAMERA, rows + 1, J[rows + 1, :2]),
        (CAMERA, rows, -J[rows, :2]),
        (GPS_LAG, 0, -np.diff(speeds, axis=0)[rows, :2, None]),
    ]
    residuals = np.diff(here, axis=0)[:, :2] - sums[:, :2]
    graph.add(blocks, residuals[rows], sigmas[rows, None], outliers=True)


def add_heights(graph: Graph, flight: Flight, log: FlightLog, speeds: Array) -> None:
    """Adds the barometer, whose offset wanders, and which errs with the height and the speed."""
    samples, state = log.samples(Pressure), graph.state
    samples = samples[np.isfinite(samples).all(axis=1)]
    starts, ends = flight.times - 0.25, flight.times + 0.25
    rows = np.flatnonzero(covered(samples[:, 0], starts, ends))
    if len(rows) < 2:
        return
    first, last = (integral(samples[:, 0], samples[:, 1:], t[rows]) for t in (starts, ends))
    here, J = (x[rows, 2:] for x in body_point(flight, state[CAMERA], np.zeros(3)))
    heights, offsets = (last - first) / 0.5, state[BAROMETER_BIAS][rows]
    heights -= heights[0]
    causes = np.column_stack([heights, (speeds[rows] ** 2).sum(axis=1)])
    one, walks = np.ones((1, 1)), _BAROMETER_WALK * np.sqrt(np.diff(flight.times[rows]))[:, None]
    blocks = [(CAMERA, rows, J), (BAROMETER_BIAS, rows, one), (BAROMETER, 0, causes[:, None])]
    residuals = here + offsets + causes @ state[BAROMETER].T - heights
    graph.add(blocks, residuals, _BAROMETER_NOISE, outliers=True)
    blocks = [(BAROMETER_BIAS, rows[1:], one), (BAROMETER_BIAS, rows[:-1], -one)]
    graph.add(blocks, np.diff(offsets, axis=0), walks, outliers=True)
    graph.add_prior(BAROMETER, 0, 0.0, _BAROMETER_SIGMAS)


def add_tilts(graph: Graph, flight: Flight, rows: Array, gimbal: bool) -> None:
    """Adds the direction of gravity for keyframes that have no IMU.

    A ``gimbal`` is taken to keep the body level, as closely as the last result shows that it does.
    Any other body is tilted as the live system had it.
    """
    if not len(rows):
        return
    state = graph.state
    R_body_camera, by_mount = flight.mounted(state)
    R_body_camera, seen = R_body_camera[rows], state[CAMERA][rows, 2, :3]
    up = apply(R_body_camera, seen)
    residuals = (up - (so3.I3[2] if gimbal else flight.frames["T_map_body"][rows, 2, :3]))[:, :2]
    sigmas = np.full(2, _TILT_SIGMA)
    if gimbal and graph.robust:
        sigmas = np.maximum(1.5 * np.median(np.abs(residuals), axis=0), _GIMBAL_SIGMA)
    crowding = np.sqrt(np.maximum(_TILT_MEMORY / np.gradient(flight.times)[rows, None], 1.0))
    J = np.concatenate([R_body_camera @ so3.skew(seen), np.zeros((len(rows), 3, 3))], axis=2)
    blocks = [(CAMERA, rows, J[:, :2]), (MOUNT, 0, -so3.skew(up)[:, :2] @ by_mount)]
    graph.add(blocks, residuals, sigmas * crowding, outliers=True)
