"""Puts the report's page together."""

import json
from collections.abc import Iterable
from html import escape
from importlib.resources import files
from typing import Any

from plotly.offline import get_plotlyjs

from vslam_observer_ros.health import State
from vslam_observer_ros.measurements import SECOND
from vslam_observer_ros.offline import scoring
from vslam_observer_ros.offline.report import moments, plots
from vslam_observer_ros.offline.report.album import Album
from vslam_observer_ros.offline.run import Run
from vslam_observer_ros.parameters.values import DEFAULTS
from vslam_observer_ros.trajectories.trajectory import Trajectory

_MOST_BYTES = 14_500_000
# With this policy, the browser itself keeps the page off the network.
_POLICY = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data:"
_ERRORS = {
    "distance_m": "Distance travelled (m)",
    "worst_unfitted_m": "Horizontal error, at worst (m)",
    "rms_unfitted_m": "Horizontal error, RMS (m)",
    "worst_height_m": "Error in height, at worst (m)",
    "inside_3_sigma_percent": "Poses inside their stated 3σ (%)",
    "outage_worst_m": "Worst drift without GPS (m)",
    "outage_distance_m": "Distance without GPS (m)",
    "refused_percent": "Fixes that were refused, and are not counted (%)",
    "refused_worst_m": "Their distance from the track, at worst (m)",
    "rms_after_origin_fit_m": "Position after fitting a shift, RMS (m)",
    "rms_after_rigid_fit_m": "After fitting a turn too, RMS (m)",
    "rms_after_similarity_fit_m": "After fitting a scale too, RMS (m)",
    "attitude_rms_deg": "Attitude, RMS (°)",
}
_VIEWER = """<div id="viewer">
<div id="screen"><img id="frame" alt="The camera's frame, with its features"><i id="pin"></i></div>
<div id="controls"><button id="back" aria-label="Earlier frame">◀</button>
<input id="slider" type="range" value="0" aria-label="Frame">
<button id="on" aria-label="Later frame">▶</button>
<label><input id="time" type="number" step="any" aria-label="Time"> s</label></div>
<p id="spot" aria-live="polite"></p></div><table id="facts"></table>"""


def render(run: Run, summary: dict[str, Any], truth: Trajectory | None, album: Album) -> str:
    """Returns the page. All text that came from the user's files is escaped."""
    title, counts = escape(run.recording.path.resolve().name), summary["counts"]
    advice, *details = map(escape, run.verdict.lines)
    timed, slow = dict(plots.against_time(run, truth)), dict(plots.slow(run))
    ends = int(run.in_map.stamps[-1]), *(picture.stamp for picture in album.pictures[-1:])
    data = {
        "map": plots.from_above(run, truth),
        "plots": [*timed.values(), *slow.values()],
        "end": (max(ends) - run.record.start) / SECOND,
        "first": 0.5 * run.record.duration
        if run.verdict.state is State.GOOD
        else run.record.trouble(),
        "ground": moments.ground(run),
    }
    library = get_plotlyjs()
    room = _MOST_BYTES - len(library) - len(json.dumps(data))
    album.thin(0.75 * room, moments.OVERHEAD)  # base64 makes four bytes of three
    data["moments"] = moments.moments(run, album.pictures)
    parts = [
        f"<h1>{title}</h1>",
        f'<div class="{run.verdict.state.value}"><b>Verdict: {run.verdict.state.value}. '
        f"{advice}</b> {' '.join(details)}</div>",
        *_findings(run),
        f"<p>The run gave {counts['poses']} poses from {counts['frames']} frames, and "
        f"{counts['map_points']} map points.{' It was interrupted.' * run.interrupted}</p>",
        *(f"<p>Note: {escape(note)}.</p>" for note in run.recording.notes),
        "<h2>The flight</h2><noscript>The plots and the frames need JavaScript.</noscript>",
        '<p class="hint">Click a plot or a track to see that moment. Drag across a plot to zoom '
        "in, and double-click to zoom out. Features are red, and their flow is yellow. This page "
        f"holds {len(album.pictures)} of the {counts['frames']} frames.</p>",
        f'<div id="flight"><aside>{_VIEWER}</aside><section>{_plots(timed)}',
        '<figure><figcaption>From above</figcaption><div id="map"></div></figure>',
        "<p>The live track is what the aircraft knew at each frame. The smoothed track and the "
        "map come from the whole flight.</p>" * bool(run.smoothed),
        "<h2>Slow states</h2><p>The filter learns these errors of the sensors in flight. Each band "
        "is ±σ. A value that keeps moving after its band has narrowed points to a fault of the "
        f'rig.</p><div id="slow">{_plots(slow)}</div>' * bool(slow),
        "</section></div>",
        *_tables(run, summary),
    ]
    style, script = (
        "".join((files(__package__) / name).read_text("utf-8") for name in names)
        for names in (["report.css"], ["locate.js", "report.js"])
    )
    as_json = json.dumps(data, allow_nan=False).replace("<", "\\u003c")
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f'<meta name="viewport" content="width=device-width"><title>{title}</title>'
        f"<style>{style}</style></head><body>\n" + "\n".join(parts) + "\n"
        f'<script type="application/json" id="data">{as_json}</script>\n'
        f"<script>{library}</script>\n<script>{script}</script>\n</body></html>\n"
    )


def _plots(titles: Iterable[str]) -> str:
    return "".join(
        f'<figure><figcaption>{escape(title)}</figcaption><div class="plot"></div></figure>'
        for title in titles
    )


def _findings(run: Run) -> list[str]:
    return [
        f'<div class="fault"><b>{escape(finding.name)}.</b> {escape(finding.seen)}'
        + "".join(f"<pre>{escape(line)}</pre>" for line in finding.lines())
        + "</div>"
        for finding in run.findings
    ]


def _tables(run: Run, summary: dict[str, Any]) -> list[str]:
    errors = {title: column for title, column in scoring.columns(summary) if column}
    measured = [
        [label, *(f"{column[key]:.2f}" if key in column else "" for column in errors.values())]
        for key, label in _ERRORS.items()
        if any(key in column for column in errors.values())
    ]
    inputs = {"estimator": run.mode, **run.streams, "contents": "; ".join(run.recording.contents)}
    tables: dict[str, Iterable[Iterable[Any]]] = {
        "Errors": measured and [["", *errors], *measured],
        "What the flight showed of the rig, as learnt.yaml has it": run.lessons.rows.items(),
        "Input": inputs.items(),
        "Dropped": run.drops.most_common(),
        "Time for each frame": [
            (stage, f"{1e3 * seconds / run.frames:.2f} ms")
            for stage, seconds in run.seconds.items()
        ],
        "Parameters that differ from the defaults": [
            (key, value) for key, value in summary["parameters"].items() if value != DEFAULTS[key]
        ],
    }
    return [f"<h2>{title}</h2>{_table(rows)}" for title, rows in tables.items() if rows]


def _table(rows: Iterable[Iterable[Any]]) -> str:
    lines = (
        f"<tr><th>{escape(str(label))}</th>"
        f"{''.join(f'<td>{escape(str(cell))}</td>' for cell in cells)}</tr>"
        for label, *cells in rows
    )
    return f'<div class="wide"><table>{"".join(lines)}</table></div>'
