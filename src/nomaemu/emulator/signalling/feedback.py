"""The way back to the devices: adds up the stations' feedback, then loses, delays or rounds it."""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import simpy

from nomaemu.emulator.medium import Medium
from nomaemu.emulator.radio.overhearing import Overheard, overhear
from nomaemu.emulator.signalling.devices import DeviceStates
from nomaemu.emulator.signalling.evidence import Evidence
from nomaemu.kernels import draws
from nomaemu.protocol import messages as m
from nomaemu.results.measurement import Measurement
from nomaemu.scenarios.activity.events import FEEDBACK_KEYS
from nomaemu.scenarios.links.topology import Topology
from nomaemu.scenarios.schema import Event, FeedbackChannel
from nomaemu.transport.base import Transport

_EXACT_BITS = 32
Tell = Callable[[m.I64], None]
"""Gives these devices their feedback."""
Reports = Sequence[tuple[int, m.Report]]


def quantise(values: m.F64, bits: int, dither: m.F64) -> m.F64:
    """Rounds to 2^bits even levels that span 0 and the values; dither keeps the mean unbiased."""
    low, high = values.min(initial=0.0), values.max(initial=0.0)
    if high == low:
        return values
    step = (high - low) / (2**bits - 1)
    rounded: m.F64 = low + step * np.minimum(np.floor((values - low) / step + dither), 2**bits - 1)
    return rounded


@dataclass
class FeedbackPath:
    settings: FeedbackChannel
    seed: int
    saturated: bool
    """Whether every device always has data."""
    clock: simpy.Environment
    catch_up: Callable[[], None]
    """Brings the medium and the queues up to the clock."""
    topology: Topology
    transport: Transport
    medium: Medium
    devices: DeviceStates
    evidence: Evidence
    open: bool = True
    """Feedback that is still on its way when learning ends reaches only those who listen on."""

    def __post_init__(self) -> None:
        self._stations = self.transport.roster.numbers("basestation")

    @property
    def _now(self) -> int:
        return int(self.clock.now)

    def adjust(self, event: Event) -> None:
        changes = event.model_dump(include=set(FEEDBACK_KEYS), exclude_none=True)
        self.settings = self.settings.model_copy(update=changes)

    def _draw(self, purpose: str, count: int) -> m.F64:
        high, low = divmod(self._now, 1 << 32)
        return draws.uniform(self.seed, f"{purpose} {high}", count, low)

    def _round(self, values: m.F64) -> m.F64:
        if self.settings.bits == _EXACT_BITS:
            return values
        return quantise(values, self.settings.bits, self._draw("dither", len(values)))

    def _working(self) -> list[int]:
        return [self._stations[index] for index in np.flatnonzero(self.topology.working)]

    def _round_in_place(self, y: m.F32) -> None:
        if self.settings.bits != _EXACT_BITS:
            y[y > 0] = self._round(y[y > 0].astype(float))

    def send_window(
        self, window: Measurement, reports: Reports, listeners: m.I64, p: m.F64
    ) -> None:
        """Gives each listener y in its own slots: all that it would hear of the broadcasts."""
        topology, slots = self.topology, range(window.start, window.end)
        weights = self._send_backlogs(window, reports)
        requests = [(station, m.Publish()) for station in self._working()]
        answers = self.transport.exchange(requests, m.Broadcast)
        broadcasts = [(node - self._stations.start, broadcast) for node, broadcast in answers]
        unheard = np.zeros(len(self._stations) + 1, np.int64)  # The last is "no station".
        own_share, report_of = np.zeros(len(p)), dict(reports)
        for station, broadcast in broadcasts:
            unheard[station] = broadcast.unheard
            # A station's acknowledgement: a device that it decoded adds exactly 1 to the mean.
            own_share[report_of[station].devices] += report_of[station].decoded > 0
        log, self.medium.log = self.medium.log or [], None
        near = topology.neighbourhoods
        heard = Overheard(
            start=window.start,
            end=window.end,
            own_share=own_share * weights,
            decoded=window.decoded,
            rate=window.rate_sum / len(slots),
            unheard_in_cell=unheard[topology.serving],
            **overhear(broadcasts, log, slots, len(p), near, self._round_in_place),
        )

        def tell(devices: m.I64) -> None:
            self.devices.feed(heard, self._now, devices, topology.served)

        self._deliver(listeners, tell, slots, p)

    def _send_backlogs(self, window: Measurement, reports: Reports) -> m.F32:
        """A packet carries its sender's backlog, so a station learns it only from a decode."""
        if self.saturated:
            return np.ones(len(self.devices.p), np.float32)
        shares: m.F32 = (window.counts["busy"] / (window.end - window.start)).astype(np.float32)
        decoded = [(index, report.devices[report.decoded > 0]) for index, report in reports]
        self.transport.post_all(
            [(self._stations[index], m.Backlogs(own, shares[own])) for index, own in decoded]
        )
        return shares

    def send_turn(self, device: int, order: int, start: int, p: m.F64) -> None:
        stations = self._working()
        if neighbourhoods := self.topology.neighbourhoods:
            near = neighbourhoods.of_device(device) + self._stations.start
            stations = sorted(set(stations) & set(near.tolist()))
        requests = [(station, m.Compare(device, order)) for station in stations]
        sums = [answer.sums for _, answer in self.transport.exchange(requests, m.PowerSums)]
        joined = self._round(np.concatenate([np.empty(0), *sums]))

        def tell(devices: m.I64) -> None:
            aggregate = m.Aggregate(self._now, order, joined)
            self.devices.tell([(n, aggregate) for n in devices.tolist()])

        self._deliver(np.array([device]), tell, range(start, self._now), p)

    def _deliver(self, devices: m.I64, tell: Tell, measured: range, p: m.F64) -> None:
        """The feedback describes the `measured` slots, in which `p` was in force."""
        settings, arrives = self.settings, np.ones(len(devices), bool)
        if settings.loss:
            arrives = self._draw("loss", len(self.devices.p))[devices] >= settings.loss
        if len(missing := devices if settings.delay_slots else devices[~arrives]):
            self.devices.tell([(n, m.Timeout(self._now)) for n in missing.tolist()])
        if not len(devices := devices[arrives]):
            return
        if settings.delay_slots:
            self.clock.process(self._deliver_late(devices, tell, settings.delay_slots, measured, p))
        else:
            tell(devices)
            self.evidence.delivered(devices, measured, None)

    def _deliver_late(
        self, devices: m.I64, tell: Tell, delay: int, measured: range, p: m.F64
    ) -> Generator[simpy.Event, Any, None]:
        yield self.clock.timeout(delay)
        if self.open or self.devices.listens.any():
            self.catch_up()
            reached = self.topology.present & (self.open | self.devices.listens)
            tell(devices := devices[reached[devices]])
            self.evidence.delivered(devices, measured, p)
