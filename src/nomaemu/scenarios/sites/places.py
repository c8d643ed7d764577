"""A list of places: the devices, or the base stations."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from nomaemu.scenarios.base import ScenarioError
from nomaemu.scenarios.explain import suggest

Points = NDArray[np.float64]


@dataclass
class Sites:
    """`xy` is in metres or, while `in_degrees`, is (lon, lat). NaN in a column means not given.

    `notes` say how the input was read, and `warnings` what its owner should look at.
    """

    ids: list[str]
    xy: Points
    in_degrees: bool = False
    height_m: Points | None = None
    tx_power_dbm: Points | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def _numbers(self) -> dict[str, int]:
        return {name: number for number, name in enumerate(self.ids)}

    def numbers(self, ids: Sequence[str | int], key: str) -> NDArray[np.int64]:
        for name in map(str, ids):
            if name not in self._numbers:
                hint = suggest(name, self.ids[:1000])
                raise ScenarioError(f"{key}: nothing has the id {name!r}. {hint}")
        return np.unique([self._numbers[str(name)] for name in ids])


def numbered(count: int) -> list[str]:
    return [str(number) for number in range(count)]
