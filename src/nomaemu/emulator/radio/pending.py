"""Transmissions that devices have announced and the clock has not reached yet."""

from collections.abc import Iterator, Sequence

import numpy as np

from nomaemu.kernels.compiled import compiled, reads, writes
from nomaemu.protocol.messages import I64, NEVER, U32, Transmissions


@compiled(
    reads("uint32"),
    reads("int64"),
    writes("int64"),
    reads("int64"),
    writes("int64"),
    writes("int64"),
    "int64",
    "int64",
)
def _take(
    pool: U32, base: I64, cursor: I64, stop: I64, head: I64, sent: I64, start: int, end: int
) -> tuple[U32, U32]:
    active = np.flatnonzero(head < end)
    counts = np.empty(len(active), np.int64)
    for index, device in enumerate(active):
        queue = pool[cursor[device] : stop[device]]
        reach = 16
        while reach < len(queue) and queue[reach] < end - base[device]:
            reach *= 4
        counts[index] = np.searchsorted(queue[:reach], end - base[device])
    offsets = np.empty(counts.sum(), np.uint32)
    senders = np.empty(len(offsets), np.uint32)
    filled = 0
    for index, device in enumerate(active):
        count = counts[index]
        source, target = pool[cursor[device] :], offsets[filled:]
        shift = base[device] - start
        for entry in range(count):
            target[entry] = source[entry] + shift
        senders[filled : filled + count] = device
        filled += count
        sent[device] += count
        cursor[device] += count
        head[device] = base[device] + source[count] if cursor[device] < stop[device] else NEVER
    return offsets, senders


@compiled(reads("int64"), reads("int64"))
def _least(one: I64, other: I64) -> tuple[int, int]:
    first = second = NEVER
    for index in range(len(one)):
        first, second = min(first, one[index]), min(second, other[index])
    return first, second


@compiled(reads("int64"), reads("int64"), "int64")
def _idle(head: I64, due: I64, end: int) -> I64:
    return np.flatnonzero((due < end) & (head == NEVER))


@compiled(
    reads("int64"),
    reads("int64"),
    reads("uint32"),
    "int64",
    writes("int64"),
    writes("int64"),
    writes("int64"),
    writes("int64"),
)
def _index(
    devices: I64, shapes: I64, pool: U32, used: int, base: I64, cursor: I64, stop: I64, head: I64
) -> None:
    """`shapes` has each new queue's length, and then each one's start."""
    for index, device in enumerate(devices):
        if shapes[index]:
            base[device], cursor[device] = shapes[len(devices) + index], used
            head[device] = base[device] + np.int64(pool[used])
            used += shapes[index]
            stop[device] = used


@compiled(reads("uint32"), reads("uint32"), "uint32", "int64")
def _sort_into_chunks(offsets: U32, senders: U32, length: int, chunks: int) -> tuple[U32, U32, I64]:
    edges = np.zeros(chunks + 1, np.int64)
    for offset in offsets:
        edges[offset // length + 1] += 1
    edges = np.cumsum(edges)
    places = edges.copy()
    within, whose = np.empty(len(offsets), np.uint32), np.empty(len(offsets), np.uint32)
    for index, offset in enumerate(offsets):
        chunk = offset // length
        within[places[chunk]], whose[places[chunk]] = offset - chunk * length, senders[index]
        places[chunk] += 1
    return within, whose, edges


def cut(
    start: int, end: int, offsets: U32, senders: U32, length: int
) -> Iterator[tuple[int, int, U32, U32]]:
    """Cuts what `Pending.take` gave into chunks of `length` slots, each still in sender order."""
    firsts = range(start, end, length)
    offsets, senders, edges = _sort_into_chunks(offsets, senders, length, len(firsts))
    for first, low, high in zip(firsts, edges[:-1], edges[1:], strict=True):
        if low < high:
            yield first, min(first + length, end), offsets[low:high], senders[low:high]


class Pending:
    """One queue for each device, all in one pool. `head` is each queue's first slot."""

    def __init__(self, devices: int) -> None:
        self._pool = np.empty(1024, np.uint32)
        self._used = 0
        self._base = np.zeros(devices, np.int64)
        self._cursor = np.zeros(devices, np.int64)
        self._stop = np.zeros(devices, np.int64)
        self.head = np.full(devices, NEVER)
        self.sent = np.zeros(devices, np.int64)
        """How many of each device's transmissions have been taken."""

    def cancel(self, devices: I64) -> None:
        self.head[devices] = NEVER

    def put(self, devices: I64, announced: Sequence[Transmissions]) -> None:
        """Each of these devices' queues is empty."""
        parts = [message.offsets for message in announced]
        counts = list(map(len, parts))
        if not (needed := sum(counts)):
            return
        if self._used + needed > len(self._pool):
            self._make_room(needed)
        np.concatenate(parts, out=self._pool[self._used : self._used + needed])
        shapes = np.array(counts + [message.start for message in announced])
        _index(
            devices, shapes, self._pool, self._used, self._base, self._cursor, self._stop, self.head
        )
        self._used += needed

    def idle(self, due: I64, end: int) -> I64:
        """The devices with nothing queued that are `due` before `end`."""
        return _idle(self.head, due, end)

    def _make_room(self, needed: int) -> None:
        live = np.flatnonzero(self.head < NEVER)
        queues = [self._pool[self._cursor[device] : self._stop[device]] for device in live]
        kept = np.concatenate([self._pool[:0], *queues])
        if 5 * (len(kept) + needed) > 4 * len(self._pool):
            self._pool = np.empty(3 * (len(kept) + needed) // 2, np.uint32)
        self._pool[: len(kept)] = kept
        counts = self._stop[live] - self._cursor[live]
        self._stop[live] = np.cumsum(counts)
        self._cursor[live] = self._stop[live] - counts
        self._used = len(kept)

    def bounds(self, due: I64) -> tuple[int, int]:
        """The first slot in `due`, and the first that is queued."""
        return _least(due, self.head)

    def take(self, start: int, end: int) -> tuple[U32, U32]:
        """Removes the transmissions before `end`: their slots from `start`, and their senders."""
        return _take(
            self._pool, self._base, self._cursor, self._stop, self.head, self.sent, start, end
        )
