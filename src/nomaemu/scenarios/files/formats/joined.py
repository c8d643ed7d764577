"""A position in one cell, as `POINT (11.4 47.3)` or `47.3, 11.4`, is split into two columns."""

import re
from collections import Counter

from nomaemu.scenarios.files import names
from nomaemu.scenarios.files.grid import SPARE_ROWS, Grid, Row
from nomaemu.scenarios.files.numbers import look_like_degrees

_NUMBER = r"([+-]?\d+(?:\.\d+)?(?:e[+-]?\d+)?)"
_WKT = re.compile(
    rf"(?:SRID=(\d+);)?\s*POINT\s*(?:ZM?|M)?\s*\(\s*{_NUMBER}\s+{_NUMBER}[^()]*\)", re.I
)
_PAIR = re.compile(rf"[(\[]?\s*{_NUMBER}°?\s*(?:[,;]\s*|\s+){_NUMBER}°?\s*[)\]]?")


def joined_position(cell: str) -> tuple[str, str] | None:
    """`1,5` and `1,030.25` are single numbers, so a bare pair needs a space or two points."""
    if point := _WKT.fullmatch(cell):
        return point[2], point[3]
    pair = _PAIR.fullmatch(cell)
    plain = cell.count(".") == 2 or cell[:1] in "([" or ", " in cell
    return (pair[1], pair[2]) if pair and plain else None


def _axes(heading: str, cells: list[str], pairs: list[tuple[str, str]]) -> tuple[str, str]:
    """WKT has x first. A bare pair in degrees has the latitude first, unless its heading
    differs."""
    if said := re.search(r"(lat|lon|lng).*(lat|lon|lng)", names.squeezed(heading)):
        return ("lat", "lon") if said[1] == "lat" else ("lon", "lat")
    degrees = look_like_degrees([(float(one), float(other)) for one, other in pairs])
    if not degrees or cells[0].startswith("[") or "xy" in names.squeezed(heading):
        return "x", "y"
    return ("lon", "lat") if _WKT.fullmatch(cells[0]) else ("lat", "lon")


def split_joined(grid: Grid, wanted: list[str]) -> None:
    """Only a grid that has no coordinate columns of its own is changed."""
    top = [row.cells for row in grid.rows[:SPARE_ROWS]]
    if any(names.names_coordinates(cells, wanted) for cells in (grid.header or [], *top)):
        return
    found = Counter(
        i for cells in top for i, cell in enumerate(cells[:100]) if joined_position(cell)
    )
    if not found:
        return
    column = found.most_common(1)[0][0]
    cells = [row.cells[column] if column < len(row.cells) else "" for row in grid.rows]
    pairs = list(map(joined_position, cells))
    first = next(index for index, pair in enumerate(pairs) if pair)
    heading = grid.header[column] if grid.header else cells[first - 1] if first else ""
    axes = _axes(heading, cells[first:], list(filter(None, pairs)))
    label = " ".join(word for word in names.words(heading) if not names.axis(word))[:40]
    headings = [
        f"{label if len(label.split()) < 4 and 'lat' not in label else ''} {axis}".strip()
        for axis in axes
    ]
    if (point := _WKT.fullmatch(cells[first])) and point[1] not in (None, "4326"):
        headings, grid.crs = list(names.GEOMETRY), f"EPSG:{point[1]}"

    def split(row: list[str], parts: list[str] | tuple[str, str]) -> list[str]:
        return [*row[:column], *parts, *row[column + 1 :]]

    rows = [
        Row(row.place, split(row.cells, pair or (cell, "")))
        for row, cell, pair in zip(grid.rows, cells, pairs, strict=True)
    ]
    if grid.header:
        grid.header = split(grid.header, headings)
    elif first:
        rows[first - 1] = Row(rows[first - 1].place, split(grid.rows[first - 1].cells, headings))
    elif axes != ("x", "y"):
        grid.header = split([""] * len(grid.rows[0].cells), headings)
    grid.rows = rows
