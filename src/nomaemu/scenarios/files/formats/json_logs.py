"""Logs in JSON: any records, and the uplinks of The Things Stack v3 and ChirpStack v3 and v4."""

import base64
import io
import json
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from nomaemu.scenarios.base import ScenarioError
from nomaemu.scenarios.files import names
from nomaemu.scenarios.files.grid import MAX_COLUMNS, check_size

HEADER = [
    "device_id",
    "dev_eui",
    "device_name",
    "time",
    "event",
    "f_cnt",
    "lat",
    "lon",
    "gateway_id",
    "rssi",
    "gateway_lat",
    "gateway_lon",
]
"""The columns that a network server's message becomes, with a row for each gateway."""
_TOPIC = re.compile(r"\s*(\S+/\S+)\s+(?=\{)")
_COMMENTS = ("#", "//", "```")
_WRAPPERS = ("result", "data", "payload", "message")
_DECODER = json.JSONDecoder(strict=False)
Cells = list[str]


class JsonLog(NamedTuple):
    """Row i came from record `origins[i]`."""

    description: str
    header: list[str]
    rows: list[Cells]
    origins: list[int]
    place: Callable[[int], str]


def _opening(text: str) -> list[str]:
    """The first two lines that are neither empty nor comments."""
    lines = (line.strip() for line in text[: 1 << 20].split("\n", 100))
    return [*(line for line in lines if line and not line.startswith(_COMMENTS)), "", ""][:2]


def is_json(text: str) -> bool:
    """A k7 file opens with a line of JSON too, but a table's header follows it."""
    first, second = _opening(text)
    opens = first.startswith("{") or re.match(r"\[\s*(\{|\]|$)", first) or _TOPIC.match(first)
    return bool(opens) and not re.fullmatch(r"\w[^{]*", second)


def _documents(text: str, path: Path, limit: int) -> Iterator[tuple[str, str, Any]]:
    """The place, the MQTT topic and the content of each record."""
    (first, second), number = _opening(text), 1
    try:
        if first.startswith("[") or not first.endswith("}") or not second:
            topic = _TOPIC.match(text)
            document = _DECODER.decode(text[topic.end() if topic else 0 :])
            if isinstance(document, dict) and not _sender(document):
                lists = [v for v in document.values() if isinstance(v, list) and v]
                document = lists[0] if len(lists) == 1 else document
            entries = document if isinstance(document, list) else [document]
            check_size(path, len(entries), limit)
            yield from ((f"entry {n}", "", each) for n, each in enumerate(entries, start=1))
            return
        check_size(path, text.count("\n"), limit)
        for number, line in enumerate(io.StringIO(text), start=1):
            topic = None if line[0] == "{" else _TOPIC.match(line)
            if topic or not (line.isspace() or line.startswith(_COMMENTS)):
                content = _DECODER.decode(line[topic.end() :] if topic else line)
                yield f"line {number}", topic[1] if topic else "", content
    except json.JSONDecodeError as error:
        line_number = number + error.lineno - 1 - (error.pos == len(error.doc) and number > 1)
        raise ScenarioError(
            f"{path}, line {line_number}: not valid JSON ({error.msg}). Correct or delete it."
        ) from None


def _sender(record: dict[str, Any]) -> bool:
    return (
        "end_device_ids" in record
        or "deviceInfo" in record
        or "applicationID" in record
        or ("devEUI" in record and "rxInfo" in record)
    )


def _eui(text: str) -> str:
    """ChirpStack v3 may give one in base64."""
    return base64.b64decode(text).hex() if len(text) == 12 and text[-1] == "=" else text


def _position(location: Any) -> Cells:
    """Zero fields are left out, and 0°, 0° stands for no position."""
    lat, lon = (location.get("latitude", 0), location.get("longitude", 0)) if location else (0, 0)
    return [str(lat), str(lon)] if lat or lon else ["", ""]


def _things_stack(record: dict[str, Any]) -> tuple[Cells, list[Cells]]:
    ids, up = record["end_device_ids"], record.get("uplink_message")
    event = (
        "up"
        if up is not None
        else next((key for key in record if re.match("join|down|loc", key)), "other")
    )
    up, heard = up or {}, []
    for entry in up.get("rx_metadata") or ():
        gateway = entry.get("gateway_ids", {}).get("gateway_id", "")
        gateway = entry.get("packet_broker", {}).get("forwarder_gateway_id", gateway)
        power = entry.get("rssi", entry.get("channel_rssi", ""))
        heard.append([gateway, str(power), *_position(entry.get("location"))])
    time = record.get("received_at") or up.get("received_at", "")
    place = _position(next(iter((up.get("locations") or {}).values()), None))
    own = ids.get("device_id", ""), ids.get("dev_eui", ""), ""
    return [*own, time, event, str(up.get("f_cnt", 0)), *place], heard


