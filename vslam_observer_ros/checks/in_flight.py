"""The checks that are cheap enough to repeat while flying."""

from vslam_observer_ros.checks import sensors
from vslam_observer_ros.checks.evidence import Evidence
from vslam_observer_ros.checks.finding import Finding
from vslam_observer_ros.checks.rotation import check_agreement
from vslam_observer_ros.egomotion.egomotion import Egomotion
from vslam_observer_ros.measurements import SECOND, Measurement, Mount
from vslam_observer_ros.parameters.definition import Parameters

_STRETCH = 6 * SECOND


class FlightChecks:
    """Judges the rig on each few seconds of data in turn."""

    def __init__(self, egomotion: Egomotion, parameters: Parameters) -> None:
        self._egomotion, self._parameters = egomotion, parameters
        self._evidence = Evidence()
        self._first = self._last = 0
        self._findings: list[Finding] = []

    def add(self, measurement: Measurement) -> None:
        """Takes every input of egomotion."""
        if not isinstance(measurement, Mount):
            self._evidence.add(measurement)
            self._first, self._last = self._first or measurement.stamp, measurement.stamp

    def findings(self) -> list[Finding]:
        """What was wrong in the last stretch."""
        if abs(self._last - self._first) > _STRETCH:
            evidence, rig, parameters = self._evidence, self._egomotion.rig, self._parameters
            self._evidence, self._first = Evidence(), self._last
            self._findings = sensors.check_imu(
                evidence, rig, parameters
            ) + sensors.check_gps_velocity(evidence, rig, parameters)
            self._findings = self._findings or check_agreement(
                evidence, rig, *self._egomotion.corrections()
            )
        return self._findings
