"""Accuracy on rough rigs and moving scenes, what each part of the filter buys, and random rigs."""

from dataclasses import replace

import numpy as np

from vslam_observer_ros.bench.common import Setup, in_parallel, table
from vslam_observer_ros.geometry.arrays import norm
from vslam_observer_ros.health import Gps, State
from vslam_observer_ros.measurements import Pressure
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.parameters.values import updated
from vslam_observer_ros.simulation.flying import UNMAPPED, Outcome, filmed_flight, fly
from vslam_observer_ros.simulation.random_rigs import random_scenario
from vslam_observer_ros.simulation.scenario import Scenario, faults
from vslam_observer_ros.simulation.sensors import Simulation

_GPS_TIME, _NEVER = 30.0, 1e6
_WING = Scenario(duration=90.0, colour=False)
_ROTOR = replace(_WING, kind="multirotor", height=40.0, tilt=80.0)
CASES = {
    "Hobby rig, fixed wing at 60 m": replace(_WING, faults=faults("hobby")),
    "Hobby rig, multirotor at 40 m": replace(_ROTOR, faults=faults("hobby")),
    "Multirotor over traffic and shadows": replace(_ROTOR, faults=faults("traffic,shadows")),
    "Fixed wing over water and shadows": replace(_WING, faults=faults("water,shadows")),
    "Straight cruise of 300 s at 100 m": replace(
        _WING, duration=330.0, height=100.0, bank=0.0, rate=15.0,
        faults=faults("imu,stamps,calibration,barometer"),
    ),
    "Hobby rig, multirotor flown hard at 25 m": replace(
        _ROTOR, kind="dashes", duration=80.0, height=25.0, faults=faults("hobby")
    ),
    "Clean rig, fixed wing at 60 m": _WING,
    "Clean rig, multirotor at 40 m": _ROTOR,
}  # fmt: skip
_LEAST_ERROR = 2.0  # metres, that σ is held against
# The settings that take each part out. The barometer's samples are left out instead.
_PARTS: dict[str, dict[str, str | int]] = {
    "Nothing": {},
    "The shutter's readout": {"egomotion.ablation": "readout"},
    "The lens": {"egomotion.ablation": "lens"},
    "The IMU's axes and warm-up": {"egomotion.ablation": "imu_axes"},
    "Regular stamps": {"egomotion.ablation": "regular_stamps"},
    "The barometer": {},
    "Landmarks": {"egomotion.landmarks": 0},
    "The current": {"egomotion.ablation": "current"},
}
_RANDOM_FLIGHTS, _BAD_DRIFT = 100, 3.0  # the last in percent


def figures(outcome: Outcome, start: float = _GPS_TIME) -> list[float]:
    """Drift in percent and metres, poses inside 3σ, 3σ over the worst error, and GPS's use."""
    worst, distance = outcome.drift(start, _NEVER)
    errors = norm(outcome.estimate.positions - outcome.truth.positions)[outcome.seconds > 5.0]
    health = [estimate.health for estimate in outcome.estimates]
    used = [h.gps is Gps.USED for h, t in zip(health, outcome.seconds, strict=True) if t < start]
    ratio = 3.0 * max(h.sigma for h in health[-len(errors) :]) / max(errors.max(), _LEAST_ERROR)
    return [
        100 * worst / distance,
        worst,
        100 * outcome.consistency()[0],
        ratio,
        100 * float(np.mean(used)),
    ]


def _rough_flight(scenario: Scenario) -> list[float]:
    return figures(fly(*filmed_flight(scenario), UNMAPPED, (_GPS_TIME, _NEVER)))


def rough(setup: Setup) -> str:
    """GPS for 30 s and then none, with no fault declared."""
    jobs = [replace(scenario, seed=seed) for scenario in CASES.values() for seed in setup.seeds]
    results = np.reshape(in_parallel(_rough_flight, jobs), (len(CASES), len(setup.seeds), -1))
    rows = []
    for name, flights in zip(CASES, results, strict=True):
        (drift, metres, _, ratio, _), least = flights.T, flights.min(axis=0).tolist()
        tails = np.percentile(drift, [50, 90, 100]).tolist()
        rows.append([name, *tails, float(metres.max()), least[2], float(ratio.max())])
    header = ["Flight", "Drift (%): median", "90th", "Worst", "Worst (m)", "Inside 3σ, worst (%)"]
    return table([*header, "3σ / worst error, worst"], rows)


