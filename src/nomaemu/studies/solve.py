"""`nomaemu.solve`: a scenario's expected rates, without running it."""

import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nomaemu.protocol.messages import F64
from nomaemu.results import exact
from nomaemu.results.data import RunData
from nomaemu.results.figures.assembly import assemble
from nomaemu.results.measurement import geometric_mean, jain_index
from nomaemu.results.run_log import RunLog
from nomaemu.results.rundir import RunDirectory, ended_topology, read_run
from nomaemu.results.solvable import CHOICES, obstacle
from nomaemu.scenarios.base import ScenarioError, python_errors
from nomaemu.scenarios.links.topology import Topology
from nomaemu.scenarios.loader import load_scenario
from nomaemu.scenarios.plan import Plan, make_plan
from nomaemu.scenarios.schema import PROTOCOLS, Scenario
from nomaemu.studies.result import Result


def _given_p(p: Any, devices: int) -> F64:
    try:
        values = np.array(p, float)
    except (TypeError, ValueError):
        raise ScenarioError(
            f"p = {p!r:.60}: use {', '.join(map(repr, CHOICES))}, a number, or one for each device."
        ) from None
    if values.shape not in ((), (devices,)):
        raise ScenarioError(f"p has {values.size} entries for {devices} devices. Give one each.")
    if not ((values >= 0) & (values <= 1)).all():
        raise ScenarioError("p has an entry that is not from 0 to 1. Correct it.")
    return np.full(devices, values)


def _choose_p(plan: Plan, topology: Topology, network: exact.Exact, p: Any) -> F64:
    choice = p.lower() if isinstance(p, str) else None
    if choice == "optimum":
        return network.best_p(even := network.even_p(), np.full(len(even), even.mean() / 2))
    if choice == "shared":
        return network.shared_p(plan.learning.mean)
    if choice == "initial":  # As in a run, a learner that no station reaches is silent.
        return exact.initial_p(plan) * (topology.in_range | plan.population.running("fixed"))
    return _given_p(p, len(plan.devices))


def solve_plan(plan: Plan, p: Any, ended: RunData | None = None) -> RunData:
    """Solves the network as it is after its last event, or as the run `ended` left it."""
    started = time.monotonic()
    if reason := obstacle(plan):
        raise ScenarioError(f"{reason}. Change it, or measure the rates with `nomaemu run`.")
    if not plan.load.saturated.all():
        raise ScenarioError(
            'traffic.arrivals: exact rates need "saturated". Set that for what the network can '
            "carry, or measure this traffic with `nomaemu run`."
        )
    if isinstance(p, str) and p.lower() == "initial" and plan.population.running(*PROTOCOLS).any():
        raise ScenarioError('algorithm: a protocol has no p to solve. Use "fixed", or another p.')
    radio = plan.terrain.radio.model_copy(update={"neighbours": "all"})  # It takes every link.
    terrain = replace(plan.terrain, radio=radio)
    if ended:
        topology = ended_topology(terrain, ended, moved=plan.moves_devices())
    else:
        topology = Topology(terrain)
        for change in plan.changes_made():
            topology.apply(change)
        topology.move(plan.steps.movers, plan.steps.ends())
    if not topology.served.any():
        raise ScenarioError(
            "no device is in range of a base station. Check the positions and their units, or "
            "raise radio.tx_power_dbm."
        )
    network = exact.Exact(plan, topology)
    chosen = _choose_p(plan, topology, network, p) * topology.present
    rates, throughputs = network.rates(chosen), network.throughputs(chosen)
    optimal = isinstance(p, str) and p.lower() == "optimum"
    if optimal and (best := geometric_mean(rates[network.counted])):
        score = {"score": 1.0, "optimal_geometric_mean_rate": exact.rounded(best)}
    else:
        score = network.score(chosen)

    run_log = RunLog(len(plan.devices))
    run_log.learning = "none"
    run_log.rate[topology.present] = [exact.rounded(rate) for rate in rates[topology.present]]
    run_log.rate_stderr[topology.present] = 0.0
    run_log.throughput[topology.present] = list(map(exact.rounded, throughputs[topology.present]))
    run_log.sent = chosen
    ending = {
        "status": "completed",
        **score,
        "solved": p.lower() if isinstance(p, str) else "given",
    }
    result = assemble(plan, topology, run_log, np.array(list(map(exact.rounded, chosen))), ending)
    for name in ("sent", "decoded"):
        del result.devices[name]
    result.summary.update(
        dict.fromkeys(("geometric_mean_rate_stderr", "sum_rate_stderr", "jain_index_stderr"), 0.0),
        jain_index=exact.rounded(jain_index(rates[topology.served])),
        throughput=exact.rounded(throughputs.sum()),
        throughput_stderr=0.0,
        wall_seconds=round(time.monotonic() - started, 4),
    )
    return result


def solve(
    scenario: Scenario | str | Path,
    p: str | float | Sequence[float] | F64 = "optimum",
    *,
    out: str | Path | None = None,
    overwrite: bool = False,
) -> Result:
    """Each device's expected rate and throughput, exactly, as `nomaemu solve` gives them.

    `p` is "optimum", "shared" (the best single p), "initial" (the scenario's), a number, one for
    each device, or "final" for a run directory's. Raises `ScenarioError` outside the exact model.
    """
    with python_errors():
        return Result.of(solve_source(scenario, p, out, overwrite=overwrite))


def solve_source(
    scenario: Scenario | str | Path, p: Any, out: str | Path | None, *, overwrite: bool
) -> RunData:
    plan, ended = make_plan(load_scenario(scenario)), None
    if isinstance(p, str) and p.lower() == "final":
        if isinstance(scenario, Scenario) or not Path(scenario).is_dir():
            raise ScenarioError('the "final" p is that of a run. Give its directory, unchanged.')
        ended = read_run(Path(scenario))
        p = ended.p
    result = solve_plan(plan, p, ended)
    if out is None:
        return result
    with RunDirectory(Path(out), plan, overwrite=overwrite) as directory:
        return directory.write_result(result, b"")
