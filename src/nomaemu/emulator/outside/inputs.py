"""Applies what comes from outside, in the same way whether it comes now or was saved."""

from collections import defaultdict, deque
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import simpy

from nomaemu.emulator.network import Network
from nomaemu.emulator.outside.events import LiveEvents
from nomaemu.kernels.sorting import group_by
from nomaemu.protocol.messages import I64, NEVER
from nomaemu.scenarios.activity.events import Change, check_switch
from nomaemu.scenarios.activity.live import Packet
from nomaemu.scenarios.activity.traffic import burst_packets
from nomaemu.scenarios.schema import Event


class Inputs:
    """In one slot the events come first, in their order, and then all the packets together."""

    def __init__(self, network: Network) -> None:
        plan = network.plan
        self._network = network
        self._events, self._packets = deque(plan.live_events), deque(plan.live_packets)
        self._checker = LiveEvents(plan)
        self._new_packets: list[Packet] = []
        self._touched = self._outdates = False
        self.on_packet: Callable[[Packet], None] = lambda packet: None
        self.stopped = False

    @property
    def next_slot(self) -> int:
        """That of the next saved input."""
        event = self._events[0].slot if self._events else NEVER
        return min(event, self._packets[0].slot if self._packets else NEVER)

    def repeat_events(self) -> None:
        while self._events and self._events[0].slot == self._network.now and not self.stopped:
            self._apply(self._events.popleft())

    def accept(self, table: Mapping[str, Any]) -> Change:
        """Applies a new event now, or raises `ScenarioError` and changes nothing."""
        network, plan, topology = self._network, self._network.plan, self._network.topology
        change = self._checker.read(table, network.now)
        check_switch(change, topology.present, topology.working, plan.devices, plan.stations)
        change = self._checker.enter(change)
        network.run_log.live_events.append(change.event)
        self._apply(change)
        return change

    def accept_packet(self, device: int, data: bytes) -> None:
        self._new_packets.append(Packet(self._network.now, device, data))

    def note_interruption(self) -> None:
        """The repeat of a run that was interrupted stops where that run had got to."""
        if not self.stopped:
            stop = Event(kind="stop", slot=self._network.medium.now + 1, live=True)
            self._network.run_log.live_events.append(stop)

    def _apply(self, change: Change) -> None:
        network, kind = self._network, change.event.kind
        self._touched = True
        if kind in ("stop", "burst"):
            network.run_log.events.append((change.slot, change.label))
        if kind == "stop":
            self.stopped = True
        elif kind == "burst":
            plan = network.plan
            packets = burst_packets(
                change, plan.load.saturated, plan.seed, plan.timing.slot_seconds
            )
            network.accounts.bursts.expect([change.slot], [packets])
            self._give(*packets)
        else:
            network.apply(change)
            self._outdates |= kind != "feedback"

    def _give(self, devices: I64, slots: I64) -> None:
        order, edges = group_by(devices.astype(np.uint32), len(self._network.plan.devices))
        given = {
            device: np.sort(slots[order[edges[device] : edges[device + 1]]])
            for device in np.flatnonzero(np.diff(edges)).tolist()
        }
        self._network.give(given)

    def leave_slot(self, phases: simpy.Process) -> None:
        """Hands over this slot's packets, and lets the schedule know of what has happened."""
        network, packets = self._network, []
        while self._packets and self._packets[0].slot == network.now:
            packets.append(self._packets.popleft())
        network.run_log.live_packets += self._new_packets
        packets += self._new_packets
        self._new_packets = []
        counts: defaultdict[int, int] = defaultdict(int)
        for packet in packets:
            counts[packet.device] += 1
            self.on_packet(packet)
        if packets:
            network.give({n: np.full(counts[n], network.now) for n in sorted(counts)})
        if packets or self._touched:
            network.rouse(phases, outdated=self._outdates)
        self._touched = self._outdates = False
