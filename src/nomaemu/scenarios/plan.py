"""A scenario made concrete: every position, policy, event and default settled."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nomaemu.protocol.messages import FRAME_SIGNALS
from nomaemu.scenarios.base import ScenarioError
from nomaemu.scenarios.defaults import (
    class_count,
    relevant_keys,
    resolve_settings,
    silence_warning,
)
from nomaemu.scenarios.events import Change, build_changes, check_tracked, present_at_start
from nomaemu.scenarios.live import Packet, read_live_packets
from nomaemu.scenarios.logs import Logs
from nomaemu.scenarios.measured import place_measured
from nomaemu.scenarios.placement import layout_of, named_by_logs, place
from nomaemu.scenarios.population import Population, build_population
from nomaemu.scenarios.projection import Projection
from nomaemu.scenarios.radio import neighbourhood_size, resolve_radio
from nomaemu.scenarios.samples import read_samples
from nomaemu.scenarios.schema import PROTOCOLS, FeedbackChannel, Scenario
from nomaemu.scenarios.sites import Points, Sites
from nomaemu.scenarios.tracks import Steps
from nomaemu.scenarios.traffic import Load, build_load, burst_devices
from nomaemu.scenarios.unused import unused_keys

_TIE_MARGIN = 2e-6
"""More than the rounding of powers in float32, and of a path loss to a millionth of a dB."""
_MAX_BURST_PACKETS = 1_000_000


@dataclass(frozen=True)
class Plan:
    scenario: Scenario
    devices: Sites
    stations: Sites
    projection: Projection | None
    population: Population
    changes: list[Change]
    present: NDArray[np.bool_]
    earlier_samples: tuple[Points, Points] | None
    warnings: list[str]
    load: Load
    bursts: list[Change]
    """They change no setting, so unlike `changes` they may always fall in the evaluation."""
    steps: Steps
    """Those of all the tracks among the `changes`."""
    whole: bool
    """Whether the `changes` fall in the evaluation too."""
    last_event: int
    """The slot of the last change that the evaluation waits for."""
    measured_mw: Points | None
    neighbourhood: int
    """About how many devices one device competes with: all of them, unless the run is `local`."""
    live_events: list[Change]
    live_packets: list[Packet]
    """These came from outside an earlier run. No other field takes account of them."""

    @property
    def local(self) -> bool:
        return self.scenario.radio.neighbours != "all"

    @cached_property
    def queued(self) -> bool:
        """Whether every device keeps a queue. A user's protocol does so in any case."""
        energy = self.scenario.energy is not None
        return self.load.given or energy or bool(self.population.running(*PROTOCOLS).any())

    @property
    def sic_depth(self) -> int:
        """No station can decode more signals in a slot than there are devices."""
        radio = self.scenario.radio
        return 1 if radio.receiver == "collision" else min(radio.sic_depth, len(self.devices))

    @property
    def signals_kept(self) -> int:
        """How many of a slot's signals a station tells apart. It has only the sum of the rest."""
        framed = FRAME_SIGNALS if self.population.frame_slots else 0
        return max(self.sic_depth, min(framed, len(self.devices)))

    @property
    def tie_margin(self) -> float:
        """Without fading, an SINR exactly at the threshold must not fail by rounding.

        A scenario of an earlier format has no margin, so that it repeats as it was stored.
        """
        radio, current = self.scenario.radio, self.scenario.format_version >= 3
        return _TIE_MARGIN if radio.fading == "none" and current else 0.0

    @property
    def threshold(self) -> float:
        """The least SINR that decodes."""
        return float(10 ** (self.scenario.radio.threshold_db / 10)) * (1 - self.tie_margin)

    @property
    def controlled(self) -> NDArray[np.int64]:
        """The devices whose p a controller assigns."""
        if self.population.schedule != "central":
            return np.empty(0, np.int64)
        return np.flatnonzero(self.population.running(self.scenario.access.algorithm))

    @property
    def classes(self) -> int:
        return class_count(self.scenario.access, len(self.controlled))

    @property
    def earlier_learners(self) -> bool:
        """A scenario of an earlier format keeps the learners that it was stored with."""
        return self.scenario.format_version < 4

    def changes_made(self) -> list[Change]:
        """The `changes` and the live ones, in their order, up to any stop."""
        live = [each for each in self.live_events if each.event.kind != "burst"]
        in_order = sorted([*live, *self.changes], key=lambda change: change.slot)
        return list(itertools.takewhile(lambda change: change.event.kind != "stop", in_order))

    def document(self) -> dict[str, Any]:
        """Every setting that the run uses, as the tables of a scenario file."""
        document = self.scenario.model_dump(exclude_none=True)
        used = relevant_keys(self.scenario.access, self.population.schedule)
        if not any(cohort.is_users for cohort in self.population.cohorts):
            used -= {"schedule"} if self.queued else {"options", "schedule"}
        document["access"] = {k: v for k, v in document["access"].items() if k in used}
        for name in ("devices", "base_stations"):
            if self.measured_mw is not None:
                continue
            document[name] = {"layout": layout_of(getattr(self.scenario, name)), **document[name]}
        return {name: value for name, value in document.items() if value != []}


def _slots_of(changes: list[Change], steps: Steps) -> list[int]:
    """Those in which the network changes. What happens in slot 0 is only how it begins."""
    slots = [change.slot for change in changes if change.slot]
    return [*slots, *steps.slots[[0, -1]].tolist()] if steps else slots


