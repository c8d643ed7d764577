"""One episode of reinforcement learning: an ordinary inline run, whose clock the caller turns."""

import struct
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import compress
from typing import Any

import numpy as np

from nomaemu.agents.steered import SlotDevice, WindowDevice
from nomaemu.emulator.network import Network
from nomaemu.emulator.schedules.phases import begin_phases
from nomaemu.protocol import messages as m
from nomaemu.results.result import Result, make_result
from nomaemu.results.run_log import RunLog
from nomaemu.scenarios.plan import Plan
from nomaemu.scenarios.topology import Topology
from nomaemu.trace.roster import Roster
from nomaemu.trace.writer import TraceWriter
from nomaemu.transport.base import InlineTransport

Choice = tuple[int | None, float | None]
"""A channel and a power, where None leaves it to the device."""


class Episode:
    def __init__(
        self, plan: Plan, agents: list[int], devices: Sequence[SlotDevice | WindowDevice]
    ) -> None:
        self._agents, self._devices = agents, devices
        roster = Roster(plan.devices.ids, plan.stations.ids, controller=False)
        transport = InlineTransport(roster, TraceWriter(), dict(zip(agents, devices, strict=True)))
        self._network = Network(
            plan, Topology(plan), transport, RunLog(len(plan.devices)), lambda *_: None
        )
        self.now = 0
        begin_phases(self._network)
        self._let_the_clock_follow()

    def _let_the_clock_follow(self) -> None:
        clock = self._network.clock
        while clock.peek() <= self.now:
            clock.step()

    def view(self) -> m.F32:
        now, flat = self.now, list[float]()
        for device in self._devices:
            flat += device.view(now)
        return np.array(flat, np.float32).reshape(len(self._devices), -1)

    def result(self) -> Result:
        network = self._network
        ending: dict[str, Any] = {
            "status": "completed",
            "score": None,
            "no_score": "it is an episode",
        }
        result = make_result(
            network.plan, network.topology, network.run_log, network.devices.p, ending
        )
        result.summary["algorithm"] = "agents"
        return result

    def close(self) -> None:
        self._network.medium.propagation.close()


class SlotEpisode(Episode):
    """Between its arrivals and outcomes only a device's clock changes, so it is not asked."""

    _devices: Sequence[SlotDevice]
    _ROW = struct.Struct(f"{len(SlotDevice.VIEW)}f")
    """Writes one row of the view in a third of the time that NumPy takes."""

    def __init__(self, plan: Plan, agents: list[int], choices: list[Choice]) -> None:
        self._choices, self._numbers = choices, np.array(agents)
        tables = [plan.load.tables[cohort] for cohort in plan.population.cohort[agents]]
        self._gaps = [
            1 + (table.ack_delay_slots or 0) * bool(table.acknowledged) for table in tables
        ]
        self._outcomes: defaultdict[int, list[int]] = defaultdict(list)
        self._changes: defaultdict[int, set[int]] = defaultdict(set)
        """By slot, the agents that learn an outcome then, and those whose view may change."""
        super().__init__(plan, agents, [SlotDevice() for _ in agents])
        ticking = [name in ("age", "slot") for name in SlotDevice.VIEW]
        self._tick = np.array([ticking] * len(agents), np.float32)
        self._view = np.zeros_like(self._tick)
        self.acknowledged = [0.0] * len(agents)
        """It is 1 for each agent that has just had an acknowledgement."""
        self._look(range(len(agents)))

    def _look(self, agents: Iterable[int]) -> None:
        now, row, rows = self.now, self._ROW, self._view.data
        for index in agents:
            device = self._devices[index]
            seen = device.view(now)
            row.pack_into(rows, index * row.size, *seen)
            self.acknowledged[index] = 1.0 if seen[2] > 0 else 0.0
            if seen[2]:  # An outcome shows for one slot.
                self._changes[now + 1].add(index)
            if (arrival := device.next_arrival) < m.NEVER:
                self._changes[arrival].add(index)

    def view(self) -> m.F32:
        return self._view

    def step(self, actions: Sequence[Any]) -> None:
        now, medium, sending = self.now, self._network.medium, []
        for index in compress(range(len(actions)), actions):
            channel, power = self._choices[actions[index] - 1]
            if self._devices[index].send(now, channel, power):
                sending.append(self._agents[index])
                self._outcomes[now + self._gaps[index]].append(self._agents[index])
                self._changes[now + 1].add(index)
                self._changes[now + self._gaps[index]].add(index)
        medium.step(self._numbers, sending)
        self.now = now = now + 1
        if informed := self._outcomes.pop(now, None):
            medium.inform(informed)
        changed = self._changes.pop(now, ())
        if eventful := self._network.clock.peek() <= now:
            self._let_the_clock_follow()
        self._view += self._tick
        self._look(range(len(actions)) if eventful else changed)


class WindowEpisode(Episode):
    def __init__(self, plan: Plan, agents: list[int]) -> None:
        super().__init__(plan, agents, [WindowDevice() for _ in agents])

    def step(self, actions: Sequence[Any]) -> None:
        network = self._network
        network.devices.tell(
            [(n, m.Assign(self.now, p)) for n, p in zip(self._agents, actions, strict=True)]
        )
        network.clock.timeout(window := network.plan.scenario.access.window_slots or 1)
        self.now += window
        self._let_the_clock_follow()
        network.catch_up()
