"""The results that a GIS opens. Each names what its heights are measured from."""

import json
from itertools import pairwise
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from vslam_observer_ros.files.writing import rgb, write_text
from vslam_observer_ros.geometry import geodesy
from vslam_observer_ros.geometry.arrays import Array
from vslam_observer_ros.health import Gps
from vslam_observer_ros.measurements import SECOND
from vslam_observer_ros.offline.run import Run
from vslam_observer_ros.offline.verdict import STATES
from vslam_observer_ros.recordings.recording import Datum

_TRACK_POINTS = 5000
_LAS_STEP = 0.001  # metres


def write_geojson(path: Path, run: Run, origin: Array) -> None:
    """Writes a line for each stretch of one health. GeoJSON's heights are above the ellipsoid."""
    name, datum, features = _name(run), run.recording.datum, []
    for points, properties in _stretches(run, origin):
        line = {
            "type": "LineString",
            "coordinates": points[:, : 2 + (datum is Datum.ELLIPSOID)].tolist(),
        }
        properties |= {"name": name, "heights": points[:, 2].tolist(), "height_datum": datum.value}
        features.append({"type": "Feature", "properties": properties, "geometry": line})
    write_text(path, json.dumps({"type": "FeatureCollection", "features": features}))


def write_kml(path: Path, run: Run, origin: Array) -> None:
    """Writes the same lines as KML, whose heights are above the sea."""
    name, datum = _name(run), run.recording.datum
    kml = ElementTree.Element("kml", xmlns="http://www.opengis.net/kml/2.2")
    document = ElementTree.SubElement(kml, "Document")
    for points, properties in _stretches(run, origin):
        placemark = ElementTree.SubElement(document, "Placemark")
        ElementTree.SubElement(placemark, "name").text = name
        text = f"{properties['state']}; heights are above {datum.value}"
        ElementTree.SubElement(placemark, "description").text = text
        element = ElementTree.SubElement(placemark, "LineString")
        mode = "absolute" if datum is Datum.SEA_LEVEL else "clampToGround"
        ElementTree.SubElement(element, "altitudeMode").text = mode
        text = " ".join(",".join(map(str, point)) for point in points.tolist())
        ElementTree.SubElement(element, "coordinates").text = text
    text = ElementTree.tostring(kml, "unicode")
    write_text(path, f'<?xml version="1.0" encoding="UTF-8"?>\n{text}')


def _name(run: Run) -> str:
    return "".join(c if c.isprintable() else "?" for c in run.recording.path.resolve().name)


def _stretches(run: Run, origin: Array) -> list[tuple[Array, dict[str, Any]]]:
    """Longitudes, latitudes and heights, with what holds of them. None crosses the antimeridian."""
    health, stamps = run.record.health, (run.in_map.stamps + run.to_image_stamps) / SECOND
    points = geodesy.to_geodetic(run.in_map.positions, origin)[:, [1, 0, 2]].round(8)
    crosses = np.abs(np.diff(points[:, 0])) > 180.0
    changes = (np.diff(health["state"]) != 0) | (np.diff(health["gps"]) != 0) | crosses
    step, stretches = len(points) // _TRACK_POINTS + 1, []
    lost = run.record.lost | run.record.off_the_earth
    changes |= np.diff(lost)
    for first, end in pairwise([0, *(np.flatnonzero(changes) + 1).tolist(), len(points)]):
        joins = end < len(points) and not crosses[end - 1] and not lost[end]
        picked = [*range(first, end - 1 + joins, step), end - 1 + joins]
        if not lost[first] and len(picked) > 1:
            properties = {
                "start": stamps[first],
                "end": stamps[picked[-1]],
                "state": STATES[health["state"][first]].value,
                "gps": Gps(health["gps"][first]).name.lower(),
                "sigma_m": round(float(health["sigma"][first:end].max()), 2),
            }
            stretches.append((points[picked], properties))
    return stretches


def write_las(path: Path, run: Run, origin: Array) -> None:
    """The map in the UTM zone of its origin."""
    import laspy
    import pyproj

    crs = pyproj.CRS(geodesy.utm_zone(origin))
    places = geodesy.to_geodetic(np.vstack([np.zeros(3), run.points.positions]), origin)
    x, y = pyproj.Transformer.from_crs("EPSG:4326", crs).transform(places[:, 0], places[:, 1])
    header = laspy.LasHeader(version="1.4", point_format=7)
    header.offsets, header.scales = np.round([x[0], y[0], origin[2]]), np.full(3, _LAS_STEP)
    # LAS 1.4 asks for the first version of WKT, and laspy's add_crs writes the second.
    header.vlrs.append(laspy.vlrs.known.WktCoordinateSystemVlr(crs.to_wkt("WKT1_GDAL")))
    header.global_encoding.wkt = True
    datum = f"heights are above {run.recording.datum.value}".encode()
    header.vlrs.append(laspy.VLR("vslam_observer", 1, "height datum", datum))
    cloud = laspy.LasData(header)
    cloud.x, cloud.y, cloud.z = x[1:], y[1:], places[1:, 2]
    cloud.red, cloud.green, cloud.blue = 257 * rgb(run.points.colours).T.astype(np.uint16)
    cloud.return_number = cloud.number_of_returns = np.ones(len(x) - 1, np.uint8)
    cloud.write(path)
