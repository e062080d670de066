"""Measures the camera's clock and mount from flow against gyro."""

from operator import attrgetter

import numpy as np

from vslam_observer_ros.checks.evidence import Evidence
from vslam_observer_ros.checks.finding import Finding
from vslam_observer_ros.checks.rig_fit import HOW_TO_FLY, OFFSETS, RigFit, fit, halves, matched
from vslam_observer_ros.checks.rotation import Comparison, disagreement, misfit, shown_axes
from vslam_observer_ros.checks.sensors import gyro_in_degrees
from vslam_observer_ros.checks.timing import CAMERA_OFFSET, offset_finding
from vslam_observer_ros.egomotion.camera.flow import travel_direction
from vslam_observer_ros.egomotion.camera.turns import AGREEING, MIN_PAIRS, RELATED, Match, correlate
from vslam_observer_ros.egomotion.rig import Rig
from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.geometry.arrays import Array, cross, norm, transpose, unit
from vslam_observer_ros.parameters.definition import Parameters

_LEAST_DEGREES_RATIO, _MOST_DEGREES_RATIO = 20.0, 150.0  # either side of 57
_PARKED_RATIO = 0.2  # of the gyro's turns to the images'
# The filter mends smaller errors by itself. A slow sensor's stamps are no finer than its period.
_OFFSET_LIMIT, _OFFSET_PERIODS, _MOUNT_DEGREES = 0.025, 0.8, 4.0
_GOOD_OFFSET, _GOOD_MOUNT = 0.6, 0.75  # shares of those two limits, within which no fit is needed
_MOST_MISFIT = 0.8  # pixels that the best fit may leave
_MISFIT_SHARE = 0.05  # or of the turning, if that is more
_SHARP = 0.2  # pixels of misfit, below which the correlation gives the better offset
# A mend is named only if the misfit without it is so many times as large, plus so many pixels.
_GAIN, _OFFSET_GAIN = 1.4, 1.3
_MARGIN, _OFFSET_MARGIN = 0.02, 0.01
_OVERHEAD = 0.5  # the cosine between up and the way to the scene, for a scene that is above
_STEEP = 75.0  # degrees down, from which the way that a camera faces means little
_ON_ITS_SIDE, _LEVEL = 0.8, 0.9  # cosines of the body's mean tilt
_QUARTER = 40.0  # degrees; so large an error comes from a choice of axes, not from a protractor


def check_gyro_units(evidence: Evidence, rig: Rig, parameters: Parameters) -> list[Finding]:
    """A gyro that turns with the images, but some 57 times as far."""
    comparison = Comparison(evidence, rig)
    if not (comparison.usable and evidence.imu):
        return []
    match = correlate(comparison.flow, comparison.body, OFFSETS[::20])[0]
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
    match = correlate(comparison.flow, comparison.body, OFFSETS)[0]
    if comparison.unrelated(match):
        return [disagreement(misfit(RigFit().residuals(comparison)))]
    if match.score < RELATED and match.ratio < _PARKED_RATIO and not comparison.moving:
        seen = (
            "The images turn while the gyro does not. The log may be of another flight; check it."
        )
        if comparison.flow.unsteadiness() > 1.0 + 3.0 * comparison.turning():
            return [Finding("flow and gyro disagree", seen)]
    guess = matched(comparison, match)
    least_offset = max(_OFFSET_LIMIT, _OFFSET_PERIODS * comparison.period)
    agrees = (
        match.score > AGREEING
        and abs(match.offset) < _GOOD_OFFSET * least_offset
        and degrees(guess.R) < _GOOD_MOUNT * _MOUNT_DEGREES
    )
    if comparison.has_mount and agrees:
        return []

    by_misfit = attrgetter("pixels")
    starts = RigFit(), RigFit(offset=match.offset)
    clock_only = min((fit(comparison, start, clock=True) for start in starts), key=by_misfit)
    found = min((fit(comparison, s, True, True) for s in (clock_only, guess)), key=by_misfit)
    if not _fits(comparison, found):
        return [disagreement(found.pixels)]
    findings = []
    shown, sigma = _shown_part(comparison, match, found)
    helps = clock_only.pixels > _GAIN * found.pixels + _MARGIN
    if not comparison.has_mount or (helps and degrees(shown) > _MOUNT_DEGREES + 2.0 * sigma):
        if match.score < RELATED:  # no mount at all makes them turn together
            return [disagreement(clock_only.pixels)]
        if sigma < _MOUNT_DEGREES and (comparison.has_mount or shown_axes(match) > 1):
            up = mean_up(evidence, rig)
            findings = check_mirror(comparison, found, up)
            findings = findings or [_mount_finding(comparison, shown, sigma, up)]
        elif comparison.has_mount:
            seen = f"This flight does not show how the camera is turned. {HOW_TO_FLY}."
            findings = [Finding("camera mount wrong", seen)]
    else:
        found = clock_only
    if match.score > AGREEING and found.pixels < _SHARP:
        offset, clear = match.offset, True
    else:
        offset, unmended = found.offset, fit(comparison, RigFit(found.R)).pixels
        clear = unmended > _OFFSET_GAIN * found.pixels + _OFFSET_MARGIN
    if clear and abs(offset) > least_offset:
        declared = parameters.camera.time_offset
        findings.append(
            offset_finding(CAMERA_OFFSET, "images'", offset, "camera.time_offset", declared)
        )
    return findings


