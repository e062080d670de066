"""report.html: one page that needs no network."""

import base64
import io
from collections.abc import Iterable
from html import escape
from typing import Any

import cv2
from matplotlib.figure import Figure

from vslam_observer_ros.offline import figures
from vslam_observer_ros.offline.run import Run
from vslam_observer_ros.parameters.values import DEFAULTS
from vslam_observer_ros.trajectories.trajectory import Trajectory

_STYLE = """
body { font: 16px/1.45 system-ui, sans-serif; max-width: 60rem; margin: 2rem auto;
  padding: 0 1rem; color: #1c2330 }
h1 { font-size: 1.5rem; overflow-wrap: anywhere } h2 { font-size: 1.15rem; margin: 2rem 0 .4rem }
img { max-width: 100% } table { border-collapse: collapse } p { margin: .4rem 0 }
th, td { text-align: left; vertical-align: top; padding: .2rem 1.4rem .2rem 0;
  border-bottom: 1px solid #dde2ea }
th { font-weight: 500 } pre { margin: .4rem 0 0; white-space: pre-wrap }
.fault, .good, .degraded, .lost { padding: .5rem .9rem;
  margin: .5rem 0; border-left: 4px solid #c62828;
  background: #fdf0f0 }
.good { border-color: #2e7d32; background: #f0f8f0 }
.degraded { border-color: #e09b00; background: #fdf8ea }
"""
_ERRORS = {
    "distance_m": "Distance travelled (m)",
    "worst_unfitted_m": "Usable poses across the ground, unfitted (m at worst)",
    "rms_unfitted_m": "The same (m RMS)",
    "inside_3_sigma_percent": "The same, inside the stated 3σ (%)",
    "rms_after_origin_fit_m": "Position, origin fitted (m RMS)",
    "rms_after_rigid_fit_m": "Position, rigid fit (m RMS)",
    "rms_after_similarity_fit_m": "Position, fit with scale (m RMS)",
    "attitude_rms_deg": "Attitude, no fit (° RMS)",
    "outage_worst_m": "Worst drift without GPS (m)",
    "outage_distance_m": "Distance without GPS (m)",
}


def render(run: Run, summary: dict[str, Any], truth: Trajectory | None) -> str:
    """The page. All text that came from the user's files is escaped."""
    title = escape(run.recording.path.resolve().name)
    counts = summary["counts"]
    reference, name = (run.gps, "GPS") if run.gps else (truth, "truth")
    parts = [
        f"<h1>{title}</h1>",
        f'<div class="{run.verdict.state.value}"><b>Verdict: {run.verdict.state.value}.</b> '
        f"{escape(' '.join(run.verdict.lines))}</div>",
        f"<p>{counts['poses']} poses from {counts['frames']} frames, "
        f"{counts['map_points']} map points, {escape(run.mode)} egomotion."
        f"{' The run was interrupted.' if run.interrupted else ''}</p>",
        *_findings(run),
        *(f"<p>Note: {escape(note)}.</p>" for note in run.recording.notes),
        *_errors(summary),
        "<h2>Map</h2><p>Each landmark has the colour of the pixel where it was first seen.</p>",
        _figure(figures.from_above(run), "The map and the tracks from above"),
        "<p>The live track is what the aircraft knew at each frame. The smoothed track and the map "
        "come from the whole flight.</p>"
        if run.smoothed
        else "",
        "<h2>Position and health</h2>",
        "<p>The observer's x and y are moved as one to fit the truth, which has its own frame.</p>"
        if reference and reference.origin is None
        else "",
        _figure(
            figures.against_time(run, reference, name, truth), "Position and its error against time"
        ),
    ]
    if run.imagery and run.origin is not None:
        picture = figures.on_imagery(run, run.imagery, run.origin)
        parts += ["<h2>Imagery</h2>", _figure(picture, "The track and the matches on the imagery")]
    if run.overlay is not None:
        parts += [
            "<h2>Tracking</h2><p>Features are red, and their flow since the "
            "frame before is yellow.</p>",
            _image(cv2.imencode(".jpg", run.overlay)[1].tobytes(), "jpeg", "A frame with its flow"),
        ]
    changed = [
        (key, value) for key, value in summary["parameters"].items() if value != DEFAULTS[key]
    ]
    if run.lessons.rows:
        parts += [
            "<h2>What the flight taught</h2><p>learnt.yaml starts the next flight from these.</p>",
            _table(run.lessons.rows.items()),
        ]
    parts += [
        "<h2>Input</h2>",
        _table([*run.streams.items(), ("contents", "; ".join(run.recording.contents))]),
        "<h2>Dropped</h2>" + _table(run.drops.most_common()) if run.drops else "",
        "<h2>Time for each frame</h2>",
        _table(
            (stage, f"{1e3 * seconds / run.frames:.2f} ms")
            for stage, seconds in run.seconds.items()
        ),
        "<h2>Parameters that differ from the defaults</h2>" + _table(changed) if changed else "",
    ]
    head = (
        '<meta charset="utf-8"><meta name="viewport" '
        f'content="width=device-width"><title>{title}</title>'
    )
    return (
        f'<!doctype html>\n<html lang="en"><head>{head}<style>{_STYLE}</style></head><body>\n'
        + "\n".join(parts)
        + "\n</body></html>\n"
    )


def _findings(run: Run) -> list[str]:
    return [
        f'<div class="fault"><b>{escape(finding.name)}.</b> {escape(finding.seen)}'
        + "".join(f"<pre>{escape(line)}</pre>" for line in finding.lines())
        + "</div>"
        for finding in run.findings
    ]


def _errors(summary: dict[str, Any]) -> list[str]:
    errors = {
        f"{track}, against {'GPS' if name == 'gps' else 'the truth'}": column
        for track, section in (("live", summary), ("smoothed", summary["smoothed"]))
        for name, column in (section["errors"].items() if section else ())
    }
    if not any(errors.values()):
        return []
    rows = [["", *errors]]
    for key, label in _ERRORS.items():
        if any(key in column for column in errors.values()):
            rows.append(
                [
                    label,
                    *(f"{column[key]:.2f}" if key in column else "" for column in errors.values()),
                ]
            )
    return ["<h2>Errors</h2>", _table(rows)]


def _table(rows: Iterable[Iterable[Any]]) -> str:
    lines = (
        f"<tr><th>{escape(str(label))}</th>"
        f"{''.join(f'<td>{escape(str(cell))}</td>' for cell in cells)}</tr>"
        for label, *cells in rows
    )
    return f"<table>{''.join(lines)}</table>"


def _figure(figure: Figure, description: str) -> str:
    buffer = io.BytesIO()
    figure.savefig(
        buffer, format="png", dpi=100, metadata={"Software": None}, pil_kwargs={"compress_level": 3}
    )
    return _image(buffer.getvalue(), "png", description)


def _image(data: bytes, kind: str, description: str) -> str:
    return (
        f'<img alt="{description}" '
        f'src="data:image/{kind};base64,{base64.b64encode(data).decode()}">'
    )
