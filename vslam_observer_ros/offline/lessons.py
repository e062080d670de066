"""What a flight has taught of the rig, in words and as parameters for the next one."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from vslam_observer_ros.egomotion.filter.state import LENS, MOUNT, READOUT, TIME_OFFSET
from vslam_observer_ros.geometry import lens, se3
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.pipeline import Pipeline


@dataclass
class Lessons:
    """Each quantity with its deviation, and the parameters that start a flight from them."""

    rows: dict[str, str] = field(default_factory=dict)
    parameters: dict[str, Any] = field(default_factory=dict)


def lessons(pipeline: Pipeline, parameters: Parameters) -> Lessons:
    """From the filter as the flight left it."""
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
        "mount: roll, pitch, yaw (°)": "{:.1f}, {:.1f}, {:.1f} ± {:.1f}".format(*mount[3:], turn),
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
