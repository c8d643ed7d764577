"""Reads the controller samples of an earlier run."""

import json
import math
from pathlib import Path

import numpy as np

from nomaemu.scenarios.base import ScenarioError
from nomaemu.scenarios.files.formats.delimited import split_rows
from nomaemu.scenarios.files.text import read_text
from nomaemu.scenarios.sites.places import Points

FILE_NAME = "samples.csv"
_MAX_BYTES = 64 * 2**20
_FIX = "Point access.start_from at a run of this network with a controller algorithm."


def samples_path(start_from: str) -> Path:
    path = Path(start_from)
    return path / FILE_NAME if path.is_dir() else path


def was_cut_short(start_from: str) -> bool:
    """Whether these are the samples of a run that was killed, was interrupted or failed."""
    path = samples_path(start_from)
    if path.name != FILE_NAME or not path.with_name("scenario.toml").exists():
        return False
    try:
        return bool(
            json.loads(path.with_name("summary.json").read_bytes())["status"] != "completed"
        )
    except (OSError, ValueError, LookupError, TypeError):
        return True


def read_samples(start_from: str, ids: list[str]) -> tuple[Points, Points]:
    """Each sample's p for the devices `ids`, and its objective."""
    path = samples_path(start_from)
    try:
        text = read_text(path, _MAX_BYTES).text
    except ScenarioError as error:
        raise ScenarioError(f"access.start_from: {error} {_FIX}") from None
    if was_cut_short(start_from):  # It may have been killed in the middle of a row.
        text = text[: text.rfind("\n") + 1]
    wanted = [f"p_{name}" for name in ids]
    for separator in ",;\t":
        rows = split_rows(text, separator, path)
        names = [[cell.lower() for cell in row.cells] for row in rows[:20]]
        top = next((index for index, row in enumerate(names) if "objective" in row), None)
        if top is not None:
            break
    else:
        raise ScenarioError(f"access.start_from: {path} has no objective column. {_FIX}")
    header = names[top] if set(wanted) - set(rows[top].cells) else rows[top].cells
    wanted = wanted if header is rows[top].cells else [name.lower() for name in wanted]
    if sorted(name for name in header if name.startswith("p_")) != sorted(wanted):
        raise ScenarioError(f"access.start_from: {path} is for other devices than these. {_FIX}")
    columns = [*map(header.index, wanted), names[top].index("objective")]
    table = []
    for row in rows[top + 1 :]:
        try:
            values = [float(row.cells[column].replace(",", ".")) for column in columns]
        except (IndexError, ValueError):
            values = [math.nan]
        if not math.isfinite(values[-1]) or not all(0 <= p <= 1 for p in values[:-1]):
            raise ScenarioError(
                f"access.start_from: {path}, {row.place}: it needs a finite objective and every p "
                "from 0 to 1. Correct or delete that row."
            )
        table.append(values)
    if not table:
        raise ScenarioError(f"access.start_from: {path} has no samples. {_FIX}")
    return np.array(table)[:, :-1], np.array(table)[:, -1]