def make_plan(scenario: Scenario, *, whole: bool = False) -> Plan:
    """With `whole`, the events fall in the evaluation whatever the scenario says."""
    logs, measured = Logs(scenario), None
    if scenario.radio.links:
        devices, stations, projection, measured = place_measured(scenario, logs)
        logs.read(devices.ids)
    elif scenario.devices.path or scenario.devices.ids:
        devices, stations, projection = place(scenario)
        logs.read(devices.ids)
    else:
        logs.read(None)
        devices, stations, projection = place(scenario := named_by_logs(scenario, logs.names()))
    radio = resolve_radio(scenario, devices, stations)
    scenario = scenario.model_copy(update={"radio": radio})
    size = neighbourhood_size(radio, len(devices), len(stations))
    population = build_population(scenario, devices)
    events = build_changes(scenario, devices, stations, projection, logs)
    live_events = [change for change in events if change.live]
    events = [change for change in events if not change.live]
    bursts = [change for change in events if change.event.kind == "burst"]
    changes = [change for change in events if change.event.kind != "burst"]
    steps = Steps.merged([change.steps for change in changes if change.steps])
    load = build_load(scenario, devices, population, bursts, logs)
    saved = scenario.run.live_packets
    live_packets = read_live_packets(saved, devices, load.saturated) if saved else []
    whole |= scenario.run.measure == "whole" and not load.saturated.all()
    present = present_at_start(changes, devices, stations, may_end_empty=whole)
    warnings = [
        *devices.warnings,
        *stations.warnings,
        *logs.warnings,
        *unused_keys(scenario, population, load),
    ]
    slots = _slots_of(changes, steps)
    last_event, measured_events = (0, slots) if whole else (max(slots, default=0), [])
    scenario = resolve_settings(scenario, population, load, size, last_event, measured_events)
    access = scenario.access
    earlier = None
    if population.schedule == "turns":
        warnings += silence_warning(access, len(devices))
    elif population.schedule == "central":
        controlled = np.flatnonzero(population.running(access.algorithm))
        _check_central(scenario, len(controlled))
        if access.start_from is not None:
            earlier = read_samples(access.start_from, [devices.ids[n] for n in controlled])
    plan = Plan(
        scenario=scenario,
        devices=devices,
        stations=stations,
        projection=projection,
        population=population,
        changes=changes,
        present=present,
        earlier_samples=earlier,
        warnings=warnings,
        load=load,
        bursts=bursts,
        steps=steps,
        whole=whole,
        last_event=last_event,
        measured_mw=measured,
        neighbourhood=size,
        live_events=live_events,
        live_packets=live_packets,
    )
    for change in live_events:
        check_live(change, plan)
    _ = population.frame_slots  # It refuses what is wrong.
    if plan.queued and population.schedule in ("turns", "central"):
        raise ScenarioError(
            f"access.algorithm = {access.algorithm!r} takes turns or uses a controller, so it "
            'takes no [traffic], [energy] or protocol. Remove those, or use "concurrent-br".'
        )
    return plan


def check_live(change: Change, plan: Plan) -> None:
    """Refuses a live event that this network can never take."""
    event, key = change.event, change.key
    if event.kind != "stop" and plan.population.schedule == "central":
        raise ScenarioError(
            f"{key}: the controller of {plan.scenario.access.algorithm!r} takes no live event but "
            '"stop". Use access.algorithm = "concurrent-br".'
        )
    if event.kind == "move":
        if plan.measured_mw is not None:
            raise ScenarioError(f"{key}: a device on measured links cannot move.")
        check_tracked([*(each for each in plan.changes if each.steps), change], plan.devices)
    if event.kind == "burst":
        woken = burst_devices(change, plan.load.saturated)
        if len(woken) * (event.packets or 1) > _MAX_BURST_PACKETS:
            raise ScenarioError(
                f"{key}: a live burst has at most {_MAX_BURST_PACKETS:,} packets. Use fewer."
            )


MAX_SEARCHED_DEVICES = 1000
"""The searches over one p for each device need memory and time in N² and more."""
MAX_CLASSED_DEVICES = 4000
"""With more, `samples.csv` would be too large to resume from."""


def _check_central(scenario: Scenario, controlled: int) -> None:
    algorithm, classes = scenario.access.algorithm, class_count(scenario.access, controlled)
    if not controlled:
        raise ScenarioError("groups: every device is fixed, so the controller has none. Free some.")
    if scenario.feedback.model_dump() != FeedbackChannel().model_dump() or any(
        event.kind == "feedback" for event in scenario.events
    ):
        raise ScenarioError(
            f"access.algorithm = {algorithm!r} works over a perfect backhaul. Remove [feedback] "
            'and its events, or use "concurrent-br".'
        )
    if any(event.kind != "stop" for event in scenario.events) and not classes:
        fix = "" if algorithm == "uniform" else "set access.classes to a number, "
        raise ScenarioError(
            f"access.algorithm = {algorithm!r} optimises a network that does not change, unless it "
            f'has classes. Remove [[events]], {fix}or use "concurrent-br".'
        )
    limit = MAX_CLASSED_DEVICES if classes else MAX_SEARCHED_DEVICES
    if controlled > limit and algorithm != "uniform":
        raise ScenarioError(
            f"access.algorithm = {algorithm!r} handles at most {limit:,} devices "
            f'{"with" if classes else "without"} classes, not {controlled:,}. Use "concurrent-br" '
            'or "uniform".'
        )
