"""How soon a lying receiver is refused, and how far it has moved the pose by then."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from vslam_observer_ros.bench.common import Setup, in_parallel, table
from vslam_observer_ros.geometry.arrays import norm
from vslam_observer_ros.health import Gps
from vslam_observer_ros.measurements import Measurement
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.simulation.bad_gps import Items, dragged, frozen, jumped
from vslam_observer_ros.simulation.flying import fly
from vslam_observer_ros.simulation.scenario import Scenario, faults
from vslam_observer_ros.simulation.sensors import Simulation

_START, _END = 30.0, 90.0
_FLIGHT = Scenario(duration=100.0, rate=5.0)
_ROTOR = replace(_FLIGHT, kind="multirotor", height=40.0)
_SHAKEN = replace(_ROTOR, rate=15.0, faults=faults("hobby"))
_WHEN_SHAKEN = ["Dragged at 1 m/s", "Dragged at 0.5 m/s"]
_FAULTS: dict[str, Callable[[Items, np.ndarray], list[Measurement]]] = {
    "Frozen": lambda items, _: frozen(items, _START, _END),
    "A jump of 300 m": lambda items, way: jumped(items, [*300.0 * way, 0.0], _START, _END),
    **{
        f"Dragged at {rate:g} m/s": lambda items, way, rate=rate: dragged(
            items, rate * way, _START, _END
        )  # type: ignore[misc]
        for rate in (4.0, 1.0, 0.7, 0.5, 0.3)
    },
}


def _flight(job: tuple[Scenario, list[str]]) -> list[list[float]]:
    simulation = Simulation(job[0])
    items, rows = list(simulation.measurements(images=False)), []
    angle = simulation.rng(20).uniform(0.0, 2.0 * np.pi)
    for name in job[1]:
        spoilt = _FAULTS[name](items, np.array([np.cos(angle), np.sin(angle)]))
        outcome = fly(simulation, spoilt, Parameters())
        t, during = outcome.seconds, (outcome.seconds > _START) & (outcome.seconds < _END)
        refused = np.array([estimate.health.gps is Gps.REFUSED for estimate in outcome.estimates])
        errors = norm(outcome.estimate.positions - outcome.truth.positions)[during]
        found, back = t[refused].min(initial=np.inf) - _START, t[refused].max(initial=_END) - _END
        rows.append([found, 100 * refused[during].mean(), errors.max(), max(back, 0.0)])
    return rows


def integrity(setup: Setup) -> str:
    """A receiver that lies (simulated).

    GPS is honest for 30 s, lies for 60 s, and is then honest again. A dragged receiver's position
    moves away from the truth at a steady speed. The flights are of a fixed wing and a multirotor,
    with an IMU and simulated bearings. The rig is clean unless the row says otherwise.

    Each cell is the worst over the seeds. The columns give the time from the start of the lie to
    the first refusal, the share of the lie that was refused, the worst error during it, and the
    time from its end until GPS was used again. The error includes the honest receiver's own. A
    frozen receiver shows only once the aircraft has moved.
    """
    jobs = [(replace(_ROTOR if s % 2 else _FLIGHT, seed=s), list(_FAULTS)) for s in setup.seeds]
    shaken = [(replace(_SHAKEN, seed=seed), _WHEN_SHAKEN) for seed in setup.seeds]
    results = np.concatenate([in_parallel(_flight, part) for part in (jobs, shaken)], axis=1)
    names = [*_FAULTS, *(f"{name}, hobby multirotor" for name in _WHEN_SHAKEN)]
    worst = results.max(axis=0)
    worst[:, 1] = results[:, :, 1].min(axis=0)
    header = [
        "GPS",
        "Refused after (s)",
        "Refused (% of the time)",
        "Error (m)",
        "Used again after (s)",
    ]
    return table(header, ([name, *row] for name, row in zip(names, worst.tolist(), strict=True)))
