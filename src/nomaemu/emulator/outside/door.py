"""All that the outside sees of a live run, and all that it may ask of it.

Any thread may use a `Door`. The run answers, and calls back, from its own thread.
"""

import threading
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nomaemu.protocol.messages import F64, I64
from nomaemu.scenarios.activity.live import MAX_PACKET_BYTES, MAX_PACKETS, MAX_TOTAL_BYTES
from nomaemu.scenarios.base import ScenarioError
from nomaemu.scenarios.plan import Plan


class Totals(NamedTuple):
    """Each device's counts from slot 0 up to `slot`. The delays are in slots.

    A device without a queue offers a packet with each attempt.
    """

    slot: int
    offered: I64
    delivered: I64
    delay_sum: F64
    attempts: I64


@dataclass(frozen=True)
class View:
    """The run at one moment. Nothing changes its arrays afterwards."""

    slot: int
    phase: str
    pace: float
    paused: bool
    behind_s: float
    totals: Totals
    xy: F64
    present: NDArray[np.bool_]
    in_range: NDArray[np.bool_]
    serving: I64
    p: F64
    working: NDArray[np.bool_]
    geometric_mean_rate: float | None
    """That of the last window of learning."""
    events: list[tuple[int, str]]


class Uplink(NamedTuple):
    """A packet, when it is first decoded. Its `counter` is how many its device began before it."""

    device: int
    slot: int
    counter: int
    data: bytes
    heard: list[tuple[int, float]]
    """Each station that decoded it, with the link's mean power in dBm, strongest first."""


class Done(NamedTuple):
    """The slot in which a request took effect, and what it did."""

    slot: int
    label: str


class Request(NamedTuple):
    """Exactly one of `event`, `pace` and `paused` is set."""

    answer: Future[Done]
    event: Mapping[str, Any] | None = None
    pace: float | None = None
    paused: bool | None = None


class Ended(Exception):
    """The run is over, and takes nothing more."""


class Door:
    """The run starts at `pace`, in place of the plan's. Set the callbacks before it does."""

    def __init__(self, plan: Plan, pace: float = 0.0) -> None:
        self.pace = pace
        self.on_start: Callable[[], None] = lambda: None
        self.on_view: Callable[[View], None] | None = None
        self.on_uplinks: Callable[[list[Uplink]], None] | None = None
        self.on_end: Callable[[], dict[str, Any]] = dict
        """Returns keys for the summary. Its `warnings` are added to the run's."""
        self._plan, self._lock, self._closed = plan, threading.Lock(), False
        self._requests: list[Request] = []
        self._packets: list[tuple[int, bytes]] = []
        self._count = len(plan.live_packets)
        self._bytes = sum(len(packet.data) for packet in plan.live_packets)

    def submit(self, event: Mapping[str, Any]) -> Future[Done]:
        """Takes the keys of `[[events]]`, with no time. A bad event gives a `ScenarioError`."""
        return self._ask(Request(Future(), event=event))

    def set_pace(self, pace: float) -> Future[Done]:
        return self._ask(Request(Future(), pace=pace))

    def set_paused(self, paused: bool) -> Future[Done]:
        return self._ask(Request(Future(), paused=paused))

    def _ask(self, request: Request) -> Future[Done]:
        with self._lock:
            if self._closed:
                request.answer.set_exception(Ended())
            else:
                self._requests.append(request)
        return request.answer

    def send(self, device: int, data: bytes) -> None:
        """Gives a device a packet. Raises `ScenarioError` for one that the run cannot take."""
        if self._plan.load.saturated[device]:
            raise ScenarioError("its device is saturated. Give that device [traffic].")
        if len(data) > MAX_PACKET_BYTES:
            raise ScenarioError(f"it has over {MAX_PACKET_BYTES:,} bytes. Send fewer.")
        with self._lock:
            if self._closed:
                raise ScenarioError("the run had ended.")
            if self._count >= MAX_PACKETS or self._bytes + len(data) > MAX_TOTAL_BYTES:
                raise ScenarioError(
                    f"a run takes {MAX_PACKETS:,} packets and {MAX_TOTAL_BYTES:,} bytes from "
                    "outside. Start another."
                )
            self._count += 1
            self._bytes += len(data)
            self._packets.append((device, data))

    # The run's side

    def take_requests(self) -> list[Request]:
        """It leaves out those that their senders have cancelled."""
        with self._lock:
            requests, self._requests = self._requests, []
        return [each for each in requests if each.answer.set_running_or_notify_cancel()]

    def take_packets(self) -> list[tuple[int, bytes]]:
        with self._lock:
            packets, self._packets = self._packets, []
        return packets

    def close(self) -> None:
        with self._lock:
            self._closed = True
        for request in self.take_requests():
            request.answer.set_exception(Ended())
