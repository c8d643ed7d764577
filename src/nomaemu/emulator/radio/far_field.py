"""The mean power that far devices add at each station, channel by channel.

It follows what was really sent in the previous *epoch*, a stretch of slots on a fixed grid, so it
follows the load and does not depend on batching.
"""

import numpy as np

from nomaemu.protocol.compiled import on_demand, reads, writes
from nomaemu.protocol.messages import F32, F64, U32
from nomaemu.scenarios.neighbourhoods import Neighbourhoods

EPOCH_SLOTS = 512
_FIRST_EPOCH_SLOTS = 4


def epoch_of(slot: int) -> range:
    """The first epochs are short, and double, so that a run has its far field almost at once."""
    if slot < _FIRST_EPOCH_SLOTS:
        return range(_FIRST_EPOCH_SLOTS)
    length = min(1 << (slot.bit_length() - 1), EPOCH_SLOTS)
    return range(slot - slot % length, slot - slot % length + length)


@on_demand(reads("uint32"), reads("uint32"), reads("float32"), "int64", writes("float64"))
def _count(offsets: U32, senders: U32, gains: F32, channels: int, sent: F64) -> None:
    devices = len(sent) // channels
    for index, sender in enumerate(senders):
        channel = offsets[index] % channels if channels > 1 else 0
        sent[channel * devices + sender] += gains[index] if len(gains) else 1.0


@on_demand(reads("float32"), reads("float64"), writes("float32"))
def _spread(far_mw: F32, loads: F64, total: F32) -> None:
    """A product of a vector and a matrix, in an order that no processor changes."""
    for group in range(len(loads)):
        load = np.float32(loads[group])
        if load:
            row = far_mw[group * len(total) : (group + 1) * len(total)]
            for station in range(len(total)):
                total[station] += load * row[station]


class FarField:
    def __init__(self, devices: int, stations: int, channels: int) -> None:
        self._sent = np.zeros((channels, devices))
        self._epoch = range(0)
        self._power: F32 = np.zeros((channels, stations), np.float32)

    def power(self, slot: int, neighbourhoods: Neighbourhoods) -> F32:
        """By [channel, station], for the epoch of `slot`. Slots must come in order."""
        if (epoch := epoch_of(slot)) != self._epoch:
            power = np.zeros_like(self._power)
            if epoch.start == self._epoch.stop and self._epoch:
                far_mw = neighbourhoods.far_mw
                for sent, total in zip(self._sent, power, strict=True):
                    loads = np.bincount(neighbourhoods.group, sent, len(far_mw)) / len(self._epoch)
                    _spread(far_mw.ravel(), loads, total)
            self._epoch, self._power = epoch, power
            self._sent[:] = 0
        return self._power

    def count(self, offsets: U32, senders: U32, gains: F32) -> None:
        _count(offsets, senders, gains, len(self._sent), self._sent.ravel())
