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
from vslam_observer_ros.measurements import SECOND, Bearings, Frame, Keypoints, Motion
from vslam_observer_ros.parameters.calibration import declared_calibration
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.stamps import Order, StampGuard
from vslam_observer_ros.tracker import features, homography
from vslam_observer_ros.tracker.background import Background
from vslam_observer_ros.tracker.features import Grey
from vslam_observer_ros.tracker.images import Picture
from vslam_observer_ros.tracker.keypoints import Describer
from vslam_observer_ros.tracker.survey import Surveyor
from vslam_observer_ros.tracker.templates import Templates
from vslam_observer_ros.tracker.throttle import Throttle

WRONG_SIZE = "the calibration is for"
_REFILL_BELOW = 0.85  # of the wanted number of features
_REFILL_PERIOD = SECOND // 7  # a bare scene is searched no more often than this
_MAX_GAP = 4 * SECOND  # across more, little of the ground is still in view
_SLOW = SECOND * 15 // 100  # between frames, from which patches change shape and more are needed
_SLOW_FEATURES = 2  # times as many
_FOLLOWED, _LOST = 0.7, 0.25  # shares of the features: enough in a large step, and too few in any
_MATCH_PERIOD = SECOND // 2  # descriptors are slow, and are tried no more often than this
_QUICK, _USUAL_WIDTH = SECOND // 18, 640  # between frames; a narrower image moves fewer pixels
_EPIPOLAR_PIXELS = 1.0


