"""Whether any pose misleads when several things go wrong at once, or far from the origin."""

from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from vslam_observer_ros.bench.common import Setup, in_parallel, table
from vslam_observer_ros.health import Gps
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.simulation.campaign import BRIEF, Score, draw, fly_trial
from vslam_observer_ros.simulation.flying import fly
from vslam_observer_ros.simulation.scenario import Scenario, faults
from vslam_observer_ros.simulation.sensors import Simulation

_FLIGHTS, _FLIGHTS_WITH_IMAGERY = 1000, 100
_GROSS, _HOME = 30.0, 5.0  # metres: of a misleading pose, and at the end of a sound flight
_TOO_CAUTIOUS = 10.0  # times the worst error
_FAR_DURATION, _FAR_OUTAGE = 6800.0, 60.0  # seconds: for 100 km, and without GPS at its end


def _score(seed: int) -> Score:
    return fly_trial(draw(seed))[1]


def _score_with_imagery(seed: int) -> Score:
    with TemporaryDirectory() as folder:
        return fly_trial(draw(seed), Path(folder, "imagery.tif"))[1]


def _row(name: str, scores: list[Score]) -> list[str | int | float]:
    finals = [s.final_error for s in scores if s.final_error is not None]
    usable = sum(s.usable for s in scores)
    return [
        name,
        len(scores),
        sum(s.misled_for > BRIEF for s in scores),
        sum(s.misled_by > _GROSS for s in scores),
        f"{100 * usable / sum(s.poses for s in scores):.1f}",
        f"{100 * usable / sum(s.frames for s in scores):.1f}",
        sum(s.caution > _TOO_CAUTIOUS for s in scores),
        f"{sum(final > _HOME for final in finals)} of {len(finals)}",
    ]


def campaign(setup: Setup) -> str:
    """1,000 random flights of a minute, each with two to four faults."""
    return _campaign(_score, setup.seeds[0], _FLIGHTS)


def imagery_campaign(setup: Setup) -> str:
    """100 such flights, with recognition and with imagery of another season that lies 5 m off."""
    return _campaign(_score_with_imagery, setup.seeds[0], _FLIGHTS_WITH_IMAGERY)


def _campaign(score: Callable[[int], Score], first_seed: int, flights: int) -> str:
    seeds = list(range(first_seed, first_seed + flights))
    flown = list(zip(map(draw, seeds), in_parallel(score, seeds), strict=True))
    modes = sorted({trial.mode for trial, _ in flown})
    rows = [_row(mode, [s for trial, s in flown if trial.mode == mode]) for mode in modes]
    header = [
        "Mode", "Flights", f"Mislead for over {BRIEF:g} s", f"By over {_GROSS:g} m",
        "Usable poses (%)", "Of the frames (%)", "3σ over ten times the error",
        "End sound, but off",
    ]  # fmt: skip
    failures = [
        f"- {trial}: misled for {s.misled_for:.1f} s, by {s.misled_by:.0f} m\n"
        for trial, s in flown
        if s.misled_for > BRIEF or s.misled_by > _GROSS or (s.final_error or 0.0) > _HOME
    ]
    return f"{table(header, [*rows, _row('all', [s for _, s in flown])])}\n{''.join(failures)}"


def _far_flight(scenario: Scenario) -> list[float]:
    simulation, end = Simulation(scenario), scenario.duration
    outage = end - _FAR_OUTAGE, end
    outcome = fly(simulation, simulation.measurements(images=False), Parameters(), outage)
    worst, distance = outcome.drift(*outage)
    return [
        1e-3 * float(np.linalg.norm(outcome.truth.positions[-1])),
        float(outcome.errors[outcome.seconds < outage[0]].max()),
        100 * float(np.mean([e.health.gps is Gps.REFUSED for e in outcome.estimates])),
        100 * float(outcome.misleading.mean()),
        100 * worst / distance,
    ]


def far(setup: Setup) -> str:
    """A straight flight of 100 km with simulated bearings, and no GPS in its last minute."""
    origins = {"70° N": (70.0, 25.0, 100.0), "At the antimeridian": (-17.0, 180.0, 10.0)}
    rig = faults("imu,stamps,calibration,barometer")
    jobs = [
        Scenario(
            seed=setup.seeds[0] + k,
            duration=_FAR_DURATION,
            height=100.0,
            bank=0.0,
            rate=5.0,
            faults=rig,
            origin=origin,
        )
        for k, origin in enumerate(origins.values())
    ]
    header = [
        "Start",
        "Distance (km)",
        "Worst error with GPS (m)",
        "Refused (%)",
        "Misleading (%)",
        "Drift (%)",
    ]
    results = in_parallel(_far_flight, jobs)
    return table(header, ([name, *row] for name, row in zip(origins, results, strict=True)))
