"""Matching against imagery: the formats, the flights, and ground that must give no match."""

import json
import math
import sys
from dataclasses import replace

import cv2
import numpy as np
import pytest
import rasterio.shutil
from flights import assert_honest, save_bag
from rasterio.warp import Resampling, calculate_default_transform, reproject

from vslam_observer_ros.bench.imagery import CRUISE, OFFSET, across, fly_over, wrong_start
from vslam_observer_ros.cli.main import main
from vslam_observer_ros.errors import InputError
from vslam_observer_ros.health import Concern, Gps
from vslam_observer_ros.imagery.sources import Imagery
from vslam_observer_ros.measurements import Fix, GpsVelocity
from vslam_observer_ros.simulation.bad_gps import dragged
from vslam_observer_ros.simulation.bad_sensors import without
from vslam_observer_ros.simulation.orthophoto import write_orthophoto
from vslam_observer_ros.simulation.sensors import ORIGIN, Simulation

FLIGHT = replace(CRUISE, seed=3, duration=80.0)
GPS, ZOOM, HALF_WORLD = (Fix, GpsVelocity), 17, 20_037_508.342789244


@pytest.fixture(scope="module")
def flight():
    simulation = Simulation(FLIGHT)
    return simulation, list(simulation.measurements(images=False))


@pytest.fixture(scope="module")
def tif(flight, tmp_path_factory):
    write_orthophoto(flight[0], path := tmp_path_factory.mktemp("imagery") / "a.tif", OFFSET)
    return path


def held(outcome):
    return np.array([estimate.health.on_map for estimate in outcome.estimates])


def test_it_holds_the_pose_once_gps_has_gone(flight, tif):
    outcome = fly_over(tif, flight[0], without(flight[1], GPS, 30))
    assert_honest(outcome)
    assert across(outcome).max() < 6.0 and held(outcome)[outcome.seconds > 30].mean() > 0.9


def test_it_is_found_from_a_wrong_start_with_no_gps(flight, tif):
    items = without(without(flight[1], GPS), object, 45)
    outcome = fly_over(tif, flight[0], items, start=wrong_start(flight[0]))
    assert not outcome.usable[0] and outcome.usable[outcome.seconds > 35].all()
    assert (across(outcome) < 3 * outcome.sigmas)[outcome.usable].all()
    assert across(outcome, OFFSET)[-1] < 8.0


def test_a_drag_too_slow_for_the_odometry_is_refused(flight, tif):
    outcome = fly_over(tif, flight[0], dragged(flight[1], (0.35, 0.0), 25))
    assert outcome.estimates[-1].health.gps is Gps.REFUSED
    assert across(outcome).max() < 16.0 and across(outcome)[-1] < 8.0


def test_imagery_far_from_gps_is_a_tie(flight, tmp_path):
    write_orthophoto(flight[0], tmp_path / "off.tif", (30.0, 40.0))
    outcome = fly_over(tmp_path / "off.tif", flight[0], without(flight[1], object, 30))
    last = outcome.estimates[-1].health
    assert Concern.GPS_OFF_IMAGERY in last.concerns and 3 * last.sigma > 50 and last.gps is Gps.USED
    assert across(outcome).max() < 5.0


@pytest.mark.parametrize("ground", ["elsewhere", "blank"])
def test_the_wrong_imagery_gives_no_match(flight, tmp_path, ground):
    path = tmp_path / "wrong.tif"
    write_orthophoto(flight[0], path, OFFSET, Simulation(replace(FLIGHT, seed=4)).ground)
    if ground == "blank":
        with rasterio.open(path, "r+") as file:
            file.write(np.full((1, *file.shape), 128, np.uint8))
    items = without(flight[1], object, 40)
    outcome = fly_over(path, flight[0], without(items, GPS, 20))
    assert_honest(outcome)
    assert not held(outcome).any()
    lost = fly_over(path, flight[0], without(items, GPS), start=wrong_start(flight[0]))
    assert not lost.usable.any()


def warped(tif, crs, grid=None):
    with rasterio.open(tif) as file:
        transform, width, height = grid or calculate_default_transform(
            file.crs, crs, file.width, file.height, *file.bounds
        )
        pixels = np.zeros((height, width), np.uint8)
        where = {"dst_transform": transform, "dst_crs": crs, "resampling": Resampling.bilinear}
        reproject(rasterio.band(file, 1), pixels, **where)
    return pixels, transform


