"""Windows run for the controller: its assignment goes out, the stations' reports come back."""

from collections.abc import Generator
from typing import Any

import simpy

from nomaemu.emulator.network import Network, Steps
from nomaemu.emulator.setup import controller_setup
from nomaemu.protocol import messages as m
from nomaemu.results.run_log import Sample
from nomaemu.scenarios.settings import Search


def learn_centrally(network: Network, search: Search) -> Steps:
    """Virtual time stands still while the controller thinks."""
    plan, transport, run_log = network.plan, network.transport, network.run_log
    controller = transport.roster.numbers("controller")[0]
    thinking = "the controller trains" if search.algorithm == "icnn" else "the controller thinks"
    transport.on_busy = lambda node: (
        network.pacing.show(network.now, f"virtual time waits: {thinking}")
        if node == controller
        else None
    )
    setup = controller_setup(plan, search, network.topology)
    if not len(setup.devices):
        return
    for p, objective in zip(*(search.earlier_samples or ((), ())), strict=True):
        run_log.on_sample(Sample(float(objective), None, None, p))
    if not network.topology.present[setup.devices].any():
        first = next(change for change in plan.changes if change.event.kind == "join")
        yield from _wait_until(network, first.slot)
    yield from _search(network, search, setup)


def _search(network: Network, search: Search, setup: m.ControllerSetup) -> Steps:
    plan, run_log, revision = network.plan, network.run_log, network.attachment.revision
    start = network.now
    if not (final := (yield from _obey(network, search, setup.devices, setup))):
        return
    run_log.model = final.model
    if final.converged:
        run_log.learning = "converged" if search.finds_a_peak else "stopped"
    slots = sorted({plan.timing.last_event, *(change.slot for change in plan.changes)})
    if network.attachment.revision != revision or any(start < n < network.now for n in slots):
        run_log.network_changed()  # Some of its samples are of another network.
    for slot in slots:  # Between two changes, a new survey would find nothing new.
        if slot > start:
            yield from _wait_until(network, slot)
            start = network.now
            if not (yield from _obey(network, search, setup.devices, _observation(network))):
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
    network: Network, search: Search, devices: m.U32, request: m.Message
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
                Sample(assignment.objective, *predicted, network.devices.p[search.controlled])
            )
        shares = zip(devices.tolist(), assignment.p.tolist(), strict=True)
        network.devices.tell([(device, m.Assign(network.now, p)) for device, p in shares])
        if assignment.final:
            return assignment
        if surveys := isinstance(assignment, m.SurveyAssignment):
            _survey(network, go_on=True)
        p = network.devices.p.copy()
        window = yield from network.window(plan.learning.window_slots or 1)
        network.record(window.rates(), p)
        request = observation = _observation(network)
        if surveys:
            levels = _survey(network, go_on=False)
            stations = [node - network.stations.start for node, _ in levels]
            request = m.SurveyObservation(
                observation.reports, stations, [each for _, each in levels]
            )
    return None
