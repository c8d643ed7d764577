"""Windows run for the controller: its assignment goes out, the stations' reports come back."""

import math
from collections.abc import Generator
from typing import Any

import numpy as np
import simpy

from nomaemu.emulator.network import Network, Steps
from nomaemu.protocol import messages as m
from nomaemu.results.run_log import Sample
from nomaemu.scenarios.defaults import ICNN_KEYS
from nomaemu.scenarios.plan import Plan
from nomaemu.scenarios.schema import Access
from nomaemu.scenarios.topology import from_db


def _uses_classes(plan: Plan) -> bool:
    """A search that builds on samples with a p for each device goes on as it began."""
    if plan.earlier_samples and not plan.changes:
        p = plan.earlier_samples[0]
        p = p[:, p.any(axis=0)]
        if np.unique(p, axis=1).shape[1] == p.shape[1] > plan.classes:
            return False
    return plan.classes > 0


def _setup(network: Network) -> m.ControllerSetup:
    plan, scenario = network.plan, network.plan.scenario
    access, radio = scenario.access, scenario.radio
    options = access.model_dump(include=ICNN_KEYS if access.algorithm == "icnn" else {"mean"})
    if access.algorithm == "bobyqa":
        options["keep_start"] = True
    if access.resume:
        options["resume"] = True
    options["stations"] = len(plan.stations)
    options["least_rate"] = radio.bandwidth_hz * math.log2(1 + from_db(radio.threshold_db))
    reachable = network.topology.in_range[plan.controlled]
    if _uses_classes(plan):
        options |= {"classes": plan.classes, "devices": len(plan.devices)}
        reachable |= bool(plan.changes)
    devices = plan.controlled[reachable]
    start = plan.population.initial_p[devices]
    earlier_p, earlier_objective = plan.earlier_samples or (
        np.empty((0, len(reachable))),
        np.empty(0),
    )
    return m.ControllerSetup(
        scenario.seed,
        access.algorithm,
        options,
        min(access.max_evaluations or 0, (access.max_slots or 0) // (access.window_slots or 1)),
        devices.astype(np.uint32),
        np.flatnonzero(network.topology.served).astype(np.uint32),
        np.empty(0) if np.isnan(start).any() else start,
        earlier_p[:, reachable].ravel(),
        earlier_objective,
    )


def _finds_a_peak(access: Access) -> bool:
    """The other searches end where noise stalls them, or keep their best sample, however poor."""
    return access.algorithm == "uniform" or (access.algorithm, access.preset) == ("icnn", "default")


def learn_centrally(network: Network) -> Steps:
    """Virtual time stands still while the controller thinks."""
    plan, transport, run_log = network.plan, network.transport, network.run_log
    controller = transport.roster.numbers("controller")[0]
    access = plan.scenario.access
    thinking = "the controller trains" if access.algorithm == "icnn" else "the controller thinks"
    transport.on_busy = lambda node: (
        network.pacing.show(network.now, f"virtual time waits: {thinking}")
        if node == controller
        else None
    )
    setup = _setup(network)
    if not len(setup.devices):
        return
    for p, objective in zip(*(plan.earlier_samples or ((), ())), strict=True):
        run_log.on_sample(Sample(float(objective), None, None, p))
    if network.topology.present[setup.devices].any():
        yield from _search(network, setup)
        return
    first = next(change for change in plan.changes if change.event.kind == "join")
    yield from _wait_until(network, first.slot)
    yield from _search(network, setup)


def _search(network: Network, setup: m.ControllerSetup) -> Steps:
    plan, run_log, revision = network.plan, network.run_log, network.attachment.revision
    start = network.now
    if not (final := (yield from _obey(network, setup.devices, setup))):
        return
    run_log.model = final.model
    if final.converged:
        run_log.learning = "converged" if _finds_a_peak(plan.scenario.access) else "stopped"
    slots = sorted({plan.last_event, *(change.slot for change in plan.changes)})
    if network.attachment.revision != revision or any(start < n < network.now for n in slots):
        run_log.network_changed()  # Some of its samples are of another network.
    for slot in slots:  # Between two changes, a new survey would find nothing new.
        if slot > start:
            yield from _wait_until(network, slot)
            start = network.now
            if not (yield from _obey(network, setup.devices, _observation(network))):
                return


def _wait_until(network: Network, slot: int) -> Steps:
    if slot > network.now:
        p = network.devices.p.copy()
        window = yield from network.window(slot - network.now)
        network.record(window.rates(), p, "waiting")
        yield network.clock.timeout(0)  # The events of that slot come first.


def _observation(network: Network) -> m.Observation:
    return m.Observation([report for _, report in network.reports])


def _survey(network: Network, *, go_on: bool) -> list[tuple[int, m.Levels]]:
    requests = [(station, m.Survey(go_on)) for station in network.stations]
    return network.transport.exchange(requests, m.Levels)


def _obey(
    network: Network, devices: m.U32, request: m.Message
) -> Generator[simpy.Event, Any, m.Assignment | None]:
    """Runs a window for each assignment, and returns the final one.

    If the controller is lost there is none, and the run carries on at the p that it last gave.
    """
    plan, transport = network.plan, network.transport
    controller = transport.roster.numbers("controller")[0]
    while answers := transport.exchange([(controller, request)], m.Assignment):
        assignment = answers[0][1]
        if assignment.objective is not None:
            predicted = assignment.predicted_mean, assignment.predicted_std
            network.run_log.on_sample(
                Sample(assignment.objective, *predicted, network.devices.p[plan.controlled])
            )
        shares = zip(devices.tolist(), assignment.p.tolist(), strict=True)
        network.devices.tell([(device, m.Assign(network.now, p)) for device, p in shares])
        if assignment.final:
            return assignment
        if surveys := isinstance(assignment, m.SurveyAssignment):
            _survey(network, go_on=True)
        p = network.devices.p.copy()
        window = yield from network.window(plan.scenario.access.window_slots or 1)
        network.record(window.rates(), p)
        request = observation = _observation(network)
        if surveys:
            levels = _survey(network, go_on=False)
            stations = [node - network.stations.start for node, _ in levels]
            request = m.SurveyObservation(
                observation.reports, stations, [each for _, each in levels]
            )
    return None
