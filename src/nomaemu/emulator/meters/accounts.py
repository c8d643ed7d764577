"""What became of every packet. The emulator joins devices' ledgers with stations' decodes.

It does so as an observer: a device without acknowledgements never learns what was delivered.
"""

import copy
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nomaemu.emulator.loop.ledgers import Ledgers
from nomaemu.emulator.medium import Medium
from nomaemu.emulator.meters.bursts import Bursts
from nomaemu.emulator.meters.fates import NONE, Decodes, Fates, Finished
from nomaemu.emulator.meters.timeline import Timeline, row_seconds
from nomaemu.kernels.compiled import on_demand, reads, writes
from nomaemu.kernels.sorting import group_by
from nomaemu.kernels.tables import entry, record_of
from nomaemu.protocol import messages as m
from nomaemu.results.figures.energy import transmit_ma
from nomaemu.results.measurement import Counts, add_counts
from nomaemu.results.run_log import RunLog
from nomaemu.scenarios.activity.population import Population
from nomaemu.scenarios.defaults import MOST_TIMELINE_ROWS
from nomaemu.scenarios.schema import Energy
from nomaemu.scenarios.settings import Timing
from nomaemu.transport.base import Transport

_NO_SLOTS = np.empty(0, np.int64)
_NO_LEDGER = m.Ledger(np.empty(0, np.uint32), _NO_SLOTS, 0, 0, 0, 0, False, 0, [], [])
_SUMS = ("delivered", "dropped_attempts", "dropped_switched_off", "delay_sum", "age_sum")
Powers = dict[int, dict[float, int]]


@on_demand(writes("int64"), reads("int64"))
def _each_once(grouped: m.I64, edges: m.I64) -> tuple[m.I64, m.I64]:
    """Of slots `grouped` by device, each device's in order and each once, and where they start."""
    kept, new_edges = 0, np.zeros(len(edges), np.int64)
    for device in range(len(edges) - 1):
        own, last = grouped[edges[device] : edges[device + 1]], -1
        if (own[1:] < own[:-1]).any():  # More than one station decoded it.
            own.sort()
        for slot in own:
            if slot != last:
                grouped[kept] = last = slot
                kept += 1
        new_edges[device + 1] = kept
    return grouped[:kept], new_edges


def _best_stations(heard: m.Decodes, stations: m.I64) -> m.I64:
    """In the order of `_each_once`, the station that decoded each attempt at the best rate."""
    rates = heard.rates if len(heard.rates) else np.zeros(len(stations))
    order = np.lexsort((stations, -rates, heard.slots, heard.senders))
    first = np.ones(len(order), bool)
    first[1:] = (np.diff(heard.slots[order]) != 0) | (np.diff(heard.senders[order]) != 0)
    return stations[order[first]]


