"""Describes charts to Plotly, which draws them in the browser with zoom and hover.

Plotly reads a few HTML tags in any text, so a user's text is escaped before it gets there. No
chart uses WebGL, which some browsers lack and the others ration.
"""

import html
import math
from typing import Any

import numpy as np

from nomaemu.report.drawing.chart import Chart, Scale, Series, Values, labelled, spans_decades
from nomaemu.report.drawing.plotting import SHADES
from nomaemu.results.data import RunData

_SYMBOLS = {"station": "triangle-up", "cross": "x", "hollow": "circle-open"}
_HOVER = {
    "p": "p",
    "rate": "rate (bit/s)",
    "throughput": "throughput",
    "delivery_ratio": "delivery ratio",
    "mean_delay_s": "mean delay (s)",
    "battery_days": "battery (days)",
}


def _text(text: str) -> str:
    return html.escape(text, quote=False)


def _numbers(values: Values, digits: int = 7) -> list[float | None]:
    return [float(f"{v:.{digits}g}") if math.isfinite(v) else None for v in values.tolist()]


def device_table(result: RunData) -> dict[str, list[Any]]:
    """What the page shows of a device under the pointer, by line."""
    devices = result.devices
    texts = {
        "device": devices["id"],
        "station": devices["base_station"],
        "status": devices["status"],
    }
    table: dict[str, list[Any]] = {name: list(map(_text, column)) for name, column in texts.items()}
    shown = _HOVER.keys() & devices.keys() - ({"p", "rate"} if result.has_packets else set())
    return table | {
        title: _numbers(devices[name], 4) for name, title in _HOVER.items() if name in shown
    }


def _shading(shades: Values, scale: Scale) -> dict[str, Any]:
    bar: dict[str, Any] = {"title": {"text": scale.label, "side": "right"}, "thickness": 12}
    shades, low, high = shades.clip(scale.low, scale.high), scale.low, scale.high
    if scale.log:
        shades, low, high = np.log10(shades), math.log10(low), math.log10(high)
        digits = (1, 2, 5) if high - low < 3 else (1,)
        ticks = [d * 10.0**e for e in range(math.floor(low), math.ceil(high) + 1) for d in digits]
        bar |= {"tickvals": list(map(math.log10, ticks)), "ticktext": [f"{t:g}" for t in ticks]}
    return {
        "color": _numbers(shades, 5),
        "cmin": low,
        "cmax": high,
        "colorscale": [[index / (len(SHADES) - 1), colour] for index, colour in enumerate(SHADES)],
        "reversescale": scale.less_is_worse,
        "colorbar": bar,
    }


def _trace(series: Series, chart: Chart) -> dict[str, Any]:
    trace: dict[str, Any] = {
        "type": "bar" if series.kind == "bars" else "scatter",
        "x": _numbers(series.x, 10),
        "y": _numbers(series.y),
        "name": _text(series.label),
        "showlegend": bool(series.label),
        "marker": {"color": series.colour},
        "hoverinfo": "skip" if chart.bounds else "x+y",
    }
    if series.kind == "line":
        dash = {"dashed": "dash", "dotted": "dot"}.get(series.style, "solid")
        trace["line"] = {"color": series.colour, "dash": dash, "width": 1 if chart.bounds else 1.6}
        trace["mode"] = "lines+markers" if series.style == "marked" else "lines"
    elif series.kind == "dots":
        trace["mode"] = "markers"
        trace["marker"] |= {"size": series.size, "symbol": _SYMBOLS.get(series.style, "circle")}
        if series.style == "station":
            trace["marker"] |= {
                "color": "white",
                "line": {"color": series.colour, "width": series.size / 7},
            }
        elif series.shades is not None and series.size > 5:
            trace["marker"]["line"] = {"color": "white", "width": 0.6}
    if series.shades is not None and chart.scale:
        trace["marker"] |= _shading(series.shades, chart.scale)
    if series.errors is not None:
        trace["error_y"] = {"array": _numbers(series.errors), "color": series.colour, "width": 0}
    if series.devices:
        trace |= {"run": series.devices[0], "rows": series.devices[1].tolist(), "hoverinfo": "text"}
    elif series.names:
        hover = "text" if chart.bounds else "text+y+name"
        trace |= {"hovertext": list(map(_text, series.names)), "hoverinfo": hover}
    if series.names and series.named:
        labels = [_text(name[:20]) for name in series.names]
        side = "bottom center" if series.style == "station" else "top center"
        trace |= {"mode": "markers+text", "text": labels, "textposition": side}
    return trace


def plotly_figure(chart: Chart) -> dict[str, Any]:
    x: dict[str, Any] = {
        "title": {"text": chart.x_label},
        "type": "log" if chart.log_x else "linear",
    }
    y: dict[str, Any] = {
        "title": {"text": chart.y_label},
        "type": "log" if chart.log_y else "linear",
    }
    for axis in (x, y):
        axis |= {
            "automargin": True,
            "zeroline": False,
            "showgrid": not chart.bounds,
            "showline": True,
        }
        axis |= {"minorloglabels": "complete", "linecolor": "#999999"}
    for axis, name in ((x, "x"), (y, "y")):
        if axis["type"] == "log":  # Plotly would label every digit, and crowd them.
            values = np.concatenate([getattr(series, name) for series in chart.series])
            wide = spans_decades(values[np.isfinite(values)], 30 if chart.span else 1000)
            axis |= {"dtick": 1 if wide else "D2", "tickformat": ",~r"}
    if chart.bounds:
        x |= {"range": chart.bounds[:2], "constrain": "domain"}
        y |= {"range": chart.bounds[2:], "constrain": "domain", "scaleanchor": "x"}
    else:
        y |= {"range": [0, 1], "tickformat": ".0%"} if chart.shares else {"rangemode": "tozero"}
    if chart.span:
        x |= {"range": chart.span}
        y |= {"range": [-0.03, 1.03]} if chart.shares else {}
    if chart.ticks:
        x |= {"tickvals": list(range(len(chart.ticks))), "ticktext": list(map(_text, chart.ticks))}
        x["showgrid"] = False
    line = {"color": "#777777", "dash": "dot", "width": 1}
    events = [
        {"type": "line", "x0": slot, "x1": slot, "yref": "paper", "y0": 0, "y1": 1, "line": line}
        | {
            "label": {
                "text": _text(text),
                "font": {"size": 11},
                "textposition": "start",
                "xanchor": "left",
            }
        }
        for slot, text in labelled(chart)
    ]
    layout: dict[str, Any] = {
        "xaxis": x,
        "yaxis": y,
        "shapes": events,
        "barmode": "stack",
        "bargap": 0.3 if chart.ticks else 0.0,
        "hovermode": "closest",
        "margin": {"l": 10, "r": 10, "t": 30, "b": 10},
        "font": {"family": "system-ui, sans-serif"},
        "legend": {
            "orientation": "h",
            "yref": "container",
            "y": 0,
            "yanchor": "bottom",
            "traceorder": "normal",
        },
    }
    if chart.span:  # Such charts stand above one another, with one axis of time.
        layout["margin"] = {"l": 70, "r": 15, "t": 24, "b": 10}
        layout["legend"] = {"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom"}
    return {"data": [_trace(series, chart) for series in chart.series], "layout": layout}
