"""Flights that go beyond the filter's usual assumptions, drawn from a seed."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from vslam_observer_ros.geometry.arrays import norm
from vslam_observer_ros.measurements import Measurement
from vslam_observer_ros.pipeline.pipeline import Pipeline
from vslam_observer_ros.simulation.flying import UNMAPPED, Outcome, fly
from vslam_observer_ros.simulation.scenario import Scenario, faults
from vslam_observer_ros.simulation.sensors import Simulation, seconds

GPS_TIME = 30.0  # seconds, in a cruise
_RESTART, _MEASURED = 45.0, (48.0, 60.0)  # seconds: of a forced restart, and of the speed after it


def fixed_camera(seed: int) -> Outcome:
    """Flies a camera that is fixed to the airframe, with no IMU and with sound GPS.

    A fixed wing starts anywhere in its pattern, with banks of up to 45°.
    """
    rng = np.random.default_rng([seed, 77])
    scenario = Scenario(
        kind=("fixed-wing", "multirotor")[seed % 2],
        seed=seed,
        duration=40.0,
        rate=(5.0, 10.0)[seed // 2 % 2],
        height=rng.uniform(40.0, 100.0),
        tilt=rng.uniform(40.0, 90.0),
        bank=rng.uniform(20.0, 45.0),
        imu=False,
        faults=faults("calibration"),
    )
    simulation = Simulation(scenario)
    return fly(simulation, simulation.measurements(images=False), UNMAPPED)


def _cruise(seed: int, duration: float) -> Scenario:
    rig = faults("imu,stamps,calibration,barometer")
    return Scenario(seed=seed, duration=duration, height=100.0, bank=0.0, rate=7.5, faults=rig)


def cruise(seed: int, without_gps: float, jolted: bool) -> Outcome:
    """Flies straight on for so many seconds after GPS has gone, with or without a jolt."""
    scenario = _cruise(seed, GPS_TIME + without_gps)
    if jolted:  # as often shortly before GPS goes as in all the rest
        rng = np.random.default_rng([seed, 78])
        last = GPS_TIME if seed % 2 else scenario.duration - 10.0
        scenario = replace(scenario, jolt=rng.uniform(10.0, last))
    simulation = Simulation(scenario)
    return fly(simulation, simulation.measurements(images=False), UNMAPPED, (GPS_TIME, 1e6))


def speed_after_restart(seed: int) -> float:
    """Returns the share by which the speed is off, after a forced restart with no GPS."""
    simulation, pipeline = Simulation(_cruise(seed, _MEASURED[1])), Pipeline(UNMAPPED)

    def restarted() -> Iterator[Measurement]:
        due = True
        for item in simulation.measurements(images=False):
            if due and seconds(item) > _RESTART:
                due = False
                pipeline.egomotion.restart()
            yield item

    outcome = fly(simulation, restarted(), UNMAPPED, (GPS_TIME, 1e6), pipeline=pipeline)
    late = outcome.seconds > _MEASURED[0]
    speeds = norm(np.array([estimate.body_twist[3:] for estimate in outcome.estimates]))[late]
    return float(
        speeds.mean() / norm(simulation.flight.position(outcome.seconds[late], 1)).mean() - 1.0
    )
