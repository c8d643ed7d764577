"""Reads measured links: a column for each station (wide), or a row for each reading (long, k7)."""

import json
import re
from typing import NamedTuple

import numpy as np

from nomaemu.protocol.messages import F64, I64
from nomaemu.scenarios.base import ScenarioError
from nomaemu.scenarios.files import names, numbers
from nomaemu.scenarios.files.logs.records import Records, first_where
from nomaemu.scenarios.files.logs.roles import Log
from nomaemu.scenarios.files.names import SUMMARY_WORDS

_DBM, _STRONGEST_USUAL_DBM = (-300.0, 100.0), -20
_NOT_HEARD, _WEAKEST_DBM = (0, 100, 127, 255), -200
_MEASURES = re.compile(
    r"(lora|l)?snr|sinr|rsrq|lqi|noise|margin|temp(erature)?|hum(idity)?|pressure|dew(point)?|batt?(ery)?"
    r"|volt(age|s)?|sf|dr|datarate|freq(uency)?|channel|pdr|port|fport|size|count|offset|z|alt(itude)?"
    r"|elevation|index|unnamed|data|payload|text|status|crc|speed|floor|hdop|sats|satellites"
)


class Readings(NamedTuple):
    """One entry for each reading. Senders are the row numbers of a wide table that has no ids."""

    senders: list[str]
    receivers: list[str]
    sender: I64
    receiver: I64
    dbm: F64
    named: bool = True


def powers(records: Records, column: int, *, placeholders: bool = True) -> F64:
    """NaN is no signal. Logs mark that with a blank, and with `placeholders` such as 0 or −200."""
    values = records.numbers(column)
    unheard = (np.isin(values, _NOT_HEARD) | (values <= _WEAKEST_DBM)) & placeholders
    odd = np.flatnonzero(~((values >= _DBM[0]) & (values <= _DBM[1]) | unheard)).tolist()
    for text, row in {records.rows[row][column].strip(): row for row in reversed(odd)}.items():
        if not (numbers.is_blank(text) or text.casefold() == "-inf"):
            raise records.fault(
                row,
                f"{records.header[column]} is {text[:40]!r}, not a power from {_DBM[0]:g} to "
                f"{_DBM[1]:g} dBm. Correct it, or leave it empty for no signal.",
            )
    values[odd] = values[unheard] = np.nan
    return values


def _is_measure(records: Records, index: int) -> bool:
    """A station may be named "floor 2", but no such measure is as low as its power."""
    said = names.words(records.header[index])
    if not any(map(_MEASURES.fullmatch, said)):
        return False
    values = [numbers.parse_number(text, ".") or 0 for text in records.texts(index, 20)]
    return "noise" in said or not _WEAKEST_DBM < min(values) < -60


def _free_columns(log: Log) -> list[int]:
    """Those that are no id, time, position or known measure."""
    header = log.records.header
    places = {index for pair in names.coordinate_pairs(header[:1000]) for index in pair.values()}
    return [
        index
        for index, heading in enumerate(header)
        if index not in (*places, *log.used)
        and names.role_of(heading) in (None, "station")
        and names.words(heading)
        and not (names.extra_role(heading) or _is_measure(log.records, index))
    ]


def _check_one_station(log: Log, sender: I64) -> None:
    """A column of a few words that differ within one device's rows may name the receivers."""
    if "station" in log.setting:
        return
    for index in _free_columns(log):
        texts, which = log.records.distinct(index)
        if not 1 < len(texts) < len(which) or all(map(numbers.is_numeric, filter(None, texts))):
            continue
        if len(np.unique(sender * len(texts) + which)) > len(np.unique(sender)):
            heading = log.records.header[index]
            doubt = f"does {heading!r} name the station that heard each row, or is there only one?"
            raise log.ask(doubt, {"station": heading}, {"station": False})


