"""``preflight``: checks a running set-up on the ground, and says what to change."""

import argparse
from importlib.util import find_spec

from vslam_observer_ros.autopilot.preflight import read_autopilot_parameters
from vslam_observer_ros.autopilot.routes import ROUTES
from vslam_observer_ros.errors import InputError, printable
from vslam_observer_ros.parameters import files
from vslam_observer_ros.parameters.values import updated

_LINK_DELAY = 5.0  # milliseconds that a message takes over a serial port
_LEAST_GPS_RATE = 20.0  # MAVROS drops what comes any sooner than this allows


def main(arguments: argparse.Namespace) -> int:
    """Runs the command."""
    settings = files.load(arguments.preset, arguments.params, arguments.namespace)
    name = arguments.route or settings.output.route
    settings = updated(settings, {"output.route": name, "output.autopilot": True})
    file, route = arguments.autopilot_params, ROUTES[settings.topics.types, name]
    given = read_autopilot_parameters(file) if file else {}
    if not find_spec("rclpy"):
        raise InputError("preflight listens to the running nodes, so it needs ROS 2: source it")
    from vslam_observer_ros.nodes.preflight import listening

    with listening(settings, arguments.namespace or "") as node:
        node.listen(seconds := arguments.seconds)
        plugin = settings.topics.gps_input.rpartition("/")[0]
        if not file and settings.topics.types != "px4":
            given = node.parameters_of(f"{plugin.rpartition('/')[0]}/param")
        gps_rate = node.parameters_of(plugin).get("gps_rate") if name == "gps_input" else None

    age = node.streams[-1].age
    latency = None if age is None else 1e3 * age + _LINK_DELAY
    faults = [fault for stream in node.streams for fault in stream.faults(seconds)]
    if node.health.startswith("lost"):
        faults.append(f"the pose is {node.health}")
    if gps_rate is not None and gps_rate < _LEAST_GPS_RATE:
        faults.append(f"set gps_rate of {plugin} to 50.0 in MAVROS's file; it is {gps_rate:g}")
    if any(key.isupper() for key in given):
        faults += route.faults(given, latency)
    else:
        faults.append(
            "the autopilot's parameters could not be read. Save them from the ground station, "
            "and name that file with --autopilot-params."
        )
    lines = [stream.summary(seconds) for stream in node.streams]
    if route.delay and latency is not None:
        lines.append(f"delay for {route.delay.split('|')[0]}: {latency:.0f} ms")
    lines += [f"health: {node.health or 'none came'}", *(f"FAULT {fault}" for fault in faults)]
    for line in (*lines, f"verdict: {'not ready' if faults else 'ready'}"):
        print(printable(line))
    return 1 if faults else 0
