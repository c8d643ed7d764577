"""A scenario's logs together: each file is read once, and their dates share one origin."""

import contextlib
import gc
import json
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from nomaemu.protocol.messages import F64, I64
from nomaemu.scenarios.base import ScenarioError
from nomaemu.scenarios.explain import suggest
from nomaemu.scenarios.files import names
from nomaemu.scenarios.files.logs.earlier import earlier_links, earlier_packets
from nomaemu.scenarios.files.logs.links import Readings, read_links
from nomaemu.scenarios.files.logs.packets import Rows, read_packets, read_points, read_rows
from nomaemu.scenarios.files.logs.records import Records, read_records
from nomaemu.scenarios.files.logs.roles import Log, Setting
from nomaemu.scenarios.schema import MAX_SLOTS, Event, Scenario, Traffic
from nomaemu.scenarios.sites.places import Sites, numbered
from nomaemu.scenarios.times import time_text

_MOST_LISTED = 1000
_EARLIER = "read by the rules of its earlier format_version"


@contextlib.contextmanager
def _reading(key: str) -> Iterator[None]:
    """Collecting garbage among millions of rows would take longer than reading them."""
    collects = gc.isenabled()
    gc.disable()
    try:
        yield
    except ScenarioError as error:
        raise ScenarioError(f"{key}: {error}") from None
    finally:
        if collects:
            gc.enable()


def match(found: list[str], ids: list[str]) -> I64:
    """Where each name is among `ids`: as typed, or else in another spelling. −1 if it is not."""
    exact = {name: number for number, name in enumerate(ids)}
    loose: dict[str, int] = {}
    for name, number in exact.items() if not exact.keys() >= set(found) else ():
        key = names.canonical(name)
        loose[key] = -1 if key in loose else number
    return np.array(
        [exact.get(name, loose.get(names.canonical(name), -1)) for name in found], np.int64
    )


def numbering_doubt(path: Path, found: list[str], ids: list[str]) -> str:
    """Devices without ids are numbered from 0, and a file may count its own from 1."""
    if ids != numbered(len(ids)) or not found or not all(name.isdecimal() for name in found):
        return ""
    if not 1 <= min(map(int, found)) <= max(map(int, found)) <= len(ids):
        return ""
    return (
        f"the devices have no ids and are numbered from 0, but {path} has no device 0. If it "
        f"counts from 1, add: devices.ids = {list(range(1, min(len(ids), _MOST_LISTED) + 1))}"
    )


