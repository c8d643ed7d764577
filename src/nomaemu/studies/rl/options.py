"""The options that the environments and the adapter share, and what is refused of them."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from nomaemu.scenarios.base import ScenarioError

WEAKEST_DBM = -150


def check_count(name: str, count: object) -> None:
    if isinstance(count, bool) or not isinstance(count, numbers.Integral) or int(count) < 1:
        raise ScenarioError(f"{name} = {count!r}: give a whole number from 1.")


def _levels(given: Any) -> tuple[float, ...]:
    try:
        levels = () if isinstance(given, str) else tuple(map(float, given))
    except (TypeError, ValueError):
        levels = ()
    if not levels or not all(level >= WEAKEST_DBM for level in levels):
        raise ScenarioError(
            f"power_levels_dbm: give some, from {WEAKEST_DBM} to radio.tx_power_dbm, as a list."
        )
    return levels


@dataclass(kw_only=True)
class Options:
    step: str
    reward: str = "local"
    max_steps: int | None = None
    window_slots: int | None = None
    power_levels_dbm: Sequence[float] | None
    listen: bool
    draw: bool

    def __post_init__(self) -> None:
        for name, choices in (("step", ("slot", "window")), ("reward", ("local", "shared"))):
            if (value := getattr(self, name)) not in choices:
                raise ScenarioError(f"{name} = {value!r}: use {choices[0]!r} or {choices[1]!r}.")
        for name in ("max_steps", "window_slots"):
            if (count := getattr(self, name)) is not None:
                check_count(name, count)
                setattr(self, name, int(count))
        for name in ("listen", "draw"):
            if (value := getattr(self, name)) not in (True, False):
                raise ScenarioError(f"{name} = {value!r}: use True or False.")
        if self.power_levels_dbm is not None:
            self.power_levels_dbm = _levels(self.power_levels_dbm)
        for name in ("window_slots",) if self.by_slot else ("power_levels_dbm", "listen", "draw"):
            if getattr(self, name):
                raise ScenarioError(
                    f"{name} has no meaning with step = {self.step!r}. Remove one of them."
                )

    @property
    def by_slot(self) -> bool:
        return self.step == "slot"
