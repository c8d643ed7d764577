"""Fades each transmission on its way to a station, and finds the strongest of each slot.

A gain is a hash of (seed, station, device, slot), so it does not matter when, or beside which
others, it is drawn. Hash and logarithm are plain arithmetic: they vectorise, and they round
alike on every processor.
"""

import math
from typing import NamedTuple

import numpy as np

from nomaemu.kernels.bits import chance_of, hash_of, mix, word_of
from nomaemu.kernels.compiled import compiled, inlined, on_demand, reads, subroutine
from nomaemu.protocol.messages import F32, F64, I64, SENDER_BITS, U32, U64

RAYLEIGH, RICIAN, NO_FADING = range(3)
_SENDER = (1 << SENDER_BITS) - 1
_TILE = 512
"""Columns are ranked this many at a time, so that the work stays in the first-level cache."""


class Radio(NamedTuple):
    """A run's settings of the air and the receivers. The keys seed the channels and the fading."""

    channel_key: np.uint64
    key: np.uint64
    station_keys: U64
    channels: int
    fading: int
    rician_k: float
    depth: int
    """How many of a row's signals a station tells apart."""
    noise_mw: float
    threshold: float
    residual: float
    collision: bool
    hears_any: bool
    local: bool
    judges: bool
    """Whether the causes of loss are counted."""


@inlined
def _exponential(bits: np.uint64) -> np.float32:
    """−ln u for u uniform in (0, 1), from the high 31 bits, to float32 precision."""
    u = (np.float32(np.int32(bits >> np.uint64(33))) + np.float32(0.5)) * np.float32(2.0**-31)
    raw = np.float32(u).view(np.int32)
    # u = 2^e · m with m in [√½, √2), and ln m = 2 atanh s.
    e = np.int32(np.int32(raw - np.int32(0x3F3504F3)) >> np.int32(23))
    m = np.int32(raw - np.int32(e << np.int32(23))).view(np.float32)
    s = (m - np.float32(1)) / (m + np.float32(1))
    z = s * s
    series = np.float32(2 / 5) + z * (np.float32(2 / 7) + z * np.float32(2 / 9))
    log_m = s * (np.float32(2) + z * (np.float32(2 / 3) + z * series))
    return np.float32(abs(np.float32(e) * np.float32(math.log(2)) + log_m))


@inlined
def fading_gain(
    hashed: np.uint64, station_key: np.uint64, fading: int, rician_k: float
) -> np.float32:
    """A power gain of mean 1."""
    if fading == NO_FADING:
        return np.float32(1)
    bits = mix(hashed ^ station_key)
    gain = _exponential(bits)
    if fading == RAYLEIGH:
        return gain
    phase, scattered = np.uint32(bits) * (2 * math.pi / 2.0**32), math.sqrt(gain)
    along = math.sqrt(rician_k) + scattered * math.cos(phase)
    return np.float32((along**2 + (scattered * math.sin(phase)) ** 2) / (rician_k + 1))


@inlined
def tag_of(hashed: np.uint64, sender: int) -> np.uint32:
    """The sender below random bits, which settle ties of power fairly."""
    return np.uint32(hashed << np.uint64(SENDER_BITS) | np.uint64(sender))


@inlined
def pack(power: np.float32, tag: np.uint32) -> np.uint64:
    """A signal. Positive floats order as their bits do, so signals are ranked as integers."""
    return np.uint64(np.float32(power).view(np.uint32)) << np.uint64(32) | np.uint64(tag)


@inlined
def unpack(signal: np.uint64) -> tuple[int, np.float32]:
    """Its sender and its power."""
    return int(np.int64(signal) & _SENDER), np.uint32(signal >> np.uint64(32)).view(np.float32)


@on_demand("uint64", reads("int64"), reads("uint32"))
def chance(key: np.uint64, slots: I64, senders: U32) -> F64:
    """A number in [0, 1) for each transmission, which depends on nothing else."""
    draws = np.empty(len(slots))
    for index, sender in enumerate(senders):
        draws[index] = chance_of(key, slots[index], sender)
    return draws


