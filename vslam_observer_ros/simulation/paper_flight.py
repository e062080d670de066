"""The paper's flight experiment, on a simulated Disco or a recording, and its two figures."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.files.writing import rgb
from vslam_observer_ros.geometry import geodesy, se3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.measurements import Fix, Measurement
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.pipeline.pipeline import Pipeline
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

    seconds: Array
    track: Array
    gps: Array
    points: Array
    colours: Array
    scale: float  # that the fit needed
    rms: float


def run(measurements: Iterable[Measurement], parameters: Parameters) -> Experiment:
    """Runs a flight with GPS throughout."""
    pipeline, fixes, estimates = Pipeline(parameters), [], []
    clocks = pipeline.egomotion.clocks
    for item in measurements:
        fixes += [clocks.aligned(item)] if isinstance(item, Fix) else []
        estimates += pipeline.add(item)
    if not (estimates := estimates + pipeline.flush()):
        raise InputError(
            "the flight gave no pose. The paper's system needs images with their calibration and "
            "mount, and a gyro or an attitude; `check --preset paper` names what is missing"
        )
    origin, T_map_odom = estimates[-1].origin, estimates[-1].T_map_odom
    if origin is None:
        raise InputError("the paper's figures compare a flight with GPS, and this one has none")
    fixes = [*{fix.stamp: fix for fix in sorted(fixes, key=lambda fix: fix.stamp)}.values()]
    geodetic = np.array([fix.geodetic for fix in fixes])
    places = geodesy.to_enu(np.where(np.isnan(geodetic), origin, geodetic), origin)
    own, gps = metrics.associate(
        Trajectory.from_poses(
            [e.stamp + clocks.camera for e in estimates], [e.T_odom_body for e in estimates]
        ),
        Trajectory(np.array([fix.stamp for fix in fixes]), places, None),
    )
    if len(own) < 3 or not np.ptp(own.positions, axis=0).any():
        raise InputError(
            "the flight does not move far enough, while it has GPS, to be fitted to that"
        )
    fit, cloud = metrics.align(own.positions, gps.positions, "similarity"), pipeline.observer.map()
    return Experiment(
        own.seconds(own.stamps[0]),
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
    ax.set(xlabel="east (m)", ylabel="north (m)")
    ax.set_aspect("equal", "datalim")
    ax.legend()
    return figure


def draw_map(experiment: Experiment) -> Figure:
    """The paper's figure of both tracks over the landmarks, each in its pixel's colour."""
    figure = Figure(figsize=(9, 6))
    ax: Any = figure.add_axes((0.0, 0.0, 0.95, 1.0), projection="3d")
    ax.plot(*experiment.gps.T, color="red", linewidth=3.0, label="GPS")
    ax.plot(*experiment.track.T, color="blue", linewidth=1.0, label="observer, fitted")
    ax.set(xlabel="east (m)", ylabel="north (m)", zlabel="up (m)")
    # A few points on the horizon must not shrink the rest to a dot.
    shown = experiment.gps
    if len(experiment.points):
        shown = np.vstack([shown, np.percentile(experiment.points, [3, 97], axis=0)])
    middle, size = 0.5 * (shown.min(axis=0) + shown.max(axis=0)), np.ptp(shown, axis=0)
    size = np.maximum(size, 0.15 * size.max())
    ax.set(
        **{f"{n}lim": (m - s / 2, m + s / 2) for n, m, s in zip("xyz", middle, size, strict=True)}
    )
    ax.set_box_aspect(tuple(size))  # it would scale an array in place
    ax.locator_params(axis="z", nbins=3)
    inside = (np.abs(experiment.points - middle) <= size / 2).all(axis=1)
    colours = rgb(experiment.colours[inside]) / 255.0
    ax.scatter(*experiment.points[inside].T, c=colours, s=4, depthshade=False)
    ax.legend()
    return figure
