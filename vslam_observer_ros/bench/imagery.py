"""Flights over simulated imagery of another season."""

import multiprocessing
import os
import time
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from vslam_observer_ros.bench.common import Setup, in_parallel, peak_megabytes, table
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
from vslam_observer_ros.simulation.orthophoto import widen, write_orthophoto
from vslam_observer_ros.simulation.scenario import Scenario
from vslam_observer_ros.simulation.sensors import Simulation

_GPS_ENDS, _SHORT, _DRAGGED = 30.0, 60.0, 280.0  # seconds
_DRAG = 0.1, 0.0  # m/s
_ROWS = (
    "GPS for 30 s: the way after it (km)",
    "and the worst error (m)",
    "No GPS, from a start in straight flight, 200 m wrong: placed after (s)",
    "and then at worst from where the imagery has it (m)",
    "Misleading poses in those two",
    "GPS dragged at 0.1 m/s: refused after a pull of (m)",
    "Poses held by imagery of another place",
    "A quarter of the way over water: worst error (m)",
    "and in the last 15 s (m)",
    "Misleading poses in that",
    "No GPS, from a take-off 200 m wrong: placed after reaching 40 m (s)",
    "and then at worst from where the imagery has it, to the landing (m)",
)
_WIDE, _CLIMBED = 20e3, 40.0  # metres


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
    misplaced = found.usable & (across(found) > np.maximum(5.0, 3.0 * found.sigmas))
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
    """A fixed wing at 100 m, and a multirotor's sortie, on imagery that lies 5 m off."""
    results = np.sort(np.array(in_parallel(_flight, setup.seeds), float), axis=0)
    ranks = [len(results) // 2, round(0.9 * (len(results) - 1)), -1]
    rows = ([name, *results[ranks, k].tolist()] for k, name in enumerate(_ROWS))
    return table(["", "Median", "90th percentile", "Worst"], rows)


def _cost_over(scenario: Scenario, path: Path) -> list[float]:
    simulation = Simulation(scenario)
    items = without(list(simulation.measurements(images=False)), (Fix, GpsVelocity), _GPS_ENDS)
    Path("/proc/self/clear_refs").write_text("5")  # the peak so far was the simulation's
    start = time.process_time()
    estimates = fly_over(path, simulation, items).estimates
    return [
        1e3 * (time.process_time() - start) / len(estimates),
        peak_megabytes(os.getpid()),
        100 * float(np.mean([estimate.health.on_map for estimate in estimates])),
    ]


def imagery_size(setup: Setup) -> str:
    """A minute over a small GeoTIFF and over wide ones, each in a process of its own."""
    scenario, rows = replace(CRUISE, seed=setup.seeds[0], duration=_SHORT, texels=2048), []
    with TemporaryDirectory() as folder:
        small, tiled, striped = (Path(folder, f"{k}.tif") for k in range(3))
        write_orthophoto(Simulation(scenario), small, OFFSET)
        widen(small, tiled, _WIDE, tiled=True)
        widen(small, striped, _WIDE, tiled=False)
        names = {"Around the track": small, "20 km, tiled": tiled, "20 km, in strips": striped}
        for name, path in names.items():
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                rows.append([name, *pool.apply(_cost_over, (scenario, path))])
    header = ["GeoTIFF", "ms for each frame, drawing included", "Peak memory (MB)", "Held (%)"]
    return table(header, rows)
