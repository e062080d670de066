"""Finds where in a log a video starts."""

from collections.abc import Iterable

import numpy as np

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.measurements import SECOND, Bearings, Frame, Imu, Measurement, Odometry
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.tracker.tracker import Tracker
from vslam_observer_ros.turns import FRAME_PERIOD, MIN_PAIRS, BodyTurns, FlowTurns, correlate

_LINE_UP_SECONDS = 90
_COARSE, _FINE = 0.05, 0.001  # seconds between the offsets that are tried
_LEAST_OFFSETS = 50  # so that the best has a rival
_CLEAR = 0.5, 0.6  # the least correlation, and the most misfit as a share of the rival's


def line_up(frames: Iterable[Frame], log: Iterable[Measurement], parameters: Parameters) -> int:
    """The stamp in a log at which a video starts, from the video's first minute and a half."""
    tracker = Tracker(parameters)
    kept: list[Bearings] = []
    for frame in frames:
        frame.stamp += SECOND  # zero is not a stamp
        if frame.stamp > _LINE_UP_SECONDS * SECOND:
            break
        bearings = tracker.track(frame)
        if bearings and (not kept or bearings.stamp - kept[-1].stamp >= FRAME_PERIOD):
            kept.append(bearings)
    flow = FlowTurns(kept, SECOND)
    zero, body = _log_turns(log)
    if len(flow) >= MIN_PAIRS and body:
        overlap = 0.5 * (flow.end[-1] - flow.start[0])
        offsets = np.arange(
            -flow.start[0] - overlap, body.times[-1] - flow.start[0] - overlap, _COARSE
        )
        if len(offsets) > _LEAST_OFFSETS:
            best, rival = correlate(flow, body, offsets)
            if best.score > _CLEAR[0] and 1.0 - best.score < _CLEAR[1] * (1.0 - rival.score):
                fine = correlate(flow, body, best.offset + np.arange(-_COARSE, _COARSE, _FINE))[0]
                return zero + round(fine.offset * SECOND)
    raise InputError(
        "cannot line up the video with the log: they must be of one flight, with some turning in "
        f"the video's first {_LINE_UP_SECONDS} s. Give the time of the first frame with "
        "--video-start"
    )


def _log_turns(log: Iterable[Measurement]) -> tuple[int, BodyTurns | None]:
    stamps: list[int] = []
    values: list[Array] = []
    for item in log:
        if isinstance(item, Imu | Odometry) and (not stamps or item.stamp > stamps[-1]):
            stamps.append(item.stamp)
            values.append(item.gyro if isinstance(item, Imu) else item.R_world_body)
    if len(stamps) < 2:
        return 0, None
    times = (np.array(stamps) - stamps[0]) / SECOND
    if values[0].ndim == 1:
        return stamps[0], BodyTurns(times, np.nan_to_num(np.array(values)))
    return stamps[0], BodyTurns.from_attitudes(times, values)
