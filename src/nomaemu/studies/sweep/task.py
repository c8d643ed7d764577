"""One run of a sweep, on whichever worker gets it. It needs no file of the user's machine."""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from nomaemu.emulator.checks import prepare
from nomaemu.emulator.runner import Execution, Observers
from nomaemu.protocol.messages import F64
from nomaemu.results.data import RunData
from nomaemu.results.exact import Exact
from nomaemu.results.measurement import DROPS
from nomaemu.results.run_log import WindowRow
from nomaemu.results.solvable import obstacle
from nomaemu.scenarios.base import ScenarioError
from nomaemu.scenarios.bundle import Bundle, unbundle
from nomaemu.scenarios.links.topology import Topology
from nomaemu.scenarios.loader import build_scenario, load_scenario
from nomaemu.scenarios.plan import Plan
from nomaemu.studies.solve import solve_plan

Outcome = dict[str, Any]
METRICS = ("geometric_mean_rate", "sum_rate", "jain_index", "sum_p", "learning_slots")
LATER_METRICS = (
    "score",
    "throughput",
    "load",
    "delivery_ratio",
    "mean_delay_slots",
    "delay_p50_slots",
    "delay_p90_slots",
    "delay_p95_slots",
    "delay_p99_slots",
    "mean_age_slots",
    "mean_delay_s",
    "delay_p99_s",
    "mean_age_s",
    *DROPS,
    "battery_days",
    "least_battery_days",
    "energy_per_packet_mj",
    "least_delivery_ratio",
)
"""In `results.csv` these follow the columns of format 1."""
_CHECKPOINTS = 24
_CHECKPOINT_SLOTS_PER_DEVICE = 6000


def failure(reason: object) -> Outcome:
    return {"status": "failed", "error": str(reason)}


def run_point(files: Bundle, keep: list[str], solve: str | None = None) -> Outcome:
    windows: list[tuple[WindowRow, F64]] = []
    observers = Observers()
    if "trajectory" in keep:
        observers.window = lambda row, p: windows.append((row, p))
    with tempfile.TemporaryDirectory() as folder:
        unbundle(files, Path(folder))
        try:
            plan, topology = prepare(load_scenario(Path(folder)), "inline")
            result = solve_plan(plan, solve) if solve else None
        except ScenarioError as error:
            # Without the folder's name, the text is the same on every worker.
            return failure(str(error).replace(f"{folder}/", ""))
        result = result or Execution(plan, topology, observers=observers)()
        summary = result.summary
        if summary["status"] != "completed":
            return failure(summary["reason"])
        outcome = {name: summary[name] for name in ("status", "converged", *METRICS)}
        outcome |= {name: summary.get(name) for name in (*LATER_METRICS, "nomaemu_version")}
        outcome["out_of_range"] = len(summary["out_of_range"])
        outcome["warnings"] = [text.replace(f"{folder}/", "") for text in summary["warnings"]]
        if "devices" in keep:
            for name, table in (("devices", result.devices), ("stations", result.base_stations)):
                outcome[name] = {column: values.tolist() for column, values in table.items()}
        if "trajectory" in keep:
            outcome["trajectory"] = _trajectory(plan, topology, result, windows[:-1])
    return outcome


def _trajectory(
    plan: Plan, topology: Topology, result: RunData, windows: list[tuple[WindowRow, F64]]
) -> Outcome:
    """The true worth of the p that the algorithm would give if stopped, at log-spaced points.

    That p is the one in force, or for a controller its best sample so far. Each is worked
    out afresh, since the best of noisy samples flatters itself.
    """
    schedule = plan.population.schedule
    # A turn measures the objective twice, but the window that opens a run only once.
    opening = 1 if plan.learning.turns.back_off else 0
    costs = [2 if schedule == "turns" and index >= opening else 1 for index in range(len(windows))]
    rates = np.array([row.geometric_mean_rate for row, _ in windows])
    worth = (
        partial(_measured_worth, plan) if obstacle(plan) else Exact(plan, topology).geometric_mean
    )
    known: dict[bytes, float] = {}
    points = []
    for done in sorted({round(x) for x in np.geomspace(1, max(len(windows), 1), _CHECKPOINTS)}):
        if done < len(windows):
            p = windows[rates[:done].argmax() if schedule == "central" else done][1]
            if p.tobytes() not in known:
                known[p.tobytes()] = worth(p)
            points.append((sum(costs[:done]), windows[done - 1][0].slot, known[p.tobytes()]))
    final = result.geometric_mean_rate if obstacle(plan) else worth(result.p)
    points.append((sum(costs), result.summary["learning_slots"], final))
    evaluations, slots, worths = zip(*points, strict=True)
    return {"evaluations": list(evaluations), "slots": list(slots), "rate": list(worths)}


def _measured_worth(plan: Plan, p: F64) -> float:
    settings = {
        "access": {"algorithm": "fixed", "initial_p": p},
        "groups": [],
        "events": [],
        "run.evaluation_slots": _CHECKPOINT_SLOTS_PER_DEVICE * max(len(p), 16),
        "radio.tx_power_dbm": plan.population.tx_power_dbm,
    }
    scenario = load_scenario(build_scenario(**plan.document()), settings)
    return Execution(*prepare(scenario, "inline"))().geometric_mean_rate
