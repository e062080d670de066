"""Opens pictures with GDAL, which must neither reach a network nor unpack without limit."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from vslam_observer_ros.errors import InputError

_MAX_BLOCK_BYTES = 256 << 20  # of the tile or strip that a format unpacks at once
_MAX_SEQUENTIAL_PIXELS = 250_000_000
_MAX_VRT_BYTES = 32 << 20
_SEQUENTIAL = {"JPEG", "PNG", "GIF", "BIGGIF", "WEBP"}  # decoded from the top for every window
_CONVERT = "convert it with `gdal_translate -of COG`"
# These drivers are clients of a service, or follow links that are not checked here.
_LINKING = {
    "DAAS", "DERIVED", "EEDAI", "GDALG", "GTI", "HTTP", "JPIPKAK", "KMLSUPEROVERLAY", "MRF", "NGW",
    "OGCAPI", "PLMOSAIC", "PostGISRaster", "STACIT", "STACTA", "WCS", "WMS", "WMTS",
}  # fmt: skip
_NO_PROXY = "none://none"  # curl gives up on this scheme before it looks up a name
_OPTIONS = {
    "GDAL_CACHEMAX": 32 << 20,  # bytes
    "GDAL_VRT_ENABLE_PYTHON": "NO",
    # A link in any other format fails on these.
    "CPL_VSIL_CURL_ALLOWED_FILENAME": "none",
    "GDAL_HTTP_PROXY": _NO_PROXY,
    "GDAL_HTTPS_PROXY": _NO_PROXY,
}


@contextmanager
def opened(name: Path) -> Iterator[Any]:
    """Gives rasterio's dataset for a file that has passed :func:`check_links`, or a layer of it."""
    import rasterio
    from rasterio._err import CPLE_BaseError

    errors = rasterio.errors.RasterioError, CPLE_BaseError, OSError, ValueError
    with warnings.catch_warnings(), rasterio.Env(**_OPTIONS) as gdal:
        warnings.simplefilter("ignore")
        try:
            dataset = rasterio.DatasetReader(name, driver=[*gdal.drivers().keys() - _LINKING])
        except errors:
            raise InputError(
                f"{name} is damaged, or is not a picture that GDAL reads without a network"
            ) from None
        try:
            with dataset:
                _check_size(dataset, name)
                if dataset.get_tag_item("OVERVIEW_FILE", "OVERVIEWS"):
                    raise InputError(f"{name} links to its overviews; {_CONVERT}")
                yield dataset
        except errors as error:
            cause = " ".join(str(error.__cause__ or error).split())
            raise InputError(f"{name} is damaged: {cause}") from None


def _check_size(dataset: Any, name: Path) -> None:
    if dataset.driver in _SEQUENTIAL and dataset.width * dataset.height > _MAX_SEQUENTIAL_PIXELS:
        raise InputError(
            f"{name} is over the limit of {_MAX_SEQUENTIAL_PIXELS // 10**6} megapixels for a "
            f"{dataset.driver}; {_CONVERT}"
        )
    blocks = zip(dataset.block_shapes, dataset.dtypes, strict=True)
    unpacked = sum(rows * columns * np.dtype(kind).itemsize for (rows, columns), kind in blocks)
    if unpacked > _MAX_BLOCK_BYTES:
        raise InputError(
            f"{name} is stored in blocks over the limit of {_MAX_BLOCK_BYTES >> 20} MiB; {_CONVERT}"
        )


def check_links(path: Path) -> None:
    """Refuses a file unless every picture that GDAL would open with it is a sound local file.

    GDAL opens the sources of a VRT, and the overviews and masks beside a file, with any driver.
    """
    waiting, seen = [path], set()
    while waiting:
        if (file := waiting.pop()).resolve() in seen:
            continue
        seen.add(file.resolve())
        try:
            waiting += [*_sources(file), *_sidecars(file)]
            if file != path:
                with opened(file.absolute()):
                    pass
        except InputError as error:
            message = error if file == path else f"{path} needs another file, and {error}"
            raise InputError(message) from None


def _sidecars(path: Path) -> list[Path]:
    beside = (Path(f"{path}.{end}") for end in ("ovr", "OVR", "msk", "MSK"))
    return [file for file in beside if file.exists()]


def _sources(path: Path) -> list[Path]:
    """Lists the files that a VRT is made from. Other formats have none."""
    try:
        with path.open("rb") as file:
            if b"<VRTDataset" not in file.read(4096):
                return []
        if path.stat().st_size > _MAX_VRT_BYTES:
            raise InputError(f"{path} is over the limit of {_MAX_VRT_BYTES >> 20} MiB for a VRT")
        root = ElementTree.parse(path).getroot()
    except (OSError, ElementTree.ParseError) as error:
        raise InputError(f"{path} cannot be read: {getattr(error, 'strerror', error)}") from None
    sources = []
    for element in (element for part in root if part.tag != "Metadata" for element in part.iter()):
        text = element.text or ""
        if any("://" in value or "/vsi" in value for value in (text, *element.attrib.values())):
            raise InputError(f"{path} points at a URL or an archive; give it plain local files")
        if element.tag.lower() in ("sourcefilename", "sourcedataset"):
            is_relative = element.get("relativeToVRT", "0") != "0"
            sources.append(path.resolve().parent / text if is_relative else Path(text))
    return sources
