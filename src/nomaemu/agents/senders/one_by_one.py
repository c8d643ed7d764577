"""Drives a queue by messages: it announces attempts, and is told which were acknowledged."""

import itertools
import math
import typing
from bisect import bisect_left
from collections import deque
from collections.abc import Collection, Iterator

import numpy as np

from nomaemu.agents.arrivals import Arrivals, Upcoming
from nomaemu.agents.books import count_kept, count_powers, make_ledger, offsets_of
from nomaemu.agents.policies.with_traffic import yielding_of
from nomaemu.agents.policy import Policy
from nomaemu.agents.protocol import Protocol
from nomaemu.agents.protocols.persistent import WAITS, Persistent
from nomaemu.agents.queue import ANY_CHANNEL, NO_SLOT, Queue
from nomaemu.kernels.streams import BLOCK, stream_words
from nomaemu.protocol import messages as m
from nomaemu.protocol.faults import NodeError

_AT_START = np.zeros(1, np.uint32)
_NOT_TOLD = (
    "its protocol listens or sends replicas, which the emulator could not see. Install the "
    "protocol's module where the emulator runs too."
)


class Sender(typing.Protocol):
    """What a device asks of whatever holds its packets.

    Each input follows a tally or an update, so nothing that it announces is taken back.
    """

    def pause(self) -> None:
        """Precedes each input."""

    def restart(self, slot: int, p: float, link: m.Link | None) -> int:
        """Follows each input, and returns the earliest slot in which it may send."""

    def take_backlog(self) -> float: ...

    def wake(self, wake: m.Wake) -> m.Attempts: ...

    def tally(self, tally: m.Tally) -> m.Ledger: ...

    def update(self, update: m.Update) -> None:
        """Catches up as for a tally, but leaves the books open."""


class ProtocolSender:
    """With acknowledgements, it announces one attempt and then waits for the outcome."""

    def __init__(self, traffic: m.TrafficSetup, setup: m.DeviceSetup, protocol: Protocol) -> None:
        arrivals = Upcoming(Arrivals(traffic, setup.seed, setup.number))
        self._queue = Queue(traffic, protocol, arrivals)
        self._awaits = traffic.acknowledged and not self._queue.frame
        self._acknowledged: Collection[int] = ()
        self._firsts: list[int] = []
        self._waited: list[int] = []
        self._repeats: list[int] = []
        self._powers: list[float] = []

    def pause(self) -> None:
        pass

    def restart(self, slot: int, p: float, link: m.Link | None) -> int:
        queue = self._queue
        queue.restart(slot, link.present if link else queue.present, link is not None)
        return queue.earliest()

    def take_backlog(self) -> float:
        return self._queue.take_backlog()

    def _attempts(self, end: int, known: int) -> Iterator[int]:
        """Makes each attempt before `end`, as far as the outcomes due by slot `known` allow."""
        queue = self._queue
        while True:
            queue.acknowledged |= queue.answered in self._acknowledged
            queue.close(known)
            queue.plan(end)
            if not NO_SLOT < (slot := queue.planned) < end:
                return
            if (waited := queue.send()) >= 0:
                self._firsts.append(slot)
                self._waited.append(waited)
            else:
                self._repeats.append(slot)
            if not math.isnan(queue.power_dbm):
                self._powers.append(queue.power_dbm)
            yield slot

    def wake(self, wake: m.Wake) -> m.Attempts:
        queue, self._acknowledged = self._queue, wake.acknowledged
        if isinstance(wake, m.SlottedWake):
            queue.news.tell(wake.known, wake.codes)
        elif queue.listens or queue.frame:
            raise NodeError(_NOT_TOLD)
        offsets, channels, gains, chose = [], [], [], False
        for slot in self._attempts(wake.end, wake.end):
            chose |= queue.channel != ANY_CHANNEL or not math.isnan(queue.power_dbm)
            if self._awaits and not chose:
                return m.Attempts(slot, _AT_START, queue.earliest(), [], [])
            offsets.append(slot - wake.start)
            channels.append(queue.channel)
            gains.append(queue.gain())
            if self._awaits:
                break
        if not chose:
            channels, gains = [], []
        return m.Attempts(
            wake.start, np.array(offsets, np.uint32), queue.earliest(), channels, gains
        )

    def _catch_up(self, end: int, known: int) -> int:
        """Returns how many attempts it made."""
        return len(list(self._attempts(end, known)))

    def tally(self, tally: m.Tally) -> m.Ledger:
        self._acknowledged = set((tally.acknowledged + np.int64(tally.start)).tolist())
        self._catch_up(tally.end, tally.end)
        queue, start = self._queue, tally.start
        *counts, at_full = queue.tally(start, tally.end)
        newest = range(queue.held - count_kept(counts[0], counts[1], counts[4]), queue.held)
        ledger = make_ledger(
            counts,
            count_powers(self._powers, queue.full_dbm, at_full),
            firsts=offsets_of(self._firsts, start),
            waited=np.array(self._waited, np.int64),
            repeats=offsets_of(self._repeats, start),
            refused=offsets_of(queue.arrivals.refused, start),
            kept=offsets_of([queue.ring[queue.place(index)] for index in newest], start),
        )
        self._firsts, self._waited, self._repeats, self._powers = [], [], [], []
        queue.arrivals.refused, self._acknowledged = [], ()
        queue.news.forget()
        return ledger

    def hear(self, heard: m.Heard) -> None:
        self._queue.news.tell(heard.known, heard.codes)

    def update(self, update: m.Update) -> None:
        self._acknowledged = set(update.acknowledged)
        self._catch_up(update.slot, update.slot)
        queue = self._queue
        queue.catch_up(update.slot)
        queue.news.forget()
        if isinstance(update, m.Packets):
            queue.arrivals.put_back(queue.coming).add(update.slots)
            queue.coming = queue.arrivals.pop()

    def glance(self, glance: m.Glance) -> m.Sighting:
        queue, first = self._queue, bisect_left(self._firsts, glance.start)
        unadmitted, next_arrival = 0, queue.coming
        if queue.coming < glance.end:
            source = queue.arrivals.put_back(queue.coming)
            unadmitted, next_arrival = source.count_before(glance.end)
            queue.coming = queue.arrivals.pop()
        return m.Sighting(
            firsts=np.array(self._firsts[first:], np.int64),
            waited=np.array(self._waited[first:], np.int64),
            offered=queue.offered + (unadmitted if queue.present else 0),
            next_arrival=next_arrival,
        )


