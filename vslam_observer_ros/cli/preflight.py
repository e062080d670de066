"""``preflight``: checks a running set-up on the ground, and says what to change."""

import argparse
from importlib.util import find_spec

from vslam_observer_ros.autopilot.preflight import read_autopilot_parameters
from vslam_observer_ros.autopilot.routes import ROUTES, faults_without_gps
from vslam_observer_ros.errors import InputError, printable
from vslam_observer_ros.parameters import files
from vslam_observer_ros.parameters.values import updated

_LINK_DELAY = 5.0  # milliseconds that a message takes over a serial port


def main(arguments: argparse.Namespace) -> int:
    """Runs the command."""
    settings = files.load(arguments.preset, arguments.params, arguments.namespace)
    chosen = arguments.route or settings.output.route
    settings = updated(settings, {"output.route": chosen, "output.autopilot": True})
    file, route = arguments.autopilot_params, ROUTES[settings.topics.types, settings.route]
    given = read_autopilot_parameters(file) if file else {}
    if not find_spec("rclpy"):
        raise InputError("preflight listens to the running nodes, so it needs ROS 2: source it")
    from vslam_observer_ros.nodes.preflight import listening

    with listening(settings, arguments.namespace or "") as node:
        node.listen(seconds := arguments.seconds)
        faults = [fault for stream in node.streams for fault in stream.faults(seconds)]
        faults += node.link_faults()
        if not file and settings.topics.types != "px4":
            given = node.autopilot_parameters()

    age, output = node.output.age, node.last_output
    latency = None if age is None else 1e3 * age + _LINK_DELAY
    if node.health.startswith("lost"):
        faults.append(f"the pose is {node.health}")
    if not given:
        faults.append(
            "the autopilot's parameters could not be read. Save them from the ground station, "
            "and name that file with --autopilot-params."
        )
    else:
        faults += route.faults(given, latency)
    if settings.route == "gps_input" and output and not node.gps.stamps:
        faults += faults_without_gps(given, (output.horiz_accuracy, output.vert_accuracy))
    lines = [stream.summary(seconds) for stream in node.streams]
    if route.delay and latency is not None:
        lines.append(f"delay for {route.delay_name(given)}: {latency:.0f} ms")
    lines += [f"health: {node.health or 'none came'}", *(f"FAULT {fault}" for fault in faults)]
    for line in (*lines, f"verdict: {'not ready' if faults else 'ready'}"):
        print(printable(line))
    return 1 if faults else 0
