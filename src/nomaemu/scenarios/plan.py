"""A scenario made concrete: every position, policy, event and default settled.

`make_plan` is the last to read a scenario's keys. The rest of the package has only its records.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from nomaemu.scenarios.activity.events import Change, build_changes, check_tracked, present_at_start
from nomaemu.scenarios.activity.live import Packet, read_live_packets
from nomaemu.scenarios.activity.population import Population, build_population
from nomaemu.scenarios.activity.traffic import Load, build_load, burst_devices
from nomaemu.scenarios.base import ScenarioError
from nomaemu.scenarios.defaults import (
    attempts_a_window,
    fill_in_defaults,
    relevant_keys,
    silence_warning,
)
from nomaemu.scenarios.files.logs.together import Logs
from nomaemu.scenarios.links.measured import place_measured
from nomaemu.scenarios.links.radio import neighbourhood_size, reception_of, resolve_radio
from nomaemu.scenarios.links.topology import Terrain, in_space
from nomaemu.scenarios.placement import layout_of, named_by_logs, place
from nomaemu.scenarios.schema import PROTOCOLS, Energy, FeedbackChannel, Run, Scenario
from nomaemu.scenarios.search import search_of
from nomaemu.scenarios.settings import Hosting, Learning, Reception, Search, Timing, Turns
from nomaemu.scenarios.sites.places import Sites
from nomaemu.scenarios.sites.projection import Projection
from nomaemu.scenarios.sites.tracks import Steps
from nomaemu.scenarios.unused import unused_keys

_MAX_BURST_PACKETS = 1_000_000


@dataclass(frozen=True)
class Plan:
    name: str
    format_version: int
    seed: int
    devices: Sites
    stations: Sites
    projection: Projection | None
    terrain: Terrain
    reception: Reception
    population: Population
    load: Load
    energy: Energy | None
    learning: Learning
    search: Search | None
    feedback: FeedbackChannel
    timing: Timing
    hosting: Hosting
    logs_packets: bool
    counts_losses: bool
    changes: list[Change]
    bursts: list[Change]
    """They change no setting, so unlike `changes` they may always fall in the evaluation."""
    steps: Steps
    """Those of all the tracks among the `changes`."""
    live_events: list[Change]
    live_packets: list[Packet]
    """These came from outside an earlier run. No other field takes account of them."""
    warnings: list[str]
    _written_out: Scenario
    """The scenario with its defaults filled in. It is kept only to be saved."""

    @cached_property
    def queued(self) -> bool:
        """Whether every device keeps a queue. A user's protocol does so in any case."""
        energy = self.energy is not None
        return self.load.given or energy or bool(self.population.running(*PROTOCOLS).any())

    def changes_made(self) -> list[Change]:
        """The `changes` and the live ones, in their order, up to any stop."""
        live = [each for each in self.live_events if each.event.kind != "burst"]
        in_order = sorted([*live, *self.changes], key=lambda change: change.slot)
        return list(itertools.takewhile(lambda change: change.event.kind != "stop", in_order))

    def moves_devices(self) -> bool:
        return any(change.event.kind == "move" for change in [*self.changes, *self.live_events])

    def document(self) -> dict[str, Any]:
        """Every setting that the run uses, as the tables of a scenario file."""
        scenario = self._written_out
        document = scenario.model_dump(exclude_none=True)
        used = relevant_keys(scenario.access, self.population.schedule)
        if not any(cohort.is_users for cohort in self.population.cohorts):
            used -= {"schedule"} if self.queued else {"options", "schedule"}
        document["access"] = {k: v for k, v in document["access"].items() if k in used}
        if self.terrain.measured_mw is None:
            for name in ("devices", "base_stations"):
                document[name] = {"layout": layout_of(getattr(scenario, name)), **document[name]}
        return {name: value for name, value in document.items() if value != []}


def _slots_of(changes: list[Change], steps: Steps) -> list[int]:
    """Those in which the network changes. What happens in slot 0 is only how it begins."""
    slots = [change.slot for change in changes if change.slot]
    return [*slots, *steps.slots[[0, -1]].tolist()] if steps else slots


def _learning(scenario: Scenario, load: Load, neighbourhood: int) -> Learning:
    access = scenario.access
    return Learning(
        algorithm=access.algorithm.rpartition("/")[2],
        max_slots=access.max_slots or 0,
        window_slots=access.window_slots,
        tolerance=access.tolerance or 0.0,
        tracking=access.tracking,
        mean=access.mean,
        attempts_a_window=attempts_a_window(access, load),
        neighbourhood=neighbourhood,
        earlier_rules=scenario.format_version < 4,
        turns=Turns(
            probe=access.probe,
            order=access.order,
            picking=access.picking,
            stopping=access.stopping,
            back_off=bool(access.back_off),
        ),
    )


