"""Measures the camera's clock and mount from flow against gyro."""

from copy import copy

import numpy as np

from vslam_observer_ros.checks.evidence import Evidence
from vslam_observer_ros.checks.finding import Finding
from vslam_observer_ros.checks.rotation import Comparison, disagreement, misfit, shown_axes
from vslam_observer_ros.checks.sensors import gyro_in_degrees
from vslam_observer_ros.checks.timing import CAMERA_OFFSET, offset_finding
from vslam_observer_ros.egomotion.camera.turns import AGREEING, RELATED, Match, correlate
from vslam_observer_ros.egomotion.rig import Rig
from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.geometry.arrays import Array, unit
from vslam_observer_ros.parameters.definition import Parameters

_LEAST_DEGREES_RATIO, _MOST_DEGREES_RATIO = 20.0, 150.0  # either side of 57
_PARKED_RATIO = 0.2  # of the gyro's turns to the images'
_OFFSETS = np.arange(-0.55, 0.55, 0.0025)
# The filter mends smaller errors by itself. A slow sensor's stamps are no finer than its period.
_OFFSET_LIMIT, _OFFSET_PERIODS, _MOUNT_DEGREES = 0.025, 0.8, 4.0
_GOOD_OFFSET, _GOOD_MOUNT = 0.6, 0.75  # shares of those two limits, within which no fit is needed
_MOST_MISFIT = 0.8  # pixels that the best fit may leave
_MISFIT_SHARE = 0.05  # or of the turning, if that is more
_SHARP = 0.2  # pixels of misfit, below which the correlation gives the better offset
# A mend is named only if the misfit without it is so many times as large, plus so many pixels.
_MOUNT_GAIN, _OFFSET_GAIN = 1.4, 1.3
_MOUNT_MARGIN, _OFFSET_MARGIN = 0.02, 0.01


def gyro_bias(comparison: Comparison) -> Array:
    """That which fits best with the stated mount and clock."""
    return _solve(comparison, so3.I3, 0.0, False, False)[2]


def _fit(
    comparison: Comparison, R_start: Array, offset: float, mount: bool, clock: bool
) -> tuple[float, Array, float]:
    """The misfit, the correction to the mount and the offset, with the gyro's bias fitted too."""
    R, offset, bias = _solve(comparison, R_start, offset, mount, clock)
    return misfit(comparison.residuals(R, offset, bias)), R, offset


def _solve(
    comparison: Comparison, R_start: Array, offset: float, mount: bool, clock: bool
) -> tuple[Array, float, Array]:
    from scipy.optimize import least_squares  # slow to import, and a sound rig seldom needs it

    free = np.repeat([True, mount, clock], [3, 3, 1])

    def unpack(values: Array) -> tuple[Array, float, Array]:
        x = np.zeros(7)
        x[free] = values
        return so3.exp(x[3:6]) @ R_start, offset + float(x[6]), x[:3]

    def residuals(values: Array) -> Array:
        # The weak pull toward the start settles whatever the flight leaves undetermined.
        return np.concatenate([comparison.residuals(*unpack(values)).ravel(), 0.5 * values])

    found = least_squares(
        residuals,
        np.zeros(free.sum()),
        loss="soft_l1",
        f_scale=0.3,
        x_scale=0.05,
        ftol=1e-3,
        max_nfev=20,
    )
    return unpack(found.x)


def check_gyro_units(evidence: Evidence, rig: Rig, parameters: Parameters) -> list[Finding]:
    """A gyro that turns with the images, but some 57 times as far."""
    comparison = Comparison(evidence, rig)
    if not (comparison.usable and evidence.imu):
        return []
    match = correlate(comparison.flow, comparison.body, _OFFSETS[::20])[0]
    if match.score > RELATED and _LEAST_DEGREES_RATIO < match.ratio < _MOST_DEGREES_RATIO:
        return [
            gyro_in_degrees(
                f"The gyro turns {match.ratio:.0f} times as far as the images.", parameters
            )
        ]
    return []


