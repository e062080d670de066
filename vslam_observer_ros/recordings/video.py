"""Video files, through PyAV."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import av

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.measurements import SECOND, Frame
from vslam_observer_ros.tracker.images import MAX_PIXELS


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        # Through a file object and with no protocols, so that a playlist can name no other source.
        with (
            path.open("rb") as file,
            av.open(
                file, "r", options={"protocol_whitelist": "none"}, metadata_errors="replace"
            ) as container,
        ):
            yield container
    except (av.FFmpegError, OSError) as error:
        with path.open("rb") as file:
            is_mp4 = file.read(8)[4:] == b"ftyp"
        if is_mp4:
            raise InputError(
                f"{path} is an MP4 without a usable index: it is cut short or damaged; "
                "copy it from the aircraft again"
            ) from None
        raise InputError(f"{path} is not a bag, a data set or a video: {error.strerror}") from None


def _time(item: Any) -> int:
    return int(item.pts * item.time_base * SECOND)


class Video:
    """A file's first video stream and its data tracks. Times are nanoseconds into the file."""

    def __init__(self, path: Path, note: Callable[[str], None]) -> None:
        self._path, self._note = path, note
        with _opened(path) as container:
            stream = next(iter(container.streams.video), None)
            if stream is None or stream.codec_context is None:
                raise InputError(f"{path} holds no video that can be decoded")
            self.size: tuple[int, int] = stream.codec_context.width, stream.codec_context.height
            self.count: int | None = stream.frames or None
            self.duration: int = (container.duration or 0) * SECOND // av.time_base
            self.tags: dict[str, str] = dict(container.metadata)
            self.data_tracks: list[int] = [
                track.index for track in container.streams if track.type == "data"
            ]
            self.description = (
                f"video ({stream.codec_context.name}, "
                f"{self.size[0]}x{self.size[1]}, {self.count or '?'})"
            )
        if self.size[0] * self.size[1] > MAX_PIXELS:
            raise InputError(f"{path} is over the limit of {MAX_PIXELS // 10**6} megapixels")

    def limit(self, pixels: int) -> None:
        """Makes the frames a whole number of times smaller, so that they have at most so many."""
        factor = math.ceil(math.sqrt(self.size[0] * self.size[1] / pixels))
        self.size = self.size[0] // factor, self.size[1] // factor

    def frames(self) -> Iterator[Frame]:
        """The frames that can be decoded, stamped with their time in the file."""
        count = 0
        for packet in self._packets(None):
            try:
                pictures = packet.decode()
            except av.FFmpegError:
                continue
            for picture in pictures:
                if picture.pts is not None:
                    count += 1
                    picture.time_base = packet.stream.time_base
                    pixels = picture.reformat(
                        *self.size, "bgr24", interpolation="AREA"
                    ).to_ndarray()
                    yield Frame.from_pixels(_time(picture), pixels)
        if count < (self.count or 0) - 2:
            self._note(
                f"{self._path.name} is cut short or damaged: {count} of its "
                f"{self.count} frames can be read"
            )

    def samples(self, track: int) -> Iterator[tuple[int, bytes]]:
        """The time and bytes of each sample of a data track."""
        for packet in self._packets(track):
            if packet.size:
                yield 0 if packet.pts is None else _time(packet), bytes(packet)

    def _packets(self, track: int | None) -> Iterator[Any]:
        with _opened(self._path) as container:
            container.streams.video[0].thread_type = "AUTO"
            try:
                yield from container.demux(
                    container.streams.video[0] if track is None else container.streams[track]
                )
            except (av.FFmpegError, IndexError):
                self._note(f"{self._path.name} is damaged; using the part before the damage")
