"""Finds a clock that steps in flight, or that runs at another rate than the IMU's."""

from array import array
from itertools import pairwise

import numpy as np

from vslam_observer_ros.checks.finding import Finding
from vslam_observer_ros.egomotion.camera import flow
from vslam_observer_ros.egomotion.camera.turns import (
    FRAME_PERIOD,
    RELATED,
    BodyTurns,
    correlate_steps,
)
from vslam_observer_ros.geometry import so3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.measurements import SECOND, Bearings, Imu, Measurement

_OFFSETS = np.arange(-3.0, 3.0, 0.02)  # seconds
_WINDOW = 16  # pairs of frames, in which one offset is measured
_STEADY, _LEAST_CHANGE = 0.09, 0.2  # seconds by which an offset may vary, and a change of it
_RUN = 3  # windows in a row that must agree
_LEAP = 60.0  # seconds between two samples; no stream of a flight is silent for so long
_DAY = 86400.0


class ClockSteps:
    """Keeps how the images and the gyro turned, for the whole flight."""

    def __init__(self) -> None:
        self._gyro, self._turns = array("d"), array("d")
        self._last: Bearings | None = None

    def add(self, item: Measurement) -> None:
        """Takes any measurement."""
        if isinstance(item, Imu) and item.stamp > 0 and np.isfinite(item.gyro @ item.gyro):
            self._gyro.extend([item.stamp / SECOND, *item.gyro.tolist()])
        elif isinstance(item, Bearings):
            last = self._last or item
            if self._last and 0 <= item.stamp - last.stamp < FRAME_PERIOD:
                return
            self._last, (before, after) = item, flow.pairs(last, item)
            if len(before) >= flow.MIN_PAIRS and item.stamp > last.stamp:
                turn = so3.log(so3.nearest(before.T @ after))
                self._turns.extend([last.stamp / SECOND, item.stamp / SECOND, *turn.tolist()])

    def findings(self, declared: float) -> list[Finding]:
        """Names the fault, given the seconds that are declared to be added to the images."""
        gyro, turns = np.array(self._gyro).reshape(-1, 4), np.array(self._turns).reshape(-1, 5)
        if min(len(gyro), len(turns)) < 3 * _WINDOW:
            return []
        if leap := _leap(gyro[:, 0]):
            return leap
        gyro = gyro[np.unique(gyro[:, 0], return_index=True)[1]]
        turns[:, :2] += declared - gyro[0, 0]
        body, start = BodyTurns(gyro[:, 0] - gyro[0, 0], gyro[:, 1:]), turns[0, 0]
        # Clocks of very different rates match nowhere until the two spans are made equal.
        ratios = 1.0, float(body.times[-1] / (turns[-1, 1] - start))
        times, offsets = max((_offsets(turns, body, r) for r in ratios), key=lambda f: len(f[0]))
        if len(times) < 2 * _RUN or np.ptp(offsets) < _LEAST_CHANGE:
            return []
        for k in range(_RUN - 1, len(times) - _RUN):
            before, after = offsets[k + 1 - _RUN : k + 1], offsets[k + 1 : k + 1 + _RUN]
            step = float(np.median(after) - np.median(before))
            if max(np.ptp(before), np.ptp(after)) < _STEADY and abs(step) > _LEAST_CHANGE:
                side = "earlier" if step > 0 else "later"
                seen = (
                    f"Between {times[k] - start:.0f} and {times[k + 1] - start:.0f} s, the images' "
                    f"stamps become about {abs(step):.1f} s {side} "
                    "against the IMU's. The video lacks frames there that its stamps do not show, "
                    "or the camera's or the autopilot's clock was set. Run each part by itself."
                )
                return [Finding("clock step", seen)]
        line = np.polyfit(times, offsets, 1)
        if np.median(np.abs(np.polyval(line, times) - offsets)) < _STEADY / 2 and (
            np.abs(np.diff(offsets) - line[0] * np.diff(times)).max() < _LEAST_CHANGE
        ):
            seen = (
                f"The IMU's clock runs {1.0 + line[0]:.3f} times as fast as the camera's. Stamp "
                "both from one clock (in a simulator, use_sim_time), or correct the frame rate."
            )
            return [Finding("clocks run at different rates", seen)]
        return []


def _leap(times: Array) -> list[Finding]:
    """Finds a lasting leap of the stamps. Single wild stamps are dropped elsewhere."""
    medians = [np.median(part) for part in np.array_split(times, len(times) // _WINDOW)]
    for before, after in pairwise(medians):
        if abs(step := after - before) > _LEAP:
            size = f"{step / _DAY:+.1f} days" if abs(step) > _DAY else f"{step:+.0f} s"
            seen = (
                f"At {before - medians[0]:.0f} s the stamps leap by {size}: the computer's clock "
                "was set in flight. Let it synchronise before the launch."
                " Run each part by itself."
            )
            return [Finding("clock step", seen)]
    return []


def _offsets(turns: Array, body: BodyTurns, ratio: float) -> tuple[Array, Array]:
    """Returns the middle of each window that clearly matches the gyro, and its offset."""
    found = []
    for first in range(0, len(turns) - _WINDOW + 1, _WINDOW // 2):
        window = turns[first : first + _WINDOW]
        start, end = (turns[0, 0] + ratio * (window[:, :2] - turns[0, 0])).T
        near = np.arange(start[0] + _OFFSETS[0], end[-1] + _OFFSETS[-1], 0.02)
        part = BodyTurns.from_sums(near, body.summed(near))
        best = correlate_steps(window[:, 2:], start, end, part, _OFFSETS)[0]
        offset = best.offset if best.score > RELATED else np.nan
        found.append((window[:, 0].mean(), (start - window[:, 0]).mean(), offset))
    times, stretches, offsets = np.array(found).T
    # A match may be by chance, so it counts only in a run of windows that agree.
    agree = np.ptp(np.lib.stride_tricks.sliding_window_view(offsets, _RUN), axis=1) < _STEADY
    sound = np.convolve(agree, np.ones(_RUN)) > 0
    return times[sound], (stretches + offsets)[sound]
