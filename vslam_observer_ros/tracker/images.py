"""Frames to grey and colour pixels, copying as little as the encoding allows."""

import re
import struct
from functools import cached_property

import cv2
import numpy as np

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.measurements import COMPRESSED, Frame

MAX_PIXELS = 64_000_000
MIN_SIDE = 32
# A thermal camera's counts lie in a narrow band, far from zero.
_NARROW, _LEAST_SPAN = 0.25, 128.0  # a share of the darkest count; and counts, or noise would show
_BLACK_AND_WHITE, _STRIDE = (0.5, 99.5), 8  # percentiles, of every so many pixels
_STEADY = 0.02  # of the way to a frame's own band; LK takes brightness to be constant

# Layout: channels, conversion to grey, conversion to BGR. None is no conversion.
# OpenCV names a Bayer pattern from its second row and column, and ROS from its first.
_LAYOUTS: dict[str, tuple[int, int | None, int | None]] = {
    "mono": (1, None, cv2.COLOR_GRAY2BGR),
    "bgr": (3, cv2.COLOR_BGR2GRAY, None),
    "rgb": (3, cv2.COLOR_RGB2GRAY, cv2.COLOR_RGB2BGR),
    "bgra": (4, cv2.COLOR_BGRA2GRAY, cv2.COLOR_BGRA2BGR),
    "rgba": (4, cv2.COLOR_RGBA2GRAY, cv2.COLOR_RGBA2BGR),
    "bayer_rggb": (1, cv2.COLOR_BayerBG2GRAY, cv2.COLOR_BayerBG2BGR),
    "bayer_bggr": (1, cv2.COLOR_BayerRG2GRAY, cv2.COLOR_BayerRG2BGR),
    "bayer_gbrg": (1, cv2.COLOR_BayerGR2GRAY, cv2.COLOR_BayerGR2BGR),
    "bayer_grbg": (1, cv2.COLOR_BayerGB2GRAY, cv2.COLOR_BayerGB2BGR),
    "uyvy": (2, cv2.COLOR_YUV2GRAY_UYVY, cv2.COLOR_YUV2BGR_UYVY),
    "yuyv": (2, cv2.COLOR_YUV2GRAY_YUY2, cv2.COLOR_YUV2BGR_YUY2),
    "nv21": (1, cv2.COLOR_YUV2GRAY_NV21, cv2.COLOR_YUV2BGR_NV21),
    "nv12": (1, cv2.COLOR_YUV2GRAY_NV12, cv2.COLOR_YUV2BGR_NV12),
}
_ALIASES = {
    "8UC1": "mono8", "8UC3": "bgr8", "8UC4": "bgra8",
    "16UC1": "mono16", "16UC3": "bgr16", "16UC4": "bgra16",
    "yuv422": "uyvy8", "uyvy": "uyvy8", "yuv422_yuy2": "yuyv8", "yuyv": "yuyv8",
    "nv21": "nv218", "nv12": "nv128",
}  # fmt: skip
_ENCODING = re.compile(f"({'|'.join(_LAYOUTS)})(8|16)")
_JPEG_SIZE_MARKERS = {*range(0xC0, 0xD0)} - {0xC4, 0xC8, 0xCC}


def is_supported(encoding: str) -> bool:
    """Whether :class:`Picture` decodes this sensor_msgs encoding."""
    return bool(_ENCODING.fullmatch(_ALIASES.get(encoding, encoding)))


