"""What a flight has taught of the rig, in words and as parameters for the next one."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from vslam_observer_ros.checks.alignment import in_words
from vslam_observer_ros.egomotion.filter.state import LENS, MOUNT, READOUT, TIME_OFFSET
from vslam_observer_ros.files.writing import write_text
from vslam_observer_ros.geometry import lens, se3, so3
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.offline.solve.calibration import Calibration
from vslam_observer_ros.offline.solve.log import FlightLog
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.parameters.files import FILE_NAMES
from vslam_observer_ros.parameters.values import DEFAULTS, flatten
from vslam_observer_ros.pipeline.pipeline import Pipeline

BOUND = 3.0  # deviations of the solve in a stated uncertainty; a track's errors are not independent
_MOST_MOUNT_ERROR, _MOST_TIME_ERROR = 3.0, 0.015  # degrees and seconds, of a value that is given
_MOST_FOCAL_ERROR = 0.02  # a share, likewise
_TURNED = 1.0 + 2.0 * np.cos(np.radians(30.0))  # the trace of a rotation that is enough
NOT_SHOWN = "not shown by this flight"
_OF_ONE_FLIGHT = "map.load", "map.imagery", "map.start", "map.start_error"


@dataclass
class Lessons:
    """Each quantity with its deviation, and the parameters that start a flight from them."""

    rows: dict[str, str] = field(default_factory=dict)
    parameters: dict[str, Any] = field(default_factory=dict)


def lessons(pipeline: Pipeline, parameters: Parameters) -> Lessons:
    """Returns what the live filter has learnt, for a flight that is not solved as a whole."""
    egomotion, camera = pipeline.egomotion, pipeline.tracker.camera
    if (f := egomotion.filter) is None or camera is None or egomotion.view is None:
        return Lessons()
    sigma, correction = np.sqrt(np.abs(f.P.diagonal())), f.x[LENS]
    focal = camera.fx / np.exp(correction[lens.SCALE])
    cx, cy = (camera.cx, camera.cy) - correction[lens.CENTRE] * (camera.fx, camera.fy)
    declared = egomotion.rig.camera(egomotion.view.bearings.stamp)
    mount = se3.to_mount(f.mounted(egomotion.view.T_body_camera if declared is None else declared))
    offset = parameters.camera.time_offset + float(f.x[TIME_OFFSET])
    shift, turn = focal * sigma[LENS][lens.CENTRE].max(), np.degrees(sigma[MOUNT].max())
    rows = {
        "focal length (px)": f"{focal:.1f} ± {focal * sigma[LENS.start]:.1f}, not {camera.fx:.1f}",
        "principal point (px)": f"{cx:.1f}, {cy:.1f} ± {shift:.1f}",
        "readout (ms)": f"{1e3 * f.x[READOUT]:.1f} ± {1e3 * sigma[READOUT]:.1f}",
        "mount": f"{in_words(se3.from_mount(mount.tolist()))}, ± {turn:.1f}°",
        "camera clock (ms)": f"{1e3 * offset:.1f} ± {1e3 * sigma[TIME_OFFSET]:.1f}",
    }
    values = {
        "camera.lens_correction": np.clip(correction, -1.0, 1.0).round(5).tolist(),
        "camera.readout": round(float(np.clip(f.x[READOUT], -0.2, 0.2)), 4),
        "camera.time_offset": round(offset, 4),
    }
    if f.unshown_focal_sigma:
        rows["focal length (px)"] = "not learnt: a view straight down does not show it"
        del values["camera.lens_correction"]
    if not egomotion.rig.gimbal:
        values["camera.mount"] = mount.round(3).tolist()
    return Lessons(rows, values)


def solved(live: Lessons, log: FlightLog, found: Calibration, lens_error: Array) -> Lessons:
    """Returns what the whole-flight solve shows, in place of what the live filter has learnt."""
    assert log.camera
    result = mount_and_clock(log, found)
    if log.mode != "inertial" and "camera.mount" in live.parameters:  # the solve needs an IMU
        result.rows["mount"] = live.rows["mount"]
        result.parameters["camera.mount"] = live.parameters["camera.mount"]
    if rows := lens_rows(log, found):
        rows["focal length (px)"] += f", not {log.camera.fx:.1f}"
        result.parameters["camera.lens_correction"] = lens_error.clip(-1.0, 1.0).round(5).tolist()
    result.rows = (rows or {"lens": NOT_SHOWN}) | result.rows
    return result


def lens_rows(log: FlightLog, found: Calibration) -> dict[str, str]:
    """Describes the lens of a solve. Returns nothing if the flight does not show it."""
    assert log.camera
    camera, bounds = found.camera(log.camera), BOUND * found.lens.sigma
    # With no gyro, any focal length fits a straight flight, whatever the solve makes of its noise.
    R = log.frames["T_odom_camera"][:, :3, :3]
    turned = log.mode == "inertial" or (R * R[0]).sum(axis=(1, 2)).min() < _TURNED
    if not turned or bounds[0] > _MOST_FOCAL_ERROR * camera.fx:
        return {}
    edges = camera.bearings(np.array([[0.0, camera.cy], [camera.width - 1.0, camera.cy]]))
    kind = "a fisheye" if camera.model == "equidistant" else "a pinhole"
    return {
        "lens": f"{kind}, {np.degrees(np.arccos(edges[:, 2]).sum()):.1f}° across the image",
        "focal length (px)": f"{camera.fx:.1f} ± {bounds[0]:.1f}",
        "principal point (px)": f"{camera.cx:.1f}, {camera.cy:.1f} ± {bounds[2:4].max():.1f}",
    }


def mount_and_clock(log: FlightLog, found: Calibration, slack: float = 1.0) -> Lessons:
    """Returns the mount, the clock and the readout of a solve, as far as the flight shows them.

    A value counts as shown if its uncertainty is within ``slack`` times the usual limit.
    """
    result, rows = Lessons(), ("mount", "camera clock (ms)", "readout (ms)")
    result.rows = dict.fromkeys(rows, NOT_SHOWN)
    turn, clock, readout = (
        BOUND * float(np.linalg.norm(q.sigma)) for q in (found.mount, found.clock, found.readout)
    )
    fixed = log.mode == "inertial" and not log.gimbal
    if fixed and np.degrees(turn) < slack * _MOST_MOUNT_ERROR:
        T = log.keyframes[-1].T_body_camera
        T = se3.pose(so3.exp(found.mount.value) @ T[:3, :3], T[:3, 3])
        result.rows["mount"] = f"{in_words(T)}, ± {np.degrees(turn):.1f}°"
        result.parameters["camera.mount"] = (se3.to_mount(T).round(3) + 0.0).tolist()
    if log.mode == "inertial" and clock < slack * _MOST_TIME_ERROR:
        offset = log.parameters.camera.time_offset + float(found.clock.value[0])
        side = "early" if offset > 0.0 else "late"
        result.rows[rows[1]] = f"{1e3 * abs(offset):.1f} ± {1e3 * clock:.1f} {side} against the IMU"
        result.parameters["camera.time_offset"] = round(offset, 4)
    if readout < slack * _MOST_TIME_ERROR:
        value = float(found.readout.value[0].clip(-0.2, 0.2))
        result.rows[rows[2]] = f"{1e3 * value:.1f} ± {1e3 * readout:.1f}, from the top row down"
        result.parameters["camera.readout"] = round(value, 4)
    return result


def write_parameters(path: Path, parameters: Parameters, learnt: dict[str, Any]) -> None:
    """Writes a flight's own parameters, with what it taught in place of what it began with."""
    values = {name: v for name, v in flatten(parameters).items() if v != DEFAULTS[name]}
    values = {name: value for name, value in values.items() if name not in _OF_ONE_FLIGHT}
    for name in FILE_NAMES:
        if name in values:
            values[name] = str(Path(values[name]).resolve())
    tree = {"/**": {"ros__parameters": json.loads(json.dumps(values | learnt))}}
    heading = (
        "# What one flight taught of the rig. Give it with --params, or params:= in a launch.\n"
    )
    write_text(path, heading + yaml.safe_dump(tree, default_flow_style=None, width=100))
