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
    """Drift with an IMU (simulated).

    Images are rendered and tracked. GPS is there for the first 30 s, and then withheld for 60 s,
    or for the whole cruise. The estimator is told of no fault in the rig, and recognition is off.
    The moving scenes have a clean rig. The cruise is filmed at 15 Hz, with the hobby rig's IMU,
    stamps, calibration and barometer. "Flown hard" means dashes of up to 28 m/s, sharp stops and
    yaws of 90° a second, with 50 s without GPS.

    Each row sums up one flight for each seed. The last column shows how cautious σ is: it is a
    flight's largest 3σ over its worst error, or over 2 m if the error is less.
    """
    jobs = [replace(scenario, seed=seed) for scenario in CASES.values() for seed in setup.seeds]
    results = np.reshape(in_parallel(_rough_flight, jobs), (len(CASES), len(setup.seeds), -1))
    rows = []
    for name, flights in zip(CASES, results, strict=True):
        (drift, metres, _, ratio, _), least = flights.T, flights.min(axis=0).tolist()
        tails = np.percentile(drift, [50, 90, 100]).tolist()
        rows.append([name, *tails, float(metres.max()), least[2], float(ratio.max())])
    header = [
        "Flight", "Median drift (%)", "90th percentile (%)", "Worst (%)", "Worst (m)",
        "Inside 3σ, least (%)", "3σ over the error, most",
    ]  # fmt: skip
    return table(header, rows)


def _ablated_flight(job: tuple[Scenario, str]) -> float:
    scenario, part = job
    simulation, items = filmed_flight(scenario)
    if part == "The barometer":
        items = [item for item in items if not isinstance(item, Pressure)]
    parameters = updated(UNMAPPED, _PARTS[part])
    return figures(fly(simulation, items, parameters, (_GPS_TIME, _NEVER)))[0]


def ablation(setup: Setup) -> str:
    """What each part of the filter buys (simulated).

    Four flights of [the table with an IMU](#rough) are flown again with one part of the filter
    taken out. Each cell is the drift in percent, as the geometric mean over the seeds, so a small
    difference is within the scatter. An empty cell was not flown. The parameter
    `egomotion.ablation` does the same on your own recording.
    """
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
    """Random rigs (simulated).

    These are 100 flights with simulated bearings, on random routes from 10 m to 250 m up. Each rig
    has up to one and a half times each of the hobby rig's faults. GPS is there for 30 s, and then
    withheld for 30 s. The columns are percentiles over the flights. "GPS used" is the share of the
    first 30 s in which the receiver, which is honest, was believed.
    """
    seeds = range(setup.seeds[0], setup.seeds[0] + _RANDOM_FLIGHTS)
    results = np.array(in_parallel(_random_flight, list(seeds)))
    rows = zip(
        ("Drift (%)", "Drift (m)", "Inside 3σ (%)", "GPS used (%)"),
        *np.percentile(results[:, [0, 1, 2, 4]], [0, 10, 50, 90, 100], axis=0).tolist(),
        strict=True,
    )
    return (
        f"{table(['', 'Least', '10th', 'Median', '90th', 'Most'], rows)}\n"
        f"Flights that drifted over {_BAD_DRIFT:g} %: {(results[:, 0] > _BAD_DRIFT).sum()}. "
        f"Of those, flights that ended neither lost nor inside 3σ: {results[:, 5].sum():.0f}.\n"
    )


def _visual_flight(job: tuple[Scenario, int]) -> float:
    parameters = updated(UNMAPPED, {"egomotion.landmarks": job[1]})
    outcome = fly(*filmed_flight(job[0]), parameters, (_GPS_TIME, _NEVER))
    return figures(outcome)[0] if len(outcome.during(_GPS_TIME)[0]) > 1 else np.nan


def visual(setup: Setup) -> str:
    """Drift with video and GPS alone (simulated).

    A multirotor with no IMU flies and hovers at 40 m, with its camera on a gimbal 45° down. Images
    are rendered and tracked, and recognition is off. GPS positions are there for 30 s, and then
    withheld for 60 s. The last column is the median drift with the filter's landmarks taken out.
    """
    default, rows = Parameters().egomotion.landmarks, []
    for rate in (5.0, 30.0):
        scenario = replace(_ROTOR, gimbal=True, tilt=45.0, rate=rate)
        jobs = [(replace(scenario, seed=seed), n) for seed in setup.seeds for n in (default, 0)]
        drifts = np.reshape(in_parallel(_visual_flight, jobs, 2), (-1, 2))
        middle = np.median(drifts, axis=0).tolist()
        rows.append([f"{rate:g} Hz", middle[0], float(drifts[:, 0].max()), middle[1]])
    return table(["Frame rate", "Median drift (%)", "Worst (%)", "With no landmarks (%)"], rows)
