"""The running network as the schedules see it: a clock, and windows that the stations meter."""

import copy
import functools
from collections.abc import Callable, Generator, Mapping
from typing import Any

import numpy as np
import simpy

from nomaemu.emulator.medium import Medium
from nomaemu.emulator.meters.accounts import Accounts
from nomaemu.emulator.meters.evaluation import BATCHES, Evaluation
from nomaemu.emulator.pacing import OnProgress, Pacing
from nomaemu.emulator.setup import arrivals_of, sending_by_cohort, set_up_nodes, set_up_receivers
from nomaemu.emulator.signalling.attachment import Attachment
from nomaemu.emulator.signalling.devices import DeviceStates
from nomaemu.emulator.signalling.evidence import Evidence
from nomaemu.emulator.signalling.feedback import FeedbackPath
from nomaemu.emulator.signalling.idle import Stretching
from nomaemu.emulator.signalling.lost_nodes import LostNodes
from nomaemu.emulator.signalling.roll import Roll, patience_of
from nomaemu.protocol import messages as m
from nomaemu.results.measurement import LOSS_CAUSES, Counts, Measurement, Rates, combine
from nomaemu.results.run_log import RunLog, WindowRow
from nomaemu.scenarios.activity.events import Change
from nomaemu.scenarios.links.topology import Topology
from nomaemu.scenarios.plan import Plan
from nomaemu.transport.base import InlineTransport, NodeFailure, Transport

Steps = Generator[simpy.Event, Any, None]
OUTDATED = "outdated"
"""Why the schedule is interrupted when an event from outside spoils the evaluation so far."""
_LOGGED_PACKETS = 1 << 16


