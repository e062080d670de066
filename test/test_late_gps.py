"""A pose from before the first fix says that it is not on the Earth, and is not put there."""

import csv
import json
from xml.etree import ElementTree

import numpy as np
import pytest
from flights import measurements

from vslam_observer_ros import Fix, InputError, Pipeline, load_parameters, open_recording
from vslam_observer_ros.geometry import geodesy
from vslam_observer_ros.messages import estimates
from vslam_observer_ros.simulation.bad_sensors import without
from vslam_observer_ros.simulation.campaign import GPS

WORDS = "not yet on the Earth"


def test_python_and_the_health_message_say_so_until_the_first_fix():
    pipeline = Pipeline()
    poses = list(pipeline.run(without(measurements(duration=7.0), GPS, 0, 5)))
    assert poses[0].origin is None and poses[-1].origin is not None
    for pose in poses:
        assert (WORDS in pose.health.reason) == (pose.origin is None)
        assert (WORDS in estimates.health(pose)["message"]) == (pose.origin is None)
    with pytest.raises(InputError, match=WORDS):
        pipeline.locate(poses[5], 160, 120)


def test_the_results_of_a_real_flight_put_no_pose_in_a_wrong_place(cli, data, tmp_path):
    video, out = data / "dji" / "high.MP4", tmp_path / "out"
    cli(
        "run",
        video,
        "--params",
        video.with_name("rig.yaml"),
        "--gps-outage",
        "0:30",
        "--out",
        out,
        "--no-smooth",
    )
    with (out / "health.csv").open() as file:
        rows = list(csv.DictReader(file))
    early = [row for row in rows if WORDS in row["reason"]]
    assert len(early) > 10 and early == [row for row in rows if row["gps"] == "absent"]

    summary = json.loads((out / "summary.json").read_text())
    assert summary["errors"]["gps"]["worst_unfitted_m"] < 25.0
    origin = np.array(list(summary["origin"].values()))
    rig = load_parameters(video.with_name("rig.yaml"))
    fixes = [m.geodetic for m in open_recording(video, rig) if isinstance(m, Fix)]
    flown = geodesy.to_enu(np.array(fixes), origin)[:, :2]
    features = json.loads((out / "track.geojson").read_text())["features"]
    in_geojson = [point for each in features for point in each["geometry"]["coordinates"]]
    lines = ElementTree.parse(out / "track.kml").iterfind(".//{*}coordinates")
    in_kml = [point.split(",") for line in lines for point in line.text.split()]
    assert min(each["properties"]["start"] for each in features) > float(early[-1]["stamp"])
    assert len(in_geojson) == len(in_kml) > 20
    for longitude, latitude, *_ in in_geojson + in_kml:
        place = geodesy.to_enu(np.array([latitude, longitude, origin[2]], float), origin)
        assert np.hypot(*(flown - place[:2]).T).min() < 25.0

    status, printed = cli("locate", out, early[-1]["stamp"], 480, 270)
    assert status != 0 and WORDS in printed
