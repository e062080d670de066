"""One simulated flight: drawn once, then estimated in as many ways as wanted."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache

import cv2
import numpy as np

from vslam_observer_ros.geometry import geodesy, se3
from vslam_observer_ros.geometry.arrays import Array, norm
from vslam_observer_ros.health import State
from vslam_observer_ros.measurements import (
    SECOND,
    Bearings,
    Calibration,
    Estimate,
    Frame,
    Keypoints,
    Measurement,
    Motion,
)
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.parameters.values import updated
from vslam_observer_ros.pipeline.pipeline import Pipeline
from vslam_observer_ros.recordings.outage import withhold_gps
from vslam_observer_ros.simulation.restarts import Restart, restarted
from vslam_observer_ros.simulation.scenario import Scenario
from vslam_observer_ros.simulation.sensors import START, Simulation
from vslam_observer_ros.tracker.features import Grey
from vslam_observer_ros.tracker.follower import Image
from vslam_observer_ros.tracker.keypoints import Describer
from vslam_observer_ros.tracker.tracker import Tracker
from vslam_observer_ros.trajectories import metrics
from vslam_observer_ros.trajectories.trajectory import Trajectory

SETTLED = 10.0  # seconds
UNMAPPED = updated(Parameters(), {"map.recognise": False, "map.dense": False})  # odometry alone
_HARMLESS = 5.0  # metres


def tracked(measurements: Iterable[Measurement], parameters: Parameters) -> list[Measurement]:
    """The measurements with each frame replaced by its bearings. None is left to the IMU."""
    cv2.setNumThreads(1)
    tracker = Tracker(parameters)
    result: list[Measurement] = []
    for item in measurements:
        if isinstance(item, Calibration):
            tracker.calibrate(item.camera)
        elif not isinstance(item, Frame):
            result.append(item)
        elif isinstance(bearings := tracker.track(item), Bearings):
            result.append(bearings)
    return result


@lru_cache(maxsize=1)
def filmed_flight(scenario: Scenario) -> tuple[Simulation, list[Measurement]]:
    """A flight with its frames rendered. The last one is kept."""
    cv2.setNumThreads(1)
    simulation = Simulation(scenario)
    return simulation, list(simulation.measurements())


def describing(
    simulation: Simulation, parameters: Parameters, camera: Callable[[int], Array] | None = None
) -> Pipeline:
    """A pipeline for simulated bearings, which has the frames drawn that it wants to describe.

    A faulty ``camera`` gives its own picture for each stamp.
    """
    pipeline, photograph = Pipeline(parameters), camera or simulation.photographer()
    describer = Describer(parameters.map.recognise)

    def describe(motion: Motion) -> Keypoints | None:
        if describer.is_due(motion.stamp):
            grey = Grey(photograph(motion.stamp))
            describer.keep(Image(motion.stamp, grey, simulation.stated_camera(), None))
        return describer.describe(motion)

    cv2.setNumThreads(1)
    pipeline.describe = describe
    return pipeline


@dataclass
class Outcome:
    """An estimate beside the truth, both in the truth's frame if GPS gave the estimate one."""

    simulation: Simulation
    pipeline: Pipeline
    estimates: list[Estimate]
    estimate: Trajectory
    truth: Trajectory
    points: Array
    start: int

    @property
    def seconds(self) -> Array:
        """The time of each pose."""
        return self.estimate.seconds(self.start)

    @property
    def errors(self) -> Array:
        """Of each pose, in metres: on the Earth, or NaN if the pose claims no place on it."""
        placed = np.array([estimate.origin is not None for estimate in self.estimates])
        return np.where(placed, norm(self.estimate.positions - self.truth.positions), np.nan)

    @property
    def sigmas(self) -> Array:
        """What each pose states of its error."""
        return np.array([estimate.health.sigma for estimate in self.estimates])

    @property
    def protections(self) -> Array:
        """The protection radius of each pose."""
        return np.array([estimate.health.protection for estimate in self.estimates])

    @property
    def usable(self) -> Array:
        """Which poses are not lost."""
        return np.array([estimate.health.state is not State.LOST for estimate in self.estimates])

    @property
    def misleading(self) -> Array:
        """Which poses are usable, and yet off by over both 5 m and their protection radius."""
        return self.usable & (self.errors > np.maximum(_HARMLESS, self.protections))

    def during(self, start: float, end: float = np.inf) -> tuple[Trajectory, Trajectory]:
        """The estimate and the truth between two times."""
        inside = (self.seconds >= start) & (self.seconds < end)
        return self.estimate[inside], self.truth[inside]

    def position_rms(
        self, start: float = SETTLED, end: float = np.inf, fit: metrics.Fit = "origin"
    ) -> float:
        """Metres, after a fit."""
        return metrics.rms(metrics.position_errors(*self.during(start, end), fit))

    def drift(self, start: float, end: float) -> tuple[float, float]:
        """The worst drift between two times, and the distance flown."""
        return metrics.drift(*self.during(start, end), 0, 2**62)

    def map_errors(self, end: float = np.inf, fit: metrics.Fit = "origin") -> Array:
        """Each point's height above or below the ground, as a share of the flying height.

        The map is moved as the track from ``SETTLED`` to ``end`` must be to fit the truth.
        """
        estimate, truth = self.during(SETTLED, end)
        points = metrics.align(estimate.positions, truth.positions, fit)(self.points)
        ground = self.simulation.ground
        return np.abs(points[:, 2] - ground.height(points[:, :2])) / ground.flying_height

    def consistency(self) -> tuple[float, float]:
        """The share of poses within the published 3σ, and 3σ over the median error."""
        sigma = np.sqrt([e.covariance.diagonal()[3:] for e in self.estimates])
        errors = self.estimate.positions - self.truth.positions
        inside = (np.abs(errors) < 3 * sigma).all(axis=1)
        return float(inside.mean()), float(np.median(3 * norm(sigma)) / np.median(norm(errors)))


def fly(
    simulation: Simulation,
    measurements: Iterable[Measurement],
    parameters: Parameters,
    outage: tuple[float, float] | None = None,
    truth: Trajectory | None = None,
    pipeline: Pipeline | None = None,
    restarts: Sequence[Restart] = (),
) -> Outcome:
    """Runs the pipeline. Only what comes out of it ever meets the truth."""
    start = int(truth.stamps[0]) if truth else START
    pipeline = pipeline or Pipeline(parameters)
    if outage:
        first, last = (start + round(t * SECOND) for t in outage)
        measurements = withhold_gps(measurements, first, last, pipeline.egomotion.clocks)
    offset = pipeline.egomotion.clocks.camera
    truth = truth or simulation.truth()
    if restarts:
        measurements = restarted(pipeline, parameters, measurements, restarts)
    estimates = [replace(e, stamp=e.stamp + offset) for e in pipeline.run(measurements)]
    estimates = [e for e in estimates if truth.stamps[0] <= e.stamp <= truth.stamps[-1]]

    @cache
    def T_truth_map(*origin: float) -> Array:
        return geodesy.between_origins(simulation.origin, np.array(origin)) if origin else np.eye(4)

    # Until a pose has an origin, the one that comes later is as good as any.
    final = estimates[-1].origin if estimates and estimates[-1].origin is not None else ()
    poses = [
        T_truth_map(*(final if e.origin is None else e.origin)) @ e.T_map_body for e in estimates
    ]
    track = Trajectory.from_poses([e.stamp for e in estimates], poses)
    points = se3.transform(T_truth_map(*final), pipeline.observer.map().positions)
    return Outcome(simulation, pipeline, estimates, *metrics.associate(track, truth), points, start)
