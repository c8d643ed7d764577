"""The air: asks devices for their transmissions and hands stations their receptions."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from nomaemu.emulator.budget import transmissions_in_flight
from nomaemu.emulator.radio.acknowledgements import Acknowledgements
from nomaemu.emulator.radio.channel import Radio
from nomaemu.emulator.radio.far_field import EPOCH_SLOTS, epoch_of
from nomaemu.emulator.radio.pending import Pending, cut
from nomaemu.emulator.radio.propagation import THREADED_LINKS, Propagation, Sent, radio_of
from nomaemu.protocol.messages import F32, I64, NEVER, U32, Poll, Transmissions
from nomaemu.scenarios.links.topology import Topology
from nomaemu.scenarios.plan import Plan
from nomaemu.transport.base import InlineTransport, Transport

if TYPE_CHECKING:
    from nomaemu.emulator.loop.driver import Loop
    from nomaemu.emulator.loop.groups import Sending

_CHUNK_SLOTS = 1 << 15
_CHUNK_TRANSMISSIONS = 1 << 17
_CHUNK_SIGNALS = 1 << 20
"""A chunk is what one message to a station covers. These sizes bound its memory."""
_LOCAL_TRANSMISSIONS = 1 << 23
_TAKEN_PER_DEVICE = 16
"""Each visit to a device's queue misses the cache, so a large network takes many chunks at once."""
_NO_TRANSMISSIONS = np.empty(0, np.uint32), np.empty(0, np.uint32)
_PACED_CHUNK_S = 0.05
_PIPELINE_SLOTS = 64
"""When messages are short, a device due this soon is asked now, so that the waits overlap."""


