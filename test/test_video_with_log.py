"""A plain video with a CSV, a PX4 log or an ArduPilot log."""

import json
import struct
from datetime import datetime, timedelta

import av
import cv2
import numpy as np
import pytest
import yaml
from flights import measurements, simulation

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.measurements import Fix, Frame, GpsVelocity, Imu
from vslam_observer_ros.recordings.telemetry_csv import TelemetryCsv
from vslam_observer_ros.simulation.sensors import seconds

FLIGHT = {"duration": 30.0}
BOOT, VIDEO_START = 100.0, 7.0
FRD = so3.R_FLU_FRD


def samples():
    """Each IMU sample with its time since boot, and the fix and velocity of that instant if any."""
    items = measurements(**FLIGHT)
    fixes, velocities = (
        {m.stamp: m for m in items if isinstance(m, kind)} for kind in (Fix, GpsVelocity)
    )
    return [
        (BOOT + seconds(m), m, fixes.get(m.stamp), velocities.get(m.stamp))
        for m in items
        if isinstance(m, Imu)
    ]


def imu_csv():
    lines = ["time,gyro_x,gyro_y,gyro_z,accel_x,accel_y,accel_z,lat,lon,alt,vel_east,vel_north"]
    for t, imu, fix, v in samples():
        gps = [*fix.geodetic, *v.velocity[:2]] if fix else [""] * 5
        lines.append(",".join(map(str, [round(t, 3), *imu.gyro, *imu.accel, *gps])))
    return "\n".join(lines).encode()


def attitude_csv():
    flight, lines = (
        simulation(**FLIGHT).flight,
        ["Time (ms);Roll;Pitch;Heading;VN;VE;VD;Latitude;Longitude;Altitude"],
    )
    for t, _, fix, _ in samples()[::8]:
        angles = np.degrees(so3.to_rpy(so3.R_ENU_NED @ flight.rotation(t - BOOT) @ FRD))
        cells = [
            round(1e3 * t),
            *angles,
            *(so3.R_ENU_NED @ flight.position(t - BOOT, 1)),
            *(fix.geodetic if fix else [""] * 3),
        ]
        lines.append(";".join(map(str, cells)).replace(".", ","))
    return "\r\n".join(lines).encode("utf-16")


def ulog():
    def message(kind, body):
        return struct.pack("<Hc", len(body), kind) + body

    gps = (
        "double latitude_deg;double longitude_deg;double altitude_ellipsoid_m;float eph;float epv;"
    )
    gps += "float vel_e_m_s;float vel_n_m_s;float vel_d_m_s;uint8_t fix_type;bool vel_ned_valid;"
    topics = {
        "sensor_combined": "float[3] gyro_rad;float[3] accelerometer_m_s2;",
        "vehicle_gps_position": gps,
    }
    parts = [b"ULog\x01\x12\x35\x01" + bytes(8)]
    parts += [
        message(b"F", f"{name}:uint64_t timestamp;{fields}".encode())
        for name, fields in topics.items()
    ]
    parts += [
        message(b"A", struct.pack("<BH", 0, k) + name.encode()) for k, name in enumerate(topics)
    ]
    for t, imu, fix, v in samples():
        parts.append(
            message(
                b"D", struct.pack("<HQ6f", 0, round(t * 1e6), *FRD @ imu.gyro, *FRD @ imu.accel)
            )
        )
        if fix:
            parts.append(
                message(
                    b"D",
                    struct.pack(
                        "<HQ3d5fBB", 1, round(t * 1e6), *fix.geodetic, 1, 2, *v.velocity, 3, 1
                    ),
                )
            )
    return b"".join(parts)


def dataflash():
    def describe(kind, length, *texts):
        return b"\xa3\x95\x80" + struct.pack("<BB4s16s64s", kind, length, *texts)

    parts = [
        describe(128, 89, b"FMT", b"BBnNZ", b"Type,Length,Name,Format,Columns"),
        describe(1, 36, b"IMU", b"QBffffff", b"TimeUS,I,GyrX,GyrY,GyrZ,AccX,AccY,AccZ"),
        describe(2, 43, b"GPS", b"QBBIHLLefff", b"TimeUS,I,Status,GMS,GWk,Lat,Lng,Alt,Spd,GCrs,VZ"),
    ]
    for t, imu, fix, v in samples():
        for instance, sign in ((0, 1), (1, -1)):  # the second IMU must be ignored
            parts.append(
                b"\xa3\x95\x01"
                + struct.pack(
                    "<QB6f", round(t * 1e6), instance, *sign * FRD @ imu.gyro, *FRD @ imu.accel
                )
            )
        if fix:
            place, (east, north, _) = (
                (fix.geodetic * (1e7, 1e7, 100)).round().astype(int),
                v.velocity,
            )
            course = np.hypot(east, north), np.degrees(np.arctan2(east, north)), 0
            parts.append(
                b"\xa3\x95\x02"
                + struct.pack(
                    "<QBBIH3i3f", round(t * 1e6), 0, 3, round(t * 1e3), 2300, *place, *course
                )
            )
    return b"".join(parts)


