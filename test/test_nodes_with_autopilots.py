"""px4_msgs and mavros_msgs over DDS. `scripts/test autopilots` builds them from test/support."""

from importlib.util import find_spec

import numpy as np
import pytest
from flights import arrivals, simulation
from ros import Output, message_class
from rosbags.rosbag2 import StoragePlugin, Writer

from vslam_observer_ros.geometry import geodesy, se3, so3
from vslam_observer_ros.measurements import SECOND, Fix, GpsVelocity, Imu
from vslam_observer_ros.messages import encode, px4
from vslam_observer_ros.nodes.building import fill
from vslam_observer_ros.nodes.processes import STAGES
from vslam_observer_ros.parameters import files
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.recordings.formats import open_recording
from vslam_observer_ros.recordings.recording import Choices
from vslam_observer_ros.simulation.sensors import ORIGIN, START, seconds

pytestmark = pytest.mark.skipif(not find_spec("px4_msgs"), reason="see scripts/test autopilots")
FLIGHT, ZERO, FAILURE, GEOID = {"duration": 12.0}, np.array([30.0, -40.0, 5.0]), 9.0, 20.0


def as_px4(item):
    """The type and fields of PX4's message for a sample."""
    flight, fields = simulation(**FLIGHT).flight, {"timestamp": item.stamp // 1000}
    if isinstance(item, Imu):
        gyro, accel = so3.R_FLU_FRD @ item.gyro, so3.R_FLU_FRD @ item.accel
        return px4.IMU, fields | {"gyro_rad": gyro, "accelerometer_m_s2": accel}
    if hasattr(message_class(px4.GPS), "lat"):
        names, values = (
            ("lat", "lon", "alt_ellipsoid"),
            (item.geodetic * (1e7, 1e7, 1e3)).round().astype(int),
        )
    else:
        names, values = ("latitude_deg", "longitude_deg", "altitude_ellipsoid_m"), item.geodetic
    north, east, down = (so3.R_ENU_NED @ flight.position(seconds(item), 1)).tolist()
    fields |= {"vel_n_m_s": north, "vel_e_m_s": east, "vel_d_m_s": down, "vel_ned_valid": True}
    fields |= {"fix_type": 3, "eph": 1.0, "epv": 2.0, "s_variance_m_s": 0.25}
    above_sea = item.geodetic[2] - GEOID
    fields |= {"alt": round(1e3 * above_sea)} if "lat" in names else {"altitude_msl_m": above_sea}
    return px4.GPS, fields | dict(zip(names, values.tolist(), strict=True))


def fly(rig, values, send):
    """``send`` takes each item with the autopilot's pose, and returns whether it has sent it."""
    flight, publish = simulation(**FLIGHT).flight, rig.probe.publish
    rig.start(*STAGES, values=values | {"output.autopilot": True})
    rig.until(lambda: rig.probe.count_publishers("/vslam/pose") and "no " in rig.log("observer"))
    rig.until(
        lambda: rig.probe.outputs["image/compressed"].wanted and "no " in rig.log("egomotion")
    )

    def route(item):
        t = seconds(item)
        T = se3.pose(flight.rotation(t), flight.position(t) + ZERO + max(t - FAILURE, 0.0))
        if not (isinstance(item, Fix | GpsVelocity) and t > FAILURE) and not send(item, T):
            publish(item)

    rig.probe.publish = route
    rig.probe.play(arrivals(**FLIGHT), linger=0.3)
    return flight


def test_px4_in_and_out(rig):
    values = files.read_values(files.preset_file("px4")) | {"output.route": "global_position"}
    places = rig.hear(values["topics.global_position"] + "_v1", px4.AUX_POSITION)
    topics = {px4.IMU: "topics.imu", px4.GPS: "topics.fix", px4.ODOMETRY: "topics.autopilot_pose"}
    outputs = {kind: Output(rig.probe, values[name], kind, 100) for kind, name in topics.items()}
    sent = rig.hear(values["topics.autopilot"], px4.ODOMETRY)

    def send(item, T):
        if isinstance(item, Imu | Fix):
            kind, fields = as_px4(item)
            outputs[kind].send(fields)
        if isinstance(item, Imu) and item.stamp % (SECOND // 20) == 0:
            q = so3.to_xyzw(so3.R_ENU_NED @ T[:3, :3] @ so3.R_FLU_FRD)[[3, 0, 1, 2]]
            fields = {"position": so3.R_ENU_NED @ T[:3, 3], "q": q, "pose_frame": 1}
            outputs[px4.ODOMETRY].send(fields | {"timestamp": item.stamp // 1000})
        return isinstance(item, Imu | Fix | GpsVelocity)

    flight = fly(rig, values, send)
    last = sent[-1]
    t, T = (1000 * last.timestamp_sample - START) / SECOND, px4.pose(last)[1]
    assert (
        len(sent) > 120 and t > 11.5 and np.linalg.norm(T[:3, 3] - flight.position(t) - ZERO) < 3.0
    )
    assert np.linalg.norm(so3.log(T[:3, :3].T @ flight.rotation(t))) < np.radians(4)
    assert np.allclose(
        so3.R_FLU_FRD @ last.velocity, flight.position(t, 1) @ flight.rotation(t), atol=0.6
    )
    assert (last.pose_frame, last.velocity_frame, last.reset_counter, last.quality) == (1, 3, 0, 50)
    place = geodesy.to_enu(np.array([places[-1].lat, places[-1].lon, ORIGIN[2]]), ORIGIN)
    assert np.hypot(*(place - flight.position(t))[:2]) < 4.0 and 0.3 < places[-1].eph < 4.0


def test_a_px4_bag_is_read_from_its_bytes_alone(tmp_path):
    from rclpy.serialization import serialize_message

    items = [m for _, m in arrivals(**FLIGHT)[:400] if isinstance(m, Imu | Fix)]
    with Writer(tmp_path / "bag", version=8, storage_plugin=StoragePlugin.MCAP) as writer:
        connections = {
            kind: writer.add_connection(
                f"/fmu/out/{k}", kind, msgdef="", rihs01="RIHS01_" + "0" * 64
            )
            for k, kind in enumerate((px4.IMU, px4.GPS))
        }
        for item in items:
            kind, fields = as_px4(item)
            writer.write(
                connections[kind],
                item.stamp,
                serialize_message(fill(message_class(kind)(), fields)),
            )
    found = list(open_recording(tmp_path / "bag", Parameters(), Choices()).measurements())
    for kind, field in ((Imu, "gyro"), (Imu, "accel"), (Fix, "geodetic"), (Fix, "sigma")):
        ours, given = (
            [getattr(m, field) for m in ms if isinstance(m, kind)] for ms in (found, items)
        )
        assert np.allclose(ours, given, atol=1e-3 if field == "geodetic" else 1e-5, rtol=0)
    velocity = next(m for m in found if isinstance(m, GpsVelocity))
    assert (
        np.allclose(velocity.velocity, simulation(**FLIGHT).flight.position(0.0, 1))
        and velocity.sigma == 0.25
    )


@pytest.mark.skipif(not find_spec("mavros_msgs"), reason="see scripts/test autopilots")
def test_ardupilots_second_receiver(rig):
    pose = Output(rig.probe, "mavros/local_position/pose", "geometry_msgs/PoseStamped")
    receiver = Output(rig.probe, "mavros/gpsstatus/gps1/raw", "mavros_msgs/GPSRAW")
    sent = rig.hear("mavros/gps_input/gps_input", "mavros_msgs/GPSINPUT")
    told = rig.hear("mavros/statustext/send", "mavros_msgs/StatusText")

    def send(item, T):
        if isinstance(item, Fix):
            receiver.send({"fix_type": 3, "alt": round(1e3 * (item.geodetic[2] - GEOID))})
        if isinstance(item, Imu) and item.stamp % (SECOND // 20) == 0:
            pose.send({"header": encode.header(item.stamp, "map"), "pose": encode.pose(T)})

    flight = fly(rig, {"output.route": "gps_input"}, send)
    last, t = sent[-1], np.array([m.header.stamp.sec + 1e-9 * m.header.stamp.nanosec for m in sent])
    place = geodesy.to_enu(np.array([1e-7 * last.lat, 1e-7 * last.lon, last.alt + GEOID]), ORIGIN)
    assert np.linalg.norm(place - flight.position(t[-1] - START / SECOND)) < 5.0
    assert np.diff(t).max() < 0.215 and t[-1] > START / SECOND + 11.5 and last.gps_id == 1
    assert told[0].text.startswith("VSLAM") and len(told) < 6
