"""Gives a finished run the solution of its whole flight; see docs/smoothing.md."""

import time
from collections.abc import Callable
from dataclasses import replace
from importlib.util import find_spec

import numpy as np

from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.health import Concern, Gps, State
from vslam_observer_ros.navigation.navigator import LARGE_SIGMA
from vslam_observer_ros.observer.landmarks import Points
from vslam_observer_ros.offline import lessons
from vslam_observer_ros.offline.run import Run, Smoothed
from vslam_observer_ros.offline.verdict import STATES, Record

_LOST_SIGMA = 100.0  # metres, from which a smoothed pose is not to be used
# In these disputes the solve has only one side's measurements, so it cannot settle them.
_DISPUTES = (
    Concern.GPS_FROZEN
    | Concern.GPS_DISAGREES
    | Concern.GPS_JUMPED
    | Concern.GPS_OFF_MAP
    | Concern.GPS_DRIFTING
    | Concern.GPS_OFF_IMAGERY
    | Concern.OFF_IMAGERY
)


def smooth(run: Run, on_round: Callable[[], bool] = lambda: True) -> None:
    """Sets ``run.smoothed``, or adds a note that says why not. ``on_round`` may return False."""
    if not find_spec("gtsam"):
        run.recording.note("the whole flight was not solved, as that needs gtsam")
        return
    from vslam_observer_ros.offline.solve.solution import Unsolved, solve

    def next_round() -> None:
        if not on_round():
            run.interrupted = True
            raise Unsolved("the run was interrupted")

    began = time.perf_counter()
    try:
        solution = solve(run.log, on_round=next_round)
    except Unsolved as cause:
        run.recording.note(
            f"the whole flight was not solved, because {cause}. There is no smoothed.tum, and the "
            "other files hold the live results"
        )
        return
    finally:
        run.seconds["solve"] = time.perf_counter() - began
    record, sights, stored = _record(run, solution.sigmas), run.sights.copy(), solution.stored
    if len(sights):
        sights["T_map_camera"], sights["lens_error"] = solution.cameras, solution.lens_error
        sights["sweep"] = solution.calibration.readout.value * run.log.frames["twist"][:, :3]
        sights["sigma"] = np.where(record.lost, np.inf, record.health["sigma"])
        sights["attitude_sigma"] = solution.attitude_sigmas
    solved = replace(
        run,
        in_map=solution.trajectory,
        record=record,
        points=Points(stored.positions, stored.colours),
        stored=stored,
        sights=sights,
    )
    summary = {
        "keyframes": solution.keyframes,
        "revisits": solution.revisits,
        "feature_error_px": round(solution.noise, 3),
        "worst_sigma_m": round(float(record.health["sigma"].max()), 3),
    }
    run.lessons = lessons.solved(run.lessons, run.log, solution.calibration, solution.lens_error)
    run.smoothed = Smoothed(solved, summary)


def _record(run: Run, sigmas: Array) -> Record:
    """Returns the health of the smoothed poses."""
    health, disputed = run.record.health.copy(), run.record.having(_DISPUTES)
    # Nor can it vouch for fixes that the live system had yet to confirm when the flight ended.
    unconfirmed = run.record.having(Concern.GPS_UNCONFIRMED)
    confirmed = np.flatnonzero((health["gps"] == Gps.USED) & ~unconfirmed)
    disputed |= unconfirmed & (np.arange(len(health)) > confirmed.max(initial=-1))
    health["sigma"] = np.where(disputed, np.maximum(sigmas, health["sigma"]), sigmas)
    health["protection"] = np.where(disputed, health["protection"], 3.0 * sigmas)
    degraded, lost = (STATES.index(state) for state in (State.DEGRADED, State.LOST))
    if run.origin is not None:
        health["concerns"] &= ~np.array(
            Concern.NOT_ON_EARTH | Concern.UNPLACED, health["concerns"].dtype
        )
    health["state"][run.record.lost & ~disputed & (health["concerns"] & Concern.UNPLACED == 0)] = (
        degraded
    )
    health["state"][(sigmas > LARGE_SIGMA) & (health["state"] != lost)] = degraded
    health["state"][sigmas > _LOST_SIGMA] = lost
    return replace(run.record, health=health)
