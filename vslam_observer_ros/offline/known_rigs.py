"""Scores ``calibrate`` on rigs whose truth is known, for the tests and for the benchmark."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from vslam_observer_ros.checks.alignment import degrees
from vslam_observer_ros.files.calibration import read_calibration, write_camera_info
from vslam_observer_ros.files.tum import read_tum
from vslam_observer_ros.geometry import se3
from vslam_observer_ros.measurements import Mount
from vslam_observer_ros.offline.calibrating import calibrate, nominal, through, tracks
from vslam_observer_ros.offline.run import run_recording
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.parameters.values import updated
from vslam_observer_ros.recordings.formats import open_recording
from vslam_observer_ros.recordings.recording import Choices
from vslam_observer_ros.simulation.sensors import Simulation
from vslam_observer_ros.trajectories import metrics

_FEATURES = 120, 135, 150, 165, 180


def calibration_errors(simulation: Simulation) -> tuple[float, float, float, bool]:
    """Calibrates a simulated rig, and returns the errors in percent, degrees and milliseconds.

    They are of the focal length, the mount and the clock; what is not given has an infinite one.
    The last value says whether the kind of lens is right.
    """
    scenario, true = simulation.scenario, simulation.camera
    items = [m for m in simulation.measurements(images=False) if not isinstance(m, Mount)]
    hidden = through(items, simulation.stated_camera(), nominal(*scenario.size), (0, 2**63))
    camera, found = calibrate(list(hidden), Parameters())
    mount, values = np.inf, found.parameters
    if "camera.mount" in values:
        turn = se3.inverse(se3.from_mount(values["camera.mount"])) @ simulation.T_body_camera
        mount = degrees(turn[:3, :3])
    late = scenario.clock_error + scenario.faults.camera_lateness - scenario.faults.imu_lateness
    clock = 1e3 * abs(values.get("camera.time_offset", np.inf) + late)
    return 100 * abs(camera.fx / true.fx - 1.0), mount, clock, camera.model == true.model


def euroc_errors(folder: Path) -> tuple[float, float, float]:
    """Calibrates EuRoC with its calibration hidden, and runs it with the result.

    Returns the errors of the focal length in percent, of the mount in degrees, and of that run in
    metres RMS after a rigid fit. The last is the median of runs with several numbers of features.
    """
    true = read_calibration(folder / "mav0" / "cam0" / "sensor.yaml")
    recording = open_recording(folder, Parameters(), Choices())
    recording.opening.clear()
    camera, found = calibrate(list(tracks(recording.measurements(), Parameters())), Parameters())
    with TemporaryDirectory() as scratch:
        write_camera_info(path := Path(scratch, "camera.yaml"), camera)
        values = found.parameters | {"camera.calibration": str(path)}
        runs = [
            run_recording(recording, updated(Parameters(), values | {"tracker.features": count}))
            for count in _FEATURES
        ]
    turn = se3.inverse(se3.from_mount(found.parameters["camera.mount"])) @ true.T_imu_camera
    pairs = [metrics.associate(run.in_map, read_tum(folder / "truth.tum")) for run in runs]
    errors = [metrics.rms(metrics.position_errors(*pair, "rigid")) for pair in pairs]
    error = float(np.median(errors))
    return 100 * abs(camera.fx / true.camera.fx - 1.0), degrees(turn[:3, :3]), error
