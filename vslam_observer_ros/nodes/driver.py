"""Runs a camera's driver with the nodes' Fast DDS profile, without which large images are lost.

Use it as ``python3 -m vslam_observer_ros.nodes.driver COMMAND...``.
"""

import os
import sys

from vslam_observer_ros.parameters.launch_arguments import environment

if __name__ == "__main__":
    try:
        os.execvpe(sys.argv[1], sys.argv[1:], os.environ | environment())
    except (IndexError, OSError):
        sys.exit(f"error: cannot run {' '.join(sys.argv[1:])!r}; give the camera driver's command")
