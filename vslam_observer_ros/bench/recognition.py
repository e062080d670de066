"""Long flights over known ground. Their bearings are simulated, and one frame a second is drawn."""

import time
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from vslam_observer_ros.bench.common import Setup, in_parallel, table
from vslam_observer_ros.geometry.arrays import norm
from vslam_observer_ros.mapping.recognition.stored import write_map
from vslam_observer_ros.measurements import SECOND
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.simulation.flights import LAP_TIME, TURN_HOME
from vslam_observer_ros.simulation.flying import describing
from vslam_observer_ros.simulation.known_ground import (
    LAPS,
    LONG_FLIGHT,
    RETURN,
    RIG,
    errors_on_earth,
    fly_described,
)
from vslam_observer_ros.simulation.scenario import faults
from vslam_observer_ros.simulation.sensors import START, Simulation

_NEVER, _HOUR, _PARTS = 1e6, 3600.0, 6


def _flights(seed: int) -> list[float]:
    laps = fly_described(replace(LAPS, seed=seed), LAP_TIME)
    ways = laps.pipeline.observer.mapping.places.summary["way"]
    home = fly_described(replace(RETURN, seed=seed), TURN_HOME)
    errors = home.estimate.positions - home.truth.positions
    second = replace(
        LAPS, seed=seed + 1000, height=105.0, duration=LAP_TIME, ground=(seed, LAPS.height),
        faults=faults(f"{RIG},shadows"),
    )  # fmt: skip
    with TemporaryDirectory() as folder:
        write_map(path := Path(folder, "map.npz"), laps.pipeline.observer.stored_map())
        again = fly_described(second, 0.0, path)
        elsewhere = fly_described(replace(second, ground=None, duration=60.0), 20.0, path)
    return [
        laps.drift(LAP_TIME, _NEVER)[0],
        100.0 * laps.consistency()[0],
        float((ways < 1.1 * 15.0 * LAP_TIME).sum()),
        float(len(ways)),
        float(norm(errors[-1] - errors[home.seconds.searchsorted(3.0)])),
        float(norm(errors[-1])),
        errors_on_earth(again, 20.0),
        float(sum(estimate.health.on_map for estimate in elsewhere.estimates)),
    ]


def recognition(setup: Setup) -> str:
    """Ground that was seen before (simulated).

    These flights test [recognition](maps.md), with the hobby rig's IMU, stamps, calibration and
    barometer. Bearings are simulated at 5 Hz, and one image a second is rendered to be recognised.

    - Laps: the aircraft flies laps of 1.5 km at 70 m, with GPS for the first lap only.
    - Return: it flies 1 km out, loses GPS, and comes home 20 m higher.
    - Second flight: it starts with the laps' stored map and no GPS at all, half as high again and
      under cloud shadows. The last row gives it the same map over other ground, where no pose
      should be matched.

    An error on the Earth includes the error that the receiver had when the map was made.
    """
    results = np.array(in_parallel(_flights, list(setup.seeds)))
    names = (
        "Laps: drift in ten minutes without GPS (m)",
        "Laps: poses inside 3σ (%)",
        "Laps: places in the map after the first lap",
        "Laps: places in the map after the seventh",
        "Return: miss of the take-off point (m)",
        "Return: error on the Earth at the end (m)",
        "Second flight: worst error on the Earth after 20 s (m)",
        "A map of other ground: poses that were matched",
    )
    rows = zip(names, *np.percentile(results, [50, 0, 100], axis=0).tolist(), strict=True)
    return table(["", "Median", "Least", "Most"], rows)


def length(setup: Setup) -> str:
    """An hour's flight (simulated).

    A fixed wing flies for an hour over new ground, with simulated bearings at 5 Hz and one rendered
    image a second. Each row gives the CPU time for a frame during those ten minutes, which includes
    the simulator's own, and the numbers of places and points in the map at their end.
    """
    simulation = Simulation(replace(LONG_FLIGHT, seed=setup.seeds[0], duration=_HOUR, bank=10.0))
    pipeline = describing(simulation, Parameters())
    rows: list[list[float]] = []
    began, count = time.process_time(), 0
    for estimate in pipeline.run(simulation.measurements(False)):
        count += 1
        if estimate.stamp - START >= ((len(rows) + 1) * _HOUR / _PARTS - 1.0) * SECOND:
            mapping, cost = pipeline.observer.mapping, 1e3 * (time.process_time() - began) / count
            minutes = round((estimate.stamp - START) / SECOND / 60)
            rows.append([minutes, cost, len(mapping.places), len(mapping.points)])
            began, count = time.process_time(), 0
    return table(["Up to minute", "CPU time a frame (ms)", "Places", "Points"], rows)
