"""The parameters: name, default, description, unit and range."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Rule:
    """What a parameter means and which values it takes."""

    description: str
    unit: str = ""
    limits: tuple[float, float] | None = None
    choices: tuple[str, ...] = ()
    length: int = 0  # of a list of numbers, which may be empty only if its default is
    optional: int = 0  # how many at its end may be left out


def _p(default: Any, description: str, unit: str = "", limits: Any = None, **more: Any) -> Any:
    return field(default=default, metadata={"rule": Rule(description, unit, limits, **more)})


@dataclass(frozen=True)
class CameraParameters:
    """The camera and its place on the aircraft."""

    calibration: str = _p("", "Calibration file to use in place of CameraInfo.")
    distortion_model: str = _p(
        "auto",
        "Lens model of a calibration file that has four distortion coefficients and names none. "
        "OpenCV's fisheye model is `equidistant`.",
        choices=("auto", "plumb_bob", "equidistant"),
    )
    rectified: bool = _p(False, "The images are rectified: use P and R, not K and D.")
    rescale: bool = _p(False, "The images are a resized copy of those calibrated: scale to fit.")
    mount: tuple[float, ...] = _p(
        (),
        "x, y, z, roll, pitch, yaw of the camera in the body, in place of TF. "
        "Zero angles look forward, and a pitch of 90 looks down.",
        "m, deg",
        (-360, 360),
        length=6,
    )
    time_offset: float = _p(
        0.0,
        "Added to an image's stamp to get the IMU's time. Refined in flight.",
        "s",
        (-1e10, 1e10),
    )
    readout: float = _p(
        0.0,
        "From the first row to the last of a rolling shutter. Refined in flight.",
        "s",
        (-0.2, 0.2),
    )
    lens_correction: tuple[float, ...] = _p(
        (),
        "What an earlier flight learnt of the calibration's error: scale, two terms of "
        "distortion, two of the principal point, six of decentring and two of ripple. "
        "Refined in flight.",
        "",
        (-1, 1),
        length=13,
    )
    mask: str = _p("", "Image of the camera's size; no feature is kept where it is black.")

    def rectified_on(self, topic: str) -> bool:
        """Whether a topic's images are rectified: by the parameter, or by image_proc's name."""
        return self.rectified or "image_rect" in topic


@dataclass(frozen=True)
class ImuParameters:
    """The IMU's conventions and noise."""

    axes: str = _p(
        "flu",
        "Axes of the samples; `frd` overrides the IMU's rotation in TF.",
        choices=("flu", "frd"),
    )
    world: str = _p(
        "enu", "World frame of the orientation; `none` ignores it.", choices=("enu", "ned", "none")
    )
    gyro_scale: float = _p(1.0, "Multiplies the gyro to give rad/s.", "", (1e-6, 1e3))
    accel_scale: float = _p(1.0, "Multiplies the accelerometer to give m/s².", "", (1e-6, 1e3))
    gyro_noise: float = _p(
        2e-4, "Least gyro noise; more is measured from the samples.", "rad/s/√Hz", (1e-6, 1.0)
    )
    accel_noise: float = _p(
        3e-3, "Least accelerometer noise; more is measured likewise.", "m/s²/√Hz", (1e-5, 10.0)
    )
    gyro_walk: float = _p(3e-5, "Random walk of the gyro's bias.", "rad/s/√s", (0.0, 0.1))
    accel_walk: float = _p(8e-4, "Random walk of the accelerometer's bias.", "m/s²/√s", (0.0, 1.0))


