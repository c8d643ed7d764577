"""The controller: it assigns p, and knows the network only from the stations' reports."""

import math
from collections.abc import Generator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from nomaemu.controller.search import Outcome, Problem, Search
from nomaemu.kernels.streams import stream_key, uniforms
from nomaemu.protocol import messages as m
from nomaemu.protocol.faults import NodeError

if TYPE_CHECKING:
    from nomaemu.controller.classes import Classes, Survey

_SURVEY_SHARE, _LONGEST_SURVEY = 0.02, 20
"""A survey takes at most this share of the budget, and at most this many windows."""


def _search(algorithm: str, problem: Problem) -> Search:
    # Each search is imported alone, so that the baselines need no TensorFlow.
    if algorithm == "icnn":
        from nomaemu.controller.active import search_icnn

        return search_icnn(problem)
    if algorithm == "uniform":
        from nomaemu.controller.uniform import search_uniform

        return search_uniform(problem)
    from nomaemu.controller.baselines import search_nlopt

    return search_nlopt(algorithm, problem)


def _members(observation: m.Observation) -> list[bytes]:
    return [report.devices.tobytes() for report in observation.reports]


class Controller:
    """Its side of the talk is one generator, which yields assignments and is sent observations."""

    _classes: "Classes | None" = None
    _judged: tuple[float | None, float | None, float | None] = None, None, None
    """What the last trial gave, and what was predicted for it. The next assignment says so."""

    def handle(self, message: m.Message) -> m.Message | None:
        if isinstance(message, m.ControllerSetup):
            self._setup, self._talk = message, self._optimise()
            self._count = 1 + int(np.concatenate((message.devices, message.served)).max())
            self._count = message.options.get("devices", self._count)
            self._longest_survey = min(
                math.ceil(_SURVEY_SHARE * message.max_evaluations), _LONGEST_SURVEY
            )
            return next(self._talk)
        if isinstance(message, m.Observation):
            return self._talk.send(message)
        raise NodeError(f"a controller cannot take a {type(message).__name__} message")

    def _optimise(self) -> Generator[m.Assignment, m.Observation, None]:
        setup, count = self._setup, len(self._setup.devices)
        bits = np.random.PCG64DXSM(stream_key(setup.seed, "controller"))
        problem = Problem(
            start=setup.initial_p if len(setup.initial_p) else uniforms(bits, count),
            budget=setup.max_evaluations,
            options=setup.options,
            bits=bits,
            earlier_p=setup.earlier_p.reshape(-1, count),
            earlier_objective=setup.earlier_objective,
        )
        if setup.options.get("classes"):
            problem = yield from self._form_classes(problem)
        outcome = yield from self._try(_search(setup.algorithm, problem))
        while True:
            judged, self._judged = self._judged, (None, None, None)
            yield m.Assignment(self._p(outcome.p), True, outcome.converged, *judged, outcome.model)
            yield from self._follow()  # It is asked again only once the network has changed.

    def _p(self, p: m.F64) -> m.F64:
        return self._classes.of_devices(p) if self._classes else p

    def _assign(self, kind: type[m.Assignment], p: m.F64) -> m.Assignment:
        judged, self._judged = self._judged, (None, None, None)
        return kind(p, False, False, *judged)

    def _try(self, search: Search) -> Generator[m.Assignment, m.Observation, Outcome]:
        try:
            trial = next(search)
            while True:
                observation = yield self._assign(m.Assignment, self._p(trial.p))
                if self._classes and _members(observation) != self._surveyed:
                    yield from self._follow()
                    observation = yield self._assign(m.Assignment, self._p(trial.p))
                value = self._objective(observation.reports)
                self._judged = value, trial.predicted_mean, trial.predicted_std
                trial = search.send(value)
        except StopIteration as finished:
            outcome: Outcome = finished.value
            return outcome

    def _objective(self, reports: list[m.Report]) -> float:
        """O(p), the log of the mean rate. A device with no decode counts half of the least one."""
        setup, slots = self._setup, reports[0].end - reports[0].start
        sums = np.zeros(max(self._count, *(1 + int(r.devices.max(initial=0)) for r in reports)))
        for report in reports:
            sums[report.devices] += report.rate_sum
        least = setup.options["least_rate"] / 2
        if self._classes:
            return self._classes.mean_log(sums / slots, least / slots)
        rates = np.maximum(sums[setup.served], least) / slots
        if setup.algorithm == "uniform" and setup.options["mean"] == "arithmetic":
            return float(np.log(rates.mean()))
        return float(np.log(rates).mean())

    def _survey(self) -> Generator[m.Assignment, m.Observation, "Survey"]:
        from nomaemu.controller.classes import SURVEY_LOAD, Survey

        setup = self._setup
        survey = Survey(self._count, setup.options["stations"])
        p = np.full(len(setup.devices), SURVEY_LOAD / len(setup.devices))
        for _ in range(self._longest_survey):
            observation = yield self._assign(m.SurveyAssignment, p)
            if not isinstance(observation, m.SurveyObservation):
                raise NodeError("a SurveyAssignment must be followed by a SurveyObservation")
            survey.add(observation)
            self._surveyed = _members(observation)
            if survey.is_enough(setup.devices):
                break
        return survey

    def _form_classes(self, problem: Problem) -> Generator[m.Assignment, m.Observation, Problem]:
        """Returns the same search over a p for each class, less what a survey may cost."""
        from nomaemu.controller.classes import Classes

        setup, options = self._setup, dict(problem.options)
        classes = None
        while not (classes and classes.count):  # No device may be switched on yet.
            survey = yield from self._survey()
            classes = Classes(survey, setup.devices, options["classes"], problem.earlier_p)
        self._classes, spent = classes, min(self._longest_survey, problem.budget - 1)
        if "initial_samples" in options:
            spent = min(spent, options["initial_samples"] - 1)
            options["initial_samples"] -= spent
        start = problem.start
        if not len(setup.initial_p):  # A random p for each class would be a jam.
            start = np.full(len(start), 1 / np.count_nonzero(classes.labels >= 0))
        return replace(
            problem,
            start=classes.of_classes(start),
            budget=problem.budget - spent,
            options=options,
            earlier_p=classes.of_classes(problem.earlier_p),
            classes=classes.labels,
        )

    def _follow(self) -> Generator[m.Assignment, m.Observation, None]:
        if self._classes:
            self._classes.follow((yield from self._survey()))
