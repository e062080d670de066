"""``python -m vslam_observer_ros``."""

import sys

from vslam_observer_ros.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