@dataclass(frozen=True)
class GpsParameters:
    """The receiver's conventions and noise."""

    velocity_frame: str = _p(
        "enu",
        "Axes of the velocity, whatever its frame_id says: `end` is east-north-down, "
        "`body` is forward-left-up, and `none` ignores it.",
        choices=("enu", "ned", "end", "body", "none"),
    )
    position_noise: float = _p(
        1.5,
        "Horizontal error of a fix without a covariance; twice this upward.",
        "m",
        (1e-3, 100.0),
    )
    velocity_noise: float = _p(0.12, "Error of a velocity that states none.", "m/s", (1e-3, 10.0))
    time_offset: float = _p(
        0.0,
        "Added to the stamps of fixes and velocities to get the IMU's time.",
        "s",
        (-1e10, 1e10),
    )
    velocity_time_offset: float = _p(
        0.0,
        "Added to the stamps of velocities as well, if their clock is another.",
        "s",
        (-1e10, 1e10),
    )
    refuse: bool = _p(
        True,
        "Refuse a receiver for as long as it contradicts camera and IMU. If false, every fix "
        "is followed, and the protection radius still covers a lie.",
    )
    withhold_limit: float = _p(
        10.0, "Error at which `vslam/withhold_gps` gives GPS back by itself.", "m", (0.5, 1000.0)
    )
    origin: tuple[float, ...] = _p(
        (),
        "Latitude, longitude and height of `map`. If empty, the first fix.",
        "deg, deg, m",
        (-1e4, 1e4),
        length=3,
    )


@dataclass(frozen=True)
class BaroParameters:
    """The barometer."""

    time_offset: float = _p(0.0, "Added to its stamps to get the IMU's time.", "s", (-1e10, 1e10))


@dataclass(frozen=True)
class TrackerParameters:
    """Feature tracking."""

    features: int = _p(150, "Features to keep in view.", "", (20, 5000))
    window: int = _p(
        16, "Side of the Lucas-Kanade window; multiples of 8 are quickest.", "px", (7, 61)
    )
    max_pixels: int = _p(
        600_000, "Larger images are halved until they fit.", "px", (10_000, 100_000_000)
    )
    min_rate: float = _p(
        7.0,
        "Down to this rate, frames that show little parallax get their pose from the IMU alone. "
        "1000 tracks every frame.",
        "Hz",
        (4.5, 1000.0),
    )
    max_rate: float = _p(1000.0, "Frames beyond this rate get no pose.", "Hz", (2.0, 1000.0))


@dataclass(frozen=True)
class EgomotionParameters:
    """The source of U."""

    mode: str = _p(
        "auto",
        "`inertial` filters IMU, GPS and bearings; `odometry` takes attitude and velocity; `flow` "
        "is the paper's gyro, flow and GPS speed; `visual` needs only images, and GPS for scale. "
        "`auto` takes the first that the inputs allow.",
        choices=("auto", "inertial", "odometry", "flow", "visual"),
    )
    keyframes: int = _p(16, "Camera poses in the filter's window.", "", (6, 40))
    landmarks: int = _p(
        20,
        "Long-lived features in the filter. Without an IMU it holds several times as many.",
        "",
        (0, 100),
    )
    max_wait: float = _p(
        0.3, "Longest that a frame waits for IMU or odometry to reach it.", "s", (0.0, 2.0)
    )
    ablation: str = _p(
        "none",
        "A part of the `inertial` mode to leave out, to measure what it buys. Not for flight.",
        choices=("none", "readout", "lens", "imu_axes", "regular_stamps", "current"),
    )


