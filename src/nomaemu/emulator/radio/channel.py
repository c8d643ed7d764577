"""Fades each transmission on its way to a station, and finds the strongest of each slot.

A gain is a hash of (seed, station, device, slot), so it does not matter when, or beside which
others, it is drawn. Hash and logarithm are plain arithmetic: they vectorise, and they round
alike on every processor.
"""

import math

import numpy as np

from nomaemu.protocol.compiled import compiled, inlined, reads, writes
from nomaemu.protocol.messages import F32, SENDER_BITS, U32, U64

RAYLEIGH, RICIAN, NO_FADING = range(3)
_TILE = 1024
"""Gains are drawn this many at a time, so that they are still in the cache when ranked."""


@inlined
def _mix(x: np.uint64) -> np.uint64:
    """The SplitMix64 finaliser, a bijection."""
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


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
def _rank(power: F32, tags: U32, rows: U32, width: int, signals: U64, rest_mw: F32) -> None:
    """Inserts each signal into its row. Positive floats order as their bits, so no branch."""
    for index in range(len(rows)):
        bits = np.uint64(np.float32(power[index]).view(np.uint32))
        signal = bits << np.uint64(32) | np.uint64(tags[index])
        row = np.uint64(rows[index])
        for stage in range(width):
            place = row * np.uint64(width) + np.uint64(stage)
            held = signals[place]
            signals[place] = max(held, signal)
            signal = min(held, signal)
        rest_mw[row] += np.uint32(signal >> np.uint64(32)).view(np.float32)


@compiled("uint64", "int64", reads("uint32"), reads("uint32"), "int64")
def index_slots(
    key: np.uint64, start: int, offsets: U32, senders: U32, length: int
) -> tuple[U32, U32, U64, U32, int]:
    """The busy slots; each transmission's row among them, its hash and its tag; the most in one.

    A tag is the sender below random bits, which settle ties between equal powers fairly.
    """
    row_of = np.zeros(length, np.uint32)
    for offset in offsets:
        row_of[offset] += np.uint32(1)
    crowd = row_of.max()
    busy = np.empty(length + 1, np.uint32)
    count = 0
    for offset in range(length):
        busy[count] = offset
        occupied = row_of[offset] != 0
        row_of[offset] = count
        count += occupied
    rows = np.empty(len(offsets), np.uint32)
    for index in range(len(offsets)):
        rows[index] = row_of[offsets[index]]
    hashes = np.empty(len(offsets), np.uint64)
    tags = np.empty(len(offsets), np.uint32)
    for index in range(len(offsets)):
        slot = np.uint64(start) + np.uint64(offsets[index])
        counter = slot << np.uint64(SENDER_BITS) | np.uint64(senders[index])
        hashed = _mix(counter * np.uint64(0x9E3779B97F4A7C15) + key)
        hashes[index] = hashed
        tags[index] = np.uint32(hashed << np.uint64(SENDER_BITS)) | senders[index]
    return busy[:count], rows, hashes, tags, int(crowd)


@compiled("uint64", reads("uint64"), "int64", "float64", writes("float32"))
def fade(key: np.uint64, hashes: U64, fading: int, rician_k: float, gains: F32) -> None:
    """Power gains of mean 1."""
    if fading == NO_FADING:
        gains[:] = 1
        return
    for index in range(len(hashes)):
        gains[index] = _exponential(_mix(hashes[index] ^ key))
    if fading == RICIAN:
        for index in range(len(hashes)):
            phase = np.uint32(_mix(hashes[index] ^ key)) * (2 * math.pi / 2.0**32)
            scattered = math.sqrt(gains[index])
            along = math.sqrt(rician_k) + scattered * math.cos(phase)
            gains[index] = (along**2 + (scattered * math.sin(phase)) ** 2) / (rician_k + 1)


@compiled(
    "uint64", reads("float32"), "int64", "float64",
    reads("uint32"), reads("uint64"), reads("uint32"), "int64", "int64",
)  # fmt: skip
def hear(
    key: np.uint64,
    mean_mw: F32,
    fading: int,
    rician_k: float,
    rows: U32,
    hashes: U64,
    tags: U32,
    row_count: int,
    width: int,
) -> tuple[U64, F32]:
    """One station's `width` strongest signals in each row, and the sum of the rest.

    Transmissions come in the order of their senders, so each sum is rounded the same way
    whatever the batch.
    """
    signals = np.zeros(row_count * width, np.uint64)
    rest_mw = np.zeros(row_count, np.float32)
    power = np.empty(_TILE, np.float32)
    for first in range(0, len(rows), _TILE):
        tile = slice(first, first + _TILE)
        tile_tags = tags[tile]
        fade(key, hashes[tile], fading, rician_k, power)
        for index in range(len(tile_tags)):
            power[index] *= mean_mw[tile_tags[index] & np.uint32((1 << SENDER_BITS) - 1)]
        # The usual widths are spelt out so that the compiler unrolls them.
        if width == 2:
            _rank(power, tile_tags, rows[tile], 2, signals, rest_mw)
        elif width == 1:
            _rank(power, tile_tags, rows[tile], 1, signals, rest_mw)
        else:
            _rank(power, tile_tags, rows[tile], width, signals, rest_mw)
    return signals, rest_mw
