"""Windows that all devices learn from at once."""

import math
from collections.abc import Generator
from typing import Any

import numpy as np
import simpy
from numpy.typing import NDArray

from nomaemu.emulator.feedback import FeedbackPath
from nomaemu.emulator.network import Network, Steps
from nomaemu.results.measurement import Measurement
from nomaemu.scenarios.defaults import SMALLEST_NETWORK
from nomaemu.scenarios.population import PASSIVE
from nomaemu.scenarios.schema import MAX_SLOTS
from nomaemu.transport.budget import LOGGED_TRANSMISSIONS, PACKETS_AT_ONCE, longest_window

_FIRST_SLOTS_PER_DEVICE = 12
_TRACKING_SLOTS_PER_DEVICE = 32
_GROWTH = 1.15
_OPENING_TRANSMISSIONS = 1 << 19
_SELDOM_REACH = 16
"""Windows may grow this much further if at their longest they miss devices that seldom send."""
_QUIET_WINDOWS = 3
"""After the last event, this many windows must reach the devices before their word counts."""


def opening_slots(devices: int, per_device: int) -> int:
    """A start may be a jam, which costs N transmissions a slot, so the first window is short."""
    return min(
        max(_OPENING_TRANSMISSIONS // devices, 8), per_device * max(devices, SMALLEST_NETWORK)
    )


def longest_tally(network: Network) -> int:
    """The longest window whose packets are safe to hold in memory."""
    plan = network.plan
    relayed = plan.scenario.radio.association == "any"
    if not network.medium.queues.used and not relayed:
        return MAX_SLOTS
    room = max(PACKETS_AT_ONCE, 200 * len(plan.devices))
    load = network.devices.load() * (min(len(plan.stations), 4) if relayed else 1)
    longest = 1 << 31
    if (announcer := network.medium.queues.announcer) and announcer.listens.any():
        longest = announcer.longest_window
    return min(max(int(room / max(load, 1e-3)), 1), longest)


def competitors(network: Network) -> int:
    """How many devices share a neighbourhood. Windows are in proportion to it."""
    plan, served = network.plan, int(network.topology.served.sum())
    return max(served * plan.neighbourhood // len(plan.devices), SMALLEST_NETWORK)


def tracking_slots(network: Network) -> int:
    return network.plan.scenario.access.window_slots or _TRACKING_SLOTS_PER_DEVICE * competitors(
        network
    )


def listening(network: Network) -> NDArray[np.bool_]:
    """The devices that are switched on and have a use for feedback."""
    return network.topology.served & ~network.plan.population.running(*PASSIVE)


def feedback_window(network: Network, feedback: FeedbackPath, slots: int, room: int = 0) -> Steps:
    p, listeners = network.devices.p.copy(), np.flatnonzero(listening(network))
    slots = max(min(slots, int(LOGGED_TRANSMISSIONS / max(network.devices.load(), 1.0))), 1)
    longest = longest_tally(network)
    window = yield from network.window(
        min(slots, longest), room=min(room, longest), listeners=listeners
    )
    network.record(window.rates(), p)
    feedback.send_window(window, np.flatnonzero(listening(network)), p)


def _learns_on(network: Network) -> bool:
    """Whether the evaluation need not wait for learning, as there is none or it goes on."""
    plan, devices = network.plan, network.devices
    only_protocols = devices.protocol[~plan.population.running(*PASSIVE)].all()
    if only_protocols and not devices.listens.any() and plan.scenario.run.measure == "whole":
        return True
    if plan.whole and plan.changes:
        return True
    return bool(devices.listens.any()) and not plan.load.saturated.all()


def _last_learning_slot(network: Network) -> int:
    """Learning that begins anew after a live event has `max_slots` again."""
    plan = network.plan
    cap = network.now + (plan.scenario.access.max_slots or 0)
    if _learns_on(network):
        return min(cap, max(plan.scenario.run.warmup_slots or 0, plan.last_event))
    return cap


def longest_warmup(network: Network) -> int:
    """With packets, the most slots that can precede the evaluation."""
    learning = _last_learning_slot(network) if network.plan.population.schedule == "windows" else 0
    return max(learning, network.plan.scenario.run.warmup_slots or 0)


def learn_in_windows(network: Network, feedback: FeedbackPath) -> Steps:
    """Windows grow: early ones are many and rough, late ones few and exact."""
    plan, access = network.plan, network.plan.scenario.access
    cap, tolerance = _last_learning_slot(network), access.tolerance or 0.0
    per_device, revision, quiet, reach = 0.0, network.attachment.revision, 0, 1
    while (left := cap - network.now) > 0:
        start = network.now
        size = competitors(network)
        longest = _TRACKING_SLOTS_PER_DEVICE * size if access.tracking else longest_window(size)
        if not access.tracking and feedback.roll.missed and per_device * size >= longest:
            reach = _SELDOM_REACH
        longest *= reach
        slots = min(int(per_device * size), longest) or opening_slots(
            plan.neighbourhood, 1 if plan.local else 4
        )
        slots = access.window_slots or slots
        # A stub of a window would give only noise, so the last one takes it in.
        yield from feedback_window(network, feedback, left if 2 * left < 3 * slots else slots, left)
        per_device = max(min(per_device * _GROWTH, longest), _FIRST_SLOTS_PER_DEVICE)
        if network.attachment.revision != revision and not access.tracking:
            per_device, revision = _FIRST_SLOTS_PER_DEVICE, network.attachment.revision
        quiet += start >= plan.last_event + feedback.settings.delay_slots
        settled = network.devices.mean_regret(network.topology.served) <= tolerance and (
            quiet >= _QUIET_WINDOWS or not plan.changes
        )
        if (
            settled
            and (network.now >= cap or (feedback.roll.is_clear() and not access.tracking))
            and network.evidence.mean_is_fresh(listening(network), network.devices.p)
        ):
            network.run_log.learning = "converged"
            return


def wait_for_events(network: Network, feedback: FeedbackPath) -> Steps:
    """The time up to the last event, and any warm-up, is only watched."""
    plan = network.plan
    warmup = (plan.scenario.run.warmup_slots or 0) * network.medium.queues.used
    slots = plan.scenario.access.window_slots or max(
        100 * max(plan.neighbourhood, SMALLEST_NETWORK), plan.last_event // 1000
    )
    if warmup > network.now:
        network.pacing.begin("warming up", network.now, max(warmup, plan.last_event) - network.now)
        slots = max(max(warmup, plan.last_event) // 40, 1)
    while (left := max(warmup, plan.last_event) - network.now) > 0:
        p = network.devices.p.copy()
        window = yield from running_window(network, feedback, min(slots, left), left)
        network.record(window.rates(), p, "waiting" if window.start >= warmup else "warm-up")


def running_window(
    network: Network, feedback: FeedbackPath, slots: int, room: int, horizon: int = 0
) -> Generator[simpy.Event, Any, Measurement]:
    """A window of at most `slots` after learning, with feedback for those who listen on."""
    longest = longest_tally(network)
    slots, room = math.ceil(slots / math.ceil(slots / longest)), min(room, longest)
    still = np.flatnonzero(network.devices.listens & network.topology.served)
    if not len(still) or 4 * slots < tracking_slots(network):  # A stub would give only noise.
        return (yield from network.window(slots, room=room, horizon=horizon))
    p, parts = network.devices.p.copy(), math.ceil(slots / tracking_slots(network))
    window = yield from network.window(math.ceil(slots / parts), room=room, listeners=still)
    feedback.send_window(window, still, p)
    return window
