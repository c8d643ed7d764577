"""A figure that would mislead is mended or warned of, and the warning's advice works."""

import errno
import re
from pathlib import Path

import numpy as np
import pytest
from support import cell, cli, network, scenario

import nomaemu
from nomaemu.scenarios.documents import parse_setting

LONE = {
    "radio": {"fading": "none", "tx_power_dbm": 14},
    "access": {"algorithm": "fixed", "initial_p": 1.0},
    "traffic": {"arrivals": "periodic", "interval_s": 1},
    "run": {"warmup_slots": 0, "evaluation_slots": 10_000},
}


def lone(**settings):
    return scenario(network([[100, 0]], **LONE), **settings)


def warnings_of(study):
    return nomaemu.run(study).summary["warnings"]


def advised(study, warning):
    """The scenario with every `key = value` that follows the word Set."""
    settings = re.findall(r'([a-z_]+\.\w+) = ("\w+"|[\d.]*\d)', re.split("[Ss]et ", warning)[-1])
    assert settings
    return nomaemu.load_scenario(study, dict(parse_setting("=".join(each)) for each in settings))


@pytest.mark.parametrize("name", ["sensors", "bad-day"])
def test_a_shipped_scenario_has_no_warning(name):
    assert warnings_of(name) == []


def test_a_backlog_that_keeps_growing_is_warned_of_in_the_summary_and_the_report():
    traffic = {"arrivals": "poisson", "rate": 0.09, "queue_packets": 100_000}
    study = cell(
        5,
        "fixed",
        1,
        access__initial_p=0.2,
        traffic=traffic,
        run={"warmup_slots": 1000, "evaluation_slots": 10_000},
    )
    (warning,) = nomaemu.run(study, out="run").summary["warnings"]
    assert warning.startswith("the backlog keeps growing")
    assert cli("report", "run").exit_code == 0
    assert "the backlog keeps growing" in Path("run/report.html").read_text()
    assert warnings_of(scenario(study, traffic__rate=0.04)) == []


def test_phases_that_are_drawn_once_are_warned_of():
    traffic = {"arrivals": "periodic", "interval_s": 1, "acknowledged": False}
    study = cell(20, "fixed", 1, access__initial_p=1.0, traffic=traffic, run={"duration_s": 100})
    (warning,) = warnings_of(study)
    assert "nomaemu sweep SCENARIO --set replications=20" in warning
    assert warnings_of(scenario(study, traffic__jitter_s=1)) == []


@pytest.mark.slow
def test_the_sweep_that_a_warning_advises_runs_a_plain_scenario_and_has_a_report():
    outcome = cli("sweep", "sensors", "--set", "replications=2", "--workers=1", "--out", "out")
    assert "2 of 2 runs completed" in outcome.output
    assert cli("report", "out").exit_code == 0
    assert "mean delay" in Path("out/report.html").read_text()


def test_a_run_shorter_than_a_period_is_warned_of_and_the_advice_gives_the_right_age():
    traffic = {"arrivals": "periodic", "interval_s": "1d"}
    study = lone(devices={"count": 100}, access={"algorithm": "backoff"}, traffic=traffic, run={})
    longer = advised(study, next(text for text in warnings_of(study) if "too short" in text))
    summary = nomaemu.run(longer).summary
    assert not any("too short" in text for text in summary["warnings"])
    assert summary["mean_age_s"] == pytest.approx(43_200, abs=1)


def test_a_battery_that_empties_is_warned_of():
    (warning,) = warnings_of(lone(energy={"battery_mah": 0.01}))
    assert "device 0 would be empty after 1 min 5 s" in warning


def test_self_discharge_shortens_a_life_that_no_cell_has():
    study = lone(energy={}, traffic__interval_s="1h", run={"duration_s": "10h"})
    before = nomaemu.run(study).summary
    assert "longer than a cell keeps its charge" in before["warnings"][0]
    after = nomaemu.run(scenario(study, energy__self_discharge_per_year=0.05)).summary
    assert after["warnings"] == []
    assert 1 / after["battery_days"] == pytest.approx(1 / before["battery_days"] + 0.05 / 365.25)


