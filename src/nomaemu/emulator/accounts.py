"""What became of every packet. The emulator joins devices' ledgers with stations' decodes.

It does so as an observer: a device without acknowledgements never learns what was delivered.
"""

import math

import numpy as np

from nomaemu.emulator.radio.queues import Queues
from nomaemu.protocol import messages as m
from nomaemu.protocol.compiled import on_demand, reads, writes
from nomaemu.results import packets
from nomaemu.results.energy import transmit_ma
from nomaemu.results.measurement import Counts, add_counts
from nomaemu.scenarios.plan import Plan
from nomaemu.transport.base import Transport

_ARRIVAL, _UNDELIVERED, _NEWEST = range(3)
_EXACT, _BIN_RATIO = packets.EXACT_DELAYS, packets.DELAY_BIN_RATIO


@on_demand(reads("int64"), reads("uint32"), "int64")
def _by_device(slots: m.I64, senders: m.U32, devices: int) -> tuple[m.I64, m.I64]:
    """Each device's slots, in order and each once, and where they start."""
    edges = np.zeros(devices + 1, np.int64)
    for sender in senders:
        edges[sender + 1] += 1
    edges = np.cumsum(edges)
    places, grouped = edges.copy(), np.empty(len(slots), np.int64)
    for index, sender in enumerate(senders):
        grouped[places[sender]] = slots[index]
        places[sender] += 1
    kept, new_edges = 0, np.zeros(devices + 1, np.int64)
    for device in range(devices):
        own, last = grouped[edges[device] : edges[device + 1]], -1
        if (own[1:] < own[:-1]).any():  # More than one station decoded it.
            own.sort()
        for slot in own:
            if slot != last:
                grouped[kept] = last = slot
                kept += 1
        new_edges[device + 1] = kept
    return grouped[:kept], new_edges


@on_demand(
    "int64", "int64", reads("uint32"), reads("int64"), reads("int64"), writes("int64"),
    writes("int64"),
)  # fmt: skip
def _join(
    start: int, end: int, firsts: m.U32, waited: m.I64, decodes: m.I64, state: m.I64, delays: m.I64
) -> tuple[int, int, float, float]:
    """A decode is of the last packet begun by then. Returns one device's packets delivered and
    given up, and its sums of delays and of ages."""
    delivered = failed = begun = 0
    delay_sum = 0.0
    age_sum = (end - start) * ((start + end + 1) / 2 - state[_NEWEST])
    for index in range(len(decodes) + 1):
        slot = decodes[index] if index < len(decodes) else end
        while begun < len(firsts) and start + firsts[begun] <= slot:
            failed += state[_UNDELIVERED]
            state[_ARRIVAL], state[_UNDELIVERED] = start + firsts[begun] - waited[begun], 1
            begun += 1
        if slot < end and state[_UNDELIVERED]:
            delay = slot - state[_ARRIVAL] + 1
            coarse = (
                _EXACT + int(math.log(delay / _EXACT) / math.log(_BIN_RATIO))
                if delay >= _EXACT
                else delay
            )
            delays[min(coarse, len(delays) - 1)] += 1
            delivered, delay_sum = delivered + 1, delay_sum + delay
            age_sum -= float(state[_ARRIVAL] - state[_NEWEST]) * (end - slot)
            state[_UNDELIVERED], state[_NEWEST] = 0, state[_ARRIVAL]
    return delivered, failed, delay_sum, age_sum


class Accounts:
    """`waiting` counts each device's packets that are neither delivered nor dropped yet."""

    def __init__(self, plan: Plan, transport: Transport, queues: Queues) -> None:
        self._energy, self._transport, self._queues = plan.scenario.energy, transport, queues
        self._state = np.zeros((len(plan.devices), 3), np.int64)
        self._switched_off = np.zeros(len(plan.devices), bool)
        self._counts: Counts = {}
        self._now = 0
        self.waiting = np.zeros(len(plan.devices), np.int64)

    def switched_off(self, devices: m.I64) -> None:
        """The packet that each was sending is dropped for that reason."""
        self._switched_off[devices] = self._state[devices, _UNDELIVERED] > 0

    def tally(self, end: int) -> None:
        start, queues, count = self._now, self._queues, len(self.waiting)
        if not queues.used or end == start:
            return
        self._now = end
        slots, edges = _by_device(*queues.take_decodes(), count)
        senders = np.repeat(np.arange(count, dtype=np.uint32), np.diff(edges))
        arriving = queues.arriving(slots, senders)
        acknowledged = (slots[arriving] - start).astype(np.uint32)
        cuts, ends = (
            np.searchsorted(senders[arriving], np.arange(count + 1)).tolist(),
            edges.tolist(),
        )
        requests = [
            (device, m.Tally(start, end, acknowledged[cuts[device] : cuts[device + 1]]))
            for device in np.flatnonzero(queues.enrolled).tolist()
        ]
        rows = np.zeros((count, len(packets.COUNTS)))
        delays = np.zeros(packets.DELAY_BINS, np.int64)
        for device, ledger in self._transport.exchange(requests, m.Ledger):
            state, off = self._state[device], 0
            if self._switched_off[device]:
                off, state[_UNDELIVERED], self._switched_off[device] = 1, 0, False
            delivered, failed, delay_sum, age_sum = _join(
                start, end, ledger.firsts, ledger.waited, slots[ends[device] : ends[device + 1]],
                state, delays,
            )  # fmt: skip
            if not ledger.sending:
                failed, state[_UNDELIVERED] = failed + state[_UNDELIVERED], 0
            self.waiting[device] = ledger.queued + state[_UNDELIVERED]
            drawn = zip(ledger.powers_dbm, ledger.counts, strict=True) if self._energy else ()
            rows[device] = (
                ledger.offered, delivered, ledger.overflowed, failed, ledger.cleared + off,
                delay_sum, age_sum, ledger.busy,
                sum(transmit_ma(self._energy, power) * attempts for power, attempts in drawn),
            )  # fmt: skip
        counts = dict(zip(packets.COUNTS, rows.T, strict=True))
        self._counts = add_counts(self._counts, counts | {"delays": delays})

    def take(self) -> Counts:
        """The counts since the last call."""
        counts, self._counts = self._counts, {}
        return counts
