"""The report's plots, as the figures that plotly.js draws."""

import base64
from collections.abc import Iterator
from typing import Any

import cv2
import numpy as np

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.files.writing import rgb
from vslam_observer_ros.geometry import geodesy
from vslam_observer_ros.geometry.arrays import Array, norm
from vslam_observer_ros.health import Gps
from vslam_observer_ros.measurements import SECOND
from vslam_observer_ros.offline import slow_states
from vslam_observer_ros.offline.run import Run
from vslam_observer_ros.offline.scoring import offsets, refused_fixes
from vslam_observer_ros.offline.verdict import STATES
from vslam_observer_ros.trajectories import metrics
from vslam_observer_ros.trajectories.trajectory import Trajectory

Json = dict[str, Any]
_COLOURS = {
    "live": "#1559c4",
    "smoothed": "#111111",
    "GPS": "#e8590c",
    "truth": "#7a1fa2",
    "good": "#2e9d42",
    "degraded": "#f0ad1e",
    "lost": "#c62828",
    "GPS used": "#8fb4ea",
    "GPS absent": "#e6d9ae",
    "GPS refused": "#7a1fa2",
    "ground recognised": "#00a5a5",
}
_DASHES = {"GPS": "dash", "truth": "dot"}  # so that a print in grey can be read
_STRETCHES, _TRACK_POINTS, _SLOW_POINTS = 700, 2000, 200  # to which a long flight is thinned
_MAP_SIDE, _MARGIN = 600, 80.0  # pixels, and metres around a track that has no map


def in_base64(data: bytes) -> str:
    """Returns bytes as text that a page can hold."""
    return base64.b64encode(data).decode()


def angles(rotations: Array) -> Array:
    """Returns rows of roll to the right, pitch up, and heading clockwise from north, in degrees."""
    nose, up = rotations[:, :, 0], rotations[:, 2]
    roll, pitch = np.arctan2(up[:, 1], up[:, 2]), np.arcsin(nose[:, 2].clip(-1.0, 1.0))
    heading = np.arctan2(nose[:, 0], nose[:, 1]) % (2.0 * np.pi)
    return np.degrees(np.column_stack([roll, pitch, heading]))


def _numbers(values: Array) -> Json:
    return {"dtype": "f4", "bdata": in_base64(values.astype("<f4").tobytes())}


def _line(name: str, x: Array, y: Array, colour: str = "", **more: Any) -> Json:
    line = {"color": _COLOURS[colour or name], "width": 1.6, "dash": _DASHES.get(name, "solid")}
    return {"name": name, "x": _numbers(x), "y": _numbers(y), "mode": "lines", "line": line} | more


def _band(name: str, t: Array, low: Array, high: Array) -> Json:
    outline = np.concatenate([t, t[::-1]]), np.concatenate([high, low[::-1]])
    shade: Json = {"fill": "toself", "fillcolor": "rgba(21,89,196,.18)", "hoverinfo": "skip"}
    return _line(name, *outline, "live", mode="none", **shade)


