"""Events, impaired feedback and pacing."""

import time

import numpy as np
import pytest
from support import SIGMAS, assert_rates, fixed, network, scenario

import nomaemu
from nomaemu.emulator.signalling.feedback import quantise


@pytest.mark.parametrize("name", ["tracking-doubling", "tracking-halving", "tracking-outage"])
def test_tracking_recovers_within_1000_slots_a_device(name):
    result = nomaemu.run(name)
    event = result.summary["events"][0]
    present = np.count_nonzero(result.devices["status"] == "ok")
    assert result.summary["learning_slots"] - event["slot"] <= 1000 * present
    (row,) = np.flatnonzero(result.history["event"] == event["event"])
    assert result.history["start_slot"][row] <= event["slot"] < result.history["slot"][row]
    assert result.summary["score"] >= 0.98


@pytest.mark.parametrize(
    "algorithm", ["concurrent-br", pytest.param("sequential-br", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("feedback", [{"loss": 0.2}, {"bits": 8}, {"delay_slots": 5000}])
def test_learning_survives_poor_feedback(feedback, algorithm):
    result = nomaemu.run(scenario("hotspots", feedback=feedback, access__algorithm=algorithm))
    assert result.converged
    assert result.summary["score"] >= 0.99


def test_feedback_is_really_lost_late_and_rounded():
    feedback = {"loss": 0.3, "delay_slots": 7, "bits": 2}
    access = {"window_slots": 200, "max_slots": 20_001, "tolerance": 0}
    nomaemu.run(scenario(access=access, feedback=feedback, run__evaluation_slots=1), out="run")
    heard = [record for record in nomaemu.read_trace("run") if record.type == "Feedback"]
    sent = 99 * 16
    assert abs(len(heard) - 0.7 * sent) < SIGMAS * np.sqrt(sent * 0.7 * 0.3)
    assert {record.slot - record.message.end for record in heard} == {7}
    assert max(len(set(record.message.y)) for record in heard) <= 4


def test_rounding_is_unbiased():
    values = np.array([0.0, 1.0, *[0.3] * 100_000])
    rounded = quantise(values, 1, np.random.default_rng(1).random(len(values)))[2:]
    assert set(rounded) == {0, 1}
    assert abs(rounded.mean() - 0.3) < SIGMAS * np.sqrt(0.3 * 0.7 / len(rounded))


def test_without_any_feedback_nothing_converges():
    assert not nomaemu.run(scenario(access={"max_slots": 20_000}, feedback={"loss": 1})).converged


def test_after_its_events_a_network_is_the_one_they_describe():
    events = [
        {"kind": "fail", "slot": 100, "station": 1},
        {"kind": "move", "time_s": 2.0, "devices": [0], "to": [450, 0]},
        {"kind": "move", "slot": 300, "devices": [1], "by": [0, 70]},
        {"kind": "leave", "slot": 4000, "devices": [2]},
        {"kind": "join", "slot": 4000, "devices": [3]},
        {"kind": "restore", "slot": 4500, "station": 1},
    ]
    stations, tables = [(0, 0), (500, 0)], fixed(0.4, 300_000)
    changed = nomaemu.run(
        network([(50, 0), (90, 0), (9, 9), (0, 200)], stations, events=events, **tables)
    )
    static = nomaemu.run(network([(450, 0), (90, 70), (0, 200)], stations, **tables))
    devices = changed.devices
    assert devices["base_station"].tolist() == ["1", "0", "0", "0"]
    assert devices["status"].tolist() == ["ok", "ok", "absent", "ok"]
    assert devices["measured_from_slot"].tolist() == [4500, 4500, 1600, 4500]
    assert devices["measured_to_slot"].tolist() == [304_500, 304_500, 3200, 304_500]
    assert_rates(static, changed.rate[[0, 1, 3]], changed.rate_stderr[[0, 1, 3]])
    assert [event["slot"] for event in changed.summary["events"]] == [
        100,
        200,
        300,
        4000,
        4000,
        4500,
    ]


@pytest.mark.parametrize("algorithm", ["concurrent-br", "sequential-br"])
def test_learning_outlasts_the_last_event_even_a_blackout(algorithm):
    events = [
        {"kind": kind, "slot": slot, "station": s}
        for kind, slot in (("fail", 9000), ("restore", 600_000))
        for s in (0, 1)
    ]
    result = nomaemu.run(scenario(access={"algorithm": algorithm}, events=events))
    assert result.converged
    assert result.summary["score"] >= 0.99


@pytest.mark.parametrize("pace", [None, 1e6])
def test_only_a_run_that_must_not_pause_loads_the_loops_it_may_not_need(pace):
    from nomaemu.kernels.compiled import _ON_DEMAND

    for loop in _ON_DEMAND:
        loop.cache_clear()
    run = {"evaluation_slots": 10} | ({"pace": pace} if pace else {})
    nomaemu.run(scenario(access={"algorithm": "fixed"}, run=run))
    assert {loop.cache_info().currsize for loop in _ON_DEMAND} == {int(bool(pace))}


def test_a_paced_run_never_gets_ahead_of_the_wall_clock():
    settings = {"evaluation_slots": 500, "slot_seconds": 0.002}
    quick = nomaemu.run(scenario(access={"algorithm": "fixed"}, run=settings))
    started = time.monotonic()
    paced = nomaemu.run(scenario(access={"algorithm": "fixed"}, run=settings | {"pace": 2}))
    assert time.monotonic() - started >= 0.5
    assert paced.rate.tolist() == quick.rate.tolist()
