"""Random flights in which several things go wrong at once; see docs/health.md."""

import cmath
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.health import Gps
from vslam_observer_ros.measurements import (
    SECOND,
    Fix,
    GpsVelocity,
    Imu,
    Measurement,
    Odometry,
    Pressure,
)
from vslam_observer_ros.navigation.rehearsal import Rehearsal
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.parameters.values import updated
from vslam_observer_ros.pipeline.pipeline import Pipeline
from vslam_observer_ros.simulation import bad_gps, bad_sensors, honest_gps
from vslam_observer_ros.simulation.bad_sensors import PICTURES, edited, without
from vslam_observer_ros.simulation.flying import Outcome, describing, fly, tracked
from vslam_observer_ros.simulation.orthophoto import write_orthophoto
from vslam_observer_ros.simulation.restarts import Restart
from vslam_observer_ros.simulation.scenario import Faults, Scenario, faults
from vslam_observer_ros.simulation.sensors import START, Simulation, seconds

DURATION = 60.0  # seconds
GPS = Fix, GpsVelocity
BRIEF = 2.0  # seconds for which a flight may mislead
_RATE = 10.0  # Hz
_RENDERED_SHARE = 0.03
_KINDS = {"fixed-wing": 0.4, "multirotor": 0.25, "sortie": 0.15, "hover": 0.1, "dashes": 0.1}
_MODES = {"inertial": 0.65, "visual": 0.2, "odometry": 0.1, "flow": 0.05}
_SLOWEST_DRAG = {"clean": 0.5, "hobby": 1.0, "no IMU": 2.0}  # m/s; a slower one is not caught
_FASTEST_DRAG = 5.0  # m/s
_LAST_FAULT = 55.0  # seconds; none begins later
_HARM = 3.0  # metres by which a pose may be worse than an honest receiver
_REHEARSAL_LIMIT = Parameters().gps.withhold_limit
_RECOVERY = 10.0  # seconds of sound sensors at the end, after which the pose must be right
_ODOMETRY_NOISE = 0.1  # m/s
_ODOMETRY_RATE = 25.0  # Hz
_IMAGERY_OFFSET = 5.0  # metres, in any direction
# The least and the most seconds that each lasts.
_FAULTS = {
    "GPS absent": (5.0, 60.0),
    "GPS late": (5.0, 25.0),
    "GPS frozen": (5.0, 30.0),
    "GPS jumped": (3.0, 40.0),
    "GPS dragged": (8.0, 40.0),
    "GPS stale at first": (1.0, 9.0),
    "GPS back with an offset": (5.0, 35.0),
    "IMU paused": (0.5, 8.0),
    "IMU clipped": (1.0, 6.0),
    "IMU stuck": (0.5, 8.0),
    "frames black": (1.0, 10.0),
    "frames missing": (1.0, 8.0),
    "frames frozen": (1.0, 10.0),
    "barometer step": (0.5, 1.0),
    "stall": (0.5, 5.0),
    "tracker restart": (0.5, 3.0),
    "egomotion restart": (0.5, 3.0),
    "observer restart": (0.5, 3.0),
    "rehearsal": (5.0, 30.0),
}


@dataclass(frozen=True)
class Fault:
    """One thing that goes wrong between two times."""

    name: str
    start: float
    end: float

    def __str__(self) -> str:
        return f"{self.name} {self.start:.1f}-{min(self.end, DURATION):.1f}"


@dataclass(frozen=True)
class Trial:
    """A flight and what befalls it."""

    scenario: Scenario
    mode: str
    rendered: bool
    faults: tuple[Fault, ...]
    receiver: tuple[str, ...] = ()  # the ways in which an honest receiver is poor

    @property
    def rig(self) -> str:
        """Which of the assumptions about a drag holds for it."""
        if self.mode != "inertial":
            return "no IMU"
        return "clean" if self.scenario.faults == Faults() else "hobby"

    def __str__(self) -> str:
        s, befalls = self.scenario, ", ".join(map(str, self.faults + self.receiver))
        return f"seed {s.seed}, {s.kind} at {s.height:.0f} m, {self.mode}, {self.rig}: {befalls}"


@dataclass
class Score:
    """How honest and how useful the poses of one trial were."""

    misled_for: float  # seconds
    misled_by: float  # metres, the worst error of a misleading pose
    poses: int  # a flight with none has failed
    usable: int
    frames: int  # from the first pose on
    harmed_for: float  # seconds; it has a meaning only if the receiver is honest
    wrongly_refused_for: float  # seconds, for which a fix within its stated error was refused
    protection: float  # metres, the median radius
    final_error: float | None  # across the ground, if the flight ends sound; infinite if lost


