"""Calibrates a rig from a flight, with no target and no first guess; see docs/calibration.md.

The flow and the gyro give a rough rig. The live system flies the tracks with that, and the
whole-flight solve refines it. Both are repeated until the rig no longer changes.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from vslam_observer_ros.checks.alignment import check_mirror, degrees, mean_up
from vslam_observer_ros.checks.finding import Finding
from vslam_observer_ros.checks.inspection import Inspection
from vslam_observer_ros.checks.rig_fit import HOW_TO_FLY, OFFSETS, fit_all
from vslam_observer_ros.checks.rotation import WEAK_AXIS, Comparison
from vslam_observer_ros.egomotion.camera.turns import RELATED, correlate
from vslam_observer_ros.errors import InputError
from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.geometry.arrays import Array, norm
from vslam_observer_ros.geometry.camera import Camera
from vslam_observer_ros.measurements import SECOND, Bearings, Calibration, Frame, Measurement
from vslam_observer_ros.offline.lessons import BOUND, Lessons, lens_rows, mount_and_clock
from vslam_observer_ros.offline.solve.calibration import Calibration as Found
from vslam_observer_ros.offline.solve.calibration import Quantity, stated
from vslam_observer_ros.offline.solve.log import FlightLog
from vslam_observer_ros.offline.solve.solution import Unsolved, solve
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.parameters.values import updated
from vslam_observer_ros.pipeline.pipeline import Pipeline
from vslam_observer_ros.timing.clocks import Clocks
from vslam_observer_ros.tracker.images import Picture
from vslam_observer_ros.tracker.tracker import Tracker

_USUAL_FOCAL, _WIDE_FOCAL = 0.7, 0.48  # image widths: of a 24 mm lens, and of a wide one
_FRAME_PERIOD = SECOND // 12  # at least, between the frames that are kept
_REACH = 60 * SECOND  # on each side of the liveliest stretch, that is solved
_PASSES = 5
_SETTLED_FOCAL, _SETTLED_MOUNT, _SETTLED_CLOCK = 0.015, 1.5, 0.015  # a share, degrees and seconds
# The priors of each pass: shares of the focal length, radians and seconds.
_LENS_SIGMAS, _MOUNT_SIGMA, _CLOCK_SIGMA = np.array([0.2, 0.0003, 0.02, 0.02]), 0.1, 0.05
_WRONG_FOCAL = 0.08  # the logarithm of an error that the live system does not mend by itself
_HOW_TO_SHOW_IT = f"{HOW_TO_FLY}. With no IMU, point the camera 30° to 60° down, not straight down"
_DISTORTION = 3.0  # times the deviation of a lens that was calibrated


def nominal(width: int, height: int) -> Camera:
    """Returns the camera with which images of an unknown lens are tracked."""
    focal = _USUAL_FOCAL * max(width, height)
    return Camera(width, height, focal, focal, (width - 1) / 2, (height - 1) / 2)


def uncalibrated(parameters: Parameters) -> Parameters:
    """Returns the parameters without what they say of the lens."""
    camera = replace(parameters.camera, calibration="", lens_correction=(), rectified=False)
    return replace(parameters, camera=camera)


def tracks(
    measurements: Iterable[Measurement],
    parameters: Parameters,
    on_frame: Callable[[], object] = lambda: None,
) -> Iterator[Measurement]:
    """Yields the nominal camera and its bearings, in place of the frames and their calibration."""
    tracker, last, lenses = Tracker(uncalibrated(parameters)), 0, set()
    for item in measurements:
        if isinstance(item, Calibration):
            lenses.add(item.camera.fx)
            if len(lenses) > 1:
                raise InputError("the camera is zoomed in flight, which no one calibration fits")
        elif not isinstance(item, Frame):
            yield item
        else:
            on_frame()
            if tracker.camera is None:
                tracker.calibrate(camera := nominal(*Picture(item).size))
                yield Calibration(item.stamp, camera)
            seen = tracker.track_or_drop(item)
            if isinstance(seen, Bearings) and abs(seen.stamp - last) >= _FRAME_PERIOD:
                last = seen.stamp
                yield seen


def calibrate(
    items: list[Measurement], parameters: Parameters, on_pass: Callable[[], object] = lambda: None
) -> tuple[Camera, Lessons]:
    """Returns what some ``tracks`` show of their rig, or raises InputError with the cause."""
    given = next((item.camera for item in items if isinstance(item, Calibration)), None)
    if given is None:
        raise InputError("the recording has no images")
    quick = {"map.recognise": False, "map.dense": False, "map.load": "", "map.imagery": ""}
    parameters = updated(uncalibrated(parameters), quick | {"gps.refuse": False})
    guess, parameters, middle, mends = _first_guess(items, given, parameters)
    span, failures = (middle - _REACH, middle + _REACH), []
    focal = _WIDE_FOCAL * max(given.width, given.height)
    wide = replace(given, fx=focal, fy=focal, distortion=())
    for start in [guess] if guess else [given, wide, replace(wide, model="equidistant")]:
        try:
            camera, found = _refined(items, given, start, parameters, span, on_pass)
            return camera, Lessons(found.rows, mends | found.parameters)
        except Unsolved as failure:
            failures.append(failure)
    raise InputError(f"there is no calibration, because {failures[0]}. {_HOW_TO_SHOW_IT}")


def _refined(
    items: list[Measurement],
    given: Camera,
    camera: Camera,
    parameters: Parameters,
    span: tuple[int, int],
    on_pass: Callable[[], object],
) -> tuple[Camera, Lessons]:
    """Flies and solves the tracks, each time with the last result, until that has settled."""

    def fly(span: tuple[int, int]) -> tuple[FlightLog, Found]:
        on_pass()
        log = FlightLog(parameters)
        for _ in log.record(Pipeline(parameters), through(items, given, camera, span)):
            pass
        return log, _solved(log)

    for _ in range(_PASSES):
        log, found = fly(span)
        before, camera = camera, found.camera(given)
        if _is_fisheye(rays := camera.bearings(_diagonal(camera)), camera) != (
            camera.model == "equidistant"
        ):
            camera = _camera_of(rays, camera)
        parameters = updated(parameters, mount_and_clock(log, found, np.inf).parameters)
        if (
            camera.model == before.model
            and abs(np.log(camera.fx / before.fx)) < _SETTLED_FOCAL
            and (log.mode != "inertial" or degrees(so3.exp(found.mount.value)) < _SETTLED_MOUNT)
            and abs(found.clock.value[0]) < _SETTLED_CLOCK
        ):
            break
    else:
        raise Unsolved("the fit does not settle on this flight")
    ways = norm(np.diff(log.frames["T_odom_camera"][:, :3, 3], axis=0)).cumsum()
    split = int(log.frames["stamp"][ways.searchsorted(ways[-1] / 2)]) - Clocks(parameters).camera
    found = _widened(found, fly((span[0], split))[1], fly((split, span[1]))[1])
    if not (rows := lens_rows(log, found)):
        raise InputError(f"this flight does not show the focal length. {_HOW_TO_SHOW_IT}")
    rest = mount_and_clock(log, found)
    return camera, Lessons(rows | rest.rows, rest.parameters)


def _widened(whole: Found, first: Found, second: Found) -> Found:
    """Returns a calibration with no less uncertainty than the two halves of its flight differ by.

    The solve's own deviations leave out whatever its model of the rig and the scene lacks.
    """
    for name in ("lens", "mount", "clock", "readout"):
        own, a, b = (getattr(each, name) for each in (whole, first, second))
        sigma = np.maximum(own.sigma, np.abs(a.value - b.value) / BOUND)
        whole = replace(whole, **{name: replace(own, sigma=sigma)})
    return whole


def check_focal_length(
    items: Iterable[Measurement], parameters: Parameters, given: float
) -> list[Finding]:
    """Calibrates some ``tracks``, and names a focal length that is far from the given one."""
    try:
        camera, found = calibrate(list(items), parameters)
    except InputError:
        return []
    if abs(np.log(factor := camera.fx / given)) < _WRONG_FOCAL:
        return []
    seen = (
        f"The flight shows {found.rows['focal length (px)']} px, which is {factor:.2f} times the "
        f"stated {given:.1f}. The camera may use a cropped sensor mode, a zoom or another lens "
        "than was calibrated. Run `vslam-observer calibrate` on this recording."
    )
    return [Finding("focal length wrong", seen)]


def _first_guess(
    items: list[Measurement], given: Camera, parameters: Parameters
) -> tuple[Camera | None, Parameters, int, dict[str, object]]:
    """Returns a rough rig, the stamp of the liveliest stretch, and the other sensors' mends.

    There is no guess of the lens without a gyro that turns with the camera.
    """
    inspection = Inspection(parameters)
    for item in items:
        inspection.add(item)
        if isinstance(item, Bearings):
            inspection.streams.add(item, "images")
    mends: dict[str, object] = {}
    for finding in inspection.faults_in_flight() or inspection.sensor_findings():
        if not finding.mend:
            raise InputError(f"the rig cannot be calibrated. {finding}")
        mends |= finding.mend
    parameters, evidence = updated(parameters, mends), inspection.liveliest()
    if not evidence.bearings:
        raise InputError("no image of the recording could be read")
    middle = evidence.bearings[len(evidence.bearings) // 2].stamp
    comparison = Comparison(evidence, rig := inspection.rig(parameters, evidence))
    if not comparison.usable:
        if evidence.imu:
            raise InputError(f"too few features were followed while the IMU ran. {HOW_TO_FLY}")
        return None, parameters, middle, mends
    if comparison.moving:
        return None, parameters, middle, mends
    match = correlate(comparison.flow, comparison.body, OFFSETS)[0]
    if match.score < RELATED:
        raise InputError(
            "the images do not turn as the gyro does. Turn off any stabilisation, and lock the "
            f"gimbal. {HOW_TO_FLY}"
        )
    strongest, second, _ = np.linalg.svd(match.moments, compute_uv=False)
    if second < WEAK_AXIS * strongest:
        raise InputError(f"the aircraft turns about only one axis. {HOW_TO_FLY}")
    rough = fit_all(comparison, match)
    for finding in check_mirror(comparison, rough, mean_up(evidence, rig)):
        raise InputError(f"the rig cannot be calibrated. {finding}")
    T = comparison.T_body_camera
    values = {
        "camera.mount": se3.to_mount(se3.pose(rough.R @ T[:3, :3], T[:3, 3])).tolist(),
        "camera.time_offset": parameters.camera.time_offset + rough.offset,
    }
    focal = given.fx * float(np.exp(rough.zoom))
    rays = rough.bearings(given.bearings(_diagonal(given)))
    camera = _camera_of(rays, replace(given, fx=focal, fy=focal))
    return camera, updated(parameters, values), middle, mends


def _diagonal(camera: Camera) -> Array:
    """Returns pixels from the principal point most of the way to a corner."""
    return np.outer(1.0 - np.linspace(0.05, 0.85, 20), (camera.cx, camera.cy))


def _curves(rays: Array, camera: Camera) -> tuple[Array, dict[str, Array]]:
    """Returns the radii of the diagonal in focal lengths, and those that each ideal lens gives."""
    radii = norm(np.column_stack([_diagonal(camera) - (camera.cx, camera.cy), 0 * rays[:, 0]]))
    angles = np.arccos(rays[:, 2])
    return radii / camera.fx, {"plumb_bob": np.tan(angles.clip(0.0, 1.5)), "equidistant": angles}


def _is_fisheye(rays: Array, camera: Camera) -> bool:
    radii, ideal = _curves(rays, camera)
    return bool(abs(ideal["equidistant"] - radii).sum() < abs(ideal["plumb_bob"] - radii).sum())


def _camera_of(rays: Array, like: Camera) -> Camera:
    """Returns the pinhole or the fisheye, whichever is nearer, with these rays on its diagonal."""
    model = "equidistant" if _is_fisheye(rays, like) else "plumb_bob"
    radii, ideal = _curves(rays, like)
    terms = np.linalg.lstsq(ideal[model][:, None] ** [3, 5], radii - ideal[model], rcond=None)[0]
    return replace(like, model=model, distortion=tuple(terms.tolist()))


def through(
    items: Iterable[Measurement], given: Camera, camera: Camera, span: tuple[int, int]
) -> Iterator[Measurement]:
    """Yields the measurements as another camera would have given them, between two stamps."""
    for item in items:
        if isinstance(item, Calibration):
            yield replace(item, camera=camera)
        elif not isinstance(item, Bearings):
            yield item
        elif span[0] <= item.stamp < span[1]:
            rays, zoom = camera.bearings(given.pixels(item.directions)), camera.fx / given.fx
            yield replace(item, directions=rays, pixel_angle=item.pixel_angle / zoom)
        elif item.stamp >= span[1]:
            return


def _solved(log: FlightLog) -> Found:
    """Solves a flight with wide priors about the rig that it was flown with."""
    if not log.keyframes:
        raise Unsolved("no pose was found")
    prior = stated(log)
    focal, lens = prior.lens.value[0], _DISTORTION * prior.lens.sigma
    lens[:4] = _LENS_SIGMAS * (focal, 1.0, focal, focal)
    prior = replace(prior, lens=replace(prior.lens, sigma=lens))
    if log.mode == "inertial":
        prior = replace(
            prior,
            mount=Quantity(np.zeros(3), np.full(3, _MOUNT_SIGMA)),
            clock=Quantity(np.zeros(1), np.array([_CLOCK_SIGMA])),
        )
    return solve(log, prior).calibration
