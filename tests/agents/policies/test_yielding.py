"""The default learner with traffic: it sends at once, and yields when a packet fails."""

import numpy as np
import pytest
from support import cell, scenario, tables

import nomaemu
from nomaemu.agents.protocols.persistent import Persistent


def loaded(devices, rate, algorithm="concurrent-br", **settings):
    settings = {"traffic__rate": rate, "run__warmup_slots": 5000} | settings
    return cell(devices, algorithm, 20_000, **settings)


@pytest.mark.parametrize(("failures", "p"), [(0, 1), (1, 1), (3, 1 / 4), (7, 1 / 16), (99, 1 / 50)])
def test_p_falls_with_the_square_of_the_attempts_down_to_its_least(failures, p):
    sender = Persistent()
    sender.restart(1.0, 1 / 50, 2.0, 1, 2)
    sender.failures, count = failures, 4000
    waits = [sender.next_attempt(0) for _ in range(count)]
    assert abs(np.mean(waits) - (1 - p) / p) <= 4 * np.sqrt((1 - p) / count) / p


@pytest.mark.parametrize(("devices", "rate", "best_p"), [(10, 0.024, 0.2), (60, 0.0048, 0.06)])
def test_it_is_quicker_than_the_best_shared_p_on_the_collision_channel(devices, rate, best_p):
    for seed in (1, 2, 3):
        ours = nomaemu.run(loaded(devices, rate, seed=seed)).summary
        fixed = nomaemu.run(loaded(devices, rate, "fixed", seed=seed, access__initial_p=best_p))
        assert ours["delivery_ratio"] > 0.99
        assert ours["mean_delay_slots"] < fixed.summary["mean_delay_slots"]


def test_it_does_not_yield_where_the_receiver_resolves_collisions():
    study = loaded(10, 0.08, radio__receiver="sic")
    ours = nomaemu.run(study).summary
    eager = nomaemu.run(scenario(study, access={"algorithm": "fixed", "initial_p": 1})).summary
    assert ours["mean_delay_slots"] <= eager["mean_delay_slots"] + eager["mean_delay_slots_stderr"]


def test_a_storm_clears_at_nearly_the_channels_capacity():
    events = [{"kind": "burst", "slot": 6000}]
    burst = nomaemu.run(loaded(200, 0, events=events)).summary["bursts"][0]
    assert burst["delivered"] == 200
    assert burst["cleared_after_s"] / 0.01 < 4 * 200 * np.e


@pytest.mark.parametrize("receiver", ["sic", "collision"])
def test_overloaded_devices_find_the_optimum(receiver):
    result = nomaemu.run(loaded(12, 0.9, radio__receiver=receiver, run__warmup_slots=16_000))
    assert result.summary["score"] >= 0.99


@pytest.mark.parametrize("delay", [0, 3])
def test_going_into_overload_and_out_gives_the_same_bytes_in_every_mode(delay):
    events = [{"kind": "burst", "slot": 500, "packets": 40}]
    study = loaded(6, 0.02, events=events, run={"warmup_slots": 0, "evaluation_slots": 5000})
    study = scenario(study, traffic__ack_delay_slots=delay)
    result = nomaemu.run(study, out="loop", trace="off")
    nomaemu.run(study, out="messages", trace="full")
    nomaemu.run(scenario(study, run__slots_per_message=50), out="processes", launch="processes")
    assert result.summary["bursts"][0]["delivered"] == 240
    assert tables("loop") == tables("messages") == tables("processes")
