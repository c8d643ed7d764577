"""Queues and protocols against values from queueing theory and the literature."""

from pathlib import Path

import numpy as np
import pytest
from support import SIGMAS, network, scenario

import nomaemu


def ring(count, access, slots, traffic=None, radio=None, warmup=1000, **tables):
    """`count` devices around one station, on the collision receiver unless `radio` says."""
    turns = 2 * np.pi * np.arange(count) / count
    tables |= {"traffic": traffic} if traffic else {}
    return nomaemu.run(
        network(
            (100 * np.column_stack((np.cos(turns), np.sin(turns)))).tolist(),
            radio={"receiver": "collision"} | (radio or {}),
            access=access
            if isinstance(access, dict)
            else {"algorithm": "fixed", "initial_p": access},
            run={"evaluation_slots": slots, "warmup_slots": warmup},
            **tables,
        )
    )


def assert_near(result, name, expected, slack=0.0):
    """`slack` is how far the expected value is itself known to be off."""
    error = result.summary[f"{name}_stderr"]
    assert error < 0.05 * expected
    assert abs(result.summary[name] - expected) < SIGMAS * error + slack


@pytest.mark.parametrize("channels", [1, 4])
def test_saturated_aloha(channels):
    count, p = 100, channels / 100
    result = ring(count, p, 400_000, radio={"channels": channels})
    expected = count * p * (1 - p / channels) ** (count - 1)
    assert_near(result, "throughput", expected)
    assert result.summary["score"] == 1
    assert (
        result.base_stations["idle"]
        + result.base_stations["lost"]
        + result.devices["decoded"].sum()
        == channels * 400_000
    )


@pytest.mark.parametrize("acknowledged", [True, False])
def test_one_queue(acknowledged):
    result = ring(1, 0.5, 40_000, {"rate": 0.3, "acknowledged": acknowledged})
    assert_near(result, "mean_delay_slots", (1 - 0.3) / (0.5 - 0.3))
    # Its delay is geometric, with mean 3.5.
    assert result.summary["delay_p50_slots"] in (2, 3)
    assert_near(result, "delay_p90_slots", np.ceil(np.log(0.1) / np.log(1 - 1 / 3.5)), slack=1)


def test_two_equal_queues():
    p, rate = 0.5, 0.1
    expected = (1 - rate - p * (1 - rate / 2)) / (p * (1 - p) - rate)
    assert_near(ring(2, p, 60_000, {"rate": rate}), "mean_delay_slots", expected)


@pytest.mark.parametrize(("rate", "stable"), [(0.37, True), (0.43, False)])
def test_the_edge_of_stability(rate, stable):
    """An unstable queue grows by 0.03 a slot, to 1,200 ± 140, and a stable one stays near 8."""
    result = ring(2, 0.5, 40_000, {"rate": [0.1, rate], "queue_packets": 10_000})
    assert (result.devices["queued"][1] < 300) == stable


def test_the_age_of_saturated_aloha():
    result = ring(100, 0.01, 400_000, {"arrivals": "saturated"}, warmup=5000)
    assert_near(result, "mean_age_slots", 1 / (0.01 * 0.99**99))


def test_an_age_threshold():
    access = {
        "algorithm": "age-threshold",
        "initial_p": 4.69 / 500,
        "options": {"threshold_slots": 1100},
    }
    assert_near(
        ring(500, access, 60_000, warmup=10_000), "mean_age_slots", 1.4169 * 500, 0.015 * 500
    )


def test_backoff():
    result = ring(10, {"algorithm": "backoff", "options": {"window": 16}}, 60_000, warmup=10_000)
    assert_near(result, "throughput", 0.3156, slack=0.001)


def test_aloha_q_ends_with_no_collision():
    result = ring(50, {"algorithm": "aloha-q", "options": {"frame_slots": 50}}, 5000, warmup=25_000)
    assert (result.summary["throughput"], result.base_stations["lost"][0]) == (1, 0)


def test_two_power_levels():
    count, gamma, noise = 400, 4, -100
    levels = [noise + 10 * np.log10(snr) for snr in (gamma * (gamma + 1), gamma)]
    access = {
        "algorithm": "power-levels",
        "initial_p": 2**0.5 / count,
        "options": {"levels_dbm": levels},
    }
    radio = {"receiver": "sic", "fading": "none", "threshold_db": 10 * np.log10(gamma) - 1e-4}
    assert_near(ring(count, access, 50_000, radio=radio), "throughput", 0.587, slack=0.001)


def test_tdma_fills_every_slot_and_closes_the_gap_that_a_device_leaves():
    events = [{"kind": "leave", "slot": 503, "devices": [2]}]
    result = ring(5, {"algorithm": "tdma"}, 400, events=events)
    assert result.devices["delivered"].tolist() == [100, 100, 0, 100, 100]
    assert result.summary["mean_age_slots"] == 2.5


@pytest.mark.parametrize("acknowledged", [True, False])
def test_a_full_queue_counts_the_packet_being_sent(acknowledged):
    burst = [{"kind": "burst", "slot": 10, "packets": 7}]
    traffic = {"rate": 0, "queue_packets": 3, "acknowledged": acknowledged}
    result = ring(1, 1, 100, traffic, warmup=0, events=burst)
    assert [result.summary[n] for n in ("offered", "delivered", "dropped_queue_full")] == [7, 3, 4]
    assert result.delays["delay_slots"].tolist() == [1, 2, 3]