class Network:
    """SimPy orders what happens; the medium catches up with its clock before each happening."""

    def __init__(
        self,
        plan: Plan,
        topology: Topology,
        transport: Transport,
        run_log: RunLog,
        on_progress: OnProgress,
    ) -> None:
        self.plan, self.topology, self.transport, self.run_log = plan, topology, transport, run_log
        self.stations = transport.roster.numbers("basestation")
        self.clock = simpy.Environment()
        residents = []
        if isinstance(transport, InlineTransport) and not transport.trace.records(m.Wake):
            residents = [each for each in sending_by_cohort(plan, transport.nodes) if each.compiled]
        self.medium = Medium(plan, topology, transport, residents)
        # A p that was frozen before the evaluation could not follow the events within it.
        follows_events = plan.population.users_or() & (plan.timing.whole and bool(plan.changes))
        self.devices = DeviceStates(plan.load, follows_events, transport, self.medium)
        self.attachment = Attachment(plan.population, topology, transport, self.devices)
        self.accounts = Accounts(
            population=plan.population,
            present=plan.terrain.present,
            energy=plan.energy,
            timing=plan.timing,
            transport=transport,
            medium=self.medium,
            run_log=run_log,
        )
        self.accounts.bursts.expect([burst.slot for burst in plan.bursts], plan.load.bursts)
        self.evaluation: Evaluation | None = None
        self.evidence = Evidence(len(plan.devices))
        saturated = bool(plan.load.saturated.all())
        self.feedback = FeedbackPath(
            settings=plan.feedback,
            seed=plan.seed,
            saturated=saturated,
            clock=self.clock,
            catch_up=self.catch_up,
            topology=topology,
            transport=transport,
            medium=self.medium,
            devices=self.devices,
            evidence=self.evidence,
        )
        patience = None  # With traffic, a learner knows that its neighbours may be idle.
        if saturated and not plan.learning.earlier_rules:
            patience = patience_of(plan.learning, plan.timing.last_event)
        self.roll = Roll(patience, self.attachment, self.evidence)
        self.pacing = Pacing(plan.timing, on_progress)
        arrivals = functools.partial(arrivals_of, plan)
        self._stretching = Stretching(
            plan.learning.attempts_a_window, arrivals, self.medium, self.devices
        )
        self._lost = LostNodes(topology, transport, run_log)
        self.reports: list[tuple[int, m.Report]] = []
        """The last window's reports, by station index."""
        self._open: tuple[int, Counts] | None = None
        """The open window's first slot, and the running counts then."""
        self._idle_until = 0
        """The slot up to which the open window skips, as nothing was due before it."""
        self.after_window: Callable[[Measurement], None] = lambda window: None
        self.after_giving: Callable[[list[int]], None] = lambda devices: None

    @property
    def now(self) -> int:
        return int(self.clock.now)

    def start(self) -> None:
        set_up_nodes(self.plan, self.transport)
        self.attachment.update(0)
        acks = self.medium.acks
        if acks.any_queue and self.plan.population.schedule in ("turns", "central"):
            raise NodeFailure('a protocol cannot take turns. Set access.schedule = "windows".')
        set_up_receivers(self.plan, self.transport, acknowledges=acks.any_queue)
        self.run_log.queued, self.run_log.protocol = acks.has_queue, self.devices.protocol
        if acks.any_queue:
            self.accounts.load()
        self.pacing.start()

    def evaluate(self, slots: int, batches: int = BATCHES, *, whole: bool) -> Evaluation:
        """The run's figures will be those of the windows from now on."""
        present, waiting = self.topology.present, self.accounts.waiting
        self.evaluation = Evaluation(self.now, slots, batches, self.devices.p, waiting, whole=whole)
        self.evaluation.note(present)
        self.accounts.measure(self.now, slots, present | whole)
        return self.evaluation

    def write_log(self, *, with_open_window: bool = False) -> None:
        """Enters the evaluation so far in the run's log. The run can go on afterwards."""
        if not (evaluation := copy.copy(self.evaluation)):
            return
        if with_open_window and self._open and self._open[0] < self.now:
            evaluation.add(self._read_meters(keep=True), self.accounts.waiting)
        evaluation.write(self.run_log)
        self.accounts.write()

    def advance(self) -> None:
        """Brings the medium up to the clock."""
        self.medium.advance(self.now, self._after_chunk)

    def catch_up(self) -> None:
        self.advance()
        self._settle(self.now)

    def _settle(self, slot: int) -> None:
        """Brings meters and queues up to the medium's slot, before anything changes."""
        self.medium.settle()
        self.medium.acks.relay(self.topology.serving)
        self.accounts.tally(slot)

    def _after_chunk(self, slot: int) -> None:
        self.transport.wait(self.pacing.seconds_early(slot))
        if self.transport.lost:
            self._drop_lost()
        self.pacing.show(slot)

    def _drop_lost(self) -> None:
        if self.transport.lost and self.medium.may_interrupt:
            self._settle(self.medium.now)
            on_air = any(node < self.stations.stop for node, _ in self.transport.lost)
            self.devices.silence(self._lost.take_out(self.medium.now))
            if on_air:
                self.attachment.revision += 1
                self.evidence.network_changed(self.medium.now)
                self.run_log.network_changed()
            self._attach(self.medium.now)

    def _attach(self, slot: int) -> None:
        self.accounts.switch(self.topology.present, slot)
        if self.evaluation:
            self.evaluation.note(self.topology.present)
        self.attachment.update(slot)

    def apply(self, change: Change) -> None:
        self.catch_up()
        self.run_log.events.append((self.now, change.label))
        self.topology.apply(change)
        self._lost.keep_out()
        if change.event.kind != "feedback":
            self.evidence.network_changed(self.now)
        self._attach(self.now)
        self.feedback.adjust(change.event)

    def step(self, devices: m.I64, xy: m.F64) -> m.I64:
        """Moves devices along their tracks, with no tally. Returns those whose link is another."""
        self.advance()
        self.medium.move(devices, self.topology.step(devices, xy))
        changed, told = self.attachment.after_step(devices)
        if len(changed) or len(told):
            self.medium.settle()
            self.medium.acks.relay(self.attachment.cells)
            self.attachment.tell_loss(self.now, told)
        if len(changed):
            self.attachment.update(self.now, on_track=True)
        if not self.plan.timing.whole:
            self.evidence.network_changed(self.now)
        return changed

    def give(self, packets: Mapping[int, m.I64]) -> None:
        """Gives devices, in their order, packets from outside that arrive in these slots."""
        self.medium.settle()
        self.attachment.give(self.now, packets)
        self._stretching.expect(self.now, packets)
        self.after_giving(list(packets))

    def rouse(self, phases: simpy.Process, *, outdated: bool) -> None:
        """Follows the inputs of one slot. The schedule was asleep, and had foreseen none."""
        if outdated and self.evaluation and not self.evaluation.whole:
            phases.interrupt(OUTDATED)
        elif self._idle_until > self.now and self._idle_until > self._stretching.end_after(
            self.now
        ):
            phases.interrupt()

    def stop(self) -> None:
        """Ends the run in this slot. Of a window of learning, only the whole would be of use."""
        self.run_log.stopped = True
        if not (evaluation := self.evaluation):
            return
        p, window = self.devices.p.copy(), self.close_window()
        if self.run_log.learning_slots is None:
            if window:
                self.record(window.rates(), p, "warm-up")
        elif evaluation.total:
            self.record(evaluation.total.rates(), evaluation.p, "evaluation")

    def window(
        self, slots: int, *, room: int = 0, listeners: m.I64 | None = None, horizon: int = 0
    ) -> Generator[simpy.Event, Any, Measurement]:
        """Runs one window, which while it is idle may grow to `room` slots.

        With `listeners`, what their `Feedback` is made from is kept.
        """
        start, per_slot, stretching = self.now, listeners is not None, self._stretching
        told = np.empty(0, np.int64) if listeners is None else listeners
        stretching.begin(start, slots, room, told, self.accounts.waiting)
        self.medium.horizon = max(horizon, start + slots)
        self._open = start, self._running_counts()
        self.medium.log = [] if per_slot else None
        self.transport.post_all([(station, m.Window(start, per_slot)) for station in self.stations])
        over = self.clock.timeout(slots)
        if self.run_log.packet_log:  # Tallies on the way keep few packets in memory at once.
            room = max(_LOGGED_PACKETS, 20 * len(self.plan.devices))
            apart = int(room / max(self.devices.load(), 1e-9)) + 1
            for _ in range((slots - 1) // apart):
                yield self.clock.timeout(apart)
                self.catch_up()
        yield over
        while stretching.may_go_on(self.now):
            self.advance()
            if not (more := stretching.further(self.now, self.clock.peek())):
                break
            yield from self._skip(more)
        window = self.close_window()
        assert window is not None
        return window

    def send_feedback(self, window: Measurement, listeners: m.I64, p: m.F64) -> None:
        """Follows a window in which `p` was in force."""
        self.roll.note(window.decoded, range(window.start, window.end))
        self.feedback.send_window(window, self.reports, listeners, p)

    def _skip(self, slots: int) -> Steps:
        """After an input from outside, the slots that are left may no longer be idle."""
        self._idle_until = self.now + slots
        try:
            yield self.clock.timeout(slots)
        except simpy.Interrupt as interrupt:
            self._idle_until = 0
            if interrupt.cause is OUTDATED:
                raise
            yield self.clock.timeout(self._stretching.end_after(self.now) - self.now)

    def close_window(self) -> Measurement | None:
        """Ends the open window now, if there is one."""
        if self._open is None:
            return None
        self.run_log.last = window = self._read_meters()
        self._open = None
        if self.evaluation:
            self.evaluation.add(window, self.accounts.waiting)
        self.after_window(window)
        return window

    def decoded_so_far(self) -> m.I64:
        """Each device's decodes in the open window. No station takes note that it was asked."""
        decoded = np.zeros(len(self.plan.devices), np.int64)
        self.medium.acks.relay(self.attachment.cells)
        requests = [(station, m.Peek()) for station in self.stations]
        for _, reading in self.transport.exchange(requests, m.Reading):
            decoded[reading.devices] += reading.decoded
        return decoded

    def _read_meters(self, *, keep: bool = False) -> Measurement:
        """The open window up to now. If it is to `keep` running, the counts are not reset."""
        assert self._open is not None
        (start, before), end = self._open, self.now
        self.catch_up()
        answers = self.transport.exchange(
            [(station, m.Close(end)) for station in self.stations], m.Report
        )
        self.reports = [(station - self.stations.start, report) for station, report in answers]
        self._drop_lost()
        self.transport.trace.flush()
        shape = len(self.plan.devices), len(self.stations), self.plan.reception.sic_depth
        window = combine(start, end, self.reports, shape)
        since = {name: total - before[name] for name, total in self._running_counts().items()}
        window.counts.update(since | self.accounts.take(keep=keep))
        if (delivered := window.counts.get("delivered")) is not None:
            repeats = window.decoded - delivered.astype(np.int64)
            window.counts["repeats"] = np.where(self.medium.acks.has_queue, repeats, 0)
        return window

    def _running_counts(self) -> Counts:
        counts = {"sent": self.medium.sent.copy()}
        if self.medium.judge:
            counts |= dict(zip(LOSS_CAUSES, self.medium.judge.lost, strict=True))
        return counts

    def record(self, rates: Rates, p: m.F64, phase: str = "learning") -> WindowRow:
        """Enters a window in the history. `p` is what was in force when it began."""
        whole = self.attachment.present_throughout(rates.start)
        self.run_log.note_rates(rates, p, whole)
        row = self.run_log.add_row(rates, p, whole & self.topology.in_range, phase)
        self.pacing.note(row, packets=not self.plan.load.saturated.all())
        return row
