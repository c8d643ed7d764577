"""What became of each burst's packets, which are known by their device and their slot."""

from typing import Any

import numpy as np

from nomaemu.emulator.meters.fates import DELIVERED, QUEUED, Finished
from nomaemu.protocol.messages import I64, SENDER_BITS
from nomaemu.results.figures.errors import figure


class Bursts:
    """Where other packets arrive at the same device in the same slot, the first ones count."""

    def __init__(self, slot_seconds: float) -> None:
        self._slot_seconds = slot_seconds
        self._slots: list[int] = []
        self._keys, self._whose, self._seen = np.empty((3, 0), np.int64)
        """`_seen` has, at the first place of each key, how many packets have had it."""
        self._counts = np.zeros((4, 0), np.int64)

    def expect(self, slots: list[int], packets: list[tuple[I64, I64]]) -> None:
        """Takes bursts that begin in these slots, each with its packets' devices and slots."""
        parts = [arrivals << SENDER_BITS | devices for devices, arrivals in packets]
        whose = (len(self._slots) + np.arange(len(parts))).repeat(list(map(len, parts)))
        keys = np.concatenate([self._keys, *parts])
        order = np.argsort(keys, kind="stable")
        self._keys, self._whose = keys[order], np.concatenate((self._whose, whose))[order]
        self._seen = np.concatenate((self._seen, np.zeros_like(whose)))[order]
        self._slots += slots
        self._counts = np.pad(self._counts, ((0, 0), (0, len(slots))))

    def may_have(self, first: int, end: int) -> bool:
        """Whether any of their packets arrives from slot `first` and before `end`."""
        low, high = self._keys.searchsorted([first << SENDER_BITS, end << SENDER_BITS])
        return bool(low < high)

    def _places(self, keys: I64) -> tuple[I64, I64]:
        """The rows of `keys` that are packets of a burst, and their places in the bursts' list."""
        firsts = self._keys.searchsorted(keys).clip(max=len(self._keys) - 1)
        rows = np.flatnonzero(self._keys[firsts] == keys)
        rows = rows[np.argsort(firsts[rows], kind="stable")]
        firsts = firsts[rows]
        places = firsts + self._seen[firsts] + np.arange(len(rows)) - firsts.searchsorted(firsts)
        np.add.at(self._seen, firsts, 1)
        own = places < self._keys.searchsorted(keys[rows], "right")
        return rows[own], places[own]

    def add(self, packets: Finished) -> None:
        count = packets.count
        rows, places = self._places(
            packets.arrived[:count] << SENDER_BITS | packets.devices[:count]
        )
        bursts, fates = self._whose[places], packets.fates[rows]
        offered, delivered, queued, last = self._counts
        np.add.at(offered, bursts, 1)
        np.add.at(delivered, bursts, fates == DELIVERED)
        np.add.at(queued, bursts, fates == QUEUED)
        np.maximum.at(last, bursts, packets.finished[rows])

    def summary(self) -> list[dict[str, Any]]:
        found = []
        for slot, counts in zip(self._slots, self._counts.T.tolist(), strict=True):
            offered, delivered, queued, last = counts
            cleared = None
            if offered and not queued:
                cleared = figure((last + 1 - slot) * self._slot_seconds)
            found.append(
                {
                    "slot": slot,
                    "time_s": figure(slot * self._slot_seconds),
                    "offered": offered,
                    "delivered": delivered,
                    "cleared_after_s": cleared,
                }
            )
        return sorted(found, key=lambda burst: burst["slot"] or 0)
