"""Makes the map again from a solved flight: its point cloud, and its places."""

from copy import deepcopy
from dataclasses import replace
from itertools import pairwise

import numpy as np

from vslam_observer_ros.geometry import lens, se3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.mapping.imagery.mosaic import laid
from vslam_observer_ros.mapping.recognition.places import PICTURE_SIDE, PICTURE_SPAN
from vslam_observer_ros.mapping.recognition.stored import StoredMap
from vslam_observer_ros.mapping.survey import triangulate
from vslam_observer_ros.observer.landmarks import Points
from vslam_observer_ros.offline.solve.ground import Ground
from vslam_observer_ros.offline.solve.problem import Problem

_RANGE_ERROR = 0.01  # the share of its range by which a point of the cloud may be off


def stored_map(problem: Problem, cameras: Array, lens_error: Array, variances: Array) -> StoredMap:
    """Returns the map, with any earlier one that the flight had loaded.

    ``cameras`` has the pose of each frame, and ``variances`` each keyframe's position and tilt.
    """
    log, grounds, mapping = problem.log, problem.grounds(), deepcopy(problem.log.mapping)
    mapping.clear()
    mapping.points.add(_tracked(problem))
    for points in _surveyed(problem, cameras, grounds):
        mapping.points.add(points)
    for sight in problem.sights(grounds):
        ground, height = sight.ground, sight.ground.height
        if not mapping.places.covers(sight.centre, height):
            step, own = PICTURE_SPAN * height / PICTURE_SIDE, variances[ground.keyframe]
            picture = laid(
                sight.patch, ground.camera, lens_error, ground.points, height, step, PICTURE_SIDE
            )
            variance = own[3:] + height**2 * own[:2].sum()
            mapping.places.add(sight.points, sight.descriptors, height, variance, 0.0, picture)
    points = mapping.points.points
    return StoredMap(log.origin, mapping.places, points.positions, points.colours)


def _tracked(problem: Problem) -> Points:
    """Returns the points of all tracks, used or not, whose views agree on a range."""
    tracks = problem.all_tracks
    points = problem.views(tracks).triangulated(problem.inverse_ranges(), problem.noise)
    views = problem.views(tracks, points)
    points = views.triangulated(problem.inverse_ranges(), problem.noise)
    worst = np.maximum.reduceat(views.misses(points), tracks.first)
    sound = np.maximum(worst, problem.noise) < _RANGE_ERROR * views.parallax(points)
    return Points(points[sound], tracks.colour[tracks.first][sound])


def _surveyed(problem: Problem, cameras: Array, grounds: dict[int, Ground]) -> list[Points]:
    """Returns the corners that each survey shares with the one before."""
    log, twists, found, solved = problem.log, problem.twists(), [], []
    keyed = np.array([keyframe.frame for keyframe in log.keyframes])
    readout, no_error = float(problem.readout.value[0]), np.zeros(lens.COEFFICIENTS)
    for survey in log.surveys:
        k, T = int(np.abs(keyed - survey.frame).argmin()), cameras[survey.frame]
        U = twists[k] if keyed[k] == survey.frame else survey.motion.U
        # With no inverse range only the turn is taken out, as the triangulation models the shift.
        motion = replace(survey.motion, epoch=0, T_start_camera=T, U=U, inverse_range=0.0)
        motion.lens_error, motion.readout = no_error, readout
        bearings = replace(survey.bearings, directions=problem.rays(survey.bearings.directions))
        solved.append((motion.undistorted(bearings), motion, grounds.get(k)))
    for (before, then, _), (after, now, ground) in pairwise(solved):
        beside = ground.points if ground else np.zeros((0, 3))
        landmarks = se3.transform(se3.inverse(now.T_start_camera), beside)
        if points := triangulate(before, after, then, now, landmarks, motion_error=0.0):
            found.append(points.moved(now.T_start_camera))
    return found
