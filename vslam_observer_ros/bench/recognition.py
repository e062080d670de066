"""Long flights over known ground. Their bearings are simulated, and one frame a second is drawn."""

from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from vslam_observer_ros.bench.common import Setup, in_parallel, table
from vslam_observer_ros.bench.flight import Outcome, fly
from vslam_observer_ros.geometry.arrays import norm
from vslam_observer_ros.measurements import Keypoints, Motion
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.parameters.values import updated
from vslam_observer_ros.pipeline import Pipeline
from vslam_observer_ros.recognition.places import Places
from vslam_observer_ros.recognition.stored import write_map
from vslam_observer_ros.simulation.flights import LAP_TIME, TURN_HOME
from vslam_observer_ros.simulation.scenario import Scenario, faults
from vslam_observer_ros.simulation.sensors import Simulation
from vslam_observer_ros.tracker.features import Grey
from vslam_observer_ros.tracker.keypoints import Describer

RIG = "imu,stamps,calibration,barometer"
_BASE = Scenario(rate=5.0, colour=False, faults=faults(RIG), texels=4096)
LAPS = replace(_BASE, kind="laps", height=70.0, duration=LAP_TIME + 600.0)
_RETURN = replace(_BASE, kind="out-and-back", height=40.0, tilt=80.0, duration=275.0)
_NEVER = 1e6
_MOST_PLACES = 20_000


def fly_described(scenario: Scenario, outage: float, stored: Path | None = None) -> Outcome:
    """A flight that has no GPS from a time on, and may start with a stored map."""
    simulation = Simulation(scenario)
    values = {"map.load": str(stored or ""), "map.places": _MOST_PLACES}
    pipeline = Pipeline(parameters := updated(Parameters(), values))
    photograph, describer = simulation.photographer(), Describer()

    def describe(motion: Motion) -> Keypoints | None:
        if describer.is_due(motion.stamp):
            describer.keep(
                motion.stamp, Grey(photograph(motion.stamp)), simulation.stated_camera(), None
            )
        return describer.describe(motion)

    pipeline.describe = describe
    return fly(
        simulation, simulation.measurements(False), parameters, (outage, _NEVER), pipeline=pipeline
    )


def errors_on_earth(outcome: Outcome, start: float) -> float:
    """The worst distance from the truth from a time on, with nothing fitted."""
    estimate, truth = outcome.during(start)
    return float(norm(estimate.positions - truth.positions).max())


def _flights(seed: int) -> list[float]:
    laps = fly_described(replace(LAPS, seed=seed), LAP_TIME)
    ways = laps.pipeline.observer.mapping.places.summary["way"]
    home = fly_described(replace(_RETURN, seed=seed), TURN_HOME)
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


def map_size(setup: Setup) -> str:
    """A lap over known ground, with places from elsewhere added to make the map longer."""
    scenario = replace(LAPS, seed=setup.seeds[0], duration=40.0)
    stored = fly_described(scenario, _NEVER).pipeline.observer.stored_map()
    own, rows = stored.places, []
    spacing = float(np.median(norm(np.diff(own.summary["centre"], axis=0))))
    for kilometres in (1, 100):
        places, count = Places(_MOST_PLACES), round(1e3 * kilometres / spacing)
        places.summary = np.resize(own.summary, count)
        places.summary["centre"][:, 0] += 1e3 * (np.arange(count) // len(own))
        places.views = [own.views[k % len(own)] for k in range(count)]
        with TemporaryDirectory() as folder:
            write_map(path := Path(folder, "map.npz"), replace(stored, places=places))
            pipeline = fly_described(scenario, 10.0, path).pipeline
            cost = 1e3 * sum(pipeline.seconds.values()) / pipeline.frames
            rows.append(
                [kilometres, len(pipeline.observer.mapping.places), path.stat().st_size / 1e6, cost]
            )
    return table(["Kilometres", "Places", "File (MB)", "ms for each frame, drawing included"], rows)
