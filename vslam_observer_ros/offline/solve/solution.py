"""Solves a flight, checks the result, and gives it for every frame."""

from collections.abc import Callable
from dataclasses import dataclass

import gtsam
import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation, Slerp

from vslam_observer_ros.geometry import geodesy, so3
from vslam_observer_ros.geometry.arrays import Array, apply, norm
from vslam_observer_ros.health import Concern, Gps
from vslam_observer_ros.mapping.recognition.stored import StoredMap
from vslam_observer_ros.offline.solve import cloud
from vslam_observer_ros.offline.solve.aiding import body_point
from vslam_observer_ros.offline.solve.calibration import Calibration, stated
from vslam_observer_ros.offline.solve.graph import CAMERA, CLOCK, GPS_LAG, LENS, MOUNT, POINT, Graph
from vslam_observer_ros.offline.solve.log import FlightLog
from vslam_observer_ros.offline.solve.problem import Problem
from vslam_observer_ros.trajectories.trajectory import Trajectory

_LEAST_KEYFRAMES = 5
_MARGINALS = 40  # keyframes whose covariance is worked out, at least; the others' is interpolated
_INERTIAL_DRIFT, _VISUAL_DRIFT = 0.002, 0.007  # shares of a distance, beyond the covariance
_UNKNOWN_HEADING = 0.2  # radians; with more, a covariance no longer describes the error
_WORST_NOISE = 2.5  # pixels
_GATE, _HARMLESS = 4.0, 5.0  # deviations and metres, beyond both of which two tracks disagree
_RISK = 0.05  # the share of the poses that may do so


class Unsolved(Exception):
    """The flight has no solution that can be trusted. The text completes "because ..."."""


@dataclass
class Solution:
    """A whole flight in ``map``. Its arrays have a row for each live pose."""

    trajectory: Trajectory  # of the body, on the common clock
    cameras: Array  # T_map_camera
    sigmas: Array  # the root of the trace of the position's covariance
    attitude_sigmas: Array  # the same for the attitude, with the focal length's relative error
    calibration: Calibration
    lens_error: Array  # the same lens, as a correction to the tracker's bearings
    stored: StoredMap
    keyframes: int
    revisits: int  # pairs of keyframes that saw the same ground on different passes
    noise: float  # pixels, the deviation of a feature from where the solution has it


def solve(
    log: FlightLog, prior: Calibration | None = None, on_round: Callable[[], None] = lambda: None
) -> Solution:
    """Returns the solution of a flight, or raises Unsolved. The prior is the rig as stated."""
    if len(log.keyframes) < _LEAST_KEYFRAMES or log.camera is None:
        raise Unsolved("the flight is too short")
    try:
        with np.errstate(all="raise", under="ignore"):
            return _solve(Problem(log, prior or stated(log)), on_round)
    except Unsolved:
        raise
    except Exception as error:  # whatever the numerical libraries raise, the live results are kept
        raise Unsolved(f"the optimisation failed with a {type(error).__name__}") from error


def _solve(problem: Problem, on_round: Callable[[], None]) -> Solution:
    log, frames = problem.log, problem.log.frames
    if not len(problem.tracks.point):
        raise Unsolved("no feature was followed from one keyframe to the next")
    placed = any(len(source.at(problem.flight.times)[0]) for source in problem.sources)
    if log.origin is not None and not placed:
        raise Unsolved("too few accepted fixes or matches put it on the Earth")
    if not (placed or len(problem.inertial.steps) or frames["odometer"].any()):
        raise Unsolved("nothing in the flight gives the scale")
    marginals = _marginals(problem.solve(on_round))
    calibration, variances = _calibration(problem, marginals), _variances(problem, marginals)
    _check_fit(problem)
    if variances[:, 2].min() > _UNKNOWN_HEADING**2:
        raise Unsolved("the aircraft did not travel far enough with GPS to show its heading")
    _move_to_map(problem)
    cameras = _cameras(problem)
    bodies = cameras @ np.linalg.inv(_mounts(problem, calibration))
    attitude, position = (
        np.interp(frames["time"], problem.flight.times, part.sum(axis=1))
        for part in np.hsplit(variances, 2)
    )
    focal = calibration.lens.sigma[0] / calibration.lens.value[0]
    _check_against_live(problem, bodies[:, :3, 3], np.sqrt(position))
    error = problem.lens_error()
    return Solution(
        trajectory=Trajectory(frames["stamp"].copy(), bodies[:, :3, 3], bodies[:, :3, :3]),
        cameras=cameras,
        sigmas=np.sqrt(position),
        attitude_sigmas=np.sqrt(attitude + focal**2),
        calibration=calibration,
        lens_error=error,
        stored=cloud.stored_map(problem, cameras, error, variances),
        keyframes=len(problem.flight),
        revisits=problem.revisits,
        noise=problem.noise / problem.pixel,
    )


def _marginals(graph: Graph) -> Callable[[str, int], Array]:
    marginals = gtsam.Marginals(graph.factors, graph.values)
    return lambda letter, row: marginals.marginalCovariance(gtsam.symbol(letter, row))


