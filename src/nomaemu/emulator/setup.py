"""The first message to each node, which tells it what it is."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from msgspec.structs import asdict

from nomaemu.agents.arrivals import Arrivals
from nomaemu.agents.catalogue import policy_class
from nomaemu.agents.device import is_persistent
from nomaemu.agents.protocol import Protocol
from nomaemu.agents.protocols.persistent import Persistent
from nomaemu.emulator.loop.groups import Sending
from nomaemu.protocol import messages as m
from nomaemu.scenarios.links.topology import Topology
from nomaemu.scenarios.plan import Plan
from nomaemu.scenarios.schema import CONTROLLER_ALGORITHMS, Traffic
from nomaemu.scenarios.settings import Reception, Search
from nomaemu.transport.base import Transport

_LARGEST_CROWD = 8.0


def _yielding(reception: Reception, traffic: Traffic) -> dict[str, float]:
    """The settings of a default learner that can tell when its packet has failed.

    Of n faded signals of like power, the strongest decodes with chance n / (1 + θ)^(n − 1), which
    is greatest at n = 1 / ln(1 + θ). That is a channel's crowd.
    """
    if not traffic.acknowledged or traffic.arrivals == "saturated":
        return {}
    crowd = 1.0
    if not reception.collision:
        crowd = min(max(1 / math.log1p(reception.least_sinr), 1.0), _LARGEST_CROWD)
    settings = {"crowd": round(crowd, 3), "channels": reception.channels}
    if traffic.max_attempts:  # A packet must not use them all up in one jam.
        settings["most_patience"] = max(traffic.max_attempts / 2, 1.0)
    return settings


def _policy_of(plan: Plan, index: int) -> tuple[str, dict[str, Any], str]:
    """The algorithm, the options and the source of the cohort with this index."""
    learning, cohort = plan.learning, plan.population.cohorts[index]
    if cohort.algorithm in CONTROLLER_ALGORITHMS:
        return "assigned", {}, ""
    if cohort.algorithm == "concurrent-br" and not plan.load.saturated.all():
        options: dict[str, Any] = {"tracking": True}
        if not learning.earlier_rules:
            options |= _yielding(plan.reception, plan.load.tables[index])
        return "queued-br", options, ""
    ours: dict[str, dict[str, Any]] = {
        "concurrent-br": {"tracking": learning.tracking},
        "sequential-br": {"probe": learning.turns.probe},
        "fixed": {},
    }
    # Without its folder, a policy's name is the same in a rerun from the run directory.
    name = cohort.algorithm.rpartition("/")[2]
    return name, ours.get(name, cohort.options), cohort.source


def traffic_of(plan: Plan, number: int) -> m.TrafficSetup:
    load = plan.load
    table = load.tables[plan.population.cohort[number]]
    setup = m.TrafficSetup(
        queued=plan.queued,
        arrivals=table.arrivals or "saturated",
        rate=float(load.rate[number]),
        jitter_slots=(table.jitter_s or 0.0) / plan.timing.slot_seconds,
        slots=load.listed[load.edges[number] : load.edges[number + 1]],
        queue_packets=table.queue_packets or 1,
        acknowledged=bool(table.acknowledged),
        max_attempts=table.max_attempts or 0,
        ack_delay_slots=table.ack_delay_slots or 0,
        channels=plan.reception.channels,
        tx_power_dbm=float(plan.population.tx_power_dbm[number]),
    )
    cycle_slots = math.ceil(round(1 / (table.duty_cycle or 1), 6))
    return m.DutyCycledSetup(**asdict(setup), cycle_slots=cycle_slots) if cycle_slots > 1 else setup


def arrivals_of(plan: Plan, number: int) -> Arrivals:
    """A copy of the packets that this device will draw for itself."""
    return Arrivals(traffic_of(plan, number), plan.seed, number)


def sending_by_cohort(plan: Plan, nodes: Sequence[m.Node] = ()) -> list[Sending]:
    """It leaves out those that await no outcome, and so announce many attempts at once."""
    found = []
    for index in range(len(plan.population.cohorts)):
        if not len(members := np.flatnonzero(plan.population.cohort == index)):
            continue
        algorithm, options, source = _policy_of(plan, index)
        stand_in = getattr(nodes[members[0]], "stand_in", None) if nodes else None
        try:
            policy: type = stand_in or policy_class(algorithm, source)
        except (Exception, SystemExit):
            continue  # Its devices will say what is wrong, or are on a host that can load it.
        if issubclass(policy, Protocol):
            found.append(Sending(members, policy, options, policy))
        elif is_persistent(traffic_of(plan, int(members[0]))):
            found.append(Sending(members, Persistent, {}, policy))
    return found


def set_up_receivers(plan: Plan, transport: Transport, *, acknowledges: bool) -> None:
    reception = plan.reception
    channels, collision, hears_any = reception.channels, reception.collision, reception.hears_any
    setup = m.ReceiverSetup(channels, collision, acknowledges, hears_any)
    listeners, frame = bool(plan.population.listening.any()), plan.population.frame_slots
    if listeners or frame:
        replicating = np.flatnonzero(plan.population.replicating).astype(np.uint32)
        setup = m.SlottedReceiverSetup(
            **asdict(setup), announces=listeners, frame_slots=frame, replicating=replicating
        )
    if channels > 1 or collision or acknowledges or hears_any:
        transport.post_all(
            [(station, setup) for station in transport.roster.numbers("basestation")]
        )


def set_up_nodes(plan: Plan, transport: Transport) -> None:
    reception, population = plan.reception, plan.population
    setup = m.StationSetup(
        devices=len(plan.devices),
        noise_mw=reception.noise_mw,
        threshold=reception.least_sinr,
        sic_depth=reception.sic_depth,
        sic_residual=reception.sic_residual,
        bandwidth_hz=reception.bandwidth_hz,
    )
    transport.post_all([(station, setup) for station in transport.roster.numbers("basestation")])
    policies = [_policy_of(plan, index) for index in range(len(population.cohorts))]
    setups = []
    for number, (name, cohort, p) in enumerate(
        zip(plan.devices.ids, population.cohort, population.initial_p, strict=True)
    ):
        algorithm, options, source = policies[cohort]
        start = None if np.isnan(p) else float(p)
        setups.append(
            (number, m.DeviceSetup(number, name, plan.seed, algorithm, start, options, source))
        )
    transport.post_all(setups)
    numbers = np.flatnonzero(population.maybe_protocols | plan.queued).tolist()
    transport.post_all([(number, traffic_of(plan, number)) for number in numbers])


def _uses_classes(search: Search, *, changes: bool) -> bool:
    """A search that builds on samples with a p for each device goes on as it began."""
    if search.earlier_samples and not changes:
        p = search.earlier_samples[0]
        p = p[:, p.any(axis=0)]
        if np.unique(p, axis=1).shape[1] == p.shape[1] > search.classes:
            return False
    return search.classes > 0


def controller_setup(plan: Plan, search: Search, topology: Topology) -> m.ControllerSetup:
    least_rate = plan.reception.bandwidth_hz * math.log2(1 + plan.reception.threshold)
    options = search.options | {"stations": len(plan.stations), "least_rate": least_rate}
    reachable = topology.in_range[search.controlled]
    if _uses_classes(search, changes=bool(plan.changes)):
        options |= {"classes": search.classes, "devices": len(plan.devices)}
        reachable |= bool(plan.changes)
    devices = search.controlled[reachable]
    start = plan.population.initial_p[devices]
    no_samples = np.empty((0, len(reachable))), np.empty(0)
    earlier_p, earlier_objective = search.earlier_samples or no_samples
    return m.ControllerSetup(
        seed=plan.seed,
        algorithm=search.algorithm,
        options=options,
        max_evaluations=search.evaluations,
        devices=devices.astype(np.uint32),
        served=np.flatnonzero(topology.served).astype(np.uint32),
        initial_p=np.empty(0) if np.isnan(start).any() else start,
        earlier_p=earlier_p[:, reachable].ravel(),
        earlier_objective=earlier_objective,
    )
