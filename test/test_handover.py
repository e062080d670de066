"""The autopilot gets the receiver's own solution until the estimate has held up in flight."""

import math
from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from flights import synthetic

from vslam_observer_ros.autopilot.announcer import Announcer
from vslam_observer_ros.autopilot.feed import Feed, Sent
from vslam_observer_ros.autopilot.gps_clock import GpsClock, gps_time
from vslam_observer_ros.autopilot.handover import CHECKED_DISTANCE, Handover
from vslam_observer_ros.autopilot.solution import Solution
from vslam_observer_ros.geometry import geodesy, se3, so3
from vslam_observer_ros.health import NO_CONCERN, Concern, Gps, Health, State
from vslam_observer_ros.measurements import SECOND
from vslam_observer_ros.messages import autopilots, px4
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.parameters.launch_arguments import parameters_from
from vslam_observer_ros.parameters.values import updated
from vslam_observer_ros.pipeline.pipeline import Pipeline
from vslam_observer_ros.simulation.sensors import ORIGIN, seconds

DELAY, ERROR = 0.11, np.array([1.5, -1.0, 0.0])  # of the receiver that is passed on
REFUSED = Health(State.DEGRADED, Gps.REFUSED, 15.0, Concern.GPS_DISAGREES)


@cache
def flown(kind):
    simulation, items = synthetic("imu", kind=kind, duration=32.0, rate=5.0, height=30.0)
    return simulation.flight, list(Pipeline(Parameters()).run(items))


def fix_for(flight, estimate):
    t = seconds(estimate) - DELAY
    place = geodesy.from_level(flight.position(t) + ERROR, ORIGIN)
    return Solution(estimate.stamp, place, 1.0, 2.0, flight.position(t, 1), 0.1)


def handed(kind, spoil=lambda e: e, has_fix=lambda t: True, armed=lambda t: True):
    """Returns for each estimate its time, whether ours was sent, and the error of what was."""
    (flight, estimates), handover, rows = flown(kind), Handover(Feed(0), 0.0), []
    for estimate in estimates:
        t = seconds(estimate)
        handover.armed = armed(t)
        handover.feed.hear(estimate.stamp, se3.pose(flight.rotation(t), flight.position(t)))
        handover.hear(fix_for(flight, estimate) if has_fix(t) else None)
        if output := handover.step(spoil(estimate)):
            ours = isinstance(output, Sent)
            assert ours != handover.passes_on
            miss = geodesy.to_level(output.place, ORIGIN) - flight.position(t)
            rows.append((t, ours, *miss[:2]))
    t, ours, *miss = np.array(rows).T
    return t, ours.astype(bool), np.column_stack(miss)


def running_away(estimate):
    """From 8 s it refuses good GPS, and leaves it at 3 m/s."""
    if (away := 3.0 * (seconds(estimate) - 8.0)) < 0.0:
        return estimate
    T = se3.pose(so3.I3, np.array([away, 0.0, 0.0])) @ estimate.T_odom_body
    return replace(estimate, T_odom_body=T, health=REFUSED)


@pytest.mark.parametrize("spoil", [lambda e: e, running_away], ids=["sound", "running away"])
def test_a_hover_over_the_pad_is_flown_on_the_receiver_whatever_the_estimate_does(spoil):
    t, ours, miss = handed("hover", spoil)
    assert t[0] < 4.0 and t[-1] > 31.5 and not ours.any()
    assert np.abs(miss - ERROR[:2]).max() < 0.05


@pytest.mark.parametrize("kind", ["multirotor", "fixed-wing"])
def test_the_estimate_takes_over_in_flight_without_a_step(kind):
    t, ours, miss = handed(kind)
    first, flight = ours.argmax(), flown(kind)[0]
    assert 5.0 < t[first] < 20.0 and ours[first:].all()
    assert math.dist(flight.position(t[0]), flight.position(t[first])) > CHECKED_DISTANCE
    assert np.abs(np.diff(miss, axis=0)).max() < 0.5


def test_an_estimate_that_has_refused_gps_does_not_take_over():
    assert not handed("multirotor", lambda e: replace(e, health=REFUSED))[1].any()


def test_the_estimate_stands_in_for_a_receiver_that_stops_before_it_is_checked():
    t, ours, miss = handed("hover", has_fix=lambda t: not 12.0 < t < 20.0)
    assert (ours == ((t > 12.0) & (t < 20.0))).all() and np.abs(miss).max() < 3.0


def test_a_receiver_that_appears_in_a_flight_without_gps_is_not_passed_on():
    t, ours, _ = handed("fixed-wing", has_fix=lambda t: t < 4.0 or t > 20.0)
    assert ours[t > 4.0].all() and t[-1] > 31.5


def test_being_carried_to_the_pad_or_an_earlier_flight_does_not_count():
    assert not handed("multirotor", armed=lambda t: False)[1].any()
    t, ours, _ = handed("fixed-wing", armed=lambda t: t < 25.0)
    assert ours[(t > 20.0) & (t < 25.0)].all() and not ours[t >= 25.0].any()


def test_fixes_go_on_by_themselves_while_the_estimates_are_late():
    (flight, estimates), handover = flown("hover"), Handover(Feed(0), 0.0)
    assert handover.hear(fix_for(flight, estimates[0])) is None  # the nodes do not work yet
    assert handover.step(estimates[0]).stamp == estimates[0].stamp
    sent = [handover.hear(fix_for(flight, estimate)) for estimate in estimates[1:6]]
    assert all(sent) and handover.step(estimates[1]) is None
    assert handover.hear(fix_for(flight, estimates[40])) and handover.step(estimates[6]) is None
    assert sent[-1].stamp == estimates[5].stamp - round(DELAY * SECOND)


