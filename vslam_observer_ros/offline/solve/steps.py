"""The live system's motion from each keyframe to the next.

It is the solve's first guess, and it bridges any gap that the other factors leave.
"""

import cv2
import gtsam
import numpy as np

from vslam_observer_ros.geometry import so3
from vslam_observer_ros.geometry.arrays import Array, match, median, norm
from vslam_observer_ros.health import Concern, Gps
from vslam_observer_ros.offline.solve.graph import CAMERA, Flight, Graph
from vslam_observer_ros.offline.solve.log import Keyframe

# The deviation of a step: radians and metres, and a share of the step's length.
_SIGMAS, _SHARES = np.repeat([0.01, 0.05], 3), np.repeat([0.0, 0.05], 3)
_LOOSE = 20.0  # times that, for a step that is a guess, or that the other factors know better
_BLIND_TURN, _LONGEST_TURN = 0.2, 3.0  # rad/s by which the camera may turn in a break; seconds
_LEAST_DESCENT, _LEAST_PAIRS = 0.2, 12  # of a ray to the ground, and how many such a step needs
_RELIEF = 0.03  # heights by which a feature may miss the level ground


def first_guess(keyframes: list[Keyframe], flight: Flight, breaks: Array) -> Array:
    """Returns the camera's pose at each keyframe, in ``odom``, which never jumps.

    After a break in the tracks, a live system with no IMU and no GPS may lose both its scale and
    its heading. Those steps are measured anew, over level ground as far below as it last was.
    """
    frames = flight.frames
    live, adrift, height = frames["T_odom_camera"], False, 0.0
    cameras, turn = live.copy(), so3.I3
    for k in range(len(frames) - 1):
        old, new = (keyframes[k + j].bearings for j in range(2))
        adrift = k in breaks or (adrift and frames["gps"][k] != Gps.USED)
        shift = live[k + 1, :3, 3] - live[k, :3, 3]
        rays = old.directions @ live[k, :3, :3].T
        if (not adrift or not height) and len(rays) and frames["inverse_range"][k] > 0.0:
            height = max(median(-rays[:, 2]), _LEAST_DESCENT) / frames["inverse_range"][k]
        before, after = match(old.ids if adrift else old.ids[:0], new.ids)
        fit = _on_level_ground(rays[before], new.directions[after] @ live[k + 1, :3, :3].T)
        if fit is not None and height:
            shift[:2] = height * fit[:, 2]
        cameras[k + 1, :3, 3] = cameras[k, :3, 3] + turn @ shift
        turn = turn if fit is None else turn @ so3.about_z(so3.twist_about_z(fit))
        cameras[k + 1, :3, :3] = turn @ live[k + 1, :3, :3]
    return cameras


def _on_level_ground(before: Array, after: Array) -> Array | None:
    """Returns the 2x3 similarity from where some rays meet the ground to where they did before."""
    steep = np.maximum(before[:, 2], after[:, 2]) < -_LEAST_DESCENT
    if steep.sum() < _LEAST_PAIRS:
        return None
    a, b = ((rays[steep, :2] / -rays[steep, 2:]).astype(np.float32) for rays in (after, before))
    fit, inliers = cv2.estimateAffinePartial2D(a, b, ransacReprojThreshold=_RELIEF)
    return fit if fit is not None and inliers.mean() > 0.5 else None


def add(graph: Graph, flight: Flight, guess: Array, breaks: Array, alone: bool) -> None:
    """Adds the steps of the first guess. They count in full only if they are ``alone``."""
    frames, steps = flight.frames, np.linalg.inv(guess[:-1]) @ guess[1:]
    sigmas = _SIGMAS + _SHARES * norm(steps[:, :3, 3])[:, None]
    unscaled = frames["concerns"] & Concern.NO_SCALE > 0
    loose = unscaled[1:] | unscaled[:-1] | (not alone)
    loose[breaks] = True
    sigmas[loose & ~frames["odometer"][1:]] *= _LOOSE
    sigmas[breaks, :3] += (
        _BLIND_TURN * np.minimum(np.diff(flight.times), _LONGEST_TURN)[breaks, None]
    )
    keys, model = graph.keys(CAMERA, np.arange(len(frames))), gtsam.noiseModel.Diagonal
    for a, b, step, sigma in zip(keys, keys[1:], steps, sigmas, strict=False):
        graph.factors.add(gtsam.BetweenFactorPose3(a, b, gtsam.Pose3(step), model.Sigmas(sigma)))
