"""Virtual time as seen from outside: held to the wall clock if asked, and shown as progress."""

import time
from collections.abc import Callable

from nomaemu.results.run_log import WindowRow
from nomaemu.scenarios.schema import MAX_SLOTS
from nomaemu.scenarios.settings import Timing

OnProgress = Callable[[str, int, int], None]
"""Takes what is going on, the slots done in that phase, and the most it may take."""


class WallClock:
    """When each slot is due, at `pace` virtual seconds a second. At pace 0, each is due at once."""

    def __init__(self, slot_seconds: float, pace: float) -> None:
        self._slot_seconds = slot_seconds
        self.start(0, pace)

    def start(self, slot: int, pace: float) -> None:
        """This slot is due now."""
        self.pace, self._first_slot, self._started_s = pace, slot, time.monotonic()

    def seconds_early(self, slot: int) -> float:
        if not self.pace:
            return 0.0
        due_s = self._started_s + (slot - self._first_slot) * self._slot_seconds / self.pace
        return due_s - time.monotonic()

    def slots_in(self, seconds: float) -> int:
        """At least 1."""
        return max(int(min(seconds * self.pace / self._slot_seconds, MAX_SLOTS)), 1)


class Pacing:
    def __init__(self, timing: Timing, on_progress: OnProgress) -> None:
        self._wall = WallClock(timing.slot_seconds, timing.pace)
        self._on_progress = on_progress
        self._phase = ("starting", 0, 0)
        self._state = ""

    @property
    def phase(self) -> str:
        return self._phase[0]

    def start(self) -> None:
        self._wall.start(0, self._wall.pace)

    def seconds_early(self, slot: int) -> float:
        return self._wall.seconds_early(slot)

    def begin(self, phase: str, slot: int, slots: int) -> None:
        self._phase, self._state = (phase, slot, slots), ""
        self.show(slot)

    def note(self, row: WindowRow, *, packets: bool) -> None:
        """The last window's figures are shown beside the phase."""
        rate = (
            f"{row.throughput:.3g} packets a slot"
            if packets
            else f"{row.geometric_mean_rate:.4g} bit/s"
        )
        self._state = f" at {rate}, load {row.load:.3g}"

    def show(self, slot: int, activity: str = "") -> None:
        phase, start, slots = self._phase
        self._on_progress(activity or phase + self._state, slot - start, slots)
