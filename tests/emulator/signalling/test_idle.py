"""Idle time costs nothing, and a run says what it will cost."""

from pathlib import Path

import pytest
from support import cli, scenario, tables

import nomaemu
from nomaemu.emulator.estimate import expected_cost
from nomaemu.scenarios.plan import make_plan


def logged(rows, **settings):
    Path("log.csv").write_text("device,slot\n" + "".join(f"{d},{slot}\n" for d, slot in rows))
    return scenario(access={}, devices__count=5, traffic__path="log.csv", **settings)


def messages(folder):
    return sum(1 for _ in nomaemu.read_trace(folder))


class WaitsForFeedback(nomaemu.Protocol):
    told = False

    def learn(self, feedback):
        self.told = self.queue > 0

    def next_attempt(self, slot):
        return slot if self.told else None


TEN_YEARS = 31_557_600_000


@pytest.mark.parametrize("algorithm", ["concurrent-br", "fixed", "backoff", WaitsForFeedback])
def test_ten_idle_years_take_few_messages(algorithm):
    study = logged([(0, 0), (1, TEN_YEARS // 2), (2, TEN_YEARS)], access__algorithm=algorithm)
    summary = nomaemu.run(study, out="run").summary
    assert (summary["offered"], summary["delivered"]) == (3, 3)
    assert summary["mean_delay_slots"] < 600
    assert messages("run") < 2000


def test_a_device_that_starts_almost_silent_still_gets_feedback_in_time():
    study = logged([(0, 0), (1, 10**8)], access__initial_p=1e-8)
    assert nomaemu.run(study).summary["delay_p99_slots"] < 1000


@pytest.mark.filterwarnings("ignore")
def test_windows_end_in_the_same_slots_in_every_launch_mode():
    rows = [(n % 5, n * n * 1000) for n in range(60)] + [(n % 5, 10**6) for n in range(40)]
    events = [{"kind": "fail", "slot": 512 * 900, "station": 0}]
    study = logged(rows, events=events, run__warmup_slots=0, feedback={"delay_slots": 512})
    for launch in ("inline", "processes"):
        nomaemu.run(study, launch=launch, out=launch)
    assert tables("inline") == tables("processes")
    assert cli("trace", "diff", "inline", "processes").output.startswith("identical")


def test_a_scenario_of_an_earlier_format_keeps_its_idle_windows():
    text = "devices.count = 5\nbase_stations.count = 1\ntraffic.rate = 1e-5\n"
    for name, version in (("old", "format_version = 2\n"), ("new", "")):
        Path(f"{name}.toml").write_text(version + text + "run.evaluation_slots = 200_000")
        nomaemu.run(f"{name}.toml", out=name)
    assert messages("old") > 5 * messages("new")


def test_the_estimate_follows_the_launch_mode_and_ignores_idle_time():
    plan = make_plan(scenario("sensors", run__evaluation_slots=10**6))
    assert expected_cost(plan, "processes").seconds > 20 * expected_cost(plan, "inline").seconds
    idle = expected_cost(make_plan(logged([(0, 0), (1, TEN_YEARS)])), "processes")
    assert idle.seconds < 10
    assert idle.control_bytes < 1e6


def test_a_long_run_is_told_how_to_be_quick():
    assert "--launch inline" in cli("check", "sensors").output
    assert "note:" not in cli("check", "sensors", "--launch=inline").output
    assert "note:" not in cli("check", "quickstart").output
    Path("mine.py").write_text(
        "from nomaemu.agents.protocols.backoff import Backoff\nclass Mine(Backoff): pass\n"
    )
    own = "check", "mesh-m4", "--launch=inline", "--set=access.algorithm=mine.py:Mine"
    assert "class Mine(Protocol, compiled=True)" in cli(*own).output


def test_a_class_is_a_protocol_by_what_it_is_and_not_by_its_text():
    Path("mine.py").write_text(
        "from nomaemu import Policy\nfrom nomaemu.agents.protocols.backoff import Backoff\n"
        "class Inherits(Backoff): pass\nclass Talks(Policy): 'It has no def next_attempt.'\n"
    )
    slots = {
        name: make_plan(scenario(access={"algorithm": name})).timing.evaluation_slots
        for name in ("mine.py:Inherits", "backoff", "mine.py:Talks", "fixed")
    }
    assert slots["mine.py:Inherits"] == slots["backoff"] < slots["mine.py:Talks"] == slots["fixed"]
