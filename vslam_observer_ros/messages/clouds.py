"""Bearings, motions and landmarks as PointCloud2, the one standard message with named fields.

An ament_python package cannot define messages of its own.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.geometry import lens
from vslam_observer_ros.geometry.arrays import Array, norm
from vslam_observer_ros.health import Concern, Gps
from vslam_observer_ros.measurements import (
    PATCH_SIDE,
    SECOND,
    Bearings,
    Fix,
    Keypoints,
    Motion,
    Patch,
    Reference,
    Skipped,
)
from vslam_observer_ros.messages import decode, encode

_DATATYPES = {1: "i1", 2: "u1", 3: "<i2", 4: "<u2", 5: "<i4", 6: "<u4", 7: "<f4", 8: "<f8"}
_CODES = {np.dtype(name): code for code, name in _DATATYPES.items()}
# rgb is 0x00RRGGBB in the bytes of a float, as RViz and PCL have it.
_POINT = np.dtype([("x", "<f4"), ("y", "<f4"), ("z", "<f4"), ("rgb", "<f4")])
_BEARING = np.dtype(
    [*_POINT.descr[:3], ("id", "<u4"), ("rgb", "<f4"), ("pixel_angle", "<f4"), ("row", "<f4")]
)
_KEYPOINT = np.dtype([("direction", "<f4", 3), ("descriptor", "u1", 32)])
_USUAL_PIXEL_ANGLE = 1 / 400  # for bearings from another tracker
_MOTION_ARRAYS = {
    "U": (6,),
    "U_covariance": (6, 6),
    "T_start_camera": (4, 4),
    "T_body_camera": (4, 4),
    "T_world_body": (4, 4),
    "covariance": (6, 6),
    "body_twist": (6,),
    "force": (3,),
    "drag": (3,),
    "lens_error": (lens.COEFFICIENTS,),
}
_MOTION_NUMBERS = (
    "readout",
    "speed_sigma",
    "inverse_range",
    "height",
    "scale_error",
    "scene_speed",
    "depth_error",
    "fix_age",
    "doubt",
    "drag_age",
)
_MOTION_FLAGS = "gimbal", "confirmed", "sound", "can_carry", "carried"
_MOTION = np.dtype(
    [(name, "<f8", int(np.prod(shape))) for name, shape in _MOTION_ARRAYS.items()]
    + [(name, "<f8", 3) for name in ("origin", "fix", "fix_sigma", "fix_velocity")]
    + [(name, "<u4", 2) for name in ("epoch", "fix_stamp")]
    + [(name, "<f8") for name in (*_MOTION_NUMBERS, "exposure")]
    + [(name, "<u4") for name in ("tie", "fixes", "gps", "concerns", *_MOTION_FLAGS)]
)


def _pack(stamp: int, frame: str, records: Array) -> encode.Fields:
    fields = [
        {
            "name": name,
            "offset": offset,
            "datatype": _CODES[kind.base],
            "count": kind.itemsize // kind.base.itemsize,
        }
        for name, (kind, offset, *_) in (records.dtype.fields or {}).items()
    ]
    return {
        "header": encode.header(stamp, frame),
        "height": 1,
        "width": len(records),
        "fields": fields,
        "point_step": records.itemsize,
        "row_step": records.nbytes,
        "data": records.view(np.uint8),
        "is_dense": True,
    }


@lru_cache(maxsize=8)
def _layout(fields: tuple[tuple[str, int, int, int], ...], size: int) -> "np.dtype[Any]":
    names, offsets, codes, counts = zip(*fields, strict=True)
    formats = [(_DATATYPES[c], (n,) if n > 1 else ()) for c, n in zip(codes, counts, strict=True)]
    return np.dtype({"names": names, "formats": formats, "offsets": offsets, "itemsize": size})


def unpack(message: Any, needed: tuple[str, ...]) -> Array:
    """A cloud as a structured array, whatever its layout."""
    try:
        fields = tuple((f.name, f.offset, f.datatype, f.count) for f in message.fields)
        dtype = _layout(fields, message.point_step)
        records = np.frombuffer(message.data, dtype, message.width * message.height)
    except (KeyError, ValueError) as error:
        raise InputError(f"the cloud's layout is broken: {error}") from None
    if missing := [name for name in needed if name not in (dtype.names or ())]:
        raise InputError(f"the cloud has no field {missing[0]}")
    return records


def _coloured(dtype: "np.dtype[Any]", positions: Array, colours: Array) -> Array:
    records = np.empty(len(positions), dtype)
    records["x"], records["y"], records["z"] = positions.T
    records["rgb"] = colours.astype("<u4").view("<f4")
    return records


def encode_points(
    stamp: int, frame: str, positions: Array, colours: Array, most: float = np.inf
) -> encode.Fields:
    """Coloured points, thinned evenly to at most so many."""
    step = max(1, int(np.ceil(len(colours) / most)))
    return _pack(stamp, frame, _coloured(_POINT, positions[::step], colours[::step]))


def encode_bearings(item: Bearings, frame: str) -> encode.Fields:
    """Unit x, y, z, id, rgb, pixel_angle and row."""
    records = _coloured(_BEARING, item.directions, item.colours)
    records["id"], records["pixel_angle"] = item.ids, item.pixel_angle
    records["row"] = item.row_times
    return _pack(item.stamp, frame, records)


def decode_bearings(message: Any) -> Bearings:
    """The inverse of :func:`encode_bearings`. Points that are not unit vectors are left out."""
    records = unpack(message, ("x", "y", "z", "id", "rgb"))
    ids = records["id"].astype(np.uint32)
    if not (ids[1:] > ids[:-1]).all():  # another tracker's may be in any order
        ids, order = np.unique(ids, return_index=True)
        records = records[order]
    directions = np.array([records[axis] for axis in "xyz"], float).T
    lengths = norm(directions)
    valid = np.abs(lengths - 1.0) < 0.01
    names = records.dtype.names or ()
    stated = records["pixel_angle"][0] if len(records) and "pixel_angle" in names else 0.0
    rows = (
        np.nan_to_num(records["row"][valid].astype(float)).clip(-0.5, 0.5)
        if "row" in names
        else None
    )
    return Bearings(
        decode.stamp(message),
        ids[valid],
        directions[valid] / lengths[valid, None],
        records["rgb"][valid].view("<u4") & 0xFFFFFF,
        float(stated) if 0 < stated < 1 else _USUAL_PIXEL_ANGLE,
        rows,
    )


def encode_skipped(item: Skipped, frame: str) -> encode.Fields:
    """A sensor_msgs/TimeReference, which refers to the last frame that was tracked."""
    tracked = encode.header(item.after, frame)["stamp"]
    return {"header": encode.header(item.stamp, frame), "time_ref": tracked}


def decode_skipped(message: Any) -> Skipped:
    """The inverse of :func:`encode_skipped`."""
    return Skipped(decode.stamp(message), message.time_ref.sec * SECOND + message.time_ref.nanosec)


def _description(count: int) -> "np.dtype[Any]":
    patch = [("rays", "<f8", (9,)), ("grey", "u1", (PATCH_SIDE**2,))]
    return np.dtype([*patch, ("keypoints", "u1", (count * _KEYPOINT.itemsize,))][: 2 + bool(count)])


def encode_keypoints(item: Keypoints, frame: str) -> encode.Fields:
    """A cloud of one record, so that the keypoints and their patch arrive together."""
    keypoints = np.empty(len(item.directions), _KEYPOINT)
    keypoints["direction"], keypoints["descriptor"] = item.directions, item.descriptors
    data = item.patch.rays.astype("<f8").tobytes() + item.patch.grey.tobytes() + keypoints.tobytes()
    return _pack(item.stamp, frame, np.frombuffer(data, _description(len(keypoints))))


def decode_keypoints(message: Any) -> Keypoints:
    """The inverse of :func:`encode_keypoints`."""
    records, stamp = unpack(message, ()), decode.stamp(message)
    start = _description(0).itemsize
    count = max(records.itemsize - start, 0) // _KEYPOINT.itemsize
    if records.dtype == _description(count) and len(records) == 1:
        keypoints, rays = records.view(np.uint8)[start:].view(_KEYPOINT), records["rays"][0]
        directions = keypoints["direction"].astype(float)
        if np.isfinite(rays).all() and (np.abs(norm(directions) - 1.0) < 0.01).all():
            patch = Patch(stamp, records["grey"].reshape(PATCH_SIDE, -1), rays.reshape(3, 3))
            return Keypoints(stamp, directions, keypoints["descriptor"].copy(), patch)
    raise InputError("these are not keypoints from the same version of tracker_node")


def encode_motion(item: Motion, frame: str) -> encode.Fields:
    """A cloud of one record, so that all of a motion arrives or none of it."""
    record = np.zeros(1, _MOTION)
    for name in _MOTION_ARRAYS:
        record[name] = getattr(item, name).ravel()
    record["origin"] = 0.0 if item.origin is None else item.origin
    record["epoch"] = divmod(item.epoch, SECOND)
    record["tie"], record["fixes"] = int(item.reference), item.fixes
    record["gps"], record["concerns"] = int(item.gps), int(item.concerns)
    for name in (*_MOTION_NUMBERS, *_MOTION_FLAGS):
        record[name] = getattr(item, name)
    record["fix_velocity"] = np.nan if item.fix_velocity is None else item.fix_velocity
    record["exposure"] = np.nan if item.exposure is None else item.exposure
    if fix := item.fix:
        record["fix"], record["fix_sigma"] = fix.geodetic, fix.sigma
        record["fix_stamp"] = divmod(fix.stamp, SECOND)
    return _pack(item.stamp, frame, record)


def decode_motion(message: Any) -> Motion:
    """The inverse of :func:`encode_motion`."""
    records = unpack(message, ())
    if records.dtype != _MOTION or len(records) != 1:
        raise InputError("this is not a motion from the same version of egomotion_node")
    record = records[0]
    arrays = {name: record[name].reshape(shape) for name, shape in _MOTION_ARRAYS.items()}
    numbers = {name: float(record[name]) for name in _MOTION_NUMBERS}
    places = record["origin"], record["fix"][:2], record["fix_sigma"]  # a fix may lack its altitude
    if not np.isfinite(sum(a.sum() for a in (*arrays.values(), *places)) + sum(numbers.values())):
        raise InputError("a motion holds NaN")
    epoch, fix_stamp = (
        int(record[n][0]) * SECOND + int(record[n][1]) for n in ("epoch", "fix_stamp")
    )
    plain: dict[str, Any] = arrays | numbers | {name: bool(record[name]) for name in _MOTION_FLAGS}
    return Motion(
        stamp=decode.stamp(message),
        epoch=epoch,
        reference=Reference(min(int(record["tie"]), Reference.GPS)),
        fixes=int(record["fixes"]),
        origin=record["origin"] if record["origin"].any() else None,
        gps=Gps(min(int(record["gps"]), Gps.REFUSED)),
        concerns=Concern(int(record["concerns"])),
        fix=Fix(fix_stamp, record["fix"], record["fix_sigma"]) if fix_stamp else None,
        fix_velocity=record["fix_velocity"] if np.isfinite(record["fix_velocity"]).all() else None,
        exposure=float(record["exposure"]) if np.isfinite(record["exposure"]) else None,
        **plain,
    )
