"""Finds the same ground in two views by laying one picture on the other.

Keypoints fail when the ground is seen from the other side, as on the way home. The directions of
edges do not, but they give only a shift, and only if that is small.
"""

from typing import NamedTuple

import numpy as np

from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.geometry.relief import across
from vslam_observer_ros.mapping.imagery.edges import Edges, peak, scores
from vslam_observer_ros.mapping.imagery.mosaic import laid
from vslam_observer_ros.offline.solve.ground import Sight, Tie

_PIXEL = 0.014  # heights
_REACH, _PEAK_WIDTH = 24, 5  # pixels: of the search, and of one peak in it
_OVERLAP, _EARLIER = 0.45, 3.0  # heights between the two views: across the ground, and as flown
_DISTINCT = 1.4  # times the next best score
_NEIGHBOURS, _AGREEMENT = 1.0, 0.04  # heights: between two overlays, and between their shifts
_SIGMA = 0.02  # heights


class _Overlay(NamedTuple):
    old: Sight
    new: Sight
    shift: complex  # that takes the new view's ground onto the old one's


def find(sights: list[Sight], wanted: list[bool], ways: Array, lens_error: Array) -> list[Tie]:
    """Returns a tie for each ``wanted`` view whose overlay another one nearby bears out.

    ``ways`` has the distance flown to each view.
    """
    centres, found = np.array([complex(*each.centre[:2]) for each in sights]), []
    for k in np.flatnonzero(wanted):
        new, height = sights[k], sights[k].ground.height
        apart = np.where(ways[k] - ways > _EARLIER * height, abs(centres - centres[k]), np.inf)
        old = sights[apart.argmin()]
        if apart.min() < _OVERLAP * height and (shift := _shift(old, new, lens_error)) is not None:
            found.append(_Overlay(old, new, shift))
    places = np.array([complex(*each.new.centre[:2]) for each in found])
    shifts, ties = np.array([each.shift for each in found]), []
    for (old, new, shift), place in zip(found, places, strict=True):
        height, points = new.ground.height, new.ground.points
        near = abs(places - place) < _NEIGHBOURS * height
        if (near & (abs(shifts - shift) < _AGREEMENT * height)).sum() > max(1, near.sum() / 2):
            middle = abs(across(points - 0.5 * (old.centre + new.centre))).argmin()
            moved = points[middle] + (shift.real, shift.imag, 0.0)
            ties.append(old.ground.tie(new.ground.rows[middle], moved, _SIGMA * height))
    return ties


def _shift(old: Sight, new: Sight, lens_error: Array) -> complex | None:
    pixel = _PIXEL * new.ground.height
    before, after = (_edges(sight, lens_error, pixel) for sight in (old, new))
    ground = before.drawn(1.0, after.centre, len(after.image) + 2 * _REACH, pixel)
    surface = scores(ground, after.image)
    offset, best = peak(surface)
    rows, columns = np.indices(surface.shape) - _REACH
    rival = surface[abs(columns + 1j * rows - offset) > _PEAK_WIDTH].max()
    inside = max(abs(offset.real), abs(offset.imag)) < _REACH - 1
    return offset * pixel if inside and best > _DISTINCT * rival > 0.0 else None


def _edges(sight: Sight, lens_error: Array, pixel: float) -> Edges:
    ground = sight.ground
    picture = laid(sight.patch, ground.camera, lens_error, ground.points, ground.height, pixel)
    return Edges.of(picture.grey, picture.centre, pixel)
