"""GeoJSON: every kind of point in RFC 7946."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from nomaemu.scenarios.base import ScenarioError

_POINT_HOLDERS = ("featurecollection", "feature", "point", "multipoint", "geometrycollection")
_SHAPES = ("linestring", "multilinestring", "polygon", "multipolygon")


def member(record: Any, name: str) -> Any:
    """A member in any letter case."""
    entries = record.items() if isinstance(record, dict) else ()
    return next((value for key, value in entries if key.lower() == name), None)


def kind_of(value: Any) -> str | None:
    """The GeoJSON type of a value that has the members of one."""
    kind = str(member(value, "type")).lower()
    if isinstance(member(value, "features"), list):
        return "featurecollection"
    if kind == "feature" or kind_of_geometry(member(value, "geometry")):
        return "feature"
    return kind_of_geometry(value)


def kind_of_geometry(value: Any) -> str | None:
    kind = str(member(value, "type")).lower()
    held = member(value, "coordinates") is not None or member(value, "geometries") is not None
    return kind if held and kind in (*_POINT_HOLDERS, *_SHAPES) else None


def points_of(geometry: Any, place: str, path: Path) -> Iterator[list[str]]:
    """Each point's x and y. A feature with no geometry has one point, which is empty."""
    kind, held = str(member(geometry, "type")).lower(), member(geometry, "coordinates")
    if kind == "geometrycollection" and isinstance(parts := member(geometry, "geometries"), list):
        for part in parts or [None]:
            yield from points_of(part, place, path)
    elif geometry is None or kind in ("point", "multipoint"):
        for point in held if kind == "multipoint" and isinstance(held, list) and held else [held]:
            pair = [str(value or "") for value in point[:2]] if isinstance(point, list) else []
            yield [*pair, "", ""][:2]
    else:
        raise ScenarioError(f"{path}, {place}: a {kind} is not a position. Keep only points.")


def crs_of(document: Any) -> str | None:
    """The map grid that an older file names, if it is not plain degrees."""
    crs = member(member(member(document, "crs"), "properties"), "name")
    if isinstance(crs, str) and re.search(r"[+=\[{]", crs):  # A definition can name other files.
        raise ScenarioError(
            f'the crs {crs[:40]!r} is no code. Replace it with one such as "EPSG:25830".'
        )
    return crs if isinstance(crs, str) and not crs.endswith(("CRS84", ":4326")) else None
