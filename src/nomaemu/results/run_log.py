"""What a run has measured so far. Results are made from it, however the run ends."""

from array import array
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nomaemu.protocol.messages import F64
from nomaemu.results.measurement import Counts, Measurement, Rates, geometric_mean
from nomaemu.results.packet_log import PacketLog
from nomaemu.scenarios.activity.live import Packet
from nomaemu.scenarios.schema import Event

Learning = Literal["converged", "stopped", "unfinished", "outdated", "none"]
"""How learning ended. `docs/results.md` explains each word."""
NOTABLY_BEHIND_S = 0.25


class WindowRow(NamedTuple):
    """One row of `history.csv`. `slot` is where the window ends."""

    slot: int
    geometric_mean_rate: float
    sum_p: float
    start_slot: int
    phase: str
    devices: int
    unheard: int
    event: str
    throughput: float = 0.0
    load: float = 0.0


class Sample(NamedTuple):
    """One evaluation by the controller."""

    objective: float
    predicted_mean: float | None
    predicted_std: float | None
    p: F64


class RunLog:
    """For each device it keeps the last window that the device saw whole."""

    def __init__(self, devices: int) -> None:
        self.rate = np.full(devices, np.nan)
        self.rate_stderr = np.full(devices, np.nan)
        self.measured_p = np.zeros(devices)
        self.sent, self.throughput = np.full((2, devices), np.nan)
        self.decoded = np.zeros(devices, np.int64)
        self.queued, self.protocol = np.zeros((2, devices), bool)
        """Which devices keep a queue, and which of them choose their own slots."""
        self.waiting = np.zeros((2, devices), np.int64)
        """The packets in each queue at the start and at the end of the evaluation."""
        self.period = np.zeros((devices, 2), np.int64)
        self.history: list[WindowRow] = []
        self.events: list[tuple[int, str]] = []
        self.lost: list[str] = []
        self.last: Measurement | None = None
        self.learning_slots: int | None = None
        self.evaluation_slots = 0
        self.learning: Learning = "unfinished"
        self.batches: list[Measurement] = []
        """The evaluation so far, in parts whose scatter gives the summary's errors."""
        self.counted, self.whole = np.zeros(devices, bool), False
        """The devices that the evaluation covers, and whether it has the events inside it."""
        self.timeline: Counts | None = None
        self.backlog = np.empty(0, np.int64)
        """The packets in all the queues, at some hundreds of even times in the evaluation."""
        self.bursts: list[dict[str, Any]] = []
        self.packet_log: PacketLog | None = None
        self.vague_ledgers = False
        """Whether a node of an earlier release left out when its unsent packets arrived."""
        self.handovers = np.zeros(devices, np.int64)
        self.step_cells = array("i")
        """After each step of the tracks so far, the device's station, or −1 if out of range."""
        self.model = b""
        self.live_events: list[Event] = []
        self.live_packets: list[Packet] = []
        """What has come from outside, other than that which the scenario had saved."""
        self.stopped = False
        """Whether a `stop` event ended the run."""
        self.most_behind_s = 0.0
        """How far a live run has been behind its pace."""
        self.on_behind: Callable[[], None] = lambda: None
        self.on_window: Callable[[WindowRow, F64], None] = lambda row, p: None
        self.on_sample: Callable[[Sample], None] = lambda sample: None
        self._marked = 0

    def network_changed(self) -> None:
        if self.learning == "converged":
            self.learning = "outdated"

    def fell_behind(self, seconds: float) -> None:
        if self.most_behind_s <= NOTABLY_BEHIND_S < seconds:
            self.on_behind()
        self.most_behind_s = max(self.most_behind_s, seconds)

    def note_rates(self, rates: Rates, p: F64, whole: NDArray[np.bool_]) -> None:
        self.rate[whole] = rates.mean[whole]
        self.rate_stderr[whole] = rates.stderr[whole]
        self.sent[whole], self.throughput[whole] = rates.sent[whole], rates.delivered[whole]
        self.decoded[whole] = rates.decoded[whole]
        self.measured_p[whole] = p[whole]
        self.period[whole] = rates.start, rates.end

    def add_row(self, rates: Rates, p: F64, counted: NDArray[np.bool_], phase: str) -> WindowRow:
        counted_rates = rates.mean[counted]
        self.events[self._marked :] = sorted(
            self.events[self._marked :], key=lambda event: event[0]
        )
        events = [text for slot, text in self.events[self._marked :] if slot < rates.end]
        self._marked += len(events)
        row = WindowRow(
            rates.end,
            geometric_mean(counted_rates),
            float(np.where(self.protocol, rates.sent, p).sum()),
            rates.start,
            phase,
            len(counted_rates),
            int(np.count_nonzero(counted_rates == 0)),
            "; ".join(events),
            float(rates.delivered.sum()),
            float(rates.sent.sum()),
        )
        self.history.append(row)
        self.on_window(row, p)
        return row
