"""The scenario's events and the steps of its tracks, each at its slot."""

import heapq
import itertools
from collections.abc import Iterator

import numpy as np

from nomaemu.emulator.network import Network, Steps
from nomaemu.protocol.messages import I64, NEVER
from nomaemu.scenarios.activity.events import Change

_NAMED_MOVERS, _NAMED_HANDOVERS = 10, 200
"""Up to this many devices on tracks, their first handovers are listed among the run's events."""


def _steps_by_slot(slots: I64) -> Iterator[tuple[int, slice]]:
    firsts = np.flatnonzero(np.diff(slots, prepend=-1))
    for first, end in itertools.pairwise(np.append(firsts, len(slots))):
        yield slots.item(first), slice(first, end)


def run_events(network: Network) -> Steps:
    """In one slot, the events come before the steps."""
    plan, timing = network.plan, network.plan.timing
    end = timing.warmup_slots + timing.evaluation_slots if timing.whole else NEVER
    network.run_log.events += [(burst.slot, burst.label) for burst in plan.bursts]
    changes = ((change.slot, change) for change in plan.changes)
    happenings: Iterator[tuple[int, Change | slice]] = heapq.merge(
        changes, _steps_by_slot(plan.steps.slots), key=lambda each: each[0]
    )
    for slot, happening in itertools.takewhile(lambda each: each[0] < end, happenings):
        if slot > network.now:
            yield network.clock.timeout(slot - network.now)
        if isinstance(happening, Change):
            network.apply(happening)
        else:
            _step(network, happening)


def _step(network: Network, rows: slice) -> None:
    plan, topology, run_log = network.plan, network.topology, network.run_log
    devices = plan.steps.devices[rows]
    was_in_range, was_served_by = topology.in_range[devices], topology.serving[devices]
    changed = network.step(devices, plan.steps.xy[rows])
    cells = np.where(topology.in_range[devices], topology.serving[devices], -1)
    run_log.step_cells.frombytes(cells.astype(np.intc).tobytes())
    for device in changed.tolist():
        row = devices.searchsorted(device)
        run_log.handovers[device] += was_served_by[row] != topology.serving[device]
        if len(plan.steps.movers) > _NAMED_MOVERS or len(run_log.events) >= _NAMED_HANDOVERS:
            continue
        name, station = plan.devices.ids[device], plan.stations.ids[cells[row]]
        if cells[row] >= 0:
            verb = "changes to" if was_in_range[row] else "comes in range of"
            run_log.events.append((network.now, f"device {name} {verb} station {station}"))
        elif was_in_range[row]:
            run_log.events.append((network.now, f"device {name} goes out of range"))
