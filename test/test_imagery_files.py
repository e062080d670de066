"""Imagery as users have it: each format shows the same ground, and the rest is named."""

import math
import shutil
import socket
import subprocess
import sys
import threading
from dataclasses import replace

import cv2
import numpy as np
import pytest
import rasterio.shutil
from flights import measurements, save_bag
from rasterio.control import GroundControlPoint
from rasterio.warp import Resampling, calculate_default_transform, reproject

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.mapping.imagery.opening import opened
from vslam_observer_ros.mapping.imagery.sources import Imagery
from vslam_observer_ros.simulation.known_ground import CRUISE
from vslam_observer_ros.simulation.orthophoto import write_orthophoto
from vslam_observer_ros.simulation.sensors import ORIGIN, Simulation

HALF_WORLD, UTM = 20_037_508.342789244, "EPSG:32755"
pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


@pytest.fixture(scope="module")
def tif(tmp_path_factory):
    """A square of 360 m about the origin."""
    folder = tmp_path_factory.mktemp("imagery")
    simulation = Simulation(replace(CRUISE, seed=3, duration=2.0, texels=1024))
    write_orthophoto(simulation, folder / "wide.tif", (0.0, 0.0), route=np.zeros((1, 3)))
    with rasterio.open(folder / "wide.tif") as file:
        pixels = file.read(window=((450, 1050), (450, 1050)))
        grid = file.transform * rasterio.Affine.translation(450, 450)
    return save(folder / "a.tif", pixels, grid)


def load(path):
    with rasterio.open(path) as file:
        return file.read(), file.transform


