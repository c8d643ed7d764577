"""Sets a run up for `--watch` and `--mqtt`: its pace, its server and its bridge."""

import contextlib
import importlib.util
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from nomaemu.emulator.estimate import duration, expected_cost, expected_slots
from nomaemu.emulator.outside.door import Door
from nomaemu.live.formats import Format
from nomaemu.scenarios.base import ScenarioError
from nomaemu.scenarios.links.topology import Topology
from nomaemu.scenarios.loader import load_scenario
from nomaemu.scenarios.plan import Plan
from nomaemu.scenarios.schema import Scenario

_WATCHED_S = 120


@dataclass(frozen=True)
class Session:
    """`watch` is an address, or empty for the default. `pace` is None if nobody has chosen one."""

    watch: str | None
    mqtt: str | None
    mqtt_format: Format
    mqtt_ca: Path | None
    pace: float | None
    say: Callable[[str], None]
    warn: Callable[[str], None]

    def adapt(self, scenario: Scenario) -> Scenario:
        """The door keeps the pace, so that the saved scenario repeats at full speed."""
        for flag, value, module in (("watch", self.watch, "tornado"), ("mqtt", self.mqtt, "paho")):
            if value is not None and importlib.util.find_spec(module) is None:
                raise ScenarioError(
                    f"--{flag} needs the extra nomaemu[live]. In the nomaemu checkout, run: "
                    "pip install '.[live]'"
                )
        settings = {"run.pace": 0.0}
        if self.mqtt and scenario.run.warmup_slots is None and scenario.run.warmup_s is None:
            settings["run.warmup_slots"] = 0  # The figures should cover all that is published.
        return load_scenario(scenario, settings)

    def _first_pace(self, plan: Plan, launch: str) -> float:
        if self.pace is not None:
            return self.pace
        if self.mqtt:
            return 1.0
        if expected_cost(plan, launch).seconds > _WATCHED_S:
            return 0.0
        pace = max(expected_slots(plan) * plan.timing.slot_seconds / _WATCHED_S, 1)
        return float(round(pace, -math.floor(math.log10(pace))))

    def _length(self, plan: Plan, launch: str, pace: float) -> str:
        if not pace:
            seconds = expected_cost(plan, launch).seconds
            return f"runs flat out, for very roughly {duration(seconds)}. To slow it, set run.pace"
        seconds = expected_slots(plan) * plan.timing.slot_seconds / pace
        speed = "in real time" if pace == 1 else f"at {pace:,g} times real time"
        return f"runs {speed}, for about {duration(seconds)}. --set run.pace=0 is flat out"

    @contextlib.contextmanager
    def open(self, plan: Plan, topology: Topology, launch: str) -> Iterator[Door]:
        door = Door(plan, self._first_pace(plan, launch))
        with contextlib.ExitStack() as stack:
            if self.mqtt is not None:
                self._join_broker(stack, plan, door, self.mqtt)
            if self.watch is not None:
                self._serve(stack, plan, topology, door, self.watch)
            stack.callback(door.close)
            self.say(f"note: {plan.name} {self._length(plan, launch, door.pace)}.")
            yield door

    def _join_broker(self, stack: contextlib.ExitStack, plan: Plan, door: Door, url: str) -> None:
        from nomaemu.live.bridge import Bridge

        if not plan.queued:
            raise ScenarioError(
                f"--mqtt publishes packets, but {plan.name} has no [traffic]. Add that "
                "table, if only with rate = 0, or try the shipped scenario live-demo."
            )
        bridge = Bridge(plan, door, url, self.mqtt_format, self.mqtt_ca, self.warn)
        stack.callback(bridge.broker.close)
        self.say(f"joined the broker at {bridge.broker.address}, listening on {bridge.send_topic}")

    def _serve(
        self, stack: contextlib.ExitStack, plan: Plan, topology: Topology, door: Door, address: str
    ) -> None:
        from nomaemu.live.board import Board
        from nomaemu.live.server import Server

        board = Board(plan, topology, door.pace)
        door.on_view = board.take
        server = stack.enter_context(contextlib.closing(Server(address, board, door)))
        self.say(f"watch at {server.url}")
        if not server.loopback:
            self.say("note: the page is not on loopback, and its token travels unencrypted.")
