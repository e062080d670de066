"""What a run's own health says of its estimate."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from vslam_observer_ros.checks.finding import Finding
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.health import Concern, Gps, State, reasons
from vslam_observer_ros.measurements import SECOND

STATES = list(State)
HEALTH = np.dtype(
    [("state", "u1"), ("gps", "u1"), ("on_map", "?"), ("concerns", "u4")]
    + [(name, "f4") for name in ("sigma", "protection", "lied_for")]
)
_STARTING = Concern.UNPLACED | Concern.GPS_UNCONFIRMED | Concern.NO_HEADING | Concern.NO_SCALE
_BRIEF = 2.0  # seconds; a concern that lasts less is in health.csv, and not in the verdict
_START_TIME = 4.0  # seconds of frames that may have no pose
_FEW_POSES = 0.8  # of the other frames
_MAP_FLOW = 1.0  # radians of flow, after which there should be a map
_FEW_POINTS = 30
TIME_TO_REFUSE = 4.0  # seconds for which a fault of GPS may go on before it is found
_CHECK_GPS = "Check the receiver and its antenna, and look for interference at the site."
# For each concern: the finding's name, what happened, and what to do about it.
_FOUND = {
    Concern.GPS_FROZEN: (
        "GPS frozen",
        "The receiver repeated one position while the aircraft flew on",
        f"Those fixes were refused. {_CHECK_GPS}",
    ),
    Concern.GPS_DISAGREES: (
        "GPS refused",
        "GPS jumped or was dragged away from what the other sensors agreed on",
        f"Those fixes were refused. {_CHECK_GPS} If GPS was right, run `check` on the recording.",
    ),
    Concern.GPS_JUMPED: (
        "GPS jumped",
        "GPS jumped and was followed, as nothing could overrule it, so the pose is in doubt",
        _CHECK_GPS,
    ),
    Concern.GPS_OFF_MAP: (
        "GPS off the map",
        "GPS disagreed with ground that was recognised",
        "Either this flight's GPS is wrong, or that of the flight which made the map.",
    ),
    Concern.GPS_OFF_IMAGERY: (
        "GPS off the imagery",
        "GPS and the imagery lay too far apart for both to be right",
        "GPS was followed. Check where the imagery lies, on a map that you trust.",
    ),
    Concern.GPS_DRIFTING: (
        "GPS drifted",
        "GPS drifted away from the other sensors, but too little to be refused,",
        f"{_CHECK_GPS} If GPS was right, run `calibrate` on the recording.",
    ),
    Concern.NO_IMU: (
        "IMU stalled",
        "The IMU's samples stopped, repeated themselves or saturated",
        "The pose drifts faster without them. Check the IMU's link, its range and its damping.",
    ),
    Concern.MISFIT: (
        "images do not fit",
        "The features in the images were pixels away from where the motion puts them",
        "Turn any electronic stabilisation off, and check the calibration.",
    ),
    Concern.NO_VISION: (
        "camera not used",
        "The images were blank, frozen, or at odds with the other sensors",
        "Without GPS the pose then drifts fast. Look at those frames in the report.",
    ),
}
_SHARES = "Of the poses, {good:.0%} are good, {degraded:.0%} degraded and {lost:.0%} lost."
_ADVICE = {
    State.GOOD: "You can use the track.",
    State.DEGRADED: "You can use the track, but check its protection radius in the report first.",
}
_LONG = {Concern.NO_VISION: 6.0, Concern.NO_IMU: 0.5}


@dataclass
class Verdict:
    """One state for the whole estimate, and the sentences behind it."""

    state: State
    lines: list[str]
    shares: dict[str, float]  # of the poses in each state

    def __str__(self) -> str:
        return f"{self.state.value}. {' '.join(self.lines)}"


@dataclass
class Record:
    """The health of every pose, and the counts that tell of what gave none."""

    stamps: Array
    health: Array  # of HEALTH
    start: int
    frames: int  # that the tracker took
    duration: float  # of the images
    restarts: int
    map_points: int
    flow: float  # radians by which the view moved, beyond its turning
    drops: Counter[str]

    def spans(self, which: Array) -> list[tuple[float, float]]:
        """The seconds from the start between which some poses lie."""
        t = (self.stamps - self.start) / SECOND
        edges = np.flatnonzero(np.diff(which, prepend=False, append=False)).reshape(-1, 2)
        return [(t[first], t[min(end, len(t) - 1)]) for first, end in edges]

    def lies(self) -> list[tuple[float, float]]:
        """Returns the spans in which GPS was refused, each from the lie's likely start."""
        refused = self.health["gps"] == Gps.REFUSED
        earlier = self.health["lied_for"][np.diff(refused, prepend=False) & refused].tolist()
        return [(a - by, b) for (a, b), by in zip(self.spans(refused), earlier, strict=True)]

    @property
    def lost(self) -> Array:
        """Which poses are not to be used."""
        return self.health["state"] == STATES.index(State.LOST)

    @property
    def off_the_earth(self) -> Array:
        """Which poses came before the flight was put on the Earth, if it ever was.

        They are in another frame than the later poses and the map.
        """
        unplaced = self.having(Concern.NOT_ON_EARTH)
        return unplaced & ~unplaced.all()

    def having(self, concern: Concern) -> Array:
        """Which poses had a concern."""
        return self.health["concerns"] & int(concern) != 0

    def trouble(self) -> float:
        """Returns the second at which the longest spell of the worst health began."""
        states = self.health["state"]
        return float(max(self.spans(states == states.max()), key=lambda s: s[1] - s[0])[0])

    def findings(self) -> list[Finding]:
        """The faults that only the estimate can show."""
        findings = []
        for concern, (name, seen, remedy) in _FOUND.items():
            spans = self.spans(self.having(concern))
            if sum(b - a for a, b in spans) > _LONG.get(concern, _BRIEF):
                findings.append(Finding(name, f"{seen} {_when(spans)}. {remedy}"))
        if self.restarts:
            causes = [
                r.partition(": ")[2] for r in self.drops if r.startswith(("egomotion", "imu"))
            ]
            seen = (
                f"The motion estimator started {self.restarts + 1} times, where once is normal "
                f"({'; '.join(causes) or 'a stream stopped'})."
            )
            findings.append(
                Finding("restarts", f"{seen} Check that all streams are of this flight.")
            )
        if len(self.stamps) < _FEW_POSES * self.frames * (
            1.0 - _START_TIME / max(self.duration, 1e-3)
        ):
            seen = (
                f"Only {len(self.stamps)} of {self.frames} frames have a pose. The estimator needs "
                "some movement to start, over ground with texture."
            )
            findings.append(Finding("few poses", seen))
        if self.flow > _MAP_FLOW and self.map_points < _FEW_POINTS:
            seen = (
                f"The view moves, but only {self.map_points} points fit the motion. The log may be "
                "of another flight, or the calibration or the mount wrong."
            )
            findings.append(Finding("empty map", seen))
        return findings

    def verdict(self, findings: list[Finding]) -> Verdict:
        """The verdict, given every finding of the run."""
        states = self.health["state"]
        shares = {
            s.value: float((states == k).mean()) if len(states) else 0.0
            for k, s in enumerate(STATES)
        }
        lines = [_SHARES.format(**shares)]
        lost = self.spans(self.lost)
        state = State.GOOD
        for concern in Concern:
            spans = self.spans(self.having(concern))
            lasts = bool(len(states)) and self.having(concern)[-1] and self.duration > 10.0
            if sum(b - a for a, b in spans) > _BRIEF and (concern not in _STARTING or lasts):
                text = reasons(concern)[0]
                lines.append(f"{text[0].upper()}{text[1:]} {_when(spans)}.")
                state = State.DEGRADED
        if state is State.GOOD and not shares[State.GOOD.value]:
            state = State.DEGRADED  # too short for the start to end
        if (
            len(states)
            and self.duration - (last := (self.stamps[-1] - self.start) / SECOND) > _BRIEF
        ):
            lines.append(f"There is no pose after {last:.0f} s.")
        if not self.map_points:
            lines.append("The map is empty.")
        advice = []
        if findings:
            state, names = State.DEGRADED, ", ".join(finding.name for finding in findings)
            advice.append(f"Before you use the track, read what to do about each fault: {names}.")
        if not len(states):
            state, advice = State.LOST, ["There is no pose.", *advice]
        elif sum(b - a for a, b in lost) > _BRIEF:
            state = State.LOST
            why = f"To see why, look at the frames around {lost[0][0]:.0f} s in the report."
            advice.insert(0, f"Do not use the pose {_when(lost)}. {why}")
        if state is State.GOOD and shares[State.GOOD.value] < 1.0:
            lines.append("Those that are not good lie at the start or in brief spells.")
        return Verdict(state, (advice or [_ADVICE[state]]) + lines, shares)


def _when(spans: list[tuple[float, float]]) -> str:
    longest = sorted(sorted(spans, key=lambda span: span[0] - span[1])[:3])
    text = " and ".join(
        f"at {a:.0f} s" if round(a) == round(b) else f"from {a:.0f} to {b:.0f} s"
        for a, b in longest
    )
    return text + (f", and {len(spans) - 3} more times" if len(spans) > 3 else "")


def refused_spans(record: Record) -> list[tuple[int, int]]:
    """The stamps between which GPS was refused for long, with a margin for finding it out."""
    spans = record.lies()
    return [
        (
            record.start + round((a - TIME_TO_REFUSE) * SECOND),
            record.start + round((b + 1.0) * SECOND),
        )
        for a, b in spans
        if b - a > TIME_TO_REFUSE
    ]
