"""The latest view of a run and its recent past, as the documents that the server gives out."""

import math
import time
from collections import deque
from typing import Any, NamedTuple

import numpy as np

from nomaemu.emulator.outside.door import Totals, View
from nomaemu.protocol.messages import F64
from nomaemu.scenarios.links.topology import Topology
from nomaemu.scenarios.plan import Plan

Document = dict[str, Any]
_POINT_S, _POINTS = 0.5, 600
"""The history has a point for each half second on the wall clock, for five minutes."""
_RECENT_PACKETS = 4
"""A device's recent delivery is about that of this many packets, or of the last point's."""


class _Moment(NamedTuple):
    """It is replaced whole, so that the server's thread never sees half of a change."""

    view: View
    history: list[Document]
    recent_delivery: F64


def _first_view(topology: Topology, pace: float) -> View:
    none = np.zeros(len(topology.devices), np.int64)
    return View(
        slot=0,
        phase="starting",
        pace=pace,
        paused=False,
        behind_s=0.0,
        totals=Totals(0, none, none, none.astype(float), none),
        xy=topology.devices[:, :2].copy(),
        present=topology.present.copy(),
        in_range=topology.in_range.copy(),
        serving=topology.serving.copy(),
        p=none.astype(float),
        working=topology.working.copy(),
        geometric_mean_rate=None,
        events=[],
    )


def _number(value: float, digits: int = 6) -> float | None:
    return float(f"{value:.{digits}g}") if math.isfinite(value) else None


class Board:
    """The run's thread calls `take`, and the server's thread all else."""

    def __init__(self, plan: Plan, topology: Topology, pace: float) -> None:
        self._plan, self._stations_xy = plan, topology.stations[:, :2].copy()
        self._slot_seconds = plan.timing.slot_seconds
        view = _first_view(topology, pace)
        self._points = deque([self._point(view)], _POINTS)
        self._last, self._point_due_s = view.totals, 0.0
        self._offered, self._delivered = np.zeros((2, len(plan.devices)))
        self.moment = _Moment(view, list(self._points), np.full(len(plan.devices), np.nan))

    def take(self, view: View) -> None:
        _, history, recent = self.moment
        if view.totals.slot > self._last.slot and time.monotonic() > self._point_due_s:
            self._point_due_s = time.monotonic() + _POINT_S
            self._points.append(self._point(view))
            history, recent = list(self._points), self._recent_delivery(view.totals)
        self.moment = _Moment(view, history, recent)

    def _recent_delivery(self, totals: Totals) -> F64:
        offered = totals.offered - self._last.offered
        kept = np.exp(-offered / _RECENT_PACKETS)
        self._offered = kept * self._offered + offered
        self._delivered = kept * self._delivered + totals.delivered - self._last.delivered
        self._last = totals
        known = np.where(self._offered > 0, self._offered, np.nan)
        ratios: F64 = np.minimum(self._delivered / known, 1)
        return ratios

    def _time_s(self, slot: int) -> float | None:
        return _number(slot * self._slot_seconds, 12)

    def _point(self, view: View) -> Document:
        totals = view.totals
        return {
            "slot": totals.slot,
            "time_s": self._time_s(totals.slot),
            "offered": int(totals.offered.sum()),
            "delivered": int(totals.delivered.sum()),
            "attempts": int(totals.attempts.sum()),
            "delay_sum_s": _number(totals.delay_sum.sum() * self._slot_seconds, 12),
            "phase": view.phase,
            "geometric_mean_rate": view.geometric_mean_rate,
        }

    def state(self) -> Document:
        view, ids = self.moment.view, self._plan.stations.ids
        return {
            **self._point(view),
            "slot": view.slot,
            "time_s": self._time_s(view.slot),
            "counted_to_slot": view.totals.slot,
            "pace": view.pace,
            "paused": view.paused,
            "behind_s": round(view.behind_s, 3),
            "devices_on": int(view.present.sum()),
            "out_of_range": int((view.present & ~view.in_range).sum()),
            "failed_stations": [ids[station] for station in np.flatnonzero(~view.working)],
            "events": [
                {"slot": slot, "time_s": self._time_s(slot), "event": text}
                for slot, text in view.events
            ],
        }

    def history(self) -> Document:
        return {"points": self.moment.history}

    def network(self) -> Document:
        """What never changes. A position that is not known is null."""
        plan = self._plan
        x_m, y_m = self._stations_xy.round(1).T.tolist()
        return {
            "name": plan.name,
            "slot_seconds": self._slot_seconds,
            "algorithm": plan.learning.algorithm,
            "traffic": not plan.load.saturated.all(),
            "has_p": not all(cohort.is_protocol for cohort in plan.population.cohorts),
            "movable": plan.terrain.measured_mw is None,
            "devices": plan.devices.ids,
            "stations": {"id": plan.stations.ids, "x_m": x_m, "y_m": y_m},
        }

    def devices(self) -> Document:
        """A column for each figure on the map. A `station` is a place in the list, or −1."""
        view, _, recent = self.moment
        x_m, y_m = view.xy.round(1).T.tolist()
        return {
            "x_m": x_m,
            "y_m": y_m,
            "on": view.present.astype(int).tolist(),
            "station": np.where(view.in_range, view.serving, -1).tolist(),
            "p": view.p.round(6).tolist(),
            "recent_delivery": recent.round(2).tolist(),
        }

    def device(self, name: str) -> Document:
        """Raises `ScenarioError` if no device has that id."""
        n = self._plan.devices.numbers([name], "device").item()
        view, _, recent = self.moment
        totals, status = view.totals, "ok" if view.in_range[n] else "out of range"
        delivered = totals.delivered.item(n)
        delay_s = totals.delay_sum[n] * self._slot_seconds / delivered if delivered else math.nan
        return {
            "id": name,
            "x_m": _number(view.xy[n, 0], 10),
            "y_m": _number(view.xy[n, 1], 10),
            "status": status if view.present[n] else "absent",
            "base_station": self._plan.stations.ids[view.serving[n]] if view.in_range[n] else None,
            "p": _number(view.p[n]),
            "offered": totals.offered.item(n),
            "delivered": delivered,
            "attempts": totals.attempts.item(n),
            "mean_delay_s": _number(delay_s),
            "recent_delivery": _number(recent[n], 3),
        }
