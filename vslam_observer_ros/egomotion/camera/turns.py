"""Rotation as the flow shows it and as a gyro has it, and the offset in time between the two."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from vslam_observer_ros.egomotion.camera import flow
from vslam_observer_ros.geometry import so3
from vslam_observer_ros.geometry.arrays import Array, cross, median, norm, transpose
from vslam_observer_ros.measurements import SECOND, Bearings

_FEATURES = 32  # kept of each pair of frames
MIN_PAIRS = 15
RELATED, AGREEING = 0.5, 0.9  # scores of a Match
FRAME_PERIOD = SECOND * 18 // 100  # between the frames that are compared


class BodyTurns:
    """The body's rotation between any two times, from rates at times in seconds."""

    def __init__(self, times: Array, rates: Array) -> None:
        self.times = times
        turns = 0.5 * np.diff(times)[:, None] * (rates[1:] + rates[:-1])
        self._summed = np.vstack([np.zeros(3), turns.cumsum(axis=0)])

    @classmethod
    def from_attitudes(cls, times: Array, attitudes: Sequence[Array]) -> "BodyTurns":
        """From R_world_body in place of rates."""
        steps = [np.zeros(3), *(so3.log(a.T @ b) for a, b in pairwise(attitudes))]
        return cls.from_sums(times, np.cumsum(steps, axis=0))

    @classmethod
    def from_sums(cls, times: Array, sums: Array) -> "BodyTurns":
        """From rates that are already integrated."""
        turns = cls(times, np.zeros((len(times), 3)))
        turns._summed = sums
        return turns

    def summed(self, t: Array) -> Array:
        """The rates integrated as vectors, up to each time."""
        return np.column_stack([np.interp(t, self.times, column) for column in self._summed.T])

    def between(self, start: Array, end: Array) -> Array:
        """Rotation vectors over short intervals, with the coning term."""
        middle = self.summed(0.5 * (start + end))
        first, second = middle - self.summed(start), self.summed(end) - middle
        return first + second + cross(first, second) * (2 / 3)


class FlowTurns:
    """Pairs of consecutive frames, each with the same number of features."""

    def __init__(self, frames: Sequence[Bearings], zero: int) -> None:
        self.stamps, before, after = [], [], []
        for a, b in pairwise(frames):
            shared = flow.pairs(a, b)
            if len(shared[0]) >= flow.MIN_PAIRS and b.stamp - a.stamp < 0.6 * SECOND:
                chosen = np.linspace(0, len(shared[0]) - 1, _FEATURES).astype(int)
                self.stamps.append((a.stamp, b.stamp))
                before.append(shared[0][chosen])
                after.append(shared[1][chosen])
        self.before, self.after = np.array(before), np.array(after)
        self.start, self.end = (
            np.array([[(t - zero) / SECOND for t in pair] for pair in self.stamps]).reshape(-1, 2).T
        )
        self.pixel_angle = frames[0].pixel_angle if frames else 1.0

    def __len__(self) -> int:
        return len(self.stamps)

    def apparent(self) -> Array:
        """The pure rotation that best explains each pair. Travel adds a slowly changing part."""
        return np.array(
            [so3.log(so3.nearest(a.T @ b)) for a, b in zip(self.before, self.after, strict=True)]
        )

    def unsteadiness(self) -> float:
        """Pixels by which the apparent turn typically changes from pair to pair."""
        return median(norm(np.diff(self.apparent(), axis=0))) / self.pixel_angle

    def residuals(self, R_before_after: Array) -> Array:
        """Pixels by which each feature misses the best epipolar geometry for these rotations."""
        turned = self.after @ transpose(R_before_after)
        normals = cross(self.before, turned)
        travel = np.linalg.eigh(transpose(normals) @ normals)[1][:, :, :1]
        # An eigenvector's sign is arbitrary, and must not flip between nearby rotations.
        travel *= np.sign(((self.before - turned) @ travel).sum(axis=1, keepdims=True))
        return (normals @ travel)[..., 0] / self.pixel_angle


@dataclass
class Match:
    """How the changes in the two kinds of turn agree at one offset."""

    offset: float
    score: float  # a correlation, up to one
    R_body_camera: Array
    ratio: float  # of the body's turns to the camera's
    moments: Array  # scaled so that the trace of Rᵀ times this is the score of any mount R


def correlate(flow: FlowTurns, body: BodyTurns, offsets: Array) -> list[Match]:
    """The best offset, then the best that is at least a second from it. Any mount will do."""
    return correlate_steps(flow.apparent(), flow.start, flow.end, body, offsets)


def correlate_steps(
    steps: Array, start: Array, end: Array, body: BodyTurns, offsets: Array
) -> list[Match]:
    """The same for any vectors that the camera shows between times, such as the way travelled."""
    # As if all were equally long, or what is steady would not cancel between neighbours.
    even = (np.mean(end - start) if len(end) else 0.0) / (end - start)
    seen, follows = np.diff(steps * even[:, None], axis=0), end[:-1] == start[1:]
    sums, energies = np.zeros((len(offsets), 3, 3)), np.zeros((2, len(offsets)))
    for k in follows.nonzero()[0]:
        a, b, c = (body.summed(t + offsets) for t in (start[k], end[k], end[k + 1]))
        felt = (c - b) * even[k + 1] - (b - a) * even[k]
        sums += felt[:, :, None] * seen[k]
        energies += [(felt**2).sum(axis=1), np.full(len(offsets), seen[k] @ seen[k])]
    strength = np.linalg.svd(sums, compute_uv=False)
    strength[:, 2] *= np.sign(np.linalg.det(sums))
    scale = np.sqrt(energies[0] * energies[1] + 1e-30)
    scores = strength.sum(axis=1) / scale
    best = int(scores.argmax())
    rival = int(np.where(np.abs(offsets - offsets[best]) > 1.0, scores, -1.0).argmax())
    ratios = np.sqrt(energies[0] / (energies[1] + 1e-30))
    return [
        Match(
            float(offsets[k]),
            float(scores[k]),
            so3.nearest(sums[k]),
            float(ratios[k]),
            sums[k] / scale[k],
        )
        for k in (best, rival)
    ]
