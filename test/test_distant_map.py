"""A stored map of another site is named at the first fix, and spoils no result."""

import json
from pathlib import Path

import numpy as np
import pytest
from flights import measurements, save_bag, tracked

from vslam_observer_ros.geometry import geodesy
from vslam_observer_ros.mapping.recognition.stored import read_map, write_map
from vslam_observer_ros.measurements import Fix, GpsVelocity
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.parameters.values import updated
from vslam_observer_ros.pipeline.pipeline import Pipeline
from vslam_observer_ros.simulation.bad_sensors import without
from vslam_observer_ros.simulation.sensors import ORIGIN

FAR, NEAR = (47.4, 8.5, 420.0), ORIGIN + (0.45, 0.0, 0.0)


def map_at(origin, folder):
    stored = read_map(Path(__file__).parent / "released" / "4e0bfa0" / "run", 9)
    stored.origin = np.array(origin)
    write_map(folder / "site.npz", stored)
    return folder / "site.npz"


@pytest.mark.parametrize(
    ("origin", "said", "kept"),
    [(ORIGIN + (0.01, 0, 0), "", True), (NEAR, "50 km", True), (FAR, "is not used", False)],
)
@pytest.mark.parametrize("gps_from", [0.0, 3.0])
def test_it_is_named_by_the_first_pose_on_the_earth(tmp_path, origin, said, kept, gps_from):
    pipeline = Pipeline(updated(Parameters(), {"map.load": str(map_at(origin, tmp_path))}))
    items = without(tracked(duration=5.0), (Fix, GpsVelocity), -1.0, gps_from)
    first = next(estimate for estimate in pipeline.run(items) if estimate.origin is not None)
    warning = pipeline.observer.mapping.warning
    assert said in warning and bool(said) == bool(warning)
    assert np.array_equal(first.origin, origin) == kept
    place = geodesy.to_geodetic(first.T_map_body[:3, 3], first.origin)
    fixes = [item.geodetic for item in items if isinstance(item, Fix)]
    assert min(geodesy.rough_distance(place, fix) for fix in fixes) < 10.0


def test_a_run_with_a_map_of_another_continent_is_as_one_without(cli, tmp_path):
    bag = save_bag(tmp_path / "bag", measurements(duration=5.0))
    status, said = cli("run", bag, "--map", map_at(FAR, tmp_path), "--out", tmp_path / "a")
    assert status == 0 and "warning: the stored map lies" in said
    assert "first GPS fix" in json.loads((tmp_path / "a" / "summary.json").read_text())["notes"][-1]
    assert cli("run", bag, "--out", tmp_path / "b")[0] == 0
    for name in ("trajectory.tum", "map.ply", "map.las"):
        assert (tmp_path / "a" / name).read_bytes() == (tmp_path / "b" / name).read_bytes()
