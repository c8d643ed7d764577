"""The one reader of logs and link tables: text, a workbook or JSON, as columns under headings."""

import csv
import io
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from nomaemu.protocol.messages import F64, I64
from nomaemu.scenarios.base import ScenarioError
from nomaemu.scenarios.files import names, numbers
from nomaemu.scenarios.files.formats import json_logs
from nomaemu.scenarios.files.formats.delimited import (
    check_quotes,
    declared_separator,
    split_rows,
    trim,
)
from nomaemu.scenarios.files.formats.workbook import read_workbook
from nomaemu.scenarios.files.grid import SPARE_ROWS, Row, check_size
from nomaemu.scenarios.files.text import MAX_LOG_BYTES, decode_text, read_bytes, unescape, unzipped

MAX_ROWS = 2_000_000


@dataclass
class Records:
    """`place` names a row for an error. The rows of one JSON record share their `origin`."""

    path: Path
    description: str
    header: list[str]
    rows: Sequence[Sequence[str]]
    place: Callable[[int], str]
    separator: str = ""
    origin: I64 | None = None
    warnings: list[str] = field(default_factory=list)

    def fault(self, row: int, text: str) -> ScenarioError:
        return ScenarioError(f"{self.path}, {self.place(row)}: {text}")

    def texts(self, column: int, most: int | None = None) -> list[str]:
        return [row[column].strip() for row in (self.rows[:most] if most else self.rows)]

    def distinct(self, column: int) -> tuple[list[str], I64]:
        """The column's texts, each once, and which of them each row has."""
        known: dict[str, int] = {}
        which = [known.setdefault(row[column], len(known)) for row in self.rows]
        return [unescape(trim(text)) for text in known], np.array(which, np.int64)

    def numbers(self, column: int) -> F64:
        """NaN stands for whatever is not a number."""
        texts = self.texts(column)
        try:
            if "_" not in "".join(texts):
                return np.array(list(map(float, texts)))
        except ValueError:
            pass
        texts, which = self.distinct(column)
        marks = numbers.possible_marks(texts)
        if len(marks) > 1 and self.separator != ";":
            text = next(text for text in texts if "," in text)
            raise ScenarioError(
                f"{self.path}: the comma in {text!r} could mark decimals or thousands. Save the "
                "numbers with a decimal point and without thousands separators."
            )
        values: F64 = np.array([numbers.parse_number(text, marks[-1]) for text in texts], float)
        return values[which]

    def only(self, rows: I64) -> "Records":
        origin = None if self.origin is None else self.origin[rows]
        kept = [self.rows[row] for row in rows.tolist()]
        return replace(self, rows=kept, place=lambda row: self.place(rows[row]), origin=origin)


def first_where(marked: NDArray[np.bool_]) -> int | None:
    return int(marked.argmax()) if marked.any() else None


def _likeness(cells: list[str], below: list[str], wanted: Collection[str]) -> tuple[int, int, int]:
    """How much a row looks like the header of the row below it."""
    if len(cells) < 2 or cells[0].startswith("{"):  # A line of JSON opens a k7 file.
        return 0, 0, 0
    known = sum(
        bool(names.role_of(cell) or names.axis(cell)) or names.squeezed(cell) in wanted
        for cell in cells[:1000]
    )
    if not known and any(map(numbers.is_numeric, cells[:1000])):
        return 0, 0, 0
    fits = (
        len(below) > 1 and not any(below[len(cells) :]) and any(re.search(r"\d", c) for c in below)
    )
    return fits + min(known, 2), len(below) == len(cells), known


def _find_header(rows: list[list[str]], wanted: Collection[str]) -> tuple[tuple[int, ...], int]:
    """The likeness of the likeliest of the rows, and its place."""
    filled = [index for index, cells in enumerate(rows) if any(cells)]
    below = [rows[index] for index in filled[1:]] + [[]]
    found = [
        (_likeness(rows[i], cells, wanted), i) for i, cells in zip(filled, below, strict=False)
    ]
    return max(found, key=lambda each: each[0], default=((0,), 0))


