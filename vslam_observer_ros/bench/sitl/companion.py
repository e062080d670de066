"""The camera of a companion computer."""

import math
import time
from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np

from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.geometry.arrays import Array, unit
from vslam_observer_ros.measurements import Calibration, Frame
from vslam_observer_ros.messages import decode
from vslam_observer_ros.messages.checkpoints import STRING, decode_data
from vslam_observer_ros.nodes.keeping import Kept
from vslam_observer_ros.nodes.probe import Probe
from vslam_observer_ros.simulation.movers import grass
from vslam_observer_ros.simulation.renderer import Renderer
from vslam_observer_ros.simulation.scenario import Scenario, faults
from vslam_observer_ros.simulation.sensors import Simulation

MOUNT = (0.1, 0.0, -0.05, 0.0, 70.0, 0.0)
_MOUNT_ERROR = math.radians(2.0)
_FRAME_PERIOD = 0.05  # seconds, at least: every second true state
_LAGS = 4  # samples, of which the one that came soonest gives the clock
_PAD = 1.0  # metres above the ground at home, which is not level
_SIZE = 400, 300  # pixels; so small that two flights fit on two cores


@dataclass
class Truth:
    """The aircraft's true state, east, north and up from where it started."""

    time: float
    R: Array
    position: Array
    velocity: Array
    rate: Array


class Companion(Probe):
    """Its camera has a rolling shutter and a quick calibration, and is not quite on its mount.

    Frames are stamped on arrival. A simulator's clock falls behind when it is short of time,
    so the stamps keep to the IMU's.
    """

    def __init__(self, seed: int, height: float, imu: tuple[str, str]) -> None:
        super().__init__()
        self._lags: deque[int] = deque(maxlen=_LAGS)
        self.listen("imu", *imu, 1, self._on_imu, queued=True)
        rig = faults("shutter,calibration")
        self.world = world = Simulation(
            Scenario(seed=seed, height=height, duration=1.0, faults=rig, size=_SIZE, texels=4096)
        )
        self._renderer = Renderer(
            world.ground, world.camera, False, world.rng(5), [grass(world.rng(11))]
        )
        self._stated, self._readout = world.stated_camera(), rig.readout
        self._home = (0.0, 0.0, _PAD + float(world.ground.height(np.zeros(2))))
        askew = so3.exp(_MOUNT_ERROR * unit(np.random.default_rng([seed, 33]).normal(size=3)))
        self._T_body_camera = se3.from_mount(MOUNT) @ se3.pose(askew, np.zeros(3))
        self._exposed, self._kept = 0.0, Kept(None, None)
        self.listen("checkpoint", "vslam/checkpoint", STRING, 1, self._on_kept, queued=True)

    def _on_kept(self, message: Any) -> None:
        self._kept = decode_data(message, Kept)

    def has_taken_over(self) -> bool:
        """Returns whether the autopilot is flying on our estimate, and not on plain GPS."""
        self.inputs["checkpoint"].collect()
        return bool(self._kept.autopilot and self._kept.autopilot.checked)

    def _on_imu(self, message: Any) -> None:
        stamp = decode.stamp(message) if hasattr(message, "header") else 1000 * message.timestamp
        self._lags.append(time.time_ns() - stamp)

    def _now(self) -> int:
        """The time on the IMU's clock."""
        self.inputs["imu"].collect()
        return time.time_ns() - min(self._lags) if self._lags else 0

    def photograph(self, truth: Truth) -> None:
        """Publishes the view from a true state, if a frame is due."""
        if truth.time - self._exposed < _FRAME_PERIOD:
            return
        self._exposed, stamp, T = truth.time, self._now(), self._T_body_camera

        def poses(t: Array) -> tuple[Array, Array]:
            R = truth.R @ so3.exp(np.outer(t, truth.rate))
            body = truth.position + self._home + np.outer(t, truth.velocity)
            return R @ T[:3, :3], body + R @ T[:3, 3]

        self.publish(Calibration(stamp, self._stated))
        self.publish(Frame.from_pixels(stamp, self._renderer.render(poses, 0.0, self._readout)))
