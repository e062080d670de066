"""Egomotion: measurements in, one Motion a frame out."""

import math
from collections import Counter, deque
from contextlib import suppress

import numpy as np

from vslam_observer_ros.egomotion.epoch import Epoch
from vslam_observer_ros.egomotion.estimators.base import FilterEstimator
from vslam_observer_ros.egomotion.estimators.flow import FlowEstimator
from vslam_observer_ros.egomotion.filter.filter import Filter
from vslam_observer_ros.egomotion.filter.state import GYRO_BIAS, TIME_OFFSET
from vslam_observer_ros.egomotion.inputs import Inputs
from vslam_observer_ros.egomotion.rig import Rig
from vslam_observer_ros.egomotion.view import Step, View
from vslam_observer_ros.geometry import se3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.health import Concern, Gps
from vslam_observer_ros.measurements import (
    MAX_FRAME_GAP,
    Bearings,
    Fix,
    GpsVelocity,
    Guidance,
    Imu,
    Motion,
    Mount,
    Odometry,
    Pressure,
    Skipped,
)
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.timing.stamps import Order, StampGuard

Input = Bearings | Skipped | Imu | Fix | GpsVelocity | Pressure | Odometry | Mount
_STREAMS = {  # each one's name, and the seconds from which a step of its stamps is a leap
    Bearings: ("bearings", 2.5),
    Imu: ("imu", 1.0),
    Odometry: ("odometry", 1.0),
    Pressure: ("baro", 2.5),
    Fix: ("gps fix", 2.5),
    GpsVelocity: ("gps velocity", 2.5),
}
_MAX_SILENCE = 1.5  # seconds without IMU or odometry after which a rig is taken to lack it
_COAST_AFTER = 1.0  # seconds without frames after which the estimator goes on alone
_COAST_STEP = 0.2  # seconds, of each such step
_EARLY = 0.1  # seconds by which a frame may come before the first sample
_MOUNT_WAIT = 1.0  # seconds for which frames wait for TF to give a first mount
_IMU_WAIT = 1.5  # seconds of frames after which a rig that has sent no sample is taken to have none
_FROZEN = 0.25  # seconds for which repeated images are skipped, before they count as blank
_LONGEST_STILL = 2.0  # seconds for which a hovering camera may show no movement at all
_GUESSED_MOUNT = se3.from_mount((0.0, 0.0, 0.0, 0.0, 45.0, 0.0))  # half way to every real one
_MAX_PENDING = 120  # frames
_NUMERICAL = ArithmeticError, ValueError  # a singular matrix is a ValueError