def _chirpstack(record: dict[str, Any], topic: str) -> tuple[Cells, list[Cells]]:
    info, entries = record.get("deviceInfo"), record.get("rxInfo") or ()
    if info:
        is_up = bool(entries) or "fCnt" in record or "fPort" in record
    else:  # In version 3 a join has gateways too, and a downlink's events have a counter.
        info, is_up = record, "rxInfo" in record and ("fCnt" in record or "fPort" in record)
    event = topic.rpartition("/")[2] or ("up" if is_up else "other")
    heard = [
        [
            _eui(entry.get("gatewayId") or entry.get("gatewayID", "")),
            str(entry.get("rssi", "")),
            *_position(entry.get("location")),
        ]
        for entry in entries
    ]
    time = record.get("time") or record.get("publishedAt")
    time = time or next((entry["time"] for entry in entries if entry.get("time")), "")
    own = "", _eui(info.get("devEui") or info.get("devEUI", "")), info.get("deviceName", "")
    return [*own, time, event, str(record.get("fCnt", 0)), "", ""], heard


def _flatten(record: dict[str, Any], prefix: str, flat: dict[str, str], lists: list[Any]) -> None:
    for name, value in record.items():
        if type(value) is str:
            flat[prefix + name] = value
        elif type(value) is dict:
            _flatten(value, f"{prefix}{name}.", flat, lists)
        elif type(value) is not list:
            flat[prefix + name] = "" if value is None else str(value)
        elif value and type(value[0]) is dict:
            lists.append((f"{prefix}{name}.", value))


def _flat_rows(record: dict[str, Any], topic: str) -> list[dict[str, str]]:
    """One row, or one for each entry of a list of receptions."""
    flat = {"topic": topic} if topic else {}
    lists: list[Any] = []
    _flatten(record, "", flat, lists)
    for prefix, entries in lists:
        if any(names.role_of(name) == "power" for name in entries[0]):
            rows = [flat.copy() for _ in entries]
            for entry, row in zip(entries, rows, strict=True):
                _flatten(entry, prefix, row, [])
            return rows
    return [flat]


def read_json_log(text: str, path: Path, limit: int) -> JsonLog:
    """If any record is a network server's, the others are events that are no uplink."""
    rows: list[Any] = []
    origins, places, known = [], [], False
    try:
        for place, topic, record in _documents(text, path, limit):
            places.append(place)
            for name in () if _sender(record) else _WRAPPERS:
                if type(inner := record.get(name)) is dict and _sender(inner):
                    topic, record = topic or record.get("topic", ""), inner
            if not _sender(record):
                new: list[Any] = _flat_rows(record, topic)
            else:
                is_stack, known = "end_device_ids" in record, True
                own, heard = _things_stack(record) if is_stack else _chirpstack(record, topic)
                new = [own + each for each in heard or [["", "", "", ""]]]
                "".join(own), "".join([each[0] for each in heard])  # Each must be text.
            rows += new
            origins += [len(places) - 1] * len(new)
    except ScenarioError:
        raise
    except (AttributeError, TypeError, ValueError, LookupError, RecursionError):
        where = places[-1] if places else "line 1"
        raise ScenarioError(
            f"{path}, {where}: this is not a record as a log has them. Correct or delete it."
        ) from None
    if known:
        other = ["other" if name == "event" else "" for name in HEADER]
        header, rows = HEADER, [row if type(row) is list else other for row in rows]
    else:
        header = list(
            dict.fromkeys(name for shape in dict.fromkeys(map(tuple, rows)) for name in shape)
        )
        if len(header) > MAX_COLUMNS:
            raise ScenarioError(f"{path} has over {MAX_COLUMNS:,} different fields. Keep fewer.")
        blank = dict.fromkeys(header, "")
        rows = [list((blank | row).values()) for row in rows]
    description = "a network server's messages" if known else "JSON"
    return JsonLog(description, header, rows, origins, lambda row: places[origins[row]])
