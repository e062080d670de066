"""Finds a camera that tilts on the body while its mount is said to be fixed."""

from copy import copy

import numpy as np

from vslam_observer_ros.checks.alignment import degrees
from vslam_observer_ros.checks.evidence import Evidence
from vslam_observer_ros.checks.finding import Finding
from vslam_observer_ros.checks.rig_fit import RigFit, fit, matched
from vslam_observer_ros.checks.rotation import Comparison
from vslam_observer_ros.egomotion.camera.turns import RELATED, correlate
from vslam_observer_ros.egomotion.rig import Rig
from vslam_observer_ros.geometry import so3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.parameters.definition import Parameters

GIMBAL = "camera moves on the body"
_TILTS = np.arange(-60.0, 60.1, 10.0)  # degrees from the stated mount, that are tried
_RATES = np.array([-24.0, -14.0, -7.0, 0.0, 7.0, 14.0, 24.0])  # degrees a second, likewise
_PAIRS = 8  # of frames in a stretch: under two seconds
_GAIN, _NOISE = 1.6, 0.05  # a stretch must fit so many times better, beyond so many pixels
_MOST_MISFIT = 0.7  # pixels, that its own tilt may leave
_LEAST_TILT = 15.0  # degrees from the flight's usual tilt
_LEAST_STRETCHES = 3
_FAR = 75.0  # degrees from the stated mount; no tilt that is tried fits so wrong a mount


def check_gimbal(evidence: Evidence, rig: Rig, parameters: Parameters) -> list[Finding]:
    """Whether stretches of the flight each need another tilt, or one that changes, to fit."""
    comparison = Comparison(evidence, rig)
    if not (comparison.usable and comparison.has_mount) or comparison.moving:
        return []
    stated = _misfits(comparison, np.zeros(3), 0.0, 0.0)
    if (stated > _GAIN * stated.min() + _NOISE).sum() < _LEAST_STRETCHES:  # as on most sound rigs
        return []
    tilts, rates = np.reshape(np.meshgrid(_TILTS, _RATES), (2, -1))
    bias = fit(comparison, RigFit()).bias  # or a large one would pass for a gimbal that turns
    misfits = np.array(
        [_misfits(comparison, bias, *both) for both in zip(tilts, rates, strict=True)]
    )
    usual = np.where(rates == 0.0, misfits.sum(axis=1), np.inf).argmin()
    own, least = misfits.argmin(axis=0), misfits.min(axis=0)
    clear = (misfits[usual] > _GAIN * least + _NOISE) & (least < _MOST_MISFIT)
    moved = (np.abs(tilts[own] - tilts[usual]) >= _LEAST_TILT) | (rates[own] != 0.0)
    if (clear & moved).sum() < _LEAST_STRETCHES:
        return []
    match = correlate(comparison.flow, comparison.body, np.zeros(1))[0]
    if match.score > RELATED and degrees(matched(comparison, match).R) > _FAR:
        return []
    seen = (
        "Its pitch changes against the IMU, as on a gimbal. Publish its transform from "
        f"{parameters.frames.base} on /tf, or lock the gimbal."
    )
    return [Finding(GIMBAL, seen)]


def _misfits(comparison: Comparison, bias: Array, degrees: float, rate: float) -> Array:
    """Pixels for each stretch, if the camera is tilted about its own x and tilts on at a rate."""
    tilted, flow = copy(comparison), comparison.flow
    angles = np.radians(degrees + np.outer(flow.end - flow.start, [0.0, rate]))
    turns = so3.exp(angles.reshape(-1, 1) * so3.I3[0]).reshape(-1, 2, 3, 3)
    tilted.declared = comparison.declared @ turns
    pairs = np.median(np.abs(tilted.residuals(so3.I3, 0.0, bias)), axis=1)
    return pairs[: len(pairs) // _PAIRS * _PAIRS].reshape(-1, _PAIRS).mean(axis=1)
