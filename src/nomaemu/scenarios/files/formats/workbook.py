"""xlsx workbooks."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from nomaemu.scenarios.base import ScenarioError
from nomaemu.scenarios.explain import suggest
from nomaemu.scenarios.files.grid import MAX_COLUMNS, SPARE_ROWS, Grid, Row, check_size
from nomaemu.scenarios.files.numbers import is_numeric

MAX_UNPACKED_BYTES = 128 * 2**20
UNSAVED = "=formula"
"""The text of a cell whose formula was never worked out."""


def _shown(cell: Any) -> str:
    """The cell's text. A number formatted as 000 is an id such as 007."""
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, int) and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))
    return str(value).strip()


def _rows(sheet: Any, formulas: Any, path: Path, limit: int) -> list[Row]:
    sheet.reset_dimensions()  # Some writers record a wrong size, which would drop rows.
    rows = []
    formulas.reset_dimensions()
    pairs = zip(sheet.iter_rows(), formulas.iter_rows(), strict=False)
    for number, (cells, typed) in enumerate(pairs, start=1):
        texts = [
            UNSAVED
            if cell.data_type == "n" and cell.value is None and source.value
            else _shown(cell)
            for cell, source in zip(cells[:MAX_COLUMNS], typed, strict=False)
        ]
        if any(texts):
            rows.append(Row(f"row {number}", texts))
            check_size(path, len(rows), limit)
    return rows


def _sheets(data: bytes, path: Path, name: str | None, limit: int) -> dict[str, list[Row]]:
    from openpyxl import load_workbook

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise ScenarioError(
                f"{path} unpacks to over {MAX_UNPACKED_BYTES // 2**20} MiB, the limit. "
                "Save the table alone, as CSV."
            )
        if b"purl.oclc.org/ooxml" in archive.read("xl/workbook.xml"):
            raise ScenarioError(
                f'{path} is a Strict Open XML workbook. Save it as a plain "Excel Workbook", or '
                "CSV."
            )
    formulas = load_workbook(io.BytesIO(data), read_only=True)
    book = load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if name is not None:
        sheets = {title: s for title, s in sheets.items() if title.casefold() == name.casefold()}
        if not sheets:
            raise ScenarioError(f"{path} has no sheet {name!r}. {suggest(name, book.sheetnames)}")
    return {title: _rows(sheet, formulas[title], path, limit) for title, sheet in sheets.items()}


def read_workbook(
    data: bytes, path: Path, name: str | None, is_header: Callable[[list[str]], bool], limit: int
) -> Grid:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, which hold no data.
            sheets = _sheets(data, path, name, limit)
    except ScenarioError:
        raise
    except Exception:  # openpyxl lets any error of zipfile and of its XML parser through.
        raise ScenarioError(
            f"{path} is not a readable xlsx file. Save it as xlsx or CSV."
        ) from None
    tops = {title: [row.cells for row in rows[:SPARE_ROWS]] for title, rows in sheets.items()}
    headed = [t for t, top in tops.items() if any(map(is_header, top))]
    filled = [t for t, top in tops.items() if any(sum(map(is_numeric, row)) >= 2 for row in top)]
    titles = headed or filled or list(sheets)[:1]
    if len(titles) != 1:
        raise ScenarioError(
            f"{path} has {len(titles)} sheets with such a table ({', '.join(titles)}). "
            'Choose one with sheet = "NAME". For a log, put that among its columns.'
        )
    return Grid(sheets[titles[0]], f"xlsx, sheet {titles[0]!r}", exact_numbers=True)