class Medium:
    """A device is polled only for `due`, its first unannounced transmission, and those after."""

    def __init__(
        self, plan: Plan, topology: Topology, transport: Transport, residents: Sequence["Sending"]
    ) -> None:
        self._transport, reception, timing = transport, plan.reception, plan.timing
        stations, devices, self._local = len(plan.stations), len(plan.devices), reception.local
        self.acks = Acknowledgements(
            plan.population,
            plan.load,
            transport,
            seed=plan.seed,
            relaying=reception.hears_any,
            has_tracks=bool(plan.steps),
            names_stations=plan.logs_packets,
        )
        radio = radio_of(reception, plan.seed, stations, judges=plan.counts_losses)
        self.propagation = Propagation(radio, topology, transport, self.acks)
        self._budget = transmissions_in_flight(devices)
        self._longest_span = timing.slots_per_message or self._budget
        signals = stations * min(reception.signals_kept, 16)
        paced = _PACED_CHUNK_S * timing.pace / timing.slot_seconds if timing.pace else self._budget
        self._longest_take = max(int(min(self._longest_span, paced)), 1)
        self._longest_run = self._longest_take if timing.pace or timing.slots_per_message else NEVER
        self._longest_chunk = min(_CHUNK_SLOTS, _CHUNK_SIGNALS // signals)
        self._longest_chunk = max(self._longest_chunk // math.isqrt(reception.channels), 1)
        self._least_chunk = 2 * THREADED_LINKS // min(stations, 32)
        self._take_budget = _TAKEN_PER_DEVICE * devices
        self._pending = Pending(devices)
        self.sent = self._pending.sent
        self._woken_to = 0
        self._due = np.full(devices, NEVER)
        self._fence = np.full(devices, NEVER)
        self._span_end = 0
        self._load = 1.0
        self.now = 0
        self.horizon = 0
        """How far ahead it is worth polling: the next slot at which most devices get an input."""
        self.log: list[tuple[int, U32, U32]] | None = None
        """While not None, collects the start, slots and senders of all that is sent."""
        self.loop: Loop | None = None
        """With residents, it takes the place of `propagation`."""
        self.judge: Loop | None = None
        """The loop that counts the causes of loss, if they are asked for."""
        if residents or radio.judges:
            loop = self._make_loop(plan, radio, topology, hosts=bool(residents))
            self.judge = loop if radio.judges else None
            if residents and isinstance(transport, InlineTransport):
                self.loop = loop
                loop.host(transport, residents, lambda: self.log, has_batteries=bool(plan.energy))

    def _make_loop(self, plan: Plan, radio: Radio, topology: Topology, *, hosts: bool) -> "Loop":
        # Most runs without packets never load these.
        from nomaemu.emulator.loop.driver import Loop, no_news
        from nomaemu.emulator.loop.residents import Residents

        # A loop that only watches must not add to what the stations themselves announce.
        news = self.acks.announcer.table if hosts and self.acks.announcer else no_news()
        slots = plan.timing.earliest_evaluation + plan.timing.evaluation_slots
        return Loop(
            residents=Residents(plan.load.rate, slots, plan.seed, news),
            population=plan.population,
            radio=radio,
            sic_depth=plan.reception.sic_depth,
            topology=topology,
            acks=self.acks,
            sent=self.sent,
        )

    def restart(
        self, devices: I64, next_slots: I64, load: float | None, fence: int = NEVER
    ) -> None:
        """These devices have had an input, and will have another by `fence`."""
        self._pending.cancel(devices)
        self._due[devices] = np.where(self.acks.resident[devices], NEVER, next_slots)
        self._fence[devices] = fence
        if load is not None:
            self._load = max(load, 1.0)

    def move(self, devices: I64, mean_mw: F32) -> None:
        """These devices have taken a step, and have these powers by station."""
        if loop := self.loop or self.judge:
            loop.move(devices, mean_mw)

    def settle(self) -> None:
        """Gives the stations all that was sent so far."""
        self.propagation.flush()
        if self.loop:
            self.loop.drain()

    @property
    def may_interrupt(self) -> bool:
        """Whether a device may have an input now. One with a queue cannot take anything back."""
        return self.now >= self._woken_to

    def next_busy(self) -> int:
        """Without an input, no device sends before this slot."""
        return min(*self._pending.bounds(self._due), self.loop.next_slot if self.loop else NEVER)

    def advance(self, until: int, after_chunk: Callable[[int], None]) -> None:
        """No device gets an input before `until`."""
        self.propagation.flush_slot = until
        # Even a short window is cut in two, so that two cores share it.
        half = max((until - self.now) // 2 + 1, int(self._least_chunk / self._load))
        while self.now < until:
            due, first = self._pending.bounds(self._due)
            if due <= self.now:
                self.settle()
                self._poll(until)
                due, first = self._pending.bounds(self._due)
            bound = min(until, due)
            start = min(first, bound)
            length = min(max(int(_CHUNK_TRANSMISSIONS / self._load), 1), self._longest_chunk, half)
            taken = min(max(length, int(self._take_budget / self._load)), self._longest_take)
            end = min(bound, start + taken)
            if self.loop:
                end = min(end, min(start, self.loop.next_slot) + self._longest_run)
            elif self._local:  # A station's share of a chunk is small, so a chunk is a whole epoch.
                length = min(EPOCH_SLOTS, max(int(_LOCAL_TRANSMISSIONS / self._load), 1))
                end = min(bound, start + min(length, self._longest_take), epoch_of(start)[1])
            offsets, senders = self._pending.take(start, end) if start < end else _NO_TRANSMISSIONS
            if self.log is not None and len(offsets):
                self.log.append((start, offsets, senders))
            if self.loop:
                chosen = self.acks.choices(start, offsets, senders)
                self.loop.carry(self.now, end, Sent(start, offsets, senders, chosen), after_chunk)
            elif start < end:
                self._send(start, end, offsets, senders, length)
            self._transport.slot = self.now = end
            after_chunk(end)
        self.propagation.flush()

    def _send(self, start: int, end: int, offsets: U32, senders: U32, length: int) -> None:
        whole = [(start, end, offsets, senders)]
        for first, last, places, whose in (
            whole if end - start <= length else cut(start, end, offsets, senders, length)
        ):
            sent = Sent(first, places, whose, self.acks.choices(first, places, whose))
            self.propagation.send(last, sent)
            if self.judge:
                self.judge.carry(first, last, sent, lambda slot: None)

    def _poll(self, until: int) -> None:
        now, acks = self.now, self.acks
        span = min(max(int(self._budget / self._load), 1), self._longest_span)
        if acks.any_queue:
            span, self.horizon = min(span, self._longest_take), until
            self._span_end = min(self._span_end, until)
            acks.collect()
        # Devices share one end where they can, so that they are polled together next time.
        if now >= self._span_end:
            self._span_end = min(now + span, max(self.horizon, until))
        end = min(now + span, self._span_end)
        pipelined = span < _PIPELINE_SLOTS and not acks.announcer
        reach = max(end, min(now + _PIPELINE_SLOTS, until)) if pipelined else end
        asked = acks.able(self._pending.idle(self._due, reach), self._due, now)
        if reach == end and acks.any_queue:  # Every device gets the same span, and no turn cuts it.
            self._woken_to = max(self._woken_to, end)
            requests = acks.polls(asked.tolist(), now, end)
        else:
            requests = self._polls(asked, end, span, until)
        announced = self._transport.exchange(requests, Transmissions)
        if len(announced) < len(asked):
            self._due[asked] = NEVER
            asked = np.array([device for device, _ in announced], np.int64)
        messages = [message for _, message in announced]
        self._due[asked] = [message.next_slot for message in messages]
        if acks.any_queue:
            acks.note_choices(announced)
        self._pending.put(asked, messages)

    def _polls(self, asked: I64, end: int, span: int, until: int) -> list[tuple[int, Poll]]:
        now, acks = self.now, self.acks
        polls = [
            Poll(now, min(end, fence)) if due < end else Poll(due, min(due + span, until))
            for due, fence in zip(
                self._due[asked].tolist(), self._fence[asked].tolist(), strict=True
            )
        ]
        requests = list(zip(asked.tolist(), polls, strict=True))
        if not acks.any_queue:
            return requests
        self._woken_to = max(self._woken_to, *(poll.end for poll in polls))
        return [acks.polls([device], poll.start, poll.end)[0] for device, poll in requests]
