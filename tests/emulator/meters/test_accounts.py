"""Every packet and every attempt is accounted for, the same in every launch mode."""

import numpy as np
import pytest
from support import ROOT, SIGMAS, cli, fixed, network, scenario, tables

import nomaemu
from nomaemu.results.figures.packets import DROPS
from nomaemu.results.measurement import LOSS_CAUSES

ALGORITHMS = [
    {"algorithm": "fixed"},
    {"algorithm": "concurrent-br"},
    {"algorithm": "backoff", "options": {"window": 4}},
    {"algorithm": "tdma"},
    {"algorithm": "power-levels", "options": {"levels_dbm": [-70, -80]}},
    {"algorithm": f"{ROOT}/examples/my_protocol.py:MyProtocol"},
    {"algorithm": f"{ROOT}/examples/my_policy.py:MyPolicy", "options": {"load": 1}},
    {"algorithm": "aloha-q"},
    {"algorithm": "age-threshold", "options": {"threshold_slots": 9}},
]


def mixed_network(seed, **run):
    rng = np.random.default_rng(seed)

    def traffic(access):
        kind = str(
            rng.choice(["bernoulli", "poisson", "periodic", "saturated"], p=[0.3, 0.3, 0.3, 0.1])
        )
        return {
            "arrivals": kind,
            "rate": float(rng.choice([0.01, 0.1, 0.7])),
            "queue_packets": int(rng.choice([1, 3, 64])),
            "acknowledged": access in ALGORITHMS[-2:] or bool(rng.random() < 0.6),
            "max_attempts": int(rng.choice([1, 3, 1000])),
            "ack_delay_slots": int(rng.choice([0, 0, 2, 70])),
            "ack_loss": float(rng.choice([0, 0.4])),
        }

    first, second = ALGORITHMS[seed % len(ALGORITHMS)], rng.choice(ALGORITHMS)
    events = [
        {"kind": "leave", "slot": int(rng.integers(1, 150)), "count": 3},
        {"kind": "join", "slot": int(rng.integers(150, 300)), "count": 2},
        {"kind": "fail", "slot": int(rng.integers(300)), "station": 1},
        {"kind": "move", "slot": int(rng.integers(300)), "count": 2, "by": [150, 0]},
        {"kind": "burst", "slot": 600, "packets": 4, "spread_s": 0.5},
    ]
    bursty = {"count": 1, "traffic": {"arrivals": "poisson", "rate": 0}}
    return scenario(
        seed=seed,
        devices__count=8,
        radio={
            "channels": int(rng.integers(1, 3)),
            "receiver": str(rng.choice(["sic", "collision"])),
        },
        access=first | {"max_slots": 400},
        traffic=traffic(first),
        groups=[second | {"count": 3, "traffic": traffic(second)}, bursty],
        events=events,
        feedback={"loss": 0.2, "delay_slots": int(rng.choice([0, 33]))},
        energy={"transmit_ma": 30},
        run={"warmup_slots": 400, "evaluation_slots": 600, "loss_causes": True} | run,
    )


@pytest.mark.parametrize("seed", range(27))
def test_every_packet_and_attempt_is_accounted_for_whatever_the_batch(seed):
    devices = nomaemu.run(mixed_network(seed), out="one").devices
    ends = devices["delivered"] + devices["queued"] + sum(devices[name] for name in DROPS)
    assert ends.tolist() == devices["offered"].tolist()
    on = devices["status"] != "absent"
    lost = sum(devices[cause] for cause in LOSS_CAUSES)
    assert (devices["decoded"] + lost)[on].tolist() == devices["sent"][on].tolist()
    assert (devices["delivered"] <= devices["decoded"]).all()
    nomaemu.run(mixed_network(seed, slots_per_message=[1, 7, 100][seed % 3]), out="other")
    assert tables("one") == tables("other")
    assert cli("trace", "diff", "one", "other").exit_code == 0
    assert cli("trace", "replay", "one").exit_code == 0


@pytest.mark.parametrize("seed", [1, 5])
def test_processes_give_the_same_bytes_and_a_full_trace_replays(seed):
    for launch in ("inline", "processes"):
        nomaemu.run(mixed_network(seed), launch=launch, out=launch, trace="full")
    assert tables("inline") == tables("processes")
    assert cli("trace", "diff", "inline", "processes").exit_code == 0
    assert cli("trace", "replay", "inline", "--node", "all").exit_code == 0
    assert "transmitted" in cli("trace", "show", "inline", "--slot", 650).output


def test_each_cause_of_loss_is_told_from_the_others():
    def losses(places, stations=((0, 0),), **radio):
        tested = network(places, stations, radio={"fading": "none"} | radio, **fixed(1, 10))
        devices = nomaemu.run(scenario(tested, run__loss_causes=True)).devices
        return [cause for cause in LOSS_CAUSES if devices[cause][0] == 10]

    assert losses([(9e6, 0)]) == ["lost_noise"]
    assert losses([(50, 0), (0, 51)], threshold_db=3) == ["lost_interference"]
    assert losses([(-90, 0), (60, 0)], [(0, 0), (100, 0)]) == ["lost_foreign"]
    assert losses([(900, 0), (90, 0), (9, 0)]) == ["lost_sic_depth"]
    assert losses([(90, 0), (9, 0)]) == []


def test_channels_agree_with_the_exact_rates():
    tested = scenario(radio__channels=3, **fixed(0.3, 200_000))
    run, exact = nomaemu.run(tested), nomaemu.solve(tested, "initial")
    assert (np.abs(run.rate - exact.rate) < SIGMAS * run.rate_stderr).all()
