"""Carries acknowledgements to the devices that keep a queue, and their choices to the air."""

from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from msgspec.structs import astuple

from nomaemu.emulator.radio.channel import chance
from nomaemu.kernels.streams import stream_key
from nomaemu.protocol import messages as m
from nomaemu.scenarios.activity.population import Population
from nomaemu.scenarios.activity.traffic import Load
from nomaemu.transport.base import Transport

if TYPE_CHECKING:
    from nomaemu.emulator.radio.news import Announcer

_COLLECT = m.Collect()


class Acknowledgements:
    """It holds each acknowledgement until its device next wakes."""

    def __init__(
        self,
        population: Population,
        load: Load,
        transport: Transport,
        *,
        seed: int,
        relaying: bool,
        has_tracks: bool,
        names_stations: bool,
    ) -> None:
        """It is `relaying` where any station may decode a device."""
        self._transport = transport
        tables, cohort = load.tables, population.cohort
        self.any_queue = False
        self.has_queue = np.zeros(len(cohort), bool)
        self.resident = np.zeros(len(cohort), bool)
        """The devices in the compiled loop, which has given them their acknowledgements."""
        self._holds = False
        """Whether any device gets its acknowledgements from here."""
        self._acknowledged: defaultdict[int, list[int]] = defaultdict(list)
        self._queued: set[int] = set()
        self.losses = np.array([t.ack_loss if t.acknowledged else 1.0 for t in tables])[cohort]
        self._sifts, self.acknowledges = bool(self.losses.any()), self.losses < 1
        self.key = np.uint64(stream_key(seed, "acknowledgements") >> 64)
        self._frame = population.frame_slots
        self.slotted = population.listening | population.replicating
        """The devices that must know which slots are over."""
        self.announcer: Announcer | None = None
        if self.slotted.any():
            from nomaemu.emulator.radio import news  # Most runs never load its compiled code.

            self.announcer = news.Announcer(
                population, load, len(transport.roster.numbers("basestation")), self.key
            )
        self._stations_numbers, self._collected_to = transport.roster.numbers("basestation"), 0
        self._choices: dict[tuple[int, int], tuple[int, float]] = {}
        self._choosers = np.zeros(len(cohort), bool)
        self._slots, self._senders = bytearray(), bytearray()
        self.names_stations = names_stations
        self._stations, self._rates = bytearray(), bytearray()
        self._recent: defaultdict[int, list[int]] = defaultdict(list)
        """With tracks, each device's acknowledgements since its last tally or update."""
        self._updated_at: dict[int, int] = {}
        """Without tracks, how many decodes there were at each update since the last tally."""
        self._has_tracks = has_tracks
        self._updates_residents = self._has_tracks and transport.trace.records(m.Update)
        self._relaying = relaying
        self._unrelayed: list[m.Decodes] = []
        self.fed: set[int] = set()
        """The stations that have had receptions since they were last asked for their decodes."""

    def enrol(self, device: int) -> None:
        self.any_queue = self.has_queue[device] = True
        self._queued.add(device)
        if self.acknowledges[device]:
            self._holds |= self._updates_residents or not self.resident[device]
        self._sifts |= bool(self.resident[device])

    def polls(self, devices: list[int], start: int, end: int) -> list[tuple[int, m.Poll]]:
        queued, wake, take = self._queued, m.Wake, self._acknowledged.pop
        if self.announcer:
            return [(device, self._slotted_poll(device, start, end)) for device in devices]
        return [
            (device, wake(start, end, take(device, [])) if device in queued else m.Poll(start, end))
            for device in devices
        ]

    def _slotted_poll(self, device: int, start: int, end: int) -> m.Poll:
        if device not in self._queued:
            return m.Poll(start, end)
        acknowledged = self._acknowledged.pop(device, [])
        if not (self.slotted[device] and self.announcer):
            return m.Wake(start, end, acknowledged)
        return m.SlottedWake(start, end, acknowledged, *self.announcer.for_wake(device, start, end))

    def able(self, devices: m.I64, due: m.I64, now: int) -> m.I64:
        """Leaves out those that can do nothing until more slots are over."""
        if not self.announcer:
            return devices
        able = ~self.slotted[devices] | (due[devices] < now + self.announcer.lags[devices])
        return devices.compress(able)

    def tell_news(self, devices: m.I64, slot: int) -> None:
        """Precedes their tally or their update."""
        if announcer := self.announcer:
            told = devices[self.slotted[devices]]
            if not self._transport.trace.records(m.Heard):
                told = told[~self.resident[told]]
            self._transport.post_all(
                [(device, m.Heard(*announcer.for_tally(device, slot))) for device in told.tolist()]
            )

    def note_choices(self, announced: Sequence[tuple[int, m.Transmissions]]) -> None:
        for device, attempts in announced:
            if type(attempts) is m.Attempts and attempts.gains:
                self._choosers[device] = True
                for offset, channel, gain in zip(
                    attempts.offsets.tolist(), attempts.channels, attempts.gains, strict=True
                ):
                    self._choices[device, attempts.start + offset] = channel, gain

    def choices(self, start: int, offsets: m.U32, senders: m.U32) -> tuple[m.I64, m.F32] | None:
        """Each transmission's channel (−1 for any) and gain, unless none has its own."""
        if not self._choices:
            return None
        channels, gains = np.full(len(offsets), -1), np.ones(len(offsets), np.float32)
        rows = self._choosers[senders].nonzero()[0]
        for row, sender, offset in zip(
            rows.tolist(), senders[rows].tolist(), offsets[rows].tolist(), strict=True
        ):
            channels[row], gains[row] = self._choices.pop((sender, start + offset), (-1, 1.0))
        return channels, gains

    def arriving(self, slots: m.I64, senders: m.U32) -> np.typing.NDArray[np.bool_]:
        """Which of these decodes are acknowledged, and not lost on the way back."""
        return chance(self.key, slots, senders) >= self.losses[senders]

    def collect(self) -> None:
        """Gets what the stations have decoded so far."""
        request, now = _COLLECT, self._transport.slot
        if self.announcer:
            request = m.SlottedCollect(now)
            if self._frame and now // self._frame > self._collected_to // self._frame:
                self.fed.update(self._stations_numbers)
            self._collected_to = now
        if not self.fed:
            return
        requests = [(station, request) for station in sorted(self.fed)]
        self.fed.clear()
        if not (answers := self._transport.exchange(requests, m.Decodes)):
            return
        if self._relaying:
            self._unrelayed += [decodes for _, decodes in answers]
        for node, decodes in answers if self.any_queue else ():
            if self.announcer and isinstance(decodes, m.Announcement) and decodes.codes:
                self.announcer.put(node - len(self.has_queue), decodes.busy, decodes.codes)
            if len(decodes.slots):
                self._slots += decodes.slots.data
                self._senders += decodes.senders.data
                if self.names_stations:
                    self._stations += np.full(len(decodes.slots), node - len(self.has_queue)).data
                    self._rates += decodes.rates.data
                if self._holds:
                    self._hold(decodes.slots, decodes.senders)

    def _hold(self, slots: m.I64, senders: m.U32) -> None:
        if self._sifts:
            arriving = self.arriving(slots, senders)
            if not self._updates_residents:
                arriving &= ~self.resident[senders]
            slots, senders = slots[arriving], senders[arriving]
        for slot, sender in zip(slots.tolist(), senders.tolist(), strict=True):
            self._acknowledged[sender].append(slot)
            if self._has_tracks:
                self._recent[sender].append(slot)

    def held_for(self, device: int) -> list[int]:
        """The acknowledgements that its next wake will bring."""
        return list(self._acknowledged.get(device, ()))

    def take_recent(self, devices: m.I64) -> dict[int, list[int]]:
        """Each one's acknowledgements since its last tally or update, each once and in order.

        Only a run with tracks lists them as they come. Any other must not pay for that.
        """
        numbers, recent = devices.tolist(), self._recent
        if not self._has_tracks and numbers:
            first = min(self._updated_at.get(device, 0) for device in numbers)
            slots, senders, _ = self.decodes_from(first)
            rows = np.flatnonzero(np.isin(senders, devices))
            for row in rows[self.arriving(slots[rows], senders[rows].astype(np.uint32))].tolist():
                if first + row >= self._updated_at.get(sender := senders.item(row), 0):
                    recent[sender].append(slots.item(row))
            self._updated_at |= dict.fromkeys(numbers, first + len(slots))
        return {device: sorted(set(recent.pop(device, ()))) for device in numbers}

    def decodes_from(self, first: int) -> tuple[m.I64, m.I64, m.I64]:
        """The slots, senders and stations of those since the last tally, less the `first` few."""
        return (
            np.frombuffer(self._slots[8 * first :], np.int64),
            np.frombuffer(self._senders[4 * first :], np.uint32).astype(np.int64),
            np.frombuffer(self._stations[8 * first :], np.int64),
        )

    def relay(self, serving: m.I64) -> None:
        """Where any station may decode a device, passes each decode on to the device's own."""
        if not self._relaying:
            return
        self.collect()
        if not (parts := self._unrelayed):
            return
        self._unrelayed = []
        slots, senders, rates = map(
            np.concatenate, zip(*(astuple(part)[:3] for part in parts), strict=True)
        )
        order = np.argsort(serving[senders], kind="stable")
        homes, firsts = np.unique(serving[senders[order]], return_index=True)
        for home, own in zip(homes.tolist(), np.split(order, firsts[1:]), strict=False):
            if home >= 0:
                relayed = m.Relayed(slots[own], senders[own], rates[own])
                self._transport.post(self._transport.slot, len(serving) + home, relayed)

    def take_decodes(self) -> tuple[m.Decodes, m.I64]:
        """All since the last call. Their rates and stations are kept only if they are named."""
        self.collect()
        self._acknowledged.clear()  # A tally brings them all.
        self._recent.clear()
        self._updated_at.clear()
        slots, stations = (
            np.frombuffer(self._slots, np.int64),
            np.frombuffer(self._stations, np.int64),
        )
        decodes = m.Decodes(
            slots, np.frombuffer(self._senders, np.uint32), np.frombuffer(self._rates)
        )
        self._slots, self._senders, self._stations, self._rates = (bytearray() for _ in range(4))
        return decodes, stations
