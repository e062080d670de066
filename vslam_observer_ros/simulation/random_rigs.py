"""Rigs and routes drawn at random."""

import numpy as np

from vslam_observer_ros.geometry import se3
from vslam_observer_ros.simulation.scenario import Faults, Scenario, faults
from vslam_observer_ros.simulation.sensors import Simulation


def random_scenario(seed: int) -> Scenario:
    """Any route, height and view, with up to one and a half times each fault of the hobby rig."""
    rng, hobby = np.random.default_rng([seed, 99]), faults("hobby")
    sizes = {
        name: getattr(hobby, name) * rng.uniform(0.0, 1.5)
        for name in [
            "readout",
            "camera_lateness",
            "focal_error",
            "centre_error",
            "shake",
            "imu_lateness",
            "imu_scale",
            "warm_up",
        ]
    }
    either = rng.random(3) < 0.5
    rig = Faults(
        imu_rate=float(rng.choice([50, 100, 200])), attitude=either[0], barometer=either[1], **sizes
    )
    return Scenario(
        kind="fixed-wing" if either[2] else "multirotor",
        seed=seed,
        duration=60.0,
        height=float(np.exp(rng.uniform(np.log(40.0 if either[2] else 10.0), np.log(250.0)))),
        bank=rng.uniform(0.0, 40.0),
        rate=float(rng.choice([10, 15])),
        tilt=rng.uniform(35.0, 90.0),
        clock_error=rng.uniform(-0.03, 0.03),
        mount_error=rng.uniform(0.0, 2.0),
        faults=rig,
    )


def unknown_rig(seed: int, duration: float = 60.0) -> Simulation:
    """Returns a flight of the hobby rig with any lens, mount and clock, for calibrating."""
    rng = np.random.default_rng([seed, 98])
    view, wing = rng.uniform(50.0, 150.0), rng.random() < 0.5
    scenario = Scenario(
        kind="fixed-wing" if wing else "multirotor",
        seed=seed,
        duration=duration,
        height=rng.uniform(40.0, 100.0) if wing else rng.uniform(15.0, 60.0),
        rate=10.0,
        view=view,
        fisheye=view > 105.0,
        clock_error=rng.uniform(-0.3, 0.3),
        faults=faults("hobby"),
    )
    simulation = Simulation(scenario)
    angles = rng.uniform((-180.0, 30.0, -180.0), (180.0, 90.0, 180.0))
    simulation.T_body_camera = se3.from_mount((0.0, 0.0, 0.0, *angles))
    return simulation
