"""The camera of a companion computer."""

import time
from collections import deque
from typing import Any

import numpy as np

from vslam_observer_ros.bench.sitl.vehicle import Truth
from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.measurements import Calibration, Frame
from vslam_observer_ros.messages import decode
from vslam_observer_ros.nodes.probe import Probe
from vslam_observer_ros.simulation.movers import grass
from vslam_observer_ros.simulation.renderer import Renderer
from vslam_observer_ros.simulation.scenario import Scenario, faults
from vslam_observer_ros.simulation.sensors import Simulation

MOUNT = (0.1, 0.0, -0.05, 0.0, 70.0, 0.0)
_FRAME_PERIOD = 0.05  # seconds, at least: every second true state
_LAGS = 4  # samples, of which the one that came soonest gives the clock
_PAD = 1.0  # metres above the ground at home, which is not level
_SIZE = 400, 300  # pixels; so small that two flights fit on two cores


class Companion(Probe):
    """Its camera has a rolling shutter and a quick calibration, and stamps frames on arrival.

    A simulator's clock falls behind when it is short of time, so the stamps keep to the IMU's.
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
        self._T_body_camera, self._exposed = se3.from_mount(MOUNT), 0.0

    def _on_imu(self, message: Any) -> None:
        stamp = decode.stamp(message) if hasattr(message, "header") else 1000 * message.timestamp
        self._lags.append(time.time_ns() - stamp)

    def now(self) -> int:
        """The time on the IMU's clock."""
        self.inputs["imu"].collect()
        return time.time_ns() - min(self._lags) if self._lags else 0

    def photograph(self, truth: Truth) -> None:
        """Publishes the view from a true state, if a frame is due."""
        if truth.time - self._exposed < _FRAME_PERIOD:
            return
        self._exposed, stamp, T = truth.time, self.now(), self._T_body_camera

        def poses(t: Array) -> tuple[Array, Array]:
            R = truth.R @ so3.exp(np.outer(t, truth.rate))
            body = truth.position + self._home + np.outer(t, truth.velocity)
            return R @ T[:3, :3], body + R @ T[:3, 3]

        self.publish(Calibration(stamp, self._stated))
        self.publish(Frame.from_pixels(stamp, self._renderer.render(poses, 0.0, self._readout)))
