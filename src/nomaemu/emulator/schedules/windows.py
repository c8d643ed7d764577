"""Windows that all devices learn from at once."""

import math
from collections.abc import Generator
from typing import Any

import numpy as np
import simpy
from numpy.typing import NDArray

from nomaemu.emulator.budget import LOGGED_TRANSMISSIONS, PACKETS_AT_ONCE, longest_window
from nomaemu.emulator.network import Network, Steps
from nomaemu.results.measurement import Measurement
from nomaemu.scenarios.activity.population import PASSIVE
from nomaemu.scenarios.defaults import SMALLEST_NETWORK
from nomaemu.scenarios.schema import MAX_SLOTS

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
    relayed = plan.reception.hears_any
    if not network.medium.acks.any_queue and not relayed:
        return MAX_SLOTS
    room = max(PACKETS_AT_ONCE, 200 * len(plan.devices))
    load = network.devices.load() * (min(len(plan.stations), 4) if relayed else 1)
    longest = 1 << 31
    if (announcer := network.medium.acks.announcer) and announcer.listens.any():
        longest = announcer.longest_window
    return min(max(int(room / max(load, 1e-3)), 1), longest)


def competitors(network: Network) -> int:
    """How many devices share a neighbourhood. Windows are in proportion to it."""
    plan, served = network.plan, int(network.topology.served.sum())
    return max(served * plan.learning.neighbourhood // len(plan.devices), SMALLEST_NETWORK)


def tracking_slots(network: Network) -> int:
    usual = _TRACKING_SLOTS_PER_DEVICE * competitors(network)
    return network.plan.learning.window_slots or usual


def listening(network: Network) -> NDArray[np.bool_]:
    """The devices that are switched on and have a use for feedback."""
    return network.topology.served & ~network.plan.population.running(*PASSIVE)


def feedback_window(network: Network, slots: int, room: int = 0) -> Steps:
    p, listeners = network.devices.p.copy(), np.flatnonzero(listening(network))
    slots = max(min(slots, int(LOGGED_TRANSMISSIONS / max(network.devices.load(), 1.0))), 1)
    longest = longest_tally(network)
    window = yield from network.window(
        min(slots, longest), room=min(room, longest), listeners=listeners
    )
    network.record(window.rates(), p)
    network.send_feedback(window, np.flatnonzero(listening(network)), p)


def _learns_on(network: Network) -> bool:
    """Whether the evaluation need not wait for learning, as there is none or it goes on."""
    plan, devices = network.plan, network.devices
    only_protocols = devices.protocol[~plan.population.running(*PASSIVE)].all()
    if only_protocols and not devices.listens.any() and plan.timing.measure == "whole":
        return True
    if plan.timing.whole and plan.changes:
        return True
    return bool(devices.listens.any()) and not plan.load.saturated.all()


def _last_learning_slot(network: Network) -> int:
    """Learning that begins anew after a live event has `max_slots` again."""
    plan = network.plan
    cap = network.now + plan.learning.max_slots
    if _learns_on(network):
        return min(cap, plan.timing.earliest_evaluation)
    return cap


def longest_warmup(network: Network) -> int:
    """With packets, the most slots that can precede the evaluation."""
    learning = _last_learning_slot(network) if network.plan.population.schedule == "windows" else 0
    return max(learning, network.plan.timing.warmup_slots)


def learn_in_windows(network: Network) -> Steps:
    """Windows grow: early ones are many and rough, late ones few and exact."""
    plan, learning, cap = network.plan, network.plan.learning, _last_learning_slot(network)
    opening = opening_slots(learning.neighbourhood, 1 if plan.reception.local else 4)
    per_device, revision, quiet, reach = 0.0, network.attachment.revision, 0, 1
    while (left := cap - network.now) > 0:
        start = network.now
        size = competitors(network)
        longest = _TRACKING_SLOTS_PER_DEVICE * size if learning.tracking else longest_window(size)
        if not learning.tracking and network.roll.missed and per_device * size >= longest:
            reach = _SELDOM_REACH
        longest *= reach
        slots = learning.window_slots or min(int(per_device * size), longest) or opening
        # A stub of a window would give only noise, so the last one takes it in.
        yield from feedback_window(network, left if 2 * left < 3 * slots else slots, left)
        per_device = max(min(per_device * _GROWTH, longest), _FIRST_SLOTS_PER_DEVICE)
        if network.attachment.revision != revision and not learning.tracking:
            per_device, revision = _FIRST_SLOTS_PER_DEVICE, network.attachment.revision
        quiet += start >= plan.timing.last_event + network.feedback.settings.delay_slots
        settled = network.devices.mean_regret(network.topology.served) <= learning.tolerance and (
            quiet >= _QUIET_WINDOWS or not plan.changes
        )
        if (
            settled
            and (network.now >= cap or (network.roll.is_clear() and not learning.tracking))
            and network.evidence.mean_is_fresh(listening(network), network.devices.p)
        ):
            network.run_log.learning = "converged"
            return


def wait_for_events(network: Network) -> Steps:
    """The time up to the last event, and any warm-up, is only watched."""
    plan = network.plan
    warmup = plan.timing.warmup_slots if network.medium.acks.any_queue else 0
    slots = plan.learning.window_slots or max(
        100 * max(plan.learning.neighbourhood, SMALLEST_NETWORK), plan.timing.last_event // 1000
    )
    if warmup > network.now:
        network.pacing.begin(
            "warming up", network.now, max(warmup, plan.timing.last_event) - network.now
        )
        slots = max(max(warmup, plan.timing.last_event) // 40, 1)
    while (left := max(warmup, plan.timing.last_event) - network.now) > 0:
        p = network.devices.p.copy()
        window = yield from running_window(network, min(slots, left), left)
        network.record(window.rates(), p, "waiting" if window.start >= warmup else "warm-up")


def running_window(
    network: Network, slots: int, room: int, horizon: int = 0
) -> Generator[simpy.Event, Any, Measurement]:
    """A window of at most `slots` after learning, with feedback for those who listen on."""
    longest = longest_tally(network)
    slots, room = math.ceil(slots / math.ceil(slots / longest)), min(room, longest)
    still = np.flatnonzero(network.devices.listens & network.topology.served)
    if not len(still) or 4 * slots < tracking_slots(network):  # A stub would give only noise.
        return (yield from network.window(slots, room=room, horizon=horizon))
    p, parts = network.devices.p.copy(), math.ceil(slots / tracking_slots(network))
    window = yield from network.window(math.ceil(slots / parts), room=room, listeners=still)
    network.send_feedback(window, still, p)
    return window
