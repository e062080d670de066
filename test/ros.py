"""Real nodes in processes of their own, and a real node in this one to feed and hear them."""

import json
import os
import signal
import subprocess
import time
from collections import defaultdict
from importlib.util import find_spec

import pytest

from vslam_observer_ros.messages.decode import stamp
from vslam_observer_ros.nodes.processes import NODE, keep_on_this_machine

assert find_spec("rclpy") or not os.environ.get("CI"), "rclpy is missing"
os.environ["ROS_PYTHON_CHECK_FIELDS"] = "1"
keep_on_this_machine(20 + os.getpid() % 60)
pytest.importorskip("rclpy")

from vslam_observer_ros.nodes.building import message_class  # noqa: E402
from vslam_observer_ros.nodes.ports import Output  # noqa: E402, F401
from vslam_observer_ros.nodes.probe import Probe, ros_context  # noqa: E402
from vslam_observer_ros.nodes.transforms import LATCHED  # noqa: E402, F401


class Rig:
    def __init__(self, folder):
        self.folder, self.processes, self.heard = folder, {}, defaultdict(list)
        self.context = ros_context()
        self.context.__enter__()
        self.probe = Probe()

    def start(self, *names, values=None, prefix=(), env=None):
        for name in names:
            file = self.folder / f"{name}.yaml"
            file.write_text(
                json.dumps({"/**": {"ros__parameters": values or {"use_sim_time": False}}})
            )
            command = [*prefix, *NODE, name, "--ros-args", "--params-file", file]
            with (self.folder / f"{name}.log").open("a") as log:
                self.processes[name] = subprocess.Popen(command, stdout=log, stderr=log, env=env)

    def restart(self, name, values=None):
        """Kills a node, starts it again, and waits until it has as many connections as it had.

        A roll call would wait for the dead process too, which stays in the graph for a while.
        """
        reports = self.heard["/diagnostics"]

        def connections():
            """Waits for the node's next report."""
            since = time.time_ns()

            def fresh():
                return [s for m in reports if stamp(m) > since for s in m.status if name in s.name]

            self.until(fresh)
            return next(int(v.value) for v in fresh()[-1].values if v.key == "connections")

        before = connections()
        self.stop(name, signal.SIGKILL)
        self.start(name, values=values)
        self.until(lambda: connections() >= before)

    def log(self, name):
        return (self.folder / f"{name}.log").read_text()

    def hear(self, topic, kind, qos=1000):
        """Subscribes reliably, as RViz and MAVROS do."""
        self.probe.create_subscription(message_class(kind), topic, self.heard[topic].append, qos)
        return self.heard[topic]

    def until(self, condition, timeout=60.0):
        deadline = time.monotonic() + timeout
        while not condition():
            assert time.monotonic() < deadline, {name: self.log(name) for name in self.processes}
            self.probe.work(0.02)

    def call(self, service):
        from std_srvs.srv import Trigger

        client = self.probe.create_client(Trigger, service)
        self.until(client.service_is_ready)
        return client.call_async(Trigger.Request())

    def stop(self, name, number=signal.SIGINT):
        process = self.processes.pop(name)
        process.send_signal(number)
        process.send_signal(number)
        return process.wait(20)

    def close(self):
        names = list(self.processes)
        statuses = {name: self.stop(name) for name in names}
        self.probe.destroy_node()
        self.context.__exit__(None, None, None)
        for name, status in statuses.items():
            assert status == 0 and "Traceback" not in self.log(name), self.log(name)
