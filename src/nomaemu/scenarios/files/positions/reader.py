"""Reads a position file. No row is dropped, added, rescaled or moved without a word."""

import contextlib
import gzip
import re
import zlib
from pathlib import Path

from nomaemu.scenarios.base import ScenarioError
from nomaemu.scenarios.files import names
from nomaemu.scenarios.files.formats import foreign, json_logs
from nomaemu.scenarios.files.formats.delimited import read_delimited
from nomaemu.scenarios.files.formats.gis import gis_files, read_gis
from nomaemu.scenarios.files.formats.joined import split_joined
from nomaemu.scenarios.files.formats.json_positions import read_json
from nomaemu.scenarios.files.formats.workbook import read_workbook
from nomaemu.scenarios.files.grid import Grid, Row
from nomaemu.scenarios.files.logs.records import read_records
from nomaemu.scenarios.files.logs.roles import Log
from nomaemu.scenarios.files.positions import columns
from nomaemu.scenarios.files.positions.coordinates import SiteReader
from nomaemu.scenarios.files.text import MAX_BYTES, decode_text, read_bytes, unzipped
from nomaemu.scenarios.schema import Placement
from nomaemu.scenarios.sites.places import Sites


def located_nodes(log: Log, role: str) -> dict[str, list[str]]:
    """A network server's devices or stations, each with its last known latitude and longitude."""
    records = log.records
    if records.header != json_logs.HEADER or (found := log.nodes(role, None)) is None:
        return {}
    first = json_logs.HEADER.index("lat" if role == "device" else "gateway_lat")
    places = {name: ["", ""] for name in found[0]}
    for number, row in zip(found[1].tolist(), records.rows, strict=True):
        if number >= 0 and row[first]:
            places[found[0][number]] = list(row[first : first + 2])
    return places


def _export_grid(path: Path, name: str) -> Grid | None:
    """The positions in a log of uplinks, or None for any other file."""
    with contextlib.suppress(OSError, EOFError, zlib.error), path.open("rb") as file:
        head = (gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file).read(
            1 << 16
        )
        if not re.search(rb'"(uplink_message|rxInfo)"', head):
            return None
        role = "device" if name == "devices" else "station"
        places = located_nodes(Log(read_records(path), None, f"{name}.columns"), role)
        rows = [Row(f"{role} {node!r}", [node, *place]) for node, place in places.items()]
        return (
            Grid(rows, "a network server's messages", ["id", "lat", "lon"], exact_numbers=True)
            if rows
            else None
        )
    return None


def _read_grid(data: bytes, path: Path, table: Placement, limit: int) -> tuple[Grid, bool]:
    """The file's rows, and whether its encoding was only guessed."""
    wanted = columns.wanted_headings(table.columns)
    if files := gis_files(data, path, table.encoding):
        return read_gis(files, path, table.sheet, limit), False
    if data.startswith(b"PK\x03\x04"):
        return read_workbook(
            data, path, table.sheet, lambda cells: names.names_coordinates(cells, wanted), limit
        ), False
    text = decode_text(data, path, table.encoding)
    head = "".join(text.text[:200].split())
    if head.startswith(("{", "[[", "[{", "[]")) or path.suffix.lower().endswith("json"):
        grid = read_json(text.text, path, table.sheet, wanted, limit)
    else:
        foreign.refuse_by_content(text.text, path)
        grid = read_delimited(text.text, path, table.separator, wanted, limit)
    grid.description += f", {text.encoding}"
    return grid, text.guessed


def read_positions(path: Path, table: Placement, name: str, limit: int, version: int) -> Sites:
    """`name` is the scenario table that points at the file.

    A scenario of an earlier `version` keeps its ids, and in format 1 some doubts are only warnings.
    """
    asks, plain = version > 1, version < 3 or table.columns or table.sheet
    try:
        export = None if plain else _export_grid(path, name)
        data = b"" if export else unzipped(read_bytes(path, MAX_BYTES), path, MAX_BYTES)
    except ScenarioError as error:
        raise ScenarioError(f"{name}.path: {error}") from None
    try:
        grid, guessed = (export, False) if export else _read_grid(data, path, table, limit)
        split_joined(grid, columns.wanted_headings(table.columns))
        columns.drop_numbered_header(grid, table.header, path, asks=asks)
        columns.split_header(grid, table.columns, path)
        if not plain and grid.header and "eui" not in grid.header:
            euis = [
                each for each in grid.header if names.role_of(each) and each.lower().endswith("eui")
            ]
            grid.header = [
                "eui" if [each] == euis[:1] and names.squeezed(each) not in names.ID_NAMES else each
                for each in grid.header
            ]
        if len(grid.rows) > limit:
            raise ScenarioError(f"{path} has {len(grid.rows):,} rows; the limit is {limit:,}.")
        sites = SiteReader(grid, table, path, name, asks=asks).sites()
    except ScenarioError as error:
        raise foreign.better_named(error, path) from None
    if guessed and (odd := next((entry for entry in sites.ids if not entry.isascii()), None)):
        sites.warnings.append(
            f"{path} is not UTF-8 and was read as Western European. If the id {odd!r} looks "
            f"wrong, set {name}.encoding."
        )
    return sites