def _extremes(y: Array) -> Array:
    """Returns the rows of the lowest and highest value in each stretch, so that no peak is lost."""
    size = -(-len(y) // _STRETCHES) or 1
    stretches = np.pad(y, (0, -len(y) % size), "edge").reshape(-1, size) if len(y) else y[:, None]
    picks = np.array([stretches.argmin(axis=1), stretches.argmax(axis=1)])
    return np.unique(picks + size * np.arange(len(stretches)))


def _broken(rows: Array, kept: Array, longest: float = metrics.MAX_GAP) -> Array:
    """Returns some rows that begin with their time, with NaN wherever all rows have a gap."""
    gaps = np.cumsum(np.diff(rows[:, 0], prepend=rows[:1, 0]) > longest)[kept]
    return np.insert(rows[kept], np.flatnonzero(np.diff(gaps)) + 1, np.nan, axis=0)


def _longest_step(t: Array) -> float:
    """Returns the seconds between two samples beyond which no line joins them."""
    return max(metrics.MAX_GAP, 5.0 * float(np.median(np.diff(t)))) if len(t) > 1 else 0.0


def _series(name: str, t: Array, y: Array, colour: str = "", **more: Any) -> Json:
    rows = _broken(np.column_stack([t, y]), _extremes(y), _longest_step(t))
    return _line(name, rows[:, 0], rows[:, 1], colour, **more)


def _tracks(run: Run, truth: Trajectory | None) -> dict[str, Trajectory]:
    """Returns every track that can be drawn in ``map``, by name."""
    tracks = {
        "live": run.in_map[~run.record.off_the_earth],
        "smoothed": run.smoothed and run.best.in_map[~run.best.record.off_the_earth],
        "GPS": run.gps,
        "truth": truth,
    }
    if truth and truth.origin is None:  # it has a frame of its own
        ours, theirs = metrics.associate(run.in_map, truth)
        fit: metrics.Fit = "rigid" if run.origin is None else "origin"
        moved = len(ours) > 2 and metrics.align(theirs.positions, ours.positions, fit)
        tracks["truth"] = Trajectory(truth.stamps, moved(truth.positions)) if moved else None
    return {name: track for name, track in tracks.items() if track}


def against_time(run: Run, truth: Trajectory | None) -> Iterator[tuple[str, Json]]:
    """Yields the title and the figure of each plot over the flight's time."""
    start, tracks = run.record.start, _tracks(run, truth)
    t = run.in_map.seconds(start)
    yield "Health", _health(run)

    peaks = _extremes(limit := run.record.health["protection"])
    errors = [_band("live radius", t[peaks], 0.0 * t[peaks], limit[peaks])]
    references = {name: track for name, track in tracks.items() if name in ("GPS", "truth")}
    if run.gps and (refused := refused_fixes(run)).any():
        references |= {"GPS": run.gps[~refused], "GPS refused": run.gps[refused]}
    for name, reference in references.items():
        ours, theirs = metrics.associate(tracks["live"], reference)
        label = f"live to {name}{', fitted' * (reference.origin is None)}"
        off, shown = norm(ours.positions - theirs.positions), name != "GPS refused" or "legendonly"
        errors.append(_series(label, ours.seconds(start), off, name, visible=shown))
    if run.smoothed:
        name = "truth" if truth and truth.origin is not None else "GPS"
        rows, apart = offsets(run.best, references.get(name))
        errors.append(_series(f"smoothed to {name}", t[rows], norm(apart), "smoothed"))
        errors.append(
            _series("smoothed radius", t, run.best.record.health["protection"], "smoothed")
        )
        errors[-1]["line"]["dash"] = "dot"
    yield (
        "Distance from the reference, and the protection radius (m)",
        {"data": errors, "layout": {"height": 190}},
    )

    heights = [
        _series(name, track.seconds(start), _heights(track, run.origin))
        for name, track in tracks.items()
        if name != "GPS" or run.gps_has_height
    ]
    level = "the map's origin" if run.origin is None else run.recording.datum.value
    yield f"Height above {level} (m)", {"data": heights, "layout": {}}
    yield "Speed (m/s)", {"data": [_series("live", t, run.speeds)], "layout": {}}
    assert run.in_map.rotations is not None
    roll, pitch, heading = angles(run.in_map.rotations).T
    tilts = [_series("roll to the right", t, roll, "live"), _series("nose up", t, pitch, "good")]
    yield "Attitude (°)", {"data": tilts, "layout": {}}
    dots = _series(
        "live", t, heading, mode="markers", marker={"size": 3, "color": _COLOURS["live"]}
    )
    north = "the map's y axis" if run.origin is None else "north"
    compass = {"yaxis": {"range": [0, 360], "dtick": 90}}
    yield f"Heading, clockwise from {north} (°)", {"data": [dots], "layout": compass}


def _heights(track: Trajectory, origin: Array | None) -> Array:
    """Far from the origin the Earth curves away below ``map``, so z is not the height."""
    return (track.positions if origin is None else geodesy.to_geodetic(track.positions, origin))[
        :, 2
    ]


def _health(run: Run) -> Json:
    health, data = run.record.health, []
    bars = [("pose", health["state"] == k, state.value) for k, state in enumerate(STATES)]
    bars += [("GPS", health["gps"] == gps, f"GPS {gps.name.lower()}") for gps in Gps]
    for row, which, name in [*bars, ("map", health["on_map"], "ground recognised")]:
        if spans := run.record.spans(which):
            first, last = np.array(spans).round(3).T
            edge = {"color": _COLOURS[name], "width": 1}  # or a brief spell would not show
            data.append(
                {"type": "bar", "orientation": "h", "name": name, "hoverinfo": "skip"}
                | {"base": first.tolist(), "x": _numbers(last - first), "y": [row] * len(spans)}
                | {"marker": {"color": _COLOURS[name], "line": edge}}
            )
    rows = {"yaxis": {"autorange": "reversed"}}
    return {"data": data, "layout": {"barmode": "overlay", "height": 130} | rows}


def slow(run: Run) -> Iterator[tuple[str, Json]]:
    """Yields the title and the figure of each slow state that the filter moved."""
    for name in slow_states.STATES:
        t, values, sigmas = run.slow_states.of(name)
        if len(t) > 1 and np.ptp(values) > 0.0:
            rows = np.array([t - run.record.start / SECOND, values, sigmas])
            t, values, sigmas = rows[:, :: len(t) // _SLOW_POINTS + 1]
            data = [_band("σ", t, values - sigmas, values + sigmas), _line("live", t, values)]
            yield name, {"data": data, "layout": {"showlegend": False, "height": 130}}


def from_above(run: Run, truth: Trajectory | None) -> Json:
    """Returns the tracks over the map and any imagery. Each point of a track knows its time."""
    data, tracks = [], _tracks(run, truth)
    for name, track in tracks.items():
        rows = np.column_stack([track.seconds(run.record.start), track.positions])
        kept = np.arange(0, len(rows), len(rows) // _TRACK_POINTS + 1)
        t, x, y, _ = _broken(rows, kept, _longest_step(rows[:, 0])).T
        label = "%{customdata:.1f} s"
        data.append(_line(name, x, y, customdata=_numbers(t), hovertemplate=label))
    known = run.in_map.positions[run.record.health["on_map"] & ~run.record.off_the_earth]
    matches = np.array(run.imagery.matches if run.imagery else [], complex)
    for name, colour, places in (
        ("ground recognised", "ground recognised", known[:: len(known) // _STRETCHES + 1].T),
        ("match with the imagery", "degraded", np.array([matches.real, matches.imag])),
        ("start", "good", tracks["live"].positions[:1].T),
    ):
        dots = {"mode": "markers", "marker": {"color": _COLOURS[colour], "size": 6}}
        if places.size:
            data.append(_line(name, places[0], places[1], colour, hoverinfo="skip", **dots))

    usable = run.best.in_map.positions[~(run.best.record.lost | run.best.record.off_the_earth)]
    east, north = ("x", "y") if run.origin is None else ("east", "north")
    (left, low), width, picture = _ground(run, usable if len(usable) else tracks["live"].positions)
    place = {"x": left, "y": low + width, "sizex": width, "sizey": width}
    layout = {
        "images": [{"source": picture, "xref": "x", "yref": "y", "layer": "below"} | place],
        "xaxis": {"title": {"text": f"{east} (m)"}, "range": [left, left + width]},
        "yaxis": {
            "title": {"text": f"{north} (m)"},
            "range": [low, low + width],
            "scaleanchor": "x",
        },
    }
    return {"data": data, "layout": layout}


def _ground(run: Run, track: Array) -> tuple[list[float], float, str]:
    """Draws the map's points over any imagery. Returns the square's corner, its side and a URL."""
    cloud, shown = run.best.points, track[:, :2]
    low, high = shown.min(axis=0), shown.max(axis=0)
    margin = _MARGIN
    if len(some := cloud.positions[:: len(cloud.colours) // 1000 + 1, :2]):
        margin = 1.2 * float(np.percentile(np.maximum(low - some, some - high).max(axis=1), 80))
    width = 1.1 * float((high - low).max()) + 2.0 * max(margin, 1.0)
    corner, step = 0.5 * (low + high - width), width / _MAP_SIDE
    image = np.zeros((_MAP_SIDE, _MAP_SIDE, 4), np.uint8)
    if run.imagery and run.origin is not None:
        try:
            grey = run.imagery.imagery.window(run.origin, complex(*corner), _MAP_SIDE, step)
            image[..., :3], image[..., 3] = grey[..., None], 255 * (grey > 0)
        except InputError:  # which the notes name
            pass
    cells = ((cloud.positions[:, :2] - corner) / step).astype(int)
    inside = ((cells > 0) & (cells < _MAP_SIDE)).all(axis=1)
    colours = np.insert(rgb(cloud.colours[inside])[:, ::-1], 3, 255, axis=1)
    for shift in np.ndindex(2, 2):
        image[tuple((cells[inside] - shift).T[::-1])] = colours
    png = cv2.imencode(".png", image[::-1])[1].tobytes()
    return corner.tolist(), width, f"data:image/png;base64,{in_base64(png)}"
