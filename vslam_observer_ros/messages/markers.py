"""The aircraft, both tracks and the health as RViz markers, with a viewpoint that shows them all.

RViz draws lines and text in metres, so every size here is a share of the viewing distance.
"""

import math
import textwrap
from dataclasses import dataclass

import numpy as np

from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.health import State
from vslam_observer_ros.measurements import Estimate
from vslam_observer_ros.messages import encode

# These three are the view of rviz/vslam.rviz, which orbits VIEW_FRAME.
VIEW_FRAME, ORBIT_DISTANCE, YAW, PITCH = "vslam_view", 10.0, 4.2, 0.65
_R_MAP_VIEW = so3.from_rpy(0.0, -PITCH, YAW)  # columns: toward the eye, right and up
_HALF_VIEW = np.array([0.33, 0.28])  # tangents across and up; the rest is left for the health
_BANNER_LIFETIME = 5  # seconds, so that it does not outlive its node
_LEAST_DISTANCE = 8.0  # metres
_GROUND_SHOWN = 90  # percent of the landmarks in view; the furthest may be at the horizon
_LINE, _DOT, _AIRCRAFT, _LETTER = 0.003, 0.005, 0.03, 0.024
_LINE_STRIP, _POINTS, _TEXT, _TRIANGLES = 4, 8, 9, 11
_BLUE, _ORANGE, _WHITE = (0.3, 0.65, 1.0), (1.0, 0.6, 0.1), (1.0, 1.0, 1.0)
_STATES = {State.GOOD: (0.3, 0.9, 0.4), State.DEGRADED: (1.0, 0.85, 0.2), State.LOST: (1, 0.3, 0.3)}
_CIRCLE = np.array([so3.about_z(angle)[0] for angle in np.linspace(0.0, math.tau, 37)])
_NOSE, _TAIL = (1.0, 0.0, 0.0), (-0.4, 0.0, 0.0)
_TIPS = (-0.8, 0.8, 0.0), (-0.8, -0.8, 0.0), (-0.7, 0.0, 0.5)  # of the wings and the fin
_DART = np.array([corner for tip in _TIPS for corner in (_NOSE, tip, _TAIL)])


@dataclass
class Viewpoint:
    """An eye that looks at a centre from a distance."""

    centre: Array
    distance: float

    @classmethod
    def showing(cls, points: Array) -> "Viewpoint":
        """The nearest from which all of some points are in view."""
        seen = points @ _R_MAP_VIEW
        middle = 0.5 * (seen.min(axis=0) + seen.max(axis=0))
        needed = (seen - middle)[:, 0] + (np.abs(seen - middle)[:, 1:] / _HALF_VIEW).max(axis=1)
        return cls(_R_MAP_VIEW @ middle, max(float(needed.max()), _LEAST_DISTANCE))

    @classmethod
    def over(cls, track: Array, ground: Array) -> "Viewpoint":
        """The nearest that shows a track, the ground below it, and most landmarks in view."""
        if not len(ground):
            return cls.showing(track)
        reach = np.linalg.norm(ground - track[-1], axis=1)
        below = track + (0.0, 0.0, np.median(ground[:, 2]) - track[-1, 2])
        near = ground[reach <= np.percentile(reach, _GROUND_SHOWN)]
        return cls.showing(np.vstack([track, below, near]))

    @property
    def T_map_view(self) -> Array:
        """Where VIEW_FRAME must be for RViz to look from here."""
        return se3.pose(so3.I3, self.place(1.0 - ORBIT_DISTANCE / self.distance, 0.0))

    def place(self, nearer: float, up: float) -> Array:
        """A point on the way to the eye, and above the centre, in shares of the distance."""
        return self.centre + _R_MAP_VIEW @ (nearer, 0.0, up) * self.distance


def scene(
    estimate: Estimate, track: Array, fixes: Array, view: Viewpoint, frame: str
) -> encode.Fields:
    """A MarkerArray. The track and the fixes are (n, 3) in ``map``."""

    def marker(name: str, kind: int, colour: tuple[float, ...], size: float) -> encode.Fields:
        return {
            "header": encode.header(estimate.stamp, frame),
            "ns": name,
            "type": kind,
            "pose": encode.pose(np.eye(4)),
            "scale": encode.vector(np.full(3, size * view.distance)),
            "color": dict(zip("rgba", map(float, (*colour, 1.0)), strict=True)),
        }

    def through(points: Array) -> encode.Fields:
        return {"points": [encode.vector(point) for point in points]}

    health = estimate.health
    words = f"{health.state.value}, GPS {health.gps.name.lower()}, within {health.protection:.0f} m"
    text: encode.Fields = marker("health", _TEXT, _STATES[health.state], 0.5 * _LETTER) | {
        "text": "\n".join([words, *textwrap.wrap(health.reason, 60)]),
        "pose": encode.pose(se3.pose(so3.I3, view.place(0.5, 0.18))),
        "lifetime": {"sec": _BANNER_LIFETIME},
    }
    text["scale"]["x"] *= 0.4  # the width of a space
    aircraft = marker("aircraft", _TRIANGLES, _WHITE, _AIRCRAFT) | through(_DART)
    aircraft["colors"] = [aircraft["color"]] * len(_DART)  # or RViz would shade it
    markers = [aircraft | {"pose": encode.pose(estimate.T_map_body)}, text]
    if math.isfinite(health.protection):
        circle = estimate.T_map_body[:3, 3] + health.protection * _CIRCLE
        markers.append(
            marker("protection", _LINE_STRIP, _STATES[health.state], _LINE) | through(circle)
        )
    if len(track) > 1:
        markers.append(marker("track", _LINE_STRIP, _BLUE, _LINE) | through(track))
    if len(fixes):
        markers.append(marker("gps", _POINTS, _ORANGE, _DOT) | through(fixes))
    return {"markers": markers}
