"""Many cells: a signal is faded only near its sender, and a device learns only from there."""

import numpy as np
import pytest
from support import SIGMAS, cli, fixed, scenario, tables

import nomaemu
from nomaemu.emulator.checks import prepare
from nomaemu.scenarios.links import topology as topology_module

TOWN = {
    "devices__count": 320,
    "devices__clusters": 16,
    "devices__side_m": 3000,
    "base_stations__count": 40,
}


def town(**settings):
    return scenario("city", **TOWN | settings)


def assert_close_to(run, exact):
    often = exact.devices["throughput"] * run.summary["evaluation_slots"] > 400
    errors, noise = (run.rate / exact.rate - 1)[often], (run.rate_stderr / exact.rate)[often]
    assert (np.abs(errors) < 0.02 + SIGMAS * noise).all()
    assert abs(errors.mean()) < 0.003 + SIGMAS * np.linalg.norm(noise) / len(noise)


@pytest.mark.parametrize(
    "radio",
    [
        {"path_loss_exponent": 2.5},
        {"path_loss_exponent": 4, "shadowing_db": 6},
        {"path_loss_exponent": 3, "channels": 2},
    ],
)
@pytest.mark.slow
def test_auto_is_close_to_the_exact_rates(radio):
    tested = town(radio=radio, **fixed(0.12, 60_000))
    run = nomaemu.run(tested)
    assert run.summary["neighbours"] == "auto"
    assert run.summary["mean_neighbours"] < 32
    assert_close_to(run, nomaemu.solve(tested, "initial"))


def test_a_city_too_large_for_a_table_of_links_gives_the_same_rates(monkeypatch):
    tested = town(**fixed(0.12, 60_000))
    exact = nomaemu.solve(tested, "initial")
    monkeypatch.setattr(topology_module, "MAX_LINKS", 0)
    monkeypatch.setattr(topology_module, "_SURVEYED_CELLS", 25)
    monkeypatch.setattr("nomaemu.emulator.scoring.obstacle", lambda plan: "it is not needed")
    assert_close_to(nomaemu.run(tested), exact)


def test_the_far_field_follows_the_load_and_is_never_dropped():
    traffic = {"arrivals": "bernoulli", "rate": 0.1, "acknowledged": False}
    run = nomaemu.run(town(radio__neighbours=8, traffic=traffic, **fixed(1, 20_000)))
    exact = nomaemu.solve(town(), 0.1)
    assert run.summary["mean_neighbours"] == 8
    assert run.summary["sum_rate"] == pytest.approx(exact.summary["sum_rate"], rel=0.01)


@pytest.mark.parametrize("start", [1, 1e-6])
@pytest.mark.slow
def test_local_learning_survives_any_start_an_outage_and_losses(start):
    events = [
        {"kind": "fail", "slot": 9000, "station": 7},
        {"kind": "leave", "slot": 12_000, "count": 50},
    ]
    settings = {"access__initial_p": start, "feedback__loss": 0.2, "run__evaluation_slots": 1}
    result = nomaemu.run(town(events=events, **settings), out="run")
    assert result.converged
    assert result.summary["score"] > 0.99
    assert (
        np.median([r.message.served for r in nomaemu.read_trace("run") if r.type == "Feedback"])
        < 150
    )


@pytest.mark.parametrize(
    "more",
    [{}, {"traffic__rate": 0.01, "radio__channels": 2}, {"access__algorithm": "sequential-br"}],
)
def test_launch_mode_and_batching_change_no_byte(more):
    settings = {
        "access__max_slots": 700,
        "run__evaluation_slots": 600,
        "events": [{"kind": "fail", "slot": 333, "station": 2}],
    }
    settings |= {"devices__count": 80, "run__stations_per_process": 25} | more
    nomaemu.run(town(**settings), out="one")
    nomaemu.run(town(**settings, run__slots_per_message=37), out="other", launch="processes")
    assert tables("one") == tables("other")


def test_auto_is_all_up_to_32_stations_and_in_format_1():
    def used(**settings):
        return prepare(town(**settings), "inline")[0].terrain.radio.neighbours

    assert [used(base_stations__count=count) for count in (32, 33)] == ["all", "auto"]
    old = nomaemu.build_scenario(
        format_version=1, devices={"count": 99}, base_stations={"count": 40}
    )
    assert old.radio.neighbours == "all"
    output = cli("check", "city").output
    assert all(words in output for words in ("auto: a signal is faded at", "MB of memory"))
