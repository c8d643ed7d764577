"""The compiled loop, the messages and a plain model agree."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from plain_model import plain_run
from support import scenario, tables

import nomaemu

OPTIONS = {
    "fixed": {},
    "backoff": {"window": 4},
    "tdma": {"frame_slots": 3},
    "aloha-q": {},
    "age-threshold": {"threshold_slots": 9},
    "power-levels": {"levels_dbm": [-70, -50]},
    "concurrent-br": {},
}
of = st.sampled_from
TRAFFIC = st.fixed_dictionaries(
    {
        "arrivals": of(["bernoulli", "poisson", "periodic"]),
        "rate": of([0.002, 0.05, 0.4]),
        "queue_packets": of([1, 2, 64]),
        "max_attempts": of([None, 1, 3]),
        "ack_delay_slots": of([0, 1, 7]),
        "ack_loss": of([0.0, 0.3]),
    }
)
RADIO = st.fixed_dictionaries(
    {
        "channels": of([1, 3]),
        "receiver": of(["sic", "collision"]),
        "sic_depth": of([1, 2, 3]),
        "fading": of(["rayleigh", "rician"]),
        "association": of(["nearest", "any"]),
    }
)
SEEDS = st.integers(0, 1000)


def small(seed, algorithm, traffic, radio, **more):
    access = {"algorithm": algorithm, "options": OPTIONS[algorithm], "initial_p": 0.3}
    run = {"warmup_slots": 0, "evaluation_slots": 400}
    traffic = {key: value for key, value in traffic.items() if value is not None}
    chosen = {"seed": seed, "access": access, "traffic": traffic, "radio": radio, "run": run}
    return scenario(devices__count=7, **chosen, **more)


def both_ways(study):
    """A full trace needs every message, so that run does not use the loop."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        result = nomaemu.run(study, out=Path(folder, "loop"), trace="off")
        nomaemu.run(study, out=Path(folder, "messages"), trace="full")
        assert tables(Path(folder, "loop")) == tables(Path(folder, "messages"))
    return result


@settings(max_examples=40)
@given(SEEDS, of(["fixed", "backoff"]), TRAFFIC, RADIO)
def test_the_loop_the_messages_and_the_plain_model_agree(seed, algorithm, traffic, radio):
    study = small(seed, algorithm, traffic, radio)
    devices, counts = both_ways(study).devices, plain_run(study)
    devices["delay_sum"] = np.nan_to_num(devices["mean_delay_slots"] * devices["delivered"]).round()
    for name in ("sent", "offered", "delivered", "dropped_queue_full", "delay_sum"):
        assert devices[name].tolist() == [each[name] for each in counts], name


@settings(max_examples=20)
@given(SEEDS, of(list(OPTIONS)), of(list(OPTIONS)), TRAFFIC, RADIO, st.integers(1, 600))
def test_the_loop_and_the_messages_agree_on_groups_and_events(
    seed, algorithm, other, traffic, radio, slot
):
    events = [
        {"kind": "leave", "slot": slot, "count": 3},
        {"kind": "join", "slot": slot + 70, "count": 3},
        {"kind": "fail", "slot": 300, "station": 0},
        {"kind": "move", "slot": 2 * slot, "devices": [1], "by": [300, 0]},
        {"kind": "burst", "slot": slot + 5, "packets": 2},
    ]
    groups = [{"count": 2, "algorithm": other, "options": OPTIONS[other]}]
    more = {"events": events, "groups": groups, "run__loss_causes": True, "run__measure": "final"}
    result = both_ways(small(seed, algorithm, traffic, radio, **more))
    assert len(result.summary["events"]) == len(events)
