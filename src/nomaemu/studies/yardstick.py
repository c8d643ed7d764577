"""The yardstick for tuning: the same network, as it ended, at the best single shared p."""

import contextlib
import json
from pathlib import Path

from nomaemu.emulator.runner import Execution
from nomaemu.report.gain import SharedP, tuned
from nomaemu.results.data import RunData
from nomaemu.results.exact import Exact
from nomaemu.results.measurement import geometric_mean, jain_index
from nomaemu.results.rundir import ended_topology
from nomaemu.results.solvable import obstacle, solving_seconds
from nomaemu.results.tables import write_atomically
from nomaemu.scenarios.loader import load_scenario
from nomaemu.scenarios.plan import Plan, make_plan
from nomaemu.scenarios.schema import Access, FeedbackChannel, Run, Scenario

FILE_NAME = "shared_p.json"
_EVALUATIONS = 26
_SLOTS_PER_DEVICE = 100
_AFFORDABLE_S = 30


def _solve(result: RunData, plan: Plan) -> SharedP | None:
    topology = ended_topology(plan.terrain, result, moved=plan.moves_devices())
    network = Exact(plan, topology)
    if not network.free.any():
        return None
    p = network.shared_p()
    rates = network.rates(p)[topology.served]
    return SharedP(float(p[network.free][0]), geometric_mean(rates), 0.0, jain_index(rates))


def _measure(result: RunData, scenario: Scenario, *, moved: bool) -> SharedP | None:
    # Of a group only its transmit power matters here, so a user's policy is never run.
    silenced = {"algorithm": None, "initial_p": None, "options": None}
    shared = scenario.model_copy(
        update={
            "access": Access(
                algorithm="uniform",
                window_slots=max(_SLOTS_PER_DEVICE * len(result.p), 20_000),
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
    topology = ended_topology(plan.terrain, result, moved=moved)
    if not topology.served.any():
        return None
    best = Execution(plan, topology, scored=False)()
    if best.summary["status"] == "interrupted":
        raise KeyboardInterrupt
    if best.summary["status"] != "completed":
        return None
    names = ("geometric_mean_rate", "geometric_mean_rate_stderr", "jain_index")
    return SharedP(float(best.p[topology.served][0]), *(best.summary[name] for name in names))


def _find(result: RunData, directory: Path) -> SharedP | None:
    scenario = load_scenario(directory / "scenario.toml")
    plan = make_plan(scenario)
    if not obstacle(plan):
        scored = result.summary.get("score") is not None
        return _solve(result, plan) if scored or solving_seconds(plan) < _AFFORDABLE_S else None
    return None if plan.reception.local else _measure(result, scenario, moved=plan.moves_devices())


def best_shared_p(result: RunData) -> SharedP | None:
    """Solved, or outside the exact model measured by `uniform`, and kept in the run directory."""
    summary = result.summary
    if result.directory is None or not tuned(result):
        return None
    if not summary["evaluation_slots"] and "solved" not in summary:
        return None
    if "offered" in summary and summary["score"] is None:
        return None
    path = result.directory / FILE_NAME
    with contextlib.suppress(OSError, ValueError, TypeError):
        return SharedP(**json.loads(path.read_bytes()))
    shared = _find(result, result.directory)
    if shared is not None:
        with contextlib.suppress(OSError):  # A read-only run can still have a report elsewhere.
            write_atomically(path, json.dumps(vars(shared), indent=2) + "\n")
    return shared