def _read_long(
    log: Log, power: int, devices: tuple[list[str], I64], stations: list[str] | None
) -> Readings:
    senders, sender = devices
    if (found := log.nodes("station", stations)) is None:
        _check_one_station(log, sender)
        if stations and len(stations) > 1:
            raise log.missing("station")
        found = stations or ["0"], np.zeros_like(sender)
    receivers, receiver = found
    dbm, ends = powers(log.records, power), (sender >= 0) & (receiver >= 0)
    if np.nanmin(dbm, initial=0) >= 0 < np.nanmax(dbm, initial=0):
        raise ScenarioError(
            f"{log.path}: {log.records.header[power]} is never negative. Give it in dBm."
        )
    log.left_out["without a sender or a receiver"] = int(np.count_nonzero(~ends))
    log.left_out["without a signal"] = int(np.count_nonzero(np.isnan(dbm[ends])))
    return Readings(senders, receivers, sender[ends], receiver[ends], dbm[ends])


def wide_readings(
    records: Records, chosen: list[int], dbm: F64, devices: tuple[list[str], I64] | None
) -> Readings:
    rows, receivers = np.arange(len(dbm)), [records.header[index] for index in chosen]
    senders, sender = devices or (list(map(str, rows)), rows)
    if (row := first_where(sender < 0)) is not None:
        raise records.fault(row, "its device is missing. Give it, or delete the row.")
    if senders[sender[-1]].casefold() in SUMMARY_WORDS:
        raise records.fault(len(dbm) - 1, "this looks like a summary of the rows above. Delete it.")
    if len(set(receivers)) < len(receivers):
        raise ScenarioError(f"{records.path}: a station has two columns. Rename or delete one.")
    receiver = np.tile(np.arange(len(chosen)), len(dbm))
    return Readings(
        senders, receivers, sender.repeat(len(chosen)), receiver, dbm.ravel(), devices is not None
    )


def _station_columns(log: Log) -> list[int]:
    records = log.records
    values = {index: records.numbers(index) for index in _free_columns(log)}
    heard = {
        i: each[(each < 100) & (each != 0)] for i, each in values.items() if np.isfinite(each).any()
    }
    likely = [
        i for i, each in heard.items() if not len(each) or np.median(each) < _STRONGEST_USUAL_DBM
    ]
    if not likely:
        if values:
            powers(records, min(values))  # It names the first cell that is no power.
        raise log.missing("power")
    if unlikely := heard.keys() - set(likely):
        index = min(unlikely)
        ids = json.dumps([records.header[each] for each in likely], ensure_ascii=False)
        raise ScenarioError(
            f"{log.path}: the column {records.header[index]!r} does not look like a station's dBm. "
            f"Name the stations, with it or without it:\n  base_stations.ids = {ids}"
        )
    return likely


def read_links(log: Log, devices: list[str] | None, stations: list[str] | None) -> Readings:
    """`devices` and `stations` are the ids that the scenario gives, if it does."""
    records, wanted = log.records, set(map(names.canonical, stations or ()))
    chosen = [i for i, heading in enumerate(records.header) if names.canonical(heading) in wanted]
    if chosen and log.candidates("device")[:1] == chosen[:1]:
        log.setting["device"] = False
    senders = log.nodes("device", devices)
    if (power := log.column("power")) is not None and len(chosen) < 2:
        if senders is None and log.candidates("station"):
            raise log.missing("device")
        if senders is not None:
            return _read_long(log, power, senders, stations)
        chosen = [power]
    if stations and not chosen:
        raise ScenarioError(
            f"{log.path}: no column is named after a base station. Its headings are "
            f"{', '.join(records.header[:12])}. Give the stations those ids."
        )
    if (
        senders is None
        and "device" not in log.setting
        and not names.coordinate_pairs(records.header[:1000])
    ):
        first = records.texts(0, 50)
        if all(text and ":" not in text and not numbers.is_numeric(text) for text in first):
            raise log.missing("device")
    chosen = chosen or _station_columns(log)
    dbm = np.column_stack([powers(records, column) for column in chosen])
    log.used |= dict.fromkeys(chosen, "a station")
    return wide_readings(records, chosen, dbm, senders)
