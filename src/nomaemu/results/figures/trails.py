"""`tracks.csv`: where a few of the devices on tracks were, and which station they had there."""

from collections.abc import Sequence

import numpy as np

from nomaemu.protocol.messages import F64
from nomaemu.results.measurement import Counts
from nomaemu.scenarios.plan import Plan

_MOST_DEVICES, _MOST_POINTS = 12, 500


def trail_table(plan: Plan, cells: Sequence[int], merit: F64) -> Counts:
    """`cells` has the station after each step taken. The devices of least `merit` are shown."""
    steps, movers = plan.steps, plan.steps.movers
    parts = []
    for device in np.sort(movers[np.argsort(merit[movers], kind="stable")[:_MOST_DEVICES]]):
        own = np.flatnonzero(steps.devices[: len(cells)] == device)
        parts.append(own[np.linspace(0, len(own) - 1, min(len(own), _MOST_POINTS)).astype(int)])
    rows = np.concatenate(parts)
    return {
        "id": np.array(plan.devices.ids, object)[steps.devices[rows]],
        "time_s": steps.slots[rows] * plan.timing.slot_seconds,
        "x_m": steps.xy[rows, 0],
        "y_m": steps.xy[rows, 1],
        "base_station": np.array([*plan.stations.ids, ""], object)[np.asarray(cells)[rows]],
    }
