"""A local launch: a process for each node, and how it ends."""

import csv
import os
import signal
from pathlib import Path

import psutil
import pytest
from support import alive, tables, wait_until

import nomaemu
from nomaemu.transport.machine import usable_cores

ENDLESS = [
    "--no-report",
    "--set=devices.count=3",
    "--set=run.deadline_s=2",
    "--set=run.pace=20000",
    '--set=access={algorithm="uniform", max_evaluations=1000, window_slots=1000000}',
]
ROLES = ["device/1", "basestation/1", "controller"]


def running(start, *more):
    """Starts a run that lasts, and returns it and its nodes' pids after its first window."""
    run = start("run", "quickstart", "--out", "run", *ENDLESS, *more)
    wait_until(Path("run/samples.csv").exists)
    return run, node_pids()


def node_pids():
    with Path("run/nodes.csv").open() as file:
        return {row["node"]: int(row["pid"]) for row in csv.DictReader(file)}


@pytest.mark.parametrize("victim", ROLES)
@pytest.mark.parametrize(
    ("blow", "words"), [(signal.SIGKILL, "killed"), (signal.SIGSTOP, "silent")]
)
@pytest.mark.slow
def test_a_killed_or_frozen_node_is_named(start, victim, blow, words):
    run, pids = running(start)
    assert len(set(pids.values())) == 6
    os.kill(pids[victim], blow)
    assert run.finish(20) == 1
    result = nomaemu.load_result("run")
    assert result.summary["status"] == "failed"
    assert result.summary["reason"].startswith(f"{victim} (pid {pids[victim]}")
    assert words in run.output
    assert (result.rate > 0).all()
    assert not any(map(alive, pids.values()))


@pytest.mark.parametrize("victim", ROLES)
@pytest.mark.slow
def test_a_run_can_carry_on_without_a_node(start, victim):
    short = "--set=access.max_evaluations=4"
    run, pids = running(start, "--set=run.on_node_loss=continue", short)
    os.kill(pids[victim], signal.SIGKILL)
    assert run.finish() == 0
    result = nomaemu.load_result("run")
    assert result.summary["lost_nodes"] == [victim]
    assert result.geometric_mean_rate > 0
    assert victim in "".join(result.history["event"])
    assert (result.devices["status"][1] == "absent") == (victim == "device/1")
    assert ("1" in result.devices["base_station"]) == (victim != "basestation/1")


@pytest.mark.slow
@pytest.mark.parametrize("blow", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_run_keeps_its_results(start, blow):
    run, pids = running(start)
    os.killpg(run.process.pid, blow)
    assert run.finish(20) == 130
    result = nomaemu.load_result("run")
    assert (result.summary["status"], result.converged) == ("interrupted", False)
    assert len(result.history["slot"]) >= 1
    assert not any(map(alive, pids.values()))


@pytest.mark.slow
def test_nothing_outlives_a_killed_emulator(start):
    run, pids = running(start)
    os.kill(pids["device/0"], signal.SIGSTOP)
    run.process.kill()
    wait_until(lambda: not any(map(alive, pids.values())), 20)
    assert any(record.type == "Report" for record in nomaemu.read_trace("run"))


@pytest.mark.slow
def test_two_runs_at_once_do_not_collide(start):
    runs = [start("run", "quickstart", "--no-report") for _ in range(2)]
    assert [run.finish() for run in runs] == [0, 0]
    one, other = Path("runs").iterdir()
    assert tables(one) == tables(other)


def test_a_live_run_cannot_be_overwritten(start):
    running(start)
    with pytest.raises(nomaemu.ScenarioError, match="another run is writing"):
        nomaemu.run("quickstart", out="run", overwrite=True)


@pytest.mark.slow
def test_a_station_lost_in_the_evaluation_leaves_p_out_of_date(start):
    settings = ["--set=run.on_node_loss=continue", "--set=run.pace=5000", "--no-report"]
    run = start(
        "run", "quickstart", "--out", "run", "--set=access.algorithm=concurrent-br", *settings
    )
    wait_until(lambda: "evaluating" in run.output)
    os.kill(node_pids()["basestation/1"], signal.SIGKILL)
    assert run.finish() == 0
    summary = nomaemu.load_result("run").summary
    assert (summary["converged"], summary["learning"]) == (False, "outdated")


@pytest.mark.parametrize(("role", "status"), [("controller", 0), ("device/0", 1)])
@pytest.mark.slow
def test_an_interrupted_host_is_the_loss_of_its_nodes(start, role, status):
    run, pids = running(start, "--set=run.on_node_loss=continue")
    psutil.Process(pids[role]).parent().send_signal(signal.SIGINT)
    assert run.finish() == status
    assert role in nomaemu.load_result("run").summary["lost_nodes"]
    assert not any(map(alive, pids.values()))


def test_the_cores_counted_are_those_allowed():
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        assert usable_cores() == 1
    finally:
        os.sched_setaffinity(0, allowed)
