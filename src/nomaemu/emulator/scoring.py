"""A finished run's score, where it can be had at a fair price."""

from typing import Any

from nomaemu.emulator.estimate import duration, seconds_spent
from nomaemu.protocol.messages import F64
from nomaemu.results.exact import Exact, no_score
from nomaemu.results.run_log import RunLog
from nomaemu.results.solvable import obstacle, solving_seconds
from nomaemu.scenarios.links.topology import Topology
from nomaemu.scenarios.plan import Plan

_ALWAYS_WORTH_S = 1.5
_OVERLOADED = 0.99


def _always_ready(plan: Plan, topology: Topology, run_log: RunLog) -> bool:
    assert run_log.last is not None
    busy = run_log.last.counts["busy"][topology.served] / run_log.evaluation_slots
    waits = any(
        (table.acknowledged and table.ack_delay_slots) or (table.duty_cycle or 1) < 1
        for table in plan.load.tables
    )
    return bool((busy >= _OVERLOADED).all()) and not waits


def score_run(plan: Plan, topology: Topology, run_log: RunLog, p: F64) -> dict[str, Any]:
    """Both times are estimates, so that the choice does not depend on the machine's mood."""
    if reason := obstacle(plan):
        return no_score(reason)
    if run_log.protocol.any():
        return no_score("a protocol has no p to score")
    if run_log.queued.any() and not run_log.batches:
        return no_score("the run was stopped before its evaluation")
    if run_log.queued.any() and not _always_ready(plan, topology, run_log):
        return no_score("the optimum is for devices that always have a packet ready")
    if not topology.served.any():
        return no_score("no device is in range")
    needed = solving_seconds(plan)
    if needed > max(seconds_spent(plan, run_log.history), _ALWAYS_WORTH_S):
        return no_score(
            f"solving would take longer than the run, about {duration(needed)}. "
            "To get it, use `nomaemu solve RUN_DIR --p final`"
        )
    return Exact(plan, topology).score(p)
