"""The paper's simulation (section 6): five landmarks seen from a circle."""

from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.geometry.arrays import Array, norm
from vslam_observer_ros.measurements import Bearings
from vslam_observer_ros.observer import system
from vslam_observer_ros.observer.standalone import LandmarkObserver
from vslam_observer_ros.observer.system import Configuration

_U = np.array([0.0, 0.0, 0.5, 1.5, 0.0, 0.0])
_STEP = 0.033


@dataclass
class Circle:
    """The history of the simulation, with the estimate aligned to the truth at the last pose."""

    times: Array
    true_path: Array
    true_landmarks: Array
    path: Array
    landmarks: Array  # (steps, n, 3)
    storage: Array  # (steps, n)
    range_errors: Array  # (n,) relative, at the end


def simulate(
    seed: int = 0, k: float = 5.0, alpha: float = 500.0, first_depth: float = 10.0
) -> Circle:
    """Runs the observer for a minute, from correct bearings and a guessed range."""
    ground = np.random.default_rng(seed).normal(0.0, 5.0, (5, 2))
    truth = Configuration(
        se3.pose(so3.I3, np.array([3.0, 3.0, 5.0])), np.column_stack([ground, np.zeros(5)])
    )
    observer = LandmarkObserver(
        k=k, alpha=alpha, first_depth=first_depth, pose_correction="uniform"
    )
    ids, T = np.arange(5), np.eye(4)
    times, history = np.arange(0.0, 60.0, _STEP), []
    for time in times:
        truth = Configuration(truth.P @ T, truth.p)
        observer.step(T, np.zeros(6), _STEP, Bearings(0, ids, system.output(truth), ids, 1e-3))
        if observer.outliers:
            raise InputError(
                f"the observer lost a landmark after {time:.1f} s; try gains or a first depth "
                "nearer to the paper's"
            )
        storage, A = observer.storage(norm(truth.q)), observer.X.A
        history.append((truth.P[:3, 3], A[:3, 3], observer.in_view().positions, storage))
        T = se3.exp(_U * _STEP)
    errors, S = observer.r_hat / norm(truth.q) - 1.0, truth.P @ se3.inverse(observer.X.A)
    true_path, path, landmarks, storage = map(np.array, zip(*history, strict=True))
    return Circle(
        times,
        true_path,
        truth.p,
        se3.transform(S, path),
        se3.transform(S, landmarks),
        storage,
        errors,
    )


def draw_trajectories(circle: Circle) -> Figure:
    """The paper's figure of the estimates' paths. Circles mark starts, and stars ends."""
    figure = Figure(figsize=(8, 6.5))
    ax = figure.add_axes((0.0, 0.03, 0.95, 0.97), projection="3d")
    tracks = [(circle.true_path, "black", "true camera"), (circle.path, "blue", "estimated camera")]
    tracks += [
        (path, f"C{k}", "")
        for k, path in zip((1, 2, 4, 5, 9), circle.landmarks.swapaxes(0, 1), strict=True)
    ]
    for path, colour, label in tracks:
        ax.plot(*path.T, color=colour, linewidth=1.0, label=label)
        ax.plot(*path[:1].T, "o", color=colour, markerfacecolor="none")
        ax.plot(*path[-1:].T, "*", color=colour, markersize=12)
    ax.plot(*circle.true_landmarks.T, "+", color="red", markersize=16, label="true landmarks")
    ax.set(xlabel="x (m)", ylabel="y (m)", zlabel="z (m)")
    ax.legend()
    return figure


def draw_storage(circle: Circle) -> Figure:
    """The paper's figure of the storage functions, in the same colours."""
    figure = Figure(figsize=(8, 4.5))
    ax = figure.subplots()
    for k, values in zip((1, 2, 4, 5, 9), circle.storage.T, strict=True):
        ax.semilogy(circle.times, np.maximum(values, 1e-20), color=f"C{k}")
    ax.set(xlabel="time (s)", ylabel="storage function $l_i$")
    ax.grid(alpha=0.3)
    return figure
