"""The SIC receiver: decodes from the strongest signal down, and meters what it decodes."""

import math

import numpy as np

from nomaemu.protocol.compiled import compiled, reads, writes
from nomaemu.protocol.messages import F32, F64, I64, SENDER_BITS, U32, U64

_SENDER = (1 << SENDER_BITS) - 1


@compiled(
    reads("uint64"), "int64", reads("float32"), reads("uint32"),
    "float64", "float64", "float64", "float64",
    writes("float64"), writes("int64"),
)  # fmt: skip
def receive(
    signals: U64,
    width: int,
    rest_mw: F32,
    own: U32,
    noise_mw: float,
    threshold: float,
    residual: float,
    bandwidth_hz: float,
    meter: F64,
    outcomes: I64,
) -> tuple[U32, U32, F64]:
    """Decodes each row of `signals`, and returns the row, account and rate of each decode.

    `own[sender]` is the sender's account in `meter`, or 0 for a foreign device. An account is
    (decodes, Σ rate, Σ rate²), added in slot order, so batch size cannot change a rounding.
    `outcomes[d]` counts the rows decoded to depth d.
    """
    rows = len(rest_mw)
    halves = signals.view(np.uint32)
    power = signals.view(np.float32)
    # Most rows of a multi-cell network start with a foreign signal. Sifting them out without a
    # branch is several times faster than mispredicting one.
    hopeful = np.empty(rows + 1, np.uint32)
    count = 0
    for row in range(rows):
        hopeful[count] = row
        count += own[halves[np.uint64(2 * row * width)] & np.uint32(_SENDER)] != 0
    outcomes[0] += rows - count

    decoded_rows = np.empty(count * width, np.uint32)
    accounts = np.empty(count * width, np.uint32)
    rates = np.empty(count * width, np.float64)
    weaker = np.empty(width, np.float64)
    found = 0
    for row in hopeful[:count]:
        first = 2 * np.int64(row) * width
        # Summed from the weakest up: subtracting from the total would lose the weak signals.
        total = noise_mw + rest_mw[row]
        for stage in range(width - 1, -1, -1):
            weaker[stage] = total
            total += power[first + 2 * stage + 1]
        cancelled = 0.0
        depth = 0
        while depth < width:
            account = own[halves[first + 2 * depth] & np.uint32(_SENDER)]
            signal = np.float64(power[first + 2 * depth + 1])
            sinr = signal / (weaker[depth] + residual * cancelled)
            if (account == 0) | (sinr < threshold):
                break
            decoded_rows[found] = row
            accounts[found] = account
            rates[found] = sinr
            found += 1
            cancelled += signal
            depth += 1
        outcomes[depth] += 1
    for index in range(found):
        rate = bandwidth_hz * math.log2(1.0 + rates[index])
        rates[index] = rate
        entry = 3 * np.int64(accounts[index])
        meter[entry] += 1.0
        meter[entry + 1] += rate
        meter[entry + 2] += rate * rate
    return decoded_rows[:found], accounts[:found], rates[:found]
