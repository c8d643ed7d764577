"""Turns chunks of transmissions into each station's receptions, large ones on several cores."""

from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from nomaemu.emulator.radio import channel
from nomaemu.emulator.radio.acknowledgements import Acknowledgements
from nomaemu.emulator.radio.far_field import FarField
from nomaemu.kernels.compiled import reads
from nomaemu.kernels.streams import stream_key
from nomaemu.protocol.messages import F32, I64, U32, Receptions
from nomaemu.scenarios.links.neighbourhoods import Neighbourhoods
from nomaemu.scenarios.links.topology import Topology
from nomaemu.scenarios.settings import Reception
from nomaemu.transport.base import Transport
from nomaemu.transport.machine import usable_cores

_FADING = {"rayleigh": channel.RAYLEIGH, "rician": channel.RICIAN, "none": channel.NO_FADING}
THREADED_LINKS = 50_000
"""A chunk with fewer gains to draw is done sooner than it is handed to a thread."""
_AHEAD = 12
"""Chunks under way at once. Waking a thread is slow, so each should find its next one waiting."""
_MOST_THREADS = 4
_NO_GAINS = np.empty(0, np.float32)

Heard = list[tuple[int, Receptions]]


class Sent(NamedTuple):
    """Transmissions in sender order, with their channels and gains if any has `chosen` its own."""

    start: int
    offsets: U32
    senders: U32
    chosen: tuple[I64, F32] | None


class Chunk(NamedTuple):
    """Transmissions in sender order. With C channels, `offsets` count C places for each slot."""

    start: int
    end: int
    offsets: U32
    senders: U32
    gains: F32
    far_mw: F32 | None


def radio_of(reception: Reception, seed: int, stations: int, *, judges: bool) -> channel.Radio:
    keys = [stream_key(seed, "fading", number) >> 64 for number in range(stations)]
    return channel.Radio(
        channel_key=np.uint64(stream_key(seed, "channels") >> 64),
        key=np.uint64(stream_key(seed, "fading", -1) >> 64),
        station_keys=np.array(keys, np.uint64),
        channels=reception.channels,
        fading=_FADING[reception.fading],
        rician_k=reception.rician_k,
        depth=reception.signals_kept,
        noise_mw=reception.noise_mw,
        threshold=reception.least_sinr,
        residual=reception.sic_residual,
        collision=reception.collision,
        hears_any=reception.hears_any,
        local=reception.local,
        judges=judges,
    )


class _FarPower:
    """The far field of each chunk, which lies within one epoch."""

    def __init__(self, radio: channel.Radio, devices: int) -> None:
        from nomaemu.kernels.tables import Table, entry, layout_of

        self._field = FarField(devices, len(radio.station_keys), radio.channels)
        self._record = Table(layout_of(FarField))
        self._record.store(self._field)
        arrays = map(reads, ("uint32", "uint32", "float32"))
        self._add = entry(FarField.add_chunk, FarField, "int64", *arrays)

    def __call__(
        self, near: Neighbourhoods, start: int, places: U32, senders: U32, gains: F32
    ) -> F32:
        if self._field.group is not near.group:
            self._record.load(self._field)
            self._field.group, self._field.far_mw = near.group, near.far_mw.ravel()
            self._record.store(self._field)
        self._add(self._record.address(), start, places, senders, gains)
        return self._field.power.copy()


class Propagation:
    """Receptions are delivered in order of time, and all of them by the end of `flush`."""

    def __init__(
        self, radio: channel.Radio, topology: Topology, transport: Transport, acks: Acknowledgements
    ) -> None:
        self._radio, self._topology = radio, topology
        self._transport, self._acks = transport, acks
        self._devices, self._mean_mw = len(topology.devices), topology.mean_mw.reshape(-1)
        self._threads = ThreadPoolExecutor(min(usable_cores(), _MOST_THREADS))
        self._under_way: deque[Future[Heard]] = deque()
        self._far = _FarPower(radio, self._devices) if radio.local else None
        self.flush_slot = 0
        """Where the next `flush` is due. The caller's thread would only wait for the last chunk
        before it, so it fades that one itself."""

    def send(self, end: int, sent: Sent) -> None:
        start, offsets, senders, chosen = sent
        if (count := self._radio.channels) > 1:
            draws = channel.chance(self._radio.channel_key, offsets + np.int64(start), senders)
            channels = (draws * count).astype(np.int64)
            if chosen:
                channels = np.where(chosen[0] < 0, channels, chosen[0])
            offsets = (offsets * count + channels).astype(np.uint32)
        gains, far_mw, ahead = chosen[1] if chosen else _NO_GAINS, None, _AHEAD
        if self._far and (near := self._topology.neighbourhoods):
            far_mw, ahead = self._far(near, start, offsets, senders, gains), _AHEAD // 3
        chunk = Chunk(start, end, offsets, senders, gains, far_mw)
        stations = self._topology.working.nonzero()[0]
        if end == self.flush_slot or len(offsets) * min(len(stations), 32) < THREADED_LINKS:
            heard = self._hear(stations, chunk)
            self.flush()
            self._deliver(heard)
            return
        self._under_way.append(self._threads.submit(self._hear, stations, chunk))
        if len(self._under_way) > ahead:
            self._deliver(self._under_way.popleft().result())

    def flush(self) -> None:
        while self._under_way:
            self._deliver(self._under_way.popleft().result())

    def close(self) -> None:
        self._threads.shutdown(cancel_futures=True)

    def _hear(self, stations: I64, chunk: Chunk) -> Heard:
        if chunk.far_mw is not None:
            return self._hear_near(stations, chunk, chunk.far_mw)
        radio, start, count = self._radio, chunk.start, self._radio.channels
        busy, signals, rest_mw = channel.propagate(
            key=radio.key,
            start=start * count,
            offsets=chunk.offsets,
            senders=chunk.senders,
            length=(chunk.end - start) * count,
            gains=chunk.gains,
            station_keys=radio.station_keys,
            stations=stations,
            mean_mw=self._mean_mw,
            fading=radio.fading,
            rician_k=radio.rician_k,
            depth=radio.depth,
        )
        if count > 1:
            busy //= count
        width, first = signals.shape[1] // len(busy), self._devices
        return [
            (first + station, Receptions(start, busy, width, signals[row], rest_mw[row]))
            for row, station in enumerate(stations.tolist())
        ]

    def _hear_near(self, stations: I64, chunk: Chunk, far_mw: F32) -> Heard:
        radio, start, count = self._radio, chunk.start, self._radio.channels
        near = self._topology.neighbourhoods
        assert near is not None
        edges = np.searchsorted(chunk.senders, np.arange(self._devices + 1, dtype=np.uint32))
        by_station = channel.propagate_near(
            key=radio.key,
            start=start * count,
            offsets=chunk.offsets,
            sender_edges=edges,
            length=(chunk.end - start) * count,
            gains=chunk.gains,
            station_keys=radio.station_keys,
            stations=stations,
            near_edges=near.edges,
            near=near.devices,
            mean_mw=near.mean_mw,
            far_mw=far_mw,
            fading=radio.fading,
            rician_k=radio.rician_k,
            depth=radio.depth,
        )
        heard = []
        for station, busy, signals, rest_mw in by_station:
            slots, width = busy // count if count > 1 else busy, len(signals) // len(busy)
            receptions = Receptions(start, slots, width, signals, rest_mw)
            heard.append((self._devices + station, receptions))
        return heard

    def _deliver(self, heard: Heard) -> None:
        post, fed = self._transport.post, self._acks.fed
        for node, receptions in heard:
            post(receptions.start, node, receptions)
            fed.add(node)
