"""Runs the whole system over a recording, and keeps what the result files need."""

import math
import time
from array import array
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from vslam_observer_ros.checks.finding import Finding
from vslam_observer_ros.checks.inspection import Inspection
from vslam_observer_ros.geometry import geodesy
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.geometry.camera import Camera
from vslam_observer_ros.health import Concern
from vslam_observer_ros.mapping.imagery.search import COARSEST
from vslam_observer_ros.mapping.imagery.sources import SOUTH_FIRST, Imagery
from vslam_observer_ros.mapping.pointing import SIGHT, sight_of
from vslam_observer_ros.mapping.recognition.stored import StoredMap
from vslam_observer_ros.measurements import (
    SECOND,
    Bearings,
    Estimate,
    Fix,
    Frame,
    Measurement,
    Skipped,
)
from vslam_observer_ros.observer.landmarks import Points
from vslam_observer_ros.offline.lessons import Lessons, lessons
from vslam_observer_ros.offline.slow_states import StateHistory
from vslam_observer_ros.offline.solve.log import FlightLog
from vslam_observer_ros.offline.verdict import HEALTH, STATES, Record, Verdict, refused_spans
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.pipeline.pipeline import Pipeline
from vslam_observer_ros.recordings.outage import outage_span, withhold_gps
from vslam_observer_ros.recordings.recording import Datum, Recording
from vslam_observer_ros.trajectories.trajectory import Trajectory

Outage = tuple[float, float]


@dataclass
class Run:
    """The outcome of a run. Its stamps are on the common clock."""

    recording: Recording
    parameters: Parameters
    outage: tuple[int, int] | None  # stamps
    in_map: Trajectory
    in_odom: Trajectory
    record: Record
    to_image_stamps: int  # added to a stamp to get the image's own, as the user has it
    points: Points
    stored: StoredMap
    origin: Array | None
    gps: Trajectory | None  # in map, with any fixes that were withheld
    gps_has_height: bool
    speeds: Array  # m/s, for each pose
    slow_states: StateHistory
    streams: dict[str, str]
    findings: list[Finding]
    rig_is_sound: bool  # whether they are all of the estimate
    verdict: Verdict
    lessons: Lessons
    drops: Counter[str]
    mode: str
    frames: int
    seconds: dict[str, float]
    interrupted: bool
    imagery: "ImageryUse | None"
    camera: Camera | None
    sights: Array  # of SIGHT, for each pose
    log: FlightLog  # for the solve of the whole flight
    smoothed: "Smoothed | None" = None

    @property
    def best(self) -> "Run":
        """The run as the whole flight shows it, or else as it was live."""
        return self.smoothed.run if self.smoothed else self


@dataclass
class Smoothed:
    """A run with the track, the health, the map and the sights of its whole-flight solution."""

    run: Run
    summary: dict[str, Any]


@dataclass
class ImageryUse:
    """What the imagery did for a run."""

    imagery: Imagery
    matches: list[complex]  # east and north, of the aircraft
    summary: dict[str, Any]


class Viewer(Protocol):
    """Keeps what a user may want to look at, such as frames, while a run goes on."""

    def add(self, item: Bearings | Estimate | Fix, pipeline: Pipeline) -> None:
        """Takes each fix, each pose, and the bearings of the frame that was just tracked."""

    def clear(self) -> None:
        """Forgets the flight so far, because time ran backward."""


class _Poses:
    """Flat arrays, because a long flight has too many poses to keep as objects."""

    def __init__(self) -> None:
        self.stamps, self._poses, self._health = array("q"), array("d"), bytearray()
        self.sights, self.speeds = bytearray(), array("f")

    def add(self, stamp: int, estimate: Estimate, camera: Camera | None) -> None:
        self.sights += sight_of(estimate, camera).tobytes() if camera else b""
        health = estimate.health
        row: tuple[float, ...] = (
            STATES.index(health.state),
            health.gps,
            health.on_map,
            health.concerns,
        )
        row += health.sigma, health.protection, health.lied_for
        self.stamps.append(stamp)
        self.speeds.append(math.hypot(*estimate.body_twist[3:]))
        self._poses.frombytes(estimate.T_map_body.tobytes() + estimate.T_odom_body.tobytes())
        self._health += np.array(row, HEALTH).tobytes()

    @property
    def health(self) -> Array:
        return np.frombuffer(bytes(self._health), HEALTH)

    def trajectories(self) -> list[Trajectory]:
        """In map, and in odom."""
        both = np.array(self._poses).reshape(-1, 2, 4, 4)
        return [Trajectory.from_poses(self.stamps, both[:, k]) for k in range(2)]


