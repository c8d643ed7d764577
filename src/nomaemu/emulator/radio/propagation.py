"""Turns chunks of transmissions into each station's receptions, large ones on several cores."""

from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from nomaemu.emulator.radio import channel
from nomaemu.emulator.radio.far_field import FarField
from nomaemu.emulator.radio.losses import LossCauses
from nomaemu.emulator.radio.queues import Queues
from nomaemu.protocol.draws import stream_key
from nomaemu.protocol.messages import F32, I64, U32, Receptions
from nomaemu.scenarios.plan import Plan
from nomaemu.scenarios.topology import Topology, from_db
from nomaemu.transport.base import Transport
from nomaemu.transport.budget import usable_cores

_FADING = {"rayleigh": channel.RAYLEIGH, "rician": channel.RICIAN, "none": channel.NO_FADING}
THREADED_LINKS = 50_000
"""A chunk with fewer gains to draw is done sooner than it is handed to a thread."""
_AHEAD = 12
"""Chunks under way at once. Waking a thread is slow, so each should find its next one waiting."""
_MOST_THREADS = 4
_NO_GAINS = np.empty(0, np.float32)

Heard = list[tuple[int, Receptions]]


class Chunk(NamedTuple):
    """Transmissions in sender order. With C channels, `offsets` count C places for each slot."""

    start: int
    end: int
    offsets: U32
    senders: U32
    gains: F32
    far_mw: F32 | None


class Propagation:
    """Receptions are delivered in order of time, and all of them by the end of `flush`."""

    def __init__(
        self, plan: Plan, topology: Topology, transport: Transport, queues: Queues
    ) -> None:
        scenario = plan.scenario
        self._topology, self._transport, self._queues = topology, transport, queues
        self._depth, self._channels = plan.sic_depth, scenario.radio.channels
        self._fading = _FADING[scenario.radio.fading], from_db(scenario.radio.rician_k_db)
        self._key = np.uint64(stream_key(scenario.seed, "fading", -1) >> 64)
        keys = [stream_key(scenario.seed, "fading", n) >> 64 for n in range(len(plan.stations))]
        self._station_keys = np.array(keys, np.uint64)
        self._devices, self._mean_mw = len(plan.devices), topology.mean_mw.reshape(-1)
        self._channel_key = np.uint64(stream_key(scenario.seed, "channels") >> 64)
        self._threads = ThreadPoolExecutor(min(usable_cores(), _MOST_THREADS))
        self._under_way: deque[Future[Heard]] = deque()
        self._far = FarField(len(plan.devices) * plan.local, len(plan.stations), self._channels)
        self.losses = LossCauses(plan, topology) if scenario.run.loss_causes else None
        self.flush_slot = 0
        """Where the next `flush` is due. The caller's thread would only wait for the last chunk
        before it, so it fades that one itself."""

    def send(self, start: int, end: int, offsets: U32, senders: U32) -> None:
        chosen = self._queues.choices(start, offsets, senders)
        if (count := self._channels) > 1:
            draws = channel.chance(self._channel_key, offsets + np.int64(start), senders)
            channels = (draws * count).astype(np.int64)
            if chosen:
                channels = np.where(chosen[0] < 0, channels, chosen[0])
            offsets = (offsets * count + channels).astype(np.uint32)
        gains, far_mw, ahead = chosen[1] if chosen else _NO_GAINS, None, _AHEAD
        if neighbourhoods := self._topology.neighbourhoods:
            far_mw, ahead = self._far.power(start, neighbourhoods), _AHEAD // 3
            self._far.count(offsets, senders, gains)
        chunk = Chunk(start, end, offsets, senders, gains, far_mw)
        stations = self._topology.working.nonzero()[0]
        if self.losses:
            self.losses.count(senders, self._hear(stations, chunk, len(senders)))
        if end == self.flush_slot or len(offsets) * min(len(stations), 32) < THREADED_LINKS:
            heard = self._hear(stations, chunk, self._depth)
            self.flush()
            self._deliver(heard)
            return
        self._under_way.append(self._threads.submit(self._hear, stations, chunk, self._depth))
        if len(self._under_way) > ahead:
            self._deliver(self._under_way.popleft().result())

    def flush(self) -> None:
        while self._under_way:
            self._deliver(self._under_way.popleft().result())

    def close(self) -> None:
        self._threads.shutdown(cancel_futures=True)

    def _hear(self, stations: I64, chunk: Chunk, depth: int) -> Heard:
        if chunk.far_mw is not None:
            return self._hear_near(stations, chunk, chunk.far_mw, depth)
        start, count = chunk.start, self._channels
        busy, signals, rest_mw = channel.propagate(
            self._key, start * count, chunk.offsets, chunk.senders, (chunk.end - start) * count,
            chunk.gains, self._station_keys, stations, self._mean_mw, *self._fading, depth,
        )  # fmt: skip
        if count > 1:
            busy //= count
        width, first = signals.shape[1] // len(busy), self._devices
        return [
            (first + station, Receptions(start, busy, width, signals[row], rest_mw[row]))
            for row, station in enumerate(stations.tolist())
        ]

    def _hear_near(self, stations: I64, chunk: Chunk, far_mw: F32, depth: int) -> Heard:
        start, count, near = chunk.start, self._channels, self._topology.neighbourhoods
        assert near is not None
        edges = np.searchsorted(chunk.senders, np.arange(self._devices + 1, dtype=np.uint32))
        heard = []
        for station, busy, signals, rest_mw in channel.propagate_near(
            self._key, start * count, chunk.offsets, edges, (chunk.end - start) * count,
            chunk.gains, self._station_keys, stations, near.edges, near.devices, near.mean_mw,
            far_mw.ravel(), *self._fading, depth,
        ):  # fmt: skip
            slots, width = busy // count if count > 1 else busy, len(signals) // len(busy)
            receptions = Receptions(start, slots, width, signals, rest_mw)
            heard.append((self._devices + station, receptions))
        return heard

    def _deliver(self, heard: Heard) -> None:
        post, fed = self._transport.post, self._queues.fed
        for node, receptions in heard:
            post(receptions.start, node, receptions)
            fed.add(node)