def draw(seed: int) -> Trial:
    """Any route, rig and mode, with two to four faults at any times."""
    rng = np.random.default_rng([seed, 98])
    kind, mode = (str(rng.choice(list(d), p=list(d.values()))) for d in (_KINDS, _MODES))
    rig = faults("hobby") if rng.random() < 0.5 else Faults()
    lowest = 50.0 if kind == "fixed-wing" else 25.0
    scenario = Scenario(
        kind=kind,
        seed=seed,
        duration=DURATION,
        height=rng.uniform(lowest, 2.4 * lowest),
        bank=rng.uniform(0.0, 35.0),
        calm=rng.random() < 0.3,
        rate=_RATE,
        tilt=rng.uniform(50.0, 90.0),
        colour=False,
        gimbal=mode == "visual",
        faults=replace(rig, shake=0.0) if mode == "visual" else rig,
    )
    names = [
        name
        for name in _FAULTS
        if not (name.startswith("IMU") and mode == "visual")
        and not (name == "IMU clipped" and mode == "odometry")
        and not (name == "barometer step" and not rig.barometer)
    ]
    drawn = []
    for name in rng.choice(names, rng.integers(2, 5), replace=False).tolist():
        at_first = name in ("GPS late", "GPS stale at first")
        start = 0.0 if at_first else rng.uniform(0.0, _LAST_FAULT)
        drawn.append(Fault(name, start, start + rng.uniform(*_FAULTS[name])))
    return Trial(scenario, mode, rng.random() < _RENDERED_SHARE, tuple(drawn))


def draw_honest(seed: int) -> Trial:
    """Returns the same flight with no fault, and a receiver that is poor in up to three ways."""
    rng = np.random.default_rng([seed, 97])
    kinds = rng.choice(honest_gps.KINDS, rng.integers(0, 4), replace=False).tolist()
    return replace(draw(seed), faults=(), receiver=tuple(k for k in honest_gps.KINDS if k in kinds))


def fly_trial(trial: Trial, imagery: Path | None = None) -> tuple[Outcome, Score]:
    """Flies it with the defaults. Any ``imagery`` is written there first."""
    simulation = Simulation(trial.scenario)
    rng = simulation.rng(30)
    honest = in_mode(list(simulation.measurements(trial.rendered)), simulation, trial.mode)
    for kind in trial.receiver:
        honest = honest_gps.poor(honest, kind, simulation, rng)
    items, restarts = honest, []
    for fault in trial.faults:
        if fault.name == "egomotion restart":
            restarts.append(Restart("egomotion", fault.start, fault.end))
        elif fault.name == "observer restart":
            restarts.append(Restart("observer", fault.start, fault.end))
        elif fault.name != "rehearsal":
            items = _spoilt(items, fault, trial, rng)
    items, parameters = tracked(items, Parameters()), Parameters()
    pipeline = Pipeline(parameters)
    if imagery:
        offset = cmath.rect(_IMAGERY_OFFSET, rng.uniform(0.0, math.tau))
        write_orthophoto(simulation, imagery, (offset.real, offset.imag))
        parameters = updated(parameters, {"map.imagery": str(imagery)})
        pipeline = describing(simulation, parameters, _faulty_camera(simulation, trial))
    given = _rehearsing(items, trial, pipeline)
    outcome = fly(simulation, given, parameters, pipeline=pipeline, restarts=restarts)
    return outcome, _score(outcome, trial, honest, items)


def _rehearsing(
    items: list[Measurement], trial: Trial, pipeline: Pipeline
) -> Iterator[Measurement]:
    """Yields the measurements, and begins and ends any rehearsal as an operator would."""
    orders = [t for f in trial.faults if f.name == "rehearsal" for t in (f.start, f.end)]
    for item in items:
        if orders and seconds(item) >= orders[0]:
            navigator = pipeline.observer.navigator
            begins = len(orders) == 2 and navigator.standing is Gps.USED
            navigator.rehearsal = Rehearsal(_REHEARSAL_LIMIT) if begins else None
            orders.pop(0)
        yield item


def _faulty_camera(simulation: Simulation, trial: Trial) -> Callable[[int], Array]:
    """Its pictures are black or frozen whenever the bearings are."""
    photograph, stamps = simulation.photographer(), simulation.frame_stamps()

    def picture(stamp: int) -> Array:
        now = {f.name: f for f in trial.faults if f.start <= (stamp - START) / SECOND < f.end}
        if frozen := now.get("frames frozen"):
            stamp = next(s for s in stamps if s - START >= frozen.start * SECOND)
        return photograph(stamp) * np.uint8("frames black" not in now)

    return picture


