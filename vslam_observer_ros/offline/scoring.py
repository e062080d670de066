"""Measures a run against GPS or a true trajectory, and puts the result in words."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from vslam_observer_ros.geometry.arrays import Array, norm
from vslam_observer_ros.offline.run import Run
from vslam_observer_ros.offline.verdict import TIME_TO_REFUSE
from vslam_observer_ros.trajectories import metrics
from vslam_observer_ros.trajectories.trajectory import Trajectory

_REFERENCES = {"gps": "GPS", "truth": "the truth"}
_SENTENCES = {
    "worst_unfitted_m": "it was at most {worst_unfitted_m:.1f} m off horizontally",
    "worst_height_m": "at most {worst_height_m:.1f} m off in height",
    "inside_3_sigma_percent": "{inside_3_sigma_percent:.0f} % of its usable poses were inside 3σ",
    "outage_worst_m": "without GPS, it drifted {outage_worst_m:.2f} m in {outage_distance_m:.0f} m",
    "rms_after_rigid_fit_m": "{rms_after_rigid_fit_m:.2f} m RMS after a rigid fit",
    "refused_percent": "{refused_percent:.0f} % of the fixes are not counted, because GPS was "
    "refused then (they lay up to {refused_worst_m:.0f} m from the track)",
}


def refused_fixes(run: Run) -> Array:
    """Marks the fixes that were refused, and those that came while the fault was being found.

    A fix that was withheld is never marked, because an outage's drift is measured against it.
    """
    assert run.gps
    t, refused = run.gps.seconds(run.record.start), np.zeros(len(run.gps), bool)
    for first, last in run.record.lies():
        refused |= (t >= first - min(1.0 + last - first, TIME_TO_REFUSE)) & (t <= last)
    if run.outage:
        refused &= (run.gps.stamps < run.outage[0]) | (run.gps.stamps >= run.outage[1])
    return refused


def offsets(run: Run, reference: Trajectory | None) -> tuple[Array, Array]:
    """Returns the poses' rows, and their east, north and up offsets from a reference.

    Nothing is fitted, so there are none unless both are on the Earth.
    """
    if not reference or reference.origin is None or run.origin is None:
        return np.zeros(0, int), np.zeros((0, 3))
    placed = run.in_map[~run.record.off_the_earth]
    estimate, true = metrics.associate(placed, reference.about(run.origin))
    return run.in_map.stamps.searchsorted(estimate.stamps), estimate.positions - true.positions


def scores(run: Run, truth: Trajectory | None) -> dict[str, dict[str, float]]:
    """Returns the errors against each reference that the run has."""
    result = {"truth": _errors(run, truth)} if truth else {}
    if run.gps:
        refused = refused_fixes(run)
        result["gps"] = errors = _errors(run, run.gps[~refused])
        if not run.gps_has_height:
            errors.pop("worst_height_m", None)
        if refused.any():
            fixes = run.gps[refused]
            apart = norm(run.in_map.positions_at(fixes.stamps) - fixes.positions)
            errors["refused_percent"] = 100.0 * float(refused.mean())
            errors["refused_worst_m"] = float(apart.max())
    return result


def _errors(run: Run, reference: Trajectory) -> dict[str, float]:
    """Position errors with no fit and with each kind, the attitude's, and an outage's drift."""
    errors = _unfitted(run, reference)
    # Until it has found itself, a track may lie anywhere. One that is always lost counts whole.
    found = np.arange(len(run.in_map)) >= np.argmin(run.record.lost | run.record.off_the_earth)
    estimate, reference = metrics.associate(run.in_map[found], reference)
    if len(estimate) < 3:
        return {}
    errors["distance_m"] = reference.length()
    fits: tuple[metrics.Fit, ...] = ("origin", "rigid", "similarity")
    for fit in fits:
        errors[f"rms_after_{fit}_fit_m"] = metrics.rms(
            metrics.position_errors(estimate, reference, fit)
        )
    if reference.rotations is not None:
        errors["attitude_rms_deg"] = metrics.rms(metrics.attitude_errors(estimate, reference))
    if run.outage:
        worst, distance = metrics.drift(estimate, reference, *run.outage)
        errors |= {"outage_worst_m": worst, "outage_distance_m": distance}
    return {name: value for name, value in errors.items() if math.isfinite(value)}


def _unfitted(run: Run, reference: Trajectory) -> dict[str, float]:
    rows, errors = offsets(run, reference)
    usable = ~run.record.lost[rows]
    if not usable.any():
        return {}
    errors, sigmas = errors[usable], run.record.health["sigma"][rows[usable]]
    return {
        "rms_unfitted_m": metrics.rms(np.hypot(*errors.T[:2])),
        "worst_unfitted_m": float(np.hypot(*errors.T[:2]).max()),
        "worst_height_m": float(np.abs(errors[:, 2]).max()),
        "inside_3_sigma_percent": 100.0 * float((norm(errors) <= 3.0 * sigmas).mean()),
    }


def columns(summary: dict[str, Any]) -> Iterator[tuple[str, dict[str, float]]]:
    """Yields a title and the errors for each track and reference in a run's summary."""
    for track, section in (("live", summary), ("smoothed", summary["smoothed"])):
        for name, errors in section["errors"].items() if section else ():
            yield f"{track} track against {_REFERENCES[name]}", errors


def in_words(errors: dict[str, float]) -> str:
    """States the main errors of one track."""
    stated = [text.format(**errors) for key, text in _SENTENCES.items() if key in errors]
    return "; ".join(stated) or "the two have no times in common, so check their clocks"
