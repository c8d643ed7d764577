"""What happened over time: the charts, and the stretches in which packets were lost."""

from collections.abc import Iterator, Mapping

import numpy as np

from nomaemu.report.drawing.chart import Chart, Series, Values, spans_decades
from nomaemu.report.drawing.plotting import COLOURS, short
from nomaemu.results.data import Columns, RunData
from nomaemu.scenarios.times import time_text, unit_for

_MOST_POINTS, _MOST_EVENTS, _MOST_SPELLS = 1500, 200, 3
_SIGMAS, _GAP_ROWS = 4, 5


def has_timeline(result: RunData) -> bool:
    return result.timeline is not None and bool(result.summary["traffic"])


def _coarse(table: Columns) -> Columns:
    """The same table, with rows joined until there are few enough to draw."""
    firsts = np.arange(0, len(table["offered"]), -(-len(table["offered"]) // _MOST_POINTS))
    lasts = np.append(firsts[1:], len(table["offered"])) - 1
    names = "offered", "delivered", "dropped", "attempts"
    rows = {name: np.add.reduceat(table[name], firsts) for name in names}
    delays = np.add.reduceat(np.nan_to_num(table["mean_delay_s"]) * table["delivered"], firsts)
    return rows | {
        "start_s": table["start_s"][firsts],
        "end_s": table["end_s"][lasts],
        "mean_delay_s": _share(delays, rows["delivered"]),
        "queued": table["queued"][lasts],
    }


def _share(part: Values, whole: Values) -> Values:
    share: Values = part / np.where(whole > 0, whole, np.nan)
    return share


def _line(x: Values, y: Values, label: str, colour: str) -> Series:
    """A point between two gaps would not show without its mark."""
    known = np.pad(np.isfinite(y), 1)
    lonely = (known[1:-1] & ~known[:-2] & ~known[2:]).any()
    return Series("line", x, y, label, colour, "marked" if lonely or len(x) < 80 else "")


def event_marks(runs: Mapping[str, RunData]) -> list[tuple[float, str]]:
    """The time in seconds and the text of each event."""
    marks = {
        (event["slot"] * run.summary["slot_seconds"], event["event"])
        for run in runs.values()
        for event in run.summary["events"]
    }
    return sorted(marks)[:_MOST_EVENTS]


def timeline(runs: Mapping[str, RunData]) -> list[Chart]:
    tables = {name: _coarse(run.timeline or {}) for name, run in runs.items() if has_timeline(run)}
    if not tables:
        return []
    start = min(table["start_s"][0] for table in tables.values())
    end = max(table["end_s"][-1] for table in tables.values())
    unit, size = unit_for(end)
    delivery, load, delay, queued = charts = [
        Chart(f"time ({unit})", title, span=(start / size, end / size))
        for title in ("delivered", "a second", "mean delay (s)", "packets queued")
    ]
    for index, (name, table) in enumerate(tables.items()):
        colour, label = COLOURS[index % len(COLOURS)], short(name, 40) if len(runs) > 1 else ""
        x, lengths = (
            (table["start_s"] + table["end_s"]) / 2 / size,
            table["end_s"] - table["start_s"],
        )
        shares = _share(table["delivered"], table["delivered"] + table["dropped"])
        busy = table["offered"] > 0
        delivery.series.append(_line(x[busy], shares[busy], label, colour))
        delay.series.append(_line(x[busy], table["mean_delay_s"][busy], "", colour))
        queued.series.append(_line(table["end_s"] / size, table["queued"], "", colour))
        if len(runs) == 1:
            load.series.append(_line(x, table["attempts"] / lengths, "attempts", COLOURS[1]))
        load.series.append(
            _line(x, table["offered"] / lengths, "" if label else "new packets", colour)
        )
    delivery.shares = True
    load.y_label = "new packets a second" if len(runs) > 1 else "rate (a second)"
    for chart in (load, delay):
        values = np.concatenate([series.y for series in chart.series])
        chart.log_y = spans_decades(values[np.isfinite(values)], 30)
    marks = [
        (time / size, short(text, 40)) for time, text in event_marks(runs) if start <= time < end
    ]
    for chart in charts:
        chart.events = marks if chart is delivery else [(time, "") for time, _ in marks]
    return charts


def _core(rows: Values, dropped: Values) -> slice:
    """From the first to the last of these rows that has more than a stray loss."""
    rows = rows[dropped[rows] >= 0.2 * np.median(dropped[rows])]
    return slice(rows[0], rows[-1] + 1)


def spells(result: RunData) -> Iterator[str]:
    """The stretches in which far more packets were dropped than usual, in order of time."""
    if not has_timeline(result) or not result.summary["offered"]:
        return
    table = _coarse(result.timeline or {})
    offered, dropped = table["offered"], table["dropped"]
    usual = float(np.nanquantile(_share(dropped, offered), 0.25))
    if result.summary["steady"]:
        usual = dropped.sum() / offered.sum()
    expected = usual * offered
    high = np.flatnonzero(dropped > expected + _SIGMAS * np.sqrt(expected * (1 - usual)))
    busy = np.cumsum(offered > 0)
    groups = np.split(high, np.flatnonzero(np.diff(busy[high]) > _GAP_ROWS) + 1)
    found = [_core(rows, dropped) for rows in groups if len(rows)]
    found = [rows for rows in found if dropped[rows].sum() >= max(0.05 * dropped.sum(), 5)]
    worst = sorted(found, key=lambda rows: -dropped[rows].sum())[:_MOST_SPELLS]
    for rows in sorted(worst, key=lambda rows: rows.start):
        first, last = table["start_s"][rows][0], table["end_s"][rows][-1]
        yield (
            f"From {time_text(first)} to {time_text(last)}, {dropped[rows].sum():,} of the "
            f"{offered[rows].sum():,} new packets were dropped."
        )
