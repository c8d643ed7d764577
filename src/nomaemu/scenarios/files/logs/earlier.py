"""Packet logs and link tables as scenario formats 1 and 2 read them, so that stored runs repeat.

Each function gives None for a file that those formats refused, which is then read as today.
"""

from datetime import UTC, datetime

import numpy as np

from nomaemu.protocol.messages import I64
from nomaemu.scenarios.files import names, numbers
from nomaemu.scenarios.files.logs.links import Readings, powers, wide_readings
from nomaemu.scenarios.files.logs.packets import Rows, repeated_rows
from nomaemu.scenarios.files.logs.records import Records
from nomaemu.scenarios.files.logs.roles import Log
from nomaemu.scenarios.files.logs.times import UNIX_S, Times

_SLOTS = ("slot", "slots", "timeslot", "arrivalslot")
_UNITS = {"": 1, "s": 1, "sec": 1, "seconds": 1, "ms": 1e-3, "us": 1e-6, "min": 60, "h": 3600}
_TIMES = ("time", "t", "timestamp", "arrival", "arrivaltime", "datetime", "date", "ts")
_SECONDS = {"seconds": 1.0} | {n + unit: size for n in _TIMES for unit, size in _UNITS.items()}
_SENDERS = "src source sender tx transmitter from deveui device dev node sensor mote"
_RECEIVERS = "dst destination receiver rx to gateway gw station basestation bs"
_POWERS = "meanrssi rssimean rssi rss rsrp rxpower receivedpower power dbm"
_OTHER = {"time", "timestamp", "date", "datetime", "z", "alt", "altitude", "elevation", "index", ""}


def _find(header: list[str], known: list[str], *suffixes: str) -> int | None:
    spellings = (name + suffix for name in known for suffix in ("", *suffixes))
    return next((header.index(name) for name in spellings if name in header), None)


def _plain(records: Records) -> Log:
    return Log(records, {"event": False}, "columns")


def _nodes(records: Records, column: int) -> tuple[list[str], I64]:
    texts, which = records.distinct(column)
    known = {text: number for number, text in enumerate(dict.fromkeys(texts))}
    return list(known), np.array([known[text] for text in texts])[which]


def earlier_packets(records: Records) -> Rows | None:
    header, log = list(map(names.squeezed, records.header)), _plain(records)
    known = [*names.ID_NAMES[1:], "sender", "source", "src", "id"]
    device = _find(
        header, [n for n in known if not n.startswith(("gateway", "b", "station", "cell"))]
    )
    found = [index for index, name in enumerate(header) if name in _SLOTS or name in _SECONDS]
    if not records.separator or device is None or len(found) != 1:
        return None
    name, texts = header[found[0]], records.texts(found[0])
    if dated := name not in _SLOTS and ":" in texts[0]:
        try:
            moments = [datetime.fromisoformat(text.upper()) for text in texts]
        except ValueError:
            return None
        values = np.array([each.replace(tzinfo=each.tzinfo or UTC).timestamp() for each in moments])
    else:
        values = records.numbers(found[0]) * _SECONDS.get(name, 1)
    if not (np.isfinite(values) & (values >= 0)).all():
        return None
    if name not in _SLOTS and (dated or values.min() > UNIX_S[0]):
        values = np.round(values - values.min(), 6)
    counts = np.ones(len(values), np.int64)
    for index in (index for index, each in enumerate(header) if each in ("packets", "count")):
        counts, log.used[index] = repeated_rows(log, index), "packets"
    log.used |= {device: "device", found[0]: "time"}
    times = Times(values, "slots" if name in _SLOTS else "seconds")
    return Rows(log, *_nodes(records, device), times, counts)


def earlier_links(records: Records, stations: list[str] | None) -> tuple[Log, Readings] | None:
    if not records.separator:
        return None
    header, log = list(map(names.squeezed, records.header)), _plain(records)
    sender, receiver = (
        _find(header, each.split(), "id", "eui", "name") for each in (_SENDERS, _RECEIVERS)
    )
    power = _find(header, _POWERS.split(), "dbm")
    if sender is not None and receiver is not None and power is not None:
        (senders, sent), (receivers, heard) = _nodes(records, sender), _nodes(records, receiver)
        log.used |= {sender: "device", receiver: "station", power: "power"}
        dbm = powers(records, power, placeholders=False)
        return (
            None
            if "" in (*senders, *receivers)
            else (log, Readings(senders, receivers, sent, heard, dbm))
        )
    wanted = {name.casefold() for name in stations or ()}
    chosen = [index for index, heading in enumerate(records.header) if heading.casefold() in wanted]
    ids = _find(
        ["" if i in chosen else name for i, name in enumerate(header)], list(names.ID_NAMES)
    )
    places = {i for pair in names.coordinate_pairs(records.header[:1000]) for i in pair.values()}
    if not stations:
        chosen = [
            index
            for index, heading in enumerate(records.header)
            if index not in (ids, *places)
            and not (header[index] in _OTHER or names.extra_role(heading))
            and any(map(numbers.is_numeric, records.texts(index)))
        ]
    if not chosen:
        return None
    dbm = np.column_stack([powers(records, column, placeholders=False) for column in chosen])
    if not stations and not ((dbm < 0).any(axis=0) | np.isnan(dbm).all(axis=0)).all():
        return None
    log.used |= dict.fromkeys(chosen, "a station")
    return log, wide_readings(records, chosen, dbm, None if ids is None else _nodes(records, ids))
