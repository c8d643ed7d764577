"""Standard errors by batch means.

Devices compete for slots, so their errors are not independent. Batches of the evaluation are,
so the scatter of a figure's linear part from batch to batch gives its error.
"""

import math
from collections.abc import Sequence

import numpy as np

from nomaemu.protocol.messages import F64
from nomaemu.results.measurement import Measurement, geometric_mean, jain_index


def figure(value: float | F64) -> float | None:
    """A number as a summary holds it: ten digits, and null in place of NaN."""
    return float(f"{float(value):.10g}") if math.isfinite(value) else None


def deviations(batches: Sequence[Measurement], sums: F64, slots: int) -> F64:
    """For `sums` by [batch, …]: rows whose squares sum to the variance of a mean over `slots`."""
    lengths = np.array([batch.end - batch.start for batch in batches], float)
    lengths = lengths.reshape(-1, *[1] * (sums.ndim - 1))
    centred = sums - lengths * sums.sum(axis=0) / lengths.sum()
    scaled: F64 = centred / np.sqrt(lengths * (len(batches) - 1) * slots)
    return scaled


def geometric_mean_error(rates: F64, moves: F64) -> float:
    """`moves` are the `deviations` of `rates`."""
    mean = geometric_mean(rates)
    return mean and mean * float(np.linalg.norm((moves / rates).mean(axis=1)))


def jain_error(rates: F64, moves: F64) -> float:
    """Near its peak of 1 the index is quadratic in the noise, which its slope counts twice."""
    if not (jain := jain_index(rates)):
        return 0.0
    squares = np.square(rates).sum()
    even, along = moves.sum(axis=1) / rates.sum(), (moves * rates).sum(axis=1) / squares
    linear = float(np.square(2 * jain * (even - along)).sum())
    both = even - 2 * along
    bends = 2 * jain * (np.outer(both, both) - np.einsum("ai,bi->ab", moves, moves) / squares)
    pairs = ~np.eye(len(moves), dtype=bool)
    quadratic = float(bends[pairs].var() * pairs.sum()) / 2
    return math.sqrt(linear - min(quadratic, linear / 2))
