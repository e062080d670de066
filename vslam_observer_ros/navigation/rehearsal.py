"""Flying as if GPS had gone, while the receiver watches."""

import math
from dataclasses import dataclass, replace

from vslam_observer_ros.health import Concern, Gps
from vslam_observer_ros.measurements import Motion
from vslam_observer_ros.navigation.frame import Frame


@dataclass
class Rehearsal:
    """It ends by itself at a ``limit`` of the error."""

    limit: float  # metres
    error: float = 0.0  # across the ground, against the newest fix

    def watch(self, motion: Motion, frame: Frame, dt: float) -> None:
        """Measures the error by any fix. The frame is ``dt`` seconds behind the motion."""
        if motion.fix and motion.gps is not Gps.ABSENT:
            self.error = math.hypot(
                *frame.innovation(replace(motion, fix_age=motion.fix_age - dt), motion.fix)[:2]
            )

    @property
    def is_over(self) -> bool:
        """Whether GPS is to be given back."""
        return self.error > self.limit

    @staticmethod
    def without_gps(motion: Motion) -> Motion:
        """As it would be in an outage."""
        concerns = motion.concerns & ~Concern.GPS_UNCONFIRMED
        return replace(motion, gps=Gps.ABSENT, fix=None, fix_velocity=None, concerns=concerns)
