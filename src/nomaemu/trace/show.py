"""`trace show`: records, filtered, with batches unpacked to one line a slot."""

import json
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from nomaemu.protocol import messages as m
from nomaemu.scenarios.explain import suggest
from nomaemu.trace.reader import Record, Trace, TraceError, jsonable

Entry = dict[str, Any]
ALL_SLOTS = range(m.NEVER)
_SHOWN_ITEMS = 6


def parse_slots(text: str) -> range:
    """`A:B` is half open, either side may be left out, and `A` is one slot."""
    first, colon, end = text.replace("_", "").replace("..", ":").partition(":")
    try:
        start = int(first or 0)
        slots = range(start, int(end or m.NEVER) if colon else start + 1)
    except ValueError:
        slots = range(0)
    if not slots or slots.start < 0:
        raise TraceError(f"--slots {text}: write FIRST:END, as in 100:200 for slots 100 to 199.")
    return slots


def _types(trace: Trace, names: Sequence[str]) -> set[str]:
    """The message types meant by what the user typed, as they are spelt in the trace."""
    known = {kind.__name__.lower(): kind.__name__ for kind in m.MESSAGES}
    wanted = [part.strip().lower().replace("_", "") for name in names for part in name.split(",")]
    if not known.keys() >= set(wanted):
        known |= {record.type.lower().replace("_", ""): record.type for record in trace}
    for name in wanted:
        if name not in known:
            raise TraceError(f"--type {name}: no such message. {suggest(name, known)}")
    return {known[name] for name in wanted}


def _per_slot(trace: Trace, record: Record, slots: range) -> Iterator[tuple[int, Entry]]:
    batch = record.message
    at = batch.offsets.astype(np.int64) + batch.start
    for row in range(*np.searchsorted(at, (slots.start, slots.stop))):
        fields: Entry = {}
        if isinstance(batch, m.Broadcast):
            fields = {"y": float(batch.y[row])}
        elif isinstance(batch, m.Attempts) and batch.gains:
            fields = {"channel": batch.channels[row], "gain": batch.gains[row]}
        elif isinstance(batch, m.Receptions):
            senders, powers = m.unpack_signals(batch.signals[row * batch.width :][: batch.width])
            fields = {
                "senders": [trace.roster.devices[sender] for sender in senders[powers > 0]],
                "power_mw": powers[powers > 0].tolist(),
                "rest_mw": float(batch.rest_mw[row]),
            }
        yield int(at[row]), fields


def entries(
    trace: Trace, nodes: Sequence[str], types: Sequence[str], slots: range, *, unpack: bool
) -> Iterator[Entry]:
    ranges, wanted = [trace.nodes(pattern) for pattern in nodes], _types(trace, types)
    if wanted and wanted <= {kind.__name__ for kind in m.MESSAGES if kind.traffic == "radio"}:
        trace.need_full(f"--type {types[0]}")
    for record in trace:
        if wanted and record.type not in wanted:
            continue
        if ranges and not any(record.node in numbers for numbers in ranges):
            continue
        if unpack and record.kind in (m.Transmissions, m.Attempts, m.Receptions, m.Broadcast):
            parts = _per_slot(trace, record, slots)
        elif record.slot in slots:
            parts = iter([(record.slot, jsonable(record.message))])
        else:
            continue
        for slot, payload in parts:
            yield {
                "index": record.index,
                "slot": slot,
                "time_s": round(slot * trace.slot_seconds, 9),
                "sender": record.sender,
                "receiver": record.receiver,
                "type": record.type,
                "size": record.size,
                "answers": record.answers,
                "payload": payload,
            }


def brief(value: object) -> str:
    if isinstance(value, dict):
        return " ".join(f"{name}={brief(item)}" for name, item in value.items()) or "{}"
    if isinstance(value, list):
        shown = ", ".join(map(brief, value[:_SHOWN_ITEMS]))
        return f"[{shown}, … {len(value)} in all]" if len(value) > _SHOWN_ITEMS else f"[{shown}]"
    if isinstance(value, str):
        return repr(value if len(value) <= 40 else f"{value[:39]}…")
    if isinstance(value, float):
        return f"{value:.6g}"
    return "never" if value == m.NEVER else str(value)


def as_text(entry: Entry) -> str:
    answers = "" if entry["answers"] is None else f" re #{entry['answers']}"
    route = f"{entry['sender']} → {entry['receiver']}"
    return (
        f"#{entry['index']:<6} slot {entry['slot']:<9} {route:<28} {entry['type']:<13} "
        f"{entry['size']:>6} B{answers}  {brief(entry['payload']) if entry['payload'] else ''}"
    ).rstrip()


def _finite(value: object) -> object:
    if isinstance(value, dict):
        return {name: _finite(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_json(entry: Entry) -> str:
    """JSON has no infinity, so an unbounded number is null."""
    return json.dumps(_finite(entry), ensure_ascii=False, default=str)
