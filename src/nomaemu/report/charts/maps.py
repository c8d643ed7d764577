"""The maps: cells, stations, and devices shaded by a figure."""

from collections.abc import Sequence

import numpy as np

from nomaemu.protocol.messages import F64, I64
from nomaemu.report.drawing.chart import Chart, Scale, Series
from nomaemu.results.data import Columns, RunData
from nomaemu.scenarios.times import time_text

MOST_DOTS = 3000
"""A larger network is drawn with a dot for each square of a grid that has about this many."""
_MOST_NAMED = 24
_STATION, _FAULT = "#222222", "#E4002B"
_RATES = {"p": "transmission probability p", "rate": "rate (bit/s)"}
_PACKETS = {"delivery_ratio": "delivery ratio", "mean_delay_s": "mean delay (s)"}


def _shaded(result: RunData, column: str) -> np.typing.NDArray[np.bool_]:
    ok: np.typing.NDArray[np.bool_] = (result.devices["status"] == "ok") | result.has_packets
    return ok & ~np.isnan(result.devices[column])


def _scale(results: Sequence[RunData], column: str, label: str) -> Scale:
    """One scale for all the runs. A few extreme devices must not flatten the shades of a crowd."""
    values = np.concatenate([run.devices[column][_shaded(run, column)] for run in results])
    if not len(values):
        return Scale(label, 0.0, 1.0, log=False)
    low, high = np.percentile(values, (0.5, 99.5) if len(values) > 500 else (0, 100)).tolist()
    if column == "delivery_ratio":  # A loss of one in a thousand must not look like an outage.
        return Scale(label, min(low, 0.9), 1.0, log=False)
    if low == high:
        high += 0.05 * (abs(low) or 1)
    return Scale(label, low, high, high > 8 * low > 0, column != "mean_delay_s")


def _drawn(rows: I64, points: F64, merit: F64, side_m: float) -> I64:
    """The rows to draw, the worst last. Of a crowd, it keeps the worst in each square."""
    rows = rows[np.argsort(merit[rows], kind="stable")]
    if len(points) > MOST_DOTS:
        squares = np.floor(points[rows] / side_m)
        rows = rows[np.sort(np.unique(squares, axis=0, return_index=True)[1])]
    return rows[::-1]


def _tracks(table: Columns) -> list[Series]:
    breaks = np.flatnonzero(table["id"][1:] != table["id"][:-1]) + 1
    x, y = (np.insert(table[name], breaks, np.nan) for name in ("x_m", "y_m"))
    found = [Series("line", x, y, "track", "#009E73")]
    if (far := table["base_station"] == "").any():
        points = table["x_m"][far], table["y_m"][far]
        found.append(crosses := Series("dots", *points, "out of range there", _FAULT, "cross", 5))
        crosses.names = [
            f"{name} at {time_text(time)}"
            for name, time in zip(table["id"][far], table["time_s"][far], strict=True)
        ]
    return found


def _borders(stations: F64, reach: float) -> F64:
    """The lines between nearest stations, with a NaN after each."""
    from scipy.spatial import Voronoi

    far = stations.mean(axis=0) + 20 * reach * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    cells = Voronoi(np.vstack((stations, far)))
    ends = np.array(cells.ridge_vertices)[(cells.ridge_points < len(stations)).all(axis=1)]
    lines = cells.vertices[ends[(ends >= 0).all(axis=1)]]
    return np.concatenate((lines, np.full((len(lines), 1, 2), np.nan)), axis=1).reshape(-1, 2)


def _map(result: RunData, number: int, column: str, scale: Scale) -> Chart:
    devices, stations = result.devices, result.base_stations
    points, sites = (np.column_stack((t["x_m"], t["y_m"])) for t in (devices, stations))
    everything = np.vstack((points, sites))
    if tracks := result.tracks:
        everything = np.vstack((everything, np.column_stack((tracks["x_m"], tracks["y_m"]))))
    middle, spans = (
        (everything.min(axis=0) + everything.max(axis=0)) / 2,
        np.ptp(everything, axis=0),
    )
    half = 0.55 * np.maximum(spans, max(0.6 * spans.max(), 1.0))
    (left, bottom), (right, top) = (middle - half).tolist(), (middle + half).tolist()
    chart = Chart("x (m)", "y (m)", scale=scale, bounds=(left, right, bottom, top))
    working = stations["status"] == "ok"
    if working.sum() > 1 and result.summary.get("association", "nearest") == "nearest":
        lines = _borders(sites[working], half.max())
        chart.series.append(Series("line", lines[:, 0], lines[:, 1], colour="#bbbbbb"))
    chart.series += _tracks(tracks) if tracks else []
    size = float(np.clip(90 / np.sqrt(len(points)), 4 if len(points) > MOST_DOTS else 3, 11))
    shaded, far = _shaded(result, column), devices["status"] == "out of range"
    merit = devices[column] if scale.less_is_worse else -devices[column]
    side_m = 2 * float(np.sqrt(half.prod() / MOST_DOTS))
    for chosen, label, colour, style in (
        (shaded, "", "", ""),
        (far, "out of range", _FAULT, "cross"),
        (~shaded & ~far, "absent or not measured", "#777777", "hollow"),
    ):
        if chosen.any():
            rows = _drawn(np.flatnonzero(chosen), points, merit, side_m)
            shades = None if label else devices[column][rows]
            dots = Series(
                "dots", points[rows, 0], points[rows, 1], label, colour, style, size, shades
            )
            dots.devices = number, rows
            dots.names, dots.named = devices["id"][rows].tolist(), len(points) <= _MOST_NAMED
            chart.series.append(dots)
    size = float(np.clip(50 / np.sqrt(len(sites)), 2.5, 10))
    for chosen, label, colour in (
        (working, "station", _STATION),
        (~working, "failed station", _FAULT),
    ):
        if chosen.any():
            x, y = sites[chosen].T
            masts = Series("dots", x, y, label, colour, "station", size)
            masts.names = [f"station {name}" for name in stations["id"][chosen]]
            masts.named = len(points) + len(sites) <= _MOST_NAMED
            chart.series.append(masts)
    return chart


def maps(results: Sequence[RunData]) -> list[list[Chart]]:
    """Two for each run, or none if it has no positions. The runs share their colour scales."""
    queued = all(run.has_packets for run in results)
    scales = {
        column: _scale(results, column, label)
        for column, label in (_PACKETS if queued else _RATES).items()
    }
    return [
        []
        if np.isnan(run.devices["x_m"].sum() + run.base_stations["x_m"].sum())
        else [_map(run, number, column, scale) for column, scale in scales.items()]
        for number, run in enumerate(results)
    ]
