"""A live run between strides: it waits for the wall clock, serves its door, and shows itself."""

import time

from nomaemu.emulator.network import Network
from nomaemu.emulator.outside.door import Done, Door, Ended, Request, View
from nomaemu.emulator.outside.inputs import Inputs
from nomaemu.emulator.outside.lookout import Lookout
from nomaemu.emulator.pacing import WallClock
from nomaemu.scenarios.base import ScenarioError
from nomaemu.scenarios.schema import MAX_SLOTS

_PACED_STRIDE_S = 0.02
_STRIDE_S, _STRIDE_S_A_DEVICE, _LONGEST_STRIDE_S = 0.25, 0.001, 2.0
"""Flat out, a stride takes this long. Each costs a message to every busy device."""
_GROWTH = 4
_POLL_S = 0.01
_VIEW_S = 0.1
_PACED_REST, _FLAT_OUT_REST = 5, 60
"""After a view, the run goes on for this many times as long as the quicker of the last two took.
One slow view, as the first often is, then does not freeze the page."""
_FRESH_S = 1.0
"""Flat out, the totals of a window that ended this recently are good enough for a view."""
_SHOWN_EVENTS = 50


class Halts:
    def __init__(self, network: Network, inputs: Inputs, door: Door) -> None:
        self._network, self._inputs, self._door = network, inputs, door
        self._lookout = Lookout(network, lists_uplinks=door.on_uplinks is not None)
        if door.on_uplinks:
            inputs.on_packet = self._lookout.carry
        door.on_start()
        self._wall = WallClock(network.plan.timing.slot_seconds, door.pace)
        self._paused = self._interrupted = False
        stride_s = _STRIDE_S + _STRIDE_S_A_DEVICE * len(network.plan.devices)
        self._stride_s = min(stride_s, _LONGEST_STRIDE_S)
        self._slots, self._left_slot, self._left_s = 16, 0, time.monotonic()
        self._view_due_s = self._view_took_s = self._behind_s = 0.0

    def serve(self) -> None:
        """Returns once the run may leave this slot, or has been stopped."""
        self._measure_stride()
        self._look_for_uplinks()
        while not self._inputs.stopped:
            self._answer(self._door.take_requests())
            early_s = self._wall.seconds_early(self._network.now)
            if early_s <= 0 or self._paused:
                self._publish()
            if self._inputs.stopped or (early_s <= 0 and not self._paused):
                break
            self._wait(_POLL_S if self._paused else min(early_s, _POLL_S))
        for device, data in self._door.take_packets():
            self._inputs.accept_packet(device, data)
        if time.monotonic() > self._view_due_s:
            self._show(exactly=bool(self._wall.pace))

    def next(self) -> tuple[int, float]:
        """The slot of the next halt, and the time after which the run should halt sooner."""
        self._left_slot, self._left_s = self._network.now, time.monotonic()
        slots = self._slots
        if self._wall.pace:
            slots = min(slots, self._wall.slots_in(_PACED_STRIDE_S + self._behind_s))
        return self._left_slot + slots, self._left_s + self._stride_s

    def finish(self) -> None:
        self._look_for_uplinks()
        if not self._inputs.stopped:
            self._network.transport.wait(self._wall.seconds_early(self._network.now))
        self._publish()
        self._show(exactly=False)
        if self._interrupted:
            raise KeyboardInterrupt

    def _measure_stride(self) -> None:
        now, run_log = self._network.now, self._network.run_log
        if slots := now - self._left_slot:
            fitting = slots * self._stride_s / max(time.monotonic() - self._left_s, 1e-6)
            self._slots = max(int(min(fitting, _GROWTH * self._slots, MAX_SLOTS)), 1)
        self._behind_s = max(-self._wall.seconds_early(now), 0.0)
        run_log.fell_behind(self._behind_s)

    def _wait(self, seconds: float) -> None:
        """Ctrl-C is safe here, so the run ends with whole tables, as after a stop."""
        try:
            self._network.transport.wait(seconds)
        except KeyboardInterrupt:
            self._inputs.accept({"kind": "stop"})
            self._interrupted = True

    def _answer(self, requests: list[Request]) -> None:
        """Whoever gets an answer finds the change in the view."""
        answers = []
        try:
            for request in requests:
                try:
                    answers.append((request.answer, self._carry_out(request)))
                except (ScenarioError, Ended) as error:
                    request.answer.set_exception(error)
            if answers:
                self._show(exactly=True)
            for answer, label in answers:
                answer.set_result(Done(self._network.now, label))
        finally:
            for request in requests:
                if not request.answer.done():
                    request.answer.set_exception(Ended())

    def _carry_out(self, request: Request) -> str:
        if self._inputs.stopped:
            raise Ended
        if request.event is not None:
            return self._inputs.accept(request.event).label
        if request.paused is None or self._paused:  # A new pace, or the end of a pause.
            pace = self._wall.pace if request.pace is None else request.pace
            self._wall.start(self._network.now, pace)
            self._behind_s = 0.0
        if request.paused is None:
            return f"the pace is {self._wall.pace:g}"
        self._paused = request.paused
        return "the run is paused" if self._paused else "the run goes on"

    def _look_for_uplinks(self) -> None:
        if self._door.on_uplinks:
            self._lookout.look()

    def _publish(self) -> None:
        if self._door.on_uplinks and (uplinks := self._lookout.take_uplinks()):
            self._door.on_uplinks(uplinks)

    def _show(self, *, exactly: bool) -> None:
        if not self._door.on_view:
            return
        network, topology, started_s = self._network, self._network.topology, time.monotonic()
        if exactly or started_s - self._lookout.counted_s > _FRESH_S:
            self._lookout.look()
        history = network.run_log.history
        past = [event for event in network.run_log.events if event[0] <= network.now]
        view = View(
            slot=network.now,
            phase=network.pacing.phase,
            pace=self._wall.pace,
            paused=self._paused,
            behind_s=self._behind_s,
            totals=self._lookout.totals(),
            xy=topology.devices[:, :2].copy(),
            present=topology.present.copy(),
            in_range=topology.in_range.copy(),
            serving=topology.serving.copy(),
            p=network.devices.p.copy(),
            working=topology.working.copy(),
            geometric_mean_rate=history[-1].geometric_mean_rate if history else None,
            events=sorted(past, key=lambda event: event[0])[-_SHOWN_EVENTS:],
        )
        self._door.on_view(view)
        rest = _PACED_REST if self._wall.pace else _FLAT_OUT_REST
        earlier_s, self._view_took_s = self._view_took_s, time.monotonic() - started_s
        self._view_due_s = time.monotonic() + max(_VIEW_S, rest * min(earlier_s, self._view_took_s))
