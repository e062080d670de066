"""Long flights over known ground. Their bearings are simulated, and one frame a second is drawn."""

import time
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from vslam_observer_ros.bench.common import Setup, in_parallel, table
from vslam_observer_ros.geometry.arrays import norm
from vslam_observer_ros.measurements import SECOND
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.recognition.places import Places
from vslam_observer_ros.recognition.stored import StoredMap, write_map
from vslam_observer_ros.simulation.flights import LAP_TIME, TURN_HOME
from vslam_observer_ros.simulation.flying import describing, fly
from vslam_observer_ros.simulation.known_ground import (
    LAPS,
    LONG_FLIGHT,
    MOST_PLACES,
    RETURN,
    RIG,
    errors_on_earth,
    fly_described,
)
from vslam_observer_ros.simulation.scenario import Scenario, faults
from vslam_observer_ros.simulation.sensors import START, Simulation

_NEVER, _HOUR, _PARTS = 1e6, 3600.0, 6
_SHORT_REPEAT = 512  # texels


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
    """Laps, a return, and a second flight with the first one's map."""
    results = np.array(in_parallel(_flights, list(setup.seeds)))
    names = (
        "Laps: growth of the error in ten minutes without GPS (m)",
        "Laps: poses inside 3σ (%)",
        "Laps: places after the first lap",
        "Laps: places after the seventh",
        "Return from 1 km, 20 m higher: miss of the take-off point (m)",
        "The same, on the Earth (m)",
        "Second flight, no GPS at all: worst error on the Earth from 20 s (m)",
        "A map of other ground: poses that it held",
    )
    rows = zip(names, *np.percentile(results, [50, 0, 100], axis=0).tolist(), strict=True)
    return table(["", "Median", "Least", "Most"], rows)


def _repeated_flight(seed: int) -> list[float]:
    scenario = replace(LONG_FLIGHT, seed=seed, duration=120.0, texels=_SHORT_REPEAT)
    held, simulation = fly_described(scenario, 30.0), Simulation(scenario)
    alone = fly(simulation, simulation.measurements(False), Parameters(), (30.0, _NEVER))
    return [seed, *(outcome.drift(30.0, _NEVER)[0] for outcome in (held, alone))]


def repeats(setup: Setup) -> str:
    """A fixed wing for 90 s without GPS, over ground that repeats itself exactly every 77 m."""
    rows = in_parallel(_repeated_flight, list(setup.seeds))
    return table(["Seed", "Drift (m)", "With no recognition"], rows)


def padded(stored: StoredMap, count: int) -> StoredMap:
    """A map of so many places, the rest of them copies that lie kilometres away."""
    own, places = stored.places, Places(MOST_PLACES)
    places.summary = np.resize(own.summary, count)
    places.summary["centre"][:, 0] += 1e3 * (np.arange(count) // len(own))
    places.views = [own.views[k % len(own)] for k in range(count)]
    return replace(stored, places=places)


def map_size(setup: Setup) -> str:
    """A lap over known ground, with places from elsewhere added. The best of three rounds."""
    scenario = replace(LAPS, seed=setup.seeds[0], duration=40.0)
    stored = fly_described(scenario, _NEVER).pipeline.observer.stored_map()
    spacing = float(np.median(norm(np.diff(stored.places.summary["centre"], axis=0))))
    counts = {kilometres: round(1e3 * kilometres / spacing) for kilometres in (1, 100)}
    with TemporaryDirectory() as folder:
        paths = [Path(folder, f"{count}.npz") for count in counts.values()]
        for path, count in zip(paths, counts.values(), strict=True):
            write_map(path, padded(stored, count))
        rounds = [[_cost(scenario, path) for path in paths] for _ in range(3)]
        sizes = [path.stat().st_size / 1e6 for path in paths]
    rows = zip(counts, counts.values(), sizes, np.min(rounds, axis=0).tolist(), strict=True)
    return table(["Kilometres", "Places", "File (MB)", "ms for each frame, drawing included"], rows)


def _cost(scenario: Scenario, stored: Path) -> float:
    pipeline = fly_described(scenario, 10.0, stored).pipeline
    return 1e3 * sum(pipeline.seconds.values()) / pipeline.frames


def length(setup: Setup) -> str:
    """An hour over new ground at 5 Hz, with simulated bearings and one frame a second drawn."""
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
    return table(["Up to minute", "ms for each frame, drawing included", "Places", "Points"], rows)