def _table(records: Records) -> Records:
    """Leaves out empty rows, comments and repeats of the header, and fills up short rows."""
    header, rows, width = records.header, records.rows, len(records.header)
    openings = {header[0], ""}
    odd = [
        index
        for index, row in enumerate(rows)
        if len(row) != width or row[0].strip() in openings or row[0][0] in "#\ufeff"
    ]
    kept = np.ones(len(rows), bool)
    for index in odd:
        cells = list(map(trim, rows[index]))
        kept[index] = any(cells) and cells != header and not f"{cells[0]} ".startswith("# ")
        least = width if records.separator == " " else 2 if records.separator else 1
        if kept[index] and (any(cells[width:]) or len(cells) < least):
            raise records.fault(
                index,
                f"{len(cells)} cells under {width} headings. Fill in what is missing, and quote "
                "any cell that holds the separator.",
            )
        rows[index] = cells + [""] * (width - len(cells))  # type: ignore[index]
    return records if kept.all() else records.only(np.flatnonzero(kept))


def _read_text(text: str, path: Path, wanted: Collection[str], encoding: str) -> Records:
    check_size(path, text.count("\n"), MAX_ROWS)
    declared, text = declared_separator(text)
    lines = [line.removeprefix("# ") for line in text[: 1 << 22].split("\n")[:SPARE_ROWS]]
    tops = {
        each: [next((row.cells for row in split_rows(line, each, path)), []) for line in lines]
        for each in declared or "\t;|, "
    }
    (likeness, top), separator = max(
        ((_find_header(rows, wanted), each) for each, rows in tops.items()),
        key=lambda found: (found[0][0][:2], found[1] != " ", found[0][0]),
    )
    if not likeness[0]:
        raise ScenarioError(f"{path} has no header. Add a first line that names each column.")
    file = io.StringIO(text)
    for _ in range(top + 1):
        file.readline()
    if separator == " ":
        rows = [
            line.split() if '"' not in line else split_rows(line, " ", path)[0].cells
            for line in file
        ]
    else:
        reader = csv.reader(file, delimiter=separator, skipinitialspace=True)
        try:
            rows = list(reader)
        except csv.Error as error:
            raise ScenarioError(f"{path}: {error}. Look for an unclosed quote.") from None

    def place(row: int) -> str:
        inside = sum(cell.count("\n") for cells in rows[:row] for cell in cells)
        return f"line {top + 2 + row + inside}"

    if separator != " " and reader.line_num > len(rows):
        for index in (index for index, cells in enumerate(rows) if "\n" in "".join(cells)):
            check_quotes([Row(f"row {index + 1} of the table", rows[index])], separator, path, 1)
    return Records(path, f"text, {encoding}", tops[separator][top], rows, place, separator)


def read_records(path: Path, wanted: Collection[str] = (), sheet: str | None = None) -> Records:
    """`wanted` are the squeezed headings that the scenario names, which help to find the header."""
    data = unzipped(read_bytes(path, MAX_LOG_BYTES), path, MAX_LOG_BYTES)
    if data.startswith(b"PK\x03\x04"):
        grid = read_workbook(
            data, path, sheet, lambda cells: _likeness(cells, [], wanted)[2] > 0, MAX_ROWS
        )
        top = _find_header([row.cells for row in grid.rows[:SPARE_ROWS]], wanted)[1]
        header, *rows = [row.cells for row in grid.rows[top:]] or [[""]]
        records = Records(
            path, grid.description, header, rows, lambda row: grid.rows[top + 1 + row].place
        )
        records = _table(records)
    else:
        text = decode_text(data, path)
        del data
        if json_logs.is_json(text.text):
            found = json_logs.read_json_log(text.text, path, MAX_ROWS)
            records = Records(path, found.description, found.header, found.rows, found.place)
            records.origin = np.array(found.origins, np.int64)
        else:
            records = _table(_read_text(text.text, path, wanted, text.encoding))
        if text.guessed and (odd := re.search(r"[^\x00-\x7f]+\w*", text.text)):
            records.warnings.append(
                f"{path} is not UTF-8 and was read as Western European. If {odd[0][:40]!r} looks "
                "wrong, save the file as UTF-8."
            )
    if not records.rows:
        raise ScenarioError(f"{path} has a header but no rows. Add some.")
    return records
