"""The examples on plain pyzmq and msgpack join runs, and give the figures of our own nodes."""

import re
import sys
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, SIGMAS, assert_rates, scenario, wait_until

import nomaemu

EVENTS = """
[[events]]
kind = "leave"
slot = 205
devices = ["0"]
[[events]]
kind = "join"
slot = 310
devices = ["0"]
"""


def emulator(start, tables, devices=3, stations=1):
    places = f"[devices]\ncount = {devices}\n[base_stations]\ncount = {stations}\n"
    Path("study.toml").write_text(places + tables)
    where = "--launch=external", "--bind=tcp://127.0.0.1:*"
    run = start("run", "study.toml", *where, "--no-report", "--out=run")
    return run, wait_until(lambda: re.search(r"listening on (\S+)\n", run.output))[1]


def plain(start, name, address, count=1):
    example = ROOT / f"examples/plain_{name}.py"
    return [start(example, address, program=[sys.executable]) for _ in range(count)]


def ours(start, role, address, count):
    return start(role, "--connect", address, "--count", count, "--per-process", count)


def finish(*commands):
    assert [command.finish() for command in commands] == [0] * len(commands), commands[0].output
    return nomaemu.load_result("run")


def assert_as_inline(result):
    inline = nomaemu.run("run")
    for table in ("devices", "base_stations", "history", "delays", "timeline"):
        for name, expected in (getattr(inline, table) or {}).items():
            found = getattr(result, table)[name]
            if expected.dtype.kind == "f":
                np.testing.assert_allclose(found, expected, rtol=1e-5, err_msg=name)
            else:
                np.testing.assert_array_equal(found, expected, err_msg=name)


def test_they_import_nothing_of_ours():
    examples = list(ROOT.glob("examples/plain_*.py"))
    assert len(examples) == 4
    for example in examples:
        assert not re.search(r"^\s*(import|from) (nomaemu|numpy)", example.read_text(), re.M)


@pytest.mark.slow
def test_a_device_that_always_has_data_joins_learners(start):
    run, address = emulator(start, "")
    others = ours(start, "device", address, 2), ours(start, "basestation", address, 1)
    result = finish(run, *plain(start, "device", address), *others)
    assert result.converged
    assert np.isclose(result.p, 1 / 3).sum() == 1
    fixed = nomaemu.run(scenario("run", access={"algorithm": "fixed", "initial_p": result.p}))
    assert_rates(result, fixed.rate, fixed.rate_stderr)


def test_a_node_of_protocol_version_1_is_told_when_a_run_needs_more(start):
    _, address = emulator(start, '[access]\nalgorithm = "backoff"')
    (device,) = plain(start, "device", address)
    assert device.finish() == 1
    assert "needs protocol version 2" in device.output


@pytest.mark.slow
@pytest.mark.parametrize(
    "traffic", ["max_attempts = 2\nack_delay_slots = 2\nack_loss = 0.2", "acknowledged = false"]
)
def test_queues_that_leave_nothing_to_chance_give_our_very_figures(start, traffic):
    """With p = 1 and listed packets, a device draws nothing."""
    tables = '[access]\nalgorithm = "fixed"\ninitial_p = 1\n[radio]\nsic_depth = 1\n[energy]\n'
    tables += f"[run]\nwarmup_slots = 0\nevaluation_slots = 500\n{EVENTS}"
    for slot in range(3, 500, 20):
        tables += f'[[events]]\nkind = "burst"\nslot = {slot}\ncount = 2\npackets = 6\n'
    run, address = emulator(start, f"{tables}[traffic]\nrate = 0\nqueue_packets = 5\n{traffic}")
    station = ours(start, "basestation", address, 1)
    result = finish(run, station, *plain(start, "queue_device", address, 3))
    for fate in ("delivered", "dropped_queue_full", "dropped_attempts"):
        assert result.devices[fate].sum() > 10
    assert_as_inline(result)


@pytest.mark.slow
@pytest.mark.parametrize("arrivals", ["bernoulli", "poisson"])
def test_queues_with_random_packets_have_the_delay_of_ours(start, arrivals):
    tables = f'[traffic]\narrivals = "{arrivals}"\nrate = 0.1\n'
    tables += "[run]\nwarmup_slots = 0\nevaluation_slots = 5000\n"
    run, address = emulator(start, tables + '[access]\nalgorithm = "fixed"\ninitial_p = 0.4')
    station = ours(start, "basestation", address, 1)
    found = finish(run, station, *plain(start, "queue_device", address, 3)).summary
    expected = nomaemu.run(scenario("run", run__evaluation_slots=1_000_000)).summary
    for name in ("throughput", "mean_delay_slots"):
        assert abs(found[name] - expected[name]) < SIGMAS * found[f"{name}_stderr"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "tables",
    [
        f"[radio]\nsic_residual = 0.01\n{EVENTS}",
        "[traffic]\nrate = 0.1\n[radio]\nchannels = 2\n[access]\nmax_slots = 3000",
        '[traffic]\nrate = 0.03\n[radio]\nreceiver = "collision"\n[access]\nalgorithm = "backoff"',
    ],
)
def test_a_station_gives_our_very_figures(start, tables):
    run, address = emulator(start, f"[run]\nevaluation_slots = 3000\n{tables}", 6, stations=2)
    devices = ours(start, "device", address, 6)
    result = finish(run, devices, *plain(start, "station", address, 2))
    assert result.summary["throughput"] > 0.1
    assert_as_inline(result)


@pytest.mark.slow
def test_a_station_says_what_it_does_not_implement(start):
    run, address = emulator(start, '[access]\nalgorithm = "sequential-br"')
    ours(start, "device", address, 3)
    plain(start, "station", address)
    assert run.finish() == 1
    assert "basestation/0 failed: this plain node does not implement Compare" in run.output
