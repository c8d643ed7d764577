"""The default learner in compiled code, so that one call gives a window's feedback to many."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nomaemu.agents.policies import concurrent
from nomaemu.agents.policies.with_traffic import QueuedBestResponse
from nomaemu.agents.protocols.persistent import WAITS, Persistent
from nomaemu.emulator.loop.engine import Engine
from nomaemu.emulator.radio.overhearing import Overheard
from nomaemu.kernels.compiled import reads, writes
from nomaemu.kernels.plain import TWINS
from nomaemu.kernels.streams import stream_bytes
from nomaemu.kernels.tables import Table, entry, layout_of
from nomaemu.protocol.messages import F32, F64, I64, U64

_LONGEST_Y = 128
"""NumPy adds up to this many numbers in the order of `_total`."""


def _total(y: F32) -> float:
    lanes, whole = np.zeros(8), len(y) - len(y) % 8
    for index in range(whole):
        lanes[index % 8] += y[index]
    total: float = (lanes[0] + lanes[1]) + (lanes[2] + lanes[3])
    total += (lanes[4] + lanes[5]) + (lanes[6] + lanes[7])
    for value in y[whole:]:
        total += value
    return float(total)


TWINS[concurrent.total] = _total


class _Feedback(NamedTuple):
    """What the learner reads of a `Feedback`."""

    start: int
    end: int
    y: F32
    y_mean: float
    y_variance: float
    own_share: float
    decoded: int
    served: int
    unheard: int
    unheard_in_cell: int


class _Group:
    """Each list has a row for each of the `members`."""

    members: I64
    policies: list[QueuedBestResponse]
    senders: list[Persistent]

    def learn(
        self, engine: Engine, heard: Overheard, rows: I64, seeds: U64, p: F64, regret: F64
    ) -> None:
        """Does what `Device` does with a `Feedback`, for devices that are on the air."""
        for index, row in enumerate(rows):
            n, policy = self.members[row], self.policies[row]
            policy.backlog = engine.queues[n].take_backlog()
            feedback: Any = _Feedback(
                start=heard.start,
                end=heard.end,
                y=heard.y[heard.edges[n] : heard.edges[n + 1]],
                y_mean=heard.mean[n],
                y_variance=heard.variance[n],
                own_share=heard.own_share[n],
                decoded=heard.decoded[n],
                served=heard.served[n],
                unheard=heard.unheard[n],
                unheard_in_cell=heard.unheard_in_cell[n],
            )
            policy.learn(feedback)
            engine.restart(n, heard.end, True, True)
            low, high = seeds[4 * index], seeds[4 * index + 1]
            self.senders[row].restart(policy.p, policy.least_p, policy.patience, low, high)
            p[n], regret[n] = policy.p, policy.regret()


class Learners:
    """A policy's state is in its Python object, or once it has learnt here, in its record."""

    def __init__(self, members: I64, senders: Table, engine: Table, seed: int) -> None:
        self._members, self._engine, self._seed = members, engine, seed
        self.policies: dict[int, QueuedBestResponse] = {}
        self._records = Table(layout_of(QueuedBestResponse), len(members))
        self._in_record = np.zeros(len(members), bool)
        self._group, self._heard = Table(layout_of(_Group)), Table(layout_of(Overheard))
        self._group.store({"members": members, "policies": self._records, "senders": senders})
        arrays = reads("int64"), reads("uint64"), writes("float64"), writes("float64")
        self._learn = entry(_Group.learn, _Group, Engine, Overheard, *arrays)

    def bring_back(self, row: int) -> None:
        """Precedes each input that the policy takes in Python."""
        if self._in_record[row]:
            self._in_record[row] = False
            self._records.load(self.policies[row], row)

    def learn(
        self, heard: Overheard, devices: I64, on_air: NDArray[np.bool_], p: F64, regret: F64
    ) -> I64:
        """Sets `p` and `regret` for those of the devices that it can. Returns the others."""
        rows = self._members.searchsorted(devices).clip(max=len(self._members) - 1)
        taken = (self._members[rows] == devices) & on_air[devices]
        taken &= heard.edges[devices + 1] - heard.edges[devices] <= _LONGEST_Y
        rows = rows[taken]
        for row in rows[~self._in_record[rows]].tolist():
            self._records.store(self.policies[row], row)
        self._in_record[rows] = True
        seeds = [stream_bytes(self._seed, WAITS, n, heard.end) for n in devices[taken].tolist()]
        self._heard.store(heard)
        records = self._group.address(), self._engine.address(), self._heard.address()
        self._learn(*records, rows, np.frombuffer(b"".join(seeds), np.uint64), p, regret)
        others: I64 = devices[~taken]
        return others
