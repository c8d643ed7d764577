"""Convergence, the spread among devices, delays, and slot outcomes."""

from collections.abc import Mapping

import numpy as np

from nomaemu.report.drawing.chart import Chart, Series, Values, spans_decades
from nomaemu.report.drawing.plotting import COLOURS, short
from nomaemu.report.gain import SharedP
from nomaemu.results.data import RunData

Runs = Mapping[str, RunData]

_MOST_POINTS = 1500
_MOST_NAMED = 32
_BLUES = ("#6BAED6", "#2171B5", "#08306B", "#6A51A3")


def _thinned(count: int) -> Values:
    return np.unique(np.linspace(0, count - 1, min(count, _MOST_POINTS)).astype(int))


def _colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def _style(points: int) -> str:
    return "marked" if points < 80 else ""


def _label(name: str, runs: Runs) -> str:
    return short(name, 40) if len(runs) > 1 else ""


def convergence(runs: Runs, shared: SharedP | None) -> list[Chart]:
    """With traffic, the rate follows the arrivals, so the throughput is shown in its place."""
    if not any(run.learnt for run in runs.values()):
        return []
    packets = all(run.summary.get("traffic") for run in runs.values())
    columns = ("throughput", "load") if packets else ("geometric_mean_rate", "sum_p")
    top = Chart("slot", "throughput (packets a slot)" if packets else "geometric-mean rate (bit/s)")
    bottom = Chart("slot", "transmissions a slot")
    for index, (name, run) in enumerate(runs.items()):
        rows = np.flatnonzero(run.history["phase"] != "evaluation")
        rows, label = rows[_thinned(len(rows))], _label(name, runs) or "each window"
        for chart, column, text in zip((top, bottom), columns, (label, ""), strict=True):
            points = run.history["slot"][rows], run.history[column][rows]
            chart.series.append(Series("line", *points, text, _colour(index), _style(len(rows))))
    slots = np.concatenate([series.x for series in top.series])
    ends = np.array([series.x[-1] for series in top.series if len(series.x)])
    top.log_x = bottom.log_x = spans_decades(ends)
    bottom.log_y = spans_decades(np.concatenate([series.y for series in bottom.series]))
    across = np.array([slots.min() if top.log_x else 0, slots.max()])
    optima = {run.summary.get("optimal_geometric_mean_rate") or 0.0 for run in runs.values()}
    for index, optimum in enumerate(sorted(optima - {0.0}) if not packets else ()):
        label = "" if index else "optimum"
        top.series.append(Series("line", across, np.full(2, optimum), label, "#222222", "dashed"))
    if shared is not None and len(runs) == 1 and not packets:
        level = np.full(2, shared.geometric_mean_rate)
        top.series.append(Series("line", across, level, "best shared p", COLOURS[1], "dotted"))
    events = {(e["slot"], e["event"]) for run in runs.values() for e in run.summary["events"]}
    shown = [(slot, short(text, 34)) for slot, text in sorted(events) if slot <= slots.max()]
    top.events = shown[:200]
    bottom.events = [(slot, "") for slot, _ in top.events]
    return [top, bottom]


def spread(runs: Runs) -> list[Chart]:
    packets = all(run.has_packets for run in runs.values())
    column, title = ("mean_delay_slots", "mean delay (s)") if packets else ("rate", "rate (bit/s)")
    chart = Chart("devices, lowest to highest (%)", title)
    for index, (name, run) in enumerate(runs.items()):
        unit = run.summary["slot_seconds"] if packets else 1.0
        values, errors = unit * run.devices[column], unit * run.devices[f"{column}_stderr"]
        counted = np.flatnonzero(((run.devices["status"] == "ok") | packets) & ~np.isnan(values))
        order = counted[np.argsort(values[counted], kind="stable")]
        picks = _thinned(len(order))
        rows, places = order[picks], 100 * (picks + 0.5) / max(len(order), 1)
        series = Series("dots", places, values[rows], _label(name, runs), _colour(index))
        series.devices, series.size = (index, rows), 6.0 if len(rows) < 200 else 3.0
        series.errors = (
            np.nan_to_num(errors[rows])
            if len(rows) < 200 and run.summary.get("steady", True)
            else None
        )
        if len(runs) == 1 and len(order) <= _MOST_NAMED:
            series.x, chart.x_label = np.arange(len(rows)), "device"
            chart.ticks = [short(text, 14) for text in run.devices["id"][rows]]
        if len(rows):
            chart.series.append(series)
    chart.log_y = spans_decades(np.concatenate([[], *(series.y for series in chart.series)]))
    return [chart] if chart.series else []


def delays(runs: Runs) -> list[Chart]:
    chart = Chart("delay (s)", "share this late or later", log_y=True)
    for index, (name, run) in enumerate(runs.items()):
        if (
            run.delays is not None
            and run.summary["traffic"]
            and len(packets := run.delays["packets"])
        ):
            later = np.cumsum(packets[::-1])[::-1] / packets.sum()
            label, style = _label(name, runs), _style(len(later))
            seconds = run.delays["delay_slots"] * run.summary["slot_seconds"]
            chart.series.append(Series("line", seconds, later, label, _colour(index), style))
            chart.log_x |= spans_decades(run.delays["delay_slots"], 100)
    return [chart] if chart.series else []


def _others_only(result: RunData, total: Values) -> Values:
    """The busy slots in which none of a station's own devices sent, if those are independent."""
    devices, stations = result.devices, result.base_stations
    if len(stations["id"]) == 1:
        return np.zeros(1)
    chance = devices["sent"] / total.max() if "sent" in devices else devices["p"]
    chance = np.where(devices["status"] == "absent", 0.0, chance)
    numbers = {name: number for number, name in enumerate(stations["id"])}
    cells = np.array([numbers.get(name, len(numbers)) for name in devices["base_station"]])
    silent = np.exp(np.bincount(cells, np.log1p(-chance.clip(0, 1 - 1e-12)), len(numbers) + 1))
    others: Values = (silent[:-1] * total - stations["idle"]).clip(0, stations["lost"])
    return others


def outcomes(result: RunData) -> list[Chart]:
    table = result.base_stations
    decoded = [name for name in table if name.startswith("decoded_") and table[name].any()]
    total = np.sum([table[name] for name in ("idle", "lost", *decoded)], axis=0)
    if not total.any():
        return []
    others, count = _others_only(result, total), len(total)
    layers = [
        (table[name], f"{name[8:]} decoded", _BLUES[min(n, 3)]) for n, name in enumerate(decoded)
    ]
    layers += [
        (table["lost"] - others, "own cell sent, none decoded", COLOURS[4]),
        (others, "only other cells sent", "#B5B5B5"),
        (table["idle"], "idle", "#E3E3E3"),
    ]
    chart, order = Chart("station", "share of slots", shares=True), np.arange(count)
    names = [
        name if status == "ok" else f"{name} (failed)"
        for name, status in zip(table["id"], table["status"], strict=True)
    ]
    if count <= _MOST_NAMED:
        chart.ticks = [short(name, 20) for name in names]
    else:
        order = np.argsort(table["lost"] + table["idle"], kind="stable")[:: -(-count // 300)]
        chart.x_label = "stations, from the one that decodes most"
    places = np.arange(len(order)) * -(-count // 300)
    for counts, label, colour in layers:
        if counts.any():
            bars = Series("bars", places, (counts / np.maximum(total, 1))[order], label, colour)
            bars.names = [f"station {names[station]}" for station in order]
            chart.series.append(bars)
    return [chart]
