"""What a companion computer has beside the three nodes: a camera, and requests for streams."""

import time
from importlib import import_module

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
_TIMEOUT = 30.0  # seconds
_PAD = 1.0  # metres above the ground at home, which is not level
_RATES = {"RAW_IMU": (27, 100), "GPS_RAW_INT": (24, 5), "SCALED_PRESSURE": (29, 10)}
_RATES |= {"LOCAL_POSITION_NED": (32, 10), "ATTITUDE": (30, 20)}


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
        self.wait(client.service_is_ready, _TIMEOUT)
        for name, (number, rate) in _RATES.items():
            request = service.Request(message_id=number, message_rate=float(rate))
            for _ in range(round(_TIMEOUT)):
                answer = client.call_async(request)
                self.wait(answer.done, 6.0)
                if answer.done() and answer.result().success:
                    break
                self.wait(lambda: False, 1.0)  # the simulator is still starting
            else:
                raise InputError(f"MAVROS could not get {name} from the simulator")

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
