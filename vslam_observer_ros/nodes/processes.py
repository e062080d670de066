"""How our processes are started, confined and stopped. This needs no ROS."""

import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from vslam_observer_ros.parameters.launch_arguments import environment

NODE = (sys.executable, "-m", "vslam_observer_ros.nodes.main")  # then its name


def keep_on_this_machine(domain: int) -> None:
    """Confines the ROS traffic of this process and of its children."""
    os.environ |= {"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST", "ROS_DOMAIN_ID": str(domain)}
    if os.environ.get("ROS_DISTRO") == "humble":
        os.environ["ROS_LOCALHOST_ONLY"] = "1"
    os.environ |= environment({"ROS_LOCALHOST_ONLY": "1"})  # over any profile of the user's


@contextmanager
def stop_requests() -> Iterator[list[int]]:
    """Lists each SIGINT, SIGTERM and SIGHUP. Once one has come, the rest are ignored for good."""
    received: list[int] = []
    numbers = [signal.SIGINT, signal.SIGTERM]
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # which is how nohup starts a process
        numbers.append(signal.SIGHUP)
    before = [
        signal.signal(number, lambda number, _: received.append(number)) for number in numbers
    ]
    try:
        yield received
    finally:
        for number, handler in zip(numbers, before, strict=True):
            signal.signal(number, signal.SIG_IGN if received else handler)
