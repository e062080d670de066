"""``disco_node``: a Parrot Disco's RTP stream to image, camera info, odometry and fix."""

import select
import socket
import time

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.measurements import Mount
from vslam_observer_ros.nodes.diagnostics import Status
from vslam_observer_ros.nodes.source import Source
from vslam_observer_ros.recordings.parrot.metadata import T_BODY_CAMERA
from vslam_observer_ros.recordings.parrot.stream import Stream

_BUFFER_BYTES = 4 << 20


class DiscoNode(Source):
    """Only listens: it sends the aircraft nothing, and leaves the control link to the pilot."""

    def __init__(self) -> None:
        super().__init__("vslam_disco")
        settings = self.settings.disco
        self._stream = Stream(settings.field_of_view)
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
        try:
            self._socket.bind((settings.address, settings.port))
        except OSError as error:
            raise InputError(
                f"cannot listen on {settings.address}:{settings.port}: {error.strerror}; "
                "stop whatever holds that port, or set disco.address and disco.port"
            ) from None
        self._heard = self._spun = time.monotonic()
        self.publish(Mount(0, "camera", T_BODY_CAMERA))

    def work(self, timeout: float = 0.2) -> bool:
        """Takes one datagram, if one comes."""
        if select.select([self._socket], [], [], timeout)[0]:
            self._heard = time.monotonic()
            for measurement in self._stream.add(
                self._socket.recv(65536), self.get_clock().now().nanoseconds
            ):
                self.publish(measurement)
        if time.monotonic() - self._spun > 0.5 * timeout:
            self._spun = time.monotonic()
            super().work(0.0)
        return True

    def status(self) -> Status:
        """Whether the stream arrives."""
        silent = time.monotonic() - self._heard > 2.5
        hint = (
            f"no RTP on UDP port {self.settings.disco.port}: there is no pose without the "
            "aircraft's stream. Make the pilot's software send it here."
        )
        return [hint] if silent else [], {}, self._stream.drops
