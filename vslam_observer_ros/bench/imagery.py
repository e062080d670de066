"""Flights over simulated imagery of another season."""

from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from vslam_observer_ros.bench.common import Setup, in_parallel, table
from vslam_observer_ros.health import Gps
from vslam_observer_ros.measurements import Fix, GpsVelocity
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.simulation.bad_gps import dragged
from vslam_observer_ros.simulation.bad_sensors import without
from vslam_observer_ros.simulation.flying import tracked
from vslam_observer_ros.simulation.known_ground import (
    CRUISE,
    OFFSET,
    OVER_WATER,
    SORTIE,
    across,
    fly_over,
    wrong_start,
)
from vslam_observer_ros.simulation.orthophoto import write_orthophoto
from vslam_observer_ros.simulation.sensors import Simulation

_GPS_ENDS, _SHORT, _DRAGGED = 30.0, 60.0, 280.0  # seconds
_DRAG = 0.1, 0.0  # m/s
_ROWS = (
    "Cruise: distance without GPS (km)",
    "Cruise: worst error (m)",
    "Start in flight: time until it is placed (s)",
    "Start in flight: worst error after that (m)",
    "Cruise and start in flight: misleading poses",
    "GPS dragged at 0.1 m/s: its error when it is refused (m)",
    "Imagery of another place: poses that were matched",
    "Water: worst error (m)",
    "Water: worst error in the last 15 s (m)",
    "Water: misleading poses",
    "Take-off: time from reaching 40 m until it is placed (s)",
    "Take-off: worst error from then to the landing (m)",
)
_CLIMBED = 40.0  # metres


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
    misplaced = found.usable & (across(found) > np.maximum(5.0, found.protections))
    return [
        held.during(_GPS_ENDS)[1].length() / 1e3,
        across(held)[held.seconds > _GPS_ENDS].max(),
        found.seconds[found.usable].min(initial=np.inf),
        across(found, OFFSET)[found.usable].max(initial=0.0),
        held.misleading.sum() + misplaced.sum(),
        _DRAG[0] * (pulled.seconds[refused].min(initial=np.inf) - _GPS_ENDS),
        sum(estimate.health.on_map for estimate in elsewhere.estimates),
        *_over_water(seed),
        *_from_the_ground(seed),
    ]


def _over_water(seed: int) -> list[float]:
    """With tracked images, as simulated bearings would see through the water."""
    simulation = Simulation(replace(OVER_WATER, seed=seed))
    items = tracked(simulation.measurements(), Parameters())
    with TemporaryDirectory() as folder:
        write_orthophoto(simulation, path := Path(folder, "imagery.tif"), OFFSET)
        outcome = fly_over(path, simulation, without(items, (Fix, GpsVelocity), _GPS_ENDS))
    errors, at_the_end = across(outcome), outcome.seconds > OVER_WATER.duration - 15.0
    return [errors.max(), errors[at_the_end].max(), outcome.misleading.sum()]


def _from_the_ground(seed: int) -> list[float]:
    """A multirotor that is jammed before take-off, flies out and back, and lands."""
    simulation = Simulation(replace(SORTIE, seed=seed))
    items = without(list(simulation.measurements(images=False)), (Fix, GpsVelocity), 0.0)
    with TemporaryDirectory() as folder:
        write_orthophoto(simulation, path := Path(folder, "imagery.tif"), OFFSET)
        found = fly_over(path, simulation, items, start=wrong_start(simulation))
    climbed = found.truth.positions[:, 2] - found.truth.positions[0, 2]
    placed = found.seconds[found.usable].min(initial=np.inf)
    return [
        placed - found.seconds[climbed > _CLIMBED].min(),
        across(found, OFFSET)[found.usable].max(initial=0.0),
    ]


def imagery(setup: Setup) -> str:
    """Flights over aerial imagery (simulated).

    These flights test [imagery](imagery.md), with the hobby rig's IMU, stamps, calibration and
    barometer. The imagery is of another season, 30 % of it has changed, and it lies 5 m off.
    Bearings are simulated, and the images to be matched are rendered. Errors are horizontal.

    - Cruise: a fixed wing at 100 m has GPS for the first 30 s only.
    - Start in flight: it never has GPS, starts on a straight course, and is told a start that is
      200 m wrong. Its error is measured from where the imagery shows it.
    - Water: a quarter of a two-minute cruise is over moving water. Its images are tracked.
    - Take-off: a multirotor never has GPS, is told a start that is 200 m wrong, climbs to 60 m,
      flies out and back, and lands. Its error too is measured from where the imagery shows it.
    """
    results = np.sort(np.array(in_parallel(_flight, setup.seeds), float), axis=0)
    ranks = [len(results) // 2, round(0.9 * (len(results) - 1)), -1]
    rows = ([name, *results[ranks, k].tolist()] for k, name in enumerate(_ROWS))
    return table(["", "Median", "90th percentile", "Worst"], rows)
