"""JSON: lists, objects keyed by id, tables by column and GeoJSON, in any wrapper."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from nomaemu.scenarios.base import ScenarioError
from nomaemu.scenarios.files.choices import as_setting
from nomaemu.scenarios.files.formats import geojson
from nomaemu.scenarios.files.grid import MAX_COLUMNS, Grid, Row, check_size, point_records, tabulate
from nomaemu.scenarios.files.names import coordinate_pairs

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
            return list(_lines(text, decoder, path))
    except json.JSONDecodeError as error:
        raise _invalid(path, error.lineno, error) from None


def _invalid(path: Path, line: int, error: json.JSONDecodeError) -> ScenarioError:
    return ScenarioError(f"{path}, line {line}: not valid JSON ({error.msg}). Correct it there.")


def _lines(text: str, decoder: json.JSONDecoder, path: Path) -> Iterator[Any]:
    for number, line in enumerate(text.split("\n"), start=1):
        try:
            if line := line.strip().lstrip("\x1e"):
                yield decoder.decode(line)
        except json.JSONDecodeError as error:
            raise _invalid(path, number, error) from None


def _flatten(record: dict[str, Any], prefix: str = "") -> dict[str, str]:
    """A heading for each plain value. Of a list of records it takes the first."""
    flat: dict[str, str] = {}
    for name, value in record.items():
        if geojson.kind_of_geometry(value) == "point":
            point = geojson.member(value, "coordinates")
            value = (
                dict(zip(("lon", "lat"), point, strict=False)) if isinstance(point, list) else {}
            )
        elif isinstance(value, list) and value and isinstance(value[0], dict):
            value = value[0]
        elif isinstance(value, list) and len(value) in (2, 3) and not _nests(value):
            value = dict(zip("xyz", value, strict=False))
        if isinstance(value, dict):
            flat |= _flatten(value, f"{prefix}{name}.")
        elif not isinstance(value, list):
            flat[prefix + name] = "" if value is None else str(value).strip()
    return flat


def _pairs(record: dict[str, Any]) -> list[dict[str, int]]:
    return coordinate_pairs(list(_flatten(record))[:MAX_COLUMNS])


def _values(collection: dict[str, Any] | list[Any]) -> list[Any]:
    return list(collection.values()) if isinstance(collection, dict) else collection


def _nests(value: Any) -> bool:
    return isinstance(value, dict | list) and any(
        isinstance(item, dict | list) for item in _values(value)
    )


def _positions_in(value: Any) -> int:
    """How many of a collection's first few entries hold a position."""
    if not isinstance(value, dict | list) or geojson.kind_of_geometry(value) == "point":
        return 0
    return sum(
        bool(_pairs(entry) or geojson.kind_of(entry))
        if isinstance(entry, dict)
        else isinstance(entry, list) and len(entry) in (2, 3) and not _nests(entry)
        for entry in _values(value)[:20]
    )


def _inner_collections(record: Any) -> Iterator[tuple[str, Any]]:
    """The names and values of the collections of several positions inside a record."""
    for name, value in record.items() if isinstance(record, dict) else ():
        if _positions_in(value) > 1:
            yield name, value
        else:
            yield from _inner_collections(value[0] if isinstance(value, list) and value else value)


def _named(value: Any, name: str) -> Iterator[Any]:
    """Every value under that key, at any depth."""
    for key, inner in value.items() if isinstance(value, dict) else ():
        if key.casefold() == name.casefold() and isinstance(inner, dict | list):
            yield inner
        else:
            yield from _named(inner, name)
    for inner in value if isinstance(value, list) else ():
        yield from _named(inner, name)


def _as_records(document: dict[str, Any]) -> list[dict[str, Any]] | None:
    """The rows of a table that is stored by column, as pandas does, or as `columns` and `data`."""
    columns, data = document.get("columns"), document.get("data")
    if (
        isinstance(columns, list)
        and isinstance(data, list)
        and all(isinstance(r, list) for r in data)
    ):
        labels = document.get("index") or range(len(data))
        records = [dict(zip(map(str, columns), row, strict=False)) for row in data]
    else:
        table = {n: v for n, v in document.items() if isinstance(v, dict | list) and not _nests(v)}
        if not coordinate_pairs(list(table)[:MAX_COLUMNS]):
            return None
        cells = {n: v if isinstance(v, dict) else dict(enumerate(v)) for n, v in table.items()}
        labels = list(dict.fromkeys(label for column in cells.values() for label in column))
        records = [{name: column.get(label) for name, column in cells.items()} for label in labels]
    if not isinstance(labels, list) or all(str(label).isdigit() for label in labels):
        return records
    return [{"label": label} | record for label, record in zip(labels, records, strict=False)]


