"""The settled settings of a run, in one record for each part that uses them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Reception:
    """How a signal fades, and how a station decodes it. Nothing here is in decibels."""

    channels: int
    fading: str
    rician_k: float
    noise_mw: float
    threshold: float
    tie_margin: float
    """Without fading, an SINR exactly at the threshold must not fail by rounding."""
    sic_depth: int
    """It is at most the number of devices, and 1 for the collision receiver."""
    signals_kept: int
    """How many of a slot's signals a station tells apart. It has only the sum of the rest."""
    sic_residual: float
    bandwidth_hz: float
    collision: bool
    hears_any: bool
    """Whether every station may decode every device."""
    local: bool
    """Whether a signal is faded only at the stations in its neighbourhood."""

    @property
    def least_sinr(self) -> float:
        return self.threshold * (1 - self.tie_margin)


@dataclass(frozen=True)
class Timing:
    """The lengths of a run's parts, and how fast its clock may go."""

    slot_seconds: float
    warmup_slots: int
    evaluation_slots: int
    last_event: int
    """The slot of the last change that the evaluation waits for."""
    whole: bool
    """Whether the changes fall in the evaluation."""
    measure: str
    timeline_s: float | None
    pace: float
    slots_per_message: int | None

    @property
    def earliest_evaluation(self) -> int:
        return max(self.warmup_slots, self.last_event)


@dataclass(frozen=True)
class Turns:
    """The keys of `[access]` that only learning in turns has."""

    probe: str | None
    order: int
    picking: str | None
    stopping: str | None
    back_off: bool


@dataclass(frozen=True)
class Learning:
    algorithm: str
    """That of `[access]`. A user's file is named without its folder."""
    max_slots: int
    window_slots: int | None
    tolerance: float
    tracking: bool
    mean: str
    attempts_a_window: int
    """An idle window runs on until it holds this many attempts."""
    neighbourhood: int
    """About how many devices one device competes with: all of them, unless the run is local."""
    earlier_rules: bool
    """A scenario of an earlier format keeps the learners that it was stored with."""
    turns: Turns


@dataclass(frozen=True)
class Search:
    """What a controller is to do. It assigns the p of the `controlled` devices."""

    algorithm: str
    options: dict[str, Any]
    controlled: NDArray[np.int64]
    evaluations: int
    classes: int
    """How many it may form, or 0 if it searches a p for each device."""
    finds_a_peak: bool
    """The other searches end where noise stalls them, or keep their best sample, however poor."""
    earlier_samples: tuple[NDArray[np.float64], NDArray[np.float64]] | None
    """The p and the objective of each."""


@dataclass(frozen=True)
class Hosting:
    """How nodes are put in processes, and how long the emulator waits for them."""

    devices_per_process: int
    stations_per_process: int
    deadline_s: float
    join_timeout_s: float
    on_node_loss: str
