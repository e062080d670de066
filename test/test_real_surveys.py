"""Real video with no IMU, held against its own GPS."""

from dataclasses import replace

import numpy as np
import pytest

from vslam_observer_ros.geometry import geodesy
from vslam_observer_ros.health import Gps
from vslam_observer_ros.measurements import SECOND, Fix
from vslam_observer_ros.offline.run import for_recording, run_recording
from vslam_observer_ros.parameters import files
from vslam_observer_ros.pipeline.pipeline import Pipeline
from vslam_observer_ros.recordings.formats import open_recording
from vslam_observer_ros.recordings.recording import Choices
from vslam_observer_ros.trajectories import metrics


def village(data, rig=None, outage=None, log=None):
    folder = data / "village"
    parameters = files.load("", rig and folder / rig)
    choices = Choices(
        telemetry=log or folder / "flight.csv", video_start=0.0 if rig or log else None
    )
    run = run_recording(
        open_recording(folder / "flight.mp4", parameters, choices), parameters, outage
    )
    ours, theirs = metrics.associate(run.in_map, run.gps)
    return run, np.linalg.norm(ours.positions - theirs.positions, axis=1)


def test_a_survey_with_frames_seconds_apart_needs_no_option(data):
    run, errors = village(data)
    assert len(errors) > 0.97 * run.frames and errors.max() < 10.0
    assert (run.record.health["gps"] == Gps.REFUSED).mean() <= 0.02
    assert not run.findings and not run.drops
    assert run.lessons.rows["focal length (px)"].startswith("not learnt")
    assert "camera.lens_correction" not in run.lessons.parameters
    assert run.sights["attitude_sigma"][-1] > 0.05  # its depths are 11 % short


def test_one_fix_every_two_seconds_is_used(data, tmp_path):
    header, *rows = (data / "village" / "flight.csv").read_text().splitlines(keepends=True)
    (tmp_path / "thin.csv").write_text("".join([header, *rows[::10]]))
    run, errors = village(data, log=tmp_path / "thin.csv")
    assert (run.record.health["gps"] == Gps.USED).all() and not run.findings
    assert len(errors) > 0.97 * run.frames and np.median(errors) < 3.0
    assert (errors < 3.0 * run.record.health["sigma"][: len(errors)]).all()


@pytest.mark.parametrize("start", [40.0, 20.0])
def test_the_survey_flies_to_its_end_without_gps(data, start):
    run, errors = village(data, "rig.yaml", (start, 999.0))
    assert len(errors) > 0.97 * run.frames and errors.max() < 40.0
    assert (errors < 3.0 * run.record.health["sigma"][: len(errors)]).mean() >= 0.95


def test_a_drag_of_two_metres_a_second_is_refused_in_real_video(data):
    parameters = files.load("", data / "dji" / "rig.yaml")
    recording = open_recording(data / "dji" / "low.MP4", parameters, Choices())
    honest = []

    def spoil(item):
        if not isinstance(item, Fix):
            return item
        honest.append(item)
        way = 2.0 * max((item.stamp - honest[0].stamp) / SECOND - 35.0, 0.0)
        return replace(item, geodetic=geodesy.to_geodetic(np.array([way, 0, 0]), item.geodetic))

    pipeline = Pipeline(for_recording(parameters, recording))
    *_, last = pipeline.run(map(spoil, recording.measurements()))
    fix = min(honest, key=lambda fix: abs(fix.stamp - last.stamp))
    error = np.linalg.norm(geodesy.to_enu(fix.geodetic, last.origin) - last.T_map_body[:3, 3])
    assert last.health.gps is Gps.REFUSED and error < min(10.0, last.health.protection)
