"""Draws charts with Matplotlib, for files and notebooks."""

from typing import Any

import numpy as np
from matplotlib.colors import LinearSegmentedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from nomaemu.report.drawing import plotting
from nomaemu.report.drawing.chart import Chart, Series, labelled

_MOST_VECTOR_POINTS = 2000
_LINES = {"dashed": {"linestyle": "--"}, "dotted": {"linestyle": ":"}, "marked": {"marker": "."}}


def _dots(axes: Any, chart: Chart, series: Series) -> None:
    look: dict[str, Any] = {
        "s": (0.8 * series.size) ** 2,
        "label": series.label or None,
        "zorder": 3,
    }
    look["rasterized"] = len(series.x) > _MOST_VECTOR_POINTS
    if series.shades is not None and (scale := chart.scale):
        norm = (LogNorm if scale.log else Normalize)(scale.low, scale.high, clip=True)
        shades = plotting.SHADES[::-1] if scale.less_is_worse else plotting.SHADES
        look |= {"norm": norm, "cmap": LinearSegmentedColormap.from_list("shades", shades)}
        dots = axes.scatter(series.x, series.y, c=series.shades, linewidths=0, **look)
        bar = axes.figure.colorbar(dots, ax=axes, shrink=0.8, label=scale.label)
        if scale.log:
            plotting.logarithmic(bar.ax, "y")
    elif series.style in ("hollow", "station"):
        look |= {
            "marker": "^" if series.style == "station" else "o",
            "linewidths": series.size / 10,
        }
        axes.scatter(series.x, series.y, facecolors="white", edgecolors=series.colour, **look)
    else:
        marker = "x" if series.style == "cross" else "o"
        width = 1.0 if marker == "x" else 0.0
        axes.scatter(series.x, series.y, c=series.colour, marker=marker, linewidths=width, **look)
    if series.errors is not None:
        axes.errorbar(series.x, series.y, series.errors, fmt="none", ecolor=series.colour)
    if series.names and series.named:
        for name, *place in zip(series.names, series.x, series.y, strict=True):
            text = plotting.short(name, 20)
            axes.annotate(
                text, place, (4, 4), textcoords="offset points", size=7.5, in_layout=False
            )


def _draw(axes: Any, chart: Chart) -> None:
    below: Any = 0.0
    for series in chart.series:
        look: dict[str, Any] = {"color": series.colour, "label": series.label or None}
        if series.kind == "dots":
            _dots(axes, chart, series)
        elif series.kind == "line":
            width = 0.6 if chart.bounds and not series.label else 1.2
            axes.plot(series.x, series.y, linewidth=width, **look, **_LINES.get(series.style, {}))
        else:
            width = 0.7 if chart.ticks else np.diff(series.x[:2]).sum()
            axes.bar(series.x, series.y, width, below, **look)
            below = below + series.y
    for slot, text in labelled(chart):
        axes.axvline(slot, color="#777777", linestyle=":", linewidth=1)
        if text:
            axes.annotate(
                text,
                (slot, 0.03),
                (3, 0),
                xycoords=("data", "axes fraction"),
                textcoords="offset points",
                rotation=90,
                size=8,
                color="#555555",
                in_layout=False,
            )
    axes.set(xlabel=chart.x_label, ylabel=chart.y_label)
    for which, log in (("x", chart.log_x), ("y", chart.log_y)):
        if log:
            plotting.logarithmic(axes, which)
        else:
            axes.locator_params(which, nbins=5)
    if chart.bounds:
        axes.set(xlim=chart.bounds[:2], ylim=chart.bounds[2:], aspect="equal")
        axes.grid(False)
    elif chart.shares:
        axes.set_ylim(-0.03 if chart.span else 0, 1.03 if chart.span else 1)
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    elif not chart.log_y:
        axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
    if chart.span:
        axes.set_xlim(chart.span)
    if chart.ticks:
        crowded = len(chart.ticks) * (max(map(len, chart.ticks)) + 1) > 100
        axes.set_xticks(range(len(chart.ticks)), chart.ticks, rotation=90 if crowded else 0)
        axes.grid(False, axis="x")


def draw(charts: list[Chart]) -> Figure:
    """Call it in `plotting.style`. Maps stand side by side, and other charts in a column."""
    if charts[0].bounds:
        figure, panels = plotting.new_figure(10, 4.4, columns=len(charts))
    else:
        heights = (2, 1, 1, 1)[: len(charts)]
        figure, panels = plotting.new_figure(
            9, 2.4 + 1.2 * len(charts), rows=len(charts), sharex=True, height_ratios=heights
        )
    for axes, chart in zip(panels, charts, strict=True):
        _draw(axes, chart)
    for axes in () if charts[0].bounds else panels[:-1]:
        axes.set_xlabel("")
    keys: dict[str, Any] = {}
    for axes in panels:
        handles, labels = axes.get_legend_handles_labels()
        keys |= dict(zip(labels, handles, strict=True))
    if keys:
        columns = 3 if len(keys) > 5 else 5
        figure.legend(keys.values(), keys, loc="outside lower center", ncols=columns)
    return figure
