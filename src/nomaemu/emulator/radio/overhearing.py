"""What each device would make of the stations' broadcasts: their sum, in its own slots.

A device hears every station, or with neighbourhoods only those that it is near.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from msgspec.structs import replace

from nomaemu.kernels.compiled import compiled, reads, writes
from nomaemu.protocol import messages as m
from nomaemu.scenarios.links.neighbourhoods import Neighbourhoods

_SPARSE, _SHORT_SLOTS = 64, 1 << 16
Log = Sequence[tuple[int, m.U32, m.U32]]
Broadcasts = Sequence[tuple[int, m.Broadcast]]
Rounding = Callable[[m.F32], None]


@dataclass
class Overheard:
    """A window's `Feedback` for every device. Device n's y is from `edges[n]` to `edges[n + 1]`."""

    start: int
    end: int
    y: m.F32
    edges: m.I64
    mean: m.F64
    variance: m.F64
    own_share: m.F64
    decoded: m.I64
    rate: m.F64
    served: m.I64
    unheard: m.I64
    unheard_in_cell: m.I64

    def messages(self, slot: int, devices: m.I64) -> list[tuple[int, m.Feedback]]:
        columns = (
            self.mean,
            self.variance,
            self.own_share,
            self.decoded,
            self.rate,
            self.served,
            self.unheard,
            self.unheard_in_cell,
        )
        rows = zip(*(column[devices].tolist() for column in columns), strict=True)
        edges = self.edges.tolist()
        return [
            (n, m.Feedback(slot, self.start, self.end, self.y[edges[n] : edges[n + 1]], *row))
            for n, row in zip(devices.tolist(), rows, strict=True)
        ]


@compiled(reads("uint32"), writes("int64"))
def _count(senders: m.U32, counts: m.I64) -> None:
    for sender in senders:
        counts[sender] += 1


@compiled("int64", reads("uint32"), reads("uint32"), writes("int64"), writes("uint32"))
def _sort_in(shift: int, offsets: m.U32, senders: m.U32, places: m.I64, slots: m.U32) -> None:
    """Appends each transmission's slot to its sender's stretch of `slots`."""
    for index in range(len(offsets)):
        slots[places[senders[index]]] = offsets[index] + shift
        places[senders[index]] += 1


@compiled(reads("float32"), reads("uint32"), reads("int64"), reads("uint32"), writes("float32"))
def _add_to(y: m.F32, devices: m.U32, edges: m.I64, slots: m.U32, heard: m.F32) -> None:
    for device in devices:
        for entry in range(np.uint64(edges[device]), np.uint64(edges[device + 1])):
            heard[entry] += y[slots[entry]]


def _own_slots(log: Log, start: int, devices: int) -> tuple[m.U32, m.I64]:
    counts = np.zeros(devices, np.int64)
    for _, _, senders in log:
        _count(senders, counts)
    edges = np.concatenate(([0], np.cumsum(counts)))
    places, slots = edges[:-1].copy(), np.empty(edges[-1], np.uint32)
    for first, offsets, senders in log:
        _sort_in(first - start, offsets, senders, places, slots)
    return slots, edges


def _summed(
    broadcasts: Broadcasts, places: int, slots: int, rounded: Rounding
) -> tuple[m.F32, list[float]]:
    """y in each place, its mean and variance over `slots`, and the devices served and unheard."""
    y = np.zeros(places, np.float32)
    for _, broadcast in broadcasts:
        y[broadcast.offsets] += broadcast.y
    rounded(y)
    mean = float(y.sum(dtype=float)) / slots
    variance = max(float(np.square(y).sum(dtype=float)) / slots - mean**2, 0.0)
    served = sum(broadcast.served for _, broadcast in broadcasts)
    return y, [mean, variance, served, sum(broadcast.unheard for _, broadcast in broadcasts)]


def overhear(
    broadcasts: Broadcasts,
    log: Log,
    window: range,
    devices: int,
    neighbourhoods: Neighbourhoods | None,
    rounded: Rounding,
) -> dict[str, Any]:
    """The fields of `Overheard` that come from the `broadcasts`, which are by station index.

    Neighbours' variances are added as if independent.
    """
    slots, edges = _own_slots(log, window.start, devices)
    heard, places = np.zeros(len(slots), np.float32), len(window)
    if places > _SPARSE * len(slots) + _SHORT_SLOTS:  # Only the busy slots get a place in y.
        busy = np.unique(np.concatenate([slots, *(each.offsets for _, each in broadcasts)]))
        places, slots = len(busy), busy.searchsorted(slots).astype(np.uint32)
        broadcasts = [
            (station, replace(each, offsets=busy.searchsorted(each.offsets)))
            for station, each in broadcasts
        ]
    if neighbourhoods is None:
        y, figures = _summed(broadcasts, places, len(window), rounded)
        _add_to(y, np.arange(devices, dtype=np.uint32), edges, slots, heard)
        totals = [np.full(devices, figure) for figure in figures]
    else:
        by_station = np.zeros((len(neighbourhoods.edges) - 1, 4))
        for entry in broadcasts:
            y, by_station[entry[0]] = _summed([entry], places, len(window), rounded)
            _add_to(y, neighbourhoods.devices[neighbourhoods.near(entry[0])], edges, slots, heard)
        totals = [neighbourhoods.totals(column) for column in by_station.T]
    mean, variance, served, unheard = totals
    counts = {"served": served.astype(np.int64), "unheard": unheard.astype(np.int64)}
    return {"y": heard, "edges": edges, "mean": mean, "variance": variance, **counts}
