"""The paper's flight figures, for a run."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from vslam_observer_ros.evaluation import metrics
from vslam_observer_ros.evaluation.run import Run
from vslam_observer_ros.files.writing import rgb
from vslam_observer_ros.geometry.arrays import norm
from vslam_observer_ros.measurements import SECOND
from vslam_observer_ros.trajectory import Trajectory

_OBSERVER, _REFERENCE = "#1559c4", "#d62728"
_MAX_POINTS = 30_000


def against_time(
    run: Run, reference: Trajectory | None, name: str, truth: Trajectory | None
) -> Figure:
    """x and y after Umeyama alignment to a reference, and the error beside the published 3σ."""
    figure = Figure(figsize=(9.5, 6.2))
    figure.subplots_adjust(0.085, 0.08, 0.985, 0.945, hspace=0.08)
    axes = figure.subplots(3, sharex=True)
    start, positions = run.recording.start, run.in_map.positions
    t = run.in_map.seconds(start)
    if reference:
        pair = metrics.associate(run.in_map, reference)
        if len(pair[0]) >= 3:
            positions = metrics.align(pair[0].positions, pair[1].positions, "similarity")(positions)
    for k, ax in enumerate(axes[:2]):
        ax.plot(t, positions[:, k], color=_OBSERVER, linewidth=2.2, label="observer")
        if reference:
            ax.plot(
                reference.seconds(start),
                reference.positions[:, k],
                "--",
                color=_REFERENCE,
                linewidth=1.2,
                label=name,
            )
        ax.set_ylabel(f"{'xy'[k]} (m)")
    axes[2].plot(t, 3 * run.sigma, color="grey", label="published 3σ")
    if truth and len((pair := metrics.associate(run.in_map, truth))[0]) >= 3:
        fit: metrics.Fit = "rigid" if run.origin is None else "origin"
        label = f"error against the truth, after {'a rigid' if fit == 'rigid' else 'an origin'} fit"
        axes[2].plot(
            pair[0].seconds(start),
            metrics.position_errors(*pair, fit),
            color=_OBSERVER,
            label=label,
        )
    axes[2].set(xlabel="time (s)", ylabel="position (m)", xlim=(0, t[-1] + 1e-3))
    for k, ax in enumerate(axes):
        if run.outage:
            span = [min((stamp - start) / SECOND, t[-1]) for stamp in run.outage]
            ax.axvspan(*span, color="#f2e3b3", alpha=0.5, label=None if k else "GPS withheld")
        ax.grid(alpha=0.3)
    axes[0].legend(loc="lower left", bbox_to_anchor=(0, 1), ncol=3, frameon=False)
    axes[2].set_ylim(0, 1.3 * axes[2].get_ylim()[1])
    axes[2].legend(loc="upper right", ncol=2)
    return figure


def from_above(run: Run) -> Figure:
    """The coloured map with both tracks."""
    figure = Figure(figsize=(9.5, 7.0))
    figure.subplots_adjust(0.085, 0.07, 0.985, 0.985)
    draw_map(figure.subplots(), run)
    return figure


def draw_map(ax: Axes, run: Run) -> None:
    """Draws the map from above, framed to leave out the few farthest points."""
    step = len(run.points.colours) // _MAX_POINTS + 1
    points, colours = run.points.positions[::step], rgb(run.points.colours[::step]) / 255
    track = run.in_map.positions
    if len(points):
        reach = np.min([norm(points - place) for place in track[:: len(track) // 50 + 1]], axis=0)
        near = reach < 3.0 * np.median(reach)
        ax.scatter(points[near, 0], points[near, 1], c=colours[near], s=7, linewidths=0)
    ax.plot(*track[:, :2].T, color=_OBSERVER, linewidth=2.2, label="observer")
    if run.gps:
        ax.plot(*run.gps.positions[:, :2].T, "--", color=_REFERENCE, linewidth=1.2, label="GPS")
    ax.plot(*track[0, :2], "o", color=_OBSERVER, markerfacecolor="white", label="start")
    east, north = ("x", "y") if run.origin is None else ("east", "north")
    ax.set(xlabel=f"{east} (m)", ylabel=f"{north} (m)", facecolor="#e3ebf3")
    ax.set_aspect("equal", adjustable="datalim")
    ax.legend(loc="upper right")
