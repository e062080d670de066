"""Watches a whole recording go by, then says what is wrong with it."""

from collections import Counter
from dataclasses import dataclass

from vslam_observer_ros.checks import sensors
from vslam_observer_ros.checks.alignment import check_alignment, check_gyro_units
from vslam_observer_ros.checks.evidence import Evidence
from vslam_observer_ros.checks.finding import Finding
from vslam_observer_ros.egomotion.camera import flow
from vslam_observer_ros.egomotion.rig import Rig
from vslam_observer_ros.geometry import so3
from vslam_observer_ros.geometry.arrays import median, norm
from vslam_observer_ros.geometry.camera import HOW_TO_CALIBRATE
from vslam_observer_ros.measurements import (
    SECOND,
    Bearings,
    Calibration,
    Fix,
    Frame,
    GpsVelocity,
    Imu,
    Measurement,
    Mount,
    Odometry,
)
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.parameters.values import updated
from vslam_observer_ros.tracker.tracker import WRONG_SIZE

_STRETCH = 30 * SECOND
_STREAMS = {
    Frame: "images",
    Imu: "IMU",
    Fix: "GPS fixes",
    GpsVelocity: "GPS velocity",
    Odometry: "odometry",
}
_FEW_FEATURES = 15
_LEAST_PARALLAX = 1.0  # pixels in four seconds that no rotation explains
_LEAST_RATES = {"images": 4.0, "IMU": 8.0, "odometry": 2.0}


@dataclass
class Stream:
    """The timing of one kind of measurement."""

    first: int
    last: int
    count: int = 1
    longest_gap: float = 0.0
    gaps: int = 0  # of more than five periods
    disordered: int = 0

    @property
    def rate(self) -> float:
        """The mean rate in Hz."""
        return (self.count - 1) * SECOND / max(self.last - self.first, 1)

    def add(self, stamp: int) -> None:
        """Counts a stamp."""
        step = (stamp - self.last) / SECOND
        if not 0 < step < 1000:
            self.disordered += 1
            if self.count == 1:
                self.first = self.last = stamp
            return
        self.gaps += self.count > 5 and step * self.rate > 5.0
        self.last, self.count, self.longest_gap = stamp, self.count + 1, max(self.longest_gap, step)

    def __str__(self) -> str:
        text = f"{self.count} at {self.rate:.1f} Hz, longest gap {self.longest_gap:.2f} s"
        text += f", {self.gaps} gaps of over five periods" if self.gaps else ""
        return text + (f", {self.disordered} out of order" if self.disordered else "")


