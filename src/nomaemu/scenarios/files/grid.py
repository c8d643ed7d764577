"""What every format is read into: rows of text, each knowing where it came from."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from nomaemu.scenarios.base import ScenarioError

MAX_COLUMNS = 1000
SPARE_ROWS = 100
"""Rows allowed beyond a limit, for titles and the header."""


class Row(NamedTuple):
    place: str
    cells: list[str]


@dataclass
class Grid:
    """`header` is None until one is found. A GeoJSON file's own `crs` is kept for its geometry."""

    rows: list[Row]
    description: str
    header: list[str] | None = None
    crs: str | None = None
    exact_numbers: bool = False
    """Numbers came from a typed format, so their point is always the decimal mark."""
    warnings: list[str] = field(default_factory=list)


def check_size(path: Path, rows: int, limit: int) -> None:
    """For use while reading, before titles and header are told from positions."""
    if rows > limit + SPARE_ROWS:
        raise ScenarioError(f"{path} has more rows than the limit of {limit:,}. Keep fewer.")
