import re
import subprocess
import sys

import pytest
from support import ROOT, cli

COMMANDS = [
    "",
    "run",
    "solve",
    "check",
    "scenarios",
    "report",
    "sweep",
    "reproduce",
    "device",
    "keys",
    "trace",
]
TRACE = [f"trace {name}" for name in ("show", "stats", "diff", "pcap", "replay")]


@pytest.mark.parametrize("command", COMMANDS + TRACE)
def test_help_has_no_type_names_and_cuts_no_sentence(command):
    text = cli(*command.split(), "--help").output
    assert not re.findall(
        r"<(?:str|int|path|float)|\b(?:TEXT|INTEGER|FLOAT|RANGE)\b|[a-z]\.\.\.$|x[<>]=", text, re.M
    )


@pytest.mark.parametrize("name", ["noma-gain", "load", "protocols", "gateways"])
def test_check_takes_a_sweep_file(name):
    assert "a valid sweep of" in cli("check", ROOT / f"examples/{name}.toml").output


def test_check_names_the_point_of_a_sweep_that_cannot_run():
    outcome = cli("check", ROOT / "examples/load.toml", "--set", "axes.traffic.rate=[0.1, 2]")
    assert (outcome.exit_code, "traffic.rate = 2" in outcome.output) == (2, True)


def test_progress_shows_the_rate_and_the_load_while_a_run_learns(monkeypatch):
    monkeypatch.setattr("nomaemu.studies.progress._LOG_EVERY_S", 0)
    output = cli(
        "run", "hotspots", "--launch=inline", "--no-report", "--set=run.evaluation_slots=1"
    ).output
    assert re.search(r"learning at [\d.]+ bit/s, load [\d.]+", output)


def test_checking_a_scenario_does_not_load_the_compiler():
    command = [sys.executable, "-X", "importtime", "-m", "nomaemu", "check", "quickstart"]
    imported = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert "nomaemu.scenarios.plan" in imported
    assert "numba" not in imported