class Picture:
    """A decoded frame. ``bits`` is the most that earlier 16-bit frames of the stream have used.

    ``window`` is the black and the white of such a stream, if it uses little of its range.
    A JPEG of over ``max_pixels`` is decoded at half its ``size``, which is quicker.
    """

    def __init__(
        self, frame: Frame, bits: int = 8, max_pixels: int = MAX_PIXELS, window: Array | None = None
    ) -> None:
        self.frame, self.bits, self.window = frame, bits, window
        self.size, self.reduction = (frame.width, frame.height), 1
        self._bytes = np.frombuffer(frame.data, np.uint8)
        self._compressed = frame.encoding == COMPRESSED
        if self._compressed:
            self.size = width, height = _compressed_size(self._bytes.data)
            _check_size(width, height)
            if self._bytes[0] == 0xFF and width * height > max_pixels and not (width | height) % 2:
                self.reduction = 2
            self.grey = self._decode(cv2.IMREAD_GRAYSCALE)
            return
        _check_size(frame.width, frame.height)
        parts = _ENCODING.fullmatch(_ALIASES.get(frame.encoding, frame.encoding))
        if not parts:
            raise InputError(
                f"image encoding {frame.encoding!r} is not supported; use mono8 or bgr8"
            )
        channels, to_grey, self._to_colour = _LAYOUTS[parts[1]]
        planar = parts[1].startswith("nv")
        if (planar and frame.height % 2) or ((planar or channels == 2) and frame.width % 2):
            raise InputError(f"a {frame.encoding} image cannot be {frame.width}x{frame.height}")
        rows = frame.height * 3 // 2 if planar else frame.height
        self._pixels = self._narrow(self._view(frame, rows, channels, int(parts[2]) // 8))
        self.grey = self._pixels if to_grey is None else cv2.cvtColor(self._pixels, to_grey)

    @cached_property
    def colour(self) -> Array:
        """The BGR image, decoded only if asked for."""
        if self._compressed:
            return self._decode(cv2.IMREAD_COLOR)
        if self._to_colour is None:
            return self._pixels
        return cv2.cvtColor(self._pixels, self._to_colour)

    def _decode(self, flags: int) -> Array:
        flags |= cv2.IMREAD_REDUCED_GRAYSCALE_2 * (self.reduction > 1)  # for colour too
        image = cv2.imdecode(
            self._bytes, flags | cv2.IMREAD_ANYDEPTH | cv2.IMREAD_IGNORE_ORIENTATION
        )
        if image is None:
            raise InputError("a compressed image is damaged")
        return self._narrow(image)

    def _view(self, frame: Frame, rows: int, channels: int, depth: int) -> Array:
        row_bytes = frame.width * channels * depth
        step = frame.step or row_bytes
        if step < row_bytes or len(self._bytes) < rows * step:
            raise InputError(
                f"a {frame.width}x{frame.height} {frame.encoding} image does not fit its "
                f"{len(self._bytes)} bytes with step {frame.step}"
            )
        pixels = self._bytes[: rows * step].reshape(rows, step)[:, :row_bytes]
        if depth == 2:
            pixels = np.ascontiguousarray(pixels).view(">u2" if frame.big_endian else "<u2")
        return pixels if channels == 1 else pixels.reshape(rows, frame.width, channels)

    def _narrow(self, pixels: Array) -> Array:
        """16 bits to 8. Many sensors fill only the low 10 or 12, so the shift follows the data."""
        if pixels.itemsize == 1:
            return pixels
        used = pixels[..., :3] if pixels.ndim == 3 else pixels
        self.bits = max(self.bits, int(used.max()).bit_length())
        span = np.percentile(used[::_STRIDE, ::_STRIDE], _BLACK_AND_WHITE)
        is_thermal = pixels.ndim == 2 and span[1] - span[0] < _NARROW * span[0]
        if self.window is None and not is_thermal:
            return (pixels >> (self.bits - 8)).astype(np.uint8)
        before = span if self.window is None else self.window
        shifted = span[0] > before[1] or span[1] < before[0]  # as when it recalibrates
        self.window = low, high = span if shifted else before + _STEADY * (span - before)
        gain = 255.0 / max(high - low, _LEAST_SPAN)
        return np.clip((pixels - np.float32(low)) * np.float32(gain), 0, 255).astype(np.uint8)


def _check_size(width: int, height: int) -> None:
    if min(width, height) < MIN_SIDE or width * height > MAX_PIXELS:
        raise InputError(
            f"an image of {width}x{height} is outside the limits of {MIN_SIDE} px a side "
            f"and {MAX_PIXELS // 10**6} megapixels"
        )


def _compressed_size(data: memoryview) -> tuple[int, int]:
    """Width and height from the header, so that a huge image is refused before it is decoded."""
    try:
        if data[:4].tobytes() == b"\x89PNG":
            width, height = struct.unpack_from(">II", data, 16)
            return width, height
        at = 2 if data[:2].tobytes() == b"\xff\xd8" else len(data)
        while True:
            _, marker, length, _, height, width = struct.unpack_from(">BBHBHH", data, at)
            if marker in _JPEG_SIZE_MARKERS:
                return width, height
            at += 1 if marker == 0xFF else 2 + length
    except struct.error:
        raise InputError("a compressed image is neither a whole JPEG nor a PNG") from None
