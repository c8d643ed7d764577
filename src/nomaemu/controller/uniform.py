"""The best single p for all devices."""

import math

import numpy as np

from nomaemu.controller.search import Outcome, Problem, Search, Trial
from nomaemu.protocol.messages import F64

_FINE_EVALUATIONS = 48
_FINE_POINTS = 8
_FINE_REACH = 0.5


def _peak(log_p: F64, objective: F64) -> float:
    """The top of a fitted parabola, which averages the noise that a best sample would keep."""
    if len(set(log_p.tolist())) < 3:
        return float(log_p[objective.argmax()])
    fit = np.polynomial.Polynomial.fit(log_p, objective, 3 if len(set(log_p.tolist())) > 5 else 2)
    grid = np.linspace(log_p.min(), log_p.max(), 1001)
    return float(grid[fit(grid).argmax()])


def search_uniform(problem: Problem) -> Search:
    """Doubles p from a light load until the objective has clearly turned, then fits its peak."""
    devices = len(problem.start)
    tried: list[tuple[float, float]] = []
    if len(problem.earlier_objective):
        shared = np.ptp(problem.earlier_p, axis=1) == 0
        tried += zip(
            np.log(problem.earlier_p[shared, 0].clip(1e-12)),
            problem.earlier_objective[shared],
            strict=True,
        )
    left = problem.budget
    log_p, best, falls = math.log(0.25 / devices), -math.inf, 0
    while left and falls < 2:
        left -= 1
        objective = yield Trial(np.full(devices, math.exp(log_p)))
        tried.append((log_p, objective))
        best, falls = (objective, 0) if objective >= best else (best, falls + 1)
        if log_p == 0:
            break
        log_p = min(log_p + math.log(2), 0.0)
    middle = max(tried, key=lambda entry: entry[1])[0]
    for _ in range(_FINE_EVALUATIONS // _FINE_POINTS):
        if left < _FINE_POINTS:
            return Outcome(np.full(devices, math.exp(middle)), converged=False)
        left -= _FINE_POINTS
        for log_p in np.linspace(middle - _FINE_REACH, min(middle + _FINE_REACH, 0), _FINE_POINTS):
            tried.append((log_p, (yield Trial(np.full(devices, math.exp(log_p))))))
        near = np.array([entry for entry in tried if abs(entry[0] - middle) <= 1.5 * _FINE_REACH])
        middle = _peak(near[:, 0], near[:, 1])
    return Outcome(np.full(devices, math.exp(middle)), converged=True)
