"""Video files, through PyAV."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import accumulate, islice
from pathlib import Path
from typing import Any

import av
import numpy as np

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.measurements import SECOND, Frame
from vslam_observer_ros.tracker.images import MAX_PIXELS

_EARLY = 4 * SECOND  # within which a data track must show its kind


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


def _main_stream(container: Any) -> Any:
    """The largest video that is not a cover picture."""
    streams = [stream for stream in container.streams.video if stream.codec_context]
    moving = [stream for stream in streams if stream.frames > 1 or stream.average_rate] or streams
    return max(moving, key=lambda s: s.codec_context.width * s.codec_context.height, default=None)


class Video:
    """A file as a player shows it: upright, and timed in nanoseconds from its first frame."""

    def __init__(self, path: Path, note: Callable[[str], None]) -> None:
        self.path, self._note = path, note
        with _opened(path) as container:
            if (stream := _main_stream(container)) is None:
                raise InputError(f"{path} holds no video that can be decoded")
            width, height = stream.codec_context.width, stream.codec_context.height
            self._index: int = stream.index
            self.count: int | None = stream.frames or None
            self.duration: int = (container.duration or 0) * SECOND // av.time_base
            self.tags: dict[str, str] = dict(container.metadata)
            self.data_tracks, self.subtitle_tracks = (
                [track.index for track in container.streams if track.type == kind]
                for kind in ("data", "subtitle")
            )
            self._counts = [each.frames or None for each in container.streams]
            self.handlers = [s.metadata.get("handler_name", "").strip() for s in container.streams]
            self.description = (
                f"video ({stream.codec_context.name}, {width}x{height}, {self.count or '?'})"
            )
            tag = getattr(stream, "side_data", {}).get("DISPLAYMATRIX", 0)  # before PyAV 14
            counts_from_zero = "matroska" in container.format.name
        if width * height > MAX_PIXELS:
            raise InputError(f"{path} is over the limit of {MAX_PIXELS // 10**6} megapixels")
        first = next(self._pictures(), None)
        if first is not None and first.pts is None:
            raise InputError(
                f"{path} is a bare stream, whose frames have no times; give it its true rate with "
                "`ffmpeg -r 30 -i FILE -c copy flight.mp4`"
            )
        self._zero = 0 if first is None else _time(first)
        self.duration -= self._zero * counts_from_zero
        self._turns = round(getattr(first, "rotation", tag) / 90) % 4  # anticlockwise
        self.size: tuple[int, int] = (height, width) if self._turns % 2 else (width, height)

    def limit(self, pixels: int) -> None:
        """Makes the frames a whole number of times smaller, so that they have at most so many."""
        factor = math.ceil(math.sqrt(self.size[0] * self.size[1] / pixels))
        self.size = self.size[0] // factor, self.size[1] // factor

    def frames(self) -> Iterator[Frame]:
        """The frames that can be decoded."""
        count, (width, height) = 0, self.size[:: -1 if self._turns % 2 else 1]
        for picture in self._pictures():
            if picture.pts is not None:
                count += 1
                pixels = picture.reformat(width, height, "bgr24", interpolation="AREA").to_ndarray()
                yield Frame.from_pixels(_time(picture) - self._zero, np.rot90(pixels, self._turns))
        if count < (self.count or 0) - 2:
            self._note(
                f"{self.path.name} is cut short or damaged: {count} of its "
                f"{self.count} frames can be read"
            )

    def samples(self, track: int) -> Iterator[tuple[int, bytes]]:
        """The time and bytes of each sample of a data or a subtitle track."""
        for packet in self._packets(track):
            if packet.size:
                yield 0 if packet.pts is None else _time(packet) - self._zero, bytes(packet)

    def data_track(self, start: bytes) -> int | None:
        """Returns the first data track in which an early sample begins with some bytes."""
        for track in self.data_tracks:
            # The count ends a timecode track, whose next sample would be sought to the file's end.
            for time, data in islice(self.samples(track), self._counts[track]):
                if data.startswith(start):
                    return track
                if time > _EARLY:
                    break
        return None

    def _pictures(self) -> Iterator[Any]:
        for packet in self._packets(self._index):
            try:
                pictures = packet.decode()
            except av.FFmpegError:
                continue
            for picture in pictures:
                picture.time_base = packet.stream.time_base
                yield picture

    def _packets(self, track: int) -> Iterator[Any]:
        with _opened(self.path) as container:
            container.streams[self._index].thread_type = "AUTO"
            try:
                yield from container.demux(container.streams[track])
            except (av.FFmpegError, IndexError):
                self._note(f"{self.path.name} is damaged; using the part before the damage")


def path_of(source: Path | Video) -> Path:
    """The file that holds some subtitles."""
    return source.path if isinstance(source, Video) else source


class Clips:
    """The files of one flight, played one after the other."""

    def __init__(self, paths: Sequence[Path], note: Callable[[str], None]) -> None:
        self.videos = [Video(path, note) for path in paths]
        *self.starts, self.duration = accumulate((v.duration for v in self.videos), initial=0)
        self.count = sum(video.count or 0 for video in self.videos) or None
        for video in self.videos:
            if video.size != self.videos[0].size:
                raise InputError(
                    f"{video.path} is not of one flight with {paths[0]}: its size differs"
                )

    def frames(self) -> Iterator[Frame]:
        """Timed from the first frame of all."""
        for video, start in zip(self.videos, self.starts, strict=True):
            yield from (replace(frame, stamp=frame.stamp + start) for frame in video.frames())
