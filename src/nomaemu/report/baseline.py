"""The yardstick for tuning: the same network, as it ended, at the best single shared p."""

import contextlib
import json
import math
from dataclasses import dataclass, replace
from pathlib import Path

from nomaemu.emulator.runner import Execution
from nomaemu.results.exact import Exact
from nomaemu.results.measurement import geometric_mean, jain_index
from nomaemu.results.result import Result
from nomaemu.results.rundir import ended_topology
from nomaemu.results.solvable import obstacle, solving_seconds
from nomaemu.results.tables import write_atomically
from nomaemu.scenarios.loader import load_scenario
from nomaemu.scenarios.plan import Plan, make_plan
from nomaemu.scenarios.schema import Access, FeedbackChannel, Run

FILE_NAME = "shared_p.json"
_EVALUATIONS = 26
_SLOTS_PER_DEVICE = 100
_NEGLIGIBLE_GAIN, _NEGLIGIBLE_FAIRNESS = 0.005, 0.02


@dataclass(frozen=True)
class SharedP:
    p: float
    geometric_mean_rate: float
    geometric_mean_rate_stderr: float
    jain_index: float


def _solve(result: Result, plan: Plan) -> SharedP | None:
    topology = ended_topology(plan, result)
    network = Exact(plan, topology)
    if not network.free.any():
        return None
    p = network.shared_p()
    rates = network.rates(p)[topology.served]
    return SharedP(float(p[network.free][0]), geometric_mean(rates), 0.0, jain_index(rates))


def _measure(result: Result, directory: Path) -> SharedP | None:
    scenario = load_scenario(directory / "scenario.toml")
    if not obstacle(ended := make_plan(scenario)):
        affordable = solving_seconds(ended) < 30 or result.summary.get("score") is not None
        return _solve(result, ended) if affordable else None
    if ended.local:
        return None
    # Of a group only its transmit power matters here, so a user's policy is never run.
    silenced = {"algorithm": None, "initial_p": None, "options": None}
    count = len(result.p)
    shared = scenario.model_copy(
        update={
            "access": Access(
                algorithm="uniform",
                window_slots=max(_SLOTS_PER_DEVICE * count, 20_000),
                max_evaluations=_EVALUATIONS,
            ),
            "groups": [group.model_copy(update=silenced) for group in scenario.groups],
            "events": [],
            "traffic": None,
            "energy": None,
            "feedback": FeedbackChannel(),
            "run": Run(),
        }
    )
    plan = make_plan(shared)
    topology = ended_topology(replace(plan, changes=[*ended.changes, *ended.live_events]), result)
    if not topology.served.any():
        return None
    best = Execution(plan, topology, scored=False)()
    if best.summary["status"] == "interrupted":
        raise KeyboardInterrupt
    if best.summary["status"] != "completed":
        return None
    names = ("geometric_mean_rate", "geometric_mean_rate_stderr", "jain_index")
    return SharedP(float(best.p[topology.served][0]), *(best.summary[name] for name in names))


def best_shared_p(result: Result) -> SharedP | None:
    """Solved, or outside the exact model measured by `uniform`, and kept in the run directory."""
    if result.directory is None or not (
        result.summary["evaluation_slots"] or "solved" in result.summary
    ):
        return None
    if "offered" in result.summary and result.summary["score"] is None:
        return None
    path = result.directory / FILE_NAME
    with contextlib.suppress(OSError, ValueError, TypeError):
        return SharedP(**json.loads(path.read_bytes()))
    shared = _measure(result, result.directory)
    if shared is not None:
        with contextlib.suppress(OSError):  # A read-only run can still have a report elsewhere.
            write_atomically(path, json.dumps(vars(shared), indent=2) + "\n")
    return shared


def gain(result: Result, shared: SharedP | None) -> tuple[float, float] | None:
    """The run's geometric-mean rate over the shared p's, less 1, and its standard error."""
    summary, rate = result.summary, result.geometric_mean_rate
    error = summary["geometric_mean_rate_stderr"] or 0.0
    if summary.get("score"):
        rate, error = summary["score"] * summary["optimal_geometric_mean_rate"], 0.0
    if shared is None or not shared.geometric_mean_rate or not rate > 0:
        return None
    errors = (
        error / rate,
        shared.geometric_mean_rate_stderr / shared.geometric_mean_rate,
    )
    ratio = rate / shared.geometric_mean_rate
    return ratio - 1, ratio * math.hypot(*errors)


def percent(value: float, error: float) -> str:
    if not error:
        return f"{100 * value:+.1f} %"
    digits = 1 if error >= 0.001 else 2 if error >= 0.0001 else 3
    return f"{100 * value:+.{digits}f} ± {100 * error:.{digits}f} %"


def verdict(result: Result, shared: SharedP | None) -> str:
    if shared is None:
        return (
            "There is no comparison with a shared p: the run has no final rates, or is too large."
        )
    p = f"the best single shared p ({shared.p:.3g})"
    if (measured := gain(result, shared)) is None:
        return f"There is no ratio to {p}: at one of the two, some device was never decoded."
    value, error = measured
    figure = percent(value, error)
    if abs(value) < max(2 * error, _NEGLIGIBLE_GAIN):
        return f"Tuning gained nothing to speak of: {p} does as well ({figure})."
    if value < 0:
        return f"Tuning gained nothing here: {p} does better than this run ({figure})."
    before, after = shared.jain_index, result.summary["jain_index"]
    change = f"the Jain index from {before:.2f} to {after:.2f}"
    if after < before - _NEGLIGIBLE_FAIRNESS:
        fairness = (
            f" That costs fairness: it lowers {change}, as some devices gain far more than others."
        )
    else:
        fairness = f" It also raises {change}." * (after > before + _NEGLIGIBLE_FAIRNESS)
    return f"Tuning raised the geometric-mean rate by {figure.lstrip('+')} over {p}.{fairness}"