@subroutine
def lay_out(
    key: np.uint64, start: int, offsets: U32, senders: U32, length: int, gains: F32
) -> tuple[U32, U32, I64, U64, U32, F32]:
    """Arranges transmissions so that ranking them is a few long loops without a branch.

    Each busy slot is a column, the most crowded first, and layer k holds the k-th sender of every
    column that has one: always the leading columns. Returns the busy slots in order of time, each
    column's row among them, where each layer starts, and each transmission's hash and tag.
    `gains`, which is empty unless transmissions have powers of their own, comes back in that order.
    """
    counts = np.zeros(length, np.uint32)
    for offset in offsets:
        counts[offset] += np.uint32(1)
    crowd = np.int64(counts.max())
    with_count = np.zeros(crowd + 1, np.int64)
    for count in counts:
        with_count[count] += 1
    more_crowded = length - np.cumsum(with_count)
    layers = np.zeros(crowd + 1, np.int64)
    layers[1:] = np.cumsum(more_crowded[:-1])

    busy, rows = np.empty(length + 1, np.uint32), np.empty(length, np.uint32)
    columns, row = np.empty(length, np.uint32), 0
    for offset in range(length):
        columns[offset] = more_crowded[counts[offset]]
        more_crowded[counts[offset]] += 1
        busy[np.uint64(row)], rows[columns[offset]] = offset, row
        row += counts[offset] != 0

    counts[:] = 0
    hashes, tags = np.empty(len(offsets), np.uint64), np.empty(len(offsets), np.uint32)
    scales = np.empty(len(gains), np.float32)
    for index, offset in enumerate(offsets):
        slot = np.uint64(start) + np.uint64(offset)
        place = np.uint64(layers[counts[offset]] + columns[offset])
        hashes[place] = word_of(slot, senders[index])
        if len(gains):
            scales[place] = gains[index]
        counts[offset] += np.uint32(1)
    for index in range(len(offsets)):
        sender = hashes[index] & np.uint64(_SENDER)
        hashes[index] = hash_of(key, hashes[index])
        tags[index] = tag_of(hashes[index], sender)
    return busy[:row], rows[:row], layers, hashes, tags, scales


@subroutine
def fade(key: np.uint64, hashes: U64, fading: int, rician_k: float, gains: F32) -> None:
    if fading == RAYLEIGH:  # Spelt out, so that the compiler vectorises it.
        for index in range(len(hashes)):
            gains[index] = fading_gain(hashes[index], key, RAYLEIGH, 0.0)
    else:
        for index in range(len(hashes)):
            gains[index] = fading_gain(hashes[index], key, fading, rician_k)


@subroutine
def hear(
    key: np.uint64,
    mean_mw: F32,
    fading: int,
    rician_k: float,
    rows: U32,
    layers: I64,
    hashes: U64,
    tags: U32,
    scales: F32,
    width: int,
    signals: U64,
    rest_mw: F32,
) -> None:
    """Fills in one station's `width` strongest signals in each row, and the sum of the rest.

    A signal's mean power is its sender's `mean_mw` times its own `scales`; either may be empty.
    Layers are in the senders' order, so each sum is rounded alike whatever the batch.
    """
    tile = min(_TILE, len(rows))
    top, rest = np.empty((width, tile), np.uint64), np.empty(tile, np.float32)
    power, passing = np.empty(tile, np.float32), np.empty(tile, np.uint64)
    for column in range(0, len(rows), tile):
        top.fill(0)
        rest.fill(0)
        for layer in range(len(layers) - 1):
            first = layers[layer] + column
            count = min(layers[layer + 1] - first, tile)
            if count <= 0:
                break
            own_tags = tags[first : first + count]
            fade(key, hashes[first : first + count], fading, rician_k, power)
            if len(mean_mw):
                for index in range(count):
                    power[index] *= mean_mw[own_tags[index] & np.uint32(_SENDER)]
            if len(scales):
                own_scales = scales[first : first + count]
                for index in range(count):
                    power[index] *= own_scales[index]
            for index in range(count):
                passing[index] = pack(power[index], own_tags[index])
            for stage in range(min(layer + 1, width)):
                held = top[stage]
                for index in range(count):
                    one, other = held[index], passing[index]
                    held[index], passing[index] = max(one, other), min(one, other)
            if layer >= width:
                for index in range(count):
                    rest[index] += unpack(passing[index])[1]
        own_rows = rows[column : column + tile]
        for stage in range(width):
            held, target = top[stage], signals[stage:]
            for index, row in enumerate(own_rows):
                target[np.uint64(row) * np.uint64(width)] = held[index]
        for index, row in enumerate(own_rows):
            rest_mw[row] = rest[index]


