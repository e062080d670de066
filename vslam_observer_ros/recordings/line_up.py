"""Finds where in a log a video starts, and whether it runs at the rate that its file states."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vslam_observer_ros.egomotion.camera.turns import (
    AGREEING,
    FRAME_PERIOD,
    MIN_PAIRS,
    BodyTurns,
    FlowTurns,
    Match,
    correlate_steps,
)
from vslam_observer_ros.geometry import geodesy
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.measurements import SECOND, Bearings, Fix, Frame, Imu, Measurement, Odometry
from vslam_observer_ros.parameters.definition import MapParameters, Parameters
from vslam_observer_ros.pipeline.pipeline import Pipeline
from vslam_observer_ros.tracker.tracker import Tracker

LINE_UP_SECONDS = 90
_FIRST_LOOK = 30 * SECOND
RECEIVER_DELAY = SECOND * 4 // 10  # by which fixes may trail the frames that they were logged with
_COARSE, _FINE = 0.05, 0.001  # seconds between the offsets that are tried
_LEAST_OFFSETS = 50  # so that the best has a rival
_LEAST_SCORE = 0.5  # a correlation
_MISFIT_SHARE = 0.6  # of the rival's misfit, that the best may leave
_USUAL_RATES = 24, 25, 30, 50, 60  # frames a second; a file may state one for another
STRETCHES = sorted({a / b for a in _USUAL_RATES for b in _USUAL_RATES}, key=lambda r: abs(r - 1))
_CHORD, _LEAST_CHORDS = 2.0, 8  # seconds between the places that are compared, and how many
_BEYOND = 5  # chords by which GPS's track is carried on past its ends
_AS_STATED = 0.005  # of correlation, by which another rate must beat the file's


class Timing(NamedTuple):
    """Takes the video's own time to the log's."""

    zero: int  # the stamp of the first frame
    stretch: float = 1.0  # true seconds for each that the file states

    def stamp(self, time: int) -> int:
        """Of a frame that the file puts at ``time``."""
        return self.zero + round(self.stretch * time)

    def is_near(self, other: "Timing") -> bool:
        """Whether the two start together, as far as GPS can show."""
        return abs(self.zero - other.zero) < RECEIVER_DELAY


def opening(frames: Iterable[Frame], tracker: Tracker) -> Iterator[Bearings]:
    """Some five frames a second of the first minute and a half. Their stamps are a second late."""
    due = 0
    for frame in frames:
        frame.stamp += SECOND  # zero is not a stamp
        if frame.stamp > LINE_UP_SECONDS * SECOND:
            break
        bearings = tracker.track(frame)
        if isinstance(bearings, Bearings) and bearings.stamp >= due:
            due = bearings.stamp + FRAME_PERIOD
            yield bearings


def by_turns(frames: Sequence[Bearings], log: Iterable[Measurement]) -> Timing | None:
    """From the flow against a gyro or an attitude, if one timing clearly fits."""
    seen, (zero, body) = FlowTurns(frames, SECOND), _log_turns(log)
    if len(seen) < MIN_PAIRS or not body:
        return None
    steps = _Steps(seen.apparent(), seen.start, seen.end)
    for stretch in STRETCHES:  # a gyro is sharp enough for the first that fits to be right
        if found := _search(steps, body, stretch):
            return Timing(zero + round(found.offset * SECOND), stretch)
    return None


def by_travel(
    frames: Iterable[Bearings],
    fixes: Sequence[Fix],
    expected: Timing,
    stretches: Sequence[float],
    parameters: Parameters,
) -> Timing | None:
    """From the track that the images alone give against GPS's, if one timing clearly fits.

    A short track is enough to bear out the ``expected`` timing. Any other needs the whole opening,
    as a short track could fit the wrong turn of a long flight.
    """
    alone = replace(parameters, map=MapParameters(dense=False, recognise=False))
    poses: dict[int, Array] = {}
    estimates = Pipeline(alone).run(frames)
    for until in (_FIRST_LOOK, math.inf):
        for estimate in estimates:
            poses[estimate.stamp] = estimate.T_odom_body[:3, 3]
            if estimate.stamp > until:
                break
        timing = _match_tracks(poses, fixes, stretches)
        if timing and timing.is_near(expected) and timing.stretch == expected.stretch:
            break
    return timing


def _match_tracks(
    poses: dict[int, Array], fixes: Sequence[Fix], stretches: Sequence[float]
) -> Timing | None:
    if len(poses) < MIN_PAIRS or len(fixes) < MIN_PAIRS:
        return None
    seen = BodyTurns.from_sums(np.array([*poses]) / SECOND - 1.0, np.array([*poses.values()]))
    ends = np.arange(seen.times[0], seen.times[-1], _CHORD)
    if len(ends) < _LEAST_CHORDS:
        return None
    steps = _Steps(np.diff(seen.summed(ends), axis=0), ends[:-1], ends[1:])
    path = _path(fixes)
    fits = [(found, s) for s in stretches if (found := _search(steps, path, s))]
    if not fits:
        return None
    found, stretch = max(fits, key=lambda fit: fit[0].score + _AS_STATED * (fit[1] == 1.0))
    if found.score < AGREEING:
        return None
    return Timing(fixes[0].stamp + round(found.offset * SECOND), stretch)


def _path(fixes: Sequence[Fix]) -> BodyTurns:
    """GPS's track, carried straight on at both ends, where a stop would pass for a manoeuvre."""
    times = np.array([fix.stamp - fixes[0].stamp for fix in fixes]) / SECOND
    places = np.array([fix.geodetic for fix in fixes])
    places[:, 2] = _filled(times, places[:, 2])
    track = geodesy.to_enu(places, places[0])
    ends, outward = times[[0, -1]], np.array([-_CHORD, _CHORD])
    chords = track[[0, -1]] - BodyTurns.from_sums(times, track).summed(ends - outward)
    (before, after), (early, late) = track[[0, -1]] + _BEYOND * chords, ends + _BEYOND * outward
    return BodyTurns.from_sums(np.r_[early, times, late], np.vstack([before, track, after]))


def _filled(times: Array, heights: Array) -> Array:
    known = np.isfinite(heights)
    return np.interp(times, times[known], heights[known]) if known.any() else np.zeros(len(times))


class _Steps(NamedTuple):
    """Vectors that the video shows, each between two of its times."""

    vectors: Array
    start: Array
    end: Array


def _search(steps: _Steps, log: BodyTurns, stretch: float) -> Match | None:
    """Among the offsets with which half of the video lies in the log."""
    vectors, start, end = steps.vectors, stretch * steps.start, stretch * steps.end
    middle = 0.5 * (start[0] + end[-1])
    offsets = np.arange(-middle, log.times[-1] - middle, _COARSE)
    if len(offsets) <= _LEAST_OFFSETS:
        return None
    best, rival = correlate_steps(vectors, start, end, log, offsets)
    if best.score < _LEAST_SCORE or 1.0 - best.score >= _MISFIT_SHARE * (1.0 - rival.score):
        return None
    near = best.offset + np.arange(-_COARSE, _COARSE, _FINE)
    return correlate_steps(vectors, start, end, log, near)[0]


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
