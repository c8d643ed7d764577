"""The packets of a log, and the points of a track: who, when and where."""

from typing import NamedTuple

import numpy as np

from nomaemu.protocol.messages import F64, I64
from nomaemu.scenarios.base import ScenarioError
from nomaemu.scenarios.files import names
from nomaemu.scenarios.files.logs.records import first_where
from nomaemu.scenarios.files.logs.roles import Log
from nomaemu.scenarios.files.logs.times import Times, read_times
from nomaemu.scenarios.schema import MAX_METRES

_MOST_PACKETS = 20_000_000
_SAME_FRAME_S, _SAME_MOMENT_S = 5.0, 1.0
_LIMITS = {"x": MAX_METRES, "y": MAX_METRES, "lon": 180, "lat": 90}


class Rows(NamedTuple):
    """Row i of the `log` is of device `names[devices[i]]`, and stands for `counts[i]` packets."""

    log: Log
    names: list[str]
    devices: I64
    times: Times
    counts: I64


def read_rows(log: Log, ids: list[str] | None, *, needs_device: bool = True) -> Rows:
    found = log.nodes("device", ids)
    if found is None and needs_device:
        raise log.missing("device")
    known, devices = found or ([], np.zeros(len(log.records.rows), np.int64))
    if (row := first_where(devices < 0)) is not None:
        raise log.records.fault(row, "its device is missing. Give it, or delete the row.")
    return Rows(log, known, devices, read_times(log), np.ones(len(devices), np.int64))


def repeated_rows(log: Log, column: int) -> I64:
    counts = log.records.numbers(column)
    valid = (counts >= 0) & (counts <= 1000) & (counts % 1 == 0)
    if (row := first_where(~valid)) is not None:
        heading = log.records.header[column]
        raise log.records.fault(row, f"{heading} must be a whole number up to 1,000.")
    if counts.sum() > _MOST_PACKETS:
        raise ScenarioError(
            f"{log.path} lists over {_MOST_PACKETS:,} packets, the limit. Keep fewer."
        )
    return counts.astype(np.int64)


def _copies(rows: Rows) -> np.typing.NDArray[np.bool_]:
    """The rows that repeat an uplink: with its frame counter, or at another station at once."""
    log, copies = rows.log, np.zeros(len(rows.devices), bool)
    if log.records.origin is not None:
        copies[1:] = np.diff(log.records.origin) == 0
    frame, stations = log.column("frame"), log.nodes("station", None)
    frames = np.zeros_like(rows.devices) if frame is None else log.records.distinct(frame)[1]
    counted = bool(frames.any())
    if not counted and (stations is None or len(stations[0]) < 2):
        return copies
    order = np.lexsort((rows.times.values, frames, rows.devices))
    times, reach = rows.times.values[order], _SAME_FRAME_S if counted else _SAME_MOMENT_S
    close = (
        (np.diff(rows.devices[order]) == 0)
        & (np.diff(frames[order]) == 0)
        & (np.diff(times) < reach)
    )
    if counted or stations is None:
        copies[order[1:][close]] = True
        return copies
    heard_by, begun, at = stations[1][order].tolist(), -1, times.tolist()
    for place in (np.flatnonzero(close) + 1).tolist():
        if not close[max(place - 2, 0)] or begun < 0:
            begun = place - 1
        if at[place] - at[begun] < reach and heard_by[place] not in heard_by[begun:place]:
            copies[order[place]] = True
        else:
            begun = place
    return copies


def read_packets(log: Log, ids: list[str] | None) -> Rows:
    rows = read_rows(log, ids)
    if (column := log.column("packets")) is not None:
        return rows._replace(counts=repeated_rows(log, column))
    copies = _copies(rows)
    log.left_out["the same packet as another"] = int(copies.sum())
    return rows._replace(counts=(~copies).astype(np.int64))


def _coordinates(log: Log, column: int, axis: str) -> F64:
    records, heading = log.records, log.records.header[column]
    unit = names.other_unit(heading) or (axis in "xy" and names.says_degrees(heading))
    if unit or names.counts_backwards(heading, axis):
        raise ScenarioError(
            f"{log.path}: cannot use the column {heading!r}. Give x and y in metres, or lat and "
            "lon in degrees north and east."
        )
    values = records.numbers(column) * (names.length_unit(heading) or ("m", 1.0))[1]
    if (row := first_where(~(np.abs(values) <= _LIMITS[axis]))) is not None:
        text, limit = records.rows[row][column][:40], _LIMITS[axis]
        raise records.fault(row, f"{heading} is {text!r}. Make it a number within ±{limit:,.0f}.")
    log.used[column] = axis
    return values


def read_points(log: Log) -> tuple[F64, bool]:
    """Each row's position, and whether that is (lon, lat) and not metres."""
    header = log.records.header
    chosen = {axis: log.candidates(axis)[0] for axis in _LIMITS if log.setting.get(axis)}
    pairs = (
        [chosen]
        if chosen.keys() in ({"x", "y"}, {"lat", "lon"})
        else names.coordinate_pairs(header)
    )
    if not pairs:
        raise log.ask(
            "no heading names a position.", {"x": "…", "y": "…"}, {"lat": "…", "lon": "…"}
        )
    if len(pairs) > 1:
        choices = ({axis: header[index] for axis, index in pair.items()} for pair in pairs[:6])
        raise log.ask("it has several pairs of coordinates.", *choices)
    axes = ("lon", "lat") if "lat" in pairs[0] else ("x", "y")
    xy = np.column_stack([_coordinates(log, pairs[0][axis], axis) for axis in axes])
    return xy, "lat" in axes
