"""NLopt's derivative-free optimisers, the paper's baselines."""

import queue
import threading

import nlopt
import numpy as np

from nomaemu.controller.search import SMALLEST_P, Outcome, Problem, Search, Trial
from nomaemu.protocol.messages import F64

METHODS = {
    "nelder-mead": nlopt.LN_NELDERMEAD,
    "bobyqa": nlopt.LN_BOBYQA,
    "cobyla": nlopt.LN_COBYLA,
}
_INITIAL_STEP = 0.25
"""A quarter of the range, which is also what NLopt takes for a start in mid-range."""
_SMALLEST_STEP = 1e-7


def _first_steps(start: F64, problem: Problem) -> F64:
    """A class has many devices, and would jam the network with the usual step."""
    if problem.classes is None:
        return np.full(len(start), _INITIAL_STEP)
    return np.minimum(start / 2, _INITIAL_STEP)


def _would_be_skipped(start: F64, problem: Problem) -> bool:
    """BOBYQA moves a start that lies within a step of a bound, and so never tries it.

    A step short enough to leave it in place would drown in the noise, and scores far lower.
    """
    room = np.minimum(start - SMALLEST_P, 1.0 - start)
    moved = bool(((room > 0) & (room < _first_steps(start, problem))).any())
    return moved and "keep_start" in problem.options and not len(problem.earlier_objective)


def search_nlopt(algorithm: str, problem: Problem) -> Search:
    """NLopt calls its objective, so it runs in a thread that waits while a window is measured.

    It may overshoot its own budget and lose its best point to round-off, so both are kept here.
    """
    best, best_p = -np.inf, problem.start
    if len(problem.earlier_objective):
        index = problem.earlier_objective.argmax()
        best, best_p = problem.earlier_objective[index], problem.earlier_p[index]
    start, seed = best_p.clip(SMALLEST_P, 1.0), problem.bits.random_raw() >> 33
    asked: queue.SimpleQueue[F64 | Exception | None] = queue.SimpleQueue()
    told: queue.SimpleQueue[float | None] = queue.SimpleQueue()

    def objective(p: F64, gradient: F64) -> float:
        asked.put(p.clip(SMALLEST_P, 1.0))
        if (value := told.get()) is None:
            told.put(None)
            raise nlopt.ForcedStop
        return value

    def optimise() -> None:
        try:
            if _would_be_skipped(start, problem):
                objective(start, start)
            nlopt.srand(seed)
            optimiser = nlopt.opt(METHODS[algorithm], len(start))
            optimiser.set_lower_bounds(SMALLEST_P)
            optimiser.set_upper_bounds(1.0)
            optimiser.set_initial_step(_first_steps(start, problem))
            optimiser.set_xtol_abs(_SMALLEST_STEP)
            optimiser.set_max_objective(objective)
            optimiser.optimize(start)
        except (nlopt.RoundoffLimited, nlopt.ForcedStop):
            pass
        except Exception as error:
            asked.put(error)
        asked.put(None)

    thread = threading.Thread(target=optimise, daemon=True)
    thread.start()
    try:
        for _ in range(problem.budget):
            p = asked.get()
            if isinstance(p, Exception):
                raise p
            if p is None or not np.isfinite(p).all():
                return Outcome(best_p, converged=True)
            value = yield Trial(p)
            if value > best:
                best, best_p = value, p
            told.put(value)
        return Outcome(best_p, converged=False)
    finally:
        told.put(None)
        thread.join(1.0)
