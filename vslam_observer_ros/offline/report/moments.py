"""What the report shows of each picture, and what its script needs to locate a pixel in it."""

from typing import Any

import numpy as np

from vslam_observer_ros.geometry import geodesy
from vslam_observer_ros.health import Concern, Gps, reasons
from vslam_observer_ros.mapping import pointing
from vslam_observer_ros.measurements import SECOND
from vslam_observer_ros.offline.report.album import Picture
from vslam_observer_ros.offline.report.plots import Json, angles, in_base64
from vslam_observer_ros.offline.run import Run
from vslam_observer_ros.offline.sights import in_own_pixels
from vslam_observer_ros.offline.verdict import STATES

_GRID = 13  # rays along each side of a frame; the script interpolates between them
_MOST_POINTS = 200_000
OVERHEAD = 6 * _GRID**2 + 600  # bytes that a moment takes besides its picture, at most


def ground(run: Run) -> Json | None:
    """Returns the map's points and the limits of :mod:`pointing`, for the whole flight."""
    if run.camera is None:
        return None
    points, camera = run.best.stored.positions, in_own_pixels(run.best)[1]
    return {
        "points": in_base64(
            points[:: -(-len(points) // _MOST_POINTS) or 1].astype("<f4").tobytes()
        ),
        "origin": None if run.origin is None else run.origin.tolist(),
        "datum": run.recording.datum.value,
        "size": [camera.width, camera.height],
        "grid": _GRID,
        "neighbours": pointing.NEIGHBOURS,
        "nearRay": pointing.NEAR_RAY,
        "softening": pointing.SOFTENING,
        "leastDescent": pointing.LEAST_DESCENT,
        "rangeError": pointing.RANGE_ERROR,
    }


def moments(run: Run, pictures: list[Picture]) -> list[Json]:
    """Returns each picture with its time, the facts of its pose, and its rays in ``map``."""
    if not pictures:
        return []
    sights, camera = in_own_pixels(run.best)
    sides = (np.linspace(0.0, side - 1.0, _GRID) for side in (camera.width, camera.height))
    pixels, result = np.stack(np.meshgrid(*sides), axis=-1).reshape(-1, 2), []
    for picture in pictures:
        row = min(int(run.in_map.stamps.searchsorted(picture.stamp)), len(run.in_map) - 1)
        moment: dict[str, Any] = {
            "time": round((picture.stamp - run.record.start) / SECOND, 3),
            "jpeg": in_base64(picture.jpeg),
            "state": "lost",
            "facts": {"Health": "This frame has no pose."},
        }
        if run.in_map.stamps[row] == picture.stamp:
            moment |= _pose(run, row)
            if np.isfinite((sight := sights[row])["sigma"]):
                rays = (pointing.rays(sight, camera, pixels) * 32767).round().astype("<i2")
                moment["sight"] = {
                    "rays": in_base64(rays.tobytes()),
                    "eye": sight["T_map_camera"][:3, 3].tolist(),
                    "sigma": float(sight["sigma"]),
                    "attitudeSigma": float(sight["attitude_sigma"]),
                }
        moment["facts"]["Features"] = str(picture.features)
        result.append(moment)
    return result


def _pose(run: Run, row: int) -> Json:
    """Describes a pose as the system had it at that frame."""
    health, pose = run.record.health[row], run.in_map[row : row + 1]
    state, position = STATES[health["state"]].value, pose.positions[0]
    concerns = Concern(int(health["concerns"]))
    why, on_earth = "; ".join(reasons(concerns)), Concern.NOT_ON_EARTH not in concerns
    place = "x {:.1f} m, y {:.1f} m, z {:.1f} m".format(*position)
    if run.origin is not None and on_earth:
        place = "{:.6f}, {:.6f}, {:.1f} m above ".format(*geodesy.to_geodetic(position, run.origin))
        place += run.recording.datum.value
    assert pose.rotations is not None
    roll, pitch, heading = angles(pose.rotations)[0].round().astype(int)
    facts = {
        "Health": f"{state}: {why}" if why else state,
        "GPS": Gps(health["gps"]).name.lower(),
        "Live position": place,
        "Protection radius": f"{health['protection']:.1f} m",
        "Speed": f"{run.speeds[row]:.1f} m/s",
        "Attitude": f"roll {roll}°, pitch {pitch}°, heading {heading % 360}°",
    }
    on_map = position[:2].round(2).tolist() if on_earth or run.origin is None else None
    return {"state": state, "facts": facts, "place": on_map}
