"""One episode of reinforcement learning: an ordinary inline run, whose clock the caller turns."""

from collections.abc import Generator, Mapping
from typing import Any

import numpy as np
import simpy

from nomaemu.agents.device import Device
from nomaemu.agents.observation import draw_stream
from nomaemu.agents.steered import WindowDevice
from nomaemu.emulator.network import Network
from nomaemu.emulator.schedules.phases import begin_phases
from nomaemu.emulator.schedules.windows import longest_tally
from nomaemu.kernels.streams import Stream
from nomaemu.kernels.tables import Table, layout_of
from nomaemu.protocol import messages as m
from nomaemu.results.figures.assembly import assemble
from nomaemu.results.measurement import Measurement
from nomaemu.results.run_log import RunLog
from nomaemu.scenarios.links.topology import Topology
from nomaemu.scenarios.plan import make_plan
from nomaemu.studies.result import Result
from nomaemu.studies.rl.steering import Steering
from nomaemu.studies.rl.task import Task
from nomaemu.trace.roster import Roster
from nomaemu.trace.writer import TraceWriter
from nomaemu.transport.base import InlineTransport


class _Unmeasured(Network):
    """No one will ask for its figures, so a window that only measures is as long as is safe."""

    def window(
        self, slots: int, *, room: int = 0, listeners: m.I64 | None = None, horizon: int = 0
    ) -> Generator[simpy.Event, Any, Measurement]:
        if (
            listeners is None
            and self.now >= self.plan.timing.last_event
            and not any(self.devices.listens)
        ):
            slots = longest_tally(self)
        return super().window(slots, room=room, listeners=listeners, horizon=horizon)


class Episode:
    def __init__(
        self, task: Task, seed: int, devices: Mapping[int, Device], *, measured: bool
    ) -> None:
        self._task, plan = task, make_plan(task.scenario.model_copy(update={"seed": seed}))
        roster = Roster(plan.devices.ids, plan.stations.ids, controller=False)
        transport = InlineTransport(roster, TraceWriter(), devices)
        self._network = (Network if measured else _Unmeasured)(
            plan, Topology(plan.terrain), transport, RunLog(len(plan.devices)), lambda *_: None
        )
        begin_phases(self._network)
        self._network.evaluate(task.slots, whole=True)
        self._let_the_clock_follow(0)

    def _let_the_clock_follow(self, now: int) -> None:
        clock = self._network.clock
        while clock.peek() <= now:
            clock.step()

    def result(self, now: int) -> Result:
        network = self._network
        if network.now < now:
            network.clock.run(now)
        network.write_log(with_open_window=True)
        ending: dict[str, Any] = {
            "status": "completed",
            "score": None,
            "no_score": "it is an episode",
        }
        result = assemble(
            network.plan, network.topology, network.run_log, network.devices.p, ending
        )
        result.summary["algorithm"] = "agents"
        return Result.of(result)

    def close(self) -> None:
        self._network.medium.propagation.close()


class SlotEpisode(Episode):
    """A step is the compiled loop, run for one slot."""

    def __init__(self, task: Task, seed: int, *, measured: bool) -> None:
        super().__init__(task, seed, {}, measured=measured)
        assert self._network.medium.loop is not None
        self._residents = residents = self._network.medium.loop.residents
        # Python polls the devices outside the loop, and checks the protocols of users.
        checked = any(group.shadow for group in residents.groups)
        self._needs_python = checked or not residents.mask.all()
        residents.supply(0, 0)

    def steering(self, actions: m.I64, views: m.F32) -> Steering:
        task, seed = self._task, self._network.plan.seed
        drawing = task.members if task.options.draw else []
        streams = Table(layout_of(Stream), len(drawing))
        for row, device in enumerate(drawing):
            streams.store(draw_stream(seed, device), row)
        engine = self._residents.engine
        return Steering(engine, np.array(task.members), streams, task.choices, actions, views)

    def catch_up(self, now: int) -> int:
        """Runs what is left before this slot, and its events. Returns when it is next needed."""
        network = self._network
        network.medium.advance(now, lambda slot: None)
        # After an event the medium must run a slot, as that gives the loop the new links.
        eventful = network.clock.peek() <= now
        self._let_the_clock_follow(now)
        supplied_to = self._residents.supply(now, m.NEVER)
        if eventful or self._needs_python:
            return now + 1
        return int(min(network.clock.peek(), supplied_to))


class WindowEpisode(Episode):
    def __init__(self, task: Task, seed: int) -> None:
        self._devices = {number: WindowDevice() for number in task.members}
        super().__init__(task, seed, self._devices, measured=True)

    def view(self) -> list[tuple[float, ...]]:
        return [device.view() for device in self._devices.values()]

    def step(self, now: int, chances: list[float]) -> None:
        network, slots = self._network, self._task.step_slots
        network.devices.tell(
            [(number, m.Assign(now, p)) for number, p in zip(self._devices, chances, strict=True)]
        )
        network.clock.timeout(slots)
        self._let_the_clock_follow(now + slots)
        network.catch_up()
