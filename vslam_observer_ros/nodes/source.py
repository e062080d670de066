"""A node that publishes measurements on the topics that the three nodes listen to."""

from vslam_observer_ros.measurements import Measurement
from vslam_observer_ros.messages.topics import TYPES, Encoder, topic_names
from vslam_observer_ros.nodes.base import Base
from vslam_observer_ros.nodes.ports import Output
from vslam_observer_ros.nodes.transforms import HAS_TF, LATCHED

_DEPTHS = {"image": 5, "image/compressed": 5, "imu": 1000}


class Source(Base):
    """The base of the player and of the Disco node."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self._encoder = Encoder(self.settings.frames.base)
        self.outputs = {
            key: Output(
                self, topic, TYPES[key], LATCHED if key == "/tf_static" else _DEPTHS.get(key, 100)
            )
            for key, topic in topic_names(self.settings.topics).items()
            if HAS_TF or not key.startswith("/tf")
        }

    def publish(self, measurement: Measurement) -> None:
        """Publishes the messages of a measurement."""
        for key, fields in self._encoder.encode(measurement):
            if key in self.outputs and (key == "/tf_static" or self.outputs[key].wanted):
                self.outputs[key].send(fields)