def _unwrap(document: Any, path: Path, warnings: list[str]) -> Any:
    """The collection inside wrappers such as {"version": 1, "devices": [...]}."""
    while isinstance(document, dict) and not geojson.kind_of(document):
        if records := _as_records(document):
            return records
        plain = [name for name, value in document.items() if not isinstance(value, dict | list)]
        own = coordinate_pairs(plain[:MAX_COLUMNS])
        held = {
            name: value
            for name, value in document.items()
            if _nests(value) and (isinstance(value, list) or not _is_one_thing(value))
        }
        held = {name: v for name, v in held.items() if _positions_in(v)} or ({} if own else held)
        if not held:
            return [document] if own or (plain and _pairs(document)) else document
        if len(held) > 1:
            choices = " or ".join(f"sheet = {json.dumps(name)}" for name in list(held)[:5])
            raise ScenarioError(f"{path} holds several collections. Choose one with {choices}.")
        ((name, document),) = held.items()
        if own:
            left = " and ".join(plain[index] for index in own[0].values())
            warnings.append(f"{path}: the positions are those in {name!r}; {left} are not one.")
    return document


def _is_one_thing(record: dict[str, Any]) -> bool:
    if geojson.kind_of(record):
        return geojson.kind_of(record) != "featurecollection"
    if next(_inner_collections({"": record}), None) or any(
        isinstance(v, list) and _nests(v) for v in record.values()
    ):
        return False
    return (
        any(not isinstance(value, dict | list) for value in record.values())
        or len(_pairs(record)) == 1
    )


def read_json(text: str, path: Path, sheet: str | None, wanted: list[str], limit: int) -> Grid:
    """`sheet` names the key that holds the positions, where the file has several."""
    warnings: list[str] = []
    try:
        document = _parse(text, path)
        if sheet is not None and (parts := list(_named(document, sheet))):
            joined = all(isinstance(part, list) for part in parts)
            merged = [entry for part in parts for entry in _values(part)]
            document = merged if joined or len(parts) > 1 else parts[0]
        elif sheet is not None:
            raise ScenarioError(f"{path} has no collection {sheet!r}. Correct or remove sheet.")
        grid = _read(_unwrap(document, path, warnings), path, wanted, limit)
    except RecursionError:
        raise ScenarioError(f"{path} is nested too deeply. {_SHAPES}") from None
    grid.warnings += warnings
    return grid


def _read_features(features: list[Any], path: Path, limit: int) -> Grid:
    places: list[str] = []
    records: list[dict[str, str]] = []
    for number, feature in enumerate(features, start=1):
        bare = geojson.kind_of_geometry(feature)
        properties, name = geojson.member(feature, "properties"), geojson.member(feature, "id")
        record = _flatten(properties) if isinstance(properties, dict) else {}
        if properties is None and isinstance(feature, dict) and not bare:
            record = _flatten(
                {k: v for k, v in feature.items() if k.lower() not in ("geometry", "type", "bbox")}
            )
        if isinstance(name, str):
            record.setdefault("id", name)
        geometry = feature if bare else geojson.member(feature, "geometry")
        points = list(geojson.points_of(geometry, f"feature {number}", path))
        records += point_records(record, points)
        places += [f"feature {number}"] * len(points)
        check_size(path, len(records), limit)
    description = "GeoJSON"
    if len(records) > len(features):
        description += f", {len(features):,} feature(s) with several points among them"
    return tabulate(places, records, description, path)


def _read(collection: Any, path: Path, wanted: list[str], limit: int) -> Grid:
    kind = geojson.kind_of(collection)
    if kind or (isinstance(collection, list) and any(map(geojson.kind_of, collection[:10]))):
        features = (
            geojson.member(collection, "features") if kind == "featurecollection" else collection
        )
        grid = _read_features(features if isinstance(features, list) else [features], path, limit)
        grid.crs = geojson.crs_of(collection)
        return grid
    if not isinstance(collection, dict | list):
        raise ScenarioError(f"{path} holds no positions. {_SHAPES}")
    check_size(path, len(collection), limit)
    keyed = isinstance(collection, dict)
    names = list(collection) if keyed else range(1, len(collection) + 1)
    places = [f"entry {name!r}" for name in names]
    entries = _values(collection)
    if all(isinstance(entry, list) for entry in entries):
        rows = []
        for place, name, entry in zip(places, names, entries, strict=True):
            if not entry:
                raise ScenarioError(f"{path}, {place}: its position is missing. Give x and y.")
            cells = ["" if cell is None else str(cell) for cell in entry]
            rows.append(Row(place, [str(name), *cells] if keyed else cells))
        pairs = keyed and all(len(row.cells) == 3 for row in rows)
        return Grid(rows, "JSON", ["id", "x", "y"] if pairs else None, exact_numbers=True)
    records = []
    for place, name, entry in zip(places, names, entries, strict=True):
        if not isinstance(entry, dict):
            raise ScenarioError(f"{path}, {place}: this is not a position. {_SHAPES}")
        flat = _flatten(entry)
        if not wanted and _nests(entry) and (inner := next(_inner_collections(entry), None)):
            first = "".join(
                f", or to take one for each entry {as_setting(pair, list(flat))}"
                for pair in _pairs(entry)[:1]
            )
            raise ScenarioError(
                f"{path}, {place}: its {inner[0]!r} holds several positions. To make each of those "
                f"a node set sheet = {json.dumps(inner[0])}{first}."
            )
        if keyed:
            flat = {"id": str(name)} | {
                k if k.lower() != "id" else "inner id": v for k, v in flat.items()
            }
        records.append(flat)
    return tabulate(places, records, "JSON", path)
