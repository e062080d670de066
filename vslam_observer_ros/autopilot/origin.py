"""An autopilot's local frame. Its Earth is a sphere, so its metres are not quite ours."""

import math
from dataclasses import dataclass

import numpy as np

from vslam_observer_ros.geometry.arrays import Array

ARDUPILOT_RADIUS, PX4_RADIUS = 6_378_100.0, 6_371_000.0


@dataclass(frozen=True)
class Origin:
    """The zero of that frame."""

    latitude: float
    longitude: float
    altitude: float
    above_sea: bool  # or else on the same datum as our fixes
    radius: float

    def local(self, place: Array) -> Array:
        """East, north and up, by the azimuthal equidistant projection."""
        start, end = math.radians(self.latitude), math.radians(place[0])
        across = math.radians(place[1] - self.longitude)
        east = math.cos(end) * math.sin(across)
        north = math.sin(end - start) + math.sin(start) * math.cos(end) * (1.0 - math.cos(across))
        sine = min(math.hypot(east, north), 1.0)
        scale = self.radius * (math.asin(sine) / sine if sine else 1.0)
        return np.array([scale * east, scale * north, place[2] - self.altitude])
