"""``locate``: where a pixel of a finished run lies on the ground."""

import argparse

from vslam_observer_ros.cli.common import say, warn
from vslam_observer_ros.offline.sights import locate


def main(arguments: argparse.Namespace) -> int:
    """Runs the command."""
    pixel = arguments.x, arguments.y
    spot, datum, note = locate(arguments.run, arguments.time, pixel, arguments.stamp)
    if note:
        warn(note)
    if spot.geodetic is None:
        place = "{:.2f} {:.2f} {:.2f} in map, which is not on the Earth".format(*spot.position)
    else:
        latitude, longitude, height = spot.geodetic
        place = f"{latitude:.7f} {longitude:.7f} {height:.1f} m above {datum}"
    say(f"{place}; σ {spot.sigma:.1f} m")
    return 0
