"""The tracker: frames in, bearings out."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path

import cv2
import numpy as np

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.geometry.camera import Camera
from vslam_observer_ros.measurements import (
    MAX_FRAME_GAP,
    SECOND,
    Bearings,
    Frame,
    Keypoints,
    Motion,
    Skipped,
)
from vslam_observer_ros.parameters.calibration import declared_calibration
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.timing.stamps import Order, StampGuard
from vslam_observer_ros.tracker import features
from vslam_observer_ros.tracker.background import Background
from vslam_observer_ros.tracker.features import Grey
from vslam_observer_ros.tracker.follower import QUICK, SLOW, Follower, Image
from vslam_observer_ros.tracker.images import MAX_PIXELS, Picture
from vslam_observer_ros.tracker.keypoints import Describer
from vslam_observer_ros.tracker.pace import Pace
from vslam_observer_ros.tracker.survey import Surveyor

WRONG_SIZE = "the calibration is for"
_REFILL_BELOW = 0.85  # of the wanted number of features
_REFILL_PERIOD = SECOND // 7  # a bare scene is searched no more often than this
_SLOW_FEATURES = 2  # times as many in slow video
_MOSTLY_STILL = 0.7  # of the first features, or else those that move are dropped
_ID_PERIOD = 50_000  # nanoseconds; no tracker finds features faster than one in this time


class Tracker:
    """Follows corners with Lucas-Kanade. It needs a calibration before the first frame."""

    def __init__(self, parameters: Parameters) -> None:
        file = declared_calibration(parameters)
        self.camera = file.camera if file else None
        self._calibration = parameters.camera
        self.drops: Counter[str] = Counter()
        self._settings = parameters.tracker
        self._mask = _read_mask(parameters.camera.mask)
        self._guard = StampGuard("image", self.drops, leap=2.5)
        self.pace = Pace(parameters.tracker.min_rate, parameters.tracker.max_rate)
        self._picture: Picture | None = None
        self._image: Image | None = None
        self._follower = Follower(parameters.tracker.window)
        self._interval = 1  # between the last two images
        self._searched = self._next_id = 0
        self._unvetted = False  # the features were found with no earlier frame to compare
        self._describer: Describer | None = None
        if parameters.map.recognise or parameters.map.imagery:
            self._describer = Describer(parameters.map.recognise)
        self._surveyor = Surveyor() if parameters.map.dense else None
        self._search: Callable[[], None] | None = None

    def calibrate(self, camera: Camera) -> None:
        """Takes the camera of CameraInfo, unless a file has given one."""
        if not self._calibration.calibration:
            self.camera = camera

    def track_or_drop(self, frame: Frame) -> Bearings | Skipped | None:
        """Like :meth:`track`, but an unusable frame is only counted."""
        try:
            return self.track(frame)
        except InputError as error:
            self.drops[f"image: {error}"] += 1
            return None

    def track(self, frame: Frame) -> Bearings | Skipped | None:
        """None for a frame that is to have no pose. An unusable one raises InputError."""
        self.finish_frame()
        if self._guard.judge(frame.stamp) is Order.DROP or self.pace.is_too_soon(frame.stamp):
            return None
        if self._image and self.pace.shows_nothing_new(frame.stamp):
            return Skipped(frame.stamp, self._image.stamp)
        bits, window = (self._picture.bits, self._picture.window) if self._picture else (8, None)
        picture = Picture(frame, bits, self._settings.max_pixels, window)
        old, new, follower = self._image, self._shrunk(picture), self._follower
        interval = frame.stamp - (old.stamp if old else 0)
        period = self.pace.since_last_frame(frame.stamp)
        if old is None:
            # Ids start from the clock, so that a restarted tracker repeats none still in use.
            self._next_id = frame.stamp // _ID_PERIOD % 2**31

        before, ease, wanted = None, 0.0, self._settings.features
        is_recent = 0 < interval <= MAX_FRAME_GAP * SECOND
        if old and old.grey.full.shape == new.grey.full.shape and is_recent:
            before = old.grey if period < SLOW else None
            wanted *= _SLOW_FEATURES if period > SLOW else 1
            if len(follower) and new.grey.repeats(old.grey):
                before = None  # it repeats itself, and so will its bearings, for egomotion to judge
            elif len(follower):
                ease = follower.follow(old, new, self._interval, period)
        else:
            follower.keep(np.zeros(len(follower), bool))
        if self._unvetted and before:
            self._vet(before, new.grey)
        few = len(follower) < _REFILL_BELOW * wanted
        if few and not 0 <= frame.stamp - self._searched < _REFILL_PERIOD:
            self._searched = frame.stamp
            self._search = partial(self._refill, before, new, picture, wanted)
            if period >= QUICK or not len(follower):  # or else the next frame is soon enough
                self.finish_frame()
        if self._describer:
            self._describer.keep(new, interval)
        self.pace.tracked(frame.stamp, ease)
        self._picture, self._image, self._interval = picture, new, interval
        return self._bearings(new)

    def _bearings(self, image: Image) -> Bearings:
        follower = self._follower
        rows = follower.pixels[:, 1] / len(image.grey.full) - 0.5
        return Bearings(
            image.stamp, follower.ids, follower.directions, follower.colours,
            image.camera.pixel_angle, rows,
        )  # fmt: skip

    def finish_frame(self) -> None:
        """Finds the features that the last frame lacked, so that the next need not wait for it.

        The results are the same whether or not this is called.
        """
        search, self._search = self._search, None
        if search:
            search()

    def describe(self, motion: Motion) -> Keypoints | None:
        """The keypoints of a motion's frame, every second or two."""
        return self._describer.describe(motion) if self._describer else None

    def survey(self) -> Bearings | None:
        """More corners of the last frame, for the map, every second or two."""
        surveyor, image, follower = self._surveyor, self._image, self._follower
        if not (surveyor and image and self._picture):
            return None
        self.finish_frame()
        if not surveyor.is_due(image.stamp, follower.ids, follower.pixels):
            return None
        return surveyor.survey(image, follower.ids, follower.pixels, self._picture.colour)

    def overlay(self, side: int | None = None) -> Array | None:
        """The last frame in BGR, with features in red and their flow in yellow as in the paper.

        It has the frame's own size, unless that is longer than ``side``.
        """
        if (picture := self._picture) is None or self._image is None:
            return None
        if picture.reduction > 1 and side is None:
            picture = Picture(picture.frame, picture.bits)
        image = picture.colour
        while side and max(image.shape) >= 2 * side:  # which is far quicker than in one step
            image = cv2.resize(image, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
        shrink = min((side or np.inf) / max(image.shape), 1.0)
        image = cv2.resize(image, None, fx=shrink, fy=shrink)
        scale, pixels = len(image) / len(self._image.grey.full), self._follower.pixels
        ends = np.stack([pixels, pixels - self._follower.flow], axis=1) * scale
        lines, width = np.round(ends).astype(np.int32), max(round(scale), 1)
        cv2.polylines(image, list(lines), False, (0, 255, 255), width, cv2.LINE_AA)
        for centre in lines[:, 0].tolist():
            cv2.circle(image, centre, 4 * width, (0, 0, 255), width)
        return image

    def _shrunk(self, picture: Picture) -> Image:
        """A picture, halved until it fits ``tracker.max_pixels``."""
        camera, grey, shrink = self._camera_for(*picture.size), Grey(picture.grey), 1
        while grey.full.size > self._settings.max_pixels:
            grey, shrink = Grey(grey.half), 2 * shrink
        step = picture.reduction * shrink
        mask = None if self._mask is None else self._mask[::step, ::step]
        return Image(picture.frame.stamp, grey, _smaller(camera, picture.reduction, shrink), mask)

    def _camera_for(self, width: int, height: int) -> Camera:
        if self.camera is None:
            raise InputError("no calibration yet: publish camera_info or set camera.calibration")
        if not (self.camera.width and self.camera.height):
            self.camera = replace(self.camera, width=width, height=height)
        if (self.camera.width, self.camera.height) != (width, height):
            x, y = width / self.camera.width, height / self.camera.height
            if not self._calibration.rescale:
                resized = (
                    ", or set camera.rescale if they were only resized"
                    if abs(x / y - 1) < 0.01
                    else ""
                )
                raise InputError(
                    f"{WRONG_SIZE} {self.camera.width}x{self.camera.height} but the images are "
                    f"{width}x{height}; calibrate at the size in use{resized}"
                )
            self.camera = self.camera.scaled(x, y)
        if self._mask is not None and self._mask.shape != (height, width):
            raise InputError(f"camera.mask must be {width}x{height}, like the images")
        return self.camera

    def _vet(self, before: Grey, grey: Grey) -> None:
        """Drops the first features that move, if they are many."""
        still, self._unvetted = Background(before, grey).holds(self._follower.pixels), False
        if still.sum() < _MOSTLY_STILL * len(still):
            self._follower.keep(still)
            self._searched = 0

    def _refill(self, before: Grey | None, image: Image, picture: Picture, wanted: int) -> None:
        follower, grey = self._follower, image.grey
        is_still = Background(before, grey).holds if before else None
        new = features.detect(grey, follower.pixels, wanted, image.mask, follower.margin, is_still)
        self._unvetted = before is None
        if len(new):
            ids = np.arange(self._next_id, self._next_id + len(new), dtype=np.uint32)
            self._next_id += len(new)
            follower.add(image, new, ids, features.colours(picture.colour, grey, new))


@lru_cache(maxsize=4)
def _smaller(camera: Camera, reduction: int, shrink: int) -> Camera:
    """A JPEG's decoder bins its pixels, and a pyramid keeps every other."""
    return camera.scaled(1 / reduction, 1 / reduction).subsampled(shrink)


def _read_mask(path: str) -> Array | None:
    if not path:
        return None
    try:
        mask = cv2.imread(path, cv2.IMREAD_GRAYSCALE) if Path(path).is_file() else None
    except cv2.error:  # it is too large to hold
        mask = None
    if mask is None or mask.size > MAX_PIXELS:
        raise InputError(
            f"camera.mask: cannot read {path} as an image of up to {MAX_PIXELS // 10**6} megapixels"
        )
    return np.where(mask > 127, 255, 0).astype(np.uint8)
