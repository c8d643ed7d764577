"""What a station measures in a survey: the power in each slot, and whom it decoded there."""

import numpy as np

from nomaemu.protocol import messages as m


class LevelMeter:
    def __init__(self) -> None:
        slots = np.empty(0, np.int64)
        self._parts = [(slots, np.empty(0, np.float32), slots, np.empty(0, np.uint32))]

    def add(self, heard: m.Receptions, slots: m.I64, senders: m.U32) -> None:
        """`slots` and `senders` are those of the decodes."""
        signals_mw = m.unpack_signals(heard.signals)[1].reshape(-1, heard.width)
        # From the weakest up, as a batch's width must not change a rounding.
        power_mw = heard.rest_mw + np.cumsum(signals_mw[:, ::-1], axis=1)[:, -1]
        self._parts.append((heard.offsets + np.int64(heard.start), power_mw, slots, senders))

    def levels(self, served: m.U32) -> m.Levels:
        rows, power_mw, slots, senders = map(np.concatenate, zip(*self._parts, strict=True))
        busy, places = np.unique(rows, return_inverse=True)  # Each channel has a row of its own.
        power_mw = np.bincount(places, power_mw, len(busy)).astype(np.float32)
        return m.Levels(served, busy, power_mw, slots, senders)
