"""How soon a lying receiver is refused, and how far it has moved the pose by then."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from vslam_observer_ros.bench.common import Setup, in_parallel, table
from vslam_observer_ros.geometry.arrays import norm
from vslam_observer_ros.health import Gps
from vslam_observer_ros.measurements import Fix, GpsVelocity, Measurement
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.simulation.bad_gps import Items, dragged, frozen, jumped
from vslam_observer_ros.simulation.bad_sensors import without
from vslam_observer_ros.simulation.flying import fly
from vslam_observer_ros.simulation.scenario import Scenario, faults
from vslam_observer_ros.simulation.sensors import Simulation

_START, _END = 30.0, 90.0
_FLIGHT = Scenario(duration=100.0, rate=5.0)
_ROTOR = replace(_FLIGHT, kind="multirotor", height=40.0)
_RIGS = {
    "hobby multirotor": replace(_ROTOR, rate=15.0, faults=faults("hobby")),
    "hover with no heading": replace(_ROTOR, kind="hover"),
    "no IMU": replace(_ROTOR, gimbal=True),
}
_ON_EACH_RIG = ["A jump of 50 m", "Dragged at 2 m/s", "Dragged at 1 m/s"]
_FAULTS: dict[str, Callable[[Items, np.ndarray], list[Measurement]]] = {
    "Absent": lambda items, _: without(items, (Fix, GpsVelocity), _START, _END),
    "Frozen": lambda items, _: frozen(items, _START, _END),
    "A jump of 50 m": lambda items, way: jumped(items, [*50.0 * way, 0.0], _START, _END),
    **{
        f"Dragged at {rate:g} m/s": lambda items, way, rate=rate: dragged(
            items, rate * way, _START, _END
        )  # type: ignore[misc]
        for rate in (4.0, 2.0, 1.0, 0.5)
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
        misled = outcome.misleading.sum() / job[0].rate
        rows.append([found, errors.max(), errors[-1], misled, max(back, 0.0)])
    return rows


def integrity(setup: Setup) -> str:
    """A receiver that lies (simulated).

    GPS is honest for 30 s, lies for 60 s, and is then honest again. A dragged receiver's position
    moves away from the truth at a steady speed. The flights are of a fixed wing and a multirotor,
    with an IMU and simulated bearings. The rig is clean unless the row says otherwise.

    Each cell is the worst over the seeds. The columns give the time from the start of the lie to
    the first refusal, the worst error during the lie, the error at its end, the time for which the
    pose misled, and the time until GPS was used again. The errors include the honest receiver's own
    and the drift without GPS, which the first row shows alone.
    """
    jobs = [(replace(_ROTOR if s % 2 else _FLIGHT, seed=s), list(_FAULTS)) for s in setup.seeds]
    names, results = list(_FAULTS), [in_parallel(_flight, jobs)]
    for name, rig in _RIGS.items():
        jobs = [(replace(rig, seed=seed), _ON_EACH_RIG) for seed in setup.seeds]
        names += [f"{fault}, {name}" for fault in _ON_EACH_RIG]
        results.append(in_parallel(_flight, jobs))
    worst = np.concatenate(results, axis=1).max(axis=0)
    header = [
        "GPS", "Refused after (s)", "Worst error (m)", "Error at the end (m)", "Misled for (s)",
        "Used again after (s)",
    ]  # fmt: skip
    return table(header, ([name, *row] for name, row in zip(names, worst.tolist(), strict=True)))