def _calibration(problem: Problem, covariance: Callable[[str, int], Array]) -> Calibration:
    prior, state, J = problem.prior, problem.state, problem.lens_jacobian()
    mount, sigmas = state[MOUNT][0], np.sqrt(covariance(MOUNT, 0).diagonal())
    lens = np.sqrt((J @ covariance(LENS, 0) @ J.T).diagonal())
    lens[0] = prior.lens.sigma[0] if problem.holds_focal else lens[0]
    return Calibration(
        model=prior.model,
        lens=prior.lens.found(problem.lens(), lens),
        mount=prior.mount.found(mount[:CLOCK], sigmas[:CLOCK]),
        clock=prior.clock.found(mount[CLOCK:], sigmas[CLOCK:]),
        gps_lag=prior.gps_lag.found(state[GPS_LAG][0], np.sqrt(covariance(GPS_LAG, 0)[0])),
        readout=problem.readout,
    )


def _variances(problem: Problem, covariance: Callable[[str, int], Array]) -> Array:
    """Returns those of each keyframe's attitude and position, in the world's axes."""
    count, known = len(problem.flight), []
    rows = np.unique(np.linspace(0, count - 1, max(_MARGINALS, count // 15)).astype(int))
    for k in rows:
        R = np.kron(np.eye(2), problem.state[CAMERA][k, :3, :3])
        known.append((R @ covariance(CAMERA, k) @ R.T).diagonal())
    variances = np.column_stack([np.interp(np.arange(count), rows, v) for v in np.array(known).T])
    # Errors that all features share, as from the lens, grow with the distance from any position.
    eyes = problem.state[CAMERA][:, :3, 3]
    placed = np.concatenate([source.at(problem.flight.times)[0] for source in problem.sources])
    distances = KDTree(eyes[placed] if len(placed) else eyes[:1]).query(eyes)[0]
    drift = _INERTIAL_DRIFT if len(problem.inertial.steps) else _VISUAL_DRIFT
    variances[:, 3:] += (drift * distances[:, None]) ** 2 / 3.0
    return variances


def _check_fit(problem: Problem) -> None:
    """Refuses a solution that the features miss, or that fits GPS worse than the live track."""
    flight, pixels = problem.flight, problem.noise / problem.pixel
    if pixels > _WORST_NOISE:
        raise Unsolved(f"the features miss the solution by {pixels:.1f} pixels")
    for source in problem.sources:
        rows, places, sigmas = source.at(flight.times + source.lag(problem.state))
        solved = body_point(flight, problem.state[CAMERA], source.lever)[0][rows]
        if len(rows) and np.mean(norm((solved - places) / sigmas) > _GATE) > _RISK:
            raise Unsolved("the solution does not fit the positions that the live track accepted")


def _check_against_live(problem: Problem, positions: Array, sigmas: Array) -> None:
    """Refuses a solution that lies far from the live poses which GPS or an IMU held."""
    frames = problem.log.frames
    held = (frames["gps"] == Gps.USED) & (frames["concerns"] == 0)
    if len(problem.inertial.steps):
        held |= frames["concerns"] & ~np.uint32(Concern.NO_GPS | Concern.UNCERTAIN) == 0
    apart = norm(positions - frames["T_map_body"][:, :3, 3])
    far = apart > np.maximum(_GATE * np.hypot(sigmas, frames["sigma"]), _HARMLESS)
    if held.any() and far[held].mean() > _RISK:
        raise Unsolved(f"the solution lies up to {apart[held].max():.0f} m from sound live poses")


def _move_to_map(problem: Problem) -> None:
    """Moves the state from the level frame, which follows the Earth's curve, into ``map``."""
    if (origin := problem.log.origin) is not None:
        state, tracks = problem.state, problem.tracks
        T = np.array([geodesy.T_enu_level(eye, origin) for eye in state[CAMERA][:, :3, 3]])
        state[CAMERA], T = T @ state[CAMERA], T[tracks.keyframe[tracks.first]]
        state[POINT] = apply(T[:, :3, :3], state[POINT]) + T[:, :3, 3]


def _cameras(problem: Problem) -> Array:
    """Returns each frame's pose: its live one, corrected as the keyframes on both sides are."""
    frames, flight = problem.log.frames, problem.flight
    moves = problem.state[CAMERA] @ np.linalg.inv(flight.frames["T_odom_camera"])
    times, live = frames["time"].clip(*flight.times[[0, -1]]), frames["T_odom_camera"]
    after = flight.times.searchsorted(times).clip(1, len(flight) - 1)
    share = (times - flight.times[after - 1]) / np.diff(flight.times)[after - 1]
    cameras = moves[after - 1] @ live
    cameras += share[:, None, None] * (moves[after] @ live - cameras)
    turns = Slerp(flight.times, Rotation.from_matrix(moves[:, :3, :3]))(times)
    cameras[:, :3, :3] = turns.as_matrix() @ live[:, :3, :3]
    return cameras


def _mounts(problem: Problem, calibration: Calibration) -> Array:
    """Returns for each frame the camera at its exposure, in the body at its stamp."""
    frames = problem.log.frames
    if problem.log.gimbal or not len(problem.inertial.steps):
        return frames["T_body_camera"]
    mount = problem.flight.mounts[-1].copy()
    mount[:3, :3] = problem.flight.mounted(problem.state)[0][-1]
    # As in flight, the middle one of the camera's, the IMU's and the receiver's clocks is believed.
    moves = frames["twist"] * np.median([0.0, *calibration.clock.value, *calibration.gps_lag.value])
    since = np.tile(np.eye(4), (len(frames), 1, 1))
    since[:, :3, :3], since[:, :3, 3] = so3.exp(moves[:, :3]), moves[:, 3:]
    return mount @ since
