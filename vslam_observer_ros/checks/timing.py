"""Finds a stream that is on another clock, however far off.

The order of arrival gives the offset to within a delay. The aircraft's own motion, as two sensors
felt it, then gives it exactly.
"""

from collections.abc import Callable

import numpy as np

from vslam_observer_ros.checks.evidence import Evidence
from vslam_observer_ros.checks.finding import Finding
from vslam_observer_ros.checks.rotation import body_turns
from vslam_observer_ros.checks.streams import Streams
from vslam_observer_ros.egomotion.camera.turns import (
    AGREEING,
    MIN_PAIRS,
    RELATED,
    FlowTurns,
    correlate,
)
from vslam_observer_ros.egomotion.rig import Rig
from vslam_observer_ros.geometry import geodesy, so3
from vslam_observer_ros.geometry.arrays import Array, apply
from vslam_observer_ros.measurements import SECOND
from vslam_observer_ros.parameters.definition import Parameters

CAMERA_OFFSET = "camera clock offset"
_SEARCH = np.arange(-3.0, 3.0, 0.02)  # seconds about a guess
_STRIDE = 5  # of those, at which a velocity is tried first, as it changes slowly
_LEAST_DELAY, _MOST_DELAY = -0.3, 2.5  # seconds of lag that a link, and not a clock, may explain
_FINE_REACH = 0.5  # seconds; ``alignment`` measures a camera's offset within this
_LEAST_GPS_OFFSET = 0.2  # the filter mends less by itself
_LEAST_SCORE = 0.8  # a correlation
_MISFIT_SHARE = 0.5  # of the misfit with no offset, that an offset may leave
_STEP = 1.0  # seconds over which changes of velocity are taken

Signal = Callable[[Array], Array]  # times to (n, 3)


def camera_clock(
    evidence: Evidence, streams: Streams, rig: Rig, parameters: Parameters
) -> list[Finding]:
    """An offset of the camera that is beyond the reach of the finer check."""
    lag, turning = streams.lag("images"), body_turns(evidence, rig)
    offset = lag if lag is not None and not _LEAST_DELAY < lag < _MOST_DELAY else None
    if (
        turning
        and len(flow := FlowTurns(evidence.bearings, turning[0] - rig.clocks.camera)) >= MIN_PAIRS
    ):
        near = correlate(flow, turning[1], _SEARCH[np.abs(_SEARCH) < _FINE_REACH])[0]
        if near.score > AGREEING:
            return []
        best = correlate(flow, turning[1], _SEARCH + (lag or 0.0))[0]
        if best.score > RELATED and 1.0 - best.score < _MISFIT_SHARE * (1.0 - near.score):
            offset = best.offset
    if offset is None:
        return []
    return [
        offset_finding(
            CAMERA_OFFSET, "images'", offset, "camera.time_offset", parameters.camera.time_offset
        )
    ]


def gps_clock(
    evidence: Evidence, streams: Streams, rig: Rig, parameters: Parameters
) -> list[Finding]:
    """An offset of the fixes, and a further one of the velocities."""
    felt, settings = _felt_velocity(evidence, rig), parameters.gps
    fixes, velocities = streams.lag("GPS fixes"), streams.lag("GPS velocity")
    offsets = [_by_arrival(fixes), _by_arrival(velocities)]
    if felt:
        zero, span, signal = felt
        for k, (lag, seen) in enumerate(
            zip((fixes, velocities), _gps_velocities(evidence, rig, zero), strict=True)
        ):
            if seen and (found := _best_shift(*seen, signal, span, lag or 0.0)) is not None:
                offsets[k] = found
    # One receiver has one clock, unless the streams say otherwise. Its velocity is the sharper.
    fix, velocity = offsets
    if velocity is not None and (fix is None or abs(fix - velocity) < 2 * _LEAST_GPS_OFFSET):
        together = fixes is None or velocities is None or abs(fixes - velocities) < 0.3
        fix = velocity if together else fix
    findings = []
    if fix is not None and abs(fix) > _LEAST_GPS_OFFSET:
        findings.append(
            offset_finding(
                "GPS clock offset", "fixes'", fix, "gps.time_offset", settings.time_offset
            )
        )
    else:
        fix = 0.0
    if velocity is None and velocities is not None and fixes is not None:
        velocity = fix if abs(fixes - velocities) < _MOST_DELAY else 0.0
    if (
        velocity is not None
        and abs(velocity - fix) > 2 * _LEAST_GPS_OFFSET
        and settings.velocity_frame != "none"
    ):
        findings.append(
            offset_finding(
                "GPS velocity clock offset", "velocities'", velocity - fix,
                "gps.velocity_time_offset", settings.velocity_time_offset,
            )
        )  # fmt: skip
    return findings


