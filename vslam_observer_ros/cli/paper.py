"""``paper``: the paper's simulation and its two figures."""

import argparse

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.files.writing import whole
from vslam_observer_ros.simulation import circle


def main(arguments: argparse.Namespace) -> int:
    """Runs the command."""
    figures = {
        arguments.out / "trajectories.png": circle.draw_trajectories,
        arguments.out / "storage.png": circle.draw_storage,
    }
    if not arguments.force and any(path.exists() for path in figures):
        raise InputError(
            f"{arguments.out} already holds the figures; choose another folder, or add --force"
        )
    result = circle.simulate(arguments.seed)
    for path, draw in figures.items():
        with whole(path) as scratch:
            draw(result).savefig(scratch, dpi=100)
        print(f"wrote {path}")
    print(
        "range errors after 60 s:",
        ", ".join(f"{100 * abs(error):.4f} %" for error in result.range_errors),
    )
    return 0
