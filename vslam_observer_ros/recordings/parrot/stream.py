"""A Disco's live stream as measurements."""

from collections import Counter
from collections.abc import Iterator

import av

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.measurements import SECOND, Calibration, Frame, Measurement
from vslam_observer_ros.recordings.parrot import metadata
from vslam_observer_ros.recordings.parrot.rtp import AccessUnit, Depacketiser

_TICKS = 90_000  # of the RTP clock in a second
_MAX_STEP = 5 * SECOND  # between the stream's clock and ours, beyond which the stream is a new one


class Stream:
    """Datagrams in; frames, calibration, odometry and fixes out.

    Stamps keep the spacing of the RTP clock, and start from the arrival of the first frame.
    """

    def __init__(self, field_of_view: tuple[float, ...]) -> None:
        self.drops: Counter[str] = Counter()
        self._field_of_view = field_of_view
        self._packets = Depacketiser(self.drops)
        self._decoder = av.CodecContext.create("h264", "r")
        self._decoder.thread_count = 1  # frame threads would each add a frame of delay
        self._clock: tuple[int, int] | None = None  # the last RTP time, and its stamp
        self._damaged: set[int] = set()

    def add(self, datagram: bytes, now: int) -> Iterator[Measurement]:
        """What a datagram that arrived at ``now`` completes."""
        for unit in self._packets.add(datagram):
            stamp = self._stamp(unit.timestamp, now)
            try:
                if not unit.extension:
                    raise InputError("a frame came without Parrot's metadata")
                yield from metadata.parse(unit.extension).measurements(stamp)
            except InputError as error:
                self.drops[f"metadata: {error}"] += 1
            yield from self._decode(unit, stamp)

    def _stamp(self, ticks: int, now: int) -> int:
        stamp = now
        if self._clock:
            step = ((ticks - self._clock[0] + 2**31) % 2**32 - 2**31) * SECOND // _TICKS
            stamp = self._clock[1] + step
            if abs(step) > _MAX_STEP:
                stamp = max(now, self._clock[1] + 1)
        self._clock = ticks, stamp
        return stamp

    def _decode(self, unit: AccessUnit, stamp: int) -> Iterator[Measurement]:
        """A damaged picture is decoded, since later ones refer to it, but it is not passed on."""
        if not unit.whole:
            self._damaged = {old for old in self._damaged if old > stamp - SECOND} | {stamp}
            self.drops["video: frame damaged by a lost packet"] += 1
        if not unit.data:
            return
        packet = av.Packet(bytes(unit.data))
        packet.pts = stamp
        try:
            pictures = self._decoder.decode(packet)
        except av.FFmpegError:
            self.drops["video: frame cannot be decoded"] += 1
            return
        for picture in pictures:
            if picture.pts is None or picture.pts in self._damaged:
                continue
            try:
                camera = metadata.pinhole(picture.width, picture.height, *self._field_of_view)
            except InputError:  # a damaged parameter set can state any size
                self.drops["video: frame size does not fit disco.field_of_view"] += 1
                continue
            yield Calibration(picture.pts, camera)
            yield Frame.from_pixels(picture.pts, picture.to_ndarray(format="bgr24"))
