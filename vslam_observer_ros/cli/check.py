"""``check``: says whether a recording is usable, and what to change."""

import argparse
import math
from importlib.util import find_spec

from vslam_observer_ros.checks.finding import Finding
from vslam_observer_ros.checks.gimbal import GIMBAL
from vslam_observer_ros.checks.timing import CAMERA_OFFSET
from vslam_observer_ros.cli.common import open_input, progress, say, say_findings
from vslam_observer_ros.egomotion.camera.priors import LENS_SIGMAS
from vslam_observer_ros.errors import InputError
from vslam_observer_ros.files.text import user_path
from vslam_observer_ros.geometry.lens import SCALE
from vslam_observer_ros.mapping.imagery.search import COARSEST
from vslam_observer_ros.mapping.imagery.sources import Imagery
from vslam_observer_ros.offline.run import Run, failures, run_recording

_FAILURES = 2
_STRAINED = 3.0 * LENS_SIGMAS[SCALE]  # further than the filter expects to move the focal length
# A wrong focal length passes for each of these faults of the rig.
_MISLEADING = {"flow and gyro disagree", "camera mount wrong", CAMERA_OFFSET, GIMBAL}


def main(arguments: argparse.Namespace) -> int:
    """Runs the command. Some faults show only in the estimate, so it makes one."""
    if arguments.recording is None:
        if not arguments.imagery:
            raise InputError("give a recording to check, or --imagery")
        imagery = Imagery(user_path(arguments.imagery))
        say(f"the imagery has {imagery}")
        say(f"it is fine enough from {imagery.resolution / COARSEST:.0f} m above the ground")
        for note in imagery.notes:
            say(f"note: {note}")
        return 0
    recording, parameters = open_input(arguments)
    # A faulty rig makes the estimator fail again and again, which is slow and tells no more.
    for most in (_FAILURES, math.inf):
        with progress(recording.frames, "checking") as bar:
            run = run_recording(recording, parameters, None, lambda: bar.update() or True, most)
        if not run.rig_is_sound or failures(run.drops) < most:
            break
    run.findings = _wrong_lens(run) or run.findings

    say(f"{recording.path} holds")
    for line in recording.contents:
        say(f"  {line}")
    for name, stream in run.streams.items():
        say(f"{name}: {stream}")
    for reason, count in run.drops.most_common():
        say(f"dropped {count} x {reason}")
    for note in recording.notes:
        say(f"note: {note}")
    if "GPS fixes" not in run.streams and run.origin is None:
        say("note: there is no GPS, so the map will not be tied to the Earth")
    say_findings(run.findings)
    if any(finding.mend for finding in run.findings):
        say("Put the indented lines in a file, and give it with --params.")
    say("not usable as it is" if run.findings else "usable")
    return 1 if run.findings else 0


def _wrong_lens(run: Run) -> list[Finding]:
    """Calibrates the rig if the estimate has suffered, or has moved the focal length far."""
    unexplained = run.rig_is_sound or all(f.name in _MISLEADING for f in run.findings)
    learnt = run.lessons.parameters.get("camera.lens_correction", [0.0])[SCALE]
    given = (run.parameters.camera.lens_correction or [0.0])[SCALE]
    suspect = run.record.findings() or (run.mode == "inertial" and abs(learnt - given) > _STRAINED)
    if not (run.camera and unexplained and suspect and find_spec("gtsam")):
        return []
    from vslam_observer_ros.offline.calibrating import check_focal_length, tracks

    with progress(run.recording.frames, "calibrating") as bar:
        items = tracks(run.recording.measurements(), run.parameters, bar.update)
        return check_focal_length(items, run.parameters, run.camera.fx / math.exp(given))
