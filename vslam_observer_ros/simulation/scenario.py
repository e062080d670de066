"""What to simulate. The command line reads its defaults here, so it imports nothing slow."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from vslam_observer_ros.errors import InputError

KINDS = (
    "fixed-wing", "multirotor", "hover", "spin", "rest", "laps", "out-and-back", "dashes", "sortie",
    "climb",
)  # fmt: skip


@dataclass(frozen=True)
class Faults:
    """How a rig and its scene differ from perfect ones. None of it is declared to the system."""

    readout: float = 0.0  # seconds from the first row to the last; the stamp is the middle one's
    blur: float = 0.0  # seconds of exposure
    bitrate: int = 0  # of H.264 at 640x480 and 30 Hz; zero is JPEG alone
    camera_lateness: float = 0.0  # seconds on average, with a long tail
    focal_error: float = 0.0  # a share of the focal length
    centre_error: float = 0.0  # pixels on each axis, at a width of 640
    lens_warp: float = 0.0  # pixels by which simulated bearings bend, as no lens model has it
    shake: float = 0.0  # radians near 85 Hz; a multirotor has twice as much
    imu_rate: float = 200.0
    attitude: bool = True  # whether the IMU reports one
    imu_lateness: float = 0.0
    imu_scale: float = 0.0  # error of the scale and of the axes
    warm_up: float = 0.0  # one is 4 mrad/s and 0.12 m/s² on each axis, over 150 s
    barometer: bool = False
    shadows: bool = False
    traffic: bool = False
    water: bool = False


_SINGLE: dict[str, dict[str, Any]] = {
    "shutter": {"readout": 0.028},
    "blur": {"blur": 0.006},
    "h264": {"bitrate": 2_500_000},
    "shake": {"shake": 4e-4},
    "stamps": {"camera_lateness": 0.004, "imu_lateness": 0.002},
    "calibration": {"focal_error": 0.01, "centre_error": 3.0},
    "imu": {"imu_rate": 50.0, "attitude": False, "imu_scale": 0.008, "warm_up": 1.0},
    "barometer": {"barometer": True},
}
FAULTS = {
    "hobby": {name: value for fault in _SINGLE.values() for name, value in fault.items()},
    **_SINGLE,
    **{name: {name: True} for name in ("shadows", "traffic", "water")},
}


def faults(names: str) -> Faults:
    """The faults of some names in FAULTS, separated by commas."""
    values: dict[str, Any] = {}
    for name in filter(None, map(str.strip, names.split(","))):
        if name not in FAULTS:
            raise InputError(f"there is no fault {name!r}; choose from {', '.join(FAULTS)}")
        values |= FAULTS[name]
    return Faults(**values)


@dataclass(frozen=True)
class Scenario:
    """What to fly. The sensors' noise is fixed; docs/figures.md lists it."""

    kind: str = "fixed-wing"
    seed: int = 0
    duration: float = 100.0
    height: float = 60.0
    bank: float = 30.0  # degrees, in a fixed wing's turns
    calm: bool = False  # no gusts, so nothing but the manoeuvres excites the sensors
    rate: float = 30.0
    size: tuple[int, int] = (640, 480)
    tilt: float = 70.0  # degrees below forward
    fisheye: bool = False
    view: float = 0.0  # degrees across the image, before distortion; zero is the usual lens
    colour: bool = True
    photo: Path | None = None
    clock_error: float = 0.0  # seconds by which image stamps are late, not declared
    mount_error: float = 0.0  # degrees, not declared
    gimbal: bool = False  # the camera stays level, and there is no IMU and no GPS velocity
    imu: bool = True  # or else there is neither, though the camera is fixed to the airframe
    jolt: float | None = None  # seconds at which the attitude leaps, too quickly for the gyro
    stabilised: bool = False  # the video is steadied electronically, which the IMU does not share
    faults: Faults = Faults()
    origin: tuple[float, float, float] = (-35.3, 149.0, 600.0)
    ground: tuple[int, float] | None = None  # the seed and height of a flight whose ground it is
    texels: int = 2048  # the ground repeats after so many, each a 400th of the height
