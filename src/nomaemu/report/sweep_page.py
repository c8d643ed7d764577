"""The report of a sweep, from the tables in its folder."""

import base64
import csv
import math
from pathlib import Path
from typing import Any

from nomaemu.report.drawing import plotting
from nomaemu.report.html import write_page
from nomaemu.report.sweep_plots import LABELS, Row, mean_figures, shown_metrics
from nomaemu.report.wording import with_error
from nomaemu.scenarios.base import ScenarioError
from nomaemu.scenarios.files.text import unescape

_MOST_ROWS = 500


def is_sweep_folder(path: Path) -> bool:
    return (path / "means.csv").is_file() and not (path / "summary.json").exists()


def _value(text: str) -> str | int | float:
    for kind in (int, float):
        try:
            if str(number := kind(text)) == text or (kind is float and f"{number:.10g}" == text):
                return number
        except ValueError:
            continue
    return unescape(text)


def _read(path: Path) -> list[Row]:
    with path.open(newline="", encoding="utf-8-sig") as file:
        return [{name: _value(text) for name, text in row.items()} for row in csv.DictReader(file)]


def _interval(mean: float, high: float) -> str:
    return "–" if math.isnan(mean) else with_error(mean, 0 if math.isnan(high) else high - mean)


def _read_means(folder: Path) -> tuple[list[str], list[Row], list[Row]]:
    try:
        means, runs = _read(folder / "means.csv"), _read(folder / "results.csv")
        for row in means:
            row |= {
                name: math.nan if row[name] == "" else float(row[name])
                for name in ("mean", "ci95_high")
            }
            row["runs"] = int(row["runs"])
        failed = [row for row in runs if row["status"] != "completed"]
        return list(means[0])[: list(means[0]).index("metric")], means, failed
    except (ValueError, LookupError, TypeError, csv.Error) as error:
        raise ScenarioError(
            f"the tables in {folder} are not as nomaemu wrote them ({type(error).__name__}: "
            f"{error}). Repeat the sweep with this --out, which writes them again."
        ) from None


def write_sweep_report(folder: Path, page: Path) -> None:
    axes, means, failed = _read_means(folder)
    metrics = shown_metrics(means)
    points: dict[tuple[Any, ...], dict[str, str]] = {}
    for row in means:
        cells = {axis: str(row[axis]) for axis in axes} | {"runs": f"{row['runs']:,}"}
        cells = points.setdefault(tuple(row[axis] for axis in axes), cells)
        if row["metric"] in metrics:
            cells[LABELS[row["metric"]]] = _interval(row["mean"], row["ci95_high"])
    with plotting.style():
        pictures = {
            LABELS[metric]: base64.b64encode(plotting.render(figure, "svg")).decode()
            for metric, figure in mean_figures(axes, means, metrics)
        }
    page.parent.mkdir(parents=True, exist_ok=True)
    write_page(
        page,
        "sweep.html.j2",
        name=folder.resolve().name,
        points=list(points.values()),
        pictures=pictures,
        failed=[
            {name: row.get(name, "") for name in (*axes, "replication", "error")} for row in failed
        ],
        most=_MOST_ROWS,
    )
