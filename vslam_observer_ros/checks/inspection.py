"""Watches a whole recording go by, then says what is wrong with it."""

from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from vslam_observer_ros.checks import sensors, timing
from vslam_observer_ros.checks.alignment import check_alignment, check_gyro_units
from vslam_observer_ros.checks.clock_steps import ClockSteps
from vslam_observer_ros.checks.evidence import Evidence
from vslam_observer_ros.checks.finding import Finding
from vslam_observer_ros.checks.gimbal import GIMBAL, check_gimbal
from vslam_observer_ros.checks.pattern import FixedPattern
from vslam_observer_ros.checks.rig_fit import HOW_TO_FLY
from vslam_observer_ros.checks.streams import Streams
from vslam_observer_ros.checks.zoom import Zooms
from vslam_observer_ros.egomotion.camera import flow
from vslam_observer_ros.egomotion.rig import Rig
from vslam_observer_ros.geometry import so3
from vslam_observer_ros.geometry.arrays import median, norm
from vslam_observer_ros.geometry.camera import HOW_TO_CALIBRATE
from vslam_observer_ros.measurements import (
    SECOND,
    Bearings,
    Calibration,
    Measurement,
    Mount,
    Pressure,
    Skipped,
)
from vslam_observer_ros.parameters.calibration import declared_calibration
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.parameters.values import updated
from vslam_observer_ros.timing.clocks import Clocks
from vslam_observer_ros.tracker.tracker import WRONG_SIZE

_STRETCH = 30 * SECOND
_BEYOND_A_MOUNT = {"calibration of another size", GIMBAL}  # with these no fixed one would fit
_Check = Callable[[Evidence, Rig, Parameters], list[Finding]]
_NEEDS = {  # for each egomotion.mode, what it needs and the streams that can give that
    "inertial": {"an IMU": {"IMU"}},
    "odometry": {"odometry": {"odometry"}},
    "flow": {"a gyro or an attitude": {"IMU", "odometry"}},
}
_FEW_FEATURES = 15
_LEAST_PARALLAX = 1.0  # pixels in four seconds that no rotation explains
_BAROMETER_CLIMB = 5.0  # metres by GPS, in which a barometer must have changed


