"""The checks that are cheap enough to repeat while flying."""

from vslam_observer_ros.checks import sensors, timing
from vslam_observer_ros.checks.evidence import Evidence
from vslam_observer_ros.checks.finding import Finding
from vslam_observer_ros.checks.rotation import check_agreement
from vslam_observer_ros.checks.streams import Streams
from vslam_observer_ros.egomotion.egomotion import Egomotion
from vslam_observer_ros.measurements import SECOND, Bearings, Measurement, Mount
from vslam_observer_ros.parameters.definition import Parameters

_STRETCH = 6 * SECOND


class FlightChecks:
    """Judges the rig on each few seconds of data in turn."""

    def __init__(self, egomotion: Egomotion, parameters: Parameters) -> None:
        self._egomotion, self._parameters = egomotion, parameters
        self._evidence = Evidence()
        self._streams = Streams(egomotion.clocks)
        self._refused = False  # GPS, at any time in this stretch
        self._findings: list[Finding] = []

    def add(self, measurement: Measurement) -> None:
        """Takes every input of egomotion."""
        if not isinstance(measurement, Mount):
            self._evidence.add(measurement)
            self._streams.add(measurement, "images" if isinstance(measurement, Bearings) else "")
            self._refused |= self._egomotion.overrules_gps

    def findings(self) -> list[Finding]:
        """What was wrong in the last stretch."""
        if any(stream.last - stream.first > _STRETCH for stream in self._streams.values()):
            self._findings = self._judge()
            self._evidence, self._streams = Evidence(), Streams(self._egomotion.clocks)
            self._refused = False
        return self._findings

    def _judge(self) -> list[Finding]:
        evidence, rig, parameters = self._evidence, self._egomotion.rig, self._parameters
        findings = sensors.check_imu(evidence, rig, parameters)
        for check in (timing.camera_clock, timing.gps_clock, timing.barometer_clock):
            # By arrival alone: a few seconds of motion would not show more.
            findings += check(Evidence(), self._streams, rig, parameters)
        if not (findings or self._refused):
            findings = sensors.check_gps_velocity(evidence, rig, parameters)
        return findings or check_agreement(evidence, rig, *self._egomotion.corrections())
