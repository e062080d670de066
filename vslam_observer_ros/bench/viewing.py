"""What the report and the bag add to the CPU time of a run."""

import time
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile

import cv2

from vslam_observer_ros.bench.common import Setup, table
from vslam_observer_ros.files.writing import write_text
from vslam_observer_ros.measurements import Bearings, Estimate, Fix
from vslam_observer_ros.offline.flight_bag import FILE_NAME, FlightBag
from vslam_observer_ros.offline.report.album import Album
from vslam_observer_ros.offline.report.page import render
from vslam_observer_ros.offline.results import summarise
from vslam_observer_ros.offline.run import Viewer, run_recording
from vslam_observer_ros.offline.smoothing import smooth
from vslam_observer_ros.parameters import files
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.parameters.values import updated
from vslam_observer_ros.pipeline.pipeline import Pipeline
from vslam_observer_ros.recordings.bag_writer import write_bag
from vslam_observer_ros.recordings.formats import open_recording
from vslam_observer_ros.recordings.recording import Choices
from vslam_observer_ros.simulation.scenario import Scenario
from vslam_observer_ros.simulation.sensors import Simulation

_REAL = {
    "GoPro Karma, 12 s at 30 Hz": ("karma/karma.mp4", "karma/telemetry.csv"),
    "DJI Air 3, 118 s at 1 Hz": ("dji/low.MP4", "dji/low.SRT"),
}


class _Timed:
    """Counts the CPU time of a viewer."""

    def __init__(self, viewer: Viewer) -> None:
        self._viewer, self.seconds = viewer, 0.0

    def add(self, item: Bearings | Estimate | Fix, pipeline: Pipeline) -> None:
        start = time.thread_time()
        self._viewer.add(item, pipeline)
        self.seconds += time.thread_time() - start

    def clear(self) -> None:
        self._viewer.clear()


def _measure(path: Path, parameters: Parameters, log: Path | None, out: Path) -> list[float]:
    start, recording = time.process_time(), open_recording(path, parameters, Choices(telemetry=log))
    with TemporaryFile(buffering=0) as spool:
        album, bag = Album(recording.frames), FlightBag(spool)
        timed = _Timed(album), _Timed(bag)
        smooth(run := run_recording(recording, parameters, viewers=timed))
        solved = time.process_time()
        write_text(page := out / "report.html", render(run, summarise(run, None), None, album))
        rendered = time.process_time()
        bag.write(out / FILE_NAME, run)
        added = (
            timed[0].seconds + rendered - solved,
            timed[1].seconds + time.process_time() - rendered,
        )
    alone = solved - start - sum(each.seconds for each in timed)
    sizes = (file.stat().st_size / 1e6 for file in (page, out / FILE_NAME))
    return [alone, *(100.0 * seconds / alone for seconds in added), *sizes]


def viewing(setup: Setup) -> str:
    """What the report and the bag cost.

    Each recording is run once, with the solve of the whole flight. The CPU time that goes into
    `report.html` and into `flight.mcap`, during the run and after it, is given as a share of the
    rest. Python's start is not counted, so the shares of a whole command are a little smaller.
    """
    cv2.setNumThreads(1)
    with TemporaryDirectory() as folder:
        out, simulation = Path(folder), Simulation(Scenario(seed=setup.seeds[0]))
        write_bag(out / "bag", simulation.arrivals())
        rows = [["Simulated, 100 s at 30 Hz", *_measure(out / "bag", Parameters(), None, out)]]
        for name, (video, log) in _REAL.items():
            if (path := setup.data / video).exists():
                lens = {"camera.calibration": str(path.with_name("camera.yaml"))}
                parameters = updated(files.load("", path.with_name("rig.yaml")), lens)
                rows.append([name, *_measure(path, parameters, setup.data / log, out)])
    shares, sizes = ("Report adds (%)", "Bag adds (%)"), ("Report (MB)", "Bag (MB)")
    return table(["Recording", "CPU of the run (s)", *shares, *sizes], rows)