@dataclass(frozen=True)
class ObserverParameters:
    """The equivariant observer."""

    gains: str = _p(
        "birth",
        "`birth` is the paper's law with k and α set for each landmark at birth, or falling with "
        "its parallax while the landmarks give U. `fixed` is that law with `k` and `alpha`, and "
        "`riccati` a 3x3 Riccati gain for each landmark.",
        choices=("birth", "fixed", "riccati"),
    )
    k: float = _p(5.0, "Bearing gain when gains are fixed.", "1/s", (1e-3, 1e3))
    alpha: float = _p(0.5, "Depth gain when gains are fixed.", "m", (1e-6, 1e7))
    birth_parallax: float = _p(
        12.0,
        "Parallax that a feature needs to get a depth; 0 is after two frames.",
        "px",
        (0.0, 200.0),
    )
    integration: str = _p("exact", "How the lift is integrated.", choices=("exact", "euler"))
    pose_correction: str = _p(
        "weighted",
        "Δ: `weighted` by each landmark's certainty and against U's covariance, `uniform` as in "
        "the paper, or `none`.",
        choices=("weighted", "uniform", "none"),
    )
    velocity: str = _p(
        "auto",
        "Where U comes from once there are landmarks. `auto` takes them after the `flow` mode, and "
        "`egomotion` only while that is away.",
        choices=("auto", "egomotion", "landmarks"),
    )
    follow_time: float = _p(
        1.0,
        "Time constant with which the pose takes up egomotion's revisions "
        "between fixes; 0 never does.",
        "s",
        (0.0, 1e3),
    )
    map_points: int = _p(
        200_000, "Cap on the map; a full map is thinned evenly.", "", (100, 10_000_000)
    )


@dataclass(frozen=True)
class MapParameters:
    """The map, and recognising ground that was seen before."""

    recognise: bool = _p(True, "Keep places, and hold the pose to those that are seen again.")
    dense: bool = _p(True, "Fill the point cloud with many more corners than the pose needs.")
    load: str = _p("", "An earlier map: a run folder, or a file that `vslam/save_map` wrote.")
    imagery: str = _p(
        "", "Pictures of the ground: a file that GDAL can place, or a folder of such or of tiles."
    )
    start: tuple[float, ...] = _p(
        (),
        "Latitude, longitude and any altitude where the flight begins, if there is no GPS to say.",
        "deg, deg, m",
        (-1e4, 1e4),
        length=3,
        optional=1,
    )
    start_error: float = _p(
        220.0,
        "How far off that may be. At 10 m or less, the pose is usable at once.",
        "m",
        (0.1, 500.0),
    )
    places: int = _p(3000, "Cap on the places, of 29 kB each in quick video.", "", (10, 20_000))


@dataclass(frozen=True)
class TopicParameters:
    """Where the nodes find the rig. In a bag with several topics of a type, these choose."""

    image: str = _p("image", "Image, or CompressedImage on `compressed` below it.")
    camera_info: str = _p("camera_info", "CameraInfo.")
    imu: str = _p("imu", "Imu.")
    accel: str = _p("", "Imu with the acceleration, if `topics.imu` has only the gyro.")
    fix: str = _p("gps/fix", "NavSatFix.")
    velocity: str = _p("gps/velocity", "TwistStamped from GPS; optional.")
    baro: str = _p("baro", "FluidPressure; optional.")
    odometry: str = _p("odometry", "Odometry, in place of the IMU.")
    autopilot: str = _p("mavros/odometry/out", "Where `output.autopilot` sends odometry.")
    autopilot_pose: str = _p(
        "mavros/local_position/pose",
        "The autopilot's own PoseStamped: its compass, and its frame if no origin is heard.",
    )
    autopilot_origin: str = _p(
        "mavros/global_position/gp_origin",
        "The zero of the autopilot's frame: GeoPointStamped, or PX4's VehicleLocalPosition.",
    )
    global_position: str = _p(
        "fmu/in/aux_global_position", "Where the `global_position` route sends our place."
    )
    status_text: str = _p("mavros/statustext/send", "Where the pilot's messages are sent.")
    stream_service: str = _p(
        "",
        "MAVROS's MessageInterval service, to ask for streams that are missing. MAVROS's clock, "
        "state and plugins are looked for in the same namespace.",
    )
    gps_input: str = _p("mavros/gps_input/gps_input", "Where the `gps_input` route sends GPSINPUT.")
    gps_raw: str = _p("mavros/gpsstatus/gps1/raw", "GPSRAW, which that route passes on at first.")
    types: str = _p(
        "standard",
        "With `px4`, the IMU, the fix and both autopilot topics are px4_msgs.",
        choices=("standard", "px4"),
    )