class _Foreseen(Protocol):
    """It makes the attempts of `Persistent`, whose `waits` it can draw ahead of time."""

    def __init__(self) -> None:
        self.queue = self.failures = self.age = 0
        self.source = Persistent()
        self.waits: deque[int] = deque()

    def wait(self, index: int) -> int:
        if index == len(self.waits):
            self.waits.append(self.source.next_attempt(0))
        return self.waits[index]

    def next_attempt(self, slot: int) -> int:
        if self.waits:
            return slot + self.waits.popleft()
        self.source.failures = self.failures
        return self.source.next_attempt(slot)

    def soonest(self, slot: int, failures: int) -> int:
        return slot + self.source.wait(failures)


class PersistentSender(ProtocolSender):
    """While its queue cannot run dry, the slots of a device with a p do not depend on outcomes.

    So it announces as many attempts as it has packets, and makes them when it is next woken.
    `_stock` bounds how many, as stored traces have it: it falls with each, and rises by blocks.
    A device that yields must await each outcome, as a protocol does.
    """

    def __init__(self, traffic: m.TrafficSetup, setup: m.DeviceSetup, policy: Policy) -> None:
        self._policy = policy
        self._protocol, self._stream = _Foreseen(), (setup.seed, WAITS, setup.number)
        super().__init__(traffic, setup, self._protocol)
        self._announced_to, self._stock, self._yields = 0, BLOCK, False

    def restart(self, slot: int, p: float, link: m.Link | None) -> int:
        queue = self._queue
        queue.restart(slot, link.present if link else queue.present, True)
        self._announced_to, self._stock = slot, BLOCK
        self._protocol.waits.clear()
        source = self._protocol.source
        wait = source.restart(p, *yielding_of(self._policy), *stream_words(*self._stream, slot))
        queue.promises = self._yields = source.yields()
        return min(queue.ready() + wait, m.NEVER)

    def _catch_up(self, end: int, known: int) -> int:
        made = super()._catch_up(end, known)
        self._stock = (
            self._stock - made if made < self._stock else BLOCK - (made - self._stock) % BLOCK
        )
        return made

    def glance(self, glance: m.Glance) -> m.Sighting:
        if not self._yields:
            self._acknowledged = glance.acknowledged
            self._catch_up(self._announced_to, glance.end)
        return super().glance(glance)

    def wake(self, wake: m.Wake) -> m.Attempts:
        if self._yields:
            return super().wake(wake)
        queue, self._acknowledged = self._queue, wake.acknowledged
        self._catch_up(self._announced_to, wake.end)
        waits = map(self._protocol.wait, itertools.count())
        if self._stock < BLOCK // 2:
            self._stock += BLOCK
        slot = queue.planned if queue.planned != NO_SLOT else queue.ready() + next(waits)
        # If every attempt succeeds, each takes one packet. No overflow can upset that count
        # within as many attempts as the queue holds.
        coming = itertools.chain([queue.coming], queue.arrivals.ahead())
        offsets: list[int] = []
        free = m.NEVER
        most = min(len(queue.ring), self._stock - 1)
        while slot < wake.end and len(offsets) < most:
            if len(offsets) >= queue.held and next(coming, m.NEVER) > free:
                break
            offsets.append(slot - wake.start)
            free, self._announced_to = slot + max(queue.gap, queue.cycle), slot + 1
            slot = free + next(waits)
        return m.Attempts(wake.start, np.array(offsets, np.uint32), min(slot, m.NEVER), [], [])
