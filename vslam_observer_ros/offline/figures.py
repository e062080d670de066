"""The paper's flight figures, for a run."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.files.writing import rgb
from vslam_observer_ros.geometry.arrays import Array, norm
from vslam_observer_ros.health import Gps
from vslam_observer_ros.measurements import SECOND
from vslam_observer_ros.offline.run import ImageryUse, Run
from vslam_observer_ros.offline.scoring import offsets
from vslam_observer_ros.offline.verdict import STATES
from vslam_observer_ros.trajectories import metrics
from vslam_observer_ros.trajectories.trajectory import Trajectory

_OBSERVER, _SMOOTHED, _REFERENCE = "#1559c4", "#111111", "#d62728"
_NO_GPS = "#f6edd2"
_KEY = {
    "good": "#2e9d42",
    "degraded": "#f0ad1e",
    "lost": "#c62828",
    "GPS used": "#8fb4ea",
    "GPS absent": _NO_GPS,
    "GPS refused": "#7a1fa2",
    "ground recognised": "#00a5a5",
}
_MAX_POINTS = 30_000
_IMAGERY_SIDE, _MARGIN = 700, 80.0  # pixels, and metres around the track


def against_time(
    run: Run, reference: Trajectory | None, name: str, truth: Trajectory | None
) -> Figure:
    """x and y beside a reference, and the error within the published 3σ. Nothing is scaled."""
    figure = Figure(figsize=(9.5, 7.2))
    figure.subplots_adjust(0.085, 0.07, 0.985, 0.915, hspace=0.08)
    timeline, *axes = figure.subplots(4, sharex=True, gridspec_kw={"height_ratios": (2, 5, 5, 5)})
    start, positions = run.record.start, run.in_map.positions
    t = run.in_map.seconds(start)
    fit: metrics.Fit = "rigid" if run.origin is None else "origin"  # for a truth in its own frame
    pair = metrics.associate(run.in_map, truth) if truth and truth.origin is None else None
    pair = pair if pair and len(pair[0]) >= 3 else None
    smoothed = run.best.in_map.positions
    if pair and reference is truth:
        moved = metrics.align(pair[0].positions, pair[1].positions, fit)
        positions, smoothed = moved(positions), moved(smoothed)
    for k, ax in enumerate(axes[:2]):
        ax.plot(t, positions[:, k], color=_OBSERVER, linewidth=2.2, label="live")
        if run.smoothed:
            ax.plot(t, smoothed[:, k], color=_SMOOTHED, linewidth=1.4, label="smoothed")
        if reference:
            ax.plot(
                *_broken(reference, start)[:, [3, k]].T,
                "--",
                color=_REFERENCE,
                linewidth=1.2,
                label=name,
            )
        ax.set_ylabel(f"{'xy'[k]} (m)")
    band = 3 * run.record.health["sigma"]
    axes[2].fill_between(
        t, band, color="grey", alpha=0.3, linewidth=0, zorder=2, label="published 3σ"
    )
    for track, colour, other in ((run.gps, _REFERENCE, "GPS"), (truth, _OBSERVER, "the truth")):
        stamps, errors = _off(run, track)
        if len(stamps):
            seconds, label = (stamps - start) / SECOND, f"off {other}, unfitted"
            axes[2].plot(seconds, errors, ".", color=colour, markersize=3, label=label)
    if pair:
        label = f"off the truth, after {'a rigid' if fit == 'rigid' else 'an origin'} fit"
        axes[2].plot(
            pair[0].seconds(start),
            metrics.position_errors(*pair, fit),
            color=_OBSERVER,
            label=label,
        )
    if run.smoothed:
        stamps, errors = _off(run.best, truth if truth and truth.origin is not None else run.gps)
        axes[2].plot(
            t, 3 * run.best.record.health["sigma"], ":", color=_SMOOTHED, label="smoothed 3σ"
        )
        if len(stamps):
            axes[2].plot((stamps - start) / SECOND, errors, color=_SMOOTHED, label="smoothed error")
    axes[2].set(xlabel="time (s)", ylabel="error (m)", xlim=(0, t[-1] + 1e-3))
    for ax in axes:
        for span in _without_gps(run):
            ax.axvspan(*np.minimum(span, t[-1]), color=_NO_GPS, linewidth=0)
        ax.grid(alpha=0.3)
    _draw_health(timeline, run)
    handles = axes[0].get_legend_handles_labels()[0] + [
        Patch(color=colour, label=label) for label, colour in _KEY.items()
    ]
    timeline.legend(handles=handles, loc="lower left", bbox_to_anchor=(0, 1), ncol=5, frameon=False)
    axes[2].set_ylim(0, 1.3 * axes[2].get_ylim()[1])
    axes[2].legend(loc="upper right", ncol=3)
    return figure


def _off(run: Run, reference: Trajectory | None) -> tuple[Array, Array]:
    rows, errors = offsets(run, reference)
    return run.in_map.stamps[rows], norm(errors)


def _draw_health(ax: Axes, run: Run) -> None:
    record, health = run.record, run.record.health
    bars = [(2, health["state"] == k, state.value) for k, state in enumerate(STATES)]
    bars += [(1, health["gps"] == gps, f"GPS {gps.name.lower()}") for gps in Gps]
    for row, which, key in [*bars, (0, health["on_map"], "ground recognised")]:
        spans = [(a, b - a) for a, b in record.spans(which)]
        ax.broken_barh(spans, (row + 0.08, 0.84), color=_KEY[key], linewidth=0)
    ax.set(ylim=(0, 3), yticks=(0.5, 1.5, 2.5), yticklabels=("map", "GPS", "state"))


def _without_gps(run: Run) -> list[tuple[float, float]]:
    """The seconds between which GPS was withheld, or gave no fix."""
    start = run.record.start
    spans = (
        [((run.outage[0] - start) / SECOND, (run.outage[1] - start) / SECOND)] if run.outage else []
    )
    if run.gps:
        t = np.concatenate([[0.0], run.gps.seconds(start), run.in_map.seconds(start)[-1:]])
        spans += [(t[k], t[k + 1]) for k in np.flatnonzero(np.diff(t) > metrics.MAX_GAP)]
    return spans


def _broken(track: Trajectory, start: int) -> Array:
    """Rows of x, y, z and seconds, with NaN in each gap so that no line is drawn across it."""
    rows = np.column_stack([track.positions, track.seconds(start)])
    return np.insert(
        rows, np.flatnonzero(np.diff(rows[:, 3]) > metrics.MAX_GAP) + 1, np.nan, axis=0
    )


def from_above(run: Run) -> Figure:
    """The coloured map with both tracks."""
    figure = Figure(figsize=(9.5, 7.0))
    figure.subplots_adjust(0.085, 0.07, 0.985, 0.985)
    draw_map(figure.subplots(), run)
    return figure


def on_imagery(run: Run, use: ImageryUse, origin: Array) -> Figure:
    """The track and the matches. Where there is no imagery, the page shows through."""
    figure, track = Figure(figsize=(9.5, 7.0)), run.in_map.positions[:, :2]
    figure.subplots_adjust(0.085, 0.07, 0.985, 0.985)
    track = track[~(run.record.lost | run.record.off_the_earth)]
    low, high = (track.min(axis=0), track.max(axis=0)) if len(track) else np.zeros((2, 2))
    width = 1.1 * float((high - low).max()) + 2.0 * _MARGIN
    left, bottom = 0.5 * (low + high - width)
    try:
        grey = use.imagery.window(
            origin, complex(left, bottom), _IMAGERY_SIDE, width / _IMAGERY_SIDE
        )
    except InputError:  # which the notes name
        grey = np.zeros((1, 1), np.uint8)
    ax, extent = figure.subplots(), (left, left + width, bottom, bottom + width)
    ax.imshow(np.ma.masked_equal(grey, 0), "gray", origin="lower", extent=extent)
    ax.plot(*track.T, color=_OBSERVER, linewidth=2.2, label="live")
    matches = np.array(use.matches, complex)
    ax.plot(matches.real, matches.imag, ".", color=_KEY["degraded"], label="where a match put it")
    ax.set(xlabel="east (m)", ylabel="north (m)", facecolor="#e3ebf3")
    ax.legend(loc="upper right")
    return figure


def draw_map(ax: Axes, run: Run) -> None:
    """Draws the map from above, framed to leave out the few farthest points."""
    cloud = run.best.points
    step = len(cloud.colours) // _MAX_POINTS + 1
    points, colours = cloud.positions[::step], rgb(cloud.colours[::step]) / 255
    shown = ~run.record.off_the_earth
    track = run.in_map.positions[shown]
    if len(points):
        reach = np.min([norm(points - place) for place in track[:: len(track) // 50 + 1]], axis=0)
        near = reach < 3.0 * np.median(reach)
        ax.scatter(points[near, 0], points[near, 1], c=colours[near], s=7, linewidths=0)
    ax.plot(*track[:, :2].T, color=_OBSERVER, linewidth=2.2, label="live")
    if run.smoothed:
        smoothed = run.best.in_map.positions[~run.best.record.off_the_earth]
        ax.plot(*smoothed[:, :2].T, color=_SMOOTHED, linewidth=1.8, label="smoothed")
    if run.gps:
        ax.plot(*_broken(run.gps, 0)[:, :2].T, "--", color=_REFERENCE, linewidth=1.2, label="GPS")
    if (known := run.record.health["on_map"][shown]).any():
        name = "ground recognised"
        ax.plot(
            *np.where(known[:, None], track[:, :2], np.nan).T,
            color=_KEY[name],
            linewidth=7,
            alpha=0.5,
            label=name,
        )
    ax.plot(*track[0, :2], "o", color=_OBSERVER, markerfacecolor="white", label="start")
    east, north = ("x", "y") if run.origin is None else ("east", "north")
    ax.set(xlabel=f"{east} (m)", ylabel=f"{north} (m)", facecolor="#e3ebf3")
    ax.set_aspect("equal", adjustable="datalim")
    ax.legend(loc="upper right")
