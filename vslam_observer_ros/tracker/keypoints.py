"""Describes the ground in view, so that it can be recognised later.

The frame is first warped onto level ground by the attitude, so that a slope of the view no longer
matters. ORB's own orientation and pyramid then take care of heading and height.
"""

import math
from collections import deque

import cv2
import numpy as np

from vslam_observer_ros.geometry import so3
from vslam_observer_ros.geometry.arrays import Array, unit
from vslam_observer_ros.health import Gps
from vslam_observer_ros.measurements import PATCH_SIDE, SECOND, Keypoints, Motion, Patch
from vslam_observer_ros.tracker.follower import Image

_SHORTEST_PERIOD = 0.95  # seconds, while the pose may need the map
_LONGEST_PERIOD = 1.95  # while GPS holds it
_NEW_GROUND = 0.42  # ranges of travel, after which a view is worth keeping as a place
_FRAMES = 12  # that wait for their motion
_SIDE, _CELL = 448, 16  # pixels of the warp, and between the points that are projected exactly
_SPAN = 1.35  # the warp's side, in ranges to its centre
_LEAST_DESCENT, _AIM_DESCENT = 0.25, 0.65  # of the optical axis; of the ray at the warp's centre
_QUICK_KEYPOINTS, _SLOW_KEYPOINTS = 500, 1300  # slow video leaves time for more
_SLOW = SECOND // 3
_LEVELS, _LEVEL_STEP = 5, 1.3  # so heights may differ by up to about three times
_COARSE_SIDE = 336  # about a level less, for a camera that has no detail for the finest
_USUAL_CONTRAST, _DULL_CONTRAST = 35, 8  # grey levels of a corner, once equalised
_EDGE = 16  # pixels


class Describer:
    """Keeps the last few frames, and describes one every second or two, at its attitude."""

    def __init__(self, keypoints: bool = True) -> None:
        self._keypoints = keypoints  # or else only the patch is wanted
        self._frames: deque[Image] = deque(maxlen=_FRAMES)
        self._stamp = self._interval = 0
        self._period = _SHORTEST_PERIOD
        self._orb = cv2.ORB_create(_QUICK_KEYPOINTS, _LEVEL_STEP, _LEVELS, _EDGE)  # type: ignore[attr-defined]
        self._equaliser = cv2.createCLAHE(3.0, (8, 8))  # light and shadow then give alike

    def is_due(self, stamp: int) -> bool:
        """Whether the frame of this stamp would be described."""
        return abs(stamp - self._stamp) >= self._period * SECOND

    def keep(self, image: Image, interval: int = 0) -> None:
        """Takes a frame, and the time since the last."""
        self._interval = interval
        if self.is_due(image.stamp):
            self._frames.append(image)

    def describe(self, motion: Motion) -> Keypoints | None:
        """The keypoints of a motion's frame, if it is due and looks at the ground."""
        frame = next((frame for frame in self._frames if frame.stamp == motion.stamp), None)
        if frame is None:
            return None
        slow = self._interval > _SLOW
        self._stamp, self._period = motion.stamp, _SHORTEST_PERIOD if slow else _period(motion)
        self._frames.clear()
        R_world_camera = motion.T_world_body[:3, :3] @ motion.T_body_camera[:3, :3]
        if -R_world_camera[2, 2] < _LEAST_DESCENT:
            return None
        coarse = frame.camera.pixel_angle > _SPAN / _COARSE_SIDE
        side = _COARSE_SIDE if coarse else _SIDE
        rays = _rays_of_warp(R_world_camera, side)
        warp, valid = _warped(frame, rays, side)
        patch = _patch(motion.stamp, warp, valid, rays)
        nothing = Keypoints(motion.stamp, np.zeros((0, 3)), np.zeros((0, 32), np.uint8), patch)
        if not self._keypoints:
            return nothing
        self._orb.setNLevels(_LEVELS - coarse)
        warp = self._equaliser.apply(warp)
        wanted = _SLOW_KEYPOINTS if slow else _QUICK_KEYPOINTS
        self._orb.setMaxFeatures(wanted)
        for contrast in [_DULL_CONTRAST] if slow else [_USUAL_CONTRAST, _DULL_CONTRAST]:
            self._orb.setFastThreshold(contrast)
            found, descriptors = self._orb.detectAndCompute(warp, valid)
            if len(found) >= wanted:
                break
        if descriptors is None:
            return nothing
        pixels = np.column_stack([cv2.KeyPoint_convert(found), np.ones(len(found))])  # type: ignore[attr-defined]
        return Keypoints(motion.stamp, unit(pixels @ rays.T), descriptors, patch)


def _patch(stamp: int, warp: Array, valid: Array, rays: Array) -> Patch:
    """The warp, as small as a search of pictures needs it."""
    size, step = (PATCH_SIDE, PATCH_SIDE), len(warp) / PATCH_SIDE
    grey = np.maximum(cv2.resize(warp, size, interpolation=cv2.INTER_AREA), 1)
    grey *= cv2.resize(valid, size, interpolation=cv2.INTER_NEAREST) > 0
    shift = 0.5 * (step - 1.0)
    return Patch(stamp, grey, rays @ np.array([[step, 0, shift], [0, step, shift], [0, 0, 1.0]]))


def _period(motion: Motion) -> float:
    """Seconds to the next description. With good GPS, it need only keep up with the ground."""
    if motion.gps is not Gps.USED or motion.concerns:
        return _SHORTEST_PERIOD
    return max(_SHORTEST_PERIOD, _NEW_GROUND / max(_NEW_GROUND / _LONGEST_PERIOD, motion.flow_rate))


def _rays_of_warp(R_world_camera: Array, side: int) -> Array:
    """The matrix from a pixel (x, y, 1) of the warp to its ray in the camera."""
    axis, top = R_world_camera[:, 2], -R_world_camera[:, 1]
    ahead = axis + top * -axis[2]
    R_camera_level = R_world_camera.T @ so3.about_z(math.atan2(ahead[1], ahead[0]))
    descent = max(-axis[2], _AIM_DESCENT)
    step, forward = _SPAN / descent / side, math.sqrt(max(1.0 - descent**2, 0.0)) / descent
    half = 0.5 * step * side
    # Forward is up in the warp, and the ground is one unit below.
    return R_camera_level @ np.array([[0, -step, forward + half], [-step, 0, half], [0, 0, -1.0]])


def _warped(image: Image, rays: Array, side: int) -> tuple[Array, Array]:
    """The warp, and where it shows the image."""
    grey, camera, mask = image.grey, image.camera, image.mask
    knots = (np.arange(-1, side // _CELL + 1) + 0.5) * _CELL - 0.5
    grid = np.stack([*np.meshgrid(knots, knots), np.ones((len(knots),) * 2)], axis=-1)
    pixels = camera.pixels(unit(grid.reshape(-1, 3) @ rays.T)).reshape(*grid.shape[:2], 2)
    full = cv2.resize(pixels.astype(np.float32), None, fx=_CELL, fy=_CELL)[
        _CELL:-_CELL, _CELL:-_CELL
    ]
    x, y = cv2.split(full)
    if 2.0 * camera.pixel_angle < _SPAN / side:  # or it would alias
        warp = cv2.remap(grey.half, x / 2, y / 2, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
    else:
        warp = cv2.remap(grey.full, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
    usable = np.full_like(grey.full, 255) if mask is None else mask
    valid = cv2.remap(usable, x, y, cv2.INTER_NEAREST)
    return warp, cv2.erode(valid, np.ones((_EDGE + 1,) * 2, np.uint8))