def test_an_attempt_longer_than_a_slot_is_warned_of():
    study = lone(energy={"transmit_s": 1.5}, traffic__interval_s=10)
    (warning,) = warnings_of(study)
    assert warnings_of(advised(study, warning)) == []


@pytest.mark.parametrize(
    ("key", "settings"),
    [
        ("traffic.max_attempts", {"traffic__acknowledged": False, "traffic__max_attempts": 3}),
        ("traffic.ack_loss", {"traffic__acknowledged": False, "traffic__ack_loss": 0.1}),
        (
            "traffic.ack_delay_slots",
            {"traffic__acknowledged": False, "traffic__ack_delay_slots": 2},
        ),
        ("traffic.interval_s", {"traffic__arrivals": "saturated"}),
        ("radio.rician_k_db", {"radio__rician_k_db": 3}),
        ("radio.sic_depth", {"radio__receiver": "collision", "radio__sic_depth": 3}),
        ("access.initial_p", {"access__algorithm": "backoff"}),
        ("access.order", {"access__order": 3}),
        ("feedback.loss", {"feedback__loss": 0.1}),
        ("run.timeline_s", {"traffic": None, "run__timeline_s": 1}),
    ],
)
def test_a_key_without_effect_is_named(key, settings):
    (warning,) = warnings_of(lone(**settings))
    assert warning.startswith(f"{key} has no effect")


@pytest.mark.parametrize("measure", ["whole", "final"])
def test_what_falls_outside_the_evaluation_is_warned_of(measure):
    events = [
        {"kind": "burst", "slot": 50},
        {"kind": "move", "slot": 20_000, "devices": [0], "by": [1, 1]},
    ]
    study = lone(events=events, run__measure=measure, run__warmup_slots=100)
    (warning,) = warnings_of(study)
    assert warnings_of(advised(study, warning)) == []


def test_goodput_leaves_out_a_packet_that_is_decoded_again():
    once, lossy = (nomaemu.run(lone(traffic__ack_loss=loss)) for loss in (0, 0.5))
    assert lossy.summary["duplicates"] == lossy.devices["decoded"][0] - 100 > 50
    assert lossy.summary["goodput"] == pytest.approx(once.summary["sum_rate"])
    assert lossy.devices["goodput"] == pytest.approx(once.rate)


@pytest.mark.parametrize("name", ["devices.csv", "packets.csv", "summary.json"])
def test_a_full_disk_fails_the_run_and_prints_its_figures(name, monkeypatch):
    real = Path.open

    def full(path, mode="r", *arguments, **options):
        if name in path.name and "r" not in mode:
            raise OSError(errno.ENOSPC, "No space left on device")
        return real(path, mode, *arguments, **options)

    monkeypatch.setattr(Path, "open", full)
    outcome = cli("run", "bad-day", "--launch=inline", "--set=run.packet_log=true")
    assert outcome.exit_code == 1
    assert "delivery ratio" in outcome.output
    assert f"{name}: No space left on device" in outcome.output


@pytest.mark.slow
@pytest.mark.parametrize("load", [0.5, 0.95])
@pytest.mark.parametrize("arrivals", ["poisson", "periodic"])
def test_a_figure_scatters_over_seeds_as_its_error_says_or_the_run_warns(load, arrivals):
    """With 100 seeds, a scatter is known to 7 %, so these bounds are over four errors wide."""
    rate = load * 0.1 * 0.9**9
    traffic = {"arrivals": arrivals, "rate": rate}
    if arrivals == "periodic":
        traffic["jitter_s"] = 0.01 / rate
    study = cell(
        10,
        "fixed",
        1,
        access__initial_p=0.1,
        traffic=traffic,
        run={"warmup_slots": 5000, "evaluation_slots": 50_000},
    )
    runs = [nomaemu.run(scenario(study, seed=seed)).summary for seed in range(100)]
    quiet = [run for run in runs if not run["warnings"]]
    assert len(quiet) == 100 or load > 0.5
    for name in ("delivery_ratio", "throughput", "mean_delay_s", "delay_p99_s", "mean_age_s"):
        values, errors = np.array([[run[name], run[f"{name}_stderr"]] for run in runs]).T
        ratio = values.std(ddof=1) / np.sqrt(np.mean(errors**2))
        assert 0.7 < ratio < 1.4 or len(quiet) < 10, name
