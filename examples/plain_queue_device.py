"""A device with a queue of packets, which it sends again until they are acknowledged.

    nomaemu run quickstart --launch external --set traffic.rate=0.02 --set run.evaluation_slots=9000
    python examples/plain_queue_device.py tcp://127.0.0.1:5555
    nomaemu device --connect tcp://127.0.0.1:5555 --count 15
    nomaemu basestation --connect tcp://127.0.0.1:5555 --count auto

While it has a packet, it sends with probability `access.initial_p`, or else 1 / (the size of its
cell). It announces one attempt at a time, and then waits for the outcome.
"""

import heapq
import random
import sys
from collections import deque
from dataclasses import dataclass, field

from plain_wire import INT64, NEVER, UINT32, array, serve, silence


@dataclass
class Books:
    """What has happened since the last tally. Each list but `waited` holds slots."""

    firsts: list = field(default_factory=list)
    waited: list = field(default_factory=list)
    repeats: list = field(default_factory=list)
    admitted: list = field(default_factory=list)
    refused: list = field(default_factory=list)
    cleared: int = 0
    busy: int = 0


def random_arrivals(draws, kind, rate):
    """The slots in which packets arrive."""
    time = 0
    while rate:
        time += draws.expovariate(rate) if kind == "poisson" else silence(draws, rate)
        yield int(time)
        if kind == "bernoulli":
            time += 1


class Device:
    def __init__(self):
        self.queue = deque()  # The slots in which the packets arrived, the oldest first.
        self.books, self.busy_since = Books(), 0
        self.attempts = 0  # Those of the oldest packet.
        self.sent = None  # The slot of the attempt whose outcome is awaited.
        self.acknowledged = self.present = False
        self.free = 0  # It cannot send before this slot.
        self.arrivals = None

    def handle(self, name, *fields):
        if name == "DeviceSetup":
            number, _, seed, _, self.initial_p = fields[:5]
            self.draws = random.Random(f"attempts {seed} {number}")
            self.arrival_draws = random.Random(f"arrivals {seed} {number}")
        elif name == "TrafficSetup":
            self.set_up(*fields[:11])
        elif self.arrivals is None:
            raise NotImplementedError(f"{name} without a TrafficSetup")
        elif name == "Wake":
            return self.wake(*fields[:3])
        elif name == "Tally":
            return self.tally(*fields[:3])
        elif name in ("Link", "Feedback", "Timeout", "Commit"):
            if name == "Link":
                self.link(*fields[1:4])
            self.free, self.wait = max(self.free, fields[0]), silence(self.draws, self.p)
            return ["QueueStatus", self.p, self.earliest(), 0.0, False, False]
        elif name != "Beacon":
            raise NotImplementedError(name)
        return None

    def set_up(self, _queued, kind, rate, _jitter, listed, room, acks, most, delay, _channels, dbm):
        if kind not in ("bernoulli", "poisson", "file"):
            raise NotImplementedError(f"{kind} arrivals")
        drawn = [] if kind == "file" else random_arrivals(self.arrival_draws, kind, rate)
        self.arrivals = heapq.merge(drawn, listed)
        self.coming = next(self.arrivals, NEVER)
        self.room, self.power_dbm = room, dbm
        self.most_attempts, self.outcome_after = (most, 1 + delay) if acks else (1, 1)

    def link(self, present, _in_range, cell_size):
        self.present = present
        self.p = 1 / max(cell_size, 2) if self.initial_p is None else self.initial_p
        if not present:
            self.books.cleared += self.unsent()
            self.queue.clear()
            self.p, self.attempts, self.sent, self.free = 0.0, 0, None, 0

    def unsent(self):
        return len(self.queue) - 1 if self.attempts else len(self.queue)

    def earliest(self):
        """The slot of its next attempt, or while it awaits an outcome, the slot of that."""
        if self.sent is not None:
            return self.free
        return min(max(self.free, self.queue[0] if self.queue else self.coming) + self.wait, NEVER)

    def admit(self, end):
        """Takes in the packets that arrive before `end`."""
        while self.coming < end:
            slot, self.coming = self.coming, next(self.arrivals, NEVER)
            if len(self.queue) == self.room:
                self.books.refused.append(slot)
            elif self.present:
                if not self.queue:
                    self.busy_since = slot
                self.queue.append(slot)
                self.books.admitted.append(slot)

    def take_outcome(self, end, acknowledged):
        """It may hear of an outcome early, but acts on it only in slot `free`."""
        self.acknowledged |= self.sent in acknowledged
        if self.sent is None or self.free > end:
            return
        self.admit(self.free)
        self.sent, self.wait = None, silence(self.draws, self.p)
        if self.acknowledged or self.attempts == self.most_attempts:
            self.queue.popleft()
            self.attempts = 0
            if not self.queue:
                self.books.busy += self.free - self.busy_since

    def wake(self, start, end, acknowledged):
        self.take_outcome(end, acknowledged)
        offsets = []
        if (slot := self.earliest()) < end:
            self.admit(slot + 1)
            if self.attempts:
                self.books.repeats.append(slot)
            else:
                self.books.firsts.append(slot)
                self.books.waited.append(slot - self.queue[0])
            self.attempts += 1
            self.sent, self.free, self.acknowledged = slot, slot + self.outcome_after, False
            offsets.append(slot - start)
        return ["Attempts", start, array(UINT32, offsets), self.earliest(), [], []]

    def tally(self, start, end, acknowledged):
        def offsets(slots):
            return array(UINT32, [slot - start for slot in slots])

        self.take_outcome(end, [start + offset for offset in acknowledged])
        self.admit(end)
        books, self.books = self.books, Books()
        if self.queue:
            books.busy, self.busy_since = books.busy + end - self.busy_since, end
        ledger = {  # In the order of the wire.
            "firsts": offsets(books.firsts),
            "waited": array(INT64, books.waited),
            "offered": len(books.admitted) + len(books.refused),
            "overflowed": len(books.refused),
            "cleared": books.cleared,
            "queued": self.unsent(),
            "sending": self.attempts > 0,
            "busy": books.busy,
            "powers_dbm": [self.power_dbm],
            "counts": [len(books.firsts) + len(books.repeats)],
            "repeats": offsets(books.repeats),
            "refused": offsets(books.refused),
            "kept": offsets(books.admitted[max(len(books.admitted) - self.unsent(), 0) :]),
        }
        return ["Ledger", *ledger.values()]


if __name__ == "__main__":
    sys.exit(serve(sys.argv[1], "device", Device(), version=4) if len(sys.argv) == 2 else __doc__)