class Inspection:
    """Counts every stream, and keeps the liveliest half minute as evidence."""

    def __init__(self, parameters: Parameters, calibration_error: str = "") -> None:
        self.streams: dict[str, Stream] = {}
        self._parameters, self._calibration_error = parameters, calibration_error
        self._calibrated = bool(parameters.camera.calibration)
        self._mounts: list[Mount] = []
        self._best, self._current = Evidence(), Evidence()
        self._previous: Bearings | None = None
        self._tracked = self._bare = 0

    def add(self, item: Measurement) -> None:
        """Takes each measurement of the recording, and the bearings of each frame."""
        if name := _STREAMS.get(type(item)):
            if name in self.streams:
                self.streams[name].add(item.stamp)
            else:
                self.streams[name] = Stream(item.stamp, item.stamp)
        elif isinstance(item, Calibration):
            self._calibrated = True
        elif isinstance(item, Mount) and not item.moving:
            self._mounts.append(item)
        elif isinstance(item, Bearings):
            kept = self._current.bearings
            if kept and abs(item.stamp - kept[0].stamp) > _STRETCH:
                self._best, self._current = self._liveliest(), Evidence()
            # Ids rise, so those that were in the last frame come first.
            newest = self._previous.ids[-1] if self._previous and len(self._previous.ids) else 0
            self._bare += int(item.ids.searchsorted(newest, "right")) < _FEW_FEATURES
            self._tracked, self._previous = self._tracked + 1, item
        self._current.add(item)

    def _liveliest(self) -> Evidence:
        return max(self._current, self._best, key=lambda evidence: evidence.activity)

    def findings(self, drops: Counter[str]) -> list[Finding]:
        """What is wrong, given what the tracker dropped."""
        evidence = self._liveliest()
        findings = self._missing() + self._images(drops, evidence)
        # Each check sees the rig with the earlier faults mended, so that a fault is named once.
        parameters = self._parameters
        for check in (
            sensors.check_imu,
            sensors.check_gps_velocity,
            check_gyro_units,
            check_alignment,
        ):
            for finding in check(evidence, self._rig(parameters, evidence), parameters):
                findings.append(finding)
                parameters = updated(parameters, finding.mend)
        if "images" in self.streams and self._rig(parameters, evidence).camera(0) is None:
            seen = (
                f"Nothing gives the transform from {parameters.frames.base} to the image's frame. "
                "Record /tf_static, or set camera.mount."
            )
            findings.append(Finding("camera mount missing", seen))
        return findings

    def _rig(self, parameters: Parameters, evidence: Evidence) -> Rig:
        rig = Rig(parameters, history=None)
        for mount in self._mounts + evidence.mounts:
            rig.set(mount)
        return rig

    def _missing(self) -> list[Finding]:
        streams, findings = self.streams, []
        if "images" not in streams:
            findings.append(
                Finding("no camera", "There is no Image or CompressedImage topic with messages.")
            )
        if not {"IMU", "odometry"} & streams.keys():
            findings.append(
                Finding(
                    "no IMU", "There is neither an Imu nor an Odometry topic to take motion from."
                )
            )
        for name, least in _LEAST_RATES.items():
            if name in streams and streams[name].rate < least:
                findings.append(
                    Finding(
                        f"{name} too slow",
                        f"There are {streams[name]}; at least {least:g} Hz is needed.",
                    )
                )
        motion = streams.get("IMU") or streams.get("odometry")
        if motion and (images := streams.get("images")):
            shift = Rig(self._parameters).time_offset
            if images.first + shift > motion.last or images.last + shift < motion.first:
                offset = round((motion.first - images.first) / SECOND, 3)
                seen = (
                    "The images and the IMU or odometry have no time in common. "
                    "Set this, and check again."
                )
                findings.append(
                    Finding("camera clock offset", seen, {"camera.time_offset": offset})
                )
        return findings

    def _images(self, drops: Counter[str], evidence: Evidence) -> list[Finding]:
        if "images" not in self.streams:
            return []
        if not self._calibrated:
            seen = self._calibration_error or f"There is no CameraInfo; {HOW_TO_CALIBRATE}"
            mend = {"camera.rectified": True} if "camera.rectified" in seen else {}
            return [Finding("uncalibrated camera", f"{seen}.", mend)]
        if self._tracked < 0.5 * self.streams["images"].count and drops:
            reason = drops.most_common(1)[0][0].removeprefix("image: ")
            if reason.startswith(WRONG_SIZE):
                mend = {"camera.rescale": True} if "camera.rescale" in reason else {}
                return [Finding("calibration of another size", f"{reason}.", mend)]
            return [Finding("unusable images", f"{reason}.")]
        if self._tracked > 10 and self._bare > 0.5 * self._tracked:
            seen = (
                f"Fewer than {_FEW_FEATURES} features could be followed in "
                f"{self._bare / self._tracked:.0%} of "
                "the frames. Check focus, exposure and blur, and point the camera at the ground."
            )
            return [Finding("too little texture", seen)]
        if (parallax := _parallax(evidence.bearings)) < _LEAST_PARALLAX:
            seen = (
                f"Rotation alone explains the flow to {parallax:.1f} px, so no depth can be "
                "found. Travel further, or fly lower."
            )
            return [Finding("too little parallax", seen)]
        return []


def _parallax(frames: list[Bearings]) -> float:
    """The most pixels of flow that a pure rotation leaves, over up to four seconds."""
    found = []
    for k, first in enumerate(frames[::5]):
        for last in frames[5 * k + 5 : 5 * k + 21 : 5]:
            before, after = flow.pairs(first, last)
            if len(before) >= _FEW_FEATURES:
                left = before - after @ so3.nearest(before.T @ after).T
                found.append(median(norm(left)) / first.pixel_angle)
    return max(found, default=float("inf"))
