"""Flights over imagery or a map. Their bearings are simulated, and one frame a second is drawn."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from vslam_observer_ros.geometry import geodesy
from vslam_observer_ros.geometry.arrays import Array, norm
from vslam_observer_ros.measurements import Measurement
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.parameters.values import updated
from vslam_observer_ros.simulation.flights import LAP_TIME
from vslam_observer_ros.simulation.flying import Outcome, describing, fly
from vslam_observer_ros.simulation.scenario import Scenario, faults
from vslam_observer_ros.simulation.sensors import Simulation

RIG = "imu,stamps,calibration,barometer"
LONG_FLIGHT = Scenario(rate=5.0, colour=False, faults=faults(RIG), texels=4096)
LAPS = replace(LONG_FLIGHT, kind="laps", height=70.0, duration=LAP_TIME + 600.0)
RETURN = replace(LONG_FLIGHT, kind="out-and-back", height=40.0, tilt=80.0, duration=275.0)
CRUISE = replace(LONG_FLIGHT, duration=700.0, height=100.0)
OVER_WATER = replace(CRUISE, duration=120.0, rate=10.0, faults=faults(f"{RIG},water"))
SORTIE = replace(CRUISE, kind="sortie", duration=120.0, height=60.0, rate=10.0)
OFFSET = 3.0, -4.0  # metres east and north, by which the imagery lies off
MOST_PLACES = 20_000  # so that no map is thinned
_WRONG_START = -120.0, 160.0, 0.0  # metres east, north and up
_NEVER = 1e6  # seconds


def fly_described(scenario: Scenario, outage: float, stored: Path | None = None) -> Outcome:
    """A flight that has no GPS from a time on, and may start with a stored map."""
    simulation = Simulation(scenario)
    parameters = updated(Parameters(), {"map.load": str(stored or ""), "map.places": MOST_PLACES})
    pipeline = describing(simulation, parameters)
    return fly(
        simulation, simulation.measurements(False), parameters, (outage, _NEVER), pipeline=pipeline
    )


def errors_on_earth(outcome: Outcome, start: float) -> float:
    """The worst distance from the truth from a time on, with nothing fitted."""
    estimate, truth = outcome.during(start)
    return float(norm(estimate.positions - truth.positions).max())


def fly_over(
    imagery: Path, simulation: Simulation, items: list[Measurement], **more: Any
) -> Outcome:
    """With no recognition, so that only the imagery holds the pose. ``more`` are of `map`."""
    values = {"imagery": str(imagery), "recognise": False} | more
    parameters = updated(Parameters(), {f"map.{name}": value for name, value in values.items()})
    return fly(simulation, items, parameters, pipeline=describing(simulation, parameters))


def wrong_start(simulation: Simulation) -> list[float]:
    """A latitude and a longitude 200 m from where a flight begins."""
    start = simulation.flight.position(0.0) + _WRONG_START
    return geodesy.from_level(start, simulation.origin)[:2].tolist()


def across(outcome: Outcome, offset: tuple[float, float] = (0.0, 0.0)) -> Array:
    """Each pose's error across the ground. A flight with no GPS has no altitude to judge."""
    return np.hypot(*((outcome.estimate.positions - outcome.truth.positions)[:, :2] - offset).T)
