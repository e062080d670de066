"""Errors of a trajectory against a reference."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from vslam_observer_ros.geometry import so3
from vslam_observer_ros.geometry.arrays import Array, norm, transpose
from vslam_observer_ros.measurements import SECOND
from vslam_observer_ros.trajectories.trajectory import Trajectory

Fit = Literal["none", "origin", "rigid", "similarity"]
MAX_GAP = 2.5  # seconds between reference poses that are still interpolated across


def rms(errors: Array) -> float:
    """The root of the mean square."""
    return float(np.sqrt(np.mean(np.square(errors))))


def associate(estimate: Trajectory, reference: Trajectory) -> tuple[Trajectory, Trajectory]:
    """The poses of the estimate that the reference covers, and the reference at their stamps."""
    if len(reference) < 2:
        return estimate[:0], reference[:0]
    after = np.clip(reference.stamps.searchsorted(estimate.stamps), 1, len(reference) - 1)
    gap = reference.stamps[after] - reference.stamps[after - 1]
    share = (estimate.stamps - reference.stamps[after - 1]) / np.maximum(gap, 1)
    covered = (share >= 0) & (share <= 1) & (gap <= MAX_GAP * SECOND)
    a, b, share = reference[after[covered] - 1], reference[after[covered]], share[covered]
    rotations = None
    if a.rotations is not None and b.rotations is not None:
        U, _, Vt = np.linalg.svd(a.rotations + share[:, None, None] * (b.rotations - a.rotations))
        rotations = U @ Vt
    positions = a.positions + share[:, None] * (b.positions - a.positions)
    return estimate[covered], Trajectory(estimate.stamps[covered], positions, rotations)


@dataclass
class Alignment:
    """x becomes scale·R x + shift."""

    R: Array
    shift: Array
    scale: float = 1.0

    def __call__(self, points: Array) -> Array:
        """The points, moved."""
        return self.scale * points @ self.R.T + self.shift


def align(points: Array, reference: Array, fit: Fit) -> Alignment:
    """The least-squares fit of points to a reference (Umeyama, IEEE TPAMI 1991)."""
    if fit == "none":
        return Alignment(so3.I3, np.zeros(3))
    a, b = points - points.mean(axis=0), reference - reference.mean(axis=0)
    R = so3.I3 if fit == "origin" else so3.nearest(b.T @ a)
    spread = (a**2).sum()
    scale = float((b * (a @ R.T)).sum() / spread) if fit == "similarity" and spread > 0 else 1.0
    return Alignment(R, reference.mean(axis=0) - scale * R @ points.mean(axis=0), scale)


def position_errors(estimate: Trajectory, reference: Trajectory, fit: Fit) -> Array:
    """Distances between associated trajectories after a fit."""
    fitted = align(estimate.positions, reference.positions, fit)(estimate.positions)
    return norm(fitted - reference.positions)


def attitude_errors(estimate: Trajectory, reference: Trajectory) -> Array:
    """Angles in degrees between associated trajectories that both have rotations."""
    assert estimate.rotations is not None and reference.rotations is not None
    trace = np.trace(transpose(reference.rotations) @ estimate.rotations, axis1=1, axis2=2)
    return np.degrees(np.arccos(np.clip(0.5 * (trace - 1.0), -1.0, 1.0)))


def drift(estimate: Trajectory, reference: Trajectory, start: int, end: int) -> tuple[float, float]:
    """The worst growth of the position error between two stamps, and the distance travelled.

    Nothing is fitted but the error at ``start``, so a wrong heading counts in full.
    """
    inside = (estimate.stamps >= start) & (estimate.stamps < end)
    if not inside.any():
        return float("nan"), float("nan")
    errors = estimate.positions[inside] - reference.positions[inside]
    return float(norm(errors - errors[0]).max()), reference[inside].length()
