"""The air: asks devices for their transmissions and hands stations their receptions."""

import math
from collections.abc import Callable

import numpy as np

from nomaemu.emulator.radio.far_field import EPOCH_SLOTS, epoch_of
from nomaemu.emulator.radio.pending import Pending, cut
from nomaemu.emulator.radio.propagation import THREADED_LINKS, Propagation
from nomaemu.emulator.radio.queues import Queues
from nomaemu.protocol.messages import I64, NEVER, U32, Poll, Transmissions
from nomaemu.scenarios.plan import Plan
from nomaemu.scenarios.topology import Topology
from nomaemu.transport.base import Transport
from nomaemu.transport.budget import transmissions_in_flight

_CHUNK_SLOTS = 1 << 15
_CHUNK_TRANSMISSIONS = 1 << 17
_CHUNK_SIGNALS = 1 << 20
"""A chunk is what one message to a station covers. These sizes bound its memory."""
_LOCAL_TRANSMISSIONS = 1 << 23
_TAKEN_PER_DEVICE = 16
"""Each visit to a device's queue misses the cache, so a large network takes many chunks at once."""
_PACED_CHUNK_S = 0.05
_PIPELINE_SLOTS = 64
"""When messages are short, a device due this soon is asked now, so that the waits overlap."""


class Medium:
    """A device is polled only for `due`, its first unannounced transmission, and those after."""

    def __init__(self, plan: Plan, topology: Topology, transport: Transport) -> None:
        self._transport, scenario = transport, plan.scenario
        self.queues = Queues(plan, transport)
        self.propagation = Propagation(plan, topology, transport, self.queues)
        stations, devices, self._local = len(plan.stations), len(plan.devices), plan.local
        run = scenario.run
        self._budget = transmissions_in_flight(devices)
        self._longest_span = run.slots_per_message or self._budget
        signals = stations * min(scenario.radio.sic_depth, 16)
        paced = _PACED_CHUNK_S * run.pace / run.slot_seconds if run.pace else self._budget
        self._longest_take = max(int(min(self._longest_span, paced)), 1)
        self._longest_chunk = min(_CHUNK_SLOTS, _CHUNK_SIGNALS // signals)
        self._longest_chunk = max(self._longest_chunk // math.isqrt(scenario.radio.channels), 1)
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

    def restart(self, devices: I64, next_slots: I64, load: float, fence: int = NEVER) -> None:
        """These devices have had an input, and will have another by `fence`."""
        self._pending.cancel(devices)
        self._due[devices] = next_slots
        self._fence[devices] = fence
        self._load = max(load, 1.0)

    def step(self, deciding: I64, sending: list[int]) -> None:
        """One slot. Of the devices that are `deciding` slot by slot, only those `sending` send."""
        now, self._due[deciding] = self.now, NEVER
        if len(deciding) < len(self._due):
            self._due[sending] = now
            self.advance(now + 1, lambda: None)
            return
        if sending:  # Nobody has announced anything, so there is no queue to merge them into.
            wakes = self.queues.polls(sending, now, now + 1)
            self.queues.note_choices(self._transport.exchange(wakes, Transmissions))
            for device in sending:
                self.sent[device] += 1
            senders = np.array(sending, np.uint32)
            self._send(now, now + 1, np.zeros(len(sending), np.uint32), senders, 1)
            self.propagation.flush()
        self._transport.slot = self.now = now + 1

    def inform(self, devices: list[int]) -> None:
        """Gives devices with nothing announced their outcomes now, and asks for no attempt."""
        self.queues.collect()
        self._transport.exchange(self.queues.polls(devices, self.now, self.now), Transmissions)

    @property
    def may_interrupt(self) -> bool:
        """Whether a device may be given an input now. One with a queue cannot take
        anything back."""
        return self.now >= self._woken_to

    def advance(self, until: int, after_chunk: Callable[[], None]) -> None:
        """No device gets an input before `until`."""
        self.propagation.flush_slot = until
        # Even a short window is cut in two, so that two cores share it.
        half = max((until - self.now) // 2 + 1, int(self._least_chunk / self._load))
        while self.now < until:
            due, first = self._pending.bounds(self._due)
            if due <= self.now:
                self.propagation.flush()
                self._poll(until)
                due, first = self._pending.bounds(self._due)
            bound = min(until, due)
            start = min(first, bound)
            length = min(max(int(_CHUNK_TRANSMISSIONS / self._load), 1), self._longest_chunk, half)
            taken = min(max(length, int(self._take_budget / self._load)), self._longest_take)
            end = min(bound, start + taken)
            if self._local:  # A station's share of a chunk is small, so a chunk is a whole epoch.
                length = min(EPOCH_SLOTS, max(int(_LOCAL_TRANSMISSIONS / self._load), 1))
                end = min(bound, start + min(length, self._longest_take), epoch_of(start).stop)
            if start < end:
                self._send(start, end, *self._pending.take(start, end), length)
            self._transport.slot = self.now = end
            after_chunk()
        self.propagation.flush()

    def _send(self, start: int, end: int, offsets: U32, senders: U32, length: int) -> None:
        if self.log is not None:
            self.log.append((start, offsets, senders))
        if end - start <= length:
            self.propagation.send(start, end, offsets, senders)
        else:
            for chunk in cut(start, end, offsets, senders, length):
                self.propagation.send(*chunk)

    def _poll(self, until: int) -> None:
        now, queues = self.now, self.queues
        span = min(max(int(self._budget / self._load), 1), self._longest_span)
        if queues.used:
            span, self.horizon = min(span, self._longest_take), until
            self._span_end = min(self._span_end, until)
            queues.collect()
        # Devices share one end where they can, so that they are polled together next time.
        if now >= self._span_end:
            self._span_end = min(now + span, max(self.horizon, until))
        end = min(now + span, self._span_end)
        reach = max(end, min(now + _PIPELINE_SLOTS, until)) if span < _PIPELINE_SLOTS else end
        asked = self._pending.idle(self._due, reach)
        if reach == end and queues.used:  # Every device gets the same span, and no turn cuts it.
            self._woken_to = max(self._woken_to, end)
            requests = queues.polls(asked.tolist(), now, end)
        else:
            requests = self._polls(asked, end, span, until)
        announced = self._transport.exchange(requests, Transmissions)
        if len(announced) < len(asked):
            self._due[asked] = NEVER
            asked = np.array([device for device, _ in announced], np.int64)
        messages = [message for _, message in announced]
        self._due[asked] = [message.next_slot for message in messages]
        if queues.used:
            queues.note_choices(announced)
        self._pending.put(asked, messages)

    def _polls(self, asked: I64, end: int, span: int, until: int) -> list[tuple[int, Poll]]:
        now, queues = self.now, self.queues
        polls = [
            Poll(now, min(end, fence)) if due < end else Poll(due, min(due + span, until))
            for due, fence in zip(
                self._due[asked].tolist(), self._fence[asked].tolist(), strict=True
            )
        ]
        requests = list(zip(asked.tolist(), polls, strict=True))
        if not queues.used:
            return requests
        self._woken_to = max(self._woken_to, *(poll.end for poll in polls))
        return [queues.polls([device], poll.start, poll.end)[0] for device, poll in requests]
