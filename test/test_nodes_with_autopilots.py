"""px4_msgs and mavros_msgs over DDS. `scripts/test autopilots` builds them from test/support."""

import subprocess
import sys
import time
from importlib.util import find_spec
from itertools import groupby

import numpy as np
import pytest
from flights import arrivals, simulation
from ros import Output, message_class
from rosbags.rosbag2 import StoragePlugin, Writer

from vslam_observer_ros.autopilot.gps_clock import gps_time
from vslam_observer_ros.autopilot.routes import ROUTES
from vslam_observer_ros.geometry import geodesy, se3, so3
from vslam_observer_ros.measurements import SECOND, Fix, GpsVelocity, Imu
from vslam_observer_ros.messages import encode, px4
from vslam_observer_ros.nodes.base import POSE
from vslam_observer_ros.nodes.building import fill
from vslam_observer_ros.parameters import files
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.parameters.launch_arguments import STAGES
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
    rig.probe.connect()

    def route(item):
        t = seconds(item)
        T = se3.pose(flight.rotation(t), flight.position(t) + ZERO + max(t - FAILURE, 0.0))
        if not (isinstance(item, Fix | GpsVelocity) and t > FAILURE) and not send(item, T):
            publish(item)

    rig.probe.publish = route
    rig.probe.play(arrivals(**FLIGHT), linger=0.3)
    return flight


def test_px4_in_and_out(rig):
    values = files.read_values(files.preset_file("px4"))
    beats = rig.hear("/fmu/in/onboard_computer_status", px4.COMPUTER_STATUS)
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
    # At first PX4 gets its receiver's own solution, and it never hears nothing for a second.
    t = (1000 * sent[0].timestamp_sample - START) / SECOND
    assert sent[0].velocity_frame == 1 and np.isnan(sent[0].position).all()
    assert np.allclose(so3.R_ENU_NED @ sent[0].velocity, flight.position(t, 1), atol=1.0)
    assert len(beats) > 2 * FLIGHT["duration"]


def test_preflight_passes_a_sound_px4_whose_drivers_leave_a_sample_stamp_unset(rig, tmp_path):
    topics, settings = files.load("px4").topics, ROUTES["px4", "global_position"].settings
    (file := tmp_path / "a.params").write_text(
        "".join(f"{rule.names.split('|')[-1]} {rule.value}\n" for rule in settings)
    )
    rig.hear(place := topics.global_position + "_v1", px4.AUX_POSITION)  # as PX4 does
    imu, gps = Output(rig.probe, topics.imu, px4.IMU), Output(rig.probe, topics.fix, px4.GPS)
    output, pose = Output(rig.probe, place, px4.AUX_POSITION), Output(rig.probe, "vslam/pose", POSE)
    options = ["--preset", "px4", "--seconds", "1", "--autopilot-params", file]
    command = [sys.executable, "-m", "vslam_observer_ros", "preflight", *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        stamp = time.time_ns() // 1000
        while process.poll() is None:  # evenly stamped, however this process is scheduled
            time.sleep(max((stamp := stamp + 20_000) / 1e6 - time.time(), 0.0))
            imu.send({"timestamp": stamp})
            gps.send({"timestamp": stamp, "timestamp_sample": stamp - 10**8, "fix_type": 3})
            output.send({"timestamp": stamp, "timestamp_sample": stamp})
            pose.send({"header": encode.header(1000 * stamp, "map")})
        printed = process.stdout.read()
    assert process.returncode == 0 and "verdict: ready" in printed, printed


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

    state = Output(rig.probe, "mavros/state", "mavros_msgs/State")
    clock = Output(rig.probe, "mavros/time_reference", "sensor_msgs/TimeReference")
    utc = 1_900_000_000 * SECOND - time.monotonic_ns()  # years from this computer's clock

    def send(item, T):
        header, t = encode.header(item.stamp, "map"), seconds(item)
        if isinstance(item, Fix):
            east, north, _ = simulation(**FLIGHT).flight.position(t, 1)
            place = ((item.geodetic - (0, 0, GEOID)) * (1e7, 1e7, 1e3)).round().astype(int).tolist()
            fields = {"header": header, "fix_type": 3, "satellites_visible": 17}
            fields |= {"vel": round(100 * np.hypot(east, north))}
            fields |= {"cog": round(100 * np.degrees(np.arctan2(east, north))) % 36000}
            receiver.send(fields | dict(zip(("lat", "lon", "alt"), place, strict=True)))
            state.send({"connected": True, "armed": t > 5.0})
            clock.send({"time_ref": encode.header(utc + time.monotonic_ns(), "")["stamp"]})
        if isinstance(item, Imu) and item.stamp % (SECOND // 20) == 0:
            pose.send({"header": header, "pose": encode.pose(T)})

    flight = fly(rig, {}, send)
    last, t = sent[-1], np.array([m.header.stamp.sec + 1e-9 * m.header.stamp.nanosec for m in sent])
    place = geodesy.to_enu(np.array([1e-7 * last.lat, 1e-7 * last.lon, last.alt + GEOID]), ORIGIN)
    assert np.linalg.norm(place - flight.position(t[-1] - START / SECOND)) < 5.0
    assert np.diff(t).max() < 0.215 and t[-1] > START / SECOND + 11.5 and last.gps_id == 1
    assert "nothing checks it yet" in told[0].text and len(told) < 6
    # First the receiver's solution, to arm on; then no fix, to fly on the receiver; then ours.
    assert [n for n, _ in groupby(m.satellites_visible for m in sent)] == [17, 0, 6]
    assert {m.time_week for m in sent if m.fix_type == 3} == {gps_time(1_900_000_000 * SECOND)[0]}


@pytest.mark.skipif(not find_spec("mavros_msgs"), reason="see scripts/test autopilots")
def test_the_nodes_raise_the_rates_that_mavros_leaves_too_low(rig):
    """Each plugin of MAVROS is a node with parameters. A restart brings its defaults back."""
    from rclpy.executors import SingleThreadedExecutor
    from rclpy.node import Node

    rates = {"gps_input": ("gps_rate", 5.0, 50.0), "time": ("timesync_rate", 0.0, 10.0)}
    values = files.read_values(files.preset_file("mavros")) | {"output.autopilot": True}
    rig.start("egomotion", "observer", values=values)
    for _ in range(2):
        executor = SingleThreadedExecutor()
        plugins = {name: Node(name, namespace="mavros") for name in rates}
        for name, (parameter, default, _) in rates.items():
            plugins[name].declare_parameter(parameter, default)
            executor.add_node(plugins[name])

        def raised(executor=executor, plugins=plugins):
            executor.spin_once(0.02)
            return all(plugins[n].get_parameter(p).value == v for n, (p, _, v) in rates.items())

        rig.until(raised)
        for plugin in plugins.values():
            plugin.destroy_node()
