"""Accuracy on rendered flights: the outage with its ablation, the envelope, and the Disco."""

from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from vslam_observer_ros.bench.common import Setup, in_parallel, table
from vslam_observer_ros.geometry import so3
from vslam_observer_ros.measurements import Bearings
from vslam_observer_ros.parameters import files
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.parameters.values import updated
from vslam_observer_ros.recordings.disco import Disco
from vslam_observer_ros.simulation import paper_flight
from vslam_observer_ros.simulation.flying import SETTLED, Outcome, fly, tracked
from vslam_observer_ros.simulation.scenario import Scenario
from vslam_observer_ros.simulation.sensors import Simulation
from vslam_observer_ros.trajectories import metrics

_GPS_ENDS, _GPS_RETURNS = _OUTAGE = 30.0, 90.0  # seconds
_BASE = Scenario(colour=False)
_MAIN = {
    "Fixed wing, 60 m": _BASE,
    "Fixed wing, 100 m, fisheye": replace(_BASE, height=100.0, fisheye=True, tilt=60.0),
    "Multirotor with hovers, 40 m": replace(_BASE, kind="multirotor", height=40.0, tilt=80.0),
}
_BLIND, _DEFAULT = "IMU and GPS alone", "Default: gains set at birth"
_VARIANTS: dict[str, dict[str, Any]] = {
    _BLIND: {},
    "U alone": {"observer.pose_correction": "none", "observer.follow_time": 0.0},
    "U with the landmarks' Δ, not following": {"observer.follow_time": 0.0},
    _DEFAULT: {},
    "Riccati gains": {"observer.gains": "riccati"},
    "Fixed gains, k = 5, α = 0.5": {"observer.gains": "fixed"},
}
_SHORT = replace(_BASE, duration=90.0)
# Name: the flight, its preset, and whether it has GPS at all.
_ENVELOPE = {
    "Multirotor, 5 m, camera 45° down": (
        replace(_SHORT, kind="multirotor", height=5.0, tilt=45.0),
        "",
        True,
    ),
    "Fixed wing, 50 m, camera 10° down, 10 Hz": (
        replace(_SHORT, height=50.0, tilt=10.0, rate=10.0),
        "",
        True,
    ),
    "Fixed wing, 150 m, camera straight down, 60 Hz": (
        replace(_SHORT, height=150.0, tilt=90.0, rate=60.0),
        "",
        True,
    ),
    "Fixed wing, 400 m, 10 Hz": (replace(_SHORT, height=400.0, rate=10.0), "", True),
    "Fixed wing, 60 m, dead straight in calm air, 15 Hz": (
        replace(_SHORT, bank=0.0, calm=True, rate=15.0),
        "",
        True,
    ),
    "Hovering at 150 m, 10 Hz": (replace(_SHORT, kind="hover", height=150.0, rate=10.0), "", True),
    "Yawing on the spot at 40 m, 15 Hz": (
        replace(_SHORT, kind="spin", height=40.0, rate=15.0),
        "",
        True,
    ),
    "At rest, never any GPS, 10 Hz": (
        replace(_SHORT, kind="rest", height=1.0, tilt=45.0, rate=10.0),
        "",
        False,
    ),
    "Fixed wing, 60 m, never any GPS, 15 Hz": (replace(_SHORT, rate=15.0), "", False),
    "Fixed wing, 60 m, `light` preset": (_SHORT, "light", True),
}


def _figures(
    outcome: Outcome, outage: tuple[float, float], fit: metrics.Fit = "origin"
) -> list[float]:
    """Drift in metres and in percent, and the map's median and 95th percentile in percent."""
    worst, distance = outcome.drift(*outage)
    errors = 100 * outcome.map_errors(outage[0], fit)
    moved = outcome.simulation.scenario.kind in ("fixed-wing", "multirotor")
    quantiles = np.percentile(errors, [50, 95]).tolist() if len(errors) else [np.nan] * 2
    return [worst, 100 * worst / distance if moved else np.nan, *quantiles]


def _outage_flight(job: tuple[Scenario, bool]) -> dict[str, list[float]]:
    simulation = Simulation(job[0])
    items = tracked(simulation.measurements(), Parameters())
    results = {}
    for name in _VARIANTS if job[1] else [_DEFAULT]:
        parameters = updated(Parameters(), _VARIANTS[name])
        given = [m.emptied() if name == _BLIND and isinstance(m, Bearings) else m for m in items]
        outcome = fly(simulation, given, parameters, _OUTAGE)
        results[name] = _figures(outcome, _OUTAGE)
        if name == _DEFAULT:
            inside, ratio = outcome.consistency()
            results["covariance"] = [100 * inside, ratio]
    outcome = fly(simulation, items, Parameters())
    attitude = metrics.rms(metrics.attitude_errors(*outcome.during(SETTLED)))
    share = len(outcome.estimates) / outcome.pipeline.frames
    results["gps"] = [
        outcome.position_rms(),
        attitude,
        100 * float(np.median(outcome.map_errors())),
        100 * share,
    ]
    return results


