"""GeoJSON, and JSON lists or objects keyed by id."""

import json
from pathlib import Path
from typing import Any

from nomaemu.scenarios.base import ScenarioError
from nomaemu.scenarios.files.grid import MAX_COLUMNS, Grid, Row, check_size
from nomaemu.scenarios.files.names import GEOMETRY, coordinate_pairs

_SHAPES = (
    'Give GeoJSON points, a list such as [{"id": "a", "x": 1, "y": 2}], or an object keyed by id.'
)


def _parse(text: str, path: Path) -> Any:
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        entries: dict[str, Any] = {}
        for name, value in pairs:
            if name in entries:
                raise ScenarioError(f"{path}: the key {name!r} is repeated. Give each its own id.")
            entries[name] = value
        return entries

    # Numbers stay text, so that an id is kept as typed.
    decoder = json.JSONDecoder(
        object_pairs_hook=unique, parse_float=str, parse_int=str, parse_constant=str
    )
    try:
        try:
            return decoder.decode(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            return [decoder.decode(line) for line in text.split("\n") if line.strip()]
    except json.JSONDecodeError as error:
        raise ScenarioError(
            f"{path}, line {error.lineno}: not valid JSON ({error.msg}). Correct it there."
        ) from None


def _flatten(record: dict[str, Any], prefix: str = "") -> dict[str, str]:
    flat: dict[str, str] = {}
    for name, value in record.items():
        if isinstance(value, dict):
            flat |= _flatten(value, f"{prefix}{name}.")
        elif isinstance(value, list) and len(value) in (2, 3):
            flat |= _flatten(dict(zip("xyz", value, strict=False)), f"{prefix}{name}.")
        elif not isinstance(value, list):
            flat[prefix + name] = "" if value is None else str(value).strip()
    return flat


def _member(record: Any, name: str) -> Any:
    """A GeoJSON member, in any letter case."""
    entries = record.items() if isinstance(record, dict) else ()
    return next((value for key, value in entries if key.lower() == name), None)


def _feature(feature: Any, place: str, path: Path) -> dict[str, str]:
    geometry = _member(feature, "geometry")
    kind, point = str(_member(geometry, "type")).lower(), _member(geometry, "coordinates")
    if kind == "multipoint" and isinstance(point, list) and len(point) == 1:
        kind, point = "point", point[0]
    if geometry is not None and kind != "point":
        raise ScenarioError(
            f"{path}, {place}: a {kind} is not a position. Keep only Point features."
        )
    properties = _member(feature, "properties")
    record = _flatten(properties) if isinstance(properties, dict) else {}
    if isinstance(name := _member(feature, "id"), str):
        record.setdefault("id", name)
    pair = [value or "" for value in point[:2]] if isinstance(point, list) else []
    return record | dict(zip(GEOMETRY, map(str, [*pair, "", ""]), strict=False))


def _values(collection: dict[str, Any] | list[Any]) -> list[Any]:
    return list(collection.values()) if isinstance(collection, dict) else collection


def _nests(value: Any) -> bool:
    return isinstance(value, dict | list) and any(
        isinstance(item, dict | list) for item in _values(value)
    )


def _is_record(entry: Any) -> bool:
    """One thing with one position, at whatever depth, as opposed to a collection of them."""
    if not isinstance(entry, dict) or any(
        isinstance(v, list) and _nests(v) for v in entry.values()
    ):
        return False
    plain = [name for name, value in entry.items() if not isinstance(value, dict | list)]
    return bool(plain) or len(coordinate_pairs(list(_flatten(entry))[:MAX_COLUMNS])) == 1


def _unwrap(document: Any, path: Path) -> Any:
    """The collection inside wrappers such as {"version": 1, "devices": [...]}."""
    while isinstance(document, dict):
        plain = [name for name, value in document.items() if not isinstance(value, dict | list)]
        if coordinate_pairs(plain[:MAX_COLUMNS]):
            return [document]
        held = {name: v for name, v in document.items() if _nests(v) and not _is_record(v)}
        if not held:
            break
        if len(held) > 1:
            raise ScenarioError(
                f"{path} holds several collections ({', '.join(list(held)[:5])}). Keep one a file."
            )
        document = next(iter(held.values()))
    return document


def read_json(text: str, path: Path, limit: int) -> Grid:
    try:
        return _read(_parse(text, path), path, limit)
    except RecursionError:
        raise ScenarioError(f"{path} is nested too deeply. {_SHAPES}") from None


def _read(document: Any, path: Path, limit: int) -> Grid:
    features = _member(document, "features")
    if str(_member(document, "type")).lower() == "feature":
        features = [document]
    elif isinstance(document, list) and any(_member(entry, "geometry") for entry in document[:10]):
        features = document
    if isinstance(features, list):
        check_size(path, len(features), limit)
        places = [f"feature {number}" for number in range(1, len(features) + 1)]
        records = [
            _feature(entry, place, path) for entry, place in zip(features, places, strict=True)
        ]
        grid = _tabulate(places, records, "GeoJSON", path)
        crs = _member(_member(_member(document, "crs"), "properties"), "name")
        if isinstance(crs, str) and not crs.endswith(("CRS84", ":4326")):
            grid.crs = crs
        return grid

    collection = _unwrap(document, path)
    if not isinstance(collection, dict | list):
        raise ScenarioError(f"{path} holds no positions. {_SHAPES}")
    check_size(path, len(collection), limit)
    keyed = isinstance(collection, dict)
    names = list(collection) if keyed else range(1, len(collection) + 1)
    places = [f"entry {name!r}" for name in names]
    entries = _values(collection)
    if all(isinstance(entry, list) for entry in entries):
        rows = [
            Row(place, [str(name)] * keyed + ["" if cell is None else str(cell) for cell in entry])
            for place, name, entry in zip(places, names, entries, strict=True)
        ]
        for row in (row for row in rows if len(row.cells) <= keyed):
            raise ScenarioError(f"{path}, {row.place}: its position is missing. Give x and y.")
        pairs = keyed and all(len(row.cells) == 3 for row in rows)
        return Grid(rows, "JSON", ["id", "x", "y"] if pairs else None, exact_numbers=True)
    records = []
    for place, name, entry in zip(places, names, entries, strict=True):
        if not isinstance(entry, dict):
            raise ScenarioError(f"{path}, {place}: this is not a position. {_SHAPES}")
        flat = _flatten(entry)
        if keyed:
            flat = {"id": str(name)} | {
                k if k.lower() != "id" else "inner id": v for k, v in flat.items()
            }
        records.append(flat)
    return _tabulate(places, records, "JSON", path)


def _tabulate(places: list[str], records: list[dict[str, str]], kind: str, path: Path) -> Grid:
    header = list(dict.fromkeys(name for record in records for name in record))
    if len(header) > MAX_COLUMNS:
        raise ScenarioError(f"{path} has over {MAX_COLUMNS:,} different fields. {_SHAPES}")
    rows = [
        Row(place, [record.get(name, "") for name in header])
        for place, record in zip(places, records, strict=True)
    ]
    return Grid(rows, kind, header, exact_numbers=True)
