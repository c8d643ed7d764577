"""What a live run leaves behind is an ordinary scenario, for every command."""

import json
from pathlib import Path

import pytest
from support import cli, scenario, tables

import nomaemu
from nomaemu import ScenarioError
from nomaemu.emulator.checks import prepare

STOP_AT = '--set=events=[{{kind="stop", slot={}}}]'
PACKETS = ["live-demo", "--set=run.pace=0", "--set=run.warmup_s=5", "--set=run.packet_log=true"]
CONTROLLER = ["quickstart", "--set=access.algorithm=uniform", "--set=access.window_slots=100"]


@pytest.mark.parametrize("slot", [0, 1, 500, 700])
@pytest.mark.parametrize("words", [["quickstart"], PACKETS, CONTROLLER], ids=lambda w: w[-1][-20:])
def test_a_run_may_stop_in_any_phase(words, slot):
    ran = cli("run", *words, STOP_AT.format(slot), "--launch=inline", "--out=out", "--no-report")
    summary = json.loads(Path("out/summary.json").read_text())
    assert (ran.exit_code, summary["status"], summary["stopped"]) == (0, "completed", True)
    assert ("stopped before its evaluation" in ran.output) != (words == PACKETS and slot > 500)


@pytest.mark.slow
@pytest.mark.parametrize("slot", [0, 300])
@pytest.mark.parametrize("words", [["quickstart"], PACKETS], ids=["saturated", "packets"])
def test_a_stopped_run_has_a_report(words, slot):
    assert cli("run", *words, STOP_AT.format(slot), "--launch=inline", "--out=out").exit_code == 0
    assert "stopped before its evaluation" in Path("out/report.html").read_text()


def test_devices_learn_again_after_a_live_event_in_the_evaluation():
    plain = nomaemu.run(chosen := scenario(run__evaluation_slots=200_000))
    slot = plain.summary["learning_slots"] + 1000
    fail = {"kind": "fail", "station": 0, "slot": slot, "live": True}
    result = nomaemu.run(changed := scenario(chosen, events=[fail]))
    assert result.summary["learning_slots"] > slot
    assert result.summary["evaluation_slots"] == 200_000
    assert result.summary["score"] > 0.99
    assert nomaemu.solve(changed).base_stations["status"][0] != "ok"


def test_a_network_may_lose_every_station_live():
    fails = [{"kind": "fail", "station": n, "slot": 50, "live": True} for n in range(2)]
    chosen = scenario(base_stations__count=2, access__max_slots=2000, events=fails)
    result = nomaemu.run(scenario(chosen, run__evaluation_slots=100))
    assert not result.rate.any()


def test_a_controller_takes_no_live_event_but_a_stop():
    fail = {"kind": "fail", "station": 0, "slot": 9, "live": True}
    with pytest.raises(ScenarioError, match="takes no live event"):
        nomaemu.run(scenario(access__algorithm="cobyla", access__classes=2, events=[fail]))


def test_an_environment_refuses_live_events():
    with pytest.raises(ScenarioError, match="cannot repeat a live run"):
        nomaemu.vector_env(scenario(events=[{"kind": "stop", "slot": 9}]), copies=1)


def with_packets(text):
    Path("given.csv").write_text(text, newline="")
    settings = {"run__pace": 0, "run__duration_s": 5, "traffic__interval_s": 1e15}
    return scenario("live-demo", run__live_packets="given.csv", **settings)


def test_saved_packets_travel_with_the_run_directory():
    result = nomaemu.run(with_packets("device,slot,data\r\n3,7,0x00ff\r\n\r\n3,7,0x\r\n"), out="a")
    assert result.devices["offered"][3] == result.summary["offered"] == 2
    Path("given.csv").unlink()
    nomaemu.run("a", out="b")
    assert tables("b") == tables("a")


@pytest.mark.parametrize(
    "text",
    ["sep=;\nDevice;Slot;Data\n3;7;0xAB\n", "data\t note\t slot\t device\n0xab\t\t 7\t 3\n"],
)
def test_packets_that_a_spreadsheet_has_saved_are_the_same(text):
    assert prepare(with_packets(text), "inline")[0].live_packets == [(7, 3, b"\xab")]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("device,time\n", "line 1: the header"),
        ("device,slot,data\n3,7\n", "line 2: a row needs"),
        ("device,slot,data\nx,7,0x\n", "no device with traffic has the id 'x'"),
        ("device,slot,data\n3,-7,0x\n", "whole number"),
        ("device,slot,data\n3,7,ff\n", "must be 0x"),
        ("device,slot,data\n3,7,0xzz\n", "hexadecimal"),
    ],
)
def test_damaged_packets_are_refused_by_line(text, cause):
    with pytest.raises(ScenarioError, match=cause):
        nomaemu.run(with_packets(text))
