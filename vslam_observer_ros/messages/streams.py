"""Sensors whose messages mean something only together."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.measurements import SECOND, Fix, GpsVelocity, Imu, Odometry, Pressure
from vslam_observer_ros.messages import decode, px4

_HANDOVER = 2 * SECOND  # without a fix from one receiver, after which another is taken
_MAX_WAITING = 50  # gyro samples


Decoder = Callable[[Any], Sequence[Imu | Fix | GpsVelocity | Pressure | Odometry]]


def decoders(split_imu: bool) -> dict[str, Decoder]:
    """One for each sensor but the camera, by its name in the ``topics`` parameters."""
    receiver, split = Receiver(), SplitImu()
    return {
        "imu": split.gyro if split_imu else lambda message: [decode.imu(message)],
        "accel": split.accel,
        "odometry": lambda message: [decode.odometry(message)],
        "fix": receiver.fix,
        "velocity": receiver.velocity,
        "baro": lambda message: [decode.pressure(message)],
    }


class Receiver:
    """One receiver's fixes and velocities, from topics that several may share."""

    def __init__(self) -> None:
        self._name, self._stamp = "", 0
        self._has_fix = True  # until it says otherwise

    def fix(self, message: Any) -> Sequence[Fix | GpsVelocity]:
        """A NavSatFix, unless it is another receiver's; or PX4's own."""
        if hasattr(message, "fix_type") or hasattr(message, "receiver"):
            return [item for item in px4.gps(message) if item]
        name, stamp = message.header.frame_id, decode.stamp(message)
        if name != self._name and abs(stamp - self._stamp) < _HANDOVER:
            return []
        self._has_fix = False
        fix = decode.fix(message)
        self._name, self._stamp, self._has_fix = name, stamp, True
        return [fix]

    def velocity(self, message: Any) -> list[GpsVelocity]:
        """A velocity. With no fix behind it, it is an autopilot's guess."""
        if not self._has_fix:
            raise InputError("velocity without a fix")
        return [decode.gps_velocity(message)]


class SplitImu:
    """Joins a gyro and an accelerometer that are two Imu topics, at the gyro's stamps."""

    def __init__(self) -> None:
        self._waiting: deque[Imu] = deque()
        self._last: Imu | None = None

    def gyro(self, message: Any) -> list[Imu]:
        """Holds a sample until the accelerometer has reached it, or has plainly stopped."""
        self._waiting.append(decode.imu(message))
        return [self._waiting.popleft()] if len(self._waiting) > _MAX_WAITING else []

    def accel(self, message: Any) -> list[Imu]:
        """The gyro samples that this one completes."""
        after, joined = decode.imu(message), []
        if after.accel is None:
            raise InputError("the accelerometer's topic holds no acceleration")
        before, self._last = self._last or after, after
        assert before.accel is not None
        while self._waiting and self._waiting[0].stamp <= after.stamp:
            sample = self._waiting.popleft()
            share = max(sample.stamp - before.stamp, 0) / max(after.stamp - before.stamp, 1)
            joined.append(
                replace(sample, accel=before.accel + share * (after.accel - before.accel))
            )
        return joined
