"""KML, KMZ, GPX, GeoPackage, shapefiles and Esri JSON, through pyogrio.

GDAL can be led to a URL or to other files, so it gets only a private copy of a file whose opening
bytes show it to be one of these.
"""

import importlib.util
import io
import re
import struct
import tempfile
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import Any

from nomaemu.scenarios.base import ScenarioError
from nomaemu.scenarios.explain import suggest
from nomaemu.scenarios.files.grid import Grid, check_size, point_records, tabulate
from nomaemu.scenarios.files.text import MAX_BYTES, decode_text, read_bytes

_NAMES = {
    ".kml": "KML",
    ".gpx": "GPX",
    ".gpkg": "GeoPackage",
    ".shp": "a shapefile",
    ".json": "Esri JSON",
}
_SIDE_SUFFIXES = (".shx", ".dbf", ".prj", ".cpg")
_XML_ROOT = re.compile(r"\s*(?:<\?.*?\?>\s*|<!--.*?-->\s*)*<(?:\w+:)?(kml|gpx)\b", re.S | re.I)
_POINT, _MULTIPOINT, _COLLECTION = 1, 4, 7


def side_files(path: Path) -> list[Path]:
    """The files that belong to a shapefile."""
    if path.suffix.lower() != ".shp":
        return []
    spellings = (path.with_suffix(case) for end in _SIDE_SUFFIXES for case in (end, end.upper()))
    return [side for side in spellings if side.is_file()]


def _from_archive(data: bytes, path: Path, encoding: str | None) -> dict[str, bytes]:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            entries = [e for e in archive.infolist() if not e.filename.startswith("__MACOSX")]
            mains = [e for e in entries if e.filename.lower().endswith((".kml", ".shp"))]
            if len(mains) > 1:
                raise ScenarioError(f"{path} holds {len(mains)} maps. Unpack it, and name one.")
            stem = mains[0].filename[:-4] if mains else None
            parts = {e.filename[-4:].lower(): e for e in entries if e.filename[:-4] == stem}
            if sum(entry.file_size for entry in parts.values()) > MAX_BYTES:
                raise ScenarioError(
                    f"{path} unpacks to over {MAX_BYTES >> 20} MiB, the limit. Keep less."
                )
            files = {suffix: archive.read(entry) for suffix, entry in parts.items()}
    except (zipfile.BadZipFile, OSError, RuntimeError, EOFError, zlib.error):
        return {}
    main = files.get(".kml") or files.get(".shp") or b""
    sides = {suffix: files[suffix] for suffix in _SIDE_SUFFIXES if suffix in files}
    found = {} if main.startswith(b"PK") else gis_files(main, path, encoding)
    return found and sides | found


def gis_files(data: bytes, path: Path, encoding: str | None) -> dict[str, bytes]:
    """The content by suffix, with the main file last, or nothing for any other format."""
    if data.startswith(b"PK\x03\x04"):
        return _from_archive(data, path, encoding)
    if data.startswith(b"SQLite format 3\0") and data[68:70] == b"GP":
        return {".gpkg": data}
    if data.startswith(b"\0\0\x27\x0a"):
        sides = {side.suffix.lower(): read_bytes(side, MAX_BYTES) for side in side_files(path)}
        return sides | {".shp": data}
    opening = data[:16].lstrip(b"\0\xef\xbb\xbf\xfe\xff \t\r\n")[:1]
    text = decode_text(data, path, encoding).text if opening in (b"<", b"{", b"") else ""
    if root := _XML_ROOT.match(text[:5000]):
        body = text[text.rindex("<", 0, root.end()) :]
        return {f".{root[1].lower()}": f'<?xml version="1.0" encoding="UTF-8"?>\n{body}'.encode()}
    if '"features"' in text and re.search(r'"(spatialReference|geometryType)"\s*:', text):
        return {".json": text.encode()}
    return {}


