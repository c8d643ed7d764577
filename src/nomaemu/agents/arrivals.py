"""When a device's packets arrive. They are drawn in fixed blocks, so batching changes nothing."""

import math
from collections.abc import Iterator

import numpy as np

from nomaemu.kernels.streams import stream_key, uniforms
from nomaemu.protocol.messages import I64, NEVER, TrafficSetup

_FIRST_BLOCK, _LARGEST_BLOCK = 16, 4096
_LISTED_BLOCK = 256
_NONE = np.empty(0, np.int64)


class Arrivals:
    """`next_slot` is that of the first packet not taken yet."""

    def __init__(self, setup: TrafficSetup, seed: int, number: int) -> None:
        self._setup = setup
        self._bits = np.random.SFC64(stream_key(seed, "arrivals", number))
        self._block, self._listed, self._ready = _FIRST_BLOCK, setup.slots, _NONE
        random = setup.rate > 1e-15 and setup.arrivals in ("bernoulli", "poisson", "periodic")
        self._drawn_to = -1 if random else NEVER
        """Every packet up to this slot is in `_ready`, though more may follow in the slot
        itself."""
        self._time = -1.0 if setup.arrivals == "bernoulli" else 0.0
        if random and setup.arrivals == "periodic":
            self._time = -uniforms(self._bits, 1).item() / setup.rate
        self._ready = self._draw() if random else setup.slots
        self.next_slot: int = self._ready.item(0) if len(self._ready) else NEVER

    def _draw(self) -> I64:
        setup, draws = self._setup, uniforms(self._bits, self._block)
        self._block = min(2 * self._block, _LARGEST_BLOCK)
        if setup.arrivals == "periodic":
            times = self._time + np.arange(1, len(draws) + 1) / setup.rate
            self._time = times.item(-1)
            times += (1 - draws) * setup.jitter_slots + 1e-9
        else:
            if setup.arrivals == "poisson":
                gaps = -np.log(draws) / setup.rate
            else:
                scale = 1 / math.log1p(-setup.rate) if setup.rate < 1 else 0.0
                gaps = np.floor(np.log(draws) * scale) + 1
            times = self._time + np.cumsum(gaps)
            self._time = times.item(-1)
        slots: I64 = np.minimum(times, NEVER).astype(np.int64)
        self._drawn_to = slots.item(-1)
        if count := int(self._listed.searchsorted(self._drawn_to, "right")):
            slots = np.sort(np.concatenate((slots, self._listed[:count])))
            self._listed = self._listed[count:]
        return slots

    def take(self, end: int) -> I64:
        """The slots of the packets that arrive before `end`."""
        if self.next_slot >= end:
            return _NONE
        blocks = [self._ready]
        while self._drawn_to < end:
            blocks.append(self._draw())
        ready = np.concatenate(blocks) if len(blocks) > 1 else self._ready
        count = ready.searchsorted(end)
        self._ready = ready[count:].copy() if len(blocks) > 1 else ready[count:]
        self.next_slot = ready.item(count) if count < len(ready) else NEVER
        return ready[:count]

    def add(self, slots: I64) -> None:
        """More packets, in order, of which none is earlier than one that was taken."""
        count = slots.searchsorted(self._drawn_to, "right")
        self._ready = np.sort(np.concatenate((self._ready, slots[:count])), kind="stable")
        if count < len(slots):
            self._listed = np.sort(np.concatenate((self._listed, slots[count:])), kind="stable")
        self.next_slot = self._ready.item(0) if len(self._ready) else NEVER

    def count_before(self, end: int) -> tuple[int, int]:
        """How many packets arrive before `end`, and the slot of the next. It takes none."""
        slots = self.take(end)
        following = self.next_slot
        self.add(slots)
        return len(slots), following

    def block(self) -> list[int]:
        """The next few packets' slots, for a sender that takes them singly; at last, NEVER."""
        block = self._ready[:_LISTED_BLOCK]
        self._ready = self._ready[_LISTED_BLOCK:]
        if not len(self._ready) and self._drawn_to < NEVER:
            self._ready = self._draw()
        slots: list[int] = block.tolist()
        return slots or [NEVER]


class Upcoming:
    """The same packets, one at a time."""

    def __init__(self, arrivals: Arrivals) -> None:
        self._arrivals = arrivals
        self._reversed: list[int] = []
        self.refused: list[int] = []

    def refuse(self, slot: int) -> None:
        """Notes that the packet of this slot found the queue full."""
        self.refused.append(slot)

    def pop(self) -> int:
        if not self._reversed:
            self._reversed = self._arrivals.block()[::-1]
        return self._reversed.pop()

    def put_back(self, coming: int) -> Arrivals:
        """Returns the source, which again has the packet last popped and all that follow it."""
        slots = np.array([coming, *self.ahead()], np.int64)
        self._arrivals.add(slots[slots < NEVER])
        self._reversed = []
        return self._arrivals

    def ahead(self) -> Iterator[int]:
        """Those that are at hand, which this does not use up."""
        return reversed(self._reversed)