@compiled(
    "uint64",
    "int64",
    reads("uint32"),
    reads("uint32"),
    "int64",
    reads("float32"),
    reads("uint64"),
    reads("int64"),
    reads("float32"),
    "int64",
    "float64",
    "int64",
)
def propagate(
    key: np.uint64,
    start: int,
    offsets: U32,
    senders: U32,
    length: int,
    gains: F32,
    station_keys: U64,
    stations: I64,
    mean_mw: F32,
    fading: int,
    rician_k: float,
    depth: int,
) -> tuple[U32, U64, F32]:
    """The busy slots, and a row of signals and of rests for each of `stations`.

    `mean_mw` has each station's row, one after another, or is empty.
    """
    busy, rows, layers, hashes, tags, scales = lay_out(key, start, offsets, senders, length, gains)
    width, devices = min(depth, len(layers) - 1), len(mean_mw) // len(station_keys)
    signals = np.empty((len(stations), len(rows) * width), np.uint64)
    rest_mw = np.empty((len(stations), len(rows)), np.float32)
    for index in range(len(stations)):
        station = stations[index]
        means = mean_mw[station * devices : (station + 1) * devices]
        hear(
            key=station_keys[station],
            mean_mw=means,
            fading=fading,
            rician_k=rician_k,
            rows=rows,
            layers=layers,
            hashes=hashes,
            tags=tags,
            scales=scales,
            width=width,
            signals=signals[index],
            rest_mw=rest_mw[index],
        )
    return busy, signals, rest_mw


@inlined
def _gather(near: U32, mean_mw: F32, edges: I64, offsets: U32, gains: F32) -> tuple[U32, U32, F32]:
    """The slots, senders and mean powers of what a station's `near` devices sent."""
    count = 0
    for device in near:
        count += edges[device + 1] - edges[device]
    slots, senders = np.empty(count, np.uint32), np.empty(count, np.uint32)
    powers, filled = np.empty(count, np.float32), np.uint64(0)
    for index in range(len(near)):
        device, power = near[index], mean_mw[index]
        for entry in range(np.uint64(edges[device]), np.uint64(edges[device + 1])):
            slots[filled], senders[filled] = offsets[entry], device
            powers[filled] = power * gains[entry] if len(gains) else power
            filled += np.uint64(1)
    return slots, senders, powers


@on_demand(
    "uint64",
    "int64",
    reads("uint32"),
    reads("int64"),
    "int64",
    reads("float32"),
    reads("uint64"),
    reads("int64"),
    reads("int64"),
    reads("uint32"),
    reads("float32"),
    reads("float32"),
    "int64",
    "float64",
    "int64",
)
def propagate_near(
    key: np.uint64,
    start: int,
    offsets: U32,
    sender_edges: I64,
    length: int,
    gains: F32,
    station_keys: U64,
    stations: I64,
    near_edges: I64,
    near: U32,
    mean_mw: F32,
    far_mw: F32,
    fading: int,
    rician_k: float,
    depth: int,
) -> list[tuple[int, U32, U64, F32]]:
    """Each station that a near device sent to, with its own busy slots, signals and rests.

    `far_mw` has each channel's row, one after another. All the stations are done in one call, since
    a thread that returns to Python holds up the main one.
    """
    heard, channels = [], len(far_mw) // len(station_keys)
    for index, station in enumerate(stations):
        own = slice(near_edges[station], near_edges[station + 1])
        slots, senders, powers = _gather(near[own], mean_mw[own], sender_edges, offsets, gains)
        if not len(slots):
            continue
        busy, signals, rests = propagate(
            key=key,
            start=start,
            offsets=slots,
            senders=senders,
            length=length,
            gains=powers,
            station_keys=station_keys,
            stations=stations[index : index + 1],
            mean_mw=mean_mw[:0],
            fading=fading,
            rician_k=rician_k,
            depth=depth,
        )
        rest_mw = rests[0]
        if channels == 1:
            rest_mw += far_mw[station]
        else:
            for row, place in enumerate(busy):
                rest_mw[row] += far_mw[place % channels * len(station_keys) + station]
        heard.append((station, busy, signals[0], rest_mw))
    return heard