def mean_up(evidence: Evidence, rig: Rig) -> Array:
    """Returns where the accelerometer has up on average, in the body. Without one, that is z."""
    forces = [sample.accel for sample in evidence.imu if sample.accel is not None]
    return unit(rig.forces(np.mean(forces, axis=0))) if forces else so3.I3[2]


def check_mirror(comparison: Comparison, found: RigFit, up: Array) -> list[Finding]:
    """A mirrored camera turns just as one that faces the other way, which has the ground above."""
    flow = found.flow(comparison.flow)
    mounts = transpose(found.R @ comparison.declared[:, 0])
    turned = flow.after @ transpose(comparison.rotations(found.R, found.offset, found.bias))
    pairs, heights = (flow.before @ mounts, turned @ mounts), []
    for before, after in zip(*pairs, strict=True):
        travel, parallax = travel_direction(before, after, so3.I3)
        # Over a plane, parallax grows with the cosine between a ray and the way to that plane.
        sines, shifts = norm(cross(before, travel)), norm(cross(before, after))
        toward = np.linalg.lstsq(before * sines[:, None], shifts, rcond=None)[0]
        heights += [unit(toward) @ up] if parallax > flow.pixel_angle else []
    if len(heights) < MIN_PAIRS or np.median(heights) < _OVERHEAD:
        return []
    seen = (
        "The only mount that fits the gyro has the ground above the aircraft, so the image is a "
        "mirror image. Turn off the horizontal or vertical flip in the camera or its driver."
    )
    return [Finding("image mirrored", seen)]


def _fits(comparison: Comparison, found: RigFit) -> bool:
    return found.pixels <= max(_MOST_MISFIT, _MISFIT_SHARE * comparison.turning())


def _shown_part(comparison: Comparison, match: Match, found: RigFit) -> tuple[Array, float]:
    """As much of a mount's correction as the flight shows, and its deviation in degrees."""
    turns = [each.R for each in (found, *halves(comparison, found))]
    if comparison.has_mount and shown_axes(match) < 2:
        # Turning about one axis shows where that axis lies in the camera, and nothing more.
        axis = np.linalg.svd(match.moments)[0][:, 0]
        turns = [so3.between(unit(axis @ turn + 1e-9), axis) for turn in turns]
    return turns[0], 0.5 * degrees(turns[1] @ turns[2].T)


def degrees(R: Array) -> float:
    """Returns the angle of a rotation."""
    return float(np.degrees(np.linalg.norm(so3.log(R))))


def in_words(T_body_camera: Array) -> str:
    """Says where a camera looks, in angles that stay meaningful when it looks straight down."""
    axis, top = T_body_camera[:3, 2], -T_body_camera[:3, 1]

    def heading(way: Array) -> str:
        angle = np.degrees(np.arctan2(way[1], way[0]))
        return f"{abs(angle):.1f}° {'left' if angle > 0.0 else 'right'} of the nose"

    down = np.degrees(np.arcsin(np.clip(-axis[2], -1.0, 1.0)))
    looks = f"looks {abs(down):.1f}° {'down' if down > 0.0 else 'up'}"
    if abs(down) > _STEEP:
        return f"{looks}, with the top of the image {heading(top)}"
    roll = se3.to_mount(T_body_camera)[3]
    return f"{looks} and {heading(axis)}, rolled {abs(roll):.1f}° {'right' if roll > 0 else 'left'}"


def _mount_finding(comparison: Comparison, R_correction: Array, sigma: float, up: Array) -> Finding:
    T = comparison.T_body_camera
    measured = se3.pose(R_correction @ T[:3, :3], T[:3, 3])
    name = "camera mount wrong"
    seen = (
        f"The camera is turned {degrees(R_correction):.0f}° ± {max(sigma, 1):.0f}° from where it "
        "is said to be."
    )
    if not comparison.has_mount:
        name = "camera mount missing"
        seen = (
            f"Nothing says how the camera sits. The flight shows its angles to "
            f"± {max(sigma, 1):.0f}°, but not its position, which you add yourself."
        )
    elif degrees(measured[:3, :3] @ T[:3, :3]) < 2 * _MOUNT_DEGREES:
        name, seen = "camera mount inverted", f"{seen} The inverse of the given transform fits."
        measured[:3, 3] = se3.inverse(T)[:3, 3]
    elif degrees(measured[:3, :3].T @ T[:3, :3] @ so3.R_FLU_OPTICAL) < 2 * _MOUNT_DEGREES:
        seen += " The image's frame is not an optical one (z forward, x right, y down)."
    elif up[2] < _ON_ITS_SIDE < _LEVEL < (up @ R_correction)[2]:
        seen = (
            f"The IMU is turned {degrees(R_correction):.0f}° from where it is said to be: by its "
            f"transform the body flies {np.degrees(np.arccos(up[2])):.0f}° from level, and by the "
            "camera's it flies level. Correct the IMU's transform in TF, or the log's axes."
        )
        return Finding("IMU mount wrong", seen)
    elif degrees(R_correction) > _QUARTER and up @ R_correction @ up > _LEVEL:
        seen += (
            " That turn is about the vertical, so the IMU's transform may be the wrong one instead."
            " Use this mount only if the IMU's x axis, as TF has it, points to the nose."
        )
    if comparison.moving:  # a fixed mount cannot mend a gimbal's
        return Finding(name, seen)
    return Finding(
        name,
        f"{seen} As measured, the camera {in_words(measured)}; check that on the aircraft.",
        {"camera.mount": [round(value, 2) + 0.0 for value in se3.to_mount(measured).tolist()]},
    )
