"""Streams messages to a trace file, in an order that no launch mode changes."""

import contextlib
import io
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

from nomaemu.protocol.codec import encode
from nomaemu.protocol.messages import EMULATOR, MESSAGES, PROTOCOL_VERSION, Message
from nomaemu.trace.format import FORMAT_VERSION, LENGTH, MAGIC, RECORD, UNASKED, Header
from nomaemu.trace.roster import Roster

Messages = Sequence[tuple[int, Message]]


class TraceWriter:
    """Each call takes messages of one class of traffic. Without `open` it records nothing.

    A trace that cannot be written is deleted, so that it never costs a run its results.
    """

    def __init__(self, on_given_up: Callable[[str], None] = lambda reason: None) -> None:
        self._recorded: frozenset[type[Message]] = frozenset()
        self._count = 0
        self._path: Path | None = None
        self._file: BinaryIO = io.BytesIO()
        self._on_given_up = on_given_up

    def open(self, path: Path, level: str, roster: Roster, slot_seconds: float) -> None:
        self._recorded = frozenset(k for k in MESSAGES if level == "full" or k.traffic != "radio")
        header = encode(
            Header(
                format_version=FORMAT_VERSION,
                protocol_version=PROTOCOL_VERSION,
                level=level,
                slot_seconds=slot_seconds,
                devices=roster.devices,
                stations=roster.stations,
                controller=roster.controller,
            )
        )
        self._path = path
        with self._writing():
            self._file = path.open("wb", buffering=1 << 20)
            self._file.write(MAGIC + LENGTH.pack(len(header)) + header)
            self._file.flush()

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.give_up(error.strerror or str(error))

    def give_up(self, reason: str = "the disk is full") -> bool:
        """Deletes the trace, and says whether there was one."""
        path, self._path, self._recorded = self._path, None, frozenset()
        if path is None:
            return False
        with contextlib.suppress(OSError):
            self._file.close()
        with contextlib.suppress(OSError):
            path.unlink()
        self._on_given_up(
            f"the trace was given up and deleted ({reason}); the results are not affected. "
            "To keep one, free some space, shorten the run or record less with --trace."
        )
        return True

    def records(self, kind: type[Message]) -> bool:
        return kind in self._recorded

    def sent(self, slot: int, requests: Messages) -> int:
        """Returns the index of the first record."""
        first = self._count
        if requests and type(requests[0][1]) in self._recorded:
            write, pack = self._file.write, RECORD.pack
            with self._writing():
                for node, message in requests:
                    data = encode(message)
                    write(pack(len(data), slot, EMULATOR, node, UNASKED) + data)
            self._count += len(requests)
        return first

    def answered(self, slot: int, first: int, requests: Messages, answers: Messages) -> None:
        if answers and type(answers[0][1]) in self._recorded:
            write, pack = self._file.write, RECORD.pack
            index = 0
            with self._writing():
                for node, message in answers:
                    while requests[index][0] != node:  # A lost node leaves its request unanswered.
                        index += 1
                    data = encode(message)
                    write(pack(len(data), slot, node, EMULATOR, first + index) + data)
                    index += 1
            self._count += len(answers)

    def flush(self) -> None:
        if self._recorded:
            with self._writing():
                self._file.flush()

    def close(self) -> None:
        if self._recorded:
            self._recorded = frozenset()
            with self._writing():
                self._file.close()