def check_alignment(evidence: Evidence, rig: Rig, parameters: Parameters) -> list[Finding]:
    """A clock offset, and a mount that is missing or wrong."""
    comparison = Comparison(evidence, rig)
    if not comparison.usable:
        return []
    match = correlate(comparison.flow, comparison.body, _OFFSETS)[0]
    if comparison.unrelated(match):
        return [disagreement(misfit(comparison.residuals(so3.I3, 0.0, np.zeros(3))))]
    if match.score < RELATED and match.ratio < _PARKED_RATIO and not comparison.moving:
        seen = "The images turn while the gyro does not. The log may be of another flight."
        if comparison.flow.unsteadiness() > 1.0 + 3.0 * comparison.turning():
            return [Finding("flow and gyro disagree", seen)]
    R_declared = comparison.declared[0, 0]
    R_matched = match.R_body_camera @ R_declared.T
    least_offset = max(_OFFSET_LIMIT, _OFFSET_PERIODS * comparison.period)
    agrees = (
        match.score > AGREEING
        and abs(match.offset) < _GOOD_OFFSET * least_offset
        and _degrees(R_matched) < _GOOD_MOUNT * _MOUNT_DEGREES
    )
    if comparison.has_mount and agrees:
        return []

    clock_only = min(
        (_fit(comparison, so3.I3, start, False, True) for start in (0.0, match.offset)),
        key=lambda fit: fit[0],
    )
    starts = (so3.I3, clock_only[2]), (R_matched, match.offset)
    pixels, R, offset = min(
        (_fit(comparison, R, start, True, True) for R, start in starts), key=lambda fit: fit[0]
    )
    if pixels > max(_MOST_MISFIT, _MISFIT_SHARE * comparison.turning()):
        return [disagreement(pixels)]
    findings = []
    shown, sigma = _shown_part(comparison, match, R, offset)
    helps = clock_only[0] > _MOUNT_GAIN * pixels + _MOUNT_MARGIN
    if not comparison.has_mount or (helps and _degrees(shown) > _MOUNT_DEGREES + 2.0 * sigma):
        if match.score < RELATED:  # no mount at all makes them turn together
            return [disagreement(clock_only[0])]
        findings.append(_mount_finding(comparison, shown, sigma))
    else:
        pixels, R, offset = clock_only
    if match.score > AGREEING and pixels < _SHARP:
        offset, clear = match.offset, True
    else:
        unmended = _fit(comparison, R, 0.0, False, False)[0]
        clear = unmended > _OFFSET_GAIN * pixels + _OFFSET_MARGIN
    if clear and abs(offset) > least_offset:
        declared = parameters.camera.time_offset
        findings.append(
            offset_finding(CAMERA_OFFSET, "images'", offset, "camera.time_offset", declared)
        )
    return findings


def _shown_part(
    comparison: Comparison, match: Match, R: Array, offset: float
) -> tuple[Array, float]:
    """As much of a mount's correction as the flight shows, and its deviation in degrees.

    The deviation comes from fitting each half of the flight by itself.
    """
    halves = []
    for half in np.array_split(comparison.inside.nonzero()[0], 2):
        part = copy(comparison)
        part.inside = np.isin(np.arange(len(part.inside)), half)
        halves.append(_fit(part, R, offset, True, False)[1])
    if comparison.has_mount and shown_axes(match) < 2:
        # Turning about one axis shows where that axis lies in the camera, and nothing more.
        axis = np.linalg.svd(match.moments)[0][:, 0]
        R, *halves = (so3.between(unit(axis @ turn + 1e-9), axis) for turn in (R, *halves))
    return R, 0.5 * _degrees(halves[0] @ halves[1].T)


def _degrees(R: Array) -> float:
    return float(np.degrees(np.linalg.norm(so3.log(R))))


def _mount_finding(comparison: Comparison, R_correction: Array, sigma: float) -> Finding:
    T = comparison.T_body_camera
    measured = se3.pose(R_correction @ T[:3, :3], T[:3, 3])
    name = "camera mount wrong"
    seen = (
        f"The camera is turned {_degrees(R_correction):.0f}° ± {max(sigma, 1):.0f}° from where it "
        "is said to be."
    )
    if not comparison.has_mount:
        name = "camera mount missing"
        seen = (
            f"Flow against gyro gives this rotation, ± {max(sigma, 1):.0f}°; add the position "
            "yourself."
        )
    elif _degrees(measured[:3, :3] @ T[:3, :3]) < 2 * _MOUNT_DEGREES:
        name, seen = "camera mount inverted", f"{seen} The inverse of the given transform fits."
        measured[:3, 3] = se3.inverse(T)[:3, 3]
    elif _degrees(measured[:3, :3].T @ T[:3, :3] @ so3.R_FLU_OPTICAL) < 2 * _MOUNT_DEGREES:
        seen += " The image's frame is not an optical one (z forward, x right, y down)."
    if comparison.moving:  # a fixed mount cannot mend a gimbal's
        return Finding(name, seen)
    return Finding(
        name,
        seen,
        {"camera.mount": [round(value, 2) + 0.0 for value in se3.to_mount(measured).tolist()]},
    )
