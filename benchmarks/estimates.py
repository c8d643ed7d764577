"""What `nomaemu check` says a run will cost, beside what it does. Rows of `benchmarks.speed`."""

import subprocess
import tempfile
from pathlib import Path

import nomaemu
from benchmarks.harness import NOMAEMU, timed, watched_run
from nomaemu.emulator.estimate import expected_cost, report_seconds
from nomaemu.scenarios.loader import shipped_scenarios
from nomaemu.scenarios.plan import make_plan

PLAIN = """from nomaemu import Protocol
class Plain(Protocol):
    def next_attempt(self, slot):
        return slot + int(self.random() * 16 * 2 ** min(self.failures, 8))
"""
FIXED = {"access.algorithm": "fixed", "access.initial_p": 0.012}
BACKOFF = {"access.algorithm": "backoff"}
BUSY, SPARSE = {"traffic.rate": 0.007}, {"traffic.rate": 1e-5}


def _cases(plain):
    """Each has its slots inline and with processes, so that it takes about ten seconds."""
    own = {"access.algorithm": f"{plain}:Plain"}
    yield "saturated", "mesh-m4", FIXED, 100_000_000, 50_000_000
    yield "unacknowledged", "mesh-m4", FIXED | BUSY | {"traffic.acknowledged": False}, 5e7, 3e7
    yield "acknowledged", "mesh-m4", FIXED | BUSY, 20_000_000, 40_000
    yield "`backoff`", "mesh-m4", BACKOFF | BUSY, 20_000_000, 15_000
    yield "saturated `aloha-q`", "quickstart", {"access.algorithm": "aloha-q"}, 20_000_000, 20_000
    yield "sparse `backoff`", "sensors", {}, 200_000_000, 150_000
    yield "a plain protocol", "quickstart", own | {"traffic.rate": 0.03}, 150_000, 20_000
    yield "`concurrent-br` with packets", "mesh-m4", BUSY, 5_000_000, 40_000
    yield "the same, mostly idle", "hotspots", SPARSE, 500_000_000, 50_000_000
    tree = {"access.algorithm": "tree", "traffic.rate": 0.015, "base_stations.count": 1}
    yield "`tree`", "quickstart", tree, 20_000_000, 40_000
    yield "saturated `irsa`", "mesh-m4", {"access.algorithm": "irsa"}, 5_000_000, 60_000
    yield "`backoff` in a city", "city", BACKOFF | BUSY, 500_000, 3000


def estimates():
    with tempfile.TemporaryDirectory() as folder:
        (plain := Path(folder, "plain.py")).write_text(PLAIN)
        for name, scenario, settings, *lengths in _cases(plain):
            for launch, slots in zip(("inline", "processes"), lengths, strict=True):
                chosen = settings | {"run.warmup_slots": 0, "run.evaluation_slots": int(slots)}
                said = expected_cost(make_plan(nomaemu.load_scenario(scenario, chosen)), launch)
                words = {key: str(value).replace("False", "false") for key, value in chosen.items()}
                took = timed(
                    lambda w=words, s=scenario, m=launch: watched_run(s, w, "--launch", m)
                )[0]
                measured = f"{took:.0f} s, {took / said.seconds:.2f} × the estimate"
                yield f"{name}, {launch}", measured, "⅓ to 3 ×", 1 / 3 < took / said.seconds < 3


def shipped():
    for name in sorted(shipped_scenarios().keys() - {"icnn", "live-demo"}):
        plan = make_plan(nomaemu.load_scenario(name))
        said = expected_cost(plan, "processes").seconds + report_seconds(plan)
        with tempfile.TemporaryDirectory() as folder:
            command = [*NOMAEMU, "run", name, "--out", folder]
            took = timed(lambda c=command: subprocess.run(c, check=True, capture_output=True))[0]
        measured = f"{took:.0f} s with its report, {took / said:.2f} × the estimate"
        met = took <= 30 and 1 / 3 < took / said < 3
        yield f"`nomaemu run {name}`", measured, "30 s; ⅓ to 3 ×", met
