"""Flights over simulated imagery of another season."""

from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from vslam_observer_ros.bench.common import Setup, in_parallel, table
from vslam_observer_ros.bench.recognition import RIG
from vslam_observer_ros.geometry import geodesy
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.health import Gps
from vslam_observer_ros.measurements import Fix, GpsVelocity, Measurement
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.parameters.values import updated
from vslam_observer_ros.simulation.bad_gps import dragged
from vslam_observer_ros.simulation.bad_sensors import without
from vslam_observer_ros.simulation.flying import Outcome, describing, fly
from vslam_observer_ros.simulation.orthophoto import write_orthophoto
from vslam_observer_ros.simulation.scenario import Scenario, faults
from vslam_observer_ros.simulation.sensors import Simulation

CRUISE = Scenario(
    duration=700.0, height=100.0, rate=5.0, colour=False, faults=faults(RIG), texels=4096
)
OFFSET, _WRONG_START = (3.0, -4.0), (-120.0, 160.0, 0.0)  # metres
_GPS_ENDS, _SHORT, _DRAGGED = 30.0, 60.0, 280.0  # seconds
_DRAG = 0.1, 0.0  # m/s
_ROWS = (
    "GPS for 30 s: the way after it (km)",
    "and the worst error (m)",
    "No GPS, from a start 200 m wrong: placed after (s)",
    "and then at worst from where the imagery has it (m)",
    "Misleading poses in those two",
    "GPS dragged at 0.1 m/s: refused after a pull of (m)",
    "Poses held by imagery of another place",
)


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


def _flight(seed: int) -> list[float]:
    simulation = Simulation(replace(CRUISE, seed=seed))
    items = list(simulation.measurements(images=False))
    cut, never = (without(items, (Fix, GpsVelocity), t) for t in (_GPS_ENDS, 0.0))
    lied = without(dragged(items, _DRAG, _GPS_ENDS), object, _DRAGGED)
    with TemporaryDirectory() as folder:
        right, wrong = Path(folder, "right.tif"), Path(folder, "wrong.tif")
        other = Simulation(replace(CRUISE, seed=seed + 1)).ground
        write_orthophoto(simulation, right, OFFSET)
        write_orthophoto(simulation, wrong, OFFSET, other)
        held, pulled = (fly_over(right, simulation, each) for each in (cut, lied))
        start = wrong_start(simulation)
        found = fly_over(right, simulation, without(never, object, _SHORT), start=start)
        elsewhere = fly_over(wrong, simulation, without(cut, object, 2 * _SHORT))
    refused = np.array([estimate.health.gps is Gps.REFUSED for estimate in pulled.estimates])
    astray = found.usable & (across(found) > np.maximum(5.0, 3.0 * found.sigmas))
    return [
        held.during(_GPS_ENDS)[1].length() / 1e3,
        across(held)[held.seconds > _GPS_ENDS].max(),
        found.seconds[found.usable].min(initial=np.inf),
        across(found, OFFSET)[found.usable].max(initial=0.0),
        held.misleading.sum() + astray.sum(),
        _DRAG[0] * (pulled.seconds[refused].min(initial=np.inf) - _GPS_ENDS),
        sum(estimate.health.on_map for estimate in elsewhere.estimates),
    ]


def imagery(setup: Setup) -> str:
    """A fixed wing at 100 m, with simulated bearings, on imagery that lies 5 m off."""
    results = np.sort(np.array(in_parallel(_flight, setup.seeds), float), axis=0)
    ranks = [len(results) // 2, round(0.9 * (len(results) - 1)), -1]
    rows = ([name, *results[ranks, k].tolist()] for k, name in enumerate(_ROWS))
    return table(["", "Median", "90th percentile", "Worst"], rows)