def test_late_and_lost_acknowledgements_cause_repeats_that_count_once():
    burst = [{"kind": "burst", "slot": 0, "packets": 2}]
    traffic = {"rate": 0, "ack_loss": 1, "ack_delay_slots": 4, "max_attempts": 3}
    result = ring(1, 1, 100, traffic, warmup=0, events=burst)
    assert [result.devices[name][0] for name in ("sent", "decoded", "delivered")] == [6, 6, 2]
    assert result.delays["delay_slots"].tolist() == [1, 16]
    assert (result.summary["throughput"], result.summary["dropped_attempts"]) == (0.02, 0)


@pytest.mark.parametrize(
    ("traffic", "variance"),
    [
        ({"arrivals": "bernoulli", "rate": 0.25}, 0.75),
        ({"arrivals": "poisson", "interval_s": 0.04}, 1),
        ({"arrivals": "periodic", "rate": 0.25, "jitter_s": 0.03}, 0),
    ],
)
def test_arrivals_have_their_mean_and_their_variance(traffic, variance):
    traffic = traffic | {"acknowledged": False}
    offered = ring(400, 1, 2000, traffic, warmup=0).devices["offered"]
    assert abs(offered.mean() - 500) < SIGMAS * np.sqrt(variance * 500 / 400) + 1
    assert abs(offered.var() / 500 - variance) < SIGMAS * variance * np.sqrt(2 / 400) + 0.002


def test_the_battery_pays_for_sending_listening_and_sleep():
    traffic = {"arrivals": "periodic", "rate": 0.01}
    result = ring(1, 1, 10_000, traffic, {"tx_power_dbm": 13}, energy={"battery_mah": 1000})
    milliamps = 0.01 * (29 + 11.5) + 0.98 * 0.0002
    assert result.devices["battery_days"][0] == pytest.approx(1000 / milliamps / 24)
    assert result.summary["energy_per_packet_mj"] == pytest.approx(3.3 * milliamps)


@pytest.mark.slow
def test_the_error_bars_of_delay_and_age_match_the_scatter_between_seeds():
    traffic = {"rate": 0.1, "acknowledged": False}
    runs = [ring(3, 0.2, 20_000, traffic, seed=seed).summary for seed in range(100)]
    for name in ("throughput", "delivery_ratio", "mean_delay_slots", "mean_age_slots"):
        ratio = np.std([run[name] for run in runs], ddof=1) / np.mean(
            [r[f"{name}_stderr"] for r in runs]
        )
        assert abs(ratio - 1) < SIGMAS / np.sqrt(2 * 99)


@pytest.mark.parametrize("share", [0.1, 0.5, 0.9])
def test_best_response_is_far_quicker_than_the_saturated_optimum(share):
    best = nomaemu.solve("hotspots")
    settings = {"traffic__rate": share * best.devices["throughput"], "run__warmup_slots": 15_000}
    settings["run__evaluation_slots"] = 20_000
    learner = nomaemu.run(scenario("hotspots", **settings)).summary
    frozen = nomaemu.run(
        scenario("hotspots", access={"algorithm": "fixed", "initial_p": best.p}, **settings)
    )
    assert learner["delivery_ratio"] > 0.99
    assert learner["mean_delay_slots"] < frozen.summary["mean_delay_slots"] / 5


def test_best_response_finds_the_optimum_under_overload():
    settings = {"traffic__rate": 1, "run__warmup_slots": 25_000, "run__evaluation_slots": 5000}
    assert nomaemu.run(scenario("hotspots", **settings)).summary["score"] > 0.99


@pytest.mark.parametrize(
    ("choice", "words"),
    [
        ("slot - 1", "a whole number from"),
        ("slot + 0.5", "a whole number from"),
        ("nomaemu.Attempt(slot, channel=1)", "radio.channels = 1"),
        ("nomaemu.Attempt(slot, power_dbm=31)", "at most 30 dBm"),
        ("1 / 0", "ZeroDivisionError"),
    ],
)
def test_a_protocols_mistake_is_named(choice, words):
    Path("p.py").write_text(
        "import nomaemu\nclass P(nomaemu.Protocol):\n    def next_attempt(self, slot):\n        "
        f"return {choice}\n"
    )
    with pytest.raises(nomaemu.RunError, match=words):
        ring(2, {"algorithm": "p.py:P"}, 10)


def test_a_protocol_can_wait_for_its_queue_and_a_policy_that_picks_slots_is_warned():
    Path("p.py").write_text(
        "import nomaemu\nclass P(nomaemu.Protocol):\n    def next_attempt(self, slot):\n"
        "        return slot if self.queue >= 3 else None\n"
    )
    traffic = {"arrivals": "periodic", "rate": 0.1}
    assert ring(1, {"algorithm": "p.py:P"}, 1000, traffic).summary["mean_delay_slots"] == 21
    Path("q.py").write_text("import nomaemu\nclass Q(nomaemu.Policy):\n    settled = True\n")
    with pytest.warns(UserWarning, match="nomaemu.Protocol"):
        ring(1, {"algorithm": "q.py:Q", "window_slots": 1}, 10)