@pytest.mark.parametrize("lying", [False, True])
def test_a_stall_in_flight_goes_back_to_the_receiver_unless_that_is_refused(lying):
    (flight, estimates), handover = flown("fixed-wing"), Handover(Feed(0), 0.0)
    for estimate in estimates[:100]:
        handover.hear(fix_for(flight, estimate))
        handover.step(estimate)
    assert isinstance(
        handover.step(replace(estimates[100], health=REFUSED) if lying else estimates[100]), Sent
    )
    sent = [handover.hear(fix_for(flight, estimate)) for estimate in estimates[101:110]]
    assert [bool(fix) for fix in sent] == [False] * 3 + [not lying] * 6
    assert isinstance(handover.step(estimates[110]), Sent) == lying


def test_the_pilot_is_told_that_nothing_checks_the_receiver_yet():
    announcer, good = Announcer(), Health(State.GOOD, Gps.USED, 2.0, NO_CONCERN, protection=9.0)
    phases = [(good, True)] * 30 + [(REFUSED, True)] * 30 + [(good, False)] * 30
    said = [announcer.step(health, 0.1 * k, raw) for k, (health, raw) in enumerate(phases)]
    assert [news.text for news in said if news] == [
        "VSLAM: on plain GPS, nothing checks it yet",
        "VSLAM: on plain GPS, and the camera disagrees",
        "VSLAM good, GPS used, +-9m",
    ]


def test_what_mavros_reports_of_the_receiver_goes_back_to_ardupilot_unchanged():
    header = SimpleNamespace(stamp=SimpleNamespace(sec=5, nanosec=0))
    raw = SimpleNamespace(
        header=header,
        fix_type=4,
        lat=-353_000_001,
        lon=1_491_000_002,
        alt=584_250,
        vel=500,
        cog=9000,
        eph=310,
        satellites_visible=5,
        h_acc=2500,
        v_acc=0,
        vel_acc=300,
    )
    sent = autopilots.gps_input(autopilots.solution(raw, Parameters().gps), 0, 0)
    wanted = {"lat": raw.lat, "lon": raw.lon, "alt": 584.25, "ve": 5.0, "vn": 0.0, "hdop": 3.1}
    wanted |= {"horiz_accuracy": 2.5, "vert_accuracy": 3.0, "speed_accuracy": 0.3}
    wanted |= {"satellites_visible": 5, "ignore_flags": 16}  # it has no climb rate
    assert {name: sent[name] for name in wanted} == pytest.approx(wanted, rel=0, abs=1e-9)
    raw.fix_type = 2
    assert autopilots.solution(raw, Parameters().gps) is None


def test_px4_gets_its_receivers_own_error_and_velocity_unless_that_says_it_is_spoofed():
    raw = SimpleNamespace(
        timestamp=7,
        fix_type=3,
        latitude_deg=1.0,
        longitude_deg=2.0,
        eph=4.0,
        altitude_msl_m=30.0,
        altitude_ellipsoid_m=50.0,
        epv=6.0,
        spoofing_state=1,
        vel_n_m_s=1.0,
        vel_e_m_s=2.0,
        vel_d_m_s=3.0,
        vel_ned_valid=True,
        s_variance_m_s=0.5,
    )
    fix = autopilots.solution(raw, Parameters().gps)
    place = autopilots.global_position(fix, 0, 0, px4.AUX_POSITION)
    assert [place[name] for name in ("lat", "lon", "alt", "eph", "epv")] == [1, 2, 30, 4, 6]
    moving = autopilots.vehicle_velocity(fix, 0, 0)
    assert moving["velocity"].tolist() == [1, 2, 3] and moving["velocity_variance"][0] == 0.25
    raw.spoofing_state = 3
    assert autopilots.solution(raw, Parameters().gps) is None


def test_gps_time_is_the_autopilots_and_never_ahead_of_it():
    clock, utc = GpsClock(), 1_800_000_000 * SECOND
    assert clock.at(5 * SECOND) == (0, 0)
    for k, delay in enumerate((0.3, 0.004, 0.1)):
        clock.hear(utc + k * SECOND, round((k + delay) * SECOND))
    week, milliseconds = gps_time(utc + 10 * SECOND)
    assert week == 2453 and clock.at(10 * SECOND) == (week, milliseconds - 4)


@pytest.mark.parametrize("start", [ORIGIN[:2], ORIGIN], ids=["no altitude", "an altitude"])
def test_a_start_without_gps_sends_no_made_up_height_above_the_sea(start):
    settings = updated(Parameters(), {"map.start": start.tolist(), "map.start_error": 5.0})
    absent = Health(State.DEGRADED, Gps.ABSENT, 5.0, Concern.NO_GPS)
    estimate = replace(flown("fixed-wing")[1][-1], health=absent)
    place = Feed.of(settings).step(estimate).place
    assert place is None if len(start) == 2 else abs(place[2] - ORIGIN[2]) < 50.0


@pytest.mark.parametrize(
    ("preset", "asked", "route"),
    [("mavros", "", "gps_input"), ("px4", "", "global_position"), ("px4", "odometry", "odometry")],
)
def test_autopilot_true_alone_takes_the_route_that_protects(preset, asked, route):
    values = parameters_from({"preset": preset, "params": "", "autopilot": "true", "route": asked})
    assert updated(Parameters(), values).route == route
