"""The way back to the devices: adds up the stations' feedback, then loses, delays or rounds it."""

from collections.abc import Callable

import numpy as np

from nomaemu.emulator.network import Network, Steps
from nomaemu.emulator.overhearing import Overheard, overhear
from nomaemu.emulator.roll import Roll
from nomaemu.protocol import messages as m
from nomaemu.results.measurement import Measurement
from nomaemu.scenarios import draws
from nomaemu.scenarios.events import FEEDBACK_KEYS
from nomaemu.scenarios.schema import Event

_EXACT_BITS = 32
Tell = Callable[[m.I64], None]
"""Gives these devices their feedback."""


def quantise(values: m.F64, bits: int, dither: m.F64) -> m.F64:
    """Rounds to 2^bits even levels that span 0 and the values; dither keeps the mean unbiased."""
    low, high = values.min(initial=0.0), values.max(initial=0.0)
    if high == low:
        return values
    step = (high - low) / (2**bits - 1)
    rounded: m.F64 = low + step * np.minimum(np.floor((values - low) / step + dither), 2**bits - 1)
    return rounded


class FeedbackPath:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._seed = network.plan.scenario.seed
        self.settings = network.plan.scenario.feedback
        self.roll = Roll(network)
        self.open = True
        """Feedback that is still on its way when learning ends reaches only those who listen on."""

    def adjust(self, event: Event) -> None:
        changes = event.model_dump(include=set(FEEDBACK_KEYS), exclude_none=True)
        self.settings = self.settings.model_copy(update=changes)

    def _draw(self, purpose: str, count: int) -> m.F64:
        return draws.uniform(
            self._seed,
            f"{purpose} {self._network.now >> 32}",
            count,
            self._network.now & 0xFFFFFFFF,
        )

    def _round(self, values: m.F64) -> m.F64:
        if self.settings.bits == _EXACT_BITS:
            return values
        return quantise(values, self.settings.bits, self._draw("dither", len(values)))

    def _working(self) -> list[int]:
        network = self._network
        return [network.stations[index] for index in np.flatnonzero(network.topology.working)]

    def _round_in_place(self, y: m.F32) -> None:
        if self.settings.bits != _EXACT_BITS:
            y[y > 0] = self._round(y[y > 0].astype(float))

    def send_window(self, window: Measurement, listeners: m.I64, p: m.F64) -> None:
        """Gives each listener y in its own slots: all that it would hear of the broadcasts."""
        network, slots = self._network, range(window.start, window.end)
        self.roll.note(window.decoded, len(slots))
        weights = self._send_backlogs(window)
        requests = [(station, m.Publish()) for station in self._working()]
        answers = network.transport.exchange(requests, m.Broadcast)
        broadcasts = [(node - network.stations.start, broadcast) for node, broadcast in answers]
        unheard = np.zeros(len(network.stations) + 1, np.int64)  # The last is "no station".
        own_share, reports = np.zeros(len(p)), dict(network.reports)
        for station, broadcast in broadcasts:
            unheard[station] = broadcast.unheard
            # A station's acknowledgement: a device that it decoded adds exactly 1 to the mean.
            own_share[reports[station].devices] += reports[station].decoded > 0
        log, network.medium.log = network.medium.log or [], None
        near = network.topology.neighbourhoods
        heard = Overheard(
            start=window.start,
            end=window.end,
            own_share=own_share * weights,
            decoded=window.decoded,
            rate=window.rate_sum / len(slots),
            unheard_in_cell=unheard[network.topology.serving],
            **overhear(broadcasts, log, slots, len(p), near, self._round_in_place),
        )

        def tell(devices: m.I64) -> None:
            network.devices.feed(heard, network.now, devices, network.topology.served)

        self._deliver(listeners, tell, slots, p)

    def _send_backlogs(self, window: Measurement) -> m.F32:
        """A packet carries its sender's backlog, so a station learns only that of those it
        decoded."""
        network = self._network
        if network.plan.load.saturated.all():
            return np.ones(len(network.devices.p), np.float32)
        shares: m.F32 = (window.counts["busy"] / (window.end - window.start)).astype(np.float32)
        decoded = [(index, report.devices[report.decoded > 0]) for index, report in network.reports]
        network.transport.post_all(
            [(network.stations[index], m.Backlogs(own, shares[own])) for index, own in decoded]
        )
        return shares

    def send_turn(self, device: int, order: int, start: int, p: m.F64) -> None:
        network = self._network
        stations = self._working()
        if neighbourhoods := network.topology.neighbourhoods:
            near = neighbourhoods.of_device(device) + network.stations.start
            stations = sorted(set(stations) & set(near.tolist()))
        requests = [(station, m.Compare(device, order)) for station in stations]
        sums = [answer.sums for _, answer in network.transport.exchange(requests, m.PowerSums)]
        joined = self._round(np.concatenate([np.empty(0), *sums]))

        def tell(devices: m.I64) -> None:
            aggregate = m.Aggregate(network.now, order, joined)
            network.devices.tell([(n, aggregate) for n in devices.tolist()])

        self._deliver(np.array([device]), tell, range(start, network.now), p)

    def _deliver(self, devices: m.I64, tell: Tell, measured: range, p: m.F64) -> None:
        """The feedback describes the `measured` slots, in which `p` was in force."""
        network, settings = self._network, self.settings
        arrives = np.ones(len(devices), bool)
        if settings.loss:
            arrives = self._draw("loss", len(network.devices.p))[devices] >= settings.loss
        if len(missing := devices if settings.delay_slots else devices[~arrives]):
            network.devices.tell([(n, m.Timeout(network.now)) for n in missing.tolist()])
        if not len(devices := devices[arrives]):
            return
        if settings.delay_slots:
            late = self._deliver_late(devices, tell, settings.delay_slots, measured, p)
            network.clock.process(late)
        else:
            tell(devices)
            network.evidence.delivered(devices, measured, None)

    def _deliver_late(
        self, devices: m.I64, tell: Tell, delay: int, measured: range, p: m.F64
    ) -> Steps:
        network = self._network
        yield network.clock.timeout(delay)
        if self.open or network.devices.listens.any():
            network.catch_up()
            reached = network.topology.present & (self.open | network.devices.listens)
            tell(devices := devices[reached[devices]])
            network.evidence.delivered(devices, measured, p)