@pytest.fixture(scope="module")
def video(tmp_path_factory):
    folder, sim = tmp_path_factory.mktemp("video"), simulation(**FLIGHT)
    with av.open(str(folder / "flight.mp4"), "w") as container:
        stream = container.add_stream(
            "libx264", rate=15, options={"crf": "18", "preset": "veryfast"}
        )
        stream.width, stream.height = 320, 240
        for frame in measurements(**FLIGHT):
            if isinstance(frame, Frame) and seconds(frame) >= VIDEO_START:
                container.mux(
                    stream.encode(
                        av.VideoFrame.from_ndarray(cv2.imdecode(frame.data, 1), format="bgr24")
                    )
                )
        container.mux(stream.encode())
    camera = {"camera_matrix": sim.camera.K.tolist(), "distortion": list(sim.camera.distortion)}
    (folder / "camera.yaml").write_text(yaml.dump(camera))
    (folder / "rig.yaml").write_text(
        yaml.dump(
            {
                "camera.calibration": "camera.yaml",
                "camera.mount": se3.to_mount(sim.T_body_camera).tolist(),
            }
        )
    )
    return folder / "flight.mp4", "--params", folder / "rig.yaml"


@pytest.mark.parametrize(
    ("name", "content"),
    [("a.csv", imu_csv), ("b.csv", attitude_csv), ("a.ulg", ulog), ("a.BIN", dataflash)],
)
def test_the_clocks_are_lined_up_and_the_flight_is_mapped(cli, tmp_path, video, name, content):
    (tmp_path / name).write_bytes(content())
    status, printed = cli("run", *video, "--telemetry", tmp_path / name, "--out", tmp_path)
    assert status == 0, printed
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert float(summary["notes"][0].split()[-5]) == pytest.approx(VIDEO_START, abs=0.015)
    assert summary["errors"]["gps"]["rms_after_origin_fit_m"] < 1.5
    assert summary["counts"]["map_points"] > 500 and not summary["findings"]


def test_the_log_of_another_flight_is_refused(cli, tmp_path, video):
    rows = np.column_stack(
        [np.arange(3000) / 50, np.random.default_rng(0).normal(0, 0.2, (3000, 3))]
    )
    np.savetxt(tmp_path / "a.csv", rows, "%.4f", ",", header="time,gx,gy,gz", comments="")
    status, printed = cli("check", *video, "--telemetry", tmp_path / "a.csv")
    assert status == 1 and "--video-start" in printed


@pytest.mark.parametrize("name", ["a.ulg", "a.bin", "a.csv"])
def test_a_log_that_is_not_one_is_refused(cli, tmp_path, video, name):
    (tmp_path / name).write_bytes(np.random.default_rng(0).bytes(5000))
    status, printed = cli("check", *video, "--telemetry", tmp_path / name)
    assert status == 1 and name in printed and printed.count("\n") == 1


HEADER = "time,gyro_x,gyro_y,gyro_z,latitude,longitude,altitude"
ROWS = [
    "10.0,0.5,-0.25,0.125,-35.5,149.25,600.5",
    "10.5,0.25,0.5,1e-2,,,",
    "11.0,1.5,0.0,0.0,-35.75,149.5,601.0",
]
CLEAN = "\n".join([HEADER, *ROWS]) + "\n"


def dated(spelling):
    times = (datetime(2024, 3, 1, 14, 5) + timedelta(seconds=0.5 * k) for k in range(3))
    return "\n".join(
        [
            HEADER,
            *(f'"{t.strftime(spelling)}"{row[4:]}' for t, row in zip(times, ROWS, strict=True)),
        ]
    )


def parsed(tmp_path, content):
    (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    items = list(TelemetryCsv(tmp_path / "t.csv"))
    return [
        (m.stamp - items[0].stamp, *(m.gyro if isinstance(m, Imu) else m.geodetic)) for m in items
    ]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(HEADER, " Time [s], Gyro X (rad/s),GYRO Y ,gyro-z,Lat,Lon,Alt (m)"),
        ("Vol d'été, 3 mars\n\nsep=,\n" + CLEAN).encode("cp1252"),
        CLEAN.replace("\n", "\n\n,,,,,,\n"),
        CLEAN.replace("\n", ",\n"),
        *map(
            dated,
            [
                "%Y-%m-%dT%H:%M:%S.%fZ",
                "%d.%m.%Y %H:%M:%S,%f",
                "%m/%d/%Y %I:%M:%S.%f %p",
                "%H:%M:%S.%f",
            ],
        ),
    ],
)
def test_csv_as_people_save_it(tmp_path, content):
    clean = parsed(tmp_path, CLEAN)
    assert clean[:2] == [(0, 0.5, -0.25, 0.125), (0, -35.5, 149.25, 600.5)] and len(clean) == 5
    assert parsed(tmp_path, content) == clean


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN.replace(".", ","), "line 2: .* cells"),
        (CLEAN.replace("601.0", '"1,601"'), "line 4: .*mixes decimal"),
        (CLEAN.replace("601.0", '"1,601.0"'), "not a plain number"),
        (CLEAN.replace("10.0", "1.70000E+09"), "lost digits"),
        (CLEAN.replace("10.0", "1700000000000"), "name its unit"),
        (CLEAN.replace("11.0", "2.0"), "goes back"),
        (CLEAN.replace("10.0", "#DIV/0!"), "not a plain number"),
        (CLEAN.replace("10.5", "10.00001").replace("11.0", "10.00002"), "in days"),
        (CLEAN.replace("gyro_y", "gyro_x"), "two columns"),
        (CLEAN.replace("gyro_y", "gyro_q"), "not gyro_y"),
        (CLEAN.replace("altitude", "altitude [km]"), "'km'"),
        (CLEAN.replace("time", "when"), "no header"),
        ("x" * 100_000, "limit"),
    ],
    ids=lambda value: value[:12],
)
def test_csv_that_is_ambiguous_or_wrong(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        parsed(tmp_path, content)