def save(path, bands, grid, crs=UTM, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    size = bands.shape[::-1]
    with rasterio.open(path, "w", "GTiff", *size, crs, grid, bands.dtype, **options) as file:
        file.write(bands)
    return path


def warped(tif, crs, grid=None):
    with rasterio.open(tif) as file:
        transform, width, height = grid or calculate_default_transform(
            file.crs, crs, file.width, file.height, *file.bounds
        )
        pixels = np.zeros((height, width), np.uint8)
        where = {"dst_transform": transform, "dst_crs": crs, "resampling": Resampling.bilinear}
        reproject(rasterio.band(file, 1), pixels, **where)
    return pixels, transform


def as_raster(tif, path, driver, crs=UTM, dtype="uint8", bands=1, **options):
    pixels, grid = warped(tif, crs)
    pixels = np.stack([pixels.astype(dtype) * (1 if dtype == "uint8" else 40)] * bands)
    first = save(path.with_name(".first.tif"), pixels, grid, crs)
    rasterio.shutil.copy(first, path, driver, **options)
    return path


def as_tiles(tif, folder, zoom=17, count=3, from_south=False):
    side = 2 * HALF_WORLD / 2**zoom
    north = math.asinh(math.tan(math.radians(ORIGIN[0]))) / (2 * math.pi)
    x, y = (int(share * 2**zoom) - count // 2 for share in (ORIGIN[1] / 360 + 0.5, 0.5 - north))
    grid = rasterio.Affine(
        side / 256, 0, x * side - HALF_WORLD, 0, -side / 256, HALF_WORLD - y * side
    )
    pixels = warped(tif, "EPSG:3857", (grid, 256 * count, 256 * count))[0]
    for i, j in np.ndindex(count, count):
        (column := folder / str(zoom) / str(x + i)).mkdir(parents=True, exist_ok=True)
        row = 2**zoom - 1 - (y + j) if from_south else y + j
        cv2.imwrite(str(column / f"{row}.png"), pixels[256 * j :, 256 * i :][:256, :256])
    return folder


def with_world_file(tif, path, crs=UTM):
    (pixels,), grid = load(tif)
    cv2.imwrite(str(path), pixels)
    lines = grid.a, 0, 0, grid.e, grid.c + grid.a / 2, grid.f + grid.e / 2
    path.with_suffix(f".{path.suffix[1]}{path.suffix[-1]}w").write_text(
        "".join(f"{value}\n" for value in lines)
    )
    if crs:
        wkt = rasterio.crs.CRS.from_string(crs).to_wkt(version="WKT1_ESRI")
        path.with_suffix(".prj").write_text(wkt)
    return path


def with_control_points(tif, to):
    pixels, grid = load(tif)
    corners = (0, 0), (0, 600), (600, 0), (600, 600)
    points = [GroundControlPoint(row, column, *grid * (column, row)) for row, column in corners]
    return save(to / "a.tif", pixels, None, gcps=points)


def with_two_layers(tif, to):
    pixels, grid = load(tif)
    for k, name in enumerate(("west", "east")):
        shift = rasterio.Affine.translation(298 * k, 0)
        half = save(to / "half.tif", pixels[..., 298 * k :][..., :302], grid * shift)
        rasterio.shutil.copy(half, to / "a.gpkg", "GPKG", raster_table=name, append_subdataset=k)
    return to / "a.gpkg"


def vrt(path, source):
    path.write_text(
        f'<VRTDataset rasterXSize="600" rasterYSize="600"><SRS>{UTM}</SRS>'
        "<GeoTransform>681600, 1, 0, 6092100, 0, -1</GeoTransform>"
        '<VRTRasterBand dataType="Byte" band="1"><SimpleSource>'
        f'<SourceFilename relativeToVRT="1">{source}</SourceFilename>'
        "</SimpleSource></VRTRasterBand></VRTDataset>"
    )
    return path


def window(path, resolution=1.0):
    side = round(200 / resolution)
    whole = Imagery(path).window(ORIGIN, -100 - 100j, side, resolution)
    return whole[2:-2, 2:-2].astype(np.float32)


def assert_same_ground(tif, path, resolution=1.0):
    ours, theirs = window(tif, resolution), window(path, resolution)
    assert (theirs > 0).mean() > 0.98
    assert np.corrcoef(ours[theirs > 0], theirs[theirs > 0])[0, 1] > 0.9
    assert math.hypot(*cv2.phaseCorrelate(ours, theirs)[0]) * resolution < 0.7


FORMATS = {
    "16 bits": lambda tif, to: as_raster(tif, to / "a.TIFF", "GTiff", "EPSG:4326", "uint16", 3),
    "MBTiles": lambda tif, to: as_raster(tif, to / "a.mbtiles", "MBTiles", "EPSG:3857", bands=3),
    "a folder in Albers": lambda tif, to: as_raster(tif, to / "a.tif", "GTiff", "EPSG:3577").parent,
    "JPEG 2000": lambda tif, to: as_raster(tif, to / "a.jp2", "JP2OpenJPEG", bands=3),
    "VRT": lambda tif, to: as_raster(tif, to / "a.vrt", "VRT"),
    "GeoPackage": lambda tif, to: as_raster(tif, to / "a.gpkg", "GPKG", bands=3),
    "GeoPackage of two layers": with_two_layers,
    "ERDAS": lambda tif, to: as_raster(tif, to / "a.img", "HFA"),
    "PNG with .aux.xml": lambda tif, to: as_raster(tif, to / "a.png", "PNG").parent,
    "JPEG with a world file": lambda tif, to: with_world_file(tif, to / "a.jpg").parent,
    "TIFF with a world file": lambda tif, to: with_world_file(tif, to / "a.tif"),
    "control points": with_control_points,
    "tiles": as_tiles,
}


@pytest.mark.parametrize("name", FORMATS)
def test_each_format_shows_the_same_ground(tif, tmp_path, name):
    path = FORMATS[name](tif, tmp_path)
    assert_same_ground(tif, path)
    assert not Imagery(path).notes


@pytest.mark.parametrize(
    "flags", [[], ["--xyz"], ["-p", "geodetic"]], ids=["TMS", "XYZ", "degrees"]
)
def test_tiles_from_gdal2tiles(tif, tmp_path, flags):
    if not (program := shutil.which("gdal2tiles.py") or shutil.which("gdal2tiles")):
        pytest.skip("needs GDAL's tools")
    command = [program, "-q", "-w", "none", "-z", "14-17", *flags, tif, tmp_path]
    subprocess.run(command, check=True, env={"PATH": "/usr/bin"})
    if "geodetic" in flags:
        with pytest.raises(InputError, match="Web Mercator"):
            Imagery(tmp_path)
    else:
        assert_same_ground(tif, tmp_path)


def test_a_fine_zoom_over_part_of_the_area(tif, tmp_path):
    as_tiles(tif, as_tiles(tif, tmp_path), zoom=19, count=1)
    for resolution in (0.5, 1.0):
        assert_same_ground(tif, tmp_path, resolution)


def test_a_coarse_zoom_over_part_of_the_area(tif, tmp_path):
    as_tiles(tif, as_tiles(tif, tmp_path, count=1), zoom=18, count=5)
    assert_same_ground(tif, tmp_path)


def test_an_opendronemap_project(tif, tmp_path):
    pixels, grid = load(tif)
    finer, hills = grid * rasterio.Affine.scale(0.9), np.indices(pixels.shape).sum(0) % 200 + 1
    save(tmp_path / "odm_dem" / "dsm.tif", np.float32(hills), finer)
    save(tmp_path / "odm_meshing" / "heights.tif", np.int16(hills), finer)
    shaded = save(tmp_path / "odm_dem" / "dtm.hillshade.tif", np.uint8(hills), finer)
    (as_tiles(shaded, tmp_path / "dsm_tiles", 18, from_south=True) / "tilemapresource.xml").touch()
    tiles = as_tiles(tif, tmp_path / "orthophoto_tiles", from_south=True)
    (tiles / "tilemapresource.xml").write_text('<TileSets profile="mercator"/>')
    rgba = np.concatenate([pixels] * 3 + [np.full_like(pixels, 255)])
    save(tmp_path / "odm_orthophoto" / "odm_orthophoto.tif", rgba, grid, alpha="yes")
    (tmp_path / "images").mkdir()
    for k in range(8):
        cv2.imwrite(str(tmp_path / "images" / f"DJI_{k}.JPG"), pixels[0])
    assert np.array_equal(window(tmp_path), window(tif))
    photos, heights = Imagery(tmp_path).notes
    assert "DJI_4.JPG and 3 more: each has no coordinate system" in photos
    assert all(name in heights for name in ("dsm.tif", "dsm_tiles", "heights.tif", "elevation"))
    assert_same_ground(tif, tiles)
    assert "elevation model" in Imagery(tmp_path / "odm_dem" / "dsm.tif").notes[0]


@pytest.mark.parametrize(
    ("collar", "dtype", "options"),
    [
        (255, "uint8", {}),
        (255, "uint8", {"compress": "jpeg"}),
        (2, "uint8", {}),
        (65535, "uint16", {}),
    ],
)
def test_files_that_overlap_with_collars(tif, tmp_path, collar, dtype, options):
    pixels, grid = load(tif)
    rows, columns = np.indices(pixels.shape[1:])
    for name, inside in (("a", rows + columns < 620), ("b", rows + columns > 580)):
        padded = np.where(inside, pixels.astype(dtype), collar).astype(dtype)
        save(tmp_path / f"{name}.tif", padded, grid, **options)
    assert_same_ground(tif, tmp_path)


def test_a_white_roof_is_not_a_collar(tif, tmp_path):
    pixels, grid = load(tif)
    pixels[:, 280:320, 280:320] = 255
    assert window(save(tmp_path / "a.tif", pixels, grid))[100, 100] == 255


def test_stray_files_are_named_and_do_no_harm(tif, tmp_path, cli):
    shutil.copy(tif, tmp_path)
    (tmp_path / "empty.tif").touch()
    (tmp_path / "cut.tif").write_bytes(tif.read_bytes()[:9000])
    (tmp_path / "notes.txt").write_text("flown on Tuesday")
    with_world_file(tif, tmp_path / "no_system.png", crs=None)
    assert np.array_equal(window(tmp_path), window(tif))
    status, said = cli("check", "--imagery", tmp_path)
    assert status == 0 and "latitude -35.3" in said and "from 25 m above" in said
    assert all(name in said for name in ("empty.tif", "cut.tif", "notes.txt", "no_system.png"))
    assert "put a .prj file beside it" in said and cli("check")[0] == 1


def test_a_damaged_tile_leaves_only_a_hole(tif, tmp_path):
    tiles = sorted(as_tiles(tif, tmp_path).glob("*/*/*"))
    for tile in tiles[:4] + tiles[5:]:
        tile.write_bytes(b"")
    assert 0.2 < (window(tmp_path) > 0).mean() < 1.0


def test_bad_imagery_is_named(tif, tmp_path, monkeypatch):
    (tmp_path / "text.tif").write_text("not a picture")
    (tmp_path / "cut.tif").write_bytes(tif.read_bytes()[:100])
    cv2.imwrite(str(tmp_path / "plain.tif"), np.ones((64, 64), np.uint8))
    (tmp_path / "empty").mkdir()
    vrt(tmp_path / "moved.vrt", "gone.tif")
    vrt(tmp_path / "loop.vrt", "loop.vrt")
    causes = {"text.tif": "damaged", "cut.tif": "damaged", "plain.tif": "no coordinate system"}
    causes |= {"moved.vrt": "gone.tif cannot be read", "loop.vrt": "damaged"}
    for name, cause in (causes | {"empty": "holds no GeoTIFF", "none": "not exist"}).items():
        with pytest.raises(InputError, match=cause):
            Imagery(tmp_path / name)
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(InputError, match="needs rasterio"):
        Imagery(tif)


@pytest.fixture
def server():
    """The URL of a server of our own on loopback, and the connections that it has had."""
    calls = []

    def serve():
        while True:
            try:
                connection, caller = listener.accept()
            except OSError:
                return
            calls.append(caller)
            connection.close()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, daemon=True).start()
        yield f"http://127.0.0.1:{listener.getsockname()[1]}", calls
        listener.shutdown(socket.SHUT_RDWR)


def test_no_link_to_a_network_is_followed(tif, tmp_path, server, monkeypatch):
    url, calls = server
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    service = (
        f'<GDAL_WMS><Service name="TMS"><ServerUrl>{url}/${{z}}/${{x}}/${{y}}.png</ServerUrl>'
        "</Service><DataWindow><UpperLeftX>-2e7</UpperLeftX><UpperLeftY>2e7</UpperLeftY>"
        "<LowerRightX>2e7</LowerRightX><LowerRightY>-2e7</LowerRightY><TileLevel>1</TileLevel>"
        "</DataWindow><Projection>EPSG:3857</Projection></GDAL_WMS>"
    )
    (tmp_path / "service.xml").write_text(service)
    (tmp_path / "service.tif").write_text(service)
    (tmp_path / "wmts.xml").write_text(
        f"<GDAL_WMTS><GetCapabilitiesUrl>{url}/wmts</GetCapabilitiesUrl></GDAL_WMTS>"
    )
    sources = f"{url}/a.tif", f"/vsicurl/{url}/a.tif", "service.xml", "0.vrt"
    for k, source in enumerate(sources):
        vrt(tmp_path / f"{k}.vrt", source)
    refused = [*tmp_path.iterdir(), shutil.copy(tif, tmp_path / "overviews.tif")]
    (tmp_path / "overviews.tif.ovr").write_text(service)
    for path in refused:
        with pytest.raises(InputError, match=r"without a network|points at a URL"):
            window(path, 4.0)
    shutil.copy(tif, tmp_path / "sound.tif")
    assert np.array_equal(window(tmp_path, 4.0), window(tif, 4.0)) and not calls
    with pytest.raises(rasterio.errors.RasterioIOError):  # GDAL by itself does call the server
        load(tmp_path / "service.xml")
    assert calls


def test_a_link_in_a_pictures_metadata_is_not_followed(tif, tmp_path, server, monkeypatch):
    url, calls = server
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    for link in (f"{url}/a.tif", f"/vsicurl/{url}/a.tif"):
        with rasterio.open(shutil.copy(tif, tmp_path / "a.tif"), "r+") as file:
            file.update_tags(ns="OVERVIEWS", OVERVIEW_FILE=link)
        with pytest.raises(InputError, match="overviews"):
            window(tmp_path / "a.tif", 4.0)
    assert not calls


def test_gdal_cannot_follow_a_link_that_was_not_checked(tmp_path, server, monkeypatch):
    url, calls = server
    monkeypatch.setenv("no_proxy", "")
    monkeypatch.setenv("NO_PROXY", "")
    for link in (f"{url}/a.tif", f"/vsicurl/{url}/a.tif"):
        with pytest.raises(InputError), opened(vrt(tmp_path / "a.vrt", link)) as dataset:
            dataset.read()
    assert not calls


@pytest.mark.parametrize("where", ["covers", "other hemisphere", "hole"])
def test_imagery_that_never_covers_the_flight_is_a_finding(tif, tmp_path, cli, where):
    bag = save_bag(tmp_path / "bag", measurements(duration=10.0))
    pixels, grid = load(tif)
    path = {
        "covers": lambda: tif,
        "other hemisphere": lambda: as_tiles(tif, tmp_path / "tiles", from_south=True),
        "hole": lambda: save(tmp_path / "a.tif", 0 * pixels, grid),
    }[where]()
    status, said = cli("check", bag, "--imagery", path)
    found = "FAULT imagery is elsewhere" in said and "latitude -35.3" in said and status == 1
    assert found == (where != "covers")
    assert ("tilemapresource.xml" in said) == (where == "other hemisphere")