class Inspection:
    """Counts every stream, and keeps the liveliest half minute as evidence."""

    def __init__(
        self, parameters: Parameters, calibration_error: str = "", has_body: bool = True
    ) -> None:
        self.streams = Streams(Clocks(parameters))
        self.tracked = 0  # frames
        self.zooms, self._steps, self._pattern = Zooms(), ClockSteps(), FixedPattern()
        self._heights = sensors.HeightSteps()
        self._parameters, self._calibration_error = parameters, calibration_error
        self._has_body = has_body
        self._camera = file.camera if (file := declared_calibration(parameters)) else None
        self._pressures: set[float] = set()  # two at most
        self._mounts: list[Mount] = []
        self._best, self._current = Evidence(), Evidence()
        self._previous: Bearings | None = None
        self._bare = 0

    def add(self, item: Measurement) -> None:
        """Takes each measurement of the recording, and the bearings of each frame."""
        self.streams.add(item)
        for watcher in (self.zooms, self._steps, self._pattern, self._heights):
            watcher.add(item)
        if isinstance(item, Calibration) and not self._parameters.camera.calibration:
            self._camera = item.camera
        elif isinstance(item, Pressure) and len(self._pressures) < 2:
            self._pressures.add(item.pascals)
        elif isinstance(item, Mount) and not item.moving:
            self._mounts.append(item)
        elif isinstance(item, Bearings):
            kept = self._current.bearings
            if kept and abs(item.stamp - kept[0].stamp) > _STRETCH:
                self._best, self._current = self.liveliest(), Evidence()
            # Ids rise, so those that were in the last frame come first.
            newest = self._previous.ids[-1] if self._previous and len(self._previous.ids) else 0
            self._bare += int(item.ids.searchsorted(newest, "right")) < _FEW_FEATURES
            self.tracked, self._previous = self.tracked + 1, item
        self._current.add(item)

    def see(self, frame: Bearings | Skipped) -> None:
        """Takes what the tracker made of each frame."""
        if isinstance(frame, Bearings):
            self.add(frame)
        else:
            self.tracked += 1

    def liveliest(self) -> Evidence:
        """Returns the stretch in which the view moved most."""
        return max(self._current, self._best, key=lambda evidence: evidence.activity)

    def parallax(self) -> float:
        """Radians by which the view moved beyond any turn, in the liveliest stretch."""
        frames = self.liveliest().bearings
        return sum(
            _unexplained(a, b) or 0.0 for a, b in zip(frames[::5], frames[5::5], strict=False)
        )

    def findings(
        self, drops: Counter[str], refused: Sequence[tuple[int, int]] = ()
    ) -> list[Finding]:
        """What is wrong, given what the tracker dropped and when GPS was refused."""
        whole = self.liveliest()
        first = self._missing() + self._images(drops, whole) + self._barometer(whole)
        first += self._heights.findings()
        found = {f.name: f for f in first + self.sensor_findings(refused)}
        for check in (check_gimbal, check_alignment):
            if not found.keys() & _BEYOND_A_MOUNT:
                self._apply(check, found)
        parameters = self._mended(found)
        needs_mount = "images" in self.streams and self.streams.reference != "images"
        if needs_mount and self.rig(parameters, whole).camera(0) is None:
            seen = (
                f"Nothing gives the transform from {parameters.frames.base} to the image's frame. "
                "Record /tf_static, or set camera.mount. This flight does not show the mount "
                f"clearly. {HOW_TO_FLY}, and measure it with `vslam-observer calibrate`."
            )
            found["camera mount missing"] = Finding("camera mount missing", seen)
        return list(found.values())

    def lacking(self) -> list[Finding]:
        """Names the inputs that the chosen estimator needs and the recording does not have."""
        mode = self._parameters.egomotion.mode
        absent = [
            need for need, names in _NEEDS.get(mode, {}).items() if not names & self.streams.keys()
        ]
        who = "`--preset paper` (egomotion.mode: flow)" if mode == "flow" else f"The {mode} mode"
        seen = (
            f"{who} needs {' and '.join(absent)}, which this recording does not have. Leave that "
            "setting out, and the estimator is chosen to suit the recording."
        )
        return [Finding("input missing", seen)] if absent else []

    def faults_in_flight(self) -> list[Finding]:
        """Returns a fault that no one calibration mends, and that misleads the other checks."""
        offset = Clocks(self._parameters).camera / SECOND
        return self._pattern.findings() or self._steps.findings(offset)

    def sensor_findings(self, refused: Sequence[tuple[int, int]] = ()) -> list[Finding]:
        """Returns the faults of units, axes and clocks, which show whatever the calibration is."""
        found: dict[str, Finding] = {}
        for check in (
            sensors.check_imu,
            check_gyro_units,
            lambda e, rig, p: timing.camera_clock(e, self.streams, rig, p),
            lambda e, rig, p: timing.gps_clock(e, self.streams, rig, p),
            lambda e, rig, p: timing.barometer_clock(e, self.streams, rig, p),
            lambda e, rig, p: sensors.check_gps_velocity(e.without_gps(refused, rig), rig, p),
        ):
            self._apply(check, found)
        return list(found.values())

    def _apply(self, check: _Check, found: dict[str, Finding]) -> None:
        """Each check sees the rig with the earlier faults mended, so that a fault is named once."""
        whole, parameters = self.liveliest(), self._mended(found)
        for finding in check(whole, self.rig(parameters, whole), parameters):
            if self._has_body or "imu.axes" not in finding.mend:
                found[finding.name] = self._from_declared(finding)

    def _mended(self, found: dict[str, Finding]) -> Parameters:
        return updated(self._parameters, {k: v for f in found.values() for k, v in f.mend.items()})

    def _from_declared(self, finding: Finding) -> Finding:
        """A camera's offset may be found in two steps; the user is told the whole."""
        if finding.name != timing.CAMERA_OFFSET:
            return finding
        (name, total), declared = *finding.mend.items(), self._parameters.camera.time_offset
        return timing.offset_finding(finding.name, "images'", total - declared, name, declared)

    def rig(self, parameters: Parameters, evidence: Evidence) -> Rig:
        """Returns the rig that some parameters and the recording's transforms state."""
        rig = Rig(parameters, history=None)
        for mount in self._mounts + evidence.mounts:
            rig.set(mount)
        return rig

    def _missing(self) -> list[Finding]:
        streams, findings = self.streams, []
        if "images" not in streams:
            seen = (
                "There is no Image or CompressedImage topic with messages, so there can be no "
                "pose. Record the camera's topic."
            )
            findings.append(Finding("no camera", seen))
        if streams.reference == "images":
            seen = "There is neither an Imu nor an Odometry topic to take motion from"
            if "GPS fixes" not in streams:
                seen += ", and no GPS to give the scale. Record at least one of the three."
                findings.append(Finding("no IMU", seen))
            elif "GPS velocity" in streams and self._parameters.egomotion.mode == "auto":
                # What gives a GPS velocity is an autopilot, and it has an IMU to record.
                seen += (
                    ", so the pose falls back on the images. Record the IMU, or say that there "
                    "is none."
                )
                findings.append(Finding("no IMU", seen, {"egomotion.mode": "visual"}))
        return findings + streams.findings()

    def _barometer(self, evidence: Evidence) -> list[Finding]:
        heights = np.nan_to_num([fix.geodetic[2] for fix in evidence.fixes])
        if len(self._pressures) == 1 and len(heights) and np.ptp(heights) > _BAROMETER_CLIMB:
            seen = (
                "The barometer repeats one pressure while the height changes, so the estimated "
                "height may be wrong. Mend its driver, or leave it out with `--baro none`."
            )
            return [Finding("barometer frozen", seen)]
        return []

    def _images(self, drops: Counter[str], evidence: Evidence) -> list[Finding]:
        if "images" not in self.streams:
            return []
        if self._camera is None:
            seen = self._calibration_error or f"There is no CameraInfo; {HOW_TO_CALIBRATE}"
            mend = {"camera.rectified": True} if "camera.rectified" in seen else {}
            return [Finding("uncalibrated camera", f"{seen}.", mend)]
        if misplaced := sensors.check_intrinsics(self._camera):
            return misplaced
        if self.tracked < 0.5 * self.streams["images"].count and drops:
            reason = drops.most_common(1)[0][0].removeprefix("image: ")
            if reason.startswith(WRONG_SIZE):
                mend = {"camera.rescale": True} if "camera.rescale" in reason else {}
                return [Finding("calibration of another size", f"{reason}.", mend)]
            return [Finding("unusable images", f"{reason}.")]
        if self.tracked > 10 and self._bare > 0.5 * self.tracked:
            seen = (
                f"Fewer than {_FEW_FEATURES} features could be followed in "
                f"{self._bare / self.tracked:.0%} of "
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
            if (left := _unexplained(first, last)) is not None:
                found.append(left / first.pixel_angle)
    return max(found, default=float("inf"))


def _unexplained(first: Bearings, last: Bearings) -> float | None:
    before, after = flow.pairs(first, last)
    if len(before) < _FEW_FEATURES:
        return None
    return median(norm(before - after @ so3.nearest(before.T @ after).T))