class Tracker:
    """Follows corners with Lucas-Kanade. It needs a calibration before the first frame."""

    def __init__(self, parameters: Parameters) -> None:
        file = declared_calibration(parameters)
        self.camera = file.camera if file else None
        self._calibration = parameters.camera
        self.drops: Counter[str] = Counter()
        self._settings = parameters.tracker
        self._margin = parameters.tracker.window // 2 + 1
        self._mask = _read_mask(parameters.camera.mask)
        self._guard = StampGuard("image", self.drops, leap=2.5)
        self._throttle = Throttle(parameters.tracker.max_rate)
        self._picture: Picture | None = None
        self._grey = Grey(np.zeros((0, 0), np.uint8))
        self._shrink = self._reduction = 1  # of the image: after decoding, and in it
        self._stamp = self._searched = self._matched = self._next_id = 0
        self._unvetted = False  # the features were found with no earlier frame to compare
        self._interval = 1
        self._ids = np.zeros(0, np.uint32)
        self._colours = np.zeros(0, np.uint32)
        self._pixels: Array = np.zeros((0, 2), np.float32)
        self._flow: Array = np.zeros((0, 2), np.float32)
        self._directions = np.zeros((0, 3))
        self._templates = Templates()
        self._describer = Describer() if parameters.map.recognise else None
        self._surveyor = Surveyor() if parameters.map.dense else None
        self._search: Callable[[], None] | None = None

    def calibrate(self, camera: Camera) -> None:
        """Takes the camera of CameraInfo, unless a file has given one."""
        if not self._calibration.calibration:
            self.camera = camera

    def track_or_drop(self, frame: Frame) -> Bearings | None:
        """Like :meth:`track`, but an unusable frame is only counted."""
        try:
            return self.track(frame)
        except InputError as error:
            self.drops[f"image: {error}"] += 1
            return None

    def track(self, frame: Frame) -> Bearings | None:
        """The frame's bearings, or None if it is skipped. An unusable frame raises InputError."""
        self.finish_frame()
        if self._guard.judge(frame.stamp) is Order.DROP:
            return None
        interval = frame.stamp - self._stamp
        if self._throttle.skips(frame.stamp):
            return None
        bits = self._picture.bits if self._picture else 8
        picture = Picture(frame, bits, self._settings.max_pixels)
        camera = self._camera_of(picture)
        grey, self._shrink, self._reduction = Grey(picture.grey), 1, picture.reduction
        while grey.full.size > self._settings.max_pixels:
            grey, self._shrink = Grey(grey.half), 2 * self._shrink

        if self._picture is None:
            # Ids start from the clock, so that a restarted tracker repeats none still in use.
            self._next_id = frame.stamp // 50_000 % 2**31
        follows = grey.full.shape == self._grey.full.shape and 0 < interval <= _MAX_GAP
        before = self._grey if follows and interval < _SLOW else None
        if not follows:
            self._keep(np.zeros(len(self._ids), bool))
        if follows and len(self._ids) and grey.repeats(self._grey):
            before = None  # it repeats itself, and so will its bearings, for egomotion to judge
        elif len(self._ids):
            self._follow(grey, camera, frame.stamp)
        if self._unvetted and before:
            self._vet(before, grey)
        wanted = self._settings.features * (_SLOW_FEATURES if interval > _SLOW else 1)
        wanted = wanted if follows else self._settings.features
        few = len(self._ids) < _REFILL_BELOW * wanted
        if few and not 0 <= frame.stamp - self._searched < _REFILL_PERIOD:
            self._searched = frame.stamp
            self._search = partial(self._refill, before, grey, picture, camera, wanted)
            if interval >= _QUICK or not len(self._ids):  # or else the next frame is soon enough
                self.finish_frame()
        if self._describer and self._describer.is_due(frame.stamp):
            self._describer.keep(frame.stamp, grey, *self._shrunk(camera), interval)
        self._picture, self._grey = picture, grey
        self._stamp, self._interval = frame.stamp, interval
        return self._bearings(camera)

    def _bearings(self, camera: Camera) -> Bearings:
        pixel_angle = camera.pixel_angle * self._shrink
        rows = self._pixels[:, 1] / len(self._grey.full) - 0.5
        return Bearings(self._stamp, self._ids, self._directions, self._colours, pixel_angle, rows)

    def finish_frame(self) -> None:
        """Finds the features that the last frame lacked, so that the next need not wait for it.

        The results are the same whether or not this is called.
        """
        search, self._search = self._search, None
        if search:
            search()

    def describes(self, stamp: int) -> bool:
        """Whether :meth:`describe` may have something to say of this frame."""
        return bool(self._describer and self._describer.is_due(stamp))

    def describe(self, motion: Motion) -> Keypoints | None:
        """The keypoints of a motion's frame, every second or two."""
        return self._describer.describe(motion) if self._describer else None

    def survey(self) -> Bearings | None:
        """More corners of the last frame, for the map, every second or two."""
        if not ((surveyor := self._surveyor) and self._picture):
            return None
        self.finish_frame()
        if not surveyor.is_due(self._stamp, self._ids, self._pixels):
            return None
        images, camera = (self._grey, self._picture.colour), self._camera_of(self._picture)
        return surveyor.survey(self._bearings(camera), self._pixels, *images, *self._shrunk(camera))

    def _shrunk(self, camera: Camera) -> tuple[Camera, Array | None]:
        return _smaller(camera, self._shrink), self._shrunk_mask()

    def _shrunk_mask(self) -> Array | None:
        step = self._shrink * self._reduction
        return None if self._mask is None else self._mask[::step, ::step]

    def overlay(self) -> Array | None:
        """The last frame in BGR, with features in red and their flow in yellow as in the paper."""
        if (picture := self._picture) is None:
            return None
        if picture.reduction > 1:  # the overlay has the frame's own size
            picture = Picture(picture.frame, picture.bits)
        image = picture.colour.copy()
        scale = self._shrink * self._reduction
        ends = np.stack([self._pixels, self._pixels - self._flow], axis=1) * scale
        lines = np.round(ends).astype(np.int32)
        cv2.polylines(image, list(lines), False, (0, 255, 255), scale, cv2.LINE_AA)
        for centre in lines[:, 0].tolist():
            cv2.circle(image, centre, 4 * scale, (0, 0, 255), scale, cv2.LINE_AA)
        return image

    def _camera_of(self, picture: Picture) -> Camera:
        """The camera of a picture as it was decoded."""
        if self.camera is None:
            raise InputError("no calibration yet: publish camera_info or set camera.calibration")
        width, height = picture.size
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
        return _smaller(self.camera, picture.reduction)

    def _follow(self, grey: Grey, camera: Camera, stamp: int) -> None:
        # Each feature starts from its last flow, so a shallow search usually does.
        window, interval = self._settings.window, stamp - self._stamp
        guess = self._pixels + self._flow * min(interval / max(self._interval, 1), 4.0)
        expected = features.in_view(guess, grey.full, self._margin).sum()
        narrowing = min(grey.full.shape[1] / _USUAL_WIDTH, 1.0)
        quick = interval * narrowing < _QUICK and interval < _SLOW and self._flow.any()
        for levels in (0, features.DEEP) if quick else (features.DEEP,):
            moved, good = features.follow(self._grey, grey, self._pixels, guess, window, levels)
            good = self._plausible(moved, good, grey, camera)
            if good.sum() >= 0.9 * expected:
                break
        if interval > _SLOW or good.sum() < _LOST * expected:
            moved, good = self._follow_far(grey, camera, stamp, moved, good)
        if (mask := self._shrunk_mask()) is not None:
            column, row = moved[good].astype(int).T
            good[good] = mask[row, column] > 0
        self._flow, self._pixels = moved - self._pixels, moved
        self._keep(good)
        if good.any():
            self._pixels, alike = self._templates.refine(grey.full, self._pixels)
            self._directions = camera.bearings(self._pixels * self._shrink)
            if not alike.all():
                self._keep(alike)

    def _follow_far(
        self, grey: Grey, camera: Camera, stamp: int, moved: Array, good: Array
    ) -> tuple[Array, Array]:
        """LK again, after the homography of those it followed, or else that of descriptors."""
        first = self._after(
            homography.of_step(self._pixels[good], moved[good], grey.full), grey, camera
        )
        tries = [first] if first else []
        short = not first or first[2].sum() < _FOLLOWED * first[3]
        if short and abs(stamp - self._matched) >= _MATCH_PERIOD:
            self._matched = stamp
            H = homography.by_descriptors(self._grey.full, grey.full)
            tries += filter(None, [self._after(H, grey, camera)])
        if not tries:  # across a long gap, LK alone matches the wrong patches
            return moved, good & (stamp - self._stamp < _MATCH_PERIOD)
        H, moved, good, _ = max(tries, key=lambda attempt: attempt[2].sum())
        self._templates.deform(homography.jacobians(H, self._pixels))
        return moved, good

    def _after(
        self, H: Array | None, grey: Grey, camera: Camera
    ) -> tuple[Array, Array, Array, int] | None:
        """H, where the features went under it, which were found, and how many were in view."""
        if H is None:
            return None
        guess = homography.moved(H, self._pixels)
        inside = features.in_view(guess, grey.full, self._margin)
        moved, good = features.follow_warped(self._grey, grey, H, guess, self._settings.window)
        return H, moved, self._plausible(moved, good & inside, grey, camera), int(inside.sum())

    def _plausible(self, moved: Array, good: Array, grey: Grey, camera: Camera) -> Array:
        good = good & features.in_view(moved, grey.full, self._margin)
        directions = camera.bearings(moved[good] * self._shrink)
        tolerance = _EPIPOLAR_PIXELS * camera.pixel_angle * self._shrink
        good[good] = features.rigid(self._directions[good], directions, tolerance)
        return good

    def _vet(self, before: Grey, grey: Grey) -> None:
        """Drops the first features that move, if they are many."""
        still, self._unvetted = Background(before, grey).holds(self._pixels), False
        if still.sum() < _FOLLOWED * len(still):
            self._keep(still)
            self._searched = 0

    def _keep(self, which: Array) -> None:
        self._ids, self._colours = self._ids[which], self._colours[which]
        self._pixels, self._flow = self._pixels[which], self._flow[which]
        self._directions = self._directions[which]
        self._templates.keep(which)

    def _refill(
        self, before: Grey | None, grey: Grey, picture: Picture, camera: Camera, wanted: int
    ) -> None:
        mask = self._shrunk_mask()
        is_still = Background(before, grey).holds if before else None
        new = features.detect(grey, self._pixels, wanted, mask, self._margin, is_still)
        self._unvetted = before is None
        if not len(new):
            return
        colours = features.colours(picture.colour, new * self._shrink)
        flow = np.zeros_like(new)
        if len(self._ids):  # a newcomer moves like its nearest neighbour
            flow = self._flow[features.nearest(new, self._pixels)]
        ids = np.arange(self._next_id, self._next_id + len(new), dtype=np.uint32)
        self._next_id += len(new)
        self._templates.add(grey.full, new)
        self._ids = np.concatenate([self._ids, ids])
        self._colours = np.concatenate([self._colours, colours])
        self._pixels = np.concatenate([self._pixels, new])
        self._flow = np.concatenate([self._flow, flow])
        self._directions = np.concatenate([self._directions, camera.bearings(new * self._shrink)])


@lru_cache(maxsize=4)
def _smaller(camera: Camera, times: int) -> Camera:
    return camera if times == 1 else camera.scaled(1 / times, 1 / times)


def _read_mask(path: str) -> Array | None:
    if not path:
        return None
    mask = cv2.imread(path, cv2.IMREAD_GRAYSCALE) if Path(path).is_file() else None
    if mask is None:
        raise InputError(f"camera.mask: cannot read {path} as an image")
    return np.where(mask > 127, 255, 0).astype(np.uint8)
