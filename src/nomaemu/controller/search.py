"""What every optimiser is: a generator that yields a p to try and is sent what it gave."""

from collections.abc import Generator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from nomaemu.protocol.messages import F64, I64

SMALLEST_P = 1e-6
"""The paper's (0, 1], closed so that an optimiser can have it as a bound."""


class Trial(NamedTuple):
    p: F64
    predicted_mean: float | None = None
    predicted_std: float | None = None


class Outcome(NamedTuple):
    """`converged` means that the search ran its course, and was not cut short by the budget."""

    p: F64
    converged: bool
    model: bytes = b""


Search = Generator[Trial, float, Outcome]


@dataclass(frozen=True)
class Problem:
    """`earlier_p` has a row for each of `earlier_objective`, and may have none.

    Each p is that of one device, or with `classes` that of all the devices with its number there.
    """

    start: F64
    budget: int
    options: Mapping[str, Any]
    bits: np.random.BitGenerator
    earlier_p: F64
    earlier_objective: F64
    classes: I64 | None = None

    @property
    def devices(self) -> int:
        return len(self.start) if self.classes is None else int((self.classes >= 0).sum())
