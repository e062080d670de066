"""Fits the camera's mount, clock and lens to the flow and the gyro, from no first guess.

``check`` names a rig's faults by this fit, and ``calibrate`` starts the whole-flight solve from it.
"""

from copy import copy
from dataclasses import dataclass, field
from operator import attrgetter

import numpy as np

from vslam_observer_ros.checks.rotation import Comparison, misfit
from vslam_observer_ros.egomotion.camera.turns import FlowTurns, Match
from vslam_observer_ros.geometry import so3
from vslam_observer_ros.geometry.arrays import Array, cross, dot, transpose, unit

OFFSETS = np.arange(-0.55, 0.55, 0.0025)  # seconds, at which the camera's clock is tried
HOW_TO_FLY = (
    "Fly for a minute over textured ground, with turns to both sides and some brisk changes of "
    "roll and pitch"
)
_LEAST_FORWARD = 0.2  # a bearing's cosine from the optical axis, beyond which it is bent no more
_EPIPOLE = 0.01  # keeps a feature that lies in the direction of travel from counting without bound
_ZOOMS = -0.4, 0.2, 0.9  # from a fisheye to a long lens, if a 24 mm lens is stated


@dataclass(frozen=True)
class RigFit:
    """How a rig differs from the stated one."""

    R: Array = field(default_factory=lambda: so3.I3)  # turns the mount, in body axes
    offset: float = 0.0  # seconds, added to the images' stamps
    zoom: float = 0.0  # the logarithm of the true focal length over the stated one
    bend: float = 0.0  # barrel distortion; a third makes a fisheye of a pinhole
    bias: Array = field(default_factory=lambda: np.zeros(3))  # of the gyro
    pixels: float = np.inf  # by which the flow still misses the gyro's turns

    def bearings(self, stated: Array) -> Array:
        """Returns bearings as they are through the fitted lens, by the division model."""
        across, forward = stated[..., :2] * np.exp(-self.zoom), stated[..., 2:]
        radii = (across**2).sum(axis=-1, keepdims=True) / np.maximum(forward, _LEAST_FORWARD)
        return unit(np.concatenate([across, forward - self.bend * radii], axis=-1))

    def flow(self, stated: FlowTurns) -> FlowTurns:
        """Returns a flow as it is through the fitted lens."""
        flow = copy(stated)
        flow.before, flow.after = self.bearings(flow.before), self.bearings(flow.after)
        return flow

    def residuals(self, comparison: Comparison, lens: bool = False) -> Array:
        """Returns the pixels by which each feature misses the gyro's turn.

        With ``lens``, each miss is Sampson's distance in the image. A plain angle would favour any
        lens that crowds the bearings together.
        """
        if not lens:
            return comparison.residuals(self.R, self.offset, self.bias)
        stated, R = comparison.flow, comparison.rotations(self.R, self.offset, self.bias)
        flow = self.flow(stated)
        before = flow.before @ R
        normals = cross(before, flow.after)
        travel = transpose(np.linalg.eigh(transpose(normals) @ normals)[1][:, :, :1])
        travel = travel * np.sign(dot(before - flow.after, travel).sum(axis=1))[:, None, None]
        planes, gains = cross(travel, before), _EPIPOLE**2
        for step in so3.I3[:2] * stated.pixel_angle:
            moved = self.bearings(stated.after + step * stated.after[..., 2:]) - flow.after
            gains += dot(planes, moved) ** 2 / stated.pixel_angle**2
        return (dot(planes, flow.after) / np.sqrt(gains))[comparison.inside] / stated.pixel_angle


def fit(
    comparison: Comparison,
    start: RigFit,
    mount: bool = False,
    clock: bool = False,
    lens: bool = False,
) -> RigFit:
    """Fits the gyro's bias and the named parts, and holds the others as they start."""
    from scipy.optimize import least_squares  # slow to import, and a sound rig seldom needs it

    free = np.repeat([True, mount, clock, lens], [3, 3, 1, 2])

    def unpack(values: Array, pixels: float = np.inf) -> RigFit:
        x = np.zeros(len(free))
        x[free] = values
        offset, zoom, bend = (x[6:] + (start.offset, start.zoom, start.bend)).tolist()
        return RigFit(so3.exp(x[3:6]) @ start.R, offset, zoom, bend, x[:3], pixels)

    def residuals(values: Array) -> Array:
        # The weak pull toward the start settles whatever the flight leaves undetermined.
        return np.concatenate([unpack(values).residuals(comparison, lens).ravel(), 0.5 * values])

    found = least_squares(
        residuals,
        np.zeros(free.sum()),
        loss="soft_l1",
        f_scale=0.3,
        x_scale=0.05,
        ftol=1e-3,
        max_nfev=20,
    ).x
    return unpack(found, misfit(unpack(found).residuals(comparison, lens)))


def matched(comparison: Comparison, match: Match, zoom: float = 0.0) -> RigFit:
    """Returns the rig that a correlation of flow and gyro suggests."""
    return RigFit(match.R_body_camera @ comparison.declared[0, 0].T, match.offset, zoom)


def fit_all(comparison: Comparison, match: Match) -> RigFit:
    """Fits the mount, the clock and the lens, from several focal lengths."""
    fits = (fit(comparison, matched(comparison, match, zoom), True, True, True) for zoom in _ZOOMS)
    return min(fits, key=attrgetter("pixels"))


def halves(comparison: Comparison, whole: RigFit) -> list[RigFit]:
    """Fits the mount to each half of the flight. Their difference shows the uncertainty."""
    fits = []
    for half in np.array_split(comparison.inside.nonzero()[0], 2):
        part = copy(comparison)
        part.inside = np.isin(np.arange(len(part.inside)), half)
        fits.append(fit(part, whole, mount=True))
    return fits
