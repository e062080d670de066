"""``run``: a recording in, a folder of results out."""

import argparse
import gc
from collections.abc import Sized
from functools import partial
from pathlib import Path
from tempfile import TemporaryFile
from typing import NoReturn

import numpy as np
from tqdm import tqdm

from vslam_observer_ros.cli.common import open_input, progress, say, say_findings, warn
from vslam_observer_ros.errors import InputError
from vslam_observer_ros.files.tum import read_tum
from vslam_observer_ros.nodes.processes import stop_requests
from vslam_observer_ros.offline import scoring
from vslam_observer_ros.offline.flight_bag import FlightBag
from vslam_observer_ros.offline.report.album import Album
from vslam_observer_ros.offline.results import aligned_truth, claim, summarise, write_results
from vslam_observer_ros.offline.run import Outage, Run, Viewer, run_recording
from vslam_observer_ros.offline.smoothing import smooth
from vslam_observer_ros.offline.solve import ROUNDS
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.recordings.recording import Recording

_GARBAGE = 50_000  # objects between collections; a run makes few cycles
_LARGE_BLOCK = 30 << 20  # bytes


def main(arguments: argparse.Namespace) -> int:
    """Runs the command."""
    recording, parameters = open_input(arguments)
    gc.freeze()  # or each full collection would look through every module
    gc.set_threshold(_GARBAGE)
    # Once glibc has freed so large a block, it stops handing each image's pages back to the kernel.
    np.empty(_LARGE_BLOCK, np.uint8)
    with claim(arguments.out, arguments.force):
        outage, smoothing = arguments.gps_outage, not arguments.no_smooth
        return run_into(
            arguments.out, recording, parameters, outage, arguments.truth, smoothing, arguments.mcap
        )


def run_into(
    folder: Path,
    recording: Recording,
    parameters: Parameters,
    outage: Outage | None,
    truth_file: Path | None,
    smoothing: bool = True,
    mcap: bool = False,
) -> int:
    """Runs a recording, and writes what there is even if it is interrupted."""
    beside = recording.path / "truth.tum"
    truth_file = truth_file or (beside if beside.is_file() else None)
    truth = read_tum(truth_file) if truth_file else recording.reference
    with stop_requests() as signals, TemporaryFile(buffering=0, dir=folder) as spool:
        album, bag = Album(recording.frames), FlightBag(spool) if mcap else None
        viewers: list[Viewer] = [album, bag] if bag else [album]
        with progress(recording.frames, "running") as bar:
            on_frame = partial(_advance, bar, signals)
            run = run_recording(recording, parameters, outage, on_frame, warn=warn, viewers=viewers)
        if len(run.in_map) < 2:
            raise InputError(f"{recording.path} gave no pose: {_cause(run)}")
        if smoothing and not run.interrupted:
            with progress(ROUNDS, "solving", " rounds") as bar:
                smooth(run, partial(_advance, bar, signals))
        truth = truth and aligned_truth(truth, run)
        written = write_results(folder, run, truth, album, bag)

    summary = summarise(run, truth)
    for note in recording.notes:
        say(f"note: {note}")
    say_findings(run.findings)
    say("{poses} poses from {frames} frames, {map_points} map points".format(**summary["counts"]))
    for title, errors in scoring.columns(summary):
        say(f"{title}: {scoring.in_words(errors)}")
    if written.folder != folder:
        say(f"the earlier result stays in {folder}, and this incomplete one is in {written.folder}")
    if (report := written.folder / "report.html").exists():
        say(f"{'interrupted; ' if run.interrupted else ''}report: {report}")
    say(f"verdict: {run.verdict}")
    if written.failures:
        raise InputError(f"{'; '.join(written.failures)}. The other files are in {written.folder}")
    return 128 + signals[0] if run.interrupted else 0


def _advance(bar: "tqdm[NoReturn]", signals: Sized) -> bool:
    """Moves a progress bar on, and returns whether the work should go on too."""
    bar.update()
    return not signals


def _cause(run: Run) -> str:
    if run.interrupted:
        return "it was interrupted before the first"
    causes = [*map(str, run.findings), *(f"{note}." for note in run.recording.notes)]
    fallback = (
        "starting takes a second or more of images with IMU or odometry, and either texture or GPS."
    )
    return (
        f"{' '.join(causes) or fallback} It holds: {', '.join(run.recording.contents) or 'nothing'}"
    )
