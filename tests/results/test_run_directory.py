import csv
import errno
import json
import os
import re
import resource
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from support import NOMAEMU, cli, fixed, network, scenario, tables

import nomaemu

BRIEF = ["--launch", "inline", "--no-report", "--set", "run.evaluation_slots=1000"]
TRICKY = ["007", "=1+1", "-5", "@a", "'=b", 'q"uote,', "<b>é$x$</b>"]


def test_it_holds_what_outside_scripts_rely_on():
    outcome = cli("run", "quickstart", "--seed", 7, *BRIEF)
    (folder,) = Path("runs").iterdir()
    summary = json.loads((folder / "summary.json").read_text())
    assert outcome.exit_code == 0
    assert "bit/s" in outcome.stdout
    assert summary.items() >= {"format_version": 4, "status": "completed", "seed": 7}.items()
    assert summary.keys() >= {
        "converged",
        "sum_rate",
        "jain_index",
        "learning_slots",
        "wall_seconds",
    }
    devices, history, stations = (table.decode() for table in tables(folder))
    assert devices.startswith("id,x_m,y_m,base_station,p,rate,rate_stderr,")
    assert history.startswith("slot,geometric_mean_rate,sum_p,")
    assert stations.startswith("id,x_m,y_m,idle,decoded_1,decoded_2,lost,")
    rate = nomaemu.load_result(folder).rate
    assert summary["geometric_mean_rate"] == pytest.approx(np.exp(np.log(rate).mean()))
    assert summary["jain_index"] == pytest.approx(rate.mean() ** 2 / np.square(rate).mean())


def test_its_scenario_repeats_the_run_without_the_original_files():
    Path("site").mkdir()
    Path("site/a.csv").write_text("id,lat,lon\na,50.001,8\nb,50,8.002\nc,50.003,8.001\n")
    nomaemu.run(scenario(devices={"path": "site/a.csv"}), out="first")
    shutil.rmtree("site")
    Path("first").rename("moved")
    nomaemu.run("moved/scenario.toml", out="second")
    assert tables("moved") == tables("second")
    nomaemu.run("moved", out="moved", overwrite=True)
    assert tables("moved") == tables("second")


def test_nothing_is_overwritten_unasked():
    assert cli("run", "quickstart", "--out", "run", *BRIEF).exit_code == 0
    before = tables("run")
    again = cli("run", "quickstart", "--out", "run", "--seed", 2, *BRIEF)
    assert (again.exit_code, tables("run")) == (2, before)
    assert "--overwrite" in again.output
    Path("run/notes.txt").write_text("mine")
    assert (
        cli("run", "quickstart", "--out", "run", "--seed", 2, "--overwrite", *BRIEF).exit_code == 0
    )
    assert tables("run") != before
    assert Path("run/notes.txt").read_text() == "mine"


def test_a_users_own_folder_is_never_taken_for_a_run():
    Path("devices.csv").write_text("mine")
    assert cli("run", "quickstart", "--out", ".", "--overwrite", *BRIEF).exit_code == 2
    assert cli("run", "quickstart", "--out", "devices.csv", *BRIEF).exit_code == 2
    assert Path("devices.csv").read_text() == "mine"


def test_ids_stay_text_and_come_back_as_typed():
    nomaemu.run(scenario(devices={"count": 7, "ids": TRICKY}, **fixed(0.2, 100)), out="run")
    with Path("run/devices.csv").open(encoding="utf-8") as file:
        written = [row["id"] for row in csv.DictReader(file)]
    assert written[:4] == ["007", "'=1+1", "-5", "'@a"]
    assert nomaemu.load_result("run").devices["id"].tolist() == TRICKY
    again = nomaemu.run(scenario(devices={"path": "run/devices.csv"}, **fixed(0.2, 100)))
    assert again.devices["id"].tolist() == TRICKY


def test_error_bars_match_the_scatter_between_seeds():
    runs = [nomaemu.run(scenario(seed=s, devices__seed=1, **fixed(0.1, 20_000))) for s in range(60)]
    rates = np.array([run.rate for run in runs])
    ratio = np.mean(
        rates.var(axis=0, ddof=1) / np.mean([run.rate_stderr**2 for run in runs], axis=0)
    )
    assert abs(ratio - 1) < 4 * np.sqrt(2 / 59 / 16)


@pytest.mark.parametrize("p", [0.1, 0.5, 1.0])
@pytest.mark.slow
def test_the_summarys_error_bars_match_the_scatter_between_seeds(p):
    devices = [(60, 0), (0, 70), (-80, 0), (50, 50), (400, 60), (460, 0)]
    summaries = [
        nomaemu.run(network(devices, [(0, 0), (400, 0)], seed=seed, **fixed(p, 4000))).summary
        for seed in range(150)
    ]
    for name in ("geometric_mean_rate", "sum_rate", "jain_index"):
        stated = np.mean([summary[f"{name}_stderr"] for summary in summaries])
        # The scatter of 150 runs is itself good to 5.8 %, so these bounds are 3.5 errors wide.
        assert 0.8 < np.std([summary[name] for summary in summaries], ddof=1) / stated < 1.25