class _Fixes:
    """Every fix, withheld or not."""

    def __init__(self) -> None:
        self._stamps, self._places = array("q"), array("d")

    def add(self, fix: Fix) -> None:
        if fix.stamp > (self._stamps[-1] if self._stamps else 0):
            self._stamps.append(fix.stamp)
            self._places.extend(fix.geodetic)

    @property
    def has_height(self) -> bool:
        return bool(np.isfinite(self._places[2::3]).any())

    def track(self, origin: Array | None, ours: Trajectory) -> Trajectory | None:
        """A fix with no height is put at our own, so that only its place counts as an error."""
        if origin is None or not self._stamps:
            return None
        stamps, places = np.array(self._stamps), np.array(self._places).reshape(-1, 3)
        flat = np.isnan(places[:, 2])
        places[flat, 2] = origin[2]
        positions = geodesy.to_enu(places, origin)
        positions[flat, 2] = ours.positions_at(stamps[flat])[:, 2]
        return Trajectory(stamps, positions, origin=origin)


def run_recording(
    recording: Recording,
    parameters: Parameters,
    outage: Outage | None = None,
    on_frame: Callable[[], bool] = lambda: True,
    max_failures: float = math.inf,
    warn: Callable[[str], None] = lambda _: None,
    viewers: Sequence[Viewer] = (),
) -> Run:
    """Runs to the end, or until ``on_frame`` returns False.

    After so many failures of egomotion it only tracks, which is all that the rig's checks need.
    ``warn`` is given any note that the user should read before the run ends.
    """
    began, parameters = time.perf_counter(), for_recording(parameters, recording)
    inspection = Inspection(parameters, recording.calibration_error, recording.has_body)

    def show(item: Bearings | Estimate | Fix) -> None:
        start = time.perf_counter()
        for viewer in viewers:
            viewer.add(item, pipeline)
        pipeline.seconds["pictures"] += time.perf_counter() - start

    def tracked(seen: Bearings | Skipped) -> None:
        inspection.see(seen)
        if isinstance(seen, Bearings):
            show(seen)

    pipeline = Pipeline(parameters, tracked)
    clocks, pipeline.seconds["pictures"] = pipeline.egomotion.clocks, 0.0
    start, poses, fixes = recording.start(clocks), _Poses(), _Fixes()
    interrupted, origin, states = False, None, StateHistory()

    def watched() -> Iterator[Measurement]:
        nonlocal interrupted
        for item in recording.measurements():
            if isinstance(item, Frame) and not on_frame():
                interrupted = True
                return
            if isinstance(item, Frame) and failures(pipeline.egomotion.drops) >= max_failures:
                pipeline.estimating = False
            inspection.add(item)
            if isinstance(item, Fix):
                fixes.add(fix := clocks.aligned(item))
                show(fix)
            yield item

    span = outage and outage_span(start, outage)
    log, given = (
        FlightLog(parameters),
        withhold_gps(watched(), *span, clocks) if span else watched(),
    )
    for estimate in log.record(pipeline, given):
        stamp = estimate.stamp + clocks.camera
        if poses.stamps and stamp <= poses.stamps[-1]:
            recording.note("time runs backward in the recording; only the last stretch is kept")
            poses, states = _Poses(), StateHistory()
            for viewer in viewers:
                viewer.clear()
        show(estimate)
        if f := pipeline.egomotion.filter:
            states.add(stamp / SECOND, f)
        poses.add(stamp, estimate, pipeline.tracker.camera)
        inspection.zooms.add(estimate)
        origin = estimate.origin
        if (warning := pipeline.observer.mapping.warning) and warning not in recording.notes:
            recording.note(warning)
            warn(warning)

    (in_map, in_odom), points = poses.trajectories(), pipeline.observer.map()
    if parameters.map.load and origin is None:
        recording.note("no ground of the map was recognised, so the track is not on the Earth")
    images, drops = inspection.streams.get("images"), pipeline.drops + recording.drops
    record = Record(
        stamps=in_map.stamps,
        health=poses.health,
        start=start,
        frames=inspection.tracked,
        duration=(images.last - images.first) / SECOND if images else 0.0,
        restarts=max(pipeline.egomotion.starts - 1, 0),
        map_points=len(points.colours),
        flow=inspection.parallax(),
        drops=drops,
    )
    _note_stand_ins(recording, record, pipeline)
    imagery = _imagery_use(recording, pipeline)
    if origin is not None and not pipeline.observer.navigator.has_altitude:
        recording.datum = Datum.UNKNOWN
    # A fault of the rig explains whatever the estimate then suffers, so it is named alone.
    suffered = record.findings()  # without which it was a hard manoeuvre, and no zoom
    findings = inspection.zooms.findings(start - clocks.camera) if suffered else []
    findings = findings or inspection.findings(pipeline.tracker.drops, refused_spans(record))
    if findings or suffered:
        findings = inspection.faults_in_flight() or findings
    findings = (not len(in_map) and inspection.lacking()) or findings
    rig_is_sound, findings = not findings, findings or suffered
    if imagery:
        findings += _uncovered(imagery, _whereabouts(in_map, record, origin, parameters))
    seconds = pipeline.seconds | {
        "reading": time.perf_counter() - began - sum(pipeline.seconds.values())
    }
    return Run(
        recording=recording,
        parameters=parameters,
        outage=span,
        in_map=in_map,
        in_odom=in_odom,
        record=record,
        to_image_stamps=-clocks.camera - recording.shift,
        points=points,
        stored=pipeline.observer.stored_map(),
        origin=origin,
        gps=fixes.track(origin, in_map),
        gps_has_height=fixes.has_height,
        speeds=np.array(poses.speeds),
        slow_states=states,
        streams={name: str(stream) for name, stream in inspection.streams.items()},
        findings=findings,
        rig_is_sound=rig_is_sound,
        verdict=record.verdict(findings),
        lessons=lessons(pipeline, parameters),
        drops=drops,
        mode=pipeline.egomotion.mode,
        frames=pipeline.frames,
        seconds=seconds,
        interrupted=interrupted,
        imagery=imagery,
        camera=pipeline.tracker.camera,
        sights=np.frombuffer(poses.sights, SIGHT),
        log=log,
    )


