"""The first message to each station and device, which tells it what it is."""

import math
from typing import Any

import numpy as np
from msgspec.structs import asdict
from numpy.typing import NDArray

from nomaemu.protocol import messages as m
from nomaemu.scenarios.plan import Plan
from nomaemu.scenarios.schema import CONTROLLER_ALGORITHMS, PROTOCOLS, Traffic
from nomaemu.scenarios.topology import from_db
from nomaemu.transport.base import Transport

_LARGEST_CROWD = 8.0


def _yielding(plan: Plan, traffic: Traffic) -> dict[str, float]:
    """The settings of a default learner that can tell when its packet has failed.

    Of n faded signals of like power, the strongest decodes with chance n / (1 + θ)^(n − 1), which
    is greatest at n = 1 / ln(1 + θ). That is a channel's crowd.
    """
    if plan.earlier_learners or not traffic.acknowledged or traffic.arrivals == "saturated":
        return {}
    radio, crowd = plan.scenario.radio, 1.0
    if radio.receiver == "sic":
        crowd = min(max(1 / math.log1p(plan.threshold), 1.0), _LARGEST_CROWD)
    settings = {"crowd": round(crowd, 3), "channels": radio.channels}
    if traffic.max_attempts:  # A packet must not use them all up in one jam.
        settings["most_patience"] = max(traffic.max_attempts / 2, 1.0)
    return settings


def policy_of(plan: Plan, index: int) -> tuple[str, dict[str, Any], str]:
    """The algorithm, the options and the source of the cohort with this index."""
    access, cohort = plan.scenario.access, plan.population.cohorts[index]
    if cohort.algorithm in CONTROLLER_ALGORITHMS:
        return "assigned", {}, ""
    if cohort.algorithm == "concurrent-br" and not plan.load.saturated.all():
        return "queued-br", {"tracking": True, **_yielding(plan, plan.load.tables[index])}, ""
    ours: dict[str, dict[str, Any]] = {
        "concurrent-br": {"tracking": access.tracking},
        "sequential-br": {"probe": access.probe},
        "fixed": {},
    }
    # Without its folder, a policy's name is the same in a rerun from the run directory.
    name = cohort.algorithm.rpartition("/")[2]
    return name, ours.get(name, cohort.options), cohort.source


def maybe_protocols(plan: Plan) -> NDArray[np.bool_]:
    """The devices that may run a protocol. Of a user's class, only the device can tell."""
    return plan.population.users_or(*PROTOCOLS)


def traffic_of(plan: Plan, number: int) -> m.TrafficSetup:
    load, scenario = plan.load, plan.scenario
    table = load.tables[plan.population.cohort[number]]
    setup = m.TrafficSetup(
        plan.queued,
        table.arrivals or "saturated",
        float(load.rate[number]),
        (table.jitter_s or 0.0) / scenario.run.slot_seconds,
        load.listed[load.edges[number] : load.edges[number + 1]],
        table.queue_packets or 1,
        bool(table.acknowledged),
        table.max_attempts or 0,
        table.ack_delay_slots or 0,
        scenario.radio.channels,
        float(plan.population.tx_power_dbm[number]),
    )
    cycle_slots = math.ceil(round(1 / (table.duty_cycle or 1), 6))
    return m.DutyCycledSetup(**asdict(setup), cycle_slots=cycle_slots) if cycle_slots > 1 else setup


def set_up_receivers(plan: Plan, transport: Transport, *, acknowledges: bool) -> None:
    radio = plan.scenario.radio
    collision, hears_any = radio.receiver == "collision", radio.association == "any"
    setup = m.ReceiverSetup(radio.channels, collision, acknowledges, hears_any)
    listeners, frame = bool(plan.population.listening.any()), plan.population.frame_slots
    if listeners or frame:
        replicating = np.flatnonzero(plan.population.replicating).astype(np.uint32)
        setup = m.SlottedReceiverSetup(
            **asdict(setup), announces=listeners, frame_slots=frame, replicating=replicating
        )
    if radio.channels > 1 or collision or acknowledges or hears_any:
        transport.post_all(
            [(station, setup) for station in transport.roster.numbers("basestation")]
        )


def set_up_nodes(plan: Plan, transport: Transport) -> None:
    radio, population = plan.scenario.radio, plan.population
    setup = m.StationSetup(
        len(plan.devices), from_db(radio.noise_dbm), plan.threshold,
        plan.sic_depth, radio.sic_residual, radio.bandwidth_hz,
    )  # fmt: skip
    transport.post_all([(station, setup) for station in transport.roster.numbers("basestation")])
    policies = [policy_of(plan, index) for index in range(len(population.cohorts))]
    seed, setups = plan.scenario.seed, []
    for number, (name, cohort, p) in enumerate(
        zip(plan.devices.ids, population.cohort, population.initial_p, strict=True)
    ):
        algorithm, options, source = policies[cohort]
        start = None if np.isnan(p) else float(p)
        setups.append(
            (number, m.DeviceSetup(number, name, seed, algorithm, start, options, source))
        )
    transport.post_all(setups)
    numbers = np.flatnonzero(maybe_protocols(plan) | plan.queued).tolist()
    transport.post_all([(number, traffic_of(plan, number)) for number in numbers])
