"""Agents that act slot by slot, in compiled code. Each sees only its own device's queue."""

import math

import numpy as np

from nomaemu.agents.observation import Choice, is_ready, observe, observe_draw
from nomaemu.agents.queue import ANY_CHANNEL
from nomaemu.emulator.loop.engine import Engine
from nomaemu.kernels.streams import Stream
from nomaemu.kernels.tables import Table
from nomaemu.protocol.messages import F32, F64, I64, U32


class Steering:
    """The agents of one episode. Action k + 1 sends on `channels[k]` at `powers_dbm[k]`."""

    engine: list[Engine]
    """It has one entry."""
    devices: I64
    streams: list[Stream]
    draws: bool
    channels: I64
    powers_dbm: F64
    actions: I64
    views: F32

    def __init__(
        self,
        engine: Table,
        devices: I64,
        streams: Table,
        choices: list[Choice],
        actions: I64,
        views: F32,
    ) -> None:
        """It shares `actions` and `views` with the caller. Agents that draw have `streams`."""
        self.engine, self.streams = engine, streams  # type: ignore[assignment]
        self.devices, self.draws = devices, len(streams.rows) > 0
        self.channels = np.array([ANY_CHANNEL if each is None else each for each, _ in choices])
        self.powers_dbm = np.array([math.nan if each is None else each for _, each in choices])
        self.actions, self.views = actions, views.reshape(-1)

    def act(self, slot: int) -> None:
        """Plans the attempts of the agents that send, and that can."""
        engine = self.engine[0]
        for agent, device in enumerate(self.devices):
            queue, choice = engine.queues[device], self.actions[agent] - 1
            if choice >= 0 and is_ready(queue, slot):
                queue.planned = slot
                queue.channel, queue.power_dbm = self.channels[choice], self.powers_dbm[choice]
                engine.calendar.put(device, slot)

    def look(self, slot: int) -> None:
        """Follows the events of this slot."""
        width = len(self.views) // len(self.devices)
        for agent, device in enumerate(self.devices):
            queue = self.engine[0].queues[device]
            queue.close(slot)
            queue.reach(slot, slot + 1)
            view = self.views[agent * width : (agent + 1) * width]
            observe(queue, slot, view)
            if self.draws:
                observe_draw(self.streams[agent], view)


class Fleet:
    """Episodes that step together. Python must run each one's last slot before its `due`."""

    steerings: list[Steering]
    due: I64
    no_numbers: I64
    no_senders: U32
    no_gains: F32
    """No device outside the loop sends in a slot that runs here."""

    def __init__(self, steerings: Table) -> None:
        self.steerings = steerings  # type: ignore[assignment]
        self.due = np.zeros(len(steerings.rows), np.int64)
        self.no_numbers, self.no_senders = np.empty(0, np.int64), np.empty(0, np.uint32)
        self.no_gains = np.empty(0, np.float32)

    def step(self, slot: int) -> int:
        """Every agent acts. Returns how many episodes it leaves for Python to finish the slot."""
        end, left = slot + 1, 0
        for copy in range(len(self.due)):
            steering = self.steerings[copy]
            steering.act(slot)
            if end < self.due[copy] and self.run(steering.engine[0], end) >= end:
                steering.look(end)
            else:
                self.due[copy] = end
                left += 1
        return left

    def run(self, engine: Engine, end: int) -> int:
        return engine.run(end, self.no_numbers, self.no_senders, self.no_numbers, self.no_gains)

    def look(self, copy: int, slot: int) -> None:
        self.steerings[copy].look(slot)
