"""CSV and its relatives, down to columns separated by white space."""

import csv
import io
import re
from collections import Counter
from pathlib import Path

from nomaemu.scenarios.base import ScenarioError
from nomaemu.scenarios.files.formats.joined import joined_position
from nomaemu.scenarios.files.grid import SPARE_ROWS, Grid, Row, check_size
from nomaemu.scenarios.files.names import names_coordinates
from nomaemu.scenarios.files.numbers import is_numeric

_NAMES = {
    "\t": "tabs",
    ";": "semicolons",
    "|": "bars",
    ",": "commas",
    "  ": "wide white space",
    " ": "white space",
}
_DECLARED = re.compile(r'\A"?sep=(.)"?[^\n]*', re.IGNORECASE)
_WORD = re.compile(r'"([^"]*)"(?!\S)|(\S+)')
_PHRASE = re.compile(r'"([^"]*)"(?!\S)|(\S+(?: \S+)*)')
_RULER = re.compile(r"^[-=+|:_ \t]*(?:--|==|__)[-=+|:_ \t]*$", re.MULTILINE)
_FILLED = re.compile(r"^[\s,;|]*[^\s,;|]", re.MULTILINE)
_SAMPLE_LINES = 200


def trim(cell: str) -> str:
    cell = cell.strip().strip("\u200b\ufeff")
    # A spreadsheet's way to keep 007 as text.
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def split_rows(text: str, separator: str, path: Path) -> list[Row]:
    """The rows that are not empty."""
    rows = []
    if separator.isspace() and separator != "\t":
        word = _WORD if separator == " " else _PHRASE
        for number, line in enumerate(text.split("\n"), start=1):
            if cells := [trim(quoted or bare) for quoted, bare in word.findall(line)]:
                if cells[0] == "#" and len(cells) > 1:  # As in NumPy's header, "# x y".
                    cells[:2] = [f"# {cells[1]}"]
                rows.append(Row(f"line {number}", cells))
        return rows
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for record in reader:
            if any(cells := [trim(cell) for cell in record]):
                rows.append(Row(f"line {number}", cells))
            number = reader.line_num + 1
    except csv.Error as error:
        raise ScenarioError(
            f"{path}, line {number}: {error}. Look for an unclosed quote."
        ) from None
    return rows


def check_quotes(rows: list[Row], separator: str, path: Path, numbers: int = 2) -> None:
    """An unclosed quote swallows the rows after it, which must not pass as a long note."""
    for row in rows:
        for cell in row.cells:
            for line in cell.split("\n")[1:]:
                parts = [part.strip() for part in line.split(separator)]
                digits = sum(is_numeric(part) or (numbers < 2 and ":" in part) for part in parts)
                if len(parts) >= max(len(row.cells) - 1, 2) and digits >= numbers:
                    raise ScenarioError(
                        f"{path}, {row.place}: a quote is not closed and takes in the rows below "
                        "it. Close or remove the quote."
                    )


def _fit(
    sample: str, separator: str, path: Path, wanted: list[str]
) -> tuple[bool, float, bool, float]:
    """How table-like `separator` makes the text: a header, then numbers, in even rows."""
    try:
        rows = [row.cells for row in split_rows(sample, separator, path)]
    except ScenarioError:
        return False, 0.0, False, 0.0
    joined = [cells for cells in rows if any(map(joined_position, cells[:100]))]
    if joined and not separator.startswith(" ") and len(joined[0]) > 1:
        even = sum(len(cells) == len(joined[0]) for cells in rows) / len(rows)
        if not any(names_coordinates(cells, wanted) for cells in rows):
            return False, even, True, 1.0
    data = [cells for cells in rows if sum(map(is_numeric, cells[:100])) >= 2]
    if not data:
        return any(names_coordinates(cells, wanted) for cells in rows), 0.0, False, 0.0
    width, even = Counter(map(len, data)).most_common(1)[0]
    headed = any(names_coordinates(cells, wanted) for cells in rows if len(cells) >= width - 1)
    numeric = sum(sum(map(is_numeric, cells[:100])) / len(cells[:100]) for cells in data) / len(
        data
    )
    whole = any(names_coordinates(cells, wanted) for cells in rows if len(cells) == width)
    return headed, even / len(rows), whole, numeric


def declared_separator(text: str) -> tuple[str | None, str]:
    """What Excel's opening line `sep=;` names, and the text without that line."""
    declared = _DECLARED.match(text)
    return (declared[1], text[declared.end() :]) if declared else (None, text)


def read_delimited(
    text: str, path: Path, separator: str | None, wanted: list[str], limit: int
) -> Grid:
    if text.count("\n") > limit + SPARE_ROWS:
        for count, _ in enumerate(_FILLED.finditer(text)):
            check_size(path, count, limit)
    declared, text = declared_separator(text)
    separator, text = separator or declared, _RULER.sub("", text)
    if separator is None:
        lines = re.finditer(r"[^\n]*\S[^\n]*", text[: 2**18])
        sample = "\n".join(line[0] for line, _ in zip(lines, range(_SAMPLE_LINES), strict=False))
        separator = max(_NAMES, key=lambda candidate: _fit(sample, candidate, path, wanted))
    elif separator in '"\n\r':
        raise ScenarioError(f"{path}: separator = {separator!r} cannot separate cells. Remove it.")
    rows = split_rows(text, separator, path)
    check_quotes(rows, separator, path)
    return Grid(rows, f"text separated by {_NAMES.get(separator, repr(separator))}")
