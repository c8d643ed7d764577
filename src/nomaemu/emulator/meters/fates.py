"""Follows each packet from its arrival to its fate, in compiled code."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from nomaemu.emulator.loop.ledgers import Ledgers
from nomaemu.emulator.meters.timeline import Timeline
from nomaemu.kernels.tables import Table, layout_of
from nomaemu.protocol.messages import I64, NEVER, U32
from nomaemu.results.figures.packets import DELAY_BIN_RATIO, DELAY_BINS, EXACT_DELAYS

DELIVERED, QUEUE_FULL, GIVEN_UP, SWITCHED_OFF, QUEUED = range(5)
"""The places in `measurement.FATES`."""
NONE = -1


class Account:
    """One device. Its packet under way has had `attempts`, and there is none while that is 0."""

    arrival: int
    attempts: int
    last_attempt: int
    decoded: int
    """The slot in which that packet was first decoded, or `NONE`."""
    station: int
    newest: int
    """When the newest of its delivered packets arrived."""
    unsent_at: int
    unsent: int
    """Where its packets that were never sent are in `Fates.unsent`, and how many."""
    switched_off: bool
    measured: bool
    frame: int
    """The slots of the frame in which it sends replicas, or 0."""

    # Since the last tally.
    delivered: int
    dropped_attempts: int
    dropped_switched_off: int
    outcomes: int
    """Its attempts, where the replicas of one frame count as one."""
    delay_sum: float
    age_sum: float


@dataclass
class Decodes:
    """Device n's are from `edges[n]` to `edges[n + 1]`. `stations` may be empty."""

    edges: I64
    slots: I64
    stations: I64


@dataclass
class Finished:
    """The first `count` entries are packets. Those that are `measured` count in the evaluation."""

    devices: I64
    arrived: I64
    finished: I64
    attempts: I64
    fates: I64
    stations: I64
    measured: NDArray[np.bool_]
    count: int = 0

    @classmethod
    def with_room(cls, room: int) -> Self:
        devices, arrived, finished, attempts, fates, stations = np.empty((6, room), np.int64)
        return cls(devices, arrived, finished, attempts, fates, stations, np.empty(room, bool))


