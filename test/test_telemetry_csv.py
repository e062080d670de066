"""A CSV log is read rightly, or refused with the cause and the remedy."""

import logging
from datetime import datetime, timedelta

import numpy as np
import pytest

import vslam_observer_ros as api
from vslam_observer_ros.errors import InputError
from vslam_observer_ros.geometry import se3
from vslam_observer_ros.measurements import SECOND, Fix, GpsVelocity, Imu, Mount
from vslam_observer_ros.parameters.launch_arguments import parameters_from
from vslam_observer_ros.recordings.recording import Datum
from vslam_observer_ros.recordings.telemetry_csv import TelemetryCsv


@pytest.fixture
def reported(data):
    return data / "reported"


@pytest.fixture
def written(tmp_path):
    def read(*lines, columns="", end="\n"):
        (tmp_path / "a.csv").write_text("\n".join(lines) + end, encoding="utf-8")
        return TelemetryCsv(tmp_path / "a.csv", columns)

    return read


def of(kind, items):
    return [item for item in items if isinstance(item, kind)]


def times(log, kind=Fix):
    stamps = np.array([item.stamp for item in of(kind, log)])
    return (stamps - stamps[0]) / SECOND


@pytest.mark.parametrize(
    ("name", "unused"),
    [
        ("imu_with_gps_prefix.csv", "gps_lat, gps_lon, gps_alt"),
        ("elevation.csv", "elevation"),
        ("camera_pitch.csv", "camera_pitch"),
        ("heading.csv", "heading"),
        ("alt_and_msl.csv", "altitude"),
    ],
)
def test_every_unused_column_is_named(reported, name, unused):
    (note,) = (log := TelemetryCsv(reported / name)).notes
    assert f"are not used: {unused}. " in note and "--columns" in note and len([*log]) == 4


def test_the_user_says_what_a_column_means(reported):
    log = TelemetryCsv(
        reported / "imu_with_gps_prefix.csv", "gps_lat=latitude[deg], GPS Lon = longitude (deg)"
    )
    assert of(Fix, log)[0].geodetic.tolist() == [41.25, -71.5, 180] and not log.notes
    log = TelemetryCsv(reported / "elevation.csv", "elevation=altitude_msl[ft]")
    assert of(Fix, log)[0].geodetic[2] == pytest.approx(54.864) and log.datum is Datum.SEA_LEVEL
    log = TelemetryCsv(reported / "camera_pitch.csv", "camera_pitch=gimbal_pitch[deg]")
    assert se3.to_mount(of(Mount, log)[0].T_body_sensor)[4] == pytest.approx(45)
    assert not TelemetryCsv(reported / "heading.csv", "heading=unused").notes


def test_what_the_user_says_overrules_a_heading_and_may_scale_it(written):
    log = written(
        "when,lat,y,x,vz,ve,vn",
        "1500,1,412500000,-715000000,200,1,2",
        columns="when=time[ms],y=latitude[1e-7 deg],x=longitude[1e-7deg],vz=vel_up[-0.01 m/s]",
    )
    (fix,), (velocity,) = of(Fix, log), of(GpsVelocity, log)
    assert fix.stamp == 1.5 * SECOND and fix.geodetic[:2] == pytest.approx((41.25, -71.5))
    assert velocity.velocity.tolist() == [1, 2, -2] and "not used: lat." in log.notes[0]


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ("elevation", "takes HEADING=MEANING"),
        ("elevation=altitud[m]", "nearest meaning is altitude"),
        ("elevation=altitude", "add the unit"),
        ("elevation=altitude[deg]", "not one of m, ft"),
        ("elevaton=altitude[m]", "no column 'elevaton'"),
        ("elevation=yaw[deg]", "but not pitch"),
    ],
)
def test_a_mistake_in_what_the_user_says_is_named(reported, columns, cause):
    with pytest.raises(InputError, match=cause):
        TelemetryCsv(reported / "elevation.csv", columns)