def as_raster(tif, path, driver, crs, dtype="uint8", bands=1):
    pixels, transform = warped(tif, crs)
    first = path.with_suffix(".first")
    with rasterio.open(
        first, "w", "GTiff", *pixels.shape[::-1], bands, crs, transform, dtype
    ) as out:
        out.write(np.stack([pixels.astype(dtype) * (1 if dtype == "uint8" else 40)] * bands))
    rasterio.shutil.copy(first, path, driver)
    return path


def as_tiles(tif, folder):
    side = 2 * HALF_WORLD / 2**ZOOM
    x = int((ORIGIN[1] / 360 + 0.5) * 2**ZOOM) - 1
    y = int((0.5 - math.asinh(math.tan(math.radians(ORIGIN[0]))) / (2 * math.pi)) * 2**ZOOM) - 1
    grid = rasterio.Affine(
        side / 256, 0, x * side - HALF_WORLD, 0, -side / 256, HALF_WORLD - y * side
    )
    pixels = warped(tif, "EPSG:3857", (grid, 768, 768))[0]
    for i, j in np.ndindex(3, 3):
        (column := folder / str(ZOOM) / str(x + i)).mkdir(parents=True, exist_ok=True)
        cv2.imwrite(str(column / f"{y + j}.png"), pixels[256 * j :, 256 * i :][:256, :256])
    return folder


@pytest.mark.parametrize(
    "convert",
    [
        lambda tif, to: as_raster(tif, to / "a.TIFF", "GTiff", "EPSG:4326", "uint16", 3),
        lambda tif, to: as_raster(tif, to / "a.mbtiles", "MBTiles", "EPSG:3857", bands=3),
        lambda tif, to: as_raster(tif, to / "a.tif", "GTiff", "EPSG:3577").parent,
        as_tiles,
    ],
    ids=["degrees in 16 bits", "MBTiles", "a folder in Albers", "tiles"],
)
def test_each_format_shows_the_same_ground(tif, tmp_path, convert):
    ours, theirs = (
        Imagery(path).window(ORIGIN, -100 - 100j, 200, 1.0).astype(np.float32)
        for path in (tif, convert(tif, tmp_path))
    )
    assert np.corrcoef(ours.ravel(), theirs.ravel())[0, 1] > 0.9
    assert math.hypot(*cv2.phaseCorrelate(ours, theirs)[0]) < 0.7


def test_imagery_is_checked_before_there_is_a_flight(tif, cli):
    status, said = cli("check", "--imagery", tif)
    assert status == 0 and "latitude -35.3" in said and "from 25 m above" in said
    assert cli("check")[0] == 1


def test_bad_imagery_is_named(tif, tmp_path, monkeypatch):
    (tmp_path / "text.tif").write_text("not a picture")
    (tmp_path / "cut.tif").write_bytes(tif.read_bytes()[:100])
    cv2.imwrite(str(tmp_path / "plain.tif"), np.ones((64, 64), np.uint8))
    (tmp_path / "empty").mkdir()
    causes = {"text.tif": "damaged", "cut.tif": "damaged", "plain.tif": "no coordinate system"}
    for name, cause in (causes | {"empty": "holds no GeoTIFF", "none": "not exist"}).items():
        with pytest.raises(InputError, match=cause):
            Imagery(tmp_path / name)
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(InputError, match="needs rasterio"):
        Imagery(tif)


def test_a_run_reports_what_the_imagery_did(tmp_path, capsys):
    simulation = Simulation(replace(FLIGHT, duration=20.0, rate=10.0, size=(320, 240)))
    write_orthophoto(simulation, tmp_path / "a.tif", OFFSET)
    bag = save_bag(tmp_path / "bag", simulation.measurements())
    assert not main(["run", str(bag), "--imagery", f"{tmp_path}/a.tif", "--out", f"{tmp_path}/o"])
    assert "0.60 m a pixel" in capsys.readouterr().out
    used = json.loads((tmp_path / "o" / "summary.json").read_text())["imagery"]
    assert used["matches"] > 5 and math.dist(used["off_gps_m"], OFFSET) < 4.0
    assert "<h2>Imagery</h2>" in (tmp_path / "o" / "report.html").read_text()
    assert "imagery" not in (tmp_path / "o" / "learnt.yaml").read_text()
