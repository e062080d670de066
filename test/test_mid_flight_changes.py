"""What cameras, IMUs, receivers and clocks ordinarily start doing in the middle of a flight."""

from dataclasses import replace

import numpy as np
import pytest
from flights import assert_honest, synthetic

from vslam_observer_ros.health import Gps
from vslam_observer_ros.measurements import SECOND, Bearings, Fix, GpsVelocity, Imu
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.parameters.values import updated
from vslam_observer_ros.pipeline.pipeline import Pipeline
from vslam_observer_ros.simulation.bad_gps import jumped
from vslam_observer_ros.simulation.bad_sensors import edited, without
from vslam_observer_ros.simulation.flying import fly
from vslam_observer_ros.simulation.sensors import START, seconds

FLIGHT = {"duration": 45.0, "rate": 10.0}
THEN = 20.0
MILLISECOND = SECOND // 1000


def imu_stamped_in_bursts(items):
    def on_arrival(sample):
        early = -sample.stamp % (25 * MILLISECOND)
        return replace(sample, stamp=sample.stamp + early * 4 // 5)

    return edited(items, Imu, on_arrival, THEN)


def imu_stamps_repeat(items):
    coarse = 10 * MILLISECOND
    return edited(items, Imu, lambda m: replace(m, stamp=m.stamp // coarse * coarse), THEN)


def imu_stamps_leap_and_return(items):
    return edited(items, Imu, lambda m: replace(m, stamp=m.stamp + 1900 * MILLISECOND), THEN, 20.1)


def another_imu_takes_over(items):
    return edited(items, Imu, lambda m: replace(m, gyro=m.gyro + 0.01, accel=m.accel + 0.2), THEN)


def the_frame_rate_falls_in_poor_light(items):
    return edited(items, Bearings, lambda m: None if round(10 * seconds(m)) % 3 else m, THEN)


def the_receiver_slows_to_once_a_second(items):
    return edited(items, Fix, lambda m: m if seconds(m) % 1.0 < 0.2 else None, THEN)


def with_geodetic(items, change, end=np.inf):
    return edited(items, Fix, lambda m: replace(m, geodetic=change(m.geodetic)), THEN, end)


def the_altitude_is_zero_for_a_moment(items):
    return with_geodetic(items, lambda place: place * (1.0, 1.0, 0.0), THEN + 1.0)


def the_altitude_is_lost(items):
    return with_geodetic(items, lambda place: place * (1.0, 1.0, np.nan))


def the_fix_is_zero_for_a_moment(items):
    return with_geodetic(items, np.zeros_like, THEN + 1.0)


def the_altitude_takes_another_datum(items):
    return jumped(items, (0.0, 0.0, -35.0), THEN)


@pytest.mark.parametrize(
    "change",
    [
        imu_stamped_in_bursts,
        imu_stamps_repeat,
        imu_stamps_leap_and_return,
        another_imu_takes_over,
        the_frame_rate_falls_in_poor_light,
        the_receiver_slows_to_once_a_second,
        the_altitude_is_zero_for_a_moment,
        the_altitude_is_lost,
        the_fix_is_zero_for_a_moment,
        the_altitude_takes_another_datum,
    ],
)
def test_the_pose_stays_right(change):
    flight, items = synthetic(**FLIGHT)
    outcome = fly(flight, change(items), Parameters())
    assert_honest(outcome)
    assert outcome.usable.all() and outcome.seconds[-1] > 44.0
    assert np.nanmax(outcome.errors[outcome.seconds > 10.0]) < 6.0
    if change is not the_altitude_takes_another_datum:
        assert outcome.estimates[-1].health.gps is Gps.USED


@pytest.mark.parametrize(
    ("step", "mode"),
    [(step, "auto") for step in (3e7, 3600.0, 5.0, 2.0, 0.5, 0.15, -0.15, -0.6, -2.0, -3600.0)]
    + [(3600.0, "visual"), (3600.0, "flow")],
)
def test_the_computers_clock_is_set(step, mode):
    then, step = START + round(THEN * SECOND), round(step * SECOND)
    true_stamps = {}

    class Stepping(Pipeline):
        stepped = False

        def add(self, item):
            self.stepped |= item.stamp >= then
            stamp = item.stamp + step * self.stepped
            if isinstance(item, Bearings):
                true_stamps[stamp] = item.stamp
            estimates = super().add(replace(item, stamp=stamp))
            return [replace(e, stamp=true_stamps[e.stamp]) for e in estimates]

        def flush(self):
            return []

    flight, items = synthetic(**FLIGHT)
    parameters = updated(Parameters(), {"egomotion.mode": mode})
    outcome = fly(flight, items, parameters, pipeline=Stepping(parameters))
    assert not outcome.misleading.any()
    odom = np.array([estimate.T_odom_body[:3, 3] for estimate in outcome.estimates])
    assert np.linalg.norm(odom, axis=1).max() < 1e3  # the whole flight is shorter
    assert np.diff(outcome.seconds).max() < 5.0
    assert outcome.usable[-1] and outcome.errors[-1] < 5.0


@pytest.mark.parametrize("seed", [11, 12, 13])
def test_the_computer_stalls_while_the_aircraft_brakes_hard(seed):
    flight, items = synthetic(kind="dashes", seed=seed, height=40.0, duration=30.0, rate=10.0)
    t = np.arange(12.0, 22.0, 0.1)
    speeds = np.linalg.norm(flight.flight.position(t, 1), axis=1)
    then = t[(speeds[:-10] - speeds[10:]).argmax()]
    items = without(items, (Imu, Bearings, Fix, GpsVelocity), then, then + 0.9)
    outcome = fly(flight, items, Parameters())
    assert not any(estimate.health.gps is Gps.REFUSED for estimate in outcome.estimates)
    assert not outcome.misleading.any() and outcome.errors[-1] < 5.0