def test_the_command_the_launch_file_and_python_take_the_columns(reported, cli, caplog):
    video, log, said = reported / "tag_90.MP4", reported / "elevation.csv", "elevation=rel_alt[m]"
    words = "check", video, "--telemetry", log, "--video-start", 0
    assert "not used: elevation" in cli(*words)[1]
    printed = cli(*words, "--columns", said)[1]
    assert "position, altitude, height" in printed and "not used" not in printed
    values = parameters_from({"preset": "", "params": "", "columns": said})
    assert values == {"telemetry.columns": said}

    log = reported / "litchi.csv"
    parameters = api.load_parameters(values={"telemetry.columns": "altitude=altitude_msl[ft]"})
    with caplog.at_level(logging.WARNING):
        fixes = of(Fix, api.open_recording(video, parameters, telemetry=log))
    assert fixes[0].geodetic[2] == pytest.approx(15.24) and "satellites" in caplog.text


@pytest.mark.parametrize(
    ("name", "datum", "altitude"),
    [
        ("litchi.csv", Datum.UNKNOWN, 50),
        ("alt_and_msl.csv", Datum.SEA_LEVEL, 180),
        ("skydio.csv", Datum.SEA_LEVEL, 180),
        ("three_columns.csv", Datum.UNKNOWN, np.nan),
    ],
)
def test_an_altitude_has_a_datum_only_if_its_heading_states_one(reported, name, datum, altitude):
    log = TelemetryCsv(reported / name)
    assert log.datum is datum
    assert of(Fix, log)[0].geodetic[2] == pytest.approx(altitude, abs=0.01, nan_ok=True)


def test_an_empty_altitude_is_not_filled_from_another_datum(written):
    log = written("time,lat,lon,alt_hae,rel_alt", "0,41,8,180,50", "1,41.1,8,,50")
    assert log.datum is Datum.ELLIPSOID and np.isnan(of(Fix, log)[1].geodetic[2])


@pytest.mark.parametrize(
    "header",
    [
        "datetime(local),lat(degree),long(Degrees),gx(dps),gy (deg/sec),gz [°/s]",
        "Timestamp,lat_deg,lon_deg,gyro_x_dps,gyro_y_deg_s,gyro_z (degrees per second)",
    ],
)
def test_units_as_people_spell_them(written, header):
    imu, fix = written(header, "2025-01-01 10:00:00.5,41.25,-71.5,180,90,-90")
    assert imu.gyro / np.pi == pytest.approx((1, 0.5, -0.5))
    assert fix.geodetic[:2].tolist() == [41.25, -71.5] and fix.stamp % SECOND == SECOND // 2


def test_a_row_cut_in_its_last_cell_is_left_out(reported, written):
    log = TelemetryCsv(reported / "cut_in_last_cell.csv")
    assert len(of(Fix, log)) == 3 and "line 5, seems to be cut off" in log.notes[0]
    rows = "time,lat,lon,remark", '0,41.25,-71.51,"a"', "1,41.26,-71.52,b"
    assert len([*written(*rows, end="")]) == 2
    assert len([*written(*rows, '2,41.27,-71.53,"tur', end="")]) == 2
    assert len([*written("time,lat,lon", "0,41.2,-71.51", "1,41.2,-71.5", end="\0" * 99)]) == 1


def test_an_open_quotation_mark_swallows_no_rows(written):
    rows = [f"{k},41,8,x" for k in range(1, 99)]
    for count in (3, 98):
        with pytest.raises(InputError, match="line 2: a quotation mark"):
            written("time,lat,lon,remark", '0,41,8,"turning', *rows[:count])


def test_a_row_with_no_time_is_left_out(written):
    log = written("time,lat,lon", "0,41,8", ",41.1,8", "2,41.2,8")
    assert [fix.geodetic[0] for fix in log] == [41, 41.2] and "1 of 3 rows" in log.notes[0]


