"""H.264 as a live camera encodes it."""

from fractions import Fraction

import av

from vslam_observer_ros.geometry.arrays import Array


class Encoder:
    """No reordering and no delay, so that each picture in gives one packet out."""

    def __init__(self, size: tuple[int, int], rate: float, **options: str) -> None:
        encoder = av.CodecContext.create("libx264", "w")
        assert isinstance(encoder, av.VideoCodecContext)
        encoder.width, encoder.height = size
        encoder.pix_fmt, encoder.thread_count = "yuv420p", 1
        encoder.time_base = 1 / Fraction(rate).limit_denominator(1001)
        encoder.options = {"preset": "superfast", "tune": "zerolatency", **options}
        self._encoder, self._count = encoder, 0
        self._decoder = av.CodecContext.create("h264", "r")
        self._decoder.thread_count = 1

    def encode(self, image: Array) -> bytes:
        """The packet of the next grey or BGR image."""
        picture = av.VideoFrame.from_ndarray(image, format=_format(image))
        picture.pts, self._count = self._count, self._count + 1
        return b"".join(map(bytes, self._encoder.encode(picture)))

    def degrade(self, image: Array) -> Array:
        """The next image as a receiver of the stream gets it."""
        (picture,) = self._decoder.decode(av.Packet(self.encode(image)))
        return picture.to_ndarray(format=_format(image))


def _format(image: Array) -> str:
    return "gray" if image.ndim == 2 else "bgr24"
