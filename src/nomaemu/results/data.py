"""What a run gives back: arrays for each device and station, the history, and a summary."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nomaemu.protocol.messages import F64

FORMAT_VERSION = 4
Columns = dict[str, NDArray[Any]]
TABLES = ("devices", "base_stations", "history", "delays", "timeline", "tracks")


@dataclass(frozen=True)
class RunData:
    """What a run directory holds. Users get it as a `Result`."""

    summary: dict[str, Any]
    devices: Columns
    base_stations: Columns
    history: Columns
    directory: Path | None = None
    delays: Columns | None = None
    """With queues: how many delivered `packets` had each of `delay_slots`."""
    timeline: Columns | None = None
    """With queues: the packets of each stretch of time."""
    tracks: Columns | None = None
    """With tracks: where the devices that fared worst were, and their stations there."""

    @property
    def p(self) -> F64:
        return self.devices["p"]

    @property
    def rate(self) -> F64:
        return self.devices["rate"]

    @property
    def rate_stderr(self) -> F64:
        return self.devices["rate_stderr"]

    @property
    def geometric_mean_rate(self) -> float:
        rate = self.summary["geometric_mean_rate"]
        return np.nan if rate is None else float(rate)

    @property
    def converged(self) -> bool:
        return bool(self.summary["converged"])

    @property
    def has_packets(self) -> bool:
        return bool(self.summary.get("traffic")) and "offered" in self.devices

    @property
    def learnt(self) -> bool:
        return bool((self.history["phase"] == "learning").any())
