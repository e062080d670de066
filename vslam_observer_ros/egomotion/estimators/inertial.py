"""The estimator for a rig with a gyro and an accelerometer."""

import math

import numpy as np

from vslam_observer_ros.egomotion.camera import flow
from vslam_observer_ros.egomotion.estimators.placing import ENOUGH, PlacingEstimator
from vslam_observer_ros.egomotion.filter.filter import Filter
from vslam_observer_ros.egomotion.filter.state import (
    ACCEL_AXES,
    ATTITUDE,
    CORE,
    GYRO_AXES,
    LENS,
    POSITION,
    READOUT,
    TIME_OFFSET,
    VELOCITY,
    WARM_UP,
)
from vslam_observer_ros.egomotion.inputs import Inputs
from vslam_observer_ros.egomotion.sensors import kinematics
from vslam_observer_ros.egomotion.start import inertial as start
from vslam_observer_ros.egomotion.view import Step, View
from vslam_observer_ros.geometry import so3
from vslam_observer_ros.geometry.arrays import Array, cross, norm, unit
from vslam_observer_ros.geometry.geodesy import GRAVITY
from vslam_observer_ros.health import Concern
from vslam_observer_ros.parameters.definition import Parameters

_SOONEST, _LATEST = 0.6, 3.0  # seconds of frames: the least to start from, and the most to wait for
_RETRY_PERIOD = 0.4  # seconds between tries to start
_LATE_RETRY_PERIOD = 2.0  # seconds: a rig that cannot start must not spend a core
_START_KEYFRAMES = 7
_BLIND_AFTER = 0.6  # share of the longest wait, after which a start with no features goes by GPS
_NOISE_MARGIN = 1.5  # a fit to a few frames understates the tracking noise
_SHORT_SILENCE, _LONG_SILENCE = 0.25, 1.5  # seconds without a sample
_LIFT_SPAN = 1.0  # seconds of samples that give the direction of the lift
_ALONG_TRACK = 1.0  # m/s², the deviation with which an aircraft's speed changes
_ALIASED_TURN = 0.003  # rad/√s
_ALIASED_FORCE = 0.15  # m/s/√s
# An ablation makes the filter sure that these states have nothing to find.
_ABLATED: dict[str, list[slice | int]] = {
    "readout": [READOUT],
    "lens": [LENS],
    "imu_axes": [GYRO_AXES, ACCEL_AXES, WARM_UP],
}
_SURE = 1e-7


