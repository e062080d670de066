"""Long flights, hard starts, jolts and restarts."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from vslam_observer_ros.bench.common import Setup, in_parallel, table
from vslam_observer_ros.bench.slow_states import SlowStates
from vslam_observer_ros.health import Gps
from vslam_observer_ros.measurements import Fix, GpsVelocity
from vslam_observer_ros.pipeline.pipeline import Pipeline
from vslam_observer_ros.simulation import hard_flights
from vslam_observer_ros.simulation.bad_sensors import without
from vslam_observer_ros.simulation.campaign import in_mode
from vslam_observer_ros.simulation.flying import UNMAPPED, fly
from vslam_observer_ros.simulation.scenario import Scenario, faults
from vslam_observer_ros.simulation.sensors import Simulation

_LONG = Scenario(
    duration=1200.0, height=80.0, rate=4.0, faults=faults("imu,shutter,calibration,barometer")
)
_MINUTES = (60.0, 120.0), (_LONG.duration - 60.0, _LONG.duration)  # the two with no GPS
_FIXED_CAMERAS, _CRUISE = 50, 300.0


def _true_states(simulation: Simulation) -> dict[str, float]:
    true, stated = simulation.camera, simulation.stated_camera()
    return {
        "focal length (log)": math.log(stated.fx / true.fx),
        "centre x (focal lengths)": (stated.cx - true.cx) / stated.fx,
        "centre y (focal lengths)": (stated.cy - true.cy) / stated.fy,
        "readout (s)": simulation.scenario.faults.readout,
        **{f"distortion {k}": 0.0 for k in "12"},
        **{f"mount {axis} (rad)": 0.0 for axis in "xyz"},
        "camera clock (s)": 0.0,
        "GPS delay (s)": 0.0,
    }


def long_flight(job: tuple[str, float, int, Path]) -> list[str | float]:
    """Returns the row of a flight in a mode, with the camera at a tilt."""
    mode, tilt, seed, out = job
    simulation = Simulation(replace(_LONG, seed=seed, tilt=tilt, gimbal=mode == "visual"))
    items = in_mode(list(simulation.measurements(images=False)), simulation, mode)
    for minute in _MINUTES:
        items = without(items, (Fix, GpsVelocity), *minute)
    pipeline, states = Pipeline(UNMAPPED), SlowStates()
    outcome = fly(simulation, states.watch(items, pipeline), UNMAPPED, pipeline=pipeline)
    states.plot(out / "endurance" / f"{mode}-{tilt:.0f}.png")
    misses = {}
    for name, true in _true_states(simulation).items():
        times, values, sigmas = states.of(name)
        if (estimated := (times > _MINUTES[0][0]) & (sigmas > 0.0)).any():
            misses[name] = float(np.max(np.abs(values - true)[estimated] / sigmas[estimated]))
    worst = max(misses, key=lambda name: misses[name])
    drifts = [100 * metres / way for metres, way in (outcome.drift(*each) for each in _MINUTES)]
    refused = 100 * float(np.mean([e.health.gps is Gps.REFUSED for e in outcome.estimates]))
    outside = f"{sum(miss > 3.0 for miss in misses.values())} of {len(misses)}"
    return [mode, f"{tilt:.0f}°", *drifts, refused, outside, f"{worst}, {misses[worst]:.1f}σ"]


def _fixed_camera(seed: int) -> float:
    outcome = hard_flights.fixed_camera(seed)
    return float(outcome.errors[outcome.seconds > 5.0].max())


def _cruise(job: tuple[int, bool]) -> float:
    metres, way = hard_flights.cruise(job[0], _CRUISE, job[1]).drift(hard_flights.GPS_TIME, 1e6)
    return 100 * metres / way


def endurance(setup: Setup) -> str:
    """Long flights, hard starts and jolts (simulated).

    All of these flights have simulated bearings. In the first table, a fixed wing flies for 20
    minutes with the hobby rig's IMU, shutter, calibration and barometer. GPS is withheld for its
    second minute and for its last. The slow states are those of the lens, the shutter, the mount
    and the clocks. Each is compared with its true value from the second minute on, in its own σ.
    The suite plots them under `out/bench/endurance`.

    In the second table, the fixed camera has no IMU and no gimbal, and starts in flight with sound
    GPS. Its error is on the Earth, so it includes the receiver's 2.4 m. The cruise goes straight
    for 300 s without GPS. A jolt banks the aircraft by 1° to 12° between two samples of its 50 Hz
    gyro, at a random time.
    """
    first, seeds = setup.seeds[0], list(setup.seeds)
    modes, tilts = ("inertial", "odometry", "visual"), (45.0, 90.0)
    long = in_parallel(long_flight, [(m, t, first, setup.out) for m in modes for t in tilts])
    cases = {
        "Fixed camera: worst error after 5 s (m)": in_parallel(
            _fixed_camera, range(first, first + _FIXED_CAMERAS)
        ),
        "Cruise: drift (%)": in_parallel(_cruise, [(seed, False) for seed in seeds]),
        "Cruise with a jolt: drift (%)": in_parallel(_cruise, [(seed, True) for seed in seeds]),
        "Cruise after a forced restart: error of the speed (%)": [
            100 * abs(share) for share in in_parallel(hard_flights.speed_after_restart, seeds)
        ],
    }
    tails = ([name, len(v), *np.percentile(v, [50, 90, 100]).tolist()] for name, v in cases.items())
    header = [
        "Mode", "Camera down by", "Drift, second minute (%)", "Drift, last minute (%)",
        "GPS refused (% of poses)", "States that left their 3σ", "The furthest off",
    ]  # fmt: skip
    others = table(["Case", "Flights", "Median", "90th percentile", "Worst"], tails)
    return f"{table(header, long)}\n{others}"
