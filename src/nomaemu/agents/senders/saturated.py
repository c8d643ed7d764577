"""A device's own transmission draws, as geometric gaps so that cost follows transmissions."""

import math
import struct

import numpy as np

from nomaemu.kernels.streams import put_state, stream_bytes, uniforms
from nomaemu.protocol.messages import I64, NEVER, U32

_LONGEST_GAP = float(1 << 44)
"""Longer than any run, and short enough that sums of gaps cannot overflow."""
_STATE = struct.Struct("<4Q")
_NONE = np.empty(0, np.int64)
_FIRST_SLOT = np.zeros(1, np.uint32)


class SaturatedSlots:
    """The slots after a restart depend only on (seed, node, that slot, p), not on batching."""

    def __init__(self, seed: int, number: int) -> None:
        self._seed = seed
        self._number = number
        self._bits = np.random.SFC64(0)
        self._p = 0.0
        self._scale = 0.0
        self._later = _NONE
        """The slots drawn so far that follow `next_slot`."""
        self.next_slot = NEVER

    def restart(self, slot: int, p: float) -> None:
        self._p = p
        self._later = _NONE
        if p * _LONGEST_GAP < 1e-6:
            self.next_slot = NEVER
            return
        state = _STATE.unpack(stream_bytes(self._seed, "transmit", self._number, slot))
        put_state(self._bits, np.array(state, np.uint64))
        self._scale = 0.0 if p >= 1.0 else 1.0 / math.log1p(-p)
        first = ((self._bits.random_raw() >> 11) + 1) * 2.0**-53
        self.next_slot = slot + int(min(math.log(first) * self._scale, _LONGEST_GAP))

    def take(self, start: int, end: int) -> U32:
        """The transmissions before `end`, counted from `start`."""
        if self.next_slot >= end:
            return np.empty(0, np.uint32)
        if self._p >= 1.0:  # A probe, or a jam: there is nothing to draw.
            first, self.next_slot = self.next_slot, end
            return np.arange(first - start, end - start, dtype=np.uint32)
        later = self._later
        if len(later) and self.next_slot == start == end - 1:  # Slot by slot, this is all.
            self.next_slot, self._later = later.item(0), later[1:]
            return _FIRST_SLOT
        while (last := later.item(-1) if len(later) else self.next_slot) < end:
            more = self._draw(last, end)
            later = np.concatenate((later, more)) if len(later) else more
        count = int(later.searchsorted(end))
        offsets = np.empty(count + 1, np.uint32)
        offsets[0] = self.next_slot - start
        np.subtract(later[:count], start, out=offsets[1:], casting="unsafe")
        # A view would keep a whole batch alive in every device.
        self.next_slot, self._later = later.item(count), later[count + 1 :].copy()
        return offsets

    def _draw(self, last: int, end: int) -> I64:
        """The slots after `last`: nearly always enough to pass `end`."""
        expected = (end - last) * self._p
        silences = uniforms(self._bits, int(expected + 3 * math.sqrt(expected)) + 32)
        np.log(silences, out=silences)
        silences *= self._scale
        if self._p < 1e-9:
            np.minimum(silences, _LONGEST_GAP, out=silences)
        gaps = silences.astype(np.int64)
        gaps += 1
        gaps[0] += last
        return np.add.accumulate(gaps, out=gaps)
