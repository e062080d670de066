"""`preflight` fails on whatever would defeat a route, and passes on a sound aircraft."""

import numpy as np
import pytest

from vslam_observer_ros.autopilot.preflight import Stream, Timesync, read_autopilot_parameters
from vslam_observer_ros.autopilot.routes import ROUTES, faults_without_gps
from vslam_observer_ros.errors import InputError

GPS_INPUT, GLOBAL_POSITION = ROUTES["standard", "gps_input"], ROUTES["px4", "global_position"]
ARDUPILOT = {
    "AHRS_EKF_TYPE": 3, "ARMING_SKIPCHK": 0, "EK3_AFFINITY": 0, "EK3_SRC1_POSXY": 3,
    "EK3_SRC1_VELXY": 3, "EK3_SRC1_YAW": 1, "GPS1_TYPE": 1, "GPS1_POS_X": 0.1, "GPS2_TYPE": 14,
    "GPS2_POS_X": 0, "GPS2_DELAY_MS": 40, "GPS_AUTO_SWITCH": 4, "GPS_PRIMARY": 1,
}  # fmt: skip
PX4 = {
    "EKF2_AGP0_ID": 1, "EKF2_AGP0_CTRL": 1, "EKF2_AGP0_GATE": 100, "EKF2_AGP0_NOISE": 1.0,
    "EKF2_EV_CTRL": 4, "EKF2_EV_QMIN": 0, "EKF2_EV_POS_Z": 0, "EKF2_GPS_CTRL": 5,
    "EKF2_HGT_REF": 0, "EKF2_GPS_P_NOISE": 10, "EKF2_GPS_V_NOISE": 2,
}  # fmt: skip


def faults_with(name, value):
    route, sound = (GLOBAL_POSITION, PX4) if "EKF2" in name else (GPS_INPUT, ARDUPILOT)
    return route.faults(sound | {name: value}, 45.0)


@pytest.mark.parametrize(
    ("name", "value"),
    {
        "EK3_AFFINITY": 1, "GPS2_POS_X": -0.3, "GPS_POS2_Y": 0.2, "EK3_SRC1_YAW": 2,
        "EK3_SRC1_POSXY": 0, "EK3_SRC1_VELXY": 5, "GPS1_TYPE": 17, "AHRS_EKF_TYPE": 2,
        "ARMING_SKIPCHK": 2097142, "EKF2_EV_QMIN": 60, "EKF2_AGP0_NOISE": 10, "EKF2_GPS_CTRL": 7,
        "EKF2_EV_POS_Z": 0.1, "EKF2_AGP0_DELAY": 100, "EKF2_GPS_P_NOISE": 0.5,
    }.items(),
)  # fmt: skip
def test_a_setting_that_defeats_the_route_is_named(name, value):
    (fault,) = faults_with(name, value)
    assert fault.startswith(f"set {name} to ") and f"it is {value}." in fault


@pytest.mark.parametrize(
    ("name", "value"),
    {
        "EK3_AFFINITY": 14, "EK3_SRC1_YAW": 8, "GPS1_TYPE": 9, "ARMING_SKIPCHK": 1024,
        "EKF2_GPS_CTRL": 13, "EKF2_GPS_P_NOISE": 20, "EKF2_AGP0_NOISE": 0.9,
    }.items(),
)  # fmt: skip
def test_a_harmless_setting_passes(name, value):
    assert not faults_with(name, value)


def test_each_release_of_px4_is_told_what_it_lacks():
    older = {name.replace("AGP0", "AGP"): v for name, v in PX4.items() if name != "EKF2_AGP0_ID"}
    assert not GLOBAL_POSITION.faults(older, None)
    without = {name: value for name, value in PX4.items() if "AGP" not in name}
    (fault,) = GLOBAL_POSITION.faults(without, None)
    assert "1.16 or later" in fault
    assert "Reboot" in GLOBAL_POSITION.faults(without | {"EKF2_AGP0_ID": 0}, None)[0]


@pytest.mark.parametrize(
    ("name", "default", "wanted"), [("ARMING_CHECK", 1, 2097142), ("ARMING_SKIPCHK", 0, 8)]
)
def test_a_start_without_gps_needs_only_the_check_of_gps_turned_off(name, default, wanted):
    (fault,) = faults_without_gps({name: default}, (3.5, 1.0))
    assert fault.startswith(f"set {name} to {wanted};")
    assert not faults_without_gps({name: wanted}, (3.5, 1.0))


def test_a_start_that_is_too_uncertain_for_an_origin_is_named():
    (fault,) = faults_without_gps({"EK3_GPS_CHECK": 31}, (7.0, 1.0))
    assert "map.start_error" in fault and "EK3_CHECK_SCALE above 140" in fault
    assert not faults_without_gps({"EK3_CHECK_SCALE": 150}, (7.0, 1.0))


@pytest.mark.parametrize(
    "line", ["{},{}", "{} {}  # from MAVProxy", "1\t1\t{}\t{}\t6"], ids=["comma", "space", "QGC"]
)
def test_the_autopilots_parameters_are_read_as_each_ground_station_saves_them(tmp_path, line):
    values = {"EK3_ENABLE": 1, "GPS_TYPE2": 14, "GPS_AUTO_SWITCH": 4, "GPS_PRIMARY": 0}
    rows = [line.format(*item) for item in (values | {"GPS_DELAY_MS2": 40}).items()]
    (file := tmp_path / "a.param").write_text("\ufeff# saved\r\n\r\n" + "\r\n".join(rows))
    given = read_autopilot_parameters(file)
    (fault,) = GPS_INPUT.faults(given, 45.0)
    assert fault.startswith("set GPS_PRIMARY to 1; it is 0.")
    assert "GPS_DELAY_MS2 to 120" in GPS_INPUT.faults(given, 120.0)[1]
    assert "ArduPilot's" in GLOBAL_POSITION.faults(given, 45.0)[0]
    for wrong in ("GPS_PRIMARY one", "GPS2_POS_X,0,3"):
        file.write_text(wrong)
        with pytest.raises(InputError, match="line 1"):
            read_autopilot_parameters(file)


def test_a_stream_is_judged_by_its_rate_its_gaps_and_its_clock():
    def faults(count, age=0.01, gap=0, least_rate=35.0):
        stamps = [k * 10**7 + gap * (k > 20) for k in range(count)]
        stream = Stream("IMU", "/imu", least_rate, 0.1, "", stamps=stamps, ages=[age] * count)
        return " ".join(stream.faults(1.0))

    assert not faults(50) and "no IMU" in faults(0) and not faults(0, least_rate=0.0)
    assert "needs 35" in faults(4) and "clock" in faults(50, age=-2.0)
    assert "paused for 0.91 s" in faults(50, gap=9 * 10**8)


def test_stamps_that_are_still_times_of_arrival_are_found():
    rng = np.random.default_rng(0)
    offsets = (1_800_000_000 * 10**9 + rng.integers(10**5, size=50)).tolist()
    locked = [offsets[k // 10] + 10_001_000 * k for k in range(500)]
    arrivals = (locked + rng.integers(10**6, size=500)).tolist()
    assert not Timesync(offsets, [3.0] * 50).faults(locked)
    assert "wait" in Timesync(offsets, [3.0] * 50).faults(arrivals)[0]
    assert "faster link" in Timesync(offsets, [25.0] * 50).faults(arrivals)[0]
    assert "sys_time" in Timesync().faults(arrivals)[0]