class InertialEstimator(PlacingEstimator):
    """The IMU predicts. Its errors, the camera's clock and the mount's rotation are estimated."""

    flow_pixels = 0.25
    has_imu = True

    def __init__(self, parameters: Parameters, inputs: Inputs) -> None:
        super().__init__(parameters, inputs)
        self._waiting: list[View] = []
        self._tried = -math.inf
        self._found: tuple[View | None, start.Start | None] = None, None  # a first view, its fit
        self._predicted = True
        self._frame_interval = math.inf
        self._lift = so3.I3[2]  # the direction of the specific force in the body

    def _predict(self, f: Filter, time: float) -> float:
        return self._inputs.imu.predict(f, time)

    def _correct(self, f: Filter, interval: float) -> None:
        """Trusts the IMU less while the images disagree with it.

        A motor's tone that is aliased to near zero looks like motion, so no spectrum shows it.
        The IMU's own attitude is not used after the start: it repeats the same samples.
        """
        if self.vision.strained:
            for states, density in (ATTITUDE, _ALIASED_TURN), (VELOCITY, _ALIASED_FORCE):
                f.P[states, states] += density**2 * interval * np.eye(3)

    def _lookahead(self) -> float:
        return 0.5 * self._inputs.imu.rate_span

    def _use_keyframe(self, f: Filter) -> None:
        if self._keyframe:
            time, R, _ = self._keyframe
            f.keyframes.twist[-1, :3] = R @ self._inputs.imu.rate_around(f, time)
        super()._use_keyframe(f)

    def _is_predicted(self, f: Filter, previous: View, view: View) -> bool:
        """For a while, a straight line across a silence is better than a blind camera."""
        imu = self._inputs.imu
        silence = imu.inspect(f.time, view.time + f.x[TIME_OFFSET])
        interval = view.time - previous.time
        late, self._frame_interval = interval - self._frame_interval, interval
        stall = min(silence, late)  # of the IMU and the camera together
        if stall >= _SHORT_SILENCE:
            self.gps.resume(view.time)
        if silence < _SHORT_SILENCE and not imu.gyro_saturated:
            if imu.is_gap(stall):  # then it may be the clock that moved
                f.P[POSITION, POSITION] += stall**2 * np.outer(f.x[VELOCITY], f.x[VELOCITY])
            return True
        blind = len(flow.pairs(previous.bearings, view.bearings)[0]) < ENOUGH
        return blind and silence < _LONG_SILENCE

    def _take_over(self, f: Filter, last: View, dt: float) -> None:
        self._lift = unit(self._inputs.imu.mean(f.time - _LIFT_SPAN, f.time)[3:])
        super()._take_over(f, last, dt)

    def _coast(self, f: Filter, time: float, interval: float) -> bool:
        knows_lean = self._placed and interval < _LIFT_SPAN / 2
        kinematics.predict(f, time, lift=self._lift if knows_lean else None)
        return False

    def _result(self, f: Filter, view: View, motion: Array, sigma: Array, sighted: bool) -> Step:
        step, imu = super()._result(f, view, motion, sigma, sighted), self._inputs.imu
        if not self._predicted or imu.gyro_saturated or imu.accel_saturated:
            step.concerns |= Concern.NO_IMU
        return step

    def _start(self, view: View) -> Filter | None:
        imu, gps = self._inputs.imu, self._inputs.gps
        since = max(view.time - _LATEST - 0.5, imu.resumed)
        self._waiting = [v for v in self._waiting if v.time >= since] + [view]
        span = view.time - self._waiting[0].time
        period = _LATE_RETRY_PERIOD if span >= _LATEST + _RETRY_PERIOD else _RETRY_PERIOD
        if span < _SOONEST or view.time - self._tried < period:
            return None
        self._tried = view.time
        imu.inspect(self._waiting[0].time, view.time)
        # All the frames if tracks last that long, or else only the latest.
        for length in (span, _SOONEST) if span > 1.5 * _SOONEST else (span,):
            views = self._spread(length)
            speed, climb = gps.speed(views[0].time, view.time), gps.climb(views[0].time, view.time)
            found = start.from_bearings(views, imu, speed, climb, self._inputs.height)
            if found and found.plausible:
                (first, earlier), self._found = self._found, (views[0], found)
                again = first is views[0] and earlier and found.confirms(earlier)
                ready = found.sure or (again and start.shows_scale(speed)) or span >= _LATEST
                return self._replay(found, views) if ready else None
        if found:
            self._inputs.drops["egomotion: a start did not fit the images"] += 1
        if speed and span >= (_LATEST if found else _BLIND_AFTER * _LATEST):
            blind = start.blind(views[0].time, view.time, imu, speed)
            return self._replay(blind, views[:1] + [view])
        return None

    def _spread(self, length: float) -> list[View]:
        recent = [v for v in self._waiting if v.time >= self._waiting[-1].time - length - 1e-6]
        count = min(_START_KEYFRAMES, self._parameters.egomotion.keyframes, len(recent))
        return [recent[round(k)] for k in np.linspace(0, len(recent) - 1, count)]

    def _keep_speed(self, f: Filter, began: float) -> None:
        """Tells a new filter the last known speed, as its own when it began, unless GPS gives one.

        This waits until the first frames have shown which way the aircraft flies.
        """
        gps = self._inputs.gps
        if gps.guidance and (known := gps.guidance.speed) and not gps.speed(began, f.time):
            velocity, H = f.past(f.time - began)[1], np.zeros((1, CORE))
            felt = f.x[VELOCITY] - velocity + (f.time - began) * GRAVITY * so3.I3[2]
            H[0, VELOCITY], H[0, ATTITUDE] = unit(velocity), cross(unit(velocity), felt)
            change = _ALONG_TRACK * (began - self._inputs.exposure(known.stamp))
            f.update(H, np.array([known.value - norm(velocity)]), known.sigma**2 + change**2)

    def _replay(self, found: start.Start, views: list[View]) -> Filter:
        f, imu = found.filter(views[0].time, self._parameters.camera), self._inputs.imu
        self._inherit(f)
        for states in _ABLATED.get(self._parameters.egomotion.ablation, []):
            f.reset(states, _SURE)
        start.set_first_rate(f, imu)
        self.vision.noise = _NOISE_MARGIN * found.noise
        for view in views:
            imu.predict(f, view.time)
            self.vision.add_keyframe(f, view.bearings, view.T_body_camera)
        self.vision.marginalise(f, iterations=4)
        self._keep_speed(f, views[0].time)
        self._waiting = []
        return f