def _timing(run: Run, last_event: int, *, whole: bool) -> Timing:
    return Timing(
        slot_seconds=run.slot_seconds,
        warmup_slots=run.warmup_slots or 0,
        evaluation_slots=run.evaluation_slots or 1,
        last_event=last_event,
        whole=whole,
        measure=run.measure,
        timeline_s=run.timeline_s,
        pace=run.pace,
        slots_per_message=run.slots_per_message,
    )


def _hosting(run: Run) -> Hosting:
    return Hosting(
        devices_per_process=run.devices_per_process,
        stations_per_process=run.stations_per_process,
        deadline_s=run.deadline_s,
        join_timeout_s=run.join_timeout_s,
        on_node_loss=run.on_node_loss,
    )


def make_plan(scenario: Scenario) -> Plan:
    """Each stage uses only the results of those before it."""
    # Where the nodes are, and how they hear each other.
    logs, measured_mw = Logs(scenario), None
    if scenario.radio.links:
        devices, stations, projection, measured_mw = place_measured(scenario, logs)
        logs.read(devices.ids)
    elif scenario.devices.path or scenario.devices.ids:
        devices, stations, projection = place(scenario)
        logs.read(devices.ids)
    else:
        logs.read(None)
        scenario = named_by_logs(scenario, logs.names())
        devices, stations, projection = place(scenario)
    radio = resolve_radio(scenario, devices, stations)
    scenario = scenario.model_copy(update={"radio": radio})

    # What they run, what happens to them, and what they have to send.
    population = build_population(scenario, devices)
    events = build_changes(scenario, devices, stations, projection, logs)
    foreseen = [change for change in events if not change.live]
    bursts = [change for change in foreseen if change.event.kind == "burst"]
    changes = [change for change in foreseen if change.event.kind != "burst"]
    steps = Steps.merged([change.steps for change in changes if change.steps])
    load = build_load(scenario, devices, population, bursts, logs)
    saved = scenario.run.live_packets
    live_packets = read_live_packets(saved, devices, load.saturated) if saved else []
    whole = scenario.run.measure == "whole" and not load.saturated.all()
    present = present_at_start(changes, devices, stations, may_end_empty=whole)
    warnings = [*devices.warnings, *stations.warnings, *logs.warnings]
    warnings += unused_keys(scenario, population, load)

    # How long it all takes.
    slots = _slots_of(changes, steps)
    last_event, measured_events = (0, slots) if whole else (max(slots, default=0), [])
    size = neighbourhood_size(radio, len(devices), len(stations))
    scenario = fill_in_defaults(scenario, population, load, size, last_event, measured_events)
    if population.schedule == "turns":
        warnings += silence_warning(scenario.access, len(devices))

    search = search_of(scenario, population, devices.ids)
    reception = reception_of(radio, len(devices), population.frame_slots, scenario.format_version)
    plan = Plan(
        name=scenario.name,
        format_version=scenario.format_version,
        seed=scenario.seed,
        devices=devices,
        stations=stations,
        projection=projection,
        terrain=Terrain(
            radio=radio,
            seed=scenario.seed,
            devices=in_space(devices, scenario.devices, radio),
            stations=in_space(stations, scenario.base_stations, radio),
            tx_power_dbm=population.tx_power_dbm,
            measured_mw=measured_mw,
            present=present,
            movers=steps.movers,
            tie_margin=reception.tie_margin,
        ),
        reception=reception,
        population=population,
        load=load,
        energy=scenario.energy,
        learning=_learning(scenario, load, size),
        search=search,
        feedback=scenario.feedback,
        timing=_timing(scenario.run, last_event, whole=whole),
        hosting=_hosting(scenario.run),
        logs_packets=scenario.run.packet_log,
        counts_losses=scenario.run.loss_causes,
        changes=changes,
        bursts=bursts,
        steps=steps,
        live_events=[change for change in events if change.live],
        live_packets=live_packets,
        warnings=warnings,
        _written_out=scenario,
    )
    for change in plan.live_events:
        check_live(change, plan)
    if plan.queued and population.schedule in ("turns", "central"):
        raise ScenarioError(
            f"access.algorithm = {scenario.access.algorithm!r} takes turns or uses a controller, "
            'so it takes no [traffic], [energy] or protocol. Remove those, or use "concurrent-br".'
        )
    return plan


def check_live(change: Change, plan: Plan) -> None:
    """Refuses a live event that this network can never take."""
    event, key = change.event, change.key
    if event.kind != "stop" and plan.search:
        raise ScenarioError(
            f"{key}: the controller of {plan.search.algorithm!r} takes no live event but "
            '"stop". Use access.algorithm = "concurrent-br".'
        )
    if event.kind == "move":
        if plan.terrain.measured_mw is not None:
            raise ScenarioError(f"{key}: a device on measured links cannot move.")
        check_tracked([*(each for each in plan.changes if each.steps), change], plan.devices)
    if event.kind == "burst":
        woken = burst_devices(change, plan.load.saturated)
        if len(woken) * (event.packets or 1) > _MAX_BURST_PACKETS:
            raise ScenarioError(
                f"{key}: a live burst has at most {_MAX_BURST_PACKETS:,} packets. Use fewer."
            )
