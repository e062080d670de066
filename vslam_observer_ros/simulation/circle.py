"""The paper's simulation (section 6): five landmarks seen from a circle."""

from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from vslam_observer_ros.geometry import se3, so3
from vslam_observer_ros.geometry.arrays import Array, norm
from vslam_observer_ros.observer import corrections, system
from vslam_observer_ros.observer.group import Element, Tangent
from vslam_observer_ros.observer.system import Configuration

_U = np.array([0.0, 0.0, 0.5, 1.5, 0.0, 0.0])
_K, _ALPHA = 5.0, 500.0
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


def simulate(seed: int = 0, duration: float = 60.0, first_range: float = 10.0) -> Circle:
    """Runs the observer from correct bearings and a guessed range."""
    ground = np.random.default_rng(seed).normal(0.0, 5.0, (5, 2))
    truth = Configuration(
        se3.pose(so3.I3, np.array([3.0, 3.0, 5.0])), np.column_stack([ground, np.zeros(5)])
    )
    y0 = system.output(truth)
    origin = Configuration(np.eye(4), first_range * y0)
    X, T = Element.identity(5), se3.exp(_U * _STEP)
    times, history = np.arange(0.0, duration, _STEP), []
    for _ in times:
        estimate, d = system.upsilon(X, origin), corrections.output_error(X, system.output(truth))
        q, r = estimate.q, norm(estimate.q)
        history.append(
            (
                truth.P[:3, 3],
                estimate.P[:3, 3],
                estimate.p,
                corrections.storage(d, y0, norm(truth.q), r, _ALPHA),
            )
        )
        errors, S = r / norm(truth.q) - 1.0, truth.P @ se3.inverse(estimate.P)

        beta = corrections.barrier(r, 1.0, 0.5)
        Gamma, gamma = corrections.landmark_corrections(d, y0, X.Q @ _U[3:], r, _K, _ALPHA, beta)
        Delta = corrections.rigid_fit(
            q, corrections.landmark_velocity(X, q, Gamma, gamma), np.ones(5)
        )
        X = Tangent(se3.adjoint(X.A) @ Delta, Gamma, gamma).exp(-_STEP) @ X
        X = X @ system.integrated_lift(system.upsilon(X, origin).q, T)
        truth = Configuration(truth.P @ T, truth.p)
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
