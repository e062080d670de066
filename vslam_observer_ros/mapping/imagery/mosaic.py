"""The last few views, laid on the ground in ``odom``. One view alone is too easily mistaken."""

import math
from collections import deque

import cv2
import numpy as np

from vslam_observer_ros.geometry import lens
from vslam_observer_ros.geometry.arrays import Array, unit
from vslam_observer_ros.geometry.relief import across, heights_at
from vslam_observer_ros.mapping.imagery.edges import Edges, anti_aliased, peak, scores
from vslam_observer_ros.mapping.imagery.pictures import Picture
from vslam_observer_ros.measurements import Patch

SIDE = 192  # pixels of the mosaic
_VIEW_SIDE, _CELL = 144, 12  # pixels of one view, and between the points that are projected exactly
_VIEWS = 6
_MOST_SLIP = 2.0  # pixels; an old view that lies further off would vouch for a wrong place
_SLIP_REACH, _SAME_GROUND = 12, 0.25  # pixels; and the likeness of two views that overlap
_NEW_GROUND = 0.12  # heights, within which a view takes the place of the last
_RELIEF_REACH = 0.15  # heights over which the landmarks' relief is smoothed
_LEAST_LANDMARKS = 15


class Mosaic:
    """What moves, or stands up from the ground, differs between views and fades in their sum."""

    def __init__(self) -> None:
        self._views: deque[Edges] = deque(maxlen=_VIEWS)

    def clear(self) -> None:
        """For when ``odom`` no longer ties the views together."""
        self._views.clear()

    def add(self, view: Edges, height: float, slip: float) -> None:
        """Takes the newest view. ``odom`` may ``slip`` by so many metres from one to the next."""
        views = self._views
        while len(views) * slip > _MOST_SLIP * view.resolution:
            views.popleft()
        if views:
            self._register(view)
        if len(views) > 1 and abs(view.centre - views[-2].centre) < _NEW_GROUND * height:
            views.pop()
        views.append(view)

    def _register(self, view: Edges) -> None:
        """Moves the old views to fit a new one. ``odom`` may have been dragged in between."""
        last = self._views[-1].drawn(
            1.0, view.centre, _VIEW_SIDE + 2 * _SLIP_REACH, view.resolution
        )
        offset, score = peak(scores(last, view.image))
        if score > _SAME_GROUND * cv2.norm(last):
            for old in self._views:
                old.centre -= offset * view.resolution

    def rescale(self, factor: float, about: complex) -> None:
        """For when ``odom``'s metres have been."""
        for view in self._views:
            view.centre = about + factor * (view.centre - about)
            view.resolution *= factor

    @property
    def span(self) -> float:
        """The way between its oldest view and its newest."""
        return abs(self._views[0].centre - self._views[-1].centre) if self._views else 0.0

    def whole(self) -> Edges:
        """At the newest view's resolution."""
        last = self._views[-1]
        reach = 0.5 * (SIDE - _VIEW_SIDE) * last.resolution
        back = 0.5 * (self._views[0].centre - last.centre)
        centre = last.centre + back * min(1.0, reach / (abs(back) + 1e-9))
        layers = [view.drawn(1.0, centre, SIDE, last.resolution) for view in self._views]
        count = sum((layer[..., :1] != 0).astype(np.float32) for layer in layers)
        return Edges(sum(layers) / np.sqrt(np.maximum(count, 1)), centre, last.resolution)


def laid(
    patch: Patch,
    T: Array,
    lens_error: Array,
    ground: Array,
    height: float,
    resolution: float,
    side: int = _VIEW_SIDE,
) -> Picture:
    """A view from the camera at T, on the relief of some ``ground`` points or else on the level."""
    R, eye = T[:3, :3], T[:3, 3]
    aim = R @ patch.rays @ np.array([0.5 * len(patch.grey), 0.5 * len(patch.grey), 1.0])
    centre = complex(*(eye + aim * height / -aim[2])[:2])
    knots = (np.arange(-1, side // _CELL + 1) + 0.5) * _CELL - 0.5 * side
    places = (centre + resolution * (knots + 1j * knots[:, None])).ravel()
    z = np.full(len(places), eye[2] - height)
    if len(ground) >= _LEAST_LANDMARKS:
        z = heights_at(places, across(ground), ground[:, 2], _RELIEF_REACH * height)
    rays = unit((np.column_stack([places.real, places.imag, z]) - eye) @ R)
    pixels = lens.corrected(rays, -lens_error) @ np.linalg.inv(patch.rays).T
    pixels = (pixels[:, :2] / np.maximum(pixels[:, 2:], 1e-6)).reshape(len(knots), -1, 2)
    full = cv2.resize(pixels.astype(np.float32), None, fx=_CELL, fy=_CELL)[
        _CELL:-_CELL, _CELL:-_CELL
    ]
    x, y = cv2.split(full)
    grey, shrink = (
        patch.grey,
        math.hypot(*(pixels[len(knots) // 2, 1] - pixels[len(knots) // 2, 2])),
    )
    valid = cv2.remap((grey > 0).astype(np.float32), x, y, cv2.INTER_LINEAR) > 0.99
    if shrink > 1.3 * _CELL:  # or it would alias
        grey = anti_aliased(grey, shrink / _CELL)
    return Picture(cv2.remap(grey, x, y, cv2.INTER_LINEAR) * valid, centre, complex(resolution))