def barometer_clock(
    evidence: Evidence, streams: Streams, rig: Rig, parameters: Parameters
) -> list[Finding]:
    """An offset of the barometer, by its arrival alone: height changes too slowly to say more."""
    if (offset := _by_arrival(streams.lag("barometer"))) is None:
        return []
    name, declared = "baro.time_offset", parameters.baro.time_offset
    return [offset_finding("barometer clock offset", "barometer's", offset, name, declared)]


def offset_finding(
    name: str, whose: str, offset: float, parameter: str, declared: float
) -> Finding:
    """The finding for stamps to which ``offset`` seconds must be added."""
    size = f"{abs(offset) * 1e3:.0f} ms" if abs(offset) < 1.0 else f"{abs(offset):.2f} s"
    seen = (
        f"The {whose} stamps are {size} {'early' if offset > 0 else 'late'} against the others, "
        "which makes the pose worse."
    )
    return Finding(name, seen, {parameter: round(declared + offset, 3)})


def _by_arrival(lag: float | None) -> float | None:
    return None if lag is None or _LEAST_DELAY < lag < _MOST_DELAY else lag


def _felt_velocity(evidence: Evidence, rig: Rig) -> tuple[int, float, Signal] | None:
    """The specific force summed in the gyro's own frame: its first stamp, its span, and itself."""
    samples = [sample for sample in evidence.imu if sample.accel is not None]
    if len(samples) < 50:
        return None
    times = np.array([sample.stamp - samples[0].stamp for sample in samples]) / SECOND
    steps = np.diff(times, prepend=0.0)[:, None]
    R = so3.exp(steps * rig.rates(np.array([sample.gyro for sample in samples])))
    for k in range(1, len(R)):
        R[k] = R[k - 1] @ R[k]
    forces = rig.forces(np.array([sample.accel for sample in samples]))
    summed = (steps * apply(R, forces)).cumsum(axis=0)
    return samples[0].stamp, times[-1], _interpolated(times, summed)


def _gps_velocities(evidence: Evidence, rig: Rig, zero: int) -> list[tuple[Array, Array] | None]:
    """Times and velocities by the fixes, and by the receiver's own velocity."""
    found: list[tuple[Array, Array] | None] = [None, None]
    if len(fixes := evidence.fixes) >= 10:
        times = np.array([rig.clocks.time(fix) - zero for fix in fixes]) / SECOND
        places = np.nan_to_num(np.array([fix.geodetic for fix in fixes]))
        path = _interpolated(times, geodesy.to_enu(places, places[0]))
        inner = times[(times > times[0] + 0.5 * _STEP) & (times < times[-1] - 0.5 * _STEP)]
        found[0] = inner, (path(inner + 0.5 * _STEP) - path(inner - 0.5 * _STEP)) / _STEP
    if len(samples := evidence.velocities) >= 10:
        times = np.array([rig.clocks.time(sample) - zero for sample in samples]) / SECOND
        found[1] = times, np.array([rig.velocity(sample).velocity for sample in samples])
    return found


def _best_shift(
    times: Array, velocities: Array, felt: Signal, span: float, lag: float
) -> float | None:
    """The shift with which GPS's velocity bends most like the IMU's, if one clearly does.

    Second differences take out gravity, and any fixed turn between the two frames is allowed.
    """

    def bend(signal: Signal, t: Array) -> Array:
        return signal(t + _STEP) - 2.0 * signal(t) + signal(t - _STEP)

    if len(times) < 10:
        return None
    inner = times[(times > times[0] + _STEP) & (times < times[-1] - _STEP)]
    seen = bend(_interpolated(times, velocities * (1.0, 1.0, 0.0)), inner)

    def score(shift: float) -> float:
        inside = (inner + shift > _STEP) & (inner + shift < span - _STEP)
        if inside.sum() < max(10, 0.6 * len(inner)):
            return 0.0
        a, b = seen[inside], bend(felt, inner[inside] + shift)
        level = b @ so3.nearest(a.T @ b).T[:, :2]
        return float(2.0 * (a[:, :2] * level).sum() / ((a**2).sum() + (level**2).sum() + 1e-12))

    shifts = lag + _SEARCH
    near = _STRIDE * int(np.argmax([score(shift) for shift in shifts[::_STRIDE]]))
    best = max(shifts[max(near - _STRIDE, 0) : near + _STRIDE], key=score)
    if score(best) < _LEAST_SCORE or best in (shifts[0], shifts[-1]):
        return None
    is_clear = 1.0 - score(best) < _MISFIT_SHARE * (1.0 - score(0.0))
    return float(best) if is_clear else 0.0


def _interpolated(times: Array, values: Array) -> Signal:
    return lambda t: np.column_stack([np.interp(t, times, column) for column in values.T])
