"""Writes a simulated flight as a GoPro would, after GoPro's specification of GPMF."""

import struct

import cv2
import numpy as np

from vslam_observer_ros.geometry import se3
from vslam_observer_ros.measurements import Fix, Frame, Imu
from vslam_observer_ros.simulation.h264 import Encoder
from vslam_observer_ros.simulation.mp4 import write_mp4
from vslam_observer_ros.simulation.sensors import seconds

BOOT = 0.35  # seconds on the camera's clock at the first frame
GPS9_SCALE = 10**7, 10**7, 1000, 1000, 100, 1, 1000, 100, 1


def tag(key, kind, body, size=None):
    size = size or len(body)
    head = key.encode() + struct.pack(">cBH", kind.encode(), size, len(body) // size)
    return head + body + bytes(-len(body) % 4)


def nest(key, *tags):
    return tag(key, "\0", b"".join(tags), 4)


def text(key, value):
    return tag(key, "c", value.encode())


def numbers(key, kind, code, rows):
    rows = np.atleast_2d(np.round(rows)).astype(code)
    return tag(key, kind, rows.tobytes(), rows[0].nbytes)


def stream(start, *tags):
    return nest("STRM", numbers("STMP", "J", ">u8", 1e6 * (BOOT + start)), *tags)


def inertial(key, start, vectors, scale, order):
    """GoPro's X is to the left, Y to the back and Z up. A small letter is the other way."""
    axes = {"X": vectors[:, 1], "Y": -vectors[:, 0], "Z": vectors[:, 2]}
    channels = np.column_stack([axes[c.upper()] * (1 if c.isupper() else -1) for c in order])
    scaling = numbers("SCAL", "s", ">i2", scale)
    return stream(start, text("ORIN", order), scaling, numbers(key, "s", ">i2", scale * channels))


def gps(fixes, kind, lock):
    places = np.array([fix.geodetic for fix in fixes]) * GPS9_SCALE[:3]
    if kind == "GPS5":
        state = numbers("GPSF", "L", ">u4", lock), numbers("GPSP", "S", ">u2", 150)
        rows = numbers("GPS5", "l", ">i4", np.pad(places, ((0, 0), (0, 2))))
    else:
        state = text("GPSA", "MSLV"), text("TYPE", "lllllllSS")
        packed = (struct.pack(">7i2H", *map(round, p), 0, 0, 0, 0, 150, lock) for p in places)
        rows = tag("GPS9", "?", b"".join(packed), 32)
    scale = numbers("SCAL", "l", ">i4", np.array(GPS9_SCALE[: int(kind[3])])[:, None])
    return stream(seconds(fixes[0]), *state, scale, rows)


def write_gopro(path, simulation, items, order="ZXY", kind="GPS5", lock=3, **settings):
    """Each frame has a payload of its own, with the samples that follow it."""
    scenario = simulation.scenario
    R = se3.from_mount((0.0,) * 6)[:3, :3] @ simulation.T_body_camera[:3, :3].T
    frames = [item for item in items if isinstance(item, Frame)]
    encoder = Encoder(scenario.size, scenario.rate, crf="14")

    def payload(frame):
        start = seconds(frame)
        part = [m for m in items if 0 <= seconds(m) - start + 1e-6 < 1 / scenario.rate]
        imu, fixes = ([m for m in part if isinstance(m, sort)] for sort in (Imu, Fix))
        gyro, accel = (np.array([R @ getattr(m, name) for m in imu]) for name in ("gyro", "accel"))
        return nest(
            "DEVC",
            text("DVNM", "Camera"),
            stream(start, numbers("SHUT", "f", ">f4", [[0], [0]])),
            inertial("GYRO", seconds(imu[0]), gyro, 3755, order),
            inertial("ACCL", seconds(imu[0]), accel, 418, order),
            gps(fixes, kind, lock) if fixes else b"",
        )

    pictures = (cv2.imdecode(np.frombuffer(f.data, np.uint8), cv2.IMREAD_GRAYSCALE) for f in frames)
    samples = zip(map(encoder.encode, pictures), map(payload, frames), strict=True)
    write_mp4(path, samples, scenario.size, scenario.rate, "gpmd", {}, "GoPro MET")
    tags = [
        text(key, value) if isinstance(value, str) else tag(key, "f", struct.pack(">f", value))
        for key, value in ({"MINF": "HERO11 Black", "EISA": "N/A"} | settings).items()
    ]
    header = nest("DEVC", numbers("DVID", "L", ">u4", 1), *tags)
    with path.open("ab") as file:
        file.write(struct.pack(">I4s", 8 + len(header), b"GPMF") + header + b"\0\0\0\x08free")
    return path