@pytest.mark.slow
def test_jains_error_holds_at_its_peak_where_the_slope_is_only_noise():
    ring = [(100 * np.cos(turn), 100 * np.sin(turn)) for turn in np.arange(12) * np.pi / 6]
    runs = [nomaemu.run(network(ring, seed=seed, **fixed(0.1, 4000))) for seed in range(150)]
    stated = np.mean([run.summary["jain_index_stderr"] for run in runs])
    assert 0.8 < np.std([run.summary["jain_index"] for run in runs], ddof=1) / stated < 1.25


def test_overwriting_deletes_only_what_nomaemu_wrote():
    Path("a.csv").write_text("x,y\n0,100\n300,0\n")
    Path("b.csv").write_text("x,y\n0,50\n30,0\n")
    nomaemu.run(scenario(devices={"path": "a.csv"}, **fixed(0.2, 10)), out="run")
    Path("run/figures").mkdir()
    Path("run/figures/map.svg").write_text("an old figure")
    mine = [Path("run/figures/mine.svg"), Path("run/inputs/mine.csv"), Path("run/inputs/b.csv")]
    for path in mine:
        path.write_text("mine")
    again = scenario(devices={"path": "b.csv"}, **fixed(0.2, 10))
    nomaemu.run(again, out="run", overwrite=True)
    assert [path.read_text() for path in mine] == ["mine"] * 3
    assert not any(Path("run", name).exists() for name in ("figures/map.svg", "inputs/a.csv"))
    assert nomaemu.run("run").devices["y_m"].tolist() == [50, 0]


def test_a_trace_that_fills_the_disk_is_given_up_and_the_results_are_kept(start):
    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (1 << 20, 1 << 20))

    brief = ["run", "quickstart", "--launch", "inline", "--no-report", "--out"]
    assert cli(*brief, "whole").exit_code == 0
    run = start(*brief, "run", "--trace", "full", preexec_fn=small_disk)
    assert run.finish() == 0
    assert "the trace was given up" in run.output
    assert "the trace was given up" in nomaemu.load_result("run").summary["warnings"][0]
    assert tables("run") == tables("whole")
    assert not Path("run/trace.bin").exists()


def test_the_trace_makes_room_for_tables_that_do_not_fit(monkeypatch):
    write_bytes = Path.write_bytes

    def on_a_full_disk(path, content):
        if Path("run/trace.bin").exists():
            raise OSError(errno.ENOSPC, "No space left on device")
        return write_bytes(path, content)

    monkeypatch.setattr(Path, "write_bytes", on_a_full_disk)
    with pytest.warns(UserWarning, match="the trace was given up"):
        nomaemu.run(scenario(**fixed(0.1, 100)), out="run")
    assert nomaemu.load_result("run").summary["status"] == "completed"


@pytest.mark.parametrize("command", [["run", "s.toml"], ["sweep", "s.toml", "--workers=1"]])
@pytest.mark.slow
def test_work_goes_on_when_nobody_reads_its_output(command):
    Path("loud.py").write_text(
        "import nomaemu\nclass Loud(nomaemu.Policy):\n    settled = True\n"
        "    def start(self):\n        print('here', flush=True)\n"
    )
    Path("s.toml").write_text(
        'devices.count = 2\nbase_stations.count = 1\naccess.algorithm = "loud.py:Loud"\n'
    )
    reader, writer = os.pipe()
    os.close(reader)
    words = [*NOMAEMU, *command, "--out", "out"]
    assert subprocess.run(words, stdout=writer, stderr=writer, timeout=90).returncode == 0
    os.close(writer)
    assert (
        "completed"
        in Path("out", "summary.json" if "run" in command else "results.csv").read_text()
    )


def test_very_long_runs_and_very_large_traces_are_warned_of():
    assert "warning" not in cli("check", "mesh-m4", "--trace", "full").output
    output = cli(
        "check", "mesh-m4", "--set=run.evaluation_slots=1000000000000", "--trace=full"
    ).output
    assert re.search(r"may take about \d+ hours", output)
    assert re.search(r"trace may grow to about [\d,]+ GB", output)
    assert "Raise run.pace" in cli("check", "quickstart", "--set=run.pace=1").output


def test_the_public_api_is_small_and_explicit():
    assert all(getattr(nomaemu, name).__doc__ for name in nomaemu.__all__)
    names = """
        Attempt Feedback Link Policy Protocol Result RunError Scenario ScenarioError TraceError
        as_protocol build_scenario load_result load_scenario parallel_env read_trace run solve
        sweep vector_env
    """
    assert sorted(nomaemu.__all__) == names.split()
