"""Counts packets between two tallies, and lists the uplinks, without changing the run.

A tally closes the devices' books and costs a message to each. A look leaves the books open, and
asks only the devices that have sent, or had a packet arrive, since the last one.
"""

import itertools
import time
from collections import defaultdict, deque
from typing import NamedTuple

import numpy as np

from nomaemu.emulator.loop.ledgers import Ledgers
from nomaemu.emulator.network import Network
from nomaemu.emulator.outside.door import Totals, Uplink
from nomaemu.protocol import messages as m
from nomaemu.results.measurement import Counts, Measurement
from nomaemu.scenarios.activity.live import Packet

_SLOT_BITS = 41
_NONE = np.empty(0, np.int64)


class _Begun(NamedTuple):
    """Packets by device and then in order, each with the slot of its first attempt."""

    devices: m.I64
    slots: m.I64
    arrived: m.I64
    counters: m.I64


def _keys(devices: m.I64, slots: m.I64) -> m.I64:
    """They sort by device and then by slot, from slot −1."""
    return devices << _SLOT_BITS | slots + 1


class Lookout:
    """Its counts are those of the tallies so far, and of the looks since the last of them."""

    def __init__(self, network: Network, *, lists_uplinks: bool) -> None:
        self._network, self._acks = network, network.medium.acks
        self._lists_uplinks, count = lists_uplinks, len(network.plan.devices)
        names = "offered", "delivered", "delay_sum", "begun", "decoded"
        self._closed: Counts = {name: np.zeros(count) for name in names}
        self._open: Counts = {name: np.zeros(count) for name in names}
        self._slot = self._decodes_seen = self._parts_seen = 0
        self._sent, self._next_arrival = np.zeros((2, count), np.int64)
        self._under_way: tuple[np.typing.NDArray[np.bool_], m.I64] | None = None
        """Whether each device's last packet is still undelivered, and when that packet arrived."""
        self._waiting: defaultdict[int, deque[Packet]] = defaultdict(deque)
        self._carried: dict[tuple[int, int], bytes] = {}
        self._uplinks: list[Uplink] = []
        self.counted_s = time.monotonic()
        """When the counts were last brought up to date."""
        network.accounts.after_tally, network.after_window = self._take_tally, self._take_window
        network.after_giving = self._expect
        if lists_uplinks:
            network.accounts.before_tally = self.look
            self._acks.names_stations = True

    def totals(self) -> Totals:
        sums = {name: self._closed[name] + self._open[name] for name in self._closed}
        queued = self._acks.has_queue
        return Totals(
            slot=self._slot,
            offered=np.where(queued, sums["offered"], self._sent).astype(np.int64),
            delivered=np.where(queued, sums["delivered"], sums["decoded"]).astype(np.int64),
            delay_sum=np.where(queued, sums["delay_sum"], sums["decoded"]),
            attempts=self._sent,
        )

    def carry(self, packet: Packet) -> None:
        """Keeps the bytes of a packet from outside, for its uplink."""
        self._waiting[packet.device].append(packet)

    def take_uplinks(self) -> list[Uplink]:
        uplinks, self._uplinks = self._uplinks, []
        return uplinks

    def _note_time(self) -> None:
        medium = self._network.medium
        self._slot, self._sent, self.counted_s = medium.now, medium.sent.copy(), time.monotonic()

    def _take_tally(self, ledgers: Ledgers, counts: Counts) -> None:
        self._closed["begun"][ledgers.devices] += ledgers.begun
        for name in ("offered", "delivered", "delay_sum"):
            self._closed[name] += counts[name]
        for name in ("offered", "delivered", "delay_sum", "begun"):
            self._open[name][:] = 0
        self._decodes_seen = self._parts_seen = 0
        self._under_way = None
        self._note_time()

    def _take_window(self, window: Measurement) -> None:
        self._closed["decoded"] += window.decoded
        self._open["decoded"][:] = 0
        self._note_time()

    def look(self) -> None:
        network = self._network
        if network.medium.now == self._slot:
            return
        network.medium.settle()
        if not self._acks.has_queue.all():
            self._open["decoded"][:] = network.decoded_so_far()
        if self._acks.any_queue:
            self._acks.collect()
            self._follow(self._begun())
        self._note_time()

    def _begun(self) -> _Begun:
        """The packets that were first sent since the last look. It also counts those offered."""
        medium, acks, offered = self._network.medium, self._acks, self._open["offered"]
        parts = [(_NONE, _NONE, _NONE)]
        if loop := medium.loop:
            fresh, self._parts_seen = loop.begun_since(self._parts_seen)
            parts += fresh
            offered[loop.residents.numbers] = loop.residents.offered_by(medium.now)
        active = (medium.sent != self._sent) | (self._next_arrival < medium.now)
        requests = [
            (device, m.Glance(self._slot, medium.now, acks.held_for(device)))
            for device in np.flatnonzero(active & acks.has_queue & ~acks.resident).tolist()
        ]
        for device, seen in self._network.transport.exchange(requests, m.Sighting):
            offered[device], self._next_arrival[device] = seen.offered, seen.next_arrival
            parts.append((np.full(len(seen.firsts), device), seen.firsts, seen.waited))
        devices, slots, waited = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(_keys(devices, slots))
        devices, slots, waited = devices[order], slots[order], waited[order]
        before = (self._closed["begun"] + self._open["begun"]).astype(np.int64)
        counters = before[devices] + np.arange(len(devices)) - devices.searchsorted(devices)
        return _Begun(devices, slots, slots - waited, counters)

    def _expect(self, devices: list[int]) -> None:
        """These devices have been given packets, which may arrive sooner than they had said."""
        self._next_arrival[devices] = 0

    def _follow(self, new: _Begun) -> None:
        """Each decode is of the last packet that its device began, and the first delivers it."""
        count = len(self._sent)
        undelivered, arrived = self._under_way or self._network.accounts.under_way()
        counters = (self._closed["begun"] + self._open["begun"]).astype(np.int64) - 1
        # Row n stands for the packet that device n had begun before.
        old = _Begun(np.arange(count), np.full(count, -1), arrived, counters)
        packets = _Begun(*map(np.concatenate, zip(old, new, strict=True)))
        undelivered = np.concatenate((undelivered, np.ones(len(new.devices), bool)))
        order = np.argsort(keys := _keys(packets.devices, packets.slots), kind="stable")

        slots, senders, stations = self._acks.decodes_from(self._decodes_seen)
        self._decodes_seen += len(slots)
        rows = order[keys[order].searchsorted(_keys(senders, slots), "right") - 1]
        first = np.full(len(keys), m.NEVER)
        np.minimum.at(first, rows, slots)
        delivered = np.flatnonzero(undelivered & (first < m.NEVER))
        whose, delays = packets.devices[delivered], (first - packets.arrived + 1)[delivered]
        self._open["delivered"] += np.bincount(whose, minlength=count)
        self._open["delay_sum"] += np.bincount(whose, delays, count)
        self._open["begun"] += np.bincount(new.devices, minlength=count)
        if self._lists_uplinks:
            self._load(new)
            delivering = undelivered[rows] & (slots == first[rows])
            columns = slots, senders, packets.counters[rows], stations
            self._list(*(column[delivering] for column in columns))

        undelivered[delivered] = False
        last = order[packets.devices[order].searchsorted(np.arange(count), "right") - 1]
        self._under_way = undelivered[last], packets.arrived[last]

    def _load(self, new: _Begun) -> None:
        """Gives each packet its bytes. Of those that arrive together, ours come first."""
        for device, _, arrived, counter in zip(*(column.tolist() for column in new), strict=True):
            waiting = self._waiting.get(device)
            while waiting and waiting[0].slot < arrived:  # It was dropped before it was sent.
                waiting.popleft()
            if waiting and waiting[0].slot == arrived:
                self._carried[device, counter] = waiting.popleft().data

    def _list(self, slots: m.I64, senders: m.I64, counters: m.I64, stations: m.I64) -> None:
        powers = self._network.topology.link_dbm(stations, senders)
        order = np.lexsort((stations, -powers, senders, slots))
        columns = (
            column[order].tolist() for column in (slots, senders, counters, stations, powers)
        )
        rows = zip(*columns, strict=True)
        for (slot, device, counter), heard in itertools.groupby(rows, lambda row: row[:3]):
            data = self._carried.pop((device, counter), b"")
            self._uplinks.append(Uplink(device, slot, counter, data, [row[3:] for row in heard]))