class Accounts:
    """`waiting` counts each device's packets that are neither delivered nor dropped yet."""

    def __init__(
        self,
        *,
        population: Population,
        present: NDArray[np.bool_],
        energy: Energy | None,
        timing: Timing,
        transport: Transport,
        medium: Medium,
        run_log: RunLog,
    ) -> None:
        self._transport, self._medium, self._run_log = transport, medium, run_log
        self._energy, self._timing, count = energy, timing, len(present)
        self._full_ma = np.array(
            [transmit_ma(energy, dbm) for dbm in population.tx_power_dbm if energy]
        )
        self._fates = Fates(count)
        self._fates.table.rows["frame"][population.replicating] = population.frame_slots
        self.bursts = Bursts(timing.slot_seconds)
        self._present, self._was_on = present.copy(), present.copy()
        self._counts: Counts = {}
        self._now = 0
        self.waiting = np.zeros(count, np.int64)
        self.before_tally: Callable[[], None] = lambda: None
        self.after_tally: Callable[[Ledgers, Counts], None] = lambda ledgers, counts: None

    def load(self) -> None:
        """Loads the compiled code, for a run that has queues."""
        self._enter = entry(Fates.enter, Fates, Ledgers, Decodes, "int64", "int64", writes("int64"))
        self._enter_queued = entry(Fates.enter_queued, Fates, "int64")

    def switch(self, present: NDArray[np.bool_], slot: int) -> None:
        """These devices are on from now. Those that go off drop their packets."""
        accounts = self._fates.table.rows
        accounts["switched_off"] |= self._present & ~present
        if self._timing.whole:  # Its age begins when a device is first switched on.
            accounts["newest"][present & ~self._was_on] = slot
        self._present, self._was_on = present.copy(), self._was_on | present

    def measure(self, start: int, slots: int, devices: NDArray[np.bool_]) -> None:
        """Begins the timeline and the packet log of these devices afresh."""
        timing = self._timing
        row_s = timing.timeline_s or row_seconds(slots, timing.slot_seconds)
        if slots * timing.slot_seconds / row_s > 2 * MOST_TIMELINE_ROWS:  # It is a long warm-up.
            row_s = row_seconds(slots, timing.slot_seconds)
        self._fates.timeline = Timeline(start, slots, row_s / timing.slot_seconds)
        self._fates.table.rows["measured"] = devices
        if self._run_log.packet_log and self._medium.acks.any_queue:
            self._run_log.packet_log.begin()

    def tally(self, end: int) -> None:
        start, acks, fates = self._now, self._medium.acks, self._fates
        if not acks.any_queue or end == start:
            return
        self.before_tally()
        self._now = end
        heard, stations = acks.take_decodes()
        order, edges = group_by(heard.senders, len(self.waiting))
        slots, edges = _each_once(heard.slots[order], edges)
        stations = _best_stations(heard, stations) if len(stations) else _NO_SLOTS
        decodes = Decodes(edges, slots, stations)
        ledgers, at_full_power, powers = self._collect(start, end, decodes)
        if acks.announcer:
            acks.announcer.forget(end)
        unsent = np.empty(ledgers.queued.sum(), np.int64)
        records = record_of(ledgers), record_of(decodes)
        arguments = *(record.address() for record in records), start, end, unsent
        new = len(ledgers.firsts) + len(ledgers.refused)
        self._run(self._enter, arguments, start, new, self.bursts)
        fates.unsent, accounts = unsent, fates.table.rows
        self.waiting = accounts["unsent"] + self._under_way()

        counts = {name: accounts[name].astype(float) for name in _SUMS}
        counts["age_sum"] *= self._present
        counts["slots"] = self._present * float(end - start)
        by_row = {
            "offered": ledgers.offered,
            "dropped_queue_full": ledgers.overflowed,
            "busy": ledgers.busy,
        }
        for name, values in by_row.items():
            counts[name] = np.bincount(ledgers.devices, values, len(self.waiting))
        if self._energy:
            counts["outcomes"] = accounts["outcomes"].astype(float)
            counts["drawn_ma"] = self._full_ma * at_full_power
            for device, attempts in powers.items():
                counts["drawn_ma"][device] = sum(
                    transmit_ma(self._energy, dbm) * count for dbm, count in attempts.items()
                )
        self._counts = add_counts(self._counts, counts | {"delays": fates.delays.copy()})
        fates.delays[:] = 0
        self.after_tally(ledgers, counts)

    def under_way(self) -> tuple[NDArray[np.bool_], m.I64]:
        """Who has held a packet since the last tally that was sent and not delivered, and when
        each such packet arrived."""
        accounts = self._fates.table.rows
        return self._under_way() & ~accounts["switched_off"], accounts["arrival"].copy()

    def _under_way(self) -> NDArray[np.bool_]:
        accounts = self._fates.table.rows
        under_way: NDArray[np.bool_] = (accounts["attempts"] > 0) & (accounts["decoded"] == NONE)
        return under_way

    def _run(
        self, method: Any, arguments: tuple[Any, ...], start: int, new: int, bursts: Bursts
    ) -> None:
        """Calls a method of `Fates` that may finish those held, and `new` ones since `start`."""
        fates, log, accounts = self._fates, self._run_log.packet_log, self._fates.table.rows
        held = accounts["arrival"][accounts["attempts"] > 0]
        oldest = min(held.min(initial=start), fates.unsent.min(initial=start))
        of_bursts = bursts.may_have(int(oldest), self._now)
        room = new + len(fates.unsent) + len(accounts) if log or of_bursts else 0
        fates.finished = Finished.with_room(room)
        record = record_of(fates)
        method(record.address(), *arguments)
        fates.finished.count = record.rows["finished"]["count"].item()
        if of_bursts:
            bursts.add(fates.finished)
        if log:
            rows = np.flatnonzero(fates.finished.measured[: fates.finished.count])
            names = "devices", "arrived", "finished", "attempts", "fates", "stations"
            log.add({name: getattr(fates.finished, name)[rows] for name in names})
        fates.finished = Finished.with_room(0)

    def _collect(self, start: int, end: int, decodes: Decodes) -> tuple[Ledgers, m.I64, Powers]:
        """Every queue's ledger, and each device's attempts: at full power, or else by power."""
        acks, parts = self._medium.acks, []
        at_full_power = np.zeros(len(self.waiting), np.int64)
        powers: Powers = {}
        if loop := self._medium.loop:
            ledgers, at_full_power, powers = loop.tally(start, end)
            parts.append(ledgers)
        # A resident's ledger is at hand, so it is asked for only if a trace is to show it.
        asked = acks.has_queue & (self._transport.trace.records(m.Tally) | ~acks.resident)
        acks.tell_news(np.flatnonzero(asked), end)
        answers = dict(self._ask(np.flatnonzero(asked), start, end, decodes) if asked.any() else ())
        others = []
        for device in np.flatnonzero(acks.has_queue & ~acks.resident).tolist():
            if (ledger := answers.get(device)) is None:  # The node is lost.
                ledger, self._fates.table.rows["switched_off"][device] = _NO_LEDGER, True
            elif ledger.kept is None:
                self._run_log.vague_ledgers = True
            others.append((device, ledger))
            if self._energy:
                powers[device] = dict(zip(ledger.powers_dbm, ledger.counts, strict=True))
        if others:
            parts.append(Ledgers.of(others))
        return functools.reduce(Ledgers.followed_by, parts), at_full_power, powers

    def _ask(
        self, devices: m.I64, start: int, end: int, decodes: Decodes
    ) -> list[tuple[int, m.Ledger]]:
        count, slots = len(self.waiting), decodes.slots
        sizes = np.diff(decodes.edges)
        if not self._medium.acks.acknowledges.any():
            slots, sizes = slots[:0], np.zeros_like(sizes)
        senders = np.repeat(np.arange(count, dtype=np.uint32), sizes)
        arriving = self._medium.acks.arriving(slots, senders)
        acknowledged = (slots[arriving] - start).astype(np.uint32)
        cuts = np.searchsorted(senders[arriving], np.arange(count + 1, dtype=np.uint32)).tolist()
        requests = [
            (device, m.Tally(start, end, acknowledged[cuts[device] : cuts[device + 1]]))
            for device in devices.tolist()
        ]
        return self._transport.exchange(requests, m.Ledger)

    def take(self, *, keep: bool = False) -> Counts:
        """The counts since they were last taken."""
        counts, self._counts = self._counts, self._counts if keep else {}
        return counts

    def write(self) -> None:
        """Gives the run's log the timeline and the bursts so far, with the packets still queued."""
        if not self._medium.acks.any_queue or self._now <= self._fates.timeline.start:
            return
        timeline, bursts, run_log = self._fates.timeline, copy.deepcopy(self.bursts), self._run_log
        before = timeline.counts.copy(), timeline.delay_sum.copy()
        self._run(self._enter_queued, (len(self.waiting),), self._now, 0, bursts)
        run_log.timeline = timeline.table(self._now, self._timing.slot_seconds)
        run_log.backlog = timeline.backlog(self._now)
        run_log.bursts = bursts.summary()
        timeline.counts[:], timeline.delay_sum[:] = before