@pytest.mark.parametrize(
    ("name", "remedy", "step"),
    [("ms_no_unit.csv", "timestamp=time[ms]", 0.1), ("nmea_time.csv", "utc=time[hhmmss]", 1.0)],
)
def test_times_that_are_not_seconds_get_a_remedy_that_works(reported, name, remedy, step):
    with pytest.raises(InputError, match="states no unit") as refusal:
        TelemetryCsv(reported / name)
    assert f"--columns '{remedy}'" in str(refusal.value)
    assert np.diff(times(TelemetryCsv(reported / name, remedy))) == pytest.approx([step] * 3)


@pytest.mark.parametrize("step", [1, 5, 5000, 5_000_000])
def test_a_gyro_timed_in_small_units_is_not_taken_for_a_slow_one(written, step):
    with pytest.raises(InputError, match="--columns 't=time"):
        written("t,gx,gy,gz", *(f"{k * step},{k},0,0" for k in range(9)))


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("time_boot_ms", "59000 60000 61000"),
        ("TimeUS", "1000000 2000000 3000000"),
        ("Elapsed Time (sec)", "1 2 3"),
        ("utc [hhmmss]", "235959.5 0.5 1.5"),
        ("time", "09:59.5 10:00.5 10:01.5"),
        ("time", '"23:59:59,5" "00:00:00,5" "00:00:01,5"'),
    ],
)
def test_clocks_of_many_kinds(written, heading, cells):
    log = written(f"{heading},lat,lon", *(f"{cell},41,8" for cell in cells.split()))
    assert times(log).tolist() == [0, 1, 2]


def test_rows_from_the_newest_to_the_oldest_are_refused(written):
    with pytest.raises(InputError, match="sort the rows"):
        written("time,lat,lon", *(f"{k / 10},41,8" for k in range(30, 0, -1)))


@pytest.mark.parametrize("rate", [2, 10, 50])
def test_rows_stamped_in_whole_seconds_get_their_own_times(written, rate):
    true = np.array([k / rate for k in range(rate // 2, 12 * rate - 1) if k // rate not in (5, 6)])
    start = datetime(2025, 1, 1)
    rows = (f"{start + timedelta(seconds=int(t))},{41 + t / 1e4},8" for t in true)
    log = written("datetime,lat,lon", *rows)
    assert times(log) == pytest.approx(true - true[0]) and "whole seconds" in log.notes[0]
    assert next(iter(log)).stamp % SECOND == SECOND // 2


def test_times_too_coarse_to_spread_are_refused(reported, written):
    with pytest.raises(InputError, match=r"same time.*fractions of a second"):
        TelemetryCsv(reported / "whole_seconds_10hz.csv")
    with pytest.raises(InputError, match="too coarse"):
        written("time,lat,lon", *(f"3/1/2024 14:0{k // 60},{41 + k / 1e4},8" for k in range(300)))


@pytest.mark.parametrize(("burst", "apart"), [(4, 30e-6), (2, 0.0), (20, 2e-4)])
def test_an_imu_stamped_in_bursts_gets_its_own_times(written, burst, apart):
    k = np.array([k for k in range(600) if not 200 <= k < 300])
    later = burst - 1 - k % burst  # samples of its burst that follow it
    stamps = 10.0 + (k + later) / 200 - later * apart
    log = written("time,gx,gy,gz", *(f"{t:.6f},{n},0,0" for n, t in enumerate(stamps)))
    assert [m.stamp / SECOND for m in of(Imu, log)] == pytest.approx(10.0 + k / 200, abs=1e-6)
    assert "in bursts" in log.notes[0] and "200 Hz" in log.notes[0]


def test_sensors_that_share_their_times_are_left_alone(written):
    rows = [row for k in range(9) for row in (f"0.{k},{k},0,0,,", f"0.{k},,,,41.{k},8") * 2]
    log = written("time,gx,gy,gz,lat,lon", *rows)
    assert not log.notes and times(log)[::2] == pytest.approx(np.arange(9) / 10)