def _points(wkb: bytes | None) -> list[list[str]]:
    """The points of a flat geometry in GDAL's binary form, or none if it has any other shape."""
    if wkb is None:
        return [["", ""]]
    order = "<" if wkb[0] else ">"
    kind, count = struct.unpack_from(f"{order}II", wkb, 1)
    if kind in (_MULTIPOINT, _COLLECTION) and len(wkb) == 9 + 21 * count:
        return [point for start in range(9, len(wkb), 21) for point in _points(wkb[start:][:21])]
    return [list(map(repr, struct.unpack_from(f"{order}dd", wkb, 5)))] if kind == _POINT else []


def _text(value: Any) -> str:
    whole = isinstance(value, float) and value.is_integer()
    return "" if value is None or value != value else str(int(value) if whole else value).strip()


def _read_layers(file: Path, path: Path, sheet: str | None, limit: int) -> Grid:
    import pyogrio

    # GDAL picks its driver by the content, and some for JSON fetch URLs or read other files.
    source = f"ESRIJSON:{file}" if file.suffix == ".json" else file
    layers = [str(name) for name, _ in pyogrio.list_layers(source)]
    if sheet is not None:
        if not (chosen := [name for name in layers if name.casefold() == sheet.casefold()]):
            raise ScenarioError(f"{path} has no layer {sheet!r}. {suggest(sheet, layers)}")
        layers = chosen
    elif file.suffix == ".gpx":
        layers = [name for name in layers if not name.endswith("_points")]
    places: list[str] = []
    records: list[dict[str, str]] = []
    systems: dict[str, str | None] = {}
    others = 0
    for layer in layers:
        meta, _, shapes, fields = pyogrio.raw.read(
            source, layer=layer, force_2d=True, max_features=limit + 200
        )
        rows = zip(*(field.tolist() for field in fields), strict=True) if len(fields) else None
        for number, wkb in enumerate(() if shapes is None else shapes, start=1):
            record = dict(zip(meta["fields"], map(_text, next(rows)), strict=True)) if rows else {}
            points = _points(wkb)
            others += not points
            records += point_records({name: text for name, text in record.items() if text}, points)
            place = f"feature {number} of {layer!r}" if len(layers) > 1 else f"feature {number}"
            places += [place] * len(points)
            if points:
                systems[layer] = meta["crs"]
        check_size(path, len(records), limit)
    if len(systems) > 1 and file.suffix == ".gpkg":
        choices = " or ".join(f'sheet = "{name}"' for name in systems)
        raise ScenarioError(
            f"{path} has {len(systems)} layers of points. Choose one with {choices}."
        )
    grid = tabulate(places, records, _NAMES[file.suffix].removeprefix("a "), path)
    crs = next(iter(systems.values()), None)
    if crs is None and grid.header:  # Nothing says that these are degrees.
        grid.header = [name.replace("geometry.", "map.") for name in grid.header]
    grid.crs = None if crs == "EPSG:4326" else crs
    if others:
        grid.warnings.append(
            f"{path}: {others:,} line(s) or area(s) are not positions, and were left out."
        )
    return grid


def read_gis(files: dict[str, bytes], path: Path, sheet: str | None, limit: int) -> Grid:
    suffix = list(files)[-1]
    if importlib.util.find_spec("pyogrio") is None:
        raise ScenarioError(
            f"{path} is {_NAMES[suffix]}, which needs the extra nomaemu[gis]. In the nomaemu "
            "checkout, run: pip install '.[gis]'"
        )
    if suffix == ".shp" and not {".shx", ".dbf"} <= files.keys():
        raise ScenarioError(f"{path} is a shapefile. Put its .shx, .dbf and .prj files beside it.")
    if any(re.search(b"<OGR|gdal_streamed_alg", content) for content in files.values()):
        raise ScenarioError(f"{path} points to other data sources. Export the points themselves.")
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About styles and field types, which hold no position.
        for end, content in files.items():
            Path(folder, f"positions{end}").write_bytes(content)
        try:
            return _read_layers(Path(folder, f"positions{suffix}"), path, sheet, limit)
        except ScenarioError:
            raise
        except (RuntimeError, ValueError, struct.error) as error:
            reason = str(error).replace(f"{folder}/", "")[:150]
            raise ScenarioError(
                f"{path} is not readable as {_NAMES[suffix]} ({reason}). Export it again, or as "
                "CSV."
            ) from None
