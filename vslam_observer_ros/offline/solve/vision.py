"""The camera's factors: where each point is seen, and how high the ground is."""

import gtsam
import numpy as np

from vslam_observer_ros.geometry import so3
from vslam_observer_ros.geometry.arrays import Array, apply, cross, dot, norm, transpose, unit
from vslam_observer_ros.geometry.camera import Camera
from vslam_observer_ros.offline.solve.graph import CAMERA, LENS, POINT, Block, Graph, State
from vslam_observer_ros.offline.solve.ground import Tie
from vslam_observer_ros.offline.solve.tracks import Tracks

# Huber's loss lets a view pull however far off it is, and Cauchy's soon lets go of it.
UNUSED, SQUARE, HUBER, CAUCHY = range(4)
LEAST_PARALLAX = 0.02  # radians; with less, a point's views hardly show its range
_WIDEST = 0.26  # the cosine of the angle from the optical axis up to which a point is used
_RANGE_SIGMA = 0.5  # a share, of a range that the views do not show
_POINT_SIZE = 0.003  # metres, to within which a feature is one point
_FURTHEST = 30.0  # times the scene's range
_OUTLIER = 2.0  # deviations at which a view keeps half of its weight


class Views:
    """Some tracks as one state sees them: through its lens, and without its rolling shutter."""

    def __init__(self, tracks: Tracks, state: State, camera: Camera, rays: Array) -> None:
        self.tracks, self.camera, self.rays = tracks, camera, rays
        self._poses = state[CAMERA][tracks.keyframe]

    def triangulated(self, inverse_ranges: Array, noise: float) -> Array:
        """Returns each point on its first ray, at the range that fits the other rays best.

        A point with no parallax gets the inverse range of its first keyframe's scene.
        """
        tracks, first = self.tracks, self.tracks.first
        rays, eyes = apply(self._poses[:, :3, :3], self.rays), self._poses[:, :3, 3]
        turn = cross(rays, rays[first][tracks.point])
        shift = cross(rays, eyes - eyes[first][tracks.point])
        usual = inverse_ranges[tracks.keyframe[first]]
        weight = (noise / usual) ** 2
        inverse = tracks.total(dot(turn, shift)) + weight * usual
        inverse /= tracks.total(dot(shift, shift)) + weight
        return eyes[first] + rays[first] / np.maximum(inverse, usual / _FURTHEST)[:, None]

    def offsets(self, points: Array) -> Array:
        """Returns the point of each view in that view's camera."""
        away = points[self.tracks.point] - self._poses[:, :3, 3]
        return apply(transpose(self._poses[:, :3, :3]), away)

    def misses(self, points: Array) -> Array:
        """Returns the angle by which each view misses its point."""
        return norm(unit(self.offsets(points)) - self.rays)

    def parallax(self, points: Array) -> Array:
        """Returns the widest angle at each point between its first camera and another."""
        away, first = unit(points[self.tracks.point] - self._poses[:, :3, 3]), self.tracks.first
        return np.maximum.reduceat(norm(away - away[first][self.tracks.point]), first)

    def add(self, graph: Graph, noise: float, losses: Array) -> None:
        """Adds a factor for each view, with one of the losses above."""
        tracks, points, model = self.tracks, graph.state[POINT], gtsam.noiseModel
        offsets = self.offsets(points)
        usable = (self.rays[:, 2] > _WIDEST) & (unit(offsets)[:, 2] > _WIDEST) & (losses != UNUSED)
        usable &= (tracks.total(usable) > 1)[tracks.point]
        fisheye = self.camera.model == "equidistant"
        factor = gtsam.GeneralSFMFactor2Cal3Fisheye if fisheye else gtsam.GeneralSFMFactor2Cal3DS2
        (lens,) = graph.keys(LENS, 0)
        # Near the ground, pixels alone would be so sure that the equations could not be solved.
        ranges = norm(offsets)
        sigmas = (
            tracks.sigma * 2.0 ** np.log2(np.maximum(_POINT_SIZE / ranges / noise, 1.0)).round()
        )
        for sigma, loss in {*zip(sigmas[usable].tolist(), losses[usable].tolist(), strict=True)}:
            views = usable & (sigmas == sigma) & (losses == loss)
            pixel = model.Isotropic.Sigma(2, sigma * noise * self.camera.fx, False)
            if loss != SQUARE:
                kind = model.mEstimator.Huber if loss == HUBER else model.mEstimator.Cauchy
                pixel = model.Robust.Create(kind.Create(_OUTLIER), pixel)
            poses, seen = graph.keys(CAMERA, tracks.keyframe[views]), tracks.point[views]
            pixels = self.camera.pixels(self.rays[views])
            for at, pose, point in zip(pixels, poses, graph.keys(POINT, seen), strict=True):
                graph.factors.add(factor(at, pixel, pose, point, lens))
        weak = self.parallax(points) < LEAST_PARALLAX
        weak |= tracks.total(usable) < np.bincount(tracks.point)
        views = np.flatnonzero(usable & weak[tracks.point])
        views = views[np.unique(tracks.point[views], return_index=True)[1]]
        keys = graph.keys(CAMERA, tracks.keyframe[views]), graph.keys(POINT, tracks.point[views])
        for pose, point, reach in zip(*keys, ranges[views].tolist(), strict=True):
            spread = model.Isotropic.Sigma(1, _RANGE_SIGMA * reach)
            graph.factors.add(gtsam.RangeFactor3D(pose, point, reach, spread))


def add_ties(graph: Graph, ties: list[Tie]) -> None:
    """Adds the ties whose points are both in the graph."""
    if ties := [tie for tie in ties if len(graph.rows(POINT) & {*tie.rows}) == 2]:
        rows, offsets, sigmas = map(np.array, zip(*ties, strict=True))
        points = graph.state[POINT][rows]
        blocks: list[Block] = [(POINT, rows[:, 0], so3.I3), (POINT, rows[:, 1], -so3.I3)]
        graph.add(blocks, points[:, 0] - points[:, 1] - offsets, sigmas, outliers=True)
