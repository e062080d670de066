"""The paper's flight experiment, on a simulated Disco, and its two figures."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from vslam_observer_ros.geometry import geodesy, se3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.measurements import Fix, Measurement
from vslam_observer_ros.parameters import files
from vslam_observer_ros.pipeline import Pipeline
from vslam_observer_ros.simulation.disco import DiscoFlight
from vslam_observer_ros.simulation.scenario import Scenario
from vslam_observer_ros.simulation.sensors import Simulation
from vslam_observer_ros.trajectories import metrics
from vslam_observer_ros.trajectories.trajectory import Trajectory


def flight(seed: int, duration: float) -> DiscoFlight:
    """A Disco at 60 m that looks 45° down, as its video is recorded."""
    return DiscoFlight(Simulation(Scenario(seed=seed, duration=duration, size=(856, 480), tilt=45)))


@dataclass
class Experiment:
    """The observer's own track and map, fitted to GPS as the paper fits them."""

    track: Array
    gps: Array
    points: Array
    colours: Array
    scale: float  # that the fit needed
    rms: float


def run(measurements: Iterable[Measurement]) -> Experiment:
    """With the `paper` preset, and GPS throughout."""
    pipeline, fixes, estimates = Pipeline(files.load("paper")), [], []
    for item in measurements:
        fixes += [item] if isinstance(item, Fix) else []
        estimates += pipeline.add(item)
    origin, T_map_odom = estimates[-1].origin, estimates[-1].T_map_odom
    assert origin is not None
    places = geodesy.to_enu(np.array([fix.geodetic for fix in fixes]), origin)
    own, gps = metrics.associate(
        Trajectory.from_poses([e.stamp for e in estimates], [e.T_odom_body for e in estimates]),
        Trajectory(np.array([fix.stamp for fix in fixes]), places, None),
    )
    fit, cloud = metrics.align(own.positions, gps.positions, "similarity"), pipeline.observer.map()
    return Experiment(
        fit(own.positions),
        gps.positions,
        fit(se3.transform(se3.inverse(T_map_odom), cloud.positions)),
        cloud.colours,
        fit.scale,
        metrics.rms(metrics.position_errors(own, gps, "similarity")),
    )


def draw_track(experiment: Experiment) -> Figure:
    """The paper's figure of the observer against GPS, from above."""
    figure = Figure(figsize=(8, 6.5), constrained_layout=True)
    ax = figure.subplots()
    ax.plot(*experiment.gps[:, :2].T, color="red", linewidth=3.0, label="GPS")
    ax.plot(*experiment.track[:, :2].T, color="blue", linewidth=1.0, label="observer, fitted")
    ax.set(xlabel="east (m)", ylabel="north (m)", title="A simulated flight")
    ax.set_aspect("equal", "datalim")
    ax.legend()
    return figure


def draw_map(experiment: Experiment) -> Figure:
    """The paper's figure of both tracks over the landmarks, each in its pixel's colour."""
    figure = Figure(figsize=(9, 6))
    ax: Any = figure.add_axes((0.0, 0.0, 0.95, 1.0), projection="3d")
    rgb = (experiment.colours[:, None] >> np.array([16, 8, 0], np.uint32) & 0xFF) / 255.0
    ax.scatter(*experiment.points.T, c=rgb, s=4, depthshade=False)
    ax.plot(*experiment.gps.T, color="red", linewidth=3.0, label="GPS")
    ax.plot(*experiment.track.T, color="blue", linewidth=1.0, label="observer, fitted")
    ax.set(xlabel="east (m)", ylabel="north (m)", zlabel="up (m)")
    ax.set_box_aspect(np.ptp(np.vstack([experiment.points, experiment.gps]), axis=0) * (1, 1, 2))
    ax.legend()
    return figure
