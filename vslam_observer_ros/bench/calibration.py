"""How well ``calibrate`` finds a rig that it knows nothing of."""

import math
from dataclasses import replace

import numpy as np

from vslam_observer_ros.bench.common import Setup, in_parallel, table
from vslam_observer_ros.errors import InputError
from vslam_observer_ros.simulation.random_rigs import unknown_rig

_LIMITS = {"Focal length (%)": 0.5, "Mount (°)": 0.5, "Clock (ms)": 3.0}


def _flight(job: tuple[int, bool]) -> tuple[float, float, float, bool]:
    from vslam_observer_ros.offline.known_rigs import calibration_errors  # it needs gtsam

    simulation = unknown_rig(job[0])
    scenario = simulation.scenario
    if job[1]:
        simulation.scenario = replace(scenario, faults=replace(scenario.faults, imu_scale=0.0))
    try:
        return calibration_errors(simulation)
    except InputError:
        return math.inf, math.inf, math.inf, False


def calibration(setup: Setup) -> str:
    """Calibration from a flight (simulated, and EuRoC).

    Each simulated hobby rig flies for a minute, with any mount that looks at least 30° down, a
    field of view from 50° to 150°, and a clock up to 0.3 s off. Its features are simulated without
    images. A value that is not given counts as an infinite error. The hobby rig's IMU has axes
    that are about half a degree askew, which no flight can tell from a turn of the mount, so the
    same rigs are also flown with true axes. EuRoC's calibration is hidden, and its next run has
    the camera at the IMU's position.
    """
    from vslam_observer_ros.offline.known_rigs import euroc_errors

    rows = []
    for name, true_axes in (("Hobby", False), ("With true IMU axes", True)):
        results = np.array(in_parallel(_flight, [(seed, true_axes) for seed in setup.seeds]))
        errors, count = results[:, :3], len(results)
        within = (errors <= list(_LIMITS.values())).sum(axis=0)
        counts = [
            f"{n} of {count} within {x:g}" for n, x in zip(within, _LIMITS.values(), strict=True)
        ]
        rows += [
            [f"{name}: median", *np.median(errors, axis=0).tolist(), ""],
            [f"{name}: worst", *errors.max(axis=0).tolist(), ""],
            [f"{name}: flights", *counts, f"{results[:, 3].sum():.0f} of {count}"],
        ]
    text = table(["Errors", *_LIMITS, "Kind of lens is right"], rows)
    if (folder := setup.data / "euroc_mh01").exists():
        header = ["Recording", "Focal length (%)", "Mount (°)", "Next run (m RMS)"]
        text += "\n" + table(header, [["EuRoC MH01", *euroc_errors(folder)]])
    return text
