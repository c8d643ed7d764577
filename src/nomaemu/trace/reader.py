"""Reads a trace one record at a time, so that memory does not grow with the file."""

import builtins
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO

import msgspec
import numpy as np

from nomaemu.protocol.codec import ProtocolError, decode
from nomaemu.protocol.messages import EMULATOR, MESSAGES, Message
from nomaemu.trace.format import (
    FILE_NAME,
    FORMAT_VERSION,
    LENGTH,
    MAGIC,
    RECORD,
    UNASKED,
    Header,
)
from nomaemu.trace.roster import Roster
from nomaemu.trace.unknown import Unknown, read_unknown

_KINDS = {kind.__name__.encode(): kind for kind in MESSAGES}


class TraceError(ValueError):
    """A trace, or a question about one, that cannot be used. The text says why."""


def jsonable(value: object) -> Any:
    """A message's fields in JSON's own types, but for infinities."""
    if isinstance(value, Message):
        return {name: jsonable(getattr(value, name)) for name in value.__struct_fields__}
    if isinstance(value, np.ndarray):
        return value.tolist()
    if isinstance(value, list):
        return [jsonable(item) for item in value]
    if isinstance(value, dict):
        return {str(name): jsonable(item) for name, item in value.items()}
    return f"<{len(value)} bytes>" if isinstance(value, bytes) else value


@dataclass(frozen=True)
class Record:
    """One message. `answers` is the `index` of the record that it answers, or None."""

    index: int
    slot: int
    time_s: float
    sender: str
    receiver: str
    answers: int | None
    node: int
    """The number of the node at the other end from the emulator."""
    kind: builtins.type[Message]
    data: bytes
    type: str

    @property
    def size(self) -> int:
        return len(self.data)

    @cached_property
    def message(self) -> Any:
        """The message, with its fields as attributes and its arrays as NumPy arrays."""
        if self.kind is Unknown and (named := read_unknown(self.data)):
            return named[1]
        try:
            return decode(self.data)
        except ProtocolError as error:
            raise TraceError(f"record {self.index} is damaged: {error}") from None

    @property
    def payload(self) -> dict[str, Any]:
        fields: dict[str, Any] = jsonable(self.message)
        return fields


class Trace:
    """Iterating gives the records up to the last whole one; `truncated` then says if more began."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.truncated = False
        with self._open() as file:
            header = self._header(file)
            self._start = file.tell()
        self.level = header.level
        self.slot_seconds = header.slot_seconds
        self.roster = Roster(header.devices, header.stations, header.controller)

    def _open(self) -> BinaryIO:
        try:
            return self.path.open("rb", buffering=1 << 16)
        except OSError as error:
            raise TraceError(
                f"cannot read {self.path}: {error.strerror}. Give a trace file, or the directory "
                "of a run that kept its trace."
            ) from None

    def _header(self, file: BinaryIO) -> Header:
        start = file.read(len(MAGIC) + LENGTH.size)
        if len(start) < len(MAGIC) + LENGTH.size or not start.startswith(MAGIC):
            raise TraceError(f"{self.path} is not a nomaemu trace. Give a run's {FILE_NAME}.")
        data = file.read(min(LENGTH.unpack(start[len(MAGIC) :])[0], self.path.stat().st_size))
        try:
            if msgspec.msgpack.decode(data)["format_version"] <= FORMAT_VERSION:
                return msgspec.msgpack.decode(data, type=Header)
        except (msgspec.DecodeError, ValueError, LookupError, TypeError):
            raise TraceError(f"{self.path} has a damaged header. Repeat the run.") from None
        raise TraceError(f"{self.path} was written by a later release. Upgrade nomaemu.")

    def __iter__(self) -> Iterator[Record]:
        name, nodes = self.roster.name, len(self.roster)
        with self._open() as file:
            left = file.seek(0, 2) - file.seek(self._start)
            index = 0
            while left >= RECORD.size:
                size, slot, sender, receiver, answers = RECORD.unpack(file.read(RECORD.size))
                if size > left - RECORD.size:
                    break
                data = file.read(size)
                # A message opens with an array header and its type as a short string.
                kind = _KINDS.get(data[2 : 2 + (data[1] & 0x1F)]) if size > 1 else None
                type_name = kind.__name__ if kind else ""
                if kind is None and (named := read_unknown(data)):
                    kind, type_name = Unknown, named[0]
                node = max(sender, receiver)
                if kind is None or min(sender, receiver) != EMULATOR or not 0 <= node < nodes:
                    if not any(data) and not (size or slot or sender or receiver):
                        break  # A file system may leave zeros where a crash cut the writing.
                    raise TraceError(f"{self.path}: record {index} is damaged. Repeat the run.")
                yield Record(
                    index=index,
                    slot=slot,
                    time_s=slot * self.slot_seconds,
                    sender=name(sender),
                    receiver=name(receiver),
                    answers=None if answers == UNASKED else answers,
                    node=node,
                    kind=kind,
                    data=data,
                    type=type_name,
                )
                left -= RECORD.size + size
                index += 1
            self.truncated = left > 0

    def nodes(self, pattern: str) -> range:
        """The nodes meant by a name (`device/3`), a role (`basestation`) or a device's id."""
        roster = self.roster
        role, slash, name = pattern.partition("/")
        role = {"station": "basestation", "bs": "basestation"}.get(role.lower(), role.lower())
        if pattern in roster.devices and not (slash and role in ("device", "basestation")):
            role, slash, name = "device", "/", pattern
        for known, ids in (("device", roster.devices), ("basestation", roster.stations)):
            numbers = roster.numbers("device" if known == "device" else "basestation")
            if role == known and not slash:
                return numbers
            if role == known and name in ids:
                return numbers[ids.index(name) :][:1]
        if role == "controller" and roster.controller:
            return roster.numbers("controller")
        if role in ("all", "emulator"):
            return range(len(roster))
        examples = f"{roster.name(0)}, {roster.name(len(roster.devices))}"
        raise TraceError(
            f"{self.path} has no node {pattern!r}. Write one as {examples}, or a role."
        )

    def need_full(self, purpose: str) -> None:
        if self.level != "full":
            raise TraceError(
                f"{purpose} needs the radio traffic. Repeat the run with --trace full."
            )


def read_trace(source: str | Path) -> Trace:
    """Opens a trace file, or a run directory's. Raises `TraceError`."""
    path = Path(source)
    return Trace(path / FILE_NAME if path.is_dir() else path)
