"""``check``: says whether a recording is usable, and what to change."""

import argparse

from vslam_observer_ros.checks.inspection import Inspection
from vslam_observer_ros.cli.common import open_input, progress, say, say_findings
from vslam_observer_ros.measurements import Calibration, Frame
from vslam_observer_ros.tracker.tracker import Tracker


def main(arguments: argparse.Namespace) -> int:
    """Runs the command."""
    recording, parameters = open_input(arguments)
    inspection, tracker = Inspection(parameters, recording.calibration_error), Tracker(parameters)
    with progress(recording.frames, "checking") as bar:
        for item in recording.measurements():
            inspection.add(item)
            if isinstance(item, Calibration):
                tracker.calibrate(item.camera)
            elif isinstance(item, Frame):
                bar.update()
                if bearings := tracker.track_or_drop(item):
                    inspection.add(bearings)

    say(f"{recording.path} holds")
    for line in recording.contents:
        say(f"  {line}")
    for name, stream in inspection.streams.items():
        say(f"{name}: {stream}")
    for reason, count in (recording.drops + tracker.drops).most_common():
        say(f"dropped {count} x {reason}")
    for note in recording.notes:
        say(f"note: {note}")
    if "GPS fixes" not in inspection.streams:
        say("note: there is no GPS, so the map will not be tied to the Earth")
    findings = inspection.findings(tracker.drops)
    say_findings(findings)
    if any(finding.mend for finding in findings):
        say("Put the indented lines in a file, and give it with --params.")
    say("not usable as it is" if findings else "usable")
    return 1 if findings else 0
