"""Units and axes of the IMU and of GPS velocity. Cheap enough to run in flight."""

import numpy as np

from vslam_observer_ros.checks.evidence import Evidence
from vslam_observer_ros.checks.finding import Finding
from vslam_observer_ros.egomotion.rig import Rig
from vslam_observer_ros.geometry import geodesy, so3
from vslam_observer_ros.geometry.arrays import Array, apply, dot, median, norm, unit
from vslam_observer_ros.geometry.camera import Camera
from vslam_observer_ros.measurements import SECOND, Fix, Imu, Measurement
from vslam_observer_ros.parameters.definition import ImuParameters, Parameters

_SAMPLES = 200
_OFF_CENTRE = 0.2  # the logarithm of the scale that a principal point suggests
_LEAST_SAMPLES = 10
_MAX_RATE = 4.0  # rad/s; no aircraft keeps that up
_LEAST_FORCE, _MOST_FORCE = 7.0, 16.0  # m/s² that a flight may average
_LEAST_MENDED, _MOST_MENDED = 8.5, 13.0  # and that another unit must give, to be named
# From g, from mg, from a scale that was applied twice, and from cm/s².
_UNITS = geodesy.GRAVITY, geodesy.GRAVITY / 1e3, 1 / geodesy.GRAVITY, 0.01
_LEAST_IN_G, _MOST_IN_G = 0.8, 1.4  # readings of gravity that are taken for that unit
_OPPOSITE, _ALONG = -0.7, 0.5  # cosines between two ups
_WRONG_VELOCITY, _WRONG_SHARE = 1.0, 0.25  # m/s, or a share of the speed
_BETTER = 0.4  # the share of that error which another frame may leave
_MOVING, _CLIMBING, _OPPOSED = 2.0, 0.15, -0.6  # m/s, m/s, and a correlation
_UPRIGHT, _STEADY = 0.6, 0.3  # shares of a force: its mean along z, and its variation
_HEIGHT_STEP, _FASTEST_CLIMB = 10.0, 15.0  # metres from one fix to the next, and m/s beyond that
DEGREES = round(np.pi / 180, 9)


