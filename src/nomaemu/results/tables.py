"""CSV tables in which a user's text stays text, in a spreadsheet too."""

import contextlib
import csv
import io
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nomaemu.scenarios.files.numbers import is_plain_number
from nomaemu.scenarios.files.text import FORMULA_STARTS, unescape


def cell(value: object) -> str:
    """Ten digits are far beyond any sampling error, and hide how processors differ in the last."""
    if isinstance(value, str):
        risky = value.lstrip("'").startswith(FORMULA_STARTS) and not is_plain_number(value)
        return f"'{value}" if risky else value
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value + 0.0:.10g}"
    if isinstance(value, bool):
        return str(value).lower()
    return "" if value is None else str(value)


def csv_text(rows: Iterable[Iterable[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(cell, row) for row in rows)
    return text.getvalue()


def write_atomically(path: Path, content: str | bytes) -> None:
    partial = path.with_name(f".{path.name}.partial")
    try:
        partial.write_bytes(
            content.encode(errors="replace") if isinstance(content, str) else content
        )
        partial.replace(path)
    except BaseException as error:
        with contextlib.suppress(OSError):
            partial.unlink()
        if isinstance(error, OSError):
            error.filename = str(path)
        raise


def write_table(path: Path, columns: Mapping[str, NDArray[Any]]) -> None:
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    write_atomically(path, csv_text([list(columns), *rows]))


def read_table(path: Path, text: Iterable[str], whole: Iterable[str]) -> dict[str, NDArray[Any]]:
    """Columns named in `text` stay text, those that start as in `whole` are integers."""
    with path.open(newline="", encoding="utf-8-sig") as file:
        header, *rows = (row for row in csv.reader(file) if row)
    columns: dict[str, NDArray[Any]] = {}
    for index, name in enumerate(header):
        cells = [row[index] for row in rows]
        if name in text:
            columns[name] = np.array(list(map(unescape, cells)), object)
        elif name.startswith(tuple(whole)):
            columns[name] = np.array(list(map(int, cells)), np.int64)
        else:
            columns[name] = np.array([float(entry or "nan") for entry in cells])
    return columns


def data_frame(table: Any) -> Any:
    try:
        import pandas
    except ImportError:
        raise ImportError("to_pandas needs pandas. Install it with: pip install pandas") from None
    return pandas.DataFrame(table)
