"""Runs the loop, and hands what it did to the stations and to the emulator's accounts."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nomaemu.agents.books import count_powers, make_ledger
from nomaemu.basestation.rows import RowReceiver, Rules
from nomaemu.basestation.station import BaseStation
from nomaemu.emulator.loop.engine import LAST_SLOT, ROOM, TALLIED, Engine
from nomaemu.emulator.loop.groups import Sending
from nomaemu.emulator.loop.ledgers import COUNTS, Ledgers
from nomaemu.emulator.loop.residents import Residents
from nomaemu.emulator.radio.acknowledgements import Acknowledgements
from nomaemu.emulator.radio.air import Air
from nomaemu.emulator.radio.channel import Radio
from nomaemu.emulator.radio.news import News
from nomaemu.emulator.radio.propagation import Sent
from nomaemu.kernels.compiled import on_demand, reads, writes
from nomaemu.kernels.sorting import group_by
from nomaemu.kernels.tables import Table, entry, layout_of
from nomaemu.protocol import messages as m
from nomaemu.scenarios.activity.population import Population
from nomaemu.scenarios.links.neighbourhoods import Neighbourhoods
from nomaemu.scenarios.links.topology import Topology
from nomaemu.transport.base import InlineTransport

_NOTHING = tuple(np.empty(0, kind) for kind in (np.int64, np.uint32, np.int64, np.float32))
_NO_FIRSTS = *_NOTHING[:2], np.empty(0)


@on_demand(reads("int64"), reads("uint32"), reads("float64"), "int64", "int64")
def _sort_attempts(
    slots: m.I64, senders: m.U32, waited: m.F64, start: int, devices: int
) -> tuple[m.I64, m.U32, m.I64]:
    """Sorts the first attempts by device, and after them the repeats by device.

    Returns the sizes of those groups, the offsets, and the first attempts' waits.
    """
    sizes = np.zeros(2 * devices, np.int64)
    for index, sender in enumerate(senders):
        sizes[sender + (devices if waited[index] < 0 else 0)] += 1
    places = np.cumsum(sizes) - sizes
    offsets, waits = np.empty(len(slots), np.uint32), np.empty(len(slots), np.int64)
    for index, sender in enumerate(senders):
        group = sender + (devices if waited[index] < 0 else 0)
        offsets[places[group]], waits[places[group]] = slots[index] - start, waited[index]
        places[group] += 1
    return sizes, offsets, waits[: places[devices - 1]]


def no_news() -> Table:
    """For a run in which no station announces anything."""
    return Table(layout_of(News))


def _receiver(population: Population, radio: Radio, sic_depth: int, serving: m.I64) -> RowReceiver:
    rules = Rules(
        noise_mw=radio.noise_mw,
        threshold=radio.threshold,
        residual=radio.residual,
        depth=sic_depth,
        collision=radio.collision,
        hears_any=radio.hears_any,
        frame_slots=population.frame_slots,
        replicates=population.replicating,
    )
    devices, stations = len(serving), len(radio.station_keys)
    most = stations * min(rules.depth * radio.channels, devices) if radio.hears_any else devices
    return RowReceiver(rules, serving, stations, radio.depth, ROOM + most)


class Loop:
    """Until it is given residents with `host`, it only watches the air, for the causes of loss."""

    def __init__(
        self,
        *,
        residents: Residents,
        population: Population,
        radio: Radio,
        sic_depth: int,
        topology: Topology,
        acks: Acknowledgements,
        sent: m.I64,
    ) -> None:
        self.residents, self._topology, self._acks = residents, topology, acks
        self._full_dbm, self._count = population.tx_power_dbm, len(population.cohort)
        self._receiver = _receiver(population, radio, sic_depth, topology.serving)
        mean_mw = topology.mean_mw.reshape(-1)
        self._air = Air(radio, self._receiver, topology.working, mean_mw, residents.news)
        self._engine = Engine(self.residents.queues, self._air, acks.key, acks.losses, sent)
        self.residents.engine.store(self._engine)
        self.address, record = self.residents.engine.address(), self.residents.engine.rows
        self._attempts, self._powers = record["attempts"]["count"], record["powers"]["count"]
        self._decodes, self._rows = (
            record["air"]["receiver"]["decodes"]["count"],
            record["air"]["rows"],
        )
        self._run = entry(
            Engine.run, Engine, "int64", *map(reads, ("int64", "uint32", "int64", "float32"))
        )
        self._near: Neighbourhoods | None = None
        self._stations: Sequence[BaseStation] = ()
        self._firsts: list[tuple[m.I64, m.U32, m.F64]] = []
        self._chosen: list[tuple[m.U32, m.F64]] = []

    def host(
        self,
        transport: InlineTransport,
        groups: Sequence[Sending],
        log: Callable[[], Any],
        *,
        has_batteries: bool,
    ) -> None:
        """Takes the groups' devices in, and decodes for the stations. `log` gives the medium's."""
        self._log = log
        self._tally = entry(Engine.tally, Engine, reads("int64"), "int64", "int64")
        lists = reads("int64"), "int64", reads("int64"), writes("uint32"), writes("uint32")
        self._list_unsent = entry(Engine.list_unsent, Engine, *lists)
        self._stations = [node for node in transport.nodes if isinstance(node, BaseStation)]
        self._counts_powers = has_batteries or transport.trace.records(m.Ledger)
        self.residents.move_in(transport, groups, self._ledger)
        self._acks.resident = self.residents.mask

    @property
    def next_slot(self) -> int:
        """No resident sends before this slot."""
        slot: int = self._engine.calendar.tree.item(1) >> m.SENDER_BITS
        return slot if slot < LAST_SLOT else m.NEVER

    @property
    def lost(self) -> m.I64:
        """The running totals of lost attempts, by [cause, device]."""
        return self._air.lost.reshape(self._count, -1).T.copy()

    def carry(self, now: int, end: int, sent: Sent, pause: Callable[[int], None]) -> None:
        """Runs to `end`, with these transmissions of other devices. It may `pause` on the way."""
        outside, (start, offsets, senders, chosen) = _NOTHING, sent
        if len(offsets):
            order = np.argsort(offsets, kind="stable")
            channels, gains = chosen or (np.full(len(order), -1), np.ones(len(order), np.float32))
            outside = (
                offsets[order] + np.int64(start),
                senders[order],
                channels[order],
                gains[order],
            )
        if (near := self._topology.neighbourhoods) is not self._near and near:
            self._link(near)
        while True:
            reach = self.residents.supply(now, end)
            now = min(self.residents.call(self._run, self.address, reach, *outside), reach)
            if now == end:
                return
            outside = tuple(column[outside[0].searchsorted(now) :] for column in outside)
            self.drain()
            self._make_room()
            pause(now)

    def _make_room(self) -> None:
        """The frames that the stations keep grow as they need to."""
        engine, table = self._engine, self.residents.engine
        if engine.slot_rows:
            table.load(engine)
            if not self._receiver.has_room(engine.slot_rows, engine.slot_signals):
                self._receiver.make_room(engine.slot_rows, engine.slot_signals)
                table.store(engine)

    def _link(self, near: Neighbourhoods) -> None:
        """Lists each device's near stations that work."""
        self._near, air, table = near, self._air, self.residents.engine
        table.load(self._engine)
        stations = np.repeat(np.arange(len(air.working), dtype=np.uint32), np.diff(near.edges))
        working = air.working[stations]
        order, air.near_edges = group_by(near.devices[working], len(air.serving))
        air.near_stations, air.near_mw = stations[working][order], near.mean_mw[working][order]
        air.far.group, air.far.far_mw = near.group, near.far_mw.ravel()
        table.store(self._engine)

    def move(self, devices: m.I64, mean_mw: m.F32) -> None:
        """Takes the new powers, by station and device, of devices that are near every station."""
        if self._near and self._near is self._topology.neighbourhoods:
            air, working = self._air, mean_mw[self._air.working]
            air.near_mw[air.near_edges[devices] + np.arange(len(working))[:, None]] = working

    def drain(self) -> None:
        """Empties the logs. It must precede any change of the topology."""
        attempts, powers = self._engine.attempts, self._engine.powers
        if count := self._attempts.item():
            slots, senders, waited = (
                attempts.slots[:count],
                attempts.senders[:count].copy(),
                attempts.values[:count],
            )
            self._firsts.append((slots.copy(), senders, waited.copy()))
            if (log := self._log()) is not None:
                log.append((slots.item(0), (slots - slots[0]).astype(np.uint32), senders))
            if self._counts_powers and (count := self._powers.item()):
                self._chosen.append((powers.senders[:count].copy(), powers.values[:count].copy()))
        if self._stations:
            self._deliver()
        self._attempts[0] = self._powers[0] = self._decodes[0] = self._rows[0] = 0

    def _deliver(self) -> None:
        decodes, count = self._receiver.decodes, self._decodes.item()
        outcomes = self._receiver.outcomes.reshape(len(self._stations), -1)
        outcomes[self._air.working, 0] += self._rows.item()
        if not count and not outcomes.any():
            return
        order, edges = group_by(decodes.stations[:count], len(self._stations))
        heard = np.flatnonzero(outcomes.any(axis=1) | (edges[1:] > edges[:-1])).tolist()
        outcomes[:, 0] -= outcomes[:, 1:].sum(axis=1)
        slots, senders, sinrs = decodes.slots[order], decodes.senders[order], decodes.sinrs[order]
        for station in heard:
            own = slice(edges[station], edges[station + 1])
            self._stations[station].take(slots[own], senders[own], sinrs[own], outcomes[station])
            self._acks.fed.add(self._count + station)
        outcomes[:] = 0

    def begun_since(self, part: int) -> tuple[list[tuple[m.I64, m.I64, m.I64]], int]:
        """The senders, slots and waits of first attempts, from this part of the log on.

        It also returns the number of the next part. A tally starts the log afresh.
        """
        found = []
        for slots, senders, waited in self._firsts[part:]:
            rows = np.flatnonzero(waited >= 0)
            found.append(
                (senders[rows].astype(np.int64), slots[rows], waited[rows].astype(np.int64))
            )
        return found, len(self._firsts)

    def tally(self, start: int, end: int) -> tuple[Ledgers, m.I64, dict[int, dict[float, int]]]:
        """The residents' ledgers, and each device's attempts: at full power, or else by power.

        Until the next tally, each resident can also give its own as a message.
        """
        residents, count = self.residents, self._count
        numbers = residents.numbers
        residents.supply(end, end)
        residents.call(self._tally, self.address, numbers, start, end)
        tallies = self._engine.tallies.reshape(count, TALLIED)
        counts = {name: tallies[numbers, column] for column, name in enumerate(COUNTS)}
        parts, self._firsts = self._firsts, []
        slots, senders, waited = map(np.concatenate, zip(_NO_FIRSTS, *parts, strict=True))
        sizes, offsets, waited = _sort_attempts(slots, senders, waited, start, count)
        fresh = np.minimum(counts["queued"], counts["offered"] - counts["overflowed"])
        refused, kept = (np.empty(each.sum(), np.uint32) for each in (counts["overflowed"], fresh))
        self._list_unsent(self.address, numbers, start, fresh, refused, kept)
        self._ledgers = Ledgers(
            devices=numbers,
            **counts,
            begun=sizes[numbers],
            repeated=sizes[numbers + count],
            fresh=fresh,
            firsts=offsets[: len(waited)],
            waited=waited,
            repeats=offsets[len(waited) :],
            refused=refused,
            kept=kept,
        )
        ledgers, self._at_full_power = self._ledgers, tallies[:, -1].copy()
        self._ends = np.cumsum([ledgers.begun, ledgers.repeated, ledgers.overflowed, fresh], axis=1)
        self._by_power = self._count_powers()
        return ledgers, self._at_full_power, dict(self._by_power)

    def _count_powers(self) -> dict[int, dict[float, int]]:
        parts, self._chosen = self._chosen, []
        if not parts:
            return {}
        senders, powers = map(np.concatenate, zip(*parts, strict=True))
        order, edges = group_by(senders, self._count)
        return {
            device: self._powers_of(
                device, powers[order[edges[device] : edges[device + 1]]].tolist()
            )
            for device in np.flatnonzero(np.diff(edges)).tolist()
        }

    def _powers_of(self, device: int, chosen: list[float]) -> dict[float, int]:
        full_dbm = self._full_dbm.item(device)
        return count_powers(chosen, full_dbm, self._at_full_power.item(device))

    def _ledger(self, device: int) -> m.Ledger:
        ledgers = self._ledgers
        row = int(ledgers.devices.searchsorted(device))
        starts = self._ends[:, row - 1].tolist() if row else [0] * 4
        firsts, repeats, refused, kept = map(slice, starts, self._ends[:, row].tolist())
        return make_ledger(
            self._engine.tallies[TALLIED * device :][: len(COUNTS)].tolist(),
            self._by_power.get(device) or self._powers_of(device, []),
            firsts=ledgers.firsts[firsts],
            waited=ledgers.waited[firsts],
            repeats=ledgers.repeats[repeats],
            refused=ledgers.refused[refused],
            kept=ledgers.kept[kept],
        )