def in_mode(items: list[Measurement], simulation: Simulation, mode: str) -> list[Measurement]:
    """With the sensors that make egomotion choose a mode."""
    flight, rng = simulation.flight, simulation.rng(31)
    count = itertools.count()

    def as_odometry(sample: Imu) -> Odometry | None:
        if next(count) % round(simulation.scenario.faults.imu_rate / _ODOMETRY_RATE):
            return None
        t = seconds(sample)
        R = flight.rotation(np.array(t))
        velocity = rng.normal(flight.position(np.array(t), 1), _ODOMETRY_NOISE) @ R
        return Odometry(sample.stamp, R, None, velocity, None, _ODOMETRY_NOISE)

    if mode == "odometry":
        return edited(without(items, GpsVelocity), Imu, as_odometry)
    return edited(items, Imu, lambda m: replace(m, accel=None)) if mode == "flow" else items


def _spoilt(
    items: list[Measurement], fault: Fault, trial: Trial, rng: np.random.Generator
) -> list[Measurement]:
    span, angle = (fault.start, fault.end), rng.uniform(0.0, 2.0 * np.pi)
    way = np.array([np.cos(angle), np.sin(angle), 0.0])

    def size(least: float, most: float) -> float:
        return float(np.exp(rng.uniform(np.log(least), np.log(most))))

    match fault.name:
        case "GPS absent" | "GPS late":
            return without(items, GPS, *span)
        case "GPS frozen":
            return bad_gps.frozen(items, *span)
        case "GPS jumped" | "GPS stale at first":
            return bad_gps.jumped(items, (size(15.0, 1000.0) * way).tolist(), *span)
        case "GPS dragged":
            rate = size(_SLOWEST_DRAG[trial.rig], _FASTEST_DRAG) * way[:2]
            return bad_gps.dragged(items, rate.tolist(), *span)
        case "GPS back with an offset":
            offset = (size(15.0, 200.0) * way).tolist()
            return bad_gps.jumped(without(items, GPS, *span), offset, fault.end)
        case "IMU paused":
            return without(items, (Imu, Odometry), *span)
        case "IMU clipped":
            return bad_sensors.clipped_imu(items, size(0.1, 2.0), rng.uniform(8.0, 12.0), *span)
        case "IMU stuck":
            return bad_sensors.stuck_imu(items, *span)
        case "frames black":
            return bad_sensors.black_picture(items, *span)
        case "frames missing":
            return without(items, PICTURES, *span)
        case "frames frozen":
            return bad_sensors.frozen_picture(items, rng, *span)
        case "barometer step":
            return bad_sensors.stepped_barometer(items, size(2.0, 50.0) * np.sign(way[0]), span[0])
        case "tracker restart":
            return bad_sensors.new_features(without(items, PICTURES, *span), fault.end)
        case _:
            return without(items, (*GPS, *PICTURES, Imu, Odometry, Pressure), *span)


def _first_lie(honest: list[Measurement], given: list[Measurement]) -> tuple[float, float]:
    """Returns the times between which every fix so far was false, so nothing could know better."""
    true = {m.stamp: m.geodetic for m in honest if isinstance(m, Fix)}
    fixes = [m for m in given if isinstance(m, Fix)]
    first_true = next((m for m in fixes if (m.geodetic == true[m.stamp]).all()), None)
    if not fixes or first_true is fixes[0]:
        return np.inf, np.inf
    return seconds(fixes[0]), seconds(first_true) if first_true else np.inf


def _score(
    outcome: Outcome, trial: Trial, honest: list[Measurement], given: list[Measurement]
) -> Score:
    t, errors, usable = outcome.seconds, outcome.errors, outcome.usable
    if not len(t):
        return Score(0.0, 0.0, 0, 0, round(DURATION * _RATE), DURATION, 0.0, 0.0, np.inf)
    lying_from, lying_until = _first_lie(honest, given)
    # A fix is used a few tenths of a second after its stamp.
    misleading: Array = outcome.misleading & ((t < lying_from) | (t > lying_until + 0.5))
    lasting = any(f.name == "GPS back with an offset" for f in trial.faults)
    ends_sound = (
        max((f.end for f in trial.faults), default=0.0) < DURATION - _RECOVERY and not lasting
    )
    final = math.dist(outcome.estimate.positions[-1, :2], outcome.truth.positions[-1, :2])
    final = final if usable[-1] and t[-1] > DURATION - 1.0 else np.inf
    worst, within = honest_gps.receiver_errors(honest, outcome.simulation, t)
    refused = np.array([estimate.health.gps is Gps.REFUSED for estimate in outcome.estimates])
    return Score(
        misled_for=misleading.sum() / _RATE,
        misled_by=errors[misleading].max(initial=0.0),
        poses=len(t),
        usable=int(usable.sum()),
        frames=sum(isinstance(m, PICTURES) and seconds(m) >= t[0] - 0.05 for m in given),
        harmed_for=(~usable | (errors > worst + _HARM)).sum() / _RATE,
        wrongly_refused_for=(refused & within).sum() / _RATE,
        protection=float(np.median(outcome.protections)),
        final_error=final if ends_sound else None,
    )
