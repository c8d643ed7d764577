"""The turns of the paper's Algorithm 2: one device probes, falls silent, and responds."""

import math
from collections.abc import Generator
from typing import Any

import numpy as np
import simpy

from nomaemu.emulator.network import Network, Steps
from nomaemu.emulator.schedules.windows import feedback_window, listening, opening_slots
from nomaemu.kernels import draws
from nomaemu.protocol.messages import Probe
from nomaemu.results.measurement import Rates
from nomaemu.scenarios.defaults import SILENCE_LONGEST_SLOTS, SMALLEST_NETWORK
from nomaemu.scenarios.schema import MAX_WINDOW_SLOTS
from nomaemu.scenarios.settings import Learning


def half_slots(learning: Learning, devices: int, doublings: int) -> int:
    """Each round that leaves the devices unsettled doubles the next one's windows."""
    size = max(devices, SMALLEST_NETWORK)
    if learning.turns.probe == "silence":
        first, longest = 100 * size**2, SILENCE_LONGEST_SLOTS
    else:
        first, longest = max(32 * size, 2048), MAX_WINDOW_SLOTS
    return learning.window_slots or min(first << min(doublings, 30), longest)


def _order(network: Network, number: int) -> list[int]:
    seed, devices = network.plan.seed, np.flatnonzero(listening(network))
    if network.plan.learning.turns.picking == "random":
        picks = (draws.uniform(seed, "turns", len(devices), number) * len(devices)).astype(int)
    else:
        picks = draws.shuffled(seed, "turns", len(devices), number)
    order: list[int] = devices[picks].tolist()
    return order


def _turn(
    network: Network, device: int, slots: int, horizon: int
) -> Generator[simpy.Event, Any, float]:
    """Returns the geometric-mean rate at the p that the turn began with."""
    learning, p = network.plan.learning, network.devices.p.copy()
    contrast = learning.turns.probe == "contrast"
    halves = []
    for probing in (True, False):
        end = network.now + slots
        if probing:
            probe = Probe(network.now, end, "always" if contrast else "usual")
        else:
            probe = Probe(network.now, end, "silent")
        network.devices.tell([(device, probe)], fence=end)
        halves.append((yield from network.window(slots, horizon=horizon)).rates())
    on, off = halves
    # R̄_k = p V_k + (1 − p) U_k, which the silence probe measures directly.
    share = p[device] if contrast else 1.0
    mean = share * on.mean + (1 - share) * off.mean
    stderr = np.hypot(share * on.stderr, (1 - share) * off.stderr)
    delivered = share * on.delivered + (1 - share) * off.delivered
    row = network.record(
        Rates(on.start, off.end, mean, stderr, p, delivered, on.decoded + off.decoded), p
    )
    network.roll.note(on.decoded + off.decoded, range(on.start, off.end))
    network.feedback.send_turn(device, learning.turns.order, on.start, p)
    return row.geometric_mean_rate


def learn_in_turns(network: Network) -> Steps:
    plan, learning, run_log = network.plan, network.plan.learning, network.run_log
    cap, tolerance = network.now + learning.max_slots, learning.tolerance
    if learning.turns.back_off:
        yield from feedback_window(
            network, min(opening_slots(learning.neighbourhood, 64), cap - network.now)
        )
    doublings, before = 0, 0.0
    for number in range(cap):
        start, revision, order = network.now, network.attachment.revision, _order(network, number)
        rivals = len(order) * learning.neighbourhood // len(plan.devices)
        slots = half_slots(learning, rivals, doublings)
        # Under a tight cap, a whole round of shorter turns is worth more than part of a round.
        if not learning.window_slots and number == 0:
            slots = max(min(slots, (cap - start) // (2 * max(len(order), 1))), 1)
        if not order and network.now < cap:
            yield from feedback_window(network, min(slots, cap - network.now))
        for device in order:
            if network.now + 2 * slots > cap:
                return
            if not network.topology.served[device]:
                continue
            after_events = network.now >= plan.timing.last_event
            rate = yield from _turn(network, device, slots, start + 2 * slots * len(order))
            if learning.turns.stopping == "paper" and after_events:
                still = rate and before and abs(math.log(rate / before)) <= tolerance
                if still and network.evidence.last_is_fresh(listening(network), network.devices.p):
                    run_log.learning = "converged"
                    return
                before = rate
        settled = network.devices.mean_regret(network.topology.served) <= tolerance
        settled = settled and network.roll.is_clear()
        fresh = start >= plan.timing.last_event and network.evidence.last_is_fresh(
            listening(network), network.devices.p
        )
        if learning.turns.stopping != "paper" and settled and fresh:
            run_log.learning = "converged"
            return
        if network.now >= cap:
            return
        if network.attachment.revision != revision:
            doublings = 0
        elif not settled:
            doublings += 1
