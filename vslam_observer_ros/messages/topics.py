"""The topic, type and fields under which each measurement is recorded, played or relayed."""

from collections.abc import Iterator

from vslam_observer_ros.measurements import (
    COMPRESSED,
    Calibration,
    Fix,
    Frame,
    GpsVelocity,
    Imu,
    Measurement,
    Mount,
    Odometry,
    Pressure,
)
from vslam_observer_ros.messages import encode
from vslam_observer_ros.parameters.definition import TopicParameters

TYPES = {
    "image": "sensor_msgs/msg/Image",
    "image/compressed": "sensor_msgs/msg/CompressedImage",
    "camera_info": "sensor_msgs/msg/CameraInfo",
    "imu": "sensor_msgs/msg/Imu",
    "gps/fix": "sensor_msgs/msg/NavSatFix",
    "gps/velocity": "geometry_msgs/msg/TwistStamped",
    "baro": "sensor_msgs/msg/FluidPressure",
    "odometry": "nav_msgs/msg/Odometry",
    "/tf": "tf2_msgs/msg/TFMessage",
    "/tf_static": "tf2_msgs/msg/TFMessage",
}


def topic_names(settings: TopicParameters) -> dict[str, str]:
    """The name in use for each key of TYPES."""
    return {
        "image": settings.image,
        "image/compressed": f"{settings.image}/compressed",
        "camera_info": settings.camera_info,
        "imu": settings.imu,
        "gps/fix": settings.fix,
        "gps/velocity": settings.velocity,
        "baro": settings.baro,
        "odometry": settings.odometry,
        "/tf": "/tf",
        "/tf_static": "/tf_static",
    }


FRAMES = {"camera": "camera_optical", "imu": "imu_link", "gps": "gps_link"}


class Encoder:
    """Gives each sensor a frame once it has a mount, and sends CameraInfo with every image."""

    def __init__(self, base: str) -> None:
        self._base = base
        self._calibration: Calibration | None = None
        self._static: dict[str, encode.Fields] = {}

    def encode(self, item: Measurement) -> Iterator[tuple[str, encode.Fields]]:
        """The topic and fields of each message that a measurement calls for."""
        if isinstance(item, Calibration):
            self._calibration = item
        elif isinstance(item, Frame):
            if self._calibration:
                info = Calibration(item.stamp, self._calibration.camera)
                yield "camera_info", encode.camera_info(info, FRAMES["camera"])
            topic = "image/compressed" if item.encoding == COMPRESSED else "image"
            yield topic, encode.image(item, FRAMES["camera"])
        elif isinstance(item, Mount):
            link = encode.transform(item.stamp, self._base, FRAMES[item.sensor], item.T_body_sensor)
            if item.moving:
                yield "/tf", {"transforms": [link]}
            else:
                self._static[item.sensor] = link
                yield "/tf_static", {"transforms": list(self._static.values())}
        elif isinstance(item, Imu):
            yield "imu", encode.imu(item, self._frame("imu"))
        elif isinstance(item, Fix):
            yield "gps/fix", encode.fix(item, self._frame("gps"))
        elif isinstance(item, GpsVelocity):
            yield "gps/velocity", encode.gps_velocity(item, "map")
        elif isinstance(item, Pressure):
            yield "baro", encode.pressure(item, self._base)
        elif isinstance(item, Odometry):
            yield "odometry", encode.odometry(item, "odometry_origin", self._base)

    def _frame(self, sensor: str) -> str:
        return FRAMES[sensor] if sensor in self._static else self._base
