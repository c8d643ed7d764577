"""The paper's Algorithm 1: sample, train the ensemble, climb its confidence bound, repeat.

The `paper` preset works on p in (0, 1]^N throughout. The default works on log p, starts at a
sensible load, and models only a box around the best point so far; `docs/algorithms.md` says why.
"""

import io
import math
from dataclasses import dataclass

import numpy as np

from nomaemu.controller.icnn import Ensemble
from nomaemu.controller.search import SMALLEST_P, Outcome, Problem, Search, Trial
from nomaemu.kernels.streams import uniforms
from nomaemu.protocol.messages import F64, I64

_FIRST_RADIUS = 1.2
_LAST_RADIUS = 0.7
_SHRINKING = 0.85
_SCATTER = 0.75
"""Samples are spread this much of the radius around the climbed points."""
_FIRST_SCATTER = 0.6
_REACH = 0.6
"""A round climbs this much of the radius; beyond it the model has seen too little."""
_FEWEST_NEAR = 32


@dataclass(frozen=True)
class Box:
    """Maps p, or log p, within `radius` of `centre` to the models' [-1, 1]."""

    centre: F64
    radius: float
    logarithmic: bool

    def inputs(self, p: F64) -> F64:
        values = np.log(p.clip(SMALLEST_P)) if self.logarithmic else p
        return (values - self.centre) / self.radius

    def p(self, x: F64) -> F64:
        values = self.centre + self.radius * x
        return (np.exp(values) if self.logarithmic else values).clip(SMALLEST_P, 1.0)


class Surrogate:
    """The ensemble in the units of p and of the objective."""

    def __init__(self, problem: Problem) -> None:
        self._devices = len(problem.start)
        self._options, self._classes = problem.options, problem.classes
        self._ensemble = Ensemble(self._devices, problem.options, problem.bits)
        self.box: Box | None = None

    def fit(self, box: Box, p: F64, objective: F64) -> None:
        self.box, self._level = box, float(objective.mean())
        self._spread = float(objective.std()) or 1.0
        self._ensemble.fit(box.inputs(p), (objective - self._level) / self._spread)

    def climb(self, starts: F64, beta: float, reach: float) -> F64:
        """`starts` are in [-1, 1]; the climb stays within `reach` of the centre."""
        assert self.box is not None
        low, high = (self.box.inputs(np.full(self._devices, p)) for p in (SMALLEST_P, 1.0))
        low, high = low.clip(-reach, reach), high.clip(-reach, reach)
        tops = self._ensemble.climb((starts * reach).clip(low, high), beta, low, high)
        return self.box.p(np.nan_to_num(tops))

    def trials(self, p: F64) -> list[Trial]:
        assert self.box is not None
        mean, std = self._ensemble.predict(self.box.inputs(p))
        predictions = (self._level + self._spread * mean).tolist(), (self._spread * std).tolist()
        return list(map(Trial, p, *predictions))

    def saved(self) -> bytes:
        if self.box is None:
            return b""
        arrays = {name: weight.numpy() for name, weight in self._ensemble.weights.items()}
        arrays |= {"centre": self.box.centre, "radius": self.box.radius}
        arrays |= {"logarithmic": self.box.logarithmic, "elu_gamma": self._options["elu_gamma"]}
        arrays |= {"level": self._level, "spread": self._spread}
        if self._classes is not None:
            arrays["classes"] = self._classes
        file = io.BytesIO()
        np.savez(file, **arrays)
        return file.getvalue()


def _symmetric(problem: Problem, rows: int, columns: int) -> F64:
    return 2 * uniforms(problem.bits, rows * columns).reshape(rows, columns) - 1


def _first_samples(problem: Problem, count: int, *, paper: bool) -> F64:
    devices = len(problem.start)
    if paper:
        return ((_symmetric(problem, count, devices) + 1) / 2).clip(SMALLEST_P, 1.0)
    # A cell carries about one or two transmissions a slot, and cells may or may not interfere.
    low, high = math.log(0.7), math.log(2.0 * problem.options["stations"] + 1)
    load = (low + high) / 2 + (high - low) / 2 * _symmetric(problem, count, 1)
    scatter = _FIRST_SCATTER * _symmetric(problem, count, devices)
    return np.exp(load - math.log(problem.devices) + scatter).clip(SMALLEST_P, 1.0)


def _nearest(box: Box, p: F64) -> I64:
    """The samples inside the box, give or take, or failing enough of those the nearest."""
    distance = np.sqrt(np.square(box.inputs(p)).mean(axis=1))
    limit = max(1.0, np.sort(distance)[:_FEWEST_NEAR][-1])
    return np.flatnonzero(distance <= limit)


def search_icnn(problem: Problem) -> Search:
    options, devices = problem.options, len(problem.start)
    paper = options["preset"] == "paper"
    p, objective = list(problem.earlier_p), problem.earlier_objective.tolist()
    limit = len(p) + problem.budget
    # A resumed search is at the start of the round after the last that it finished.
    later = max(len(p) - options["initial_samples"], 0) if options.get("resume") else 0
    finished = min(later // options["samples_per_round"], len(options["beta"]))
    begun = later - finished * options["samples_per_round"]
    surrogate = Surrogate(problem)
    first = max(options["initial_samples"] - len(p), 0)
    trials = list(map(Trial, _first_samples(problem, first, paper=paper)))
    box = Box(np.full(devices, 0.5), 0.5, logarithmic=False)
    best: F64 | None = None

    # The last β, 0, only finds the peak of the model of all the samples.
    for number, beta in enumerate([*options["beta"], 0.0][finished:], start=finished):
        affordable = trials[: limit - len(p)]
        for trial in affordable:
            objective.append((yield trial))
            p.append(trial.p)
        whole = number == len(options["beta"]) and len(affordable) == len(trials)
        last = number == len(options["beta"]) or len(p) == limit
        all_p, values = np.array(p), np.array(objective)
        if paper and last:
            return Outcome(all_p[values.argmax()], whole, surrogate.saved())
        near: I64 = np.arange(len(p))
        if not paper:
            if best is None:
                leaders = all_p[np.argsort(-values, kind="stable")[: len(p) // 4 + 1]]
                if finished:  # The last round's samples were scattered around its best point.
                    leaders = all_p[-options["samples_per_round"] :]
                best = np.exp(np.log(leaders.clip(SMALLEST_P)).mean(axis=0))
            radius = max(_FIRST_RADIUS * _SHRINKING**number, _LAST_RADIUS)
            box = Box(np.log(best), radius, logarithmic=True)
            near = _nearest(box, all_p)
        surrogate.fit(box, all_p[near], values[near])
        starts = _symmetric(problem, options["samples_per_round"], devices)
        tops = surrogate.climb(starts, 0.0 if last else beta, 1.0 if paper else _REACH)
        best = np.exp(np.log(tops).mean(axis=0))
        if last:
            break
        if not paper:
            # The climbs all end near one point, and samples there would not show a slope.
            tops = box.p(box.inputs(tops) + _SCATTER * _symmetric(problem, len(tops), devices))
        trials, begun = surrogate.trials(tops)[begun:], 0
    assert best is not None
    return Outcome(best, whole, surrogate.saved())
