"""When each stream's messages come, against those of the others."""

from collections import deque
from dataclasses import dataclass, field
from statistics import median

from vslam_observer_ros.checks.finding import Finding
from vslam_observer_ros.measurements import (
    SECOND,
    Fix,
    Frame,
    GpsVelocity,
    Imu,
    Measurement,
    Odometry,
    Pressure,
)
from vslam_observer_ros.timing.clocks import Clocks

NAMES = {
    Frame: "images",
    Imu: "IMU",
    Fix: "GPS fixes",
    GpsVelocity: "GPS velocity",
    Pressure: "barometer",
    Odometry: "odometry",
}
_LEAST_RATES = {"images": 0.5, "IMU": 8.0, "odometry": 2.0}
_STALL = 2.5  # seconds
_IF_STALLED = "The pose drifts or stops meanwhile. Check the cable, the driver and the recorder."
_LAGS = 200  # messages of a stream whose lag is kept
_STEADY = 1.0  # seconds between the quartiles of a lag that is one clock's offset


@dataclass
class Stream:
    """The timing of one kind of measurement, on the common clock."""

    first: int
    last: int
    count: int = 1
    longest_gap: float = 0.0
    gaps: int = 0  # of more than five periods
    disordered: int = 0
    lags: deque[float] = field(default_factory=lambda: deque(maxlen=_LAGS))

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


class Streams(dict[str, Stream]):
    """Every stream by its name. They must be added in order of arrival."""

    def __init__(self, clocks: Clocks) -> None:
        super().__init__()
        self._clocks = clocks
        self._heard: dict[str, int] = {}  # the reference's time when each stream last came

    @property
    def reference(self) -> str:
        """The stream whose clock the others are held against."""
        return "IMU" if "IMU" in self else "odometry" if "odometry" in self else "images"

    def add(self, item: Measurement, name: str = "") -> None:
        """Counts a measurement."""
        if not (name := name or NAMES.get(type(item), "")):
            return
        time = self._clocks.time(item)
        if name in self:
            self[name].add(time)
        else:
            self[name] = Stream(time, time)
        if (reference := self.get(self.reference)) and self._heard.get(name) != reference.last:
            self._heard[name] = reference.last
            self[name].lags.append((reference.last - time) / SECOND)

    def lag(self, name: str) -> float | None:
        """Seconds by which a stream's stamps trail those of what arrives with it.

        That is its clock's offset plus a little delay. If the two never overlap, it is the
        difference of their first stamps.
        """
        stream, reference = self.get(name), self.get(self.reference)
        if stream is None or reference is None:
            return None
        lags = sorted(stream.lags)
        if len(lags) >= 5 and lags[3 * len(lags) // 4] - lags[len(lags) // 4] < _STEADY:
            # A message may come up to a period after the reference's last, on the same clock.
            lag = median(lags)
            return 0.0 if 0.0 < -lag * max(stream.rate, reference.rate) < 1.0 else lag
        apart = stream.first > reference.last or stream.last < reference.first
        return (reference.first - stream.first) / SECOND if apart else None

    def findings(self) -> list[Finding]:
        """Streams that are too slow, or that stall while the others go on."""
        findings = []
        for name, least in _LEAST_RATES.items():
            if (stream := self.get(name)) is None:
                continue
            least = 4.0 if name == "images" and "IMU" in self else least
            others = (self[other] for other in _LEAST_RATES if other != name and other in self)
            early = max(((o.last - stream.last) / SECOND for o in others), default=0.0)
            if stream.longest_gap > max(_STALL, 3.0 / least):
                seen = f"Nothing came from the {name} for {stream.longest_gap:.1f} s. {_IF_STALLED}"
                findings.append(Finding(f"{name} stalled", seen))
            elif stream.rate < least:
                seen = f"The rate is {stream.rate:.1f} Hz. Raise it to at least {least:g} Hz."
                findings.append(Finding(f"{name} too slow", seen))
            elif name != "images" and early > _STALL and abs(self.lag("images") or 0.0) < _STALL:
                seen = f"It ends {early:.0f} s before the images. {_IF_STALLED}"
                findings.append(Finding(f"{name} stalled", seen))
        return findings
