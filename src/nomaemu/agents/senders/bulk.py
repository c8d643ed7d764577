"""Sends a queue with a probability p when no outcome matters, many packets at a time."""

import itertools
import math
from bisect import bisect_left

import numpy as np

from nomaemu.agents.arrivals import Arrivals
from nomaemu.agents.books import Books, count_kept, count_powers, make_ledger, offsets_of
from nomaemu.agents.protocols.persistent import WAITS
from nomaemu.kernels.streams import stream_key, uniforms
from nomaemu.protocol import messages as m

_NONE, _NO_OFFSETS = np.empty(0, np.int64), np.empty(0, np.uint32)
_LONGEST_WAIT = float(1 << 41)
"""Longer than any run, and short enough that sums of waits cannot overflow."""


class BulkSender(Books):
    """Each packet is sent once, a geometric wait after it has reached the head of the queue.

    `_queue` holds the arrival of each waiting packet, `_waits` the next waits, and `_free` the
    first slot in which the head may be sent.
    """

    def __init__(self, traffic: m.TrafficSetup, setup: m.DeviceSetup) -> None:
        super().__init__(traffic)
        self.traffic, self.arrivals = traffic, Arrivals(traffic, setup.seed, setup.number)
        self._stream = setup.seed, WAITS, setup.number
        self._gap = max(1 + traffic.ack_delay_slots * traffic.acknowledged, m.cycle_of(traffic))
        self._queue = self._waits = _NONE
        self._free = self._now = 0
        self._sent: list[tuple[m.I64, m.I64]] = []
        self._refused: list[m.U32] = []
        self._tallied = 0

    def pause(self) -> None:
        pass

    def restart(self, slot: int, p: float, link: m.Link | None) -> int:
        self.present = link.present if link else self.present
        self._p, self._waits = p if p > 1e-18 else 0.0, _NONE
        self._bits = np.random.SFC64(stream_key(*self._stream, slot))
        self._free, self._now = max(self._free, slot), slot
        if not self.present:
            self.cleared += len(self._queue)
            self._queue = _NONE
        self._look_ahead()
        return self.next_slot

    def _next_waits(self, count: int) -> m.I64:
        if (missing := count - len(self._waits)) > 0:
            waits = np.log(uniforms(self._bits, missing + 16))
            waits *= 1 / math.log1p(-self._p) if self._p < 1 else 0.0
            fresh = np.minimum(waits, _LONGEST_WAIT, out=waits).astype(np.int64)
            self._waits = np.concatenate((self._waits, fresh))
        return self._waits[:count]

    def _look_ahead(self) -> None:
        head = self._queue.item(0) if len(self._queue) else self.arrivals.next_slot
        ready = self._free if self.saturated else max(head, self._free)
        wait = self._next_waits(1).item() if self.present and self._p else m.NEVER
        self.next_slot = min(ready + wait, m.NEVER)

    def wake(self, wake: m.Wake) -> m.Attempts:
        offsets = (self._run(wake.end) - wake.start).astype(np.uint32)
        return m.Attempts(wake.start, offsets, self.next_slot, [], [])

    def tally(self, tally: m.Tally) -> m.Ledger:
        self._run(tally.end)
        firsts, waited = map(np.concatenate, zip((_NONE, _NONE), *self._sent, strict=True))
        self._sent = []
        if self.saturated:
            self.offered = len(firsts)
        counts = *self.close_books(tally.end - tally.start), len(self._queue), 0
        powers = count_powers([], self.traffic.tx_power_dbm, len(firsts))
        kept = count_kept(counts[0], counts[1], len(self._queue))
        refused, self._refused, self._tallied = self._refused, [], tally.end
        return make_ledger(
            counts,
            powers,
            firsts=offsets_of(firsts, tally.start),
            waited=waited,
            repeats=_NO_OFFSETS,
            refused=np.concatenate(refused) if refused else _NO_OFFSETS,
            kept=offsets_of(self._queue[len(self._queue) - kept :], tally.start),
        )

    def update(self, update: m.Update) -> None:
        self._run(update.slot)
        if isinstance(update, m.Packets):
            self.arrivals.add(update.slots)

    def glance(self, glance: m.Glance) -> m.Sighting:
        self._run(glance.end)
        recent = itertools.takewhile(lambda part: part[0][-1] >= glance.start, reversed(self._sent))
        parts = (_NONE, _NONE), *reversed(list(recent))
        firsts, waited = map(np.concatenate, zip(*parts, strict=True))
        offered = sum(len(slots) for slots, _ in self._sent) if self.saturated else self.offered
        new = firsts >= glance.start
        return m.Sighting(firsts[new], waited[new], offered, self.arrivals.next_slot)

    def _refuse(self, packets: m.I64) -> None:
        if len(packets):
            self.overflowed += len(packets)
            self._refused.append(offsets_of(packets, self._tallied))

    def _run(self, end: int) -> m.I64:
        arrived = self.arrivals.take(end)
        if not self.present or end <= self._now:
            return _NONE
        if self.saturated:
            slots = packets = self._every_chance(end)
        else:
            self.offered += len(arrived)
            packets, slots = self._serve(np.concatenate((self._queue, arrived)))
            if len(packets):
                left = np.concatenate(([self._now], np.minimum(slots + 1, end)))
                self.busy += int((left[1:] - np.maximum(packets, left[:-1])).sum())
        count = int(slots.searchsorted(end))
        if not self.saturated:
            self._queue = packets[count:].copy()
        if count:
            self._free, self._waits = slots.item(count - 1) + self._gap, self._waits[count:].copy()
            self._sent.append((slots[:count], slots[:count] - packets[:count]))
        self._now = end
        self._look_ahead()
        return slots[:count]

    def _every_chance(self, end: int) -> m.I64:
        """A saturated device's slots, up to one that is at or past `end`."""
        if self.next_slot >= end:
            return _NONE
        count = int(1.1 * self._p * (end - self._free) / (1 + self._p * (self._gap - 1))) + 8
        while True:
            slots: m.I64 = np.cumsum(self._next_waits(count) + self._gap) + (self._free - self._gap)
            if slots[-1] >= end:
                return slots
            count *= 2

    def _serve(self, packets: m.I64) -> tuple[m.I64, m.I64]:
        """The packets that find room, and their slots, by Lindley's recursion."""
        room, gap = self.traffic.queue_packets, self._gap
        if not self._p or not len(packets):
            self._refuse(packets[room:])
            return packets[:room], np.full(len(packets[:room]), m.NEVER)
        waits = self._next_waits(len(packets))
        served = np.cumsum(waits + gap)
        idle = np.maximum(packets, self._free) - (served - waits - gap)
        slots = np.maximum.accumulate(idle) + served - gap
        if len(packets) <= room or not (packets[room:] <= slots[:-room]).any():
            return packets, slots
        # Some packet finds the queue full, and so those after it leave sooner.
        arrivals, pauses = packets.tolist(), waits.tolist()
        kept: list[int] = []
        leaving: list[int] = []
        free, index = self._free, 0
        while index < len(arrivals):
            if len(kept) >= room and arrivals[index] <= leaving[-room]:
                index = bisect_left(arrivals, leaving[-room] + 1, index)
                continue
            free = max(free, arrivals[index]) + pauses[len(kept)] + gap
            kept.append(index)
            leaving.append(free - gap)
            index += 1
        self._refuse(np.delete(packets, kept))
        return packets[kept], np.array(leaving)