@dataclass(frozen=True)
class FrameParameters:
    """TF frame names."""

    map: str = _p("map", "The frame that is tied to GPS.")
    odom: str = _p("odom", "The continuous frame.")
    base: str = _p("base_link", "The body.")


@dataclass(frozen=True)
class OutputParameters:
    """What the observer node publishes."""

    tf: bool = _p(True, "Broadcast map -> odom -> base_link.")
    autopilot: bool = _p(False, "Send the pose to an autopilot.")
    route: str = _p(
        "auto",
        "How the pose is sent. `auto` takes the route that protects against bad GPS: `gps_input` "
        "with MAVROS, and `global_position` with PX4. `odometry` is for flying indoors. A preset "
        "that cannot send says `none`.",
        choices=("auto", "odometry", "gps_input", "global_position", "none"),
    )
    map_period: float = _p(2.0, "Time between messages of the map.", "s", (0.1, 600.0))
    map_points: int = _p(50_000, "Most points in one message of the map.", "", (100, 2_000_000))
    log_period: float = _p(0.0, "Time between poses in the log; 0 logs none.", "s", (0.0, 3600.0))
    map_folder: str = _p(
        "",
        "Where the map is saved when a run ends cleanly. The `vslam/save_map` service writes there "
        "too, or into the current folder if this is empty.",
    )


@dataclass(frozen=True)
class TelemetryParameters:
    """A video's flight log in a CSV file."""

    columns: str = _p(
        "",
        "What its columns mean, where their headings do not say: HEADING=MEANING[UNIT], "
        "separated by commas, as in `elevation=altitude_msl[ft], stamp=time[ms]`.",
    )


@dataclass(frozen=True)
class PlayerParameters:
    """The player node."""

    recording: str = _p("", "Anything that `run` reads.")
    telemetry: str = _p("", "The flight log, if the recording is a video.")
    rate: float = _p(1.0, "Speed of playing.", "", (0.01, 100.0))
    loop: bool = _p(False, "Start again at the end.")
    start_offset: float = _p(0.0, "Where in the recording to start.", "s", (0.0, 86400.0))
    start_paused: bool = _p(False, "Wait for the `vslam_player/resume` service before playing.")
    gps_outage: str = _p(
        "",
        "Withhold GPS over FROM:TO, in seconds from the recording's start. `30:` lasts to the end. "
        "In a parameter file, put it in quotes.",
    )
    nodes: str = _p(
        "tracker,egomotion,observer",
        "The nodes that must be running and connected before playing starts. If there are none, "
        "any subscriber to the images will do.",
    )


@dataclass(frozen=True)
class DiscoParameters:
    """The Disco node."""

    address: str = _p("0.0.0.0", "Local address to listen on.")
    port: int = _p(55004, "UDP port of the RTP stream.", "", (1, 65535))
    field_of_view: tuple[float, ...] = _p(
        (78.0, 49.0), "Horizontal and vertical, of the stream.", "deg", (2, 178), length=2
    )


@dataclass(frozen=True)
class Parameters:
    """All groups. A parameter's name is ``group.field``."""

    camera: CameraParameters = CameraParameters()
    imu: ImuParameters = ImuParameters()
    gps: GpsParameters = GpsParameters()
    baro: BaroParameters = BaroParameters()
    tracker: TrackerParameters = TrackerParameters()
    egomotion: EgomotionParameters = EgomotionParameters()
    observer: ObserverParameters = ObserverParameters()
    map: MapParameters = MapParameters()
    topics: TopicParameters = TopicParameters()
    frames: FrameParameters = FrameParameters()
    output: OutputParameters = OutputParameters()
    telemetry: TelemetryParameters = TelemetryParameters()
    player: PlayerParameters = PlayerParameters()
    disco: DiscoParameters = DiscoParameters()

    @property
    def route(self) -> str:
        """The route to the autopilot, with ``auto`` resolved."""
        protecting = "global_position" if self.topics.types == "px4" else "gps_input"
        return protecting if self.output.route == "auto" else self.output.route
