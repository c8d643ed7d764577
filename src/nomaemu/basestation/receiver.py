"""The SIC receiver: decodes from the strongest signal down, and meters what it decodes."""

import math

import numpy as np

from nomaemu.kernels.bits import signed
from nomaemu.kernels.compiled import compiled, inlined, on_demand, reads, writes
from nomaemu.protocol.messages import F32, F64, I64, SENDER_MASK, U32, U64

COLLISION_THRESHOLD = 1e-300
"""On the collision receiver, noise never drowns a signal."""


@inlined
def _log2(x: float) -> float:
    """log2 to float64 precision, in plain arithmetic that vectorises and rounds alike anywhere."""
    raw = np.float64(x).view(np.int64)
    # x = 2^e · m with m in [√½, √2), and ln m = 2 atanh s.
    e = (raw - 0x3FE6A09E667F3BCD) >> 52
    m = np.int64(raw - (e << 52)).view(np.float64)
    s = (m - 1) / (m + 1)
    z = s * s
    tail = 1 / 11 + z * (1 / 13 + z * (1 / 15 + z * (1 / 17 + z * (1 / 19))))
    series = 1 + z * (1 / 3 + z * (1 / 5 + z * (1 / 7 + z * (1 / 9 + z * tail))))
    return float(e + s * series * (2 / math.log(2)))


@inlined
def _add_up(accounts: U32, rates: F64, meter: F64) -> None:
    for index in range(len(accounts)):
        entry, rate = np.uint64(3) * accounts[index], rates[index]
        meter[entry] += 1.0
        meter[entry + np.uint64(1)] += rate
        meter[entry + np.uint64(2)] += rate * rate


@compiled(reads("uint32"), reads("float64"), writes("float64"))
def add_to_meter(accounts: U32, rates: F64, meter: F64) -> None:
    _add_up(accounts, rates, meter)


@inlined
def _meter(accounts: U32, sinrs: F64, bandwidth_hz: float, meter: F64, metered: bool) -> None:
    """Turns each SINR into its rate."""
    for index in range(len(accounts)):
        sinrs[index] = bandwidth_hz * _log2(1.0 + sinrs[index])
    if metered:
        _add_up(accounts, sinrs, meter)


@inlined
def _account(own: U64, tag: np.uint32) -> np.uint32:
    """The sender's account, or 0 for a foreign device. Without a table, it is the sender + 1."""
    sender = np.uint64(tag & np.uint32(SENDER_MASK))
    if not len(own):
        return np.uint32(sender + np.uint64(1))
    entry = own[sender & np.uint64(len(own) - 1)]
    return np.uint32(entry) * np.uint32(entry >> np.uint64(32) == sender)


def account_table(senders: U32, accounts: U32) -> U64:
    """Each sender's entry is at its low bits, in the smallest table where no two meet."""
    size = 1 << len(senders).bit_length()
    while len(np.unique(senders & np.uint32(size - 1))) < len(senders):
        size *= 2
    table = np.zeros(size, np.uint64)
    table[senders & np.uint32(size - 1)] = senders.astype(np.uint64) << np.uint64(32) | accounts
    return table


@inlined
def stage_sinrs(
    power: F32, first: int, width: int, floor_mw: float, residual: float, sinrs: F64
) -> None:
    """The SINR of each of a row's signals, once the stronger ones are cancelled.

    `power` views the signals as halves. It sums from the weakest up, as subtracting from the
    total would lose the weak signals.
    """
    for stage in range(width - 1, -1, -1):
        sinrs[stage] = floor_mw
        floor_mw += power[np.uint64(2 * (first + stage) + 1)]
    cancelled = 0.0
    for stage in range(width):
        signal = np.float64(power[np.uint64(2 * (first + stage) + 1)])
        sinrs[stage] = signal / (sinrs[stage] + residual * cancelled)
        cancelled += signal


@inlined
def _cancel(
    width: int,
    heard: tuple[U32, U64, F32, U64],
    rules: tuple[float, float, float],
    out: tuple[I64, U32, U32, F64],
) -> int:
    """Every stage is tried and written down, but only a decoded one counts: there is no branch."""
    hopeful, signals, rest_mw, own = heard
    noise_mw, threshold, residual = rules
    outcomes, rows, accounts, sinrs = out
    halves, power = signals.view(np.uint32), signals.view(np.float32)
    stages = np.empty(width, np.float64)
    found = 0
    for row in hopeful:
        first = signed(row) * width
        stage_sinrs(power, first, width, noise_mw + rest_mw[row], residual, stages)
        going, before = True, found
        for stage in range(width):
            account = _account(own, halves[np.uint64(2 * (first + stage))])
            going &= (account != 0) & (stages[stage] >= threshold)
            place = np.uint64(found)
            rows[place], accounts[place], sinrs[place] = row, account, stages[stage]
            found += going
        outcomes[np.uint64(found - before)] += 1
    return found


