import csv
import json
import os
import re
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from support import ROOT, cli, scenario, wait_until

import nomaemu
from nomaemu.scenarios.schema import PROTOCOLS
from nomaemu.studies.reproduce.experiments import CLASSICS, EXPERIMENTS
from nomaemu.studies.sweep.definition import load_sweep
from nomaemu.studies.sweep.executor import _check_workers
from nomaemu.studies.sweep.runner import SweepResult
from nomaemu.studies.sweep.task import run_point

SWEEP = """
replications = 4
[devices]
path = "sites.csv"
[base_stations]
count = 1
[run]
evaluation_slots = 2_000_000
[axes]
radio.sic_depth = [1, 2]
"base_stations.count" = [1, 2, 9]
"""


@pytest.fixture
def sweep():
    Path("sites.csv").write_text("x,y\n0,100\n300,0\n-200,50\n90,-400\n")
    Path("study.toml").write_text(SWEEP)
    return "study.toml"


def rows(path):
    with Path(path).open() as file:
        return list(csv.DictReader(file))


def finished(folder):
    return {path: path.stat().st_mtime_ns for path in Path(folder, "points").glob("*.json")}


@pytest.mark.slow
def test_a_sweep_resumes_and_is_the_same_on_a_cluster_that_loses_a_worker(sweep, start, tmp_path):
    first = start("sweep", sweep, "--out", "local", "--workers", 1)
    wait_until(lambda: finished("local"))
    first.process.send_signal(signal.SIGINT)
    assert first.finish() == 130
    kept = finished("local")
    assert 0 < len(kept) < 16
    assert start("sweep", sweep, "--out", "local").finish() == 1
    assert kept.items() <= finished("local").items()

    table = rows("local/results.csv")
    assert [row["status"] for row in table] == (["completed"] * 8 + ["failed"] * 4) * 2
    assert "k-means" in table[-1]["error"]
    assert [row["run_seed"] for row in table] == [row["run_seed"] for row in table[:4]] * 6
    assert len({row["run_seed"] for row in table}) == 4
    rates, mean = (
        [float(row["geometric_mean_rate"]) for row in table[:4]],
        rows("local/means.csv")[0],
    )
    expected = stats.t.interval(0.95, 3, np.mean(rates), stats.sem(rates))
    assert (float(mean["ci95_low"]), float(mean["ci95_high"])) == pytest.approx(expected)
    assert Path("local/plots/geometric_mean_rate.svg").exists()

    (tmp_path / "elsewhere").mkdir()
    dask = {"program": [sys.executable, "-m", "dask"], "cwd": tmp_path / "elsewhere"}
    quiet = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    card = tmp_path / "scheduler.json"
    start("scheduler", *quiet, "--port", 0, "--scheduler-file", card, **dask)
    address = json.loads(wait_until(lambda: card.exists() and card.read_text()))["address"]
    workers = [
        start("worker", address, *quiet, "--nthreads", 1, "--no-nanny", **dask) for _ in "ab"
    ]
    wait_until(lambda: all("Registered to" in worker.output for worker in workers))
    remote = start("sweep", sweep, "--out", "cluster", "--scheduler", address)
    wait_until(lambda: finished("cluster"))
    workers[0].kill()
    assert len(finished("cluster")) < 16
    assert remote.finish() == 1
    for name in ("results.csv", "means.csv"):
        assert Path("cluster", name).read_bytes() == Path("local", name).read_bytes()


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("axes.radio.sic_dept=[1]", "Did you mean 'sic_depth'"),
        ("axes.seed=3", "give a list"),
        ("axes.seed=[1, 1]", "repeats"),
        ("axes.solve=['best']", "one of optimum"),
        ("replications=0", "replications = 0"),
        ("replications=100000", "limit"),
        ("scenario=quickstat", "'quickstart'"),
        ("devices.path=gone.csv", "gone.csv"),
    ],
)
def test_a_bad_sweep_is_refused_before_it_starts(sweep, setting, words):
    outcome = cli("sweep", sweep, "--set", setting)
    assert (outcome.exit_code, words in outcome.output) == (2, True)
    assert not Path("runs").exists()


def test_labelled_levels_set_several_keys():
    Path("study.toml").write_text(
        'scenario = "quickstart"\n[[axes.kind]]\nlabel = "plain"\nradio.sic_depth = 1\n'
        '[[axes.kind]]\nlabel = "deep"\nradio.sic_depth = 3\naccess.order = 7\n'
    )
    plan = load_sweep(Path("study.toml"), {})
    scenarios = [plan.scenario(point) for point in plan.points()]
    assert [(s.radio.sic_depth, s.access.order) for s in scenarios] == [(1, 5), (3, 7)]