class Egomotion:
    """Holds each frame until the other sensors have reached it, then steps an estimator."""

    def __init__(self, parameters: Parameters) -> None:
        self.drops: Counter[str] = Counter()
        self.rig = Rig(parameters)
        self.mode = ""
        self.inputs: Inputs | None = None
        self.waiting_for = "bearings"  # why the last frame gave no motion; empty if it did
        self.clocks = self.rig.clocks
        self.starts = self.unscaled_frames = 0
        self.holds_scale = True  # false while neither accelerometer nor velocity nor GPS is in use
        self._parameters = parameters
        self._guards: dict[type, StampGuard] = {}
        self._pending: deque[tuple[float, Bearings | Skipped]] = deque()  # with their times
        self._tracked = self._newest = 0  # stamps: of the last bearings, and of any frame
        self._heard = self._silent = False  # samples since the last frame; none before that one
        self._latency = 0.0  # seconds by which frames trail the samples
        self._epoch: Epoch | None = None
        self._guidance: Guidance | None = None

    def add(self, measurement: Input) -> list[Motion]:
        """Takes any input, and returns the motions that it completes."""
        if isinstance(measurement, Mount):
            self.rig.set(measurement)
            return self._drain()
        if isinstance(measurement, Skipped):
            if (
                self.inputs
                and measurement.after == self._tracked <= self._newest < measurement.stamp
            ):
                self._queue(self.inputs, measurement)
            return self._drain()
        if not self._in_order(measurement):
            return []
        if self.inputs is None:
            zero = self.clocks.time(measurement)
            self.inputs = Inputs(self._parameters, self.rig, zero, self.drops)
            self.inputs.gps.guidance = self._guidance
        if isinstance(measurement, Bearings):
            self._tracked = measurement.stamp
            self._queue(self.inputs, measurement)
        else:
            source = self.inputs.source(self.mode)
            before = source.newest
            self.inputs.add(self.clocks.aligned(measurement))
            if isinstance(measurement, Fix) and self._last is None:
                self.inputs.gps.place_origin(measurement, np.zeros(3))
            self._heard |= source.newest > before  # a sample that was dropped does not count
        return self._drain()

    def _queue(self, inputs: Inputs, frame: Bearings | Skipped) -> None:
        time = inputs.frame_cadence.regular(inputs.exposure(frame.stamp))
        self._pending.append((time, frame))
        self._newest, self._silent, self._heard = frame.stamp, not self._heard, False

    @property
    def waiting(self) -> bool:
        """Whether a frame waits for samples or for its mount."""
        return bool(self._pending)

    @property
    def estimator(self) -> FilterEstimator | FlowEstimator | None:
        """The one that is running."""
        return self._epoch.estimator if self._epoch else None

    @property
    def view(self) -> View | None:
        """The newest that it was given."""
        return self._epoch.view if self._epoch else None

    @property
    def _last(self) -> Motion | None:
        return self._epoch.last if self._epoch else None

    def forecast(self) -> Motion | None:
        """The last motion, carried on by the IMU to where the next frame is overdue."""
        if self._epoch and self.inputs and self.view:
            ahead = self.inputs.imu.newest - self._latency - self.view.time
            if 0.0 < ahead < 2.0 * _COAST_AFTER:
                with suppress(*_NUMERICAL):
                    return self._epoch.forecast(ahead)
        return None

    def guide(self, guidance: Guidance) -> None:
        """Takes the navigator's word, which holds until the next."""
        self._guidance = guidance
        if self.inputs:
            self.inputs.gps.guidance = guidance

    @property
    def gps(self) -> Gps:
        """How GPS stood at the last frame."""
        return self._last.gps if self._last else Gps.ABSENT

    @property
    def overrules_gps(self) -> bool:
        """Whether the navigator refuses GPS."""
        return self._guidance is not None and self._guidance.gps is Gps.REFUSED

    @property
    def filter(self) -> Filter | None:
        """The filter, in a mode that has one and once it has started."""
        return self._epoch.filter if self._epoch else None

    def corrections(self) -> tuple[Array, float]:
        """The gyro's bias and the camera's clock offset, as far as they are estimated."""
        if isinstance(self.estimator, FlowEstimator):
            return self.estimator.alignment.bias, self.estimator.alignment.delay
        f = self.filter
        return (f.x[GYRO_BIAS], float(f.x[TIME_OFFSET])) if f else (np.zeros(3), 0.0)

    def finish_frame(self) -> None:
        """Does the slow work that the last frame left, so that the next need not wait for it.

        The results are the same whether or not this is called.
        """
        try:
            if isinstance(self.estimator, FilterEstimator):
                self.estimator.finish_frame()
        except _NUMERICAL:
            self._fail()

    def flush(self) -> list[Motion]:
        """The motions of the frames that still wait, at the end of a recording."""
        return self._drain(patient=False)

    def restart(self) -> None:
        """Drops the estimate and starts again from the next frames."""
        self._epoch = None

    def _in_order(self, measurement: Input) -> bool:
        kind = type(measurement)
        if kind not in self._guards:
            name, leap = _STREAMS[kind]
            self._guards[kind] = StampGuard(name, self.drops, leap)
        verdict = self._guards[kind].judge(measurement.stamp)
        if verdict is Order.REWOUND and self.inputs:
            # Each stream rewinds in its own time, and clears what the others left meanwhile.
            if kind in (Fix, GpsVelocity):
                self.inputs.gps.fixes.clear()
                self.inputs.gps.velocities.clear()
            elif kind is Pressure:
                self.inputs.heights.clear()
            else:
                self.inputs = self._guidance = None
                self._pending.clear()
                self.restart()
        return verdict is not Order.DROP

    def _drain(self, patient: bool = True) -> list[Motion]:
        inputs, pending = self.inputs, self._pending
        if inputs is None:
            return []
        motions: list[Motion] = []
        mode = self._choose_mode(inputs)
        newest = inputs.source(mode).newest
        while pending:
            self.finish_frame()
            time = pending[0][0]
            if patient and self._should_wait(mode, newest >= time + self.corrections()[1] - 1e-6):
                break
            self._latency = max(newest - time, 0.0)
            if isinstance(frame := pending.popleft()[1], Bearings):
                motions += filter(None, [self._step(inputs, mode, time, frame)])
            elif self._epoch:
                motions += filter(None, [self._epoch.carry(frame.stamp, time)])
        if self._epoch and not pending and mode != "visual":
            self._coast(self._epoch, newest - self._latency)
        return motions

    def _should_wait(self, mode: str, reached: bool) -> bool:
        """Whether the oldest frame should stay, given whether the samples have reached it."""
        stamp = self._pending[0][1].stamp
        waited = self._pending[-1][0] - self._pending[0][0]
        if len(self._pending) >= _MAX_PENDING:
            return False
        if mode == "visual":  # at first, an IMU or a mount may yet come
            sure = self._parameters.egomotion.mode == mode and self.rig.camera_known_at(stamp)
            return not (self.mode or sure) and waited < _IMU_WAIT
        if reached and self.rig.camera_known_at(stamp):
            return False
        if not reached and not self._silent:  # behind but coming, as after a stall of our own
            return True
        # TF may come seconds after a restart; frames that waited for it start us at once.
        has_mount = self.rig.camera(stamp) is not None
        return waited < (self._parameters.egomotion.max_wait if has_mount else _MOUNT_WAIT)

    def _choose_mode(self, inputs: Inputs) -> str:
        mode = self._parameters.egomotion.mode
        if mode != "auto":
            return mode
        imu, odometry = inputs.imu, inputs.odometry
        if max(imu.newest, odometry.newest) == -math.inf:
            return "visual"
        if imu.newest < odometry.newest - _MAX_SILENCE:
            return "odometry"
        if imu.newest_accel >= imu.newest - _MAX_SILENCE:
            return "inertial"
        return "odometry" if odometry.newest > imu.newest - _MAX_SILENCE else "flow"

    def _step(self, inputs: Inputs, mode: str, time: float, bearings: Bearings) -> Motion | None:
        source = inputs.source(mode)
        T_body_camera = self.rig.camera(bearings.stamp)
        if (guessed := T_body_camera is None) and mode == "visual":
            T_body_camera = _GUESSED_MOUNT
        if T_body_camera is None:
            self.waiting_for = "mount"
            return None
        if self.estimator and self.estimator.diverged:
            self.drops["egomotion: lost, started again"] += 1
            self.restart()
        self._restart_after_silence(time)
        sampled = source.oldest - _EARLY <= time <= source.newest + _MAX_SILENCE
        if mode != "visual" and not (sampled or self.filter):  # a filter goes on by its landmarks
            self.waiting_for = "imu or odometry"
            self.restart()
            return None
        if self.view and time <= self.view.time:
            self.drops["bearings: came too late"] += 1
            return None
        remounted = self.view and self.view.mount_is_guessed != guessed
        if self._epoch is None or mode != self.mode or remounted:
            self.mode, self._epoch = mode, Epoch(mode, self._parameters, self.rig, inputs)
        epoch = self._epoch
        unchecked = mode == "visual" and self.gps is not Gps.USED  # nothing else would show motion
        freeze = inputs.picture
        if freeze.update(bearings, self._last, _LONGEST_STILL if unchecked else math.inf):
            self.drops["bearings: the image repeats itself"] += 1
            if freeze.still_for < _FROZEN:
                return None
            bearings = bearings.emptied()
        T_imu_camera = se3.pose(T_body_camera[:3, :3], T_body_camera[:3, 3] - epoch.lever)
        view = View(time, bearings, T_imu_camera, guessed, freeze.still_for > _LONGEST_STILL / 2)
        step = self._advance(epoch, view)
        self.waiting_for = "" if step else "start"
        if step is None:
            return None
        metric = mode == "inertial" or inputs.odometry.is_metric(time)
        self.holds_scale = metric or step.gps is Gps.USED
        self.unscaled_frames += not self.holds_scale
        self.starts += epoch.last is None
        if freeze.frozen:
            step.concerns |= Concern.PICTURE_FROZEN
        return epoch.motion(bearings.stamp, step)

    def _advance(self, epoch: Epoch, view: View) -> Step | None:
        try:
            return epoch.advance(view)
        except _NUMERICAL:
            self._fail()
            return None

    def _fail(self) -> None:
        self.drops["egomotion: numerical failure, started again"] += 1
        self.restart()

    def _restart_after_silence(self, now: float) -> None:
        """If no feature can have lasted. It may be the clock that leapt, and by years."""
        if self.view and now - self.view.time > MAX_FRAME_GAP:
            self.restart()

    def _coast(self, epoch: Epoch, now: float) -> None:
        """Without frames, steps through an empty one, far enough behind for real ones to resume."""
        if not (epoch.last and (last := epoch.view) and self.inputs):
            return
        if now - max(last.time, self.inputs.imu.resumed) <= _COAST_AFTER:
            return
        self._restart_after_silence(now)
        if self._epoch:
            blank = View(last.time + _COAST_STEP, last.bearings.emptied(), last.T_body_camera)
            self._advance(epoch, blank)
