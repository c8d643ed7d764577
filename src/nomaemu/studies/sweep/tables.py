"""A sweep's tables: a row for each run, and means and differences with confidence intervals."""

import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from nomaemu.report.wording import with_error
from nomaemu.results.tables import cell, csv_text, write_atomically
from nomaemu.studies.sweep.definition import Sweep
from nomaemu.studies.sweep.task import LATER_METRICS, METRICS, Outcome

_SHOWN_POINTS = 30
_RATE_HEADLINES = {"geometric_mean_rate": "geometric-mean rate (bit/s)", "throughput": "throughput"}
_PACKET_HEADLINES = {
    "throughput": "throughput",
    "delivery_ratio": "delivery ratio",
    "mean_delay_slots": "mean delay (slots)",
}


class Interval(NamedTuple):
    """A mean and half the width of its 95 % Student interval, which one value leaves NaN."""

    mean: float
    half: float

    def text(self, digits: str) -> str:
        mean = f"{self.mean:{digits}}"
        return mean if math.isnan(self.half) else f"{mean} ± {self.half:{digits}}"


def interval(values: Iterable[float]) -> Interval:
    sample = np.fromiter(values, float)
    if len(sample) < 2:
        return Interval(float(sample[0]) if len(sample) else math.nan, math.nan)
    error = sample.std(ddof=1) / math.sqrt(len(sample))
    return Interval(float(sample.mean()), float(stdtrit(len(sample) - 1, 0.975) * error))


def grouped(rows: Iterable[Outcome], *keys: str) -> dict[tuple[Any, ...], list[Outcome]]:
    groups: dict[tuple[Any, ...], list[Outcome]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    return groups


def _later_metrics(rows: list[Outcome]) -> list[str]:
    return [name for name in LATER_METRICS if any(row.get(name) is not None for row in rows)]


def summarise(axes: Sequence[str], rows: list[Outcome]) -> list[Outcome]:
    means = []
    later = _later_metrics(rows)
    for labels, group in grouped(rows, *axes).items():
        for metric in (*METRICS, *later):
            values = [row[metric] for row in group if row.get(metric) is not None]
            mean, half = interval(values)
            means.append(
                dict(zip(axes, labels, strict=True))
                | {"metric": metric, "runs": len(values), "mean": mean}
                | {"ci95_low": mean - half, "ci95_high": mean + half}
            )
    return means


def write_tables(
    sweep: Sweep,
    rows: list[Outcome],
    means: list[Outcome],
    differences: list[Outcome],
    folder: Path,
) -> None:
    """No table holds a time, so a sweep gives the same bytes wherever it ran."""
    columns = [
        *sweep.axes,
        "replication",
        "run_seed",
        "status",
        "converged",
        *METRICS,
        "out_of_range",
        "error",
        *dict.fromkeys(("score", *_later_metrics(rows))),
    ]
    compared = [
        *sweep.axes,
        "axis",
        "minus",
        "metric",
        "pairs",
        "difference",
        "ci95_low",
        "ci95_high",
    ]
    for name, header, table in (
        ("results", columns, rows),
        ("means", list(means[0]), means),
        ("differences", compared, differences),
    ):
        lines = [[row.get(column) for column in header] for row in table]
        write_atomically(folder / f"{name}.csv", csv_text([header, *lines]))


def means_text(sweep: Sweep, means: list[Outcome]) -> Iterator[str]:
    by_metric = grouped(means, "metric")
    titles = _PACKET_HEADLINES if ("delivery_ratio",) in by_metric else _RATE_HEADLINES
    titles = {name: title for name, title in titles.items() if (name,) in by_metric}
    shown = list(zip(*(by_metric[name,] for name in titles), strict=True))
    table = [[*sweep.axes, "runs", *titles.values()]]
    for rows in shown[:_SHOWN_POINTS]:
        figures = [
            with_error(row["mean"], np.nan_to_num(row["ci95_high"] - row["mean"]))
            if row["runs"]
            else "-"
            for row in rows
        ]
        table.append(
            [*(cell(rows[0][axis]) for axis in sweep.axes), str(rows[0]["runs"]), *figures]
        )
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for line in table:
        cells = [text.ljust(width) for text, width in zip(line, widths, strict=True)]
        yield "  " + "  ".join(cells).rstrip()
    if sweep.replications > 1:
        yield "  ± is half of a 95 % interval."
    if len(shown) > _SHOWN_POINTS:
        yield f"  … and {len(shown) - _SHOWN_POINTS:,} more in means.csv"


def paired_differences(sweep: Sweep, rows: list[Outcome]) -> list[Outcome]:
    """Each level of an axis less its first, at the same seeds and the same values of other axes.

    The seed's luck cancels, so an interval can exclude 0 although the two means' intervals overlap.
    """
    if sweep.replications == 1:
        return []
    axes, differences = list(sweep.axes), []
    points, metrics = grouped(rows, *axes), (*METRICS, *_later_metrics(rows))
    for place, axis in enumerate(axes):
        first = sweep.axes[axis][0].label
        for labels, group in points.items():
            if labels[place] == first:
                continue
            base = points[(*labels[:place], first, *labels[place + 1 :])]
            for metric in metrics:
                pairs = [
                    (one.get(metric), other.get(metric))
                    for one, other in zip(group, base, strict=True)
                ]
                values = [
                    one - other for one, other in pairs if one is not None and other is not None
                ]
                mean, half = interval(values)
                differences.append(
                    dict(zip(axes, labels, strict=True))
                    | {"axis": axis, "minus": first, "metric": metric, "pairs": len(values)}
                    | {"difference": mean, "ci95_low": mean - half, "ci95_high": mean + half}
                )
    return differences


def differences_text(sweep: Sweep, differences: list[Outcome]) -> Iterator[str]:
    """The headline figure's, along the last axis."""
    found = grouped(differences, "metric", "axis")
    last = next(reversed(sweep.axes), "")
    metric = "delivery_ratio" if ("delivery_ratio", last) in found else METRICS[0]
    if shown := [row for row in found.get((metric, last), ()) if row["pairs"] > 1][:_SHOWN_POINTS]:
        title = (_RATE_HEADLINES | _PACKET_HEADLINES)[metric]
        yield f"\n  Paired difference in {title} from {last} = {shown[0]['minus']}:"
    for row in shown:
        figure = with_error(row["difference"], row["ci95_high"] - row["difference"])
        clear = "" if row["ci95_low"] <= 0 <= row["ci95_high"] else "  (not 0)"
        yield f"  {', '.join(cell(row[axis]) for axis in sweep.axes)}: {figure}{clear}"
