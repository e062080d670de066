"""The camera's rotation as the flow shows it, against the body's as the gyro or odometry has it."""

import numpy as np

from vslam_observer_ros.checks.evidence import Evidence
from vslam_observer_ros.checks.finding import Finding
from vslam_observer_ros.egomotion.camera.turns import (
    MIN_PAIRS,
    BodyTurns,
    FlowTurns,
    Match,
    correlate,
)
from vslam_observer_ros.egomotion.rig import Rig
from vslam_observer_ros.geometry import so3
from vslam_observer_ros.geometry.arrays import Array, median, norm, transpose
from vslam_observer_ros.measurements import SECOND

_BRISK = 3.0  # pixels by which the turning must vary from pair to pair to say anything
_UNRELATED = 0.4  # a correlation
_STABILISED_RATIO = 1.5  # times as far as the images, that the body then turns
_RELATED, _WRONG_MOUNT = 0.85, 0.045  # a correlation, and how much of it a wrong mount loses
_MOST_MISFIT = 0.6  # pixels
_MISFIT_SHARE = 0.03  # or of the turning, if that is more
_MOST_TURNING = 100.0  # pixels
_REACH = 0.5  # seconds at each end of the samples, kept free for trying offsets
WEAK_AXIS = 0.03  # of the strongest axis's share of the correlation


def body_turns(evidence: Evidence, rig: Rig) -> tuple[int, BodyTurns] | None:
    """The stamp of the first sample, and the turns since, if there are samples enough."""
    samples = evidence.imu or evidence.odometry
    if len(samples) <= MIN_PAIRS:
        return None
    zero = samples[0].stamp
    times = np.array([sample.stamp - zero for sample in samples]) / SECOND
    if evidence.imu:
        return zero, BodyTurns(times, rig.rates(np.array([sample.gyro for sample in evidence.imu])))
    return zero, BodyTurns.from_attitudes(times, [s.R_world_body for s in evidence.odometry])


class Comparison:
    """Both kinds of turn over one stretch of evidence. ``usable`` if there are enough of each."""

    def __init__(self, evidence: Evidence, rig: Rig) -> None:
        turning = body_turns(evidence, rig)
        self.flow = FlowTurns(evidence.bearings, (turning[0] if turning else 0) - rig.clocks.camera)
        self.usable = bool(turning) and len(self.flow) >= MIN_PAIRS
        if not (turning and self.usable):
            return
        self.body, times = turning[1], turning[1].times
        mounts = [rig.camera(stamp) for pair in self.flow.stamps for stamp in pair]
        self.period = median(np.diff(times))
        self.has_mount = mounts[0] is not None
        self.T_body_camera = np.eye(4) if mounts[0] is None else mounts[0]
        rotations = [so3.I3 if T is None else T[:3, :3] for T in mounts]
        self.declared = np.reshape(rotations, (-1, 2, 3, 3))
        self.moving = np.ptp(self.declared, axis=0).max() > 1e-6
        self.inside = (self.flow.start > times[0] + _REACH) & (self.flow.end < times[-1] - _REACH)
        self.usable = self.inside.sum() >= MIN_PAIRS

    def residuals(self, R_correction: Array, offset: float, bias: Array) -> Array:
        """The flow's residuals for a turn of the mount, a clock offset and a gyro bias."""
        return self.flow.residuals(self.rotations(R_correction, offset, bias))[self.inside]

    def rotations(self, R_correction: Array, offset: float, bias: Array) -> Array:
        """Returns the camera's rotation over each pair of frames, as the body's turn gives it."""
        flow_turns, mounts = self.flow, R_correction @ self.declared
        turns = self.body.between(flow_turns.start + offset, flow_turns.end + offset)
        turns -= np.outer(flow_turns.end - flow_turns.start, bias)
        return transpose(mounts[:, 0]) @ so3.exp(turns) @ mounts[:, 1]

    def unrelated(self, match: Match) -> bool:
        """Whether the body turns briskly while the images do not, as with stabilised video."""
        apart = match.score < _UNRELATED and match.ratio > _STABILISED_RATIO
        return apart and not self.moving and self.turning() > _BRISK

    def turning(self) -> float:
        """Pixels by which the body's turning varies from pair to pair."""
        turns = self.body.between(self.flow.start, self.flow.end)[self.inside]
        return float(norm(turns - turns.mean(axis=0)).mean()) / self.flow.pixel_angle


def shown_axes(match: Match) -> int:
    """About how many axes the flight turned enough to show the mount."""
    strength = np.linalg.svd(match.moments, compute_uv=False)
    return int((strength > max(WEAK_AXIS * strength[0], 1.0 - match.score)).sum())


def misfit(residuals: Array) -> float:
    """One figure in pixels for a set of residuals, deaf to single features that stray."""
    return float(np.median(np.abs(residuals), axis=1).mean())


def disagreement(pixels: float) -> Finding:
    """The finding when the cause is not known."""
    return Finding(
        "flow and gyro disagree",
        f"The images miss the measured rotation by {pixels:.1f} px, so the pose cannot be trusted. "
        "Check that the camera's mount is right and is an optical frame, that the clocks agree, "
        "that the gyro is in rad/s, and that the video is not stabilised.",
    )


def check_agreement(evidence: Evidence, rig: Rig, bias: Array, offset: float) -> list[Finding]:
    """A quick look, for use in flight, at whether the rig as estimated explains the flow."""
    comparison = Comparison(evidence, rig)
    if not (comparison.usable and comparison.has_mount):
        return []
    pixels = misfit(comparison.residuals(so3.I3, offset, bias))
    # Travel can hide a wrong rotation from the residuals, but not from its quick changes.
    match = correlate(comparison.flow, comparison.body, np.array([offset]))[0]
    turned = (
        match.score > _RELATED
        and shown_axes(match) > 1
        and comparison.turning() > _BRISK
        and match.score - (comparison.declared[0, 0] * match.moments).sum() > _WRONG_MOUNT
    )
    allowed = max(_MOST_MISFIT, _MISFIT_SHARE * min(comparison.turning(), _MOST_TURNING))
    if pixels > allowed or (turned and not comparison.moving) or comparison.unrelated(match):
        return [disagreement(pixels)]
    return []
