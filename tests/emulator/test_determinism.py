"""One seed, one result."""

import pytest
from support import ROOT, cli, scenario, tables

import nomaemu

BRIEF = {"run__evaluation_slots": 100_000}
SLOT_BY_SLOT = {"evaluation_slots": 500, "slots_per_message": 1}
EVENTS = [
    {"kind": "join", "slot": 333, "count": 5},
    {"kind": "fail", "slot": 1001, "station": 0},
    {"kind": "move", "slot": 1500, "count": 2, "by": [300, 0]},
    {"kind": "feedback", "slot": 1700, "loss": 0.3, "delay_slots": 150, "bits": 4},
]


@pytest.mark.parametrize("batch", [1, 7, 1000])
@pytest.mark.parametrize(
    "settings",
    [
        {"access": {"algorithm": "concurrent-br", "max_slots": 3000}, "events": EVENTS},
        {"access": {"algorithm": "sequential-br", "max_slots": 3000}, "events": EVENTS},
        {"access": {"algorithm": "cobyla", "max_slots": 3000, "window_slots": 150}},
        {"access": {"algorithm": "fixed"}, "radio": {"sic_depth": 5, "fading": "rician"}},
    ],
)
def test_batch_size_changes_no_byte(settings, batch):
    for out, size in (("one", None), ("other", batch)):
        run = {"evaluation_slots": 1000, "slots_per_message": size}
        nomaemu.run(scenario(run=run, **settings), out=out)
    assert tables("one") == tables("other")
    assert cli("trace", "diff", "one", "other").exit_code == 0


IMPAIRED = [f"tracking-{change}" for change in ("doubling", "halving", "outage")]
IMPAIRED += ["feedback-loss", "feedback-8bit", "harsh-radio", "greedy"]


@pytest.mark.parametrize(
    ("base", "settings"),
    [
        ("quickstart", {}),
        ("quickstart", {"access__max_slots": 2000, "run": SLOT_BY_SLOT}),
        ("quickstart", {"access": {"algorithm": "nelder-mead", "max_evaluations": 40}}),
        ("mesh-m4", {"run__devices_per_process": 50}),
        (ROOT / "examples/my_policy.toml", BRIEF),
        *((name, BRIEF | {"run__devices_per_process": 9}) for name in IMPAIRED),
    ],
)
def test_launch_mode_changes_no_byte(base, settings, tmp_path):
    for launch in ("inline", "processes"):
        nomaemu.run(scenario(base, **settings), launch=launch, out=launch)
    assert tables("inline") == tables("processes")
    traces = [(tmp_path / launch / "trace.bin").read_bytes() for launch in ("inline", "processes")]
    assert traces[0] == traces[1]


def test_a_network_large_enough_to_take_many_chunks_at_once_gives_the_same_bytes():
    access = {"initial_p": 1e-4, "window_slots": 100_000, "max_slots": 200_000}
    for out, size in (("many", None), ("one", 25_000)):
        run = {"evaluation_slots": 150_000, "slots_per_message": size}
        nomaemu.run(scenario(devices__count=3000, access=access, run=run), out=out)
    assert tables("many") == tables("one")


def test_another_seed_gives_another_result():
    rates = [nomaemu.run(scenario(seed=seed, devices__seed=1, **BRIEF)).rate for seed in (1, 2)]
    assert (rates[0] != rates[1]).all()
