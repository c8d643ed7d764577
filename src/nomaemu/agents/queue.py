"""A device's rules: admit packets, plan an attempt, make it, and take in its outcome.

They are written once. A device's own process runs them as Python, and an inline run compiles them
into its loop, so they use only what `kernels/records.py` allows.
"""

import math

import numpy as np

from nomaemu.agents.arrivals import Upcoming
from nomaemu.agents.books import Books
from nomaemu.agents.choices import (
    BAD_CHANNEL,
    BAD_POWER,
    BAD_REPLICA,
    BAD_SLOT,
    BROKEN_PROMISE,
    NOT_NOW,
    BadChoice,
    as_attempt,
)
from nomaemu.agents.news import Told
from nomaemu.agents.protocol import Attempt, Protocol, overrides
from nomaemu.protocol.messages import I64, NEVER, UNHEARD, TrafficSetup, cycle_of

NO_SLOT = -1
ANY_CHANNEL = -1
_WEAKEST_DB = 200.0


class Watcher(Protocol):
    """A protocol that reads its device's queue itself."""

    watched: "Queue"


class Queue(Books):
    """Its first packet stays until it is acknowledged or given up.

    An attempt is first `planned`. Once made it is `open`, until slot `free` brings its outcome.
    With frames, the packet's replicas are planned and made while its first attempt is open.
    """

    protocol: Protocol
    arrivals: Upcoming
    news: Told
    heard: int
    """The protocol has had the news that reaches the device up to this slot."""
    told: int
    code: int
    """The last slot in which news did reach the device, and what that said."""
    coming: int
    """The slot of the next packet to arrive."""
    ring: I64
    """The slots in which the `held` packets arrived, from place `head` on and round the end."""
    head: int
    held: int

    planned: int
    open: int
    answered: int
    """The slot whose acknowledgement would be that of the open attempt."""
    resume: int
    """The slot from which it may send another replica, or NEVER."""
    free: int
    rested: int
    """The duty cycle allows no attempt before this slot."""
    promised: int
    """The protocol has said that its next attempt is not before this slot."""
    channel: int
    power_dbm: float
    """The choices for the planned or open attempt. NaN is the device's full power."""
    acknowledged: bool
    """Whoever drives the queue sets this before the open attempt is closed."""
    closed: int
    """The slot that brought the last outcome."""

    failures: int
    newest: int
    busy_since: int
    at_full_power: int

    gap: int
    cycle: int
    most_attempts: int
    channels: int
    full_dbm: float
    awaits: bool
    """Whether its traffic is acknowledged."""
    reacts: bool
    promises: bool
    listens: bool
    by_slot: bool
    frame: int
    """The slots of a frame, or 0 if it sends no replicas."""

    def __init__(self, traffic: TrafficSetup, protocol: Protocol, arrivals: Upcoming) -> None:
        super().__init__(traffic)
        self.protocol, self.arrivals, self.coming = protocol, arrivals, arrivals.pop()
        # A view gives Python's own integers. Its memory is not taken until it is used.
        self.ring = np.empty(traffic.queue_packets, np.int64).data  # type: ignore[assignment]
        self.head = self.held = self.free = self.rested = self.promised = 0
        self.failures = self.newest = self.busy_since = self.at_full_power = 0
        self.planned = self.open = self.closed = self.told = NO_SLOT
        self.code, self.awaits = UNHEARD, traffic.acknowledged
        self.channel, self.power_dbm, self.acknowledged = ANY_CHANNEL, math.nan, False
        self.gap = 1 + traffic.ack_delay_slots if traffic.acknowledged else 1
        self.cycle = cycle_of(traffic)
        self.most_attempts = traffic.max_attempts if traffic.acknowledged else 1
        self.channels, self.full_dbm = traffic.channels, traffic.tx_power_dbm
        self.news, self.heard, self.answered, self.resume = Told(), 0, NO_SLOT, NEVER
        self.listens = overrides(protocol, "slot_ended")
        self.by_slot = not overrides(protocol, "next_attempt")
        self.frame = protocol.options["frame_slots"] if overrides(protocol, "next_replica") else 0
        self.reacts = traffic.acknowledged and overrides(protocol, "outcome")
        self.promises = traffic.acknowledged and overrides(protocol, "soonest")
        self.promises &= not (self.listens or self.frame)
        if isinstance(protocol, Watcher):
            protocol.watched = self

    def restart(self, slot: int, present: bool, replan: bool) -> None:
        """Follows each input. A device that is switched off drops its packets."""
        self.present = present
        if not present:
            self.cleared += self.unsent()
            self.held, self.open, self.failures, self.resume = 0, NO_SLOT, 0, NEVER
        if replan:
            self.planned = NO_SLOT
        self.promised = 0
        if self.resume < slot:
            self.resume = slot if slot <= self.answered else NEVER
        if self.open == NO_SLOT:
            self.free = slot

    def sending(self) -> int:
        """1 if the first packet has been sent at least once, and otherwise 0."""
        if self.saturated:  # Each packet is sent once, but its frame may not be over.
            return 1 if self.frame and self.open != NO_SLOT else 0
        return 1 if self.held and (self.failures or self.open != NO_SLOT) else 0

    def unsent(self) -> int:
        return self.held - self.sending() if self.held else 0

    def ready(self) -> int:
        """The first slot in which the device has a packet, awaits no outcome, and has rested."""
        free = max(self.free, self.rested)
        return free if self.held or self.saturated else max(free, self.coming)

    def earliest(self) -> int:
        """No attempt that is still to be made comes before this slot."""
        if not self.present:
            return NEVER
        if self.planned != NO_SLOT:
            return min(self.planned, NEVER)
        if self.open != NO_SLOT:
            return min(max(self.promised, self.free), self.resume)
        return self.ready()

    def admit(self, end: int) -> None:
        """Takes in the packets that arrive before `end`."""
        while self.coming < end:
            arrival, self.coming = self.coming, self.arrivals.pop()
            if not self.present:
                continue
            self.offered += 1
            if self.held == len(self.ring):
                self.overflowed += 1
                self.arrivals.refuse(arrival)
                continue
            if not self.held:
                self.head, self.busy_since = 0, arrival
            self.ring[self.place(self.held)] = arrival
            self.held += 1

    def place(self, index: int) -> int:
        """Where in the ring the packet is that has this many before it."""
        place = self.head + index
        return place if place < len(self.ring) else place - len(self.ring)

    def show(self, slot: int) -> None:
        """Brings the protocol's view of the queue up to date."""
        protocol = self.protocol
        protocol.queue = 1 if self.saturated else self.held
        protocol.failures = self.failures
        protocol.age = slot - self.newest

    def known(self) -> int:
        """The last slot whose news the device could have by now."""
        return self.news.end() - 1 + self.gap

    def hear(self, end: int) -> None:
        """Gives the protocol the news that reaches the device up to slot `end`."""
        first, self.heard = max(self.heard + 1, self.gap), max(self.heard, end)
        if not self.present:
            return
        for now in range(first, end + 1):
            code = self.news.code(now - self.gap)
            if code != UNHEARD:
                self.told, self.code = now, code
                self.admit(now)
                self.show(now)
                self.protocol.slot_ended(now - self.gap, code >> 1, code & 1 == 1)

    def reach(self, slot: int, end: int) -> bool:
        """Whether the protocol may be asked in this slot yet. If so, it is brought up to date."""
        if slot >= end:
            return False
        if self.listens:
            if slot > self.known():
                return False
            self.hear(slot)
        self.admit(slot + 1)
        self.show(slot)
        return True

    def plan(self, end: int) -> None:
        """Asks the protocol for its next attempt, if the device is ready before `end`."""
        if self.resume < end and self.planned == NO_SLOT:
            self.plan_replica(end)
            self.close(end)
        while self.planned == NO_SLOT and self.open == NO_SLOT and self.present:
            ready = self.ready()
            if not self.reach(ready, end):
                return
            choice = as_attempt(self.protocol.next_attempt(ready), ready)
            if choice is None:
                self.free = ready + 1 if self.by_slot or self.listens else self.coming
            else:
                self.accept(choice, ready)

    def plan_replica(self, end: int) -> None:
        if self.reach(self.resume, end):
            choice = as_attempt(self.protocol.next_replica(self.resume), self.resume)
            if choice is None:
                self.resume = NEVER
            else:
                self.accept(choice, self.resume)

    def accept(self, choice: Attempt, ready: int) -> None:
        slot, channel, power = choice
        fault, limit = 0, self.promised
        if self.open != NO_SLOT and not ready <= slot <= self.answered:
            fault, limit = BAD_REPLICA, self.answered
        elif self.by_slot and self.open == NO_SLOT and slot != ready:
            fault = NOT_NOW
        elif slot < ready:
            fault = BAD_SLOT
        elif slot < self.promised:
            fault = BROKEN_PROMISE
        elif channel is not None and not 0 <= channel < self.channels:
            fault = BAD_CHANNEL
        elif power is not None and not self.full_dbm - _WEAKEST_DB <= power <= self.full_dbm:
            fault = BAD_POWER
        if fault:
            raise BadChoice(fault, ready, choice, limit)
        self.planned = slot
        self.channel = ANY_CHANNEL if channel is None else channel
        self.power_dbm = math.nan if power is None else power

    def gain(self) -> float:
        """The attempt's power over the device's full power."""
        if math.isnan(self.power_dbm):
            return 1.0
        return float(10.0 ** ((self.power_dbm - self.full_dbm) / 10))

    def send(self) -> int:
        """Makes the planned attempt. Returns how long its packet waited, or −1 for a repeat."""
        slot, self.planned = self.planned, NO_SLOT
        self.rested = slot + self.cycle
        if math.isnan(self.power_dbm):
            self.at_full_power += 1
        self.answered = slot
        if self.frame:
            self.answered += self.frame - 1 - slot % self.frame
            self.resume = self.rested if self.rested <= self.answered else NEVER
            if self.open != NO_SLOT:
                return -1
        self.open, self.free, self.acknowledged = slot, self.answered + self.gap, False
        if self.promises:
            self.promise()
        if self.saturated:
            self.offered += 1
            return 0
        return -1 if self.failures else slot - int(self.ring[self.head])

    def promise(self) -> None:
        """Asks the protocol how soon it may send again, whichever the outcome."""
        free = max(self.free, self.rested)
        more = self.saturated or self.held > 1 or self.coming < free
        soonest = self.protocol.soonest(free if more else self.coming, 0)
        if self.failures + 1 != self.most_attempts:
            soonest = min(soonest, self.protocol.soonest(free, self.failures + 1))
        self.promised = int(min(soonest, NEVER))

    def close(self, end: int) -> None:
        """Takes in the outcome of the open attempt, if it is known by slot `end`."""
        slot = self.open
        if slot == NO_SLOT or self.free > end:
            return
        if self.listens or self.frame:
            if self.free > self.known() or self.resume < NEVER:
                return
            if self.listens:
                self.hear(self.free - 1)
        self.admit(self.free)
        self.open, self.closed = NO_SLOT, self.free
        self.failures += 1
        if self.acknowledged:
            self.newest = self.ring[self.head] if self.held else slot
        if self.acknowledged or self.failures == self.most_attempts:
            self.failures = 0
            if self.held:
                self.held -= 1
                self.head = self.place(1)
                if not self.held:
                    self.busy += self.free - self.busy_since
        if self.reacts:
            self.show(self.free)
            channel = None if self.channel == ANY_CHANNEL else self.channel
            power = None if math.isnan(self.power_dbm) else self.power_dbm
            self.protocol.outcome(Attempt(slot, channel, power), self.acknowledged)

    def catch_up(self, slot: int) -> None:
        """Precedes each input, once the attempts before its slot are made."""
        self.close(slot)
        self.plan(slot)
        if self.listens:
            self.hear(slot)
        self.admit(slot)
        self.show(slot)

    def tally(self, start: int, end: int) -> tuple[int, int, int, int, int, int, int]:
        """Returns a ledger's counts, and then the attempts at full power."""
        self.catch_up(end)
        if self.held:
            self.busy += end - self.busy_since
            self.busy_since = end
        offered, overflowed, cleared, busy = self.close_books(end - start)
        sending, at_full_power, self.at_full_power = self.sending(), self.at_full_power, 0
        return offered, overflowed, cleared, busy, self.unsent(), sending, at_full_power
