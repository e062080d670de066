"""The package's parameters as a node's own. Every node takes them all, so one file serves all."""

from rcl_interfaces.msg import ParameterDescriptor
from rclpy.node import Node

from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.parameters.files import is_ros_parameter
from vslam_observer_ros.parameters.values import RULES, allowed, flatten, updated


def declare(node: Node) -> Parameters:
    """Checks what the node was given, and declares every parameter with its description."""
    given = {
        name: p.value
        for name, p in node.get_parameters_by_prefix("").items()
        if not is_ros_parameter(name)
    }
    settings = updated(Parameters(), given)
    for name in given:
        node.undeclare_parameter(name)
    declarations = []
    for name, value in flatten(settings).items():
        rule = RULES[name]
        text = f"{rule.description} ({rule.unit})" if rule.unit else rule.description
        descriptor = ParameterDescriptor(
            description=text,
            additional_constraints=allowed(name),
            read_only=True,
            dynamic_typing=True,
        )
        declarations.append((name, (list(value) or None) if rule.length else value, descriptor))
    node.declare_parameters("", declarations, ignore_override=True)
    return settings