def _some_imu(evidence: Evidence, rig: Rig) -> list[Imu]:
    return [rig.imu(sample) for sample in evidence.imu[:: len(evidence.imu) // _SAMPLES + 1]]


def check_imu(evidence: Evidence, rig: Rig, parameters: Parameters) -> list[Finding]:
    """Gravity's size and direction, and a gyro too fast to be in radians."""
    samples, findings = _some_imu(evidence, rig), []
    if len(samples) < _LEAST_SAMPLES:
        return []
    if (rate := median(norm(np.array([sample.gyro for sample in samples])))) > _MAX_RATE:
        seen = f"The gyro's typical rate is {rate:.1f} rad/s."
        findings.append(gyro_in_degrees(seen, parameters))
    samples = [sample for sample in samples if sample.accel is not None]
    if len(samples) >= _LEAST_SAMPLES:
        findings += _check_removed(samples) or (
            _check_gravity(samples, parameters.imu) + _check_up(samples, parameters.imu)
        )
    elif parameters.egomotion.mode == "auto":
        seen = (
            "The IMU's messages hold no acceleration, so the pose falls back on `flow` mode and is "
            "soon lost without GPS. Use the raw IMU topic, or name the other in topics.accel."
        )
        findings.append(Finding("no accelerometer", seen))
    return findings


def _check_removed(samples: list[Imu]) -> list[Finding]:
    """In any unit, gravity is a steady force, and mostly along z. Without it, neither holds."""
    forces = np.array([sample.accel for sample in samples])
    size, mean = float(norm(forces).mean()), forces.mean(axis=0)
    steady = norm(forces - mean).mean() < _STEADY * size
    if size > _LEAST_FORCE or steady or abs(mean[2]) > _UPRIGHT * size:
        return []
    seen = (
        f"The accelerometer averages {norm(mean):.2f} m/s², so its driver has taken gravity out. "
        "Record the raw IMU topic, or turn off the removal of gravity in the IMU's filter."
    )
    return [Finding("gravity removed", seen)]


def _check_gravity(samples: list[Imu], settings: ImuParameters) -> list[Finding]:
    size = median(norm(np.array([sample.accel for sample in samples])))
    if _LEAST_FORCE < size < _MOST_FORCE:
        return []
    scale = next((s for s in _UNITS if _LEAST_MENDED < size * s < _MOST_MENDED), None)
    name = f"acceleration in {'g' if _LEAST_IN_G < size < _MOST_IN_G else 'unknown units'}"
    mend = {"imu.accel_scale": round(settings.accel_scale * scale, 8)} if scale else {}
    seen = f"Gravity reads {size:.2f}, where m/s² would give 9.81, so the pose will be wrong."
    return [Finding(name, seen + " Correct the IMU's driver." * (not mend), mend)]


def _check_up(samples: list[Imu], settings: ImuParameters) -> list[Finding]:
    up = unit(np.array([sample.accel for sample in samples]))
    flipped = median(up[:, 2]) < _OPPOSITE
    mend = {"imu.axes": "flu" if settings.axes == "frd" else "frd"} if flipped else {}
    if oriented := [k for k, sample in enumerate(samples) if sample.R_world_imu is not None]:
        # The reported up must be where the accelerometer has it, whatever the body's axes.
        reported = np.array([samples[k].R_world_imu for k in oriented])[:, 2]
        if (agreement := median(dot(reported, up[oriented]))) < _ALONG:
            other = "enu" if settings.world == "ned" else "ned"
            mend["imu.world"] = other if agreement < _OPPOSITE else "none"
    if flipped:
        name = "FRD taken for FLU" if settings.axes == "flu" else "FLU taken for FRD"
        seen = "Gravity reads downward in the body, where forward-left-up axes have it upward."
        return [Finding(name, seen, mend)]
    seen = "The IMU's reported attitude and its accelerometer disagree about which way is up."
    return [Finding("IMU orientation", seen, mend)] if mend else []


def check_intrinsics(camera: Camera) -> list[Finding]:
    """A principal point that has been scaled away from the centre, with the whole matrix."""
    if not (camera.width and camera.height):
        return []
    x, y = 2.0 * camera.cx / camera.width, 2.0 * camera.cy / camera.height
    if min(abs(np.log(abs(x))), abs(np.log(abs(y)))) < _OFF_CENTRE or (x > 1.0) != (y > 1.0):
        return []
    seen = (
        f"The principal point ({camera.cx:.0f}, {camera.cy:.0f}) is far from the centre of "
        f"{camera.width}x{camera.height}: K is for images {x:.1f} times that size. Correct the "
        "stated size or the binning, or calibrate again."
    )
    return [Finding("calibration of another size", seen)]


def gyro_in_degrees(seen: str, parameters: Parameters) -> Finding:
    """The finding, however it was come by."""
    return Finding("gyro in degrees", seen, {"imu.gyro_scale": parameters.imu.gyro_scale * DEGREES})


def check_gps_velocity(evidence: Evidence, rig: Rig, parameters: Parameters) -> list[Finding]:
    """The velocity against the way that the fixes move, under each convention."""
    declared = parameters.gps.velocity_frame
    if declared == "none" or min(len(evidence.fixes), len(evidence.velocities)) < 6:
        return []
    zero = rig.clocks.time(evidence.fixes[0])
    t_fix, t = (
        (np.array([rig.clocks.time(m) for m in ms]) - zero) / SECOND
        for ms in (evidence.fixes, evidence.velocities)
    )
    places = np.nan_to_num(np.array([fix.geodetic for fix in evidence.fixes]))
    places = geodesy.to_enu(places, places[0])
    ends = [np.clip(t_fix.searchsorted(t + side), 0, len(t_fix) - 1) for side in (-1.0, 1.0)]
    span = t_fix[ends[1]] - t_fix[ends[0]]
    usable = (span > 1.5) & (span < 3.5) & (places[ends[1]] != places[ends[0]]).any(axis=1)
    if usable.sum() < 4:
        return []
    course = (places[ends[1]] - places[ends[0]])[usable] / span[usable, None]
    raw = np.array([m.velocity for m in evidence.velocities])[usable]

    candidates = {"enu": raw, "ned": raw @ so3.R_ENU_NED, "end": raw * (1, 1, -1)}
    candidates["body"] = _from_body(raw, t[usable] * SECOND + zero, course, evidence, rig)
    across = {name: median(norm((v - course) * (1, 1, 0))) for name, v in candidates.items()}
    best = min(across, key=across.__getitem__)
    speed = median(norm(course * (1, 1, 0)))
    if across[declared] > max(_WRONG_VELOCITY, _WRONG_SHARE * speed):
        best = best if across[best] < _BETTER * across[declared] else "none"
        # Fixes that jitter about a parked aircraft are not the velocity's fault.
        if best != "none" or median(norm(raw)) > _MOVING:
            seen = (
                f"Read as {declared}, GPS's velocity is {across[declared]:.1f} m/s from the way "
                "that the fixes move, which pulls the pose off."
            )
            return [Finding("GPS velocity in the wrong frame", seen, {"gps.velocity_frame": best})]
    climb = candidates[declared][:, 2]
    rise = course[:, 2]
    opposed = climb @ rise < _OPPOSED * np.linalg.norm(climb) * np.linalg.norm(rise)
    if opposed and np.abs(climb).mean() > _CLIMBING:
        other = {"enu": "end", "end": "enu"}.get(declared, "none")
        seen = "GPS's climb rate opposes its change of altitude, which pulls the height off."
        return [Finding("GPS velocity in the wrong frame", seen, {"gps.velocity_frame": other})]
    return []


def _from_body(
    velocity: Array, stamps: Array, course: Array, evidence: Evidence, rig: Rig
) -> Array:
    """Body velocities in the world: by the reported attitude, or else flying nose first."""
    oriented = [sample for sample in _some_imu(evidence, rig) if sample.R_world_imu is not None]
    if not oriented:
        R = np.array([so3.about_z(angle) for angle in np.arctan2(course[:, 1], course[:, 0])])
        return apply(R, velocity)
    nearest = np.minimum(
        np.searchsorted([sample.stamp for sample in oriented], stamps), len(oriented) - 1
    )
    return apply(np.array([oriented[k].R_world_imu for k in nearest]), velocity)


class HeightSteps:
    """Finds where the receiver's height steps further than an aircraft can climb."""

    def __init__(self) -> None:
        self._first = 0
        self._last: Fix | None = None
        self._steps: list[str] = []

    def add(self, item: Measurement) -> None:
        """Takes any measurement. A receiver may repeat each fix until it has the next."""
        if not isinstance(item, Fix):
            return
        if self._last and (item.geodetic[:2] == self._last.geodetic[:2]).all():
            return
        last, self._last, self._first = self._last or item, item, self._first or item.stamp
        rise, dt = item.geodetic[2] - last.geodetic[2], abs(item.stamp - last.stamp) / SECOND
        limit = _HEIGHT_STEP + _FASTEST_CLIMB * dt
        if abs(rise) > limit > norm(geodesy.to_enu(item.geodetic, last.geodetic) * (1, 1, 0)):
            self._steps.append(f"{rise:+.0f} m at {(item.stamp - self._first) / SECOND:.0f} s")

    def findings(self) -> list[Finding]:
        """Returns the fault, with its first few steps."""
        seen = (
            f"The receiver's height steps by {' and '.join(self._steps[:3])}, while its position "
            "goes on smoothly. It had no 3D fix yet, or its driver changed between sea level and "
            "the ellipsoid. Wait for a 3D fix before you start."
        )
        return [Finding("GPS height steps", seen)] if self._steps else []