class Logs:
    """`notes` say what was read of the packets and the tracks."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self._earlier = scenario, scenario.format_version < 3
        self._records: dict[tuple[str, object], Records] = {}
        self._rows: dict[str, Rows] = {}
        self.notes: list[str] = []
        self.warnings: list[str] = []

    def _open(self, path: str, setting: Setting | None, more: list[str]) -> Records:
        named = [value for value in (setting or {}).values() if isinstance(value, str)]
        sheet = (setting or {}).get("sheet")
        if (path, sheet) not in self._records:
            wanted = set(map(names.squeezed, named + more))
            records = read_records(Path(path), wanted, None if sheet is None else str(sheet))
            self._records[path, sheet] = records
            self.warnings += records.warnings
        return self._records[path, sheet]

    def links(self, devices: list[str] | None, stations: list[str] | None) -> tuple[Log, Readings]:
        radio = self._scenario.radio
        with _reading("radio.links"):
            records, found = (
                self._open(radio.links or "", radio.links_columns, stations or []),
                None,
            )
            if self._earlier and not radio.links_columns:
                found = earlier_links(replace(records, description=_EARLIER), stations)
            if found:
                return found
            log = Log(records, radio.links_columns, "radio.links_columns")
            return log, read_links(log, devices, stations)

    def _sources(self) -> Iterator[tuple[str, Traffic | Event, Setting | None]]:
        scenario = self._scenario
        shared = scenario.traffic.columns if scenario.traffic else None
        tables = [("traffic", scenario.traffic)]
        tables += [
            (f"groups[{n}].traffic", group.traffic) for n, group in enumerate(scenario.groups)
        ]
        for key, table in tables:
            if table and table.path and table.arrivals in (None, "file"):
                yield key, table, table.columns or shared
        for number, event in enumerate(scenario.events):
            if event.path and event.kind == "move":
                yield f"events[{number}]", event, event.columns

    def read(self, ids: list[str] | None) -> None:
        """Reads the packets and the tracks. `ids` are the devices' own, if they have any."""
        for key, table, setting in self._sources():
            with _reading(f"{key}.path"):
                records, rows = self._open(table.path or "", setting, []), None
                if isinstance(table, Event):
                    rows = read_rows(Log(records, setting, "columns"), ids, needs_device=False)
                elif self._earlier and not setting:
                    rows = earlier_packets(replace(records, description=_EARLIER))
                name = "traffic.columns"
                self._rows[key] = rows or read_packets(Log(records, setting, name), ids)
        self._records.clear()

    def names(self) -> list[str]:
        """The devices that the logs name, each once."""
        found: dict[str, str] = {}
        for rows in self._rows.values():
            for name in rows.names:
                found.setdefault(names.canonical(name), name)
        return list(found.values())

    def _slots(self, rows: Rows) -> I64:
        values, kind = rows.times
        if kind == "dates":
            dated = (each.times.values for each in self._rows.values() if each.times.kind == kind)
            values = np.round(values - min(each.min() for each in dated), 6)
        if kind != "slots":
            values = np.floor(values / self._scenario.run.slot_seconds + 1e-6)
        if values.max() > MAX_SLOTS:
            text = f"this is past slot {MAX_SLOTS:,}, the limit. Check its unit."
            raise rows.log.records.fault(int(values.argmax()), text)
        return values.astype(np.int64)

    def _devices(self, rows: Rows, devices: Sites) -> I64:
        """−1 stands for a node that the scenario has chosen to leave out of its measured links."""
        numbers, ids = match(rows.names, devices.ids), devices.ids
        doubt = numbering_doubt(rows.log.path, rows.names, ids)
        chooses = self._scenario.radio.links and self._scenario.devices.ids and numbers.max() >= 0
        for index in np.flatnonzero(numbers < 0)[: 0 if chooses else 1].tolist():
            name, fix = rows.names[index], doubt or suggest(rows.names[index], ids[:1000])
            if not doubt and ids == numbered(len(ids)):
                listed = json.dumps(rows.names[:_MOST_LISTED], ensure_ascii=False)
                fix = f"Name the devices, in their order, as in: devices.ids = {listed}"
            row = int(np.argmax(rows.devices == index))
            raise rows.log.records.fault(row, f"no device has the id {name!r}. {fix}")
        if doubt and len(rows.names) == len(ids) - 1 > 1 and not self._scenario.devices.count:
            self.warnings.append(doubt)
        found: I64 = numbers[rows.devices]
        return found

    def _note(self, rows: Rows, what: str, slots: I64) -> None:
        found = f"{len(slots):,} {what} of {max(len(rows.names), 1):,} device(s)"
        if len(slots):
            ends = np.array([slots.min(), slots.max()]) * self._scenario.run.slot_seconds
            found += f", from {' to '.join(map(time_text, ends.tolist()))}"
        self.notes += [line for line in rows.log.notes(found) if line not in self.notes]

    def packets(self, key: str, devices: Sites) -> tuple[I64, I64]:
        """The device and the slot of each packet in the file of the table `key`."""
        rows = self._rows[key]
        with _reading(f"{key}.path"):
            whose, slots = self._devices(rows, devices), self._slots(rows)
        rows.log.left_out["of a device that is not in devices.ids"] = int(
            np.count_nonzero(whose < 0)
        )
        counts = rows.counts * (whose >= 0)
        self._note(rows, "packets", slots := slots.repeat(counts))
        return whose.repeat(counts), slots

    def track(self, key: str, devices: Sites) -> tuple[I64 | None, I64, F64, bool]:
        """Each point's device, if the file has them, its slot, and what `read_points` gives."""
        rows = self._rows[key]
        with _reading(f"{key}.path"):
            whose = self._devices(rows, devices) if rows.names else None
            slots, (xy, in_degrees) = self._slots(rows), read_points(rows.log)
        self._note(rows, "points", slots)
        return whose, slots, xy, in_degrees
