"""A plot for each metric: the longest axis along x, and a line for each setting of the others."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from nomaemu.report.drawing import plotting

Row = dict[str, Any]
"""One row of `means.csv`."""
LABELS = {
    "geometric_mean_rate": "geometric-mean rate (bit/s)",
    "sum_rate": "sum rate (bit/s)",
    "jain_index": "Jain index",
    "learning_slots": "slots spent learning",
    "score": "score",
    "throughput": "throughput (packets a slot)",
    "delivery_ratio": "delivery ratio",
    "mean_delay_slots": "mean delay (slots)",
    "delay_p99_slots": "99th percentile of delay (slots)",
    "mean_age_slots": "mean age (slots)",
    "least_delivery_ratio": "delivery ratio of the worst device",
    "least_battery_days": "shortest battery life (days)",
}
_OF_RATES = ("geometric_mean_rate", "sum_rate", "jain_index", "learning_slots", "score")
_MARKERS = "osD^"


def _well_apart(places: list[float]) -> bool:
    return bool((np.diff(places) > (places[-1] - places[0]) / 12).all())


def shown_metrics(means: list[Row]) -> list[str]:
    """Those that have values. Where queues are ever empty, figures of bit/s say little."""
    known = {row["metric"] for row in means if row["runs"]}
    packets = any(row["metric"] == "mean_delay_slots" and row["mean"] > 1 for row in means)
    return [name for name in LABELS if name in known and not (packets and name in _OF_RATES)]


def _draw(metric: str, lines: dict[str, list[Row]], along: str, places: dict[Any, float]) -> Figure:
    numeric, colours = all(type(v) in (int, float) for v in places), len(plotting.COLOURS)
    shown = list(lines.items())[: colours * len(_MARKERS)]
    figure, (axes,) = plotting.new_figure(7.5, 4.2 + 0.1 * len(shown))
    for index, (label, rows) in enumerate(shown):
        points = sorted((places[row[along]], row["mean"], row["ci95_high"]) for row in rows)
        x, mean, high = np.array(points).T
        axes.errorbar(
            x if numeric else x + 0.5 * ((index + 0.5) / len(shown) - 0.5),
            mean,
            np.nan_to_num(high - mean),
            capsize=3,
            markersize=4,
            marker=_MARKERS[index // colours],
            linestyle="-" if numeric else "",
            label=plotting.short(label, 40),
        )
    if not numeric:
        names = [plotting.short(str(value), 20) for value in places]
        axes.set_xticks(range(len(names)), names, rotation=30 if len(names) > 4 else 0)
    elif max(places.values()) > 30 * min(places.values()) > 0:
        plotting.logarithmic(axes, "x")
    elif len(places) <= 12 and _well_apart(sorted(places.values())):
        axes.set_xticks(list(places.values()))
    values = [row["mean"] for _, rows in shown for row in rows if row["runs"]]
    if metric.endswith("_slots") and values and max(values) > 30 * min(values) > 0:
        plotting.logarithmic(axes, "y")
    runs = max(row["runs"] for rows in lines.values() for row in rows)
    title = f"Mean of {runs} runs, with 95 % interval"
    if len(shown) < len(lines):
        title += f"; the first {len(shown)} of {len(lines)} lines"
    axes.set(xlabel=along, ylabel=LABELS[metric], title=title)
    return figure


def mean_figures(
    axes: Sequence[str], means: list[Row], metrics: Sequence[str]
) -> Iterator[tuple[str, Figure]]:
    """Call it in `plotting.style`."""
    if not axes:
        return
    labels = {axis: list(dict.fromkeys(row[axis] for row in means)) for axis in axes}
    numeric = {axis: all(type(v) in (int, float) for v in labels[axis]) for axis in axes}
    along = max(axes, key=lambda axis: (numeric[axis] and len(labels[axis]) > 1, len(labels[axis])))
    others = [axis for axis in axes if axis != along and len(labels[axis]) > 1]
    places = {v: float(v) if numeric[along] else index for index, v in enumerate(labels[along])}
    for metric in metrics:
        lines: dict[str, list[Row]] = {}
        for row in means:
            if row["metric"] == metric:
                lines.setdefault(", ".join(str(row[axis]) for axis in others), []).append(row)
        if lines:
            figure = _draw(metric, lines, along, places)
            if others:
                title, columns = ", ".join(others), min(len(lines), 3)
                figure.legend(loc="outside lower center", ncols=columns, title=title)
            yield metric, figure


def plot_means(axes: Sequence[str], means: list[Row], folder: Path) -> None:
    with plotting.style():
        for metric, figure in mean_figures(axes, means, list(LABELS)):
            plotting.save(figure, folder / metric)
