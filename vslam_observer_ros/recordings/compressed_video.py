"""H.264 and H.265 in a bag, where each message holds one packet."""

import re
from collections.abc import Iterator
from typing import Any

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.measurements import Frame
from vslam_observer_ros.messages import decode
from vslam_observer_ros.tracker.images import MAX_PIXELS

_CODECS = {"h264": r"[hx]\.?264|avc", "hevc": r"[hx]\.?265|hevc"}


class Images:
    """Turns one topic's messages into frames, whether each is a picture or a packet of video."""

    def __init__(self) -> None:
        self._decoder: Any = None

    def frames(self, message: Any) -> Iterator[Frame]:
        """The frames that a message completes."""
        named = getattr(message, "format", "") or getattr(message, "encoding", "")
        codec = next((c for c, pattern in _CODECS.items() if re.search(pattern, named, re.I)), None)
        if codec is None:
            if hasattr(message, "pts"):
                raise InputError(f"video in {named!r} is not supported; record H.264 or H.265")
            yield decode.image(message)
            return
        import av  # slow to import

        if self._decoder is None:
            self._decoder = av.CodecContext.create(codec, "r")
            self._decoder.thread_count = 1  # frame threads would each hold a frame back
            self._decoder.options = {"max_pixels": str(MAX_PIXELS)}
        packet = av.Packet(bytes(message.data))
        packet.pts = stamp = decode.stamp(message)
        try:
            pictures = self._decoder.decode(packet)
        except av.FFmpegError:
            raise InputError(
                f"a packet of video cannot be decoded, or is over the limit of "
                f"{MAX_PIXELS // 10**6} megapixels"
            ) from None
        for picture in pictures:
            yield Frame.from_pixels(picture.pts or stamp, picture.to_ndarray(format="bgr24"))