_RECEIVE_TYPES = (
    reads("uint64"),
    "int64",
    reads("float32"),
    reads("uint64"),
    "float64",
    "float64",
    "float64",
    "float64",
    writes("float64"),
    writes("int64"),
)


@compiled(*_RECEIVE_TYPES)
def receive(
    signals: U64,
    width: int,
    rest_mw: F32,
    own: U64,
    noise_mw: float,
    threshold: float,
    residual: float,
    bandwidth_hz: float,
    meter: F64,
    outcomes: I64,
) -> tuple[U32, U32, F64]:
    """Decodes each row of `signals`, and returns the row, account and rate of each decode.

    `own` is the `account_table` of the station's devices. If it is empty, any signal may decode and
    none is metered. An account in `meter` is (decodes, Σ rate, Σ rate²), added in slot order, so
    batch size cannot change a rounding.
    `outcomes[d]` counts the rows decoded to depth d.
    """
    halves = signals.view(np.uint32)
    # Most rows of a multi-cell network start with a foreign signal, and are sifted out first.
    hopeful = np.empty(len(rest_mw) + 1, np.uint32)
    count = 0
    for row in range(len(rest_mw)):
        hopeful[np.uint64(count)] = row
        count += _account(own, halves[np.uint64(2 * row * width)]) != 0
    outcomes[0] += len(rest_mw) - count

    rows = np.empty(count * width, np.uint32)
    accounts = np.empty(count * width, np.uint32)
    rates = np.empty(count * width, np.float64)
    heard = hopeful[:count], signals, rest_mw, own
    rules, out = (noise_mw, threshold, residual), (outcomes, rows, accounts, rates)
    # The usual widths are spelt out so that the compiler unrolls them.
    if width == 1:
        found = _cancel(1, heard, rules, out)
    elif width == 2:
        found = _cancel(2, heard, rules, out)
    else:
        found = _cancel(width, heard, rules, out)
    _meter(accounts[:found], rates, bandwidth_hz, meter, len(own) > 0)
    return rows[:found], accounts[:found], rates[:found]


@on_demand(reads("uint32"), writes("float64"), reads("uint64"), "float64", writes("float64"))
def meter_decodes(senders: U32, sinrs: F64, own: U64, bandwidth_hz: float, meter: F64) -> U32:
    """For decodes made elsewhere, what `receive` does with its own. Returns their accounts."""
    accounts = np.empty(len(senders), np.uint32)
    for index, sender in enumerate(senders):
        accounts[index] = _account(own, sender)
    _meter(accounts, sinrs, bandwidth_hz, meter, len(own) > 0)
    return accounts


@compiled("int64", reads("uint32"), reads("uint32"), reads("uint32"), reads("uint32"))
def identify(start: int, offsets: U32, rows: U32, accounts: U32, holders: U32) -> tuple[I64, U32]:
    """The slot and the sender of each decode that `receive` returned."""
    slots, senders = np.empty(len(rows), np.int64), np.empty(len(rows), np.uint32)
    for index, row in enumerate(rows):
        slots[index] = start + offsets[row]
        senders[index] = holders[accounts[index] - 1] if len(holders) else accounts[index] - 1
    return slots, senders


@compiled(*_RECEIVE_TYPES, "int64", reads("uint32"), reads("uint32"))
def receive_and_identify(
    signals: U64,
    width: int,
    rest_mw: F32,
    own: U64,
    noise_mw: float,
    threshold: float,
    residual: float,
    bandwidth_hz: float,
    meter: F64,
    outcomes: I64,
    start: int,
    offsets: U32,
    holders: U32,
) -> tuple[I64, U32]:
    """Both in one call. With acknowledgements, batches are so small that calls cost the most."""
    rows, accounts, _ = receive(
        signals, width, rest_mw, own, noise_mw, threshold, residual, bandwidth_hz, meter, outcomes
    )
    return identify(start, offsets, rows, accounts, holders)