def _imagery_use(recording: Recording, pipeline: Pipeline) -> ImageryUse | None:
    if (locator := pipeline.observer.localiser.on_imagery) is None:
        return None
    navigator = pipeline.observer.navigator
    offset, measured = navigator.track.imagery_offset, navigator.receiver.fix and locator.matches
    summary = {
        "searches": locator.asked,
        "covered": locator.covered,
        "matches": len(locator.matches),
        "off_gps_m": [round(offset.real, 1), round(offset.imag, 1)] if measured else None,
    }
    recording.note(
        f"the imagery has {locator.imagery}; it covered {locator.covered} of {locator.asked} "
        f"views, and {len(locator.matches)} were matched"
    )
    if locator.imagery.resolution > COARSEST * navigator.height > 0.0:
        recording.note("the imagery is too coarse for this height: fly higher, or get finer")
    for note in filter(None, [*locator.imagery.notes, locator.fault]):
        recording.note(note)
    return ImageryUse(locator.imagery, [place for _, place in locator.matches], summary)


def _whereabouts(
    track: Trajectory, record: Record, origin: Array | None, parameters: Parameters
) -> Array:
    """Returns the geodetic points of a track, or else the start that the user gave, if any."""
    if origin is not None and not record.lost.all():
        return geodesy.to_geodetic(track.positions[~record.lost], origin)
    return np.reshape(parameters.map.start[:2], (-1, 2))


def _uncovered(use: ImageryUse, places: Array) -> list[Finding]:
    """Finds imagery that never covers the flight. A flight too low to search goes by its bounds."""
    if use.summary["covered"] or not len(places):
        return []
    if not use.summary["searches"] and use.imagery.overlaps(places):
        return []
    seen = (
        f"The imagery never covers the flight, which is at latitude {places[-1, 0]:.5f} and "
        f"longitude {places[-1, 1]:.5f}. The imagery has {use.imagery}. Give imagery of this site."
    )
    if use.imagery.has_tiles:
        seen += f" Tiles whose rows count from the south need a {SOUTH_FIRST}, which may be empty."
    return [Finding("imagery is elsewhere", seen)]


def failures(drops: Counter[str]) -> int:
    """How often egomotion could not start, or had to start again."""
    return sum(count for reason, count in drops.items() if reason.startswith("egomotion"))


def for_recording(parameters: Parameters, recording: Recording) -> Parameters:
    """With the bag's own image topic, which chooses among a calibration's cameras."""
    if not (recording.image_topic and parameters.camera.calibration):
        return parameters
    topics = replace(parameters.topics, image=recording.image_topic.removesuffix("/compressed"))
    return replace(parameters, topics=topics)


def _note_stand_ins(recording: Recording, record: Record, pipeline: Pipeline) -> None:
    if pipeline.egomotion.mode == "visual":
        recording.note("there is no IMU or odometry, so the motion is measured from the images")
    if pipeline.egomotion.mode in ("visual", "odometry") and (
        alone := pipeline.egomotion.unscaled_frames
    ):
        recording.note(
            f"for {alone} frames there was no GPS or other speed, so the camera alone kept the "
            "scale. That is expected in a GPS outage, and distances drift slowly until it ends"
        )
    if pipeline.egomotion.mode == "flow" and record.having(Concern.NO_SCALE)[-1:].any():
        recording.note(
            "neither GPS nor odometry gave a speed, so the track and the map are right only up to "
            "scale, and their unit is not the metre"
        )
    if reckoned := record.having(Concern.NO_EGOMOTION).sum():
        recording.note(
            f"the motion estimator gave nothing for {reckoned} frames, so their poses come from "
            "the images alone and drift faster. Look for gaps in the IMU's or the odometry's data"
        )
