"""What earlier releases stored still opens, replays, resumes and repeats."""

import csv
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import DATA, cli, tables

import nomaemu


def test_a_run_stored_in_format_1_opens_and_repeats():
    shutil.copytree(DATA / "format-1", "old")
    assert nomaemu.load_result("old").summary["format_version"] == 1
    assert cli("report", "old").exit_code == 0
    stored, repeated = nomaemu.load_result("old"), nomaemu.run("old")
    assert list(stored.devices["id"]) == ["007", "008", "009", "010"]
    np.testing.assert_allclose([repeated.p, repeated.rate], [stored.p, stored.rate], rtol=1e-8)


def test_a_run_stored_in_format_2_opens_and_repeats():
    stored, repeated = nomaemu.load_result(DATA / "format-2"), nomaemu.run(DATA / "format-2")
    assert stored.summary["format_version"] == 2
    for name in ("delivered", "mean_delay_slots", "battery_days"):
        np.testing.assert_allclose(repeated.devices[name], stored.devices[name], rtol=1e-8)
    assert stored.delays["packets"].tolist() == repeated.delays["packets"].tolist()


def test_a_run_stored_in_format_3_opens_and_repeats():
    stored = nomaemu.load_result(DATA / "format-3")
    assert (stored.summary["format_version"], stored.tracks["id"][0]) == (3, "0")
    nomaemu.run(DATA / "format-3", out="again")
    assert tables("again") == tables(DATA / "format-3")


def test_a_live_run_stored_in_format_4_opens_and_repeats():
    summary = nomaemu.load_result(DATA / "format-4").summary
    assert (summary["format_version"], summary["live"]["packets"]) == (4, 1)
    nomaemu.run(DATA / "format-4", out="again")
    assert tables("again") == tables(DATA / "format-4")


@pytest.mark.parametrize(
    ("sample", "node"),
    [
        ("format-1", "all"),
        ("format-2", "device"),
        ("format-3", "device"),
        ("format-4", "device"),
        ("format-1-controller", "controller"),
    ],
)
def test_a_stored_trace_replays(sample, node):
    outcome = cli("trace", "replay", DATA / sample, "--node", node)
    assert (outcome.exit_code, outcome.output[:9]) == (0, "identical")


def test_a_sweep_stored_in_format_1_resumes_with_the_same_values():
    shutil.copytree(DATA / "format-1-sweep", "old")
    min(Path("old/points").iterdir()).unlink()
    outcome = cli("sweep", "old/study.toml", "--out", "old", "--workers=1")
    assert "3 runs are from an earlier release" in outcome.output
    assert len(list(Path("old/points").iterdir())) == 4
    stored, resumed = (
        list(csv.reader((folder / "results.csv").read_text().splitlines()))
        for folder in (DATA / "format-1-sweep", Path("old"))
    )
    assert [row[: len(stored[0])] for row in resumed] == stored
