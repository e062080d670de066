"""Runs the whole system over a recording, and keeps what the result files need."""

import time
from array import array
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from vslam_observer_ros.checks.finding import Finding
from vslam_observer_ros.checks.inspection import Inspection
from vslam_observer_ros.geometry import geodesy
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.measurements import SECOND, Fix, Frame, Measurement
from vslam_observer_ros.observer.landmarks import Points
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.pipeline import Pipeline
from vslam_observer_ros.recordings.outage import withhold_gps
from vslam_observer_ros.recordings.recording import Recording
from vslam_observer_ros.trajectory import Trajectory

Outage = tuple[float, float]


@dataclass
class Run:
    """The outcome of a run."""

    recording: Recording
    parameters: Parameters
    outage: tuple[int, int] | None  # stamps
    in_map: Trajectory
    in_odom: Trajectory
    sigma: Array  # of the position, all three axes together
    points: Points
    origin: Array | None
    gps: Trajectory | None  # in map, with any fixes that were withheld
    overlay: Array | None
    streams: dict[str, str]
    findings: list[Finding]
    drops: Counter[str]
    mode: str
    frames: int
    seconds: dict[str, float]
    interrupted: bool


def run_recording(
    recording: Recording,
    parameters: Parameters,
    outage: Outage | None = None,
    on_frame: Callable[[], bool] = lambda: True,
) -> Run:
    """Runs to the end, or until ``on_frame`` returns False."""
    began = time.perf_counter()
    inspection = Inspection(parameters, recording.calibration_error)
    pipeline = Pipeline(parameters, inspection.add)
    # Flat arrays, because a long flight has too many poses to keep as objects.
    stamps, poses, sigma = array("q"), array("d"), array("d")
    fix_stamps, fixes = array("q"), array("d")
    interrupted, origin, overlay = False, None, None

    def watched() -> Iterator[Measurement]:
        nonlocal interrupted
        for item in recording.measurements():
            if isinstance(item, Frame) and not on_frame():
                interrupted = True
                return
            inspection.add(item)
            if isinstance(item, Fix) and item.stamp > (fix_stamps[-1] if fix_stamps else 0):
                fix_stamps.append(item.stamp)
                fixes.extend(item.geodetic)
            yield item

    span = None
    if outage:
        span = (
            recording.start + round(outage[0] * SECOND),
            recording.start + round(min(outage[1], 1e9) * SECOND),
        )
    for estimate in pipeline.run(withhold_gps(watched(), *span) if span else watched()):
        if stamps and estimate.stamp <= stamps[-1]:
            recording.note(
                "time runs backward in the recording; only what follows the last such step is kept"
            )
            del stamps[:], poses[:], sigma[:]
        stamps.append(estimate.stamp)
        poses.frombytes(estimate.T_map_body.tobytes() + estimate.T_odom_body.tobytes())
        sigma.append(estimate.covariance[3:, 3:].trace() ** 0.5)
        origin = estimate.origin
        if len(stamps) in (1, (recording.frames or 200) // 2):
            overlay = pipeline.tracker.overlay()

    if unscaled := pipeline.egomotion.unscaled_frames:
        recording.note(
            f"scale was no longer held for {unscaled} frames, which had "
            "vision but no velocity or GPS"
        )
    if reckoned := pipeline.observer.reckoned:
        recording.note(f"{reckoned} poses come from the landmarks alone, as egomotion gave nothing")
    gps = None
    if origin is not None and fixes:
        places = np.array(fixes).reshape(-1, 3)
        places[np.isnan(places[:, 2]), 2] = origin[2]
        gps = Trajectory(np.array(fix_stamps), geodesy.to_enu(places, origin))
    both = np.array(poses).reshape(-1, 2, 4, 4)
    seconds = pipeline.seconds | {
        "reading": time.perf_counter() - began - sum(pipeline.seconds.values())
    }
    return Run(
        recording=recording,
        parameters=parameters,
        outage=span,
        in_map=Trajectory.from_poses(stamps, both[:, 0]),
        in_odom=Trajectory.from_poses(stamps, both[:, 1]),
        sigma=np.array(sigma),
        points=pipeline.observer.map(),
        origin=origin,
        gps=gps,
        overlay=overlay,
        streams={name: str(stream) for name, stream in inspection.streams.items()},
        findings=inspection.findings(pipeline.tracker.drops),
        drops=pipeline.drops + recording.drops,
        mode=pipeline.egomotion.mode,
        frames=pipeline.frames,
        seconds=seconds,
        interrupted=interrupted,
    )
