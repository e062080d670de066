"""What a companion computer has beside the three nodes: a camera, and requests for streams."""

import time
from importlib import import_module
from typing import Any

import numpy as np

from vslam_observer_ros.bench.probe import Probe
from vslam_observer_ros.bench.sitl.vehicle import Truth
from vslam_observer_ros.errors import InputError
from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.measurements import Calibration, Frame
from vslam_observer_ros.simulation.renderer import Renderer
from vslam_observer_ros.simulation.scenario import Scenario, faults
from vslam_observer_ros.simulation.sensors import Simulation

MOUNT = (0.1, 0.0, -0.05, 0.0, 70.0, 0.0)
_FRAME_PERIOD = 0.049  # seconds: every second true state
_TIMEOUT = 60.0  # seconds
_PAD = 1.0  # metres above the ground at home, which is not level
# Hz by message: the IMU, the fix, the barometer, and the autopilot's position and attitude.
_RAW_IMU, _RATES = 27, {27: 100.0, 24: 5.0, 29: 10.0, 32: 10.0, 30: 20.0}


class Companion(Probe):
    """Its camera has a rolling shutter and a quick calibration, and stamps frames on arrival."""

    def __init__(self, seed: int, height: float) -> None:
        super().__init__()
        rig = faults("shutter,calibration")
        world = Simulation(
            Scenario(seed=seed, height=height, duration=1.0, faults=rig, texels=4096)
        )
        self._renderer = Renderer(world.ground, world.camera, False, world.rng(5))
        self._stated, self._readout = world.stated_camera(), rig.readout
        self._home = (0.0, 0.0, _PAD + float(world.ground.height(np.zeros(2))))
        self._T_body_camera, self._exposed = se3.from_mount(MOUNT), 0.0

    def request_streams(self) -> None:
        """Asks the autopilot, through MAVROS, for what the nodes need."""
        service = import_module("mavros_msgs.srv").MessageInterval
        client = self.create_client(service, "/mavros/set_message_interval")
        self.listen("imu", "/mavros/imu/data_raw", "sensor_msgs/msg/Imu", 100, lambda _: None)
        imu, deadline = self.inputs["imu"], time.monotonic() + _TIMEOUT
        # An autopilot that is still starting forgets a request, though MAVROS reports success.
        while imu.count < 0.5 * _RATES[_RAW_IMU]:
            if time.monotonic() > deadline:
                raise InputError("MAVROS gets no IMU from the simulator")
            self._request(client, service, _RAW_IMU)
            imu.count = 0
            self.wait(lambda: False, 1.0)
        self.destroy_subscription(self.inputs.pop("imu").subscription)
        for number in _RATES:
            self._request(client, service, number)

    def _request(self, client: Any, service: Any, number: int) -> None:
        request = service.Request(message_id=number, message_rate=_RATES[number])
        self.wait(client.call_async(request).done, 3.0)

    def photograph(self, truth: Truth) -> None:
        """Publishes the view from a true state, if a frame is due."""
        if truth.time - self._exposed < _FRAME_PERIOD:
            return
        self._exposed, stamp, T = truth.time, time.time_ns(), self._T_body_camera

        def poses(t: Array) -> tuple[Array, Array]:
            R = truth.R @ so3.exp(np.outer(t, truth.rate))
            body = truth.position + self._home + np.outer(t, truth.velocity)
            return R @ T[:3, :3], body + R @ T[:3, 3]

        self.publish(Calibration(stamp, self._stated))
        self.publish(Frame.from_pixels(stamp, self._renderer.render(poses, 0.0, self._readout)))
