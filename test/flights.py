"""Small simulated flights, and ways to spoil them."""

from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np

from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.measurements import GpsVelocity
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.parameters.values import updated
from vslam_observer_ros.recordings.bag_writer import write_bag
from vslam_observer_ros.simulation import flying
from vslam_observer_ros.simulation.bad_sensors import edited
from vslam_observer_ros.simulation.scenario import Scenario, faults
from vslam_observer_ros.simulation.sensors import START, Simulation, seconds

SMALL = Scenario(seed=11, duration=40.0, rate=15.0, size=(320, 240), colour=False)


@cache
def simulation(**changes):
    return Simulation(replace(SMALL, **changes))


@cache
def arrivals(**changes):
    return list(simulation(**changes).arrivals())


def measurements(**changes):
    return [item for _, item in arrivals(**changes)]


@cache
def tracked(**changes):
    return flying.tracked(measurements(**changes), Parameters())


@cache
def synthetic(names="", **changes):
    """A flight with some faults, and its measurements with bearings that need no rendering."""
    flight = Simulation(replace(SMALL, size=(640, 480), faults=faults(names), **changes))
    return flight, list(flight.measurements(images=False))


def fly(items=None, values=None, outage=None, **changes):
    items = tracked(**changes) if items is None else items
    return flying.fly(simulation(**changes), items, updated(Parameters(), values or {}), outage)


def as_frd(sample):
    R = so3.R_FLU_FRD
    attitude = so3.R_ENU_NED @ sample.R_world_imu @ R
    return replace(sample, gyro=R @ sample.gyro, accel=R @ sample.accel, R_world_imu=attitude)


def in_body(items, flight):
    """With the flight's own velocity, in the body, in place of GPS's."""

    def turn(sample):
        t = seconds(sample)
        return replace(sample, velocity=flight.position(t, 1) @ flight.rotation(t))

    return edited(items, GpsVelocity, turn)


def save_bag(path, items, storage="mcap"):
    write_bag(path, ((START + k * 1000, item) for k, item in enumerate(items)), storage)
    return path


def odom_steps(outcome):
    """Metres by which each step of odom differs from the true step, both seen from the body."""
    odom = [estimate.T_odom_body for estimate in outcome.estimates]
    truth = list(map(se3.pose, outcome.truth.rotations, outcome.truth.positions))
    steps = [[(se3.inverse(a) @ b)[:3, 3] for a, b in pairwise(T)] for T in (odom, truth)]
    return np.linalg.norm(np.subtract(*steps), axis=1)


def assert_honest(outcome, since=0.0):
    """No pose that may be flown on, `degraded` or `good`, is far outside its σ on the Earth."""
    misleading = outcome.misleading & (outcome.seconds >= since)
    assert not misleading.any(), (outcome.seconds[misleading], outcome.errors[misleading])


def assert_sound(outcome, metres=3.5):
    """On the Earth, with nothing fitted. The receiver's own error is 2.4 m."""
    assert_honest(outcome)
    assert outcome.usable.mean() > 0.95
    for estimate in outcome.estimates:
        assert np.isfinite(
            [estimate.T_map_body.sum(), estimate.covariance.sum(), estimate.body_twist.sum()]
        ).all()
    assert outcome.seconds[-1] > outcome.simulation.scenario.duration - 0.5
    assert outcome.position_rms(fit="none") < metres
    errors = outcome.map_errors()
    assert len(errors) > 300
    assert np.median(errors) < 0.03
    assert np.percentile(errors, 90) < 0.1