class Fates:
    """It enters each packet in the `timeline` once its device is done with it, and lists it in
    `finished` if that has room."""

    accounts: list[Account]
    unsent: I64
    """When the packets arrived that wait in the queues."""
    delays: I64
    timeline: Timeline
    finished: Finished

    def __init__(self, devices: int) -> None:
        self.table = Table(layout_of(Account), devices)
        self.accounts = self.table  # type: ignore[assignment]
        self.unsent, self.delays = np.empty(0, np.int64), np.zeros(DELAY_BINS, np.int64)
        self.timeline, self.finished = Timeline(), Finished.with_room(0)

    def finish(self, device: int, arrived: int, slot: int, attempts: int, fate: int) -> None:
        timeline, account = self.timeline, self.accounts[device]
        measured = account.measured and (fate != DELIVERED or slot >= timeline.start)
        if measured:
            part = timeline.part(arrived)
            timeline.offered[part] += 1
            if fate == DELIVERED:
                timeline.delivered[part] += 1
                timeline.delay_sum[part] += slot - arrived + 1
            elif fate != QUEUED:
                timeline.dropped[part] += 1
            if fate != QUEUED:
                timeline.finished[timeline.part(slot)] += 1
        listed, index = self.finished, self.finished.count
        if index < len(listed.devices):
            listed.devices[index], listed.arrived[index] = device, arrived
            listed.finished[index], listed.attempts[index] = slot, attempts
            listed.fates[index], listed.measured[index] = fate, measured
            listed.stations[index] = account.station if fate == DELIVERED else NONE
            listed.count = index + 1

    def finish_all(self, device: int, slot: int, fate: int) -> int:
        """Enters every packet that the device holds. Returns how many were not delivered."""
        account = self.accounts[device]
        for arrived in self.unsent[account.unsent_at : account.unsent_at + account.unsent]:
            self.finish(device, arrived, slot, 0, fate)
        return account.unsent + self.finish_current(device, slot, fate)

    def finish_current(self, device: int, slot: int, fate: int) -> int:
        """The packet under way meets this fate, and then it returns 1, unless it was delivered."""
        account = self.accounts[device]
        if not account.attempts:
            return 0
        if account.decoded != NONE:
            slot, fate = account.decoded, DELIVERED
        self.finish(device, account.arrival, slot, account.attempts, fate)
        return int(fate != DELIVERED)

    def give_up(self, device: int) -> None:
        """The device has gone on from its packet."""
        account = self.accounts[device]
        account.dropped_attempts += self.finish_current(device, account.last_attempt, GIVEN_UP)
        account.attempts = 0

    def attempt(self, account: Account, slot: int) -> None:
        frame = account.frame
        if not (frame and account.attempts and slot // frame == account.last_attempt // frame):
            account.outcomes += 1
        account.attempts += 1
        account.last_attempt = slot
        if account.measured:
            self.timeline.attempts[self.timeline.part(slot)] += 1

    def deliver(self, account: Account, slot: int, end: int) -> None:
        delay = place = slot - account.arrival + 1
        if delay >= EXACT_DELAYS:
            place = EXACT_DELAYS + int(math.log(delay / EXACT_DELAYS) / math.log(DELAY_BIN_RATIO))
        self.delays[min(place, DELAY_BINS - 1)] += 1
        account.delivered += 1
        account.delay_sum += delay
        account.age_sum -= float(account.arrival - account.newest) * (end - slot)
        account.decoded, account.newest = slot, account.arrival

    def follow(
        self,
        device: int,
        start: int,
        end: int,
        firsts: U32,
        waited: I64,
        repeats: U32,
        decodes: Decodes,
    ) -> None:
        """Each repeat and each decode is of the last packet that was begun by then."""
        account, repeat, decode = self.accounts[device], 0, decodes.edges[device]
        for index in range(len(firsts) + 1):
            until = start + firsts[index] if index < len(firsts) else end
            while repeat < len(repeats) and start + repeats[repeat] < until:
                self.attempt(account, start + repeats[repeat])
                repeat += 1
            while decode < decodes.edges[device + 1] and decodes.slots[decode] < until:
                if account.attempts and account.decoded == NONE:
                    self.deliver(account, decodes.slots[decode], end)
                    account.station = decodes.stations[decode] if len(decodes.stations) else NONE
                decode += 1
            if index < len(firsts):
                self.give_up(device)
                account.arrival, account.decoded = until - waited[index], NONE
                self.attempt(account, until)

    def enter(self, ledgers: Ledgers, decodes: Decodes, start: int, end: int, unsent: I64) -> None:
        """Takes in one tally, and fills in the new `unsent`."""
        first = repeat = refusal = kept = filled = 0
        for row, device in enumerate(ledgers.devices):
            account = self.accounts[device]
            account.delivered = account.dropped_attempts = account.dropped_switched_off = 0
            account.delay_sum, account.outcomes = 0.0, 0
            account.age_sum = (end - start) * ((start + end + 1) / 2 - account.newest)
            if account.switched_off:
                account.dropped_switched_off = self.finish_all(device, start, SWITCHED_OFF)
                account.attempts, account.unsent, account.switched_off = 0, 0, False

            own = slice(first, first + ledgers.begun[row])
            repeats = ledgers.repeats[repeat : repeat + ledgers.repeated[row]]
            self.follow(
                device, start, end, ledgers.firsts[own], ledgers.waited[own], repeats, decodes
            )
            if not ledgers.sending[row]:
                self.give_up(device)
            for offset in ledgers.refused[refusal : refusal + ledgers.overflowed[row]]:
                self.finish(device, start + offset, start + offset, 0, QUEUE_FULL)

            # The queue is first in, first out, so it still holds the newest of the earlier ones.
            fresh = ledgers.fresh[row]
            staying = min(ledgers.queued[row] - fresh, account.unsent)
            for index in range(staying):
                unsent[filled + index] = self.unsent[
                    account.unsent_at + account.unsent - staying + index
                ]
            for index in range(fresh):
                unsent[filled + staying + index] = start + ledgers.kept[kept + index]
            account.unsent_at, account.unsent = filled, staying + fresh
            first, repeat = first + ledgers.begun[row], repeat + ledgers.repeated[row]
            refusal, kept = refusal + ledgers.overflowed[row], kept + fresh
            filled += account.unsent

    def enter_queued(self, devices: int) -> None:
        """Enters the packets that are still in the queues, and leaves them there."""
        for device in range(devices):
            self.finish_all(device, NEVER, QUEUED)