def _in_miniature(plan):
    """Runs a shipped sweep briefly, with a cheap controller standing in for the ICNN."""
    found = []
    for point in plan.points():
        if point.replication or point.labels.get("devices.seed", 1) > 1:
            continue
        point.settings.update({"access.max_slots": 12_000, "run.evaluation_slots": 30_000})
        point.settings["access.window_slots"] = 3000
        if point.settings.get("access.algorithm") == "icnn":
            point.settings["access.algorithm"] = "uniform"
        point.settings["devices.count"] = min(plan.scenario(point).devices.count, 16)
        outcome = run_point(plan.bundle(point), plan.keep, point.solve)
        assert outcome["status"] == "completed"
        found.append({**point.labels, "replication": 0, **outcome})
    return SweepResult(found, [], [])


@pytest.mark.parametrize(("index", "figures"), [(0, 3), (1, 1), (2, 2), (3, 1)])
@pytest.mark.slow
def test_each_experiment_draws_its_figures_and_table(index, figures):
    experiment = EXPERIMENTS[index]
    findings = {plan.name: _in_miniature(plan) for plan in experiment.sweeps(quick=True)}
    table = experiment.publish(findings, Path())
    assert len(list(Path("figures").glob("*.pdf"))) == figures
    assert table.count("\n| ") > 4


def test_the_classics_have_a_case_for_each_protocol_and_draw_their_table():
    cases, loads = CLASSICS.sweeps(quick=True)
    for sweep in (cases, loads):
        algorithms = {sweep.scenario(point).access.algorithm for point in sweep.points()}
        assert algorithms == {*PROTOCOLS, "fixed", "concurrent-br"}
    figures = dict.fromkeys(
        ("throughput", "mean_delay_slots", "mean_age_slots", "delivery_ratio"), 1.0
    )
    findings = {
        sweep.name: SweepResult([point.labels | figures for point in sweep.points()], [], [])
        for sweep in (cases, loads)
    }
    table = CLASSICS.publish(findings, Path())
    assert len(list(Path("figures").glob("*.pdf"))) == 2
    page = (ROOT / "docs/classics.md").read_text("utf-8")
    for row in re.findall(r"^\| `.*", table, re.M):
        setting, _, reference = row.partition(" | 1 | ")
        assert re.search(f"{re.escape(setting)} .* {re.escape(reference)}", page), row


@pytest.mark.slow
def test_a_point_that_kills_its_workers_fails_alone(start):
    Path("p.py").write_text(
        "import os, nomaemu\nclass P(nomaemu.Policy):\n    settled = True\n"
        "    def start(self):\n        if self.options['fatal']:\n            os._exit(1)\n"
    )
    Path("s.toml").write_text(
        'scenario = "quickstart"\naccess.algorithm = "p.py:P"\naxes.access.options.fatal = [1, '
        "0, 2]\n"
    )
    impatient = os.environ | {"DASK_DISTRIBUTED__DEPLOY__LOST_WORKER_TIMEOUT": "1ms"}
    assert start("sweep", "s.toml", "--out", "out", "--workers=1", env=impatient).finish() == 1
    assert [row["status"] for row in rows("out/results.csv")] == ["failed", "completed", "failed"]


def test_the_version_check_sends_no_code_and_names_the_worker():
    class Client:
        def run(self, function, *arguments, on_error):
            assert function.__module__ == "importlib.metadata"
            return {"tcp://far": ModuleNotFoundError()}

    with pytest.raises(nomaemu.ScenarioError, match="tcp://far has nomaemu missing"):
        _check_workers(Client())


@pytest.mark.slow
def test_a_sweep_of_solve_alone_shows_its_preparation_and_gives_exact_figures():
    Path("s.toml").write_text('scenario = "hotspots"\naxes.solve = ["optimum", "shared"]\n')
    outcome = cli("sweep", "s.toml", "--out", "out", "--workers=1")
    assert "preparing s" in outcome.output
    assert "warning" not in outcome.output
    best, shared = rows("out/results.csv")
    expected = nomaemu.solve(scenario("hotspots", seed=int(best["run_seed"])), "shared")
    assert (float(best["score"]), float(shared["score"])) == (1, expected.summary["score"])


@pytest.mark.slow
def test_a_sweep_passes_on_each_kind_of_warning_once():
    radio = {"path_loss": "hata", "frequency_mhz": 868}
    with pytest.warns(UserWarning, match="in 2 run.*hata.*outside its range") as heard:
        found = nomaemu.sweep(
            scenario(radio=radio), {"devices.count": [3, 9]}, solve=True, workers=1
        )
    assert len(heard) == len(found.warnings) == 1
    assert "warnings" not in found.rows[0]