def _ablated_flight(job: tuple[Scenario, str]) -> float:
    scenario, part = job
    simulation, items = filmed_flight(scenario)
    if part == "The barometer":
        items = [item for item in items if not isinstance(item, Pressure)]
    parameters = updated(UNMAPPED, _PARTS[part])
    return figures(fly(simulation, items, parameters, (_GPS_TIME, _NEVER)))[0]


def ablation(setup: Setup) -> str:
    """Drift in percent with one part taken out, as the geometric mean over the seeds."""
    cases, cells = list(CASES.items()), {}
    for column, parts in (
        (0, list(_PARTS)[:-1]),
        (1, list(_PARTS)[:-1]),
        (3, ["Nothing", "The current"]),
        (4, ["Nothing", "The barometer", "Landmarks"]),
    ):
        jobs = [(replace(cases[column][1], seed=seed), p) for seed in setup.seeds for p in parts]
        drifts = np.reshape(in_parallel(_ablated_flight, jobs, len(parts)), (-1, len(parts)))
        cells[cases[column][0]] = dict(
            zip(parts, np.exp(np.log(drifts).mean(axis=0)).tolist(), strict=True)
        )
    rows = ([part, *(column.get(part, "") for column in cells.values())] for part in _PARTS)
    return table(["Taken out", *cells], rows)


def _random_flight(seed: int) -> list[float]:
    simulation = Simulation(random_scenario(seed))
    outcome = fly(
        simulation, simulation.measurements(images=False), Parameters(), (_GPS_TIME, _NEVER)
    )
    result, last = figures(outcome), outcome.estimates[-1].health
    owned = last.state is State.LOST or result[1] < 3.0 * last.sigma
    return [*result, result[0] > _BAD_DRIFT and not owned]


def random(setup: Setup) -> str:
    """100 random rigs and routes with simulated bearings: 30 s with GPS, and 30 s without."""
    seeds = range(setup.seeds[0], setup.seeds[0] + _RANDOM_FLIGHTS)
    results = np.array(in_parallel(_random_flight, list(seeds)))
    rows = zip(
        ("Drift (%)", "Drift (m)", "Inside 3σ (%)", "GPS used (%)"),
        *np.percentile(results[:, [0, 1, 2, 4]], [0, 10, 50, 90, 100], axis=0).tolist(),
        strict=True,
    )
    return (
        f"{table(['', 'Least', '10th', 'Median', '90th', 'Most'], rows)}\n"
        f"Over {_BAD_DRIFT:g} %: {(results[:, 0] > _BAD_DRIFT).sum()}. Of those, neither lost nor "
        f"inside 3σ: {results[:, 5].sum():.0f}.\n"
    )


def _visual_flight(job: tuple[Scenario, int]) -> float:
    parameters = updated(UNMAPPED, {"egomotion.landmarks": job[1]})
    outcome = fly(*filmed_flight(job[0]), parameters, (_GPS_TIME, _NEVER))
    return figures(outcome)[0] if len(outcome.during(_GPS_TIME)[0]) > 1 else np.nan


def visual(setup: Setup) -> str:
    """A multirotor with hovers and a gimbal 45° down: no IMU, and no GPS for 60 s."""
    default, rows = Parameters().egomotion.landmarks, []
    for rate in (5.0, 30.0):
        scenario = replace(_ROTOR, gimbal=True, tilt=45.0, rate=rate)
        jobs = [(replace(scenario, seed=seed), n) for seed in setup.seeds for n in (default, 0)]
        drifts = np.reshape(in_parallel(_visual_flight, jobs, 2), (-1, 2))
        middle = np.median(drifts, axis=0).tolist()
        rows.append([f"{rate:g} Hz", middle[0], float(drifts[:, 0].max()), middle[1]])
    return table(["Frames", "Drift (%)", "Worst seed", "With no landmarks"], rows)
