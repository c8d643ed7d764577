"""A device's own transmission draws, as geometric gaps so that cost follows transmissions."""

import math

import numpy as np

from nomaemu.protocol.draws import stream_key, uniforms
from nomaemu.protocol.messages import F64, NEVER, U32

_LONGEST_GAP = float(1 << 44)
"""Longer than any run, and short enough that sums of gaps stay exact in a float."""
_NONE = np.empty(0, np.float64)


class Transmitter:
    """The slots after a restart depend only on (seed, node, that slot, p), not on batching."""

    def __init__(self, seed: int, number: int) -> None:
        self._seed = seed
        self._number = number
        self._bits = np.random.PCG64DXSM(0)
        self._p = 0.0
        self._scale = 0.0
        self._drawn = _NONE
        self.next_slot = NEVER

    def restart(self, slot: int, p: float) -> None:
        self._p = p
        self._drawn = _NONE
        if p * _LONGEST_GAP < 1e-6:
            self.next_slot = NEVER
            return
        key = stream_key(self._seed, "transmit", self._number, slot)
        self._bits.state = {
            "bit_generator": "PCG64DXSM",
            "state": {"state": key, "inc": 2 * self._number + 1},
            "has_uint32": 0,
            "uinteger": 0,
        }
        self._scale = 0.0 if p >= 1.0 else 1.0 / math.log1p(-p)
        first = ((self._bits.random_raw() >> 11) + 1) * 2.0**-53
        self.next_slot = slot + int(min(math.log(first) * self._scale, _LONGEST_GAP))

    def take(self, start: int, end: int) -> U32:
        """The transmissions before `end`, counted from `start`."""
        if self.next_slot >= end:
            return np.empty(0, np.uint32)
        slots = self._drawn
        if not len(slots) or slots[-1] < end:
            slots = self._draw_past(end)
        count = int(slots.searchsorted(end))
        offsets = (slots[:count] - start).astype(np.uint32)
        # A view would keep a whole batch alive in every device.
        self._drawn = slots[count:].copy() if count > 32 else slots[count:]
        self.next_slot = int(slots[count])
        return offsets

    def _draw_past(self, end: int) -> F64:
        """`_drawn`, which starts at `next_slot`, extended to at least one slot from `end` on."""
        parts = [self._drawn if len(self._drawn) else np.array([float(self.next_slot)])]
        while (last := float(parts[-1][-1])) < end:
            expected = (end - last) * self._p
            gaps = uniforms(self._bits, int(expected + 3 * math.sqrt(expected)) + 16)
            np.log(gaps, out=gaps)
            gaps *= self._scale
            np.minimum(gaps, _LONGEST_GAP, out=gaps)
            np.floor(gaps, out=gaps)
            gaps += 1.0
            gaps[0] += last
            parts.append(gaps.cumsum(out=gaps))
        return np.concatenate(parts)
