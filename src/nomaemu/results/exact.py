"""A scenario's network in the terms of `analysis`: its expected rates, its optimum, and scores."""

from functools import cached_property
from typing import Any

import numpy as np

from nomaemu.analysis import optimum
from nomaemu.analysis.collision import CollisionModel
from nomaemu.analysis.rates import Links, Model
from nomaemu.kernels.streams import policy_draw
from nomaemu.protocol.messages import F64
from nomaemu.results.measurement import geometric_mean
from nomaemu.scenarios.links.topology import Topology
from nomaemu.scenarios.plan import Plan


def initial_p(plan: Plan) -> F64:
    """The p that each device starts with, also where it draws one."""
    p = plan.population.initial_p.copy()
    for device in np.flatnonzero(np.isnan(p)).tolist():
        p[device] = 1.0 - policy_draw(plan.seed, device, 1)
    return p


class Exact:
    """The network as `topology` has it now. Groups with a fixed p keep it; the rest are `free`."""

    def __init__(self, plan: Plan, topology: Topology) -> None:
        self._topology, self._reception = topology, plan.reception
        self._links = Links(
            topology.mean_mw,
            np.where(topology.present, topology.serving, -1),
            plan.reception.noise_mw,
            plan.reception.threshold,
            plan.reception.sic_depth,
            plan.reception.channels,
        )
        pinned = [cohort.pinned for cohort in plan.population.cohorts]
        held = np.array(pinned)[plan.population.cohort] & topology.present
        self._held_p = np.where(held, initial_p(plan), 0.0) if held.any() else np.zeros(len(held))
        self.free = topology.served & ~held
        # A device that is held silent has no rate whatever the others do.
        self.counted = self.free | (topology.served & (self._held_p > 0))

    @cached_property
    def _model(self) -> Model:
        if self._reception.collision:
            return CollisionModel(self._links, faded=self._reception.fading == "rayleigh")
        return Model(self._links)

    @cached_property
    def _coarse(self) -> Model:
        if self._reception.collision:
            return self._model
        return Model(self._links, optimum.SEARCH_RESOLUTION)

    def rates(self, p: F64) -> F64:
        return self._reception.bandwidth_hz * self._model.rates(p * self._topology.present)

    def throughputs(self, p: F64) -> F64:
        return self._model.throughputs(p * self._topology.present)

    def geometric_mean(self, p: F64) -> float:
        return geometric_mean(self.rates(p)[self.counted])

    def shared_p(self, mean: str = "geometric") -> F64:
        search = optimum.best_shared_p if mean == "geometric" else optimum.best_shared_p_for_sum
        return search(self._coarse, self._held_p, self.free, self.counted)

    def best_p(self, *starts: F64) -> F64:
        begun = [np.where(self.free, start, self._held_p) for start in starts]
        return optimum.best_p(self._coarse, begun, self.free, self.counted)

    def even_p(self) -> F64:
        """One transmission a slot in each cell: a start that knows nothing of the powers."""
        serving = self._topology.serving[self.free]
        p = self._held_p.copy()
        p[self.free] = np.minimum(self._reception.channels / np.bincount(serving)[serving], 0.5)
        return p

    def score(self, p: F64) -> dict[str, Any]:
        """The keys of a summary. A `p` that beats the peak found is a second start."""
        reached, best = self.geometric_mean(p), self.geometric_mean(self.best_p(self.even_p()))
        if reached > best:
            best = max(reached, self.geometric_mean(self.best_p(p)))
        if not best:
            return no_score("some device in range has no chance to be decoded at any p")
        return {"score": round(reached / best, 5), "optimal_geometric_mean_rate": rounded(best)}


def rounded(value: float) -> float:
    """Seven digits are all that the integration gives, and hide how processors differ."""
    return float(f"{value:.7g}")


def no_score(reason: str) -> dict[str, Any]:
    return {"score": None, "optimal_geometric_mean_rate": None, "no_score": reason}