def outage(setup: Setup) -> str:
    """100 s flights, with GPS throughout and with none from 30 s to 90 s."""
    cases = _MAIN | {
        "Fixed wing, 60 m, clock 40 ms and mount 2° off": replace(
            _BASE, clock_error=0.04, mount_error=2.0
        )
    }
    if (photo := setup.data / "aerial_photos" / "DJI_0021.JPG").exists():
        cases["Fixed wing, 60 m, photographed ground"] = replace(_BASE, photo=photo)
    jobs = [
        (replace(scenario, seed=seed), name in _MAIN)
        for name, scenario in cases.items()
        for seed in setup.seeds
    ]
    flights = iter(in_parallel(_outage_flight, jobs))
    results = {name: [next(flights) for _ in setup.seeds] for name in cases}

    def middle(case: str, key: str) -> list[float]:
        return np.median([flight[key] for flight in results[case]], axis=0).tolist()

    without = table(
        [
            "Flight",
            "Drift (%)",
            "Worst seed (%)",
            "Drift (m)",
            "Map, median (%)",
            "Map, 95th (%)",
            "Inside 3σ (%)",
            "3σ / error",
        ],
        (
            [
                case,
                figures[1],
                max(flight[_DEFAULT][1] for flight in results[case]),
                figures[0],
                *figures[2:],
                *middle(case, "covariance"),
            ]
            for case in cases
            for figures in [middle(case, _DEFAULT)]
        ),
    )
    with_gps = table(
        [
            "Flight",
            "Position (m RMS)",
            "Attitude (° RMS)",
            "Map, median (%)",
            "Frames with a pose (%)",
        ],
        ([case, *middle(case, "gps")] for case in cases),
    )
    first = next(iter(_MAIN))
    ablation = table(
        ["Drift (%)", *_MAIN, "Map, median (%)", "Map, 95th (%)"],
        (
            [name, *(middle(case, name)[1] for case in _MAIN), *middle(first, name)[2:]]
            for name in _VARIANTS
        ),
    )
    return f"{without}\n{with_gps}\n{ablation}"


def _envelope_flight(job: tuple[Scenario, str, bool]) -> list[float]:
    scenario, preset, has_gps = job
    simulation, parameters = Simulation(scenario), files.load(preset)
    outcome = fly(
        simulation,
        tracked(simulation.measurements(), parameters),
        parameters,
        (_GPS_ENDS if has_gps else 0.0, 1e3),
    )
    if not has_gps and scenario.kind != "rest":  # the heading is arbitrary, so match it at 30 s
        estimate, truth = outcome.during(_GPS_ENDS)
        assert estimate.rotations is not None and truth.rotations is not None
        R = so3.about_z(so3.twist_about_z(truth.rotations[0] @ estimate.rotations[0].T))
        outcome.estimate.positions = outcome.estimate.positions @ R.T
        outcome.points = outcome.points @ R.T
    return _figures(outcome, _OUTAGE)


def envelope(setup: Setup) -> str:
    """The same 60 s without GPS at other heights, rates and attitudes of the camera."""
    jobs = [
        (replace(scenario, seed=seed), *rest)
        for scenario, *rest in _ENVELOPE.values()
        for seed in setup.seeds
    ]
    results = np.reshape(
        in_parallel(_envelope_flight, jobs), (len(_ENVELOPE), len(setup.seeds), -1)
    )
    rows = []
    for name, flights in zip(_ENVELOPE, results, strict=True):
        metres, percent, *quantiles = np.median(flights, axis=0).tolist()
        rows.append([name, metres, float(flights[:, 0].max()), percent, *quantiles])
    return table(
        ["Flight", "Drift (m)", "Worst seed (m)", "Drift (%)", "Map, median (%)", "Map, 95th (%)"],
        rows,
    )


def _disco_flight(seed: int) -> list[float]:
    flight = paper_flight.flight(seed, _GPS_RETURNS)
    simulation = flight.simulation
    with TemporaryDirectory() as folder:
        flight.write(Path(folder, "flight.mp4"))
        items = tracked(Disco(Path(folder, "flight.mp4")).measurements(), Parameters())
    whole, cut = (
        fly(simulation, items, Parameters(), gap, flight.truth()) for gap in (None, _OUTAGE)
    )
    worst, distance = cut.drift(*_OUTAGE)
    return [
        whole.position_rms(),
        100 * float(np.median(whole.map_errors())),
        100 * worst / distance,
    ]


def disco(setup: Setup) -> str:
    """90 s in a Disco's MP4, with and without position and velocity for the last 60 s."""
    results = np.array(in_parallel(_disco_flight, list(setup.seeds)))
    header = ["", "Position (m RMS)", "Map, median (%)", "Drift in 60 s by vision (%)"]
    return table(
        header,
        [
            ["Median", *np.median(results, axis=0).tolist()],
            ["Worst seed", *results.max(axis=0).tolist()],
        ],
    )
