"""The air: asks devices for their transmissions and hands stations their receptions."""

from collections.abc import Callable

import numpy as np

from nomaemu.emulator.budget import transmissions_in_flight
from nomaemu.emulator.radio import channel
from nomaemu.emulator.radio.pending import Pending
from nomaemu.emulator.radio.topology import Topology, from_db
from nomaemu.emulator.transport.hub import Hub
from nomaemu.protocol.draws import stream_key
from nomaemu.protocol.messages import I64, NEVER, U32, Poll, Receptions, Transmissions
from nomaemu.scenarios.schema import Scenario

_CHUNK_SLOTS = 1 << 15
_CHUNK_TRANSMISSIONS = 1 << 17
"""A chunk is what one message to a station covers. These sizes keep its arrays in the cache."""
_PACED_CHUNK_S = 0.05
_FADING = {"rayleigh": channel.RAYLEIGH, "rician": channel.RICIAN, "none": channel.NO_FADING}


class Medium:
    """A device is polled only when the clock reaches `due`, its first unannounced transmission."""

    def __init__(self, scenario: Scenario, topology: Topology, hub: Hub) -> None:
        self._topology, self._hub = topology, hub
        stations, devices = topology.mean_mw.shape
        self._radio = scenario.radio
        self._fading = _FADING[scenario.radio.fading], from_db(scenario.radio.rician_k_db)
        self._key, *self._station_keys = (
            np.uint64(stream_key(scenario.seed, "fading", node) >> 64)
            for node in range(-1, stations)
        )
        run = scenario.run
        self._budget = transmissions_in_flight(devices)
        self._longest_span = run.slots_per_message or self._budget
        self._longest_chunk = max(_CHUNK_SLOTS, 4 * devices)
        if run.pace:
            paced = min(_PACED_CHUNK_S * run.pace / run.slot_seconds, self._longest_chunk)
            self._longest_chunk = max(int(paced), 1)
        self._chunk_budget = max(_CHUNK_TRANSMISSIONS, 8 * devices)
        self._pending = Pending(devices)
        self._due = np.full(devices, NEVER)
        self._fence = np.full(devices, NEVER)
        self._span_end = 0
        self._load = 1.0
        self.now = 0
        self.horizon = 0
        """How far ahead it is worth polling: the next slot at which most devices get an input."""
        self.log: list[tuple[int, U32, U32]] | None = None
        """While not None, collects each chunk's start, slots and senders."""

    def restart(self, devices: I64, next_slots: I64, load: float, fence: int = NEVER) -> None:
        """These devices have had an input, and will have another by `fence`."""
        self._pending.cancel(devices)
        self._due[devices] = next_slots
        self._fence[devices] = fence
        self._load = max(load, 1.0)

    def advance(self, until: int, after_chunk: Callable[[], None]) -> None:
        while self.now < until:
            due = int(self._due.min())
            if due <= self.now:
                self._poll(until)
                due = int(self._due.min())
            length = min(max(int(self._chunk_budget / self._load), 1), self._longest_chunk)
            end = min(until, due, self.now + length)
            self._propagate(end)
            self._hub.slot = self.now = end
            after_chunk()

    def _poll(self, until: int) -> None:
        now = self.now
        reach = now + min(max(int(self._budget / self._load), 1), self._longest_span)
        # Devices share one end where they can, so that they are polled together next time.
        if now >= self._span_end:
            self._span_end = min(reach, max(self.horizon, until))
        end = min(reach, self._span_end)
        asked = np.flatnonzero((self._due < end) & (self._pending.head == NEVER))
        fences = self._fence[asked].tolist()
        requests = [
            (device, Poll(now, min(end, fence)))
            for device, fence in zip(asked.tolist(), fences, strict=True)
        ]
        announced = self._hub.exchange(requests, Transmissions)
        self._due[asked] = NEVER
        for device, message in announced:
            self._due[device] = message.next_slot
        self._pending.put(announced)

    def _propagate(self, end: int) -> None:
        start, topology = self.now, self._topology
        offsets, senders = self._pending.take(start, end)
        if not len(offsets):
            return
        if self.log is not None:
            self.log.append((start, offsets, senders))
        busy, rows, hashes, tags, crowd = channel.index_slots(
            self._key, start, offsets, senders, end - start
        )
        width = min(self._radio.sic_depth, crowd)
        first_station = len(self._due)
        for station, working in enumerate(topology.working.tolist()):
            if working:
                signals, rest_mw = channel.hear(
                    self._station_keys[station], topology.mean_mw[station], *self._fading,
                    rows, hashes, tags, len(busy), width,
                )  # fmt: skip
                heard = Receptions(start, busy, width, signals, rest_mw)
                self._hub.post(first_station + station, heard)
