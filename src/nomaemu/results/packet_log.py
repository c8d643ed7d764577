"""`packets.csv`, which is written as the run goes, so that memory does not grow with it."""

import contextlib
from collections.abc import Callable
from pathlib import Path

import numpy as np

from nomaemu.protocol.messages import NEVER
from nomaemu.results.measurement import FATES, Counts
from nomaemu.results.tables import csv_text

FILE_NAME = "packets.csv"
_HEADER = "device,arrived_slot,finished_slot,attempts,fate,station\n"
_ROWS_AT_ONCE = 1 << 16


def _cells(ids: list[str]) -> list[str]:
    return [csv_text([[name]]).removesuffix("\n") for name in ids]


class PacketLog:
    """If it cannot be written, it is deleted, `error` says why, and the run goes on."""

    def __init__(
        self,
        path: Path,
        devices: list[str],
        stations: list[str],
        with_room: Callable[[Callable[[], None]], None],
    ) -> None:
        self._path, self._with_room, self._size = path, with_room, 0
        self._devices, self._stations = _cells(devices), [*_cells(stations), ""]
        self.error: OSError | None = None

    def begin(self) -> None:
        self._size = 0
        self._append(_HEADER)

    def add(self, packets: Counts) -> None:
        """`packets` has the columns of `fates.Finished`."""
        order = np.lexsort([packets[name] for name in ("arrived", "devices", "finished")])
        for first in range(0, 0 if self.error else len(order), _ROWS_AT_ONCE):
            rows = order[first : first + _ROWS_AT_ONCE]
            columns = (values[rows].tolist() for values in packets.values())
            lines = [
                f"{self._devices[device]},{arrived},{'' if slot == NEVER else slot},{attempts},"
                f"{FATES[fate]},{self._stations[station]}\n"
                for device, arrived, slot, attempts, fate, station in zip(*columns, strict=True)
            ]
            self._append("".join(lines))

    def _append(self, text: str) -> None:
        data = text.encode(errors="replace")

        def append() -> None:
            with self._path.open("ab") as file:
                file.truncate(self._size)  # A failed attempt may have left part of the rows.
                file.write(data)

        if self.error:
            return
        try:
            self._with_room(append)
            self._size += len(data)
        except OSError as error:
            self.error, error.filename = error, str(self._path)
            with contextlib.suppress(OSError):
                self._path.unlink()
