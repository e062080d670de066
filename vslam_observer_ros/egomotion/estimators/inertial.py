"""The estimator for a rig with a gyro and an accelerometer."""

import math

import numpy as np

from vslam_observer_ros.egomotion.estimators.base import FilterEstimator
from vslam_observer_ros.egomotion.filter.filter import Filter
from vslam_observer_ros.egomotion.filter.state import ATTITUDE, VELOCITY
from vslam_observer_ros.egomotion.inputs import Inputs
from vslam_observer_ros.egomotion.start import inertial as start
from vslam_observer_ros.egomotion.view import View
from vslam_observer_ros.parameters.definition import Parameters

_START_SPANS = (0.6, 3.0)  # seconds of frames: the least to start from, and the most to wait for
_RETRY_PERIODS = (0.4, 2.0)  # at first, and later: a rig that cannot start must not spend a core
_START_KEYFRAMES = 7
_BLIND_AFTER = 0.6  # share of the longest wait, after which a start with no features goes by GPS
_NOISE_MARGIN = 1.5  # a fit to a few frames understates the tracking noise
_ALIASED = 0.003, 0.15  # rad/√s and m/s/√s


class InertialEstimator(FilterEstimator):
    """The IMU predicts. Its errors, the camera's clock and the mount's rotation are estimated."""

    flow_pixels = 0.25

    def __init__(self, parameters: Parameters, inputs: Inputs) -> None:
        super().__init__(parameters, inputs)
        self._waiting: list[View] = []
        self._tried = -math.inf
        self._found: tuple[View | None, start.Start | None] = None, None  # a first view, its fit
        self.vision.expects_currents = True

    def _predict(self, f: Filter, time: float) -> float:
        return self._inputs.imu.predict(f, time)

    def _correct(self, f: Filter, interval: float) -> None:
        """Trusts the IMU less while the images disagree with it.

        A motor's tone that is aliased to near zero looks like motion, so no spectrum shows it.
        The IMU's own attitude is not used after the start: it repeats the same samples.
        """
        if self.vision.strained:
            for states, density in zip((ATTITUDE, VELOCITY), _ALIASED, strict=True):
                f.P[states, states] += density**2 * interval * np.eye(3)

    def _lookahead(self) -> float:
        return 0.5 * self._inputs.imu.rate_span

    def _use_keyframe(self, f: Filter) -> None:
        if self._keyframe:
            time, R, _ = self._keyframe
            f.keyframes.twist[-1, :3] = R @ self._inputs.imu.rate_around(f, time)
        super()._use_keyframe(f)

    def _has_odometry(self, f: Filter) -> bool:
        return False

    def _start(self, view: View) -> Filter | None:
        (soonest, latest), imu, gps = _START_SPANS, self._inputs.imu, self._inputs.gps
        since = max(view.time - latest - 0.5, imu.resumed)
        self._waiting = [v for v in self._waiting if v.time >= since] + [view]
        span = view.time - self._waiting[0].time
        period = _RETRY_PERIODS[span >= latest + _RETRY_PERIODS[0]]
        if span < soonest or view.time - self._tried < period:
            return None
        self._tried = view.time
        # All the frames if tracks last that long, or else only the latest.
        for length in (span, soonest) if span > 1.5 * soonest else (span,):
            views = self._spread(length)
            speed, climb = gps.speed(views[0].time, view.time), gps.climb(views[0].time, view.time)
            found = start.from_bearings(views, imu, speed, climb)
            if found and found.plausible:
                (first, earlier), self._found = self._found, (views[0], found)
                again = first is views[0] and earlier and found.confirms(earlier)
                ready = found.sure or (again and start.shows_scale(speed)) or span >= latest
                return self._replay(found, views) if ready else None
        if found:
            self._inputs.drops["egomotion: a start did not fit the images"] += 1
        if speed and span >= (latest if found else _BLIND_AFTER * latest):
            blind = start.blind(views[0].time, view.time, imu, speed)
            return self._replay(blind, views[:1] + [view])
        return None

    def _spread(self, length: float) -> list[View]:
        recent = [v for v in self._waiting if v.time >= self._waiting[-1].time - length - 1e-6]
        count = min(_START_KEYFRAMES, self._parameters.egomotion.keyframes, len(recent))
        return [recent[round(k)] for k in np.linspace(0, len(recent) - 1, count)]

    def _replay(self, found: start.Start, views: list[View]) -> Filter:
        f, imu = found.filter(views[0].time, self._parameters.camera), self._inputs.imu
        start.set_first_rate(f, imu)
        self.vision.noise = _NOISE_MARGIN * found.noise
        for view in views:
            imu.predict(f, view.time)
            self.vision.add_keyframe(f, view.bearings, view.T_body_camera)
        self.vision.marginalise(f, iterations=4)
        self._waiting = []
        return f
