"""A controller that searches one p for each class of like devices."""

import csv
from pathlib import Path

import numpy as np
import pytest
from support import cli, scenario, tables

import nomaemu
from nomaemu.controller.classes import Classes, Survey
from nomaemu.emulator.checks import prepare
from nomaemu.protocol import messages as m


def uneven(count, algorithm="bobyqa", **settings):
    tables = {
        "devices": {"layout": "clusters", "count": count, "weights": [12, 3, 1], "seed": 1},
        "base_stations": {"count": 2},
        "radio": {"path_loss_exponent": 3.5},
        "access": {"algorithm": algorithm},
        "run": {"evaluation_slots": 1000},
    }
    if algorithm != "icnn":
        tables["access"] |= {"max_evaluations": 30, "window_slots": 3000}
    return scenario(nomaemu.build_scenario(**tables), **settings)


@pytest.mark.parametrize(
    ("count", "settings", "classes"),
    [
        (17, {}, 16),
        (16, {}, 0),
        (8, {"access__classes": 3}, 3),
        (40, {"access__classes": "None"}, 0),
        (40, {"access__preset": "paper"}, 0),
        (40, {"access__algorithm": "uniform"}, 0),
    ],
)
def test_who_gets_classes(count, settings, classes):
    assert prepare(uneven(count, "icnn", **settings), "inline")[0].search.classes == classes


def test_a_stored_scenario_has_no_classes():
    stored = nomaemu.build_scenario(
        format_version=3,
        devices={"count": 40},
        base_stations={"count": 1},
        access={"algorithm": "icnn"},
    )
    assert prepare(stored, "inline")[0].search.classes == 0


def surveyed(powers_mw, cells):
    """Device n is decoded alone in slot n."""
    slots, cells = np.arange(len(cells)), np.array(cells)
    levels = []
    for station, power_mw in enumerate(np.float32(powers_mw)):
        own = np.flatnonzero(cells == station)
        levels.append(m.Levels(np.uint32(own), slots, power_mw, own, np.uint32(own)))
    survey = Survey(len(cells), len(levels))
    survey.add(m.SurveyObservation([], list(range(len(levels))), levels))
    return survey


def test_a_device_that_drowns_another_cell_is_in_a_class_of_its_own():
    survey = surveyed([[1, 1, 1, 0, 0, 0], [0, 0, 9, 1, 1, 1]], [0, 0, 0, 1, 1, 1])
    labels = Classes(survey, np.arange(6, dtype=np.uint32), 2, np.empty((0, 6))).labels
    assert (labels == labels[2]).tolist() == [False, False, True, False, False, False]


def test_the_figure_of_a_sample_is_not_biased_by_few_decodes():
    """Each device's own log would be 0.2 too low at a mean of three decodes."""
    count, rng = 900, np.random.default_rng(1)
    survey = surveyed([np.ones(count)], np.zeros(count))
    classes = Classes(survey, np.arange(count, dtype=np.uint32), 16, np.empty((0, count)))
    figures = [classes.mean_log(rng.poisson(3, count), 0.5) for _ in range(200)]
    assert abs(np.mean(figures) - np.log(3)) < 4 * np.std(figures) / np.sqrt(200)


@pytest.mark.parametrize("radio", [{}, {"radio__association": "any", "radio__channels": 2}])
def test_classes_give_the_same_bytes_in_processes_and_replay(radio):
    study = uneven(20, access__classes=4, access__max_evaluations=8, **radio)
    result = nomaemu.run(study, out="inline", trace="full")
    nomaemu.run(scenario(study, run__slots_per_message=700), launch="processes", out="processes")
    assert len(set(result.p)) <= 4
    assert result.summary["learning_slots"] <= 8 * 3000
    assert tables("inline") == tables("processes")
    assert Path("inline/samples.csv").read_bytes() == Path("processes/samples.csv").read_bytes()
    assert cli("trace", "replay", "inline", "--node", "all").output.startswith("identical")


def samples(folder):
    return len(list(csv.reader(Path(folder, "samples.csv").read_text().splitlines())))


def test_devices_that_join_or_move_get_a_class_without_a_new_search():
    late = {"slot": 1_000_000}
    events = [
        {"kind": "join", "devices": list(range(0, 60, 2))} | late,
        {"kind": "move", "devices": [1], "to": [3000, 3000]} | late,
    ]
    study = uneven(60, access__classes=4, access__max_evaluations=60, events=events)
    after = nomaemu.run(study, out="after")
    held = scenario(study, events=[events[0] | {"slot": 2_000_000}])
    still = nomaemu.run(held, out="still")
    assert samples("after") == samples("still")
    assert 0 not in still.p
    assert len(set(still.p)) <= 4
    searched = still.history["sum_p"][still.history["phase"] == "waiting"][0]
    assert 0.7 < still.p.sum() / searched < 1.4  # Twice the devices send half as often.
    assert after.summary["learning"] == still.summary["learning"]


def test_a_change_during_the_search_is_followed_and_said():
    events = [{"kind": "join", "slot": 20_000, "count": 10}]
    study = uneven(30, access__classes=2, access__max_evaluations=300, events=events)
    result = nomaemu.run(study)
    assert len(set(result.p)) <= 2
    assert not result.converged


def test_a_search_goes_on_with_the_classes_of_its_samples():
    first = nomaemu.run(uneven(30, access__classes=5), out="first")
    second = nomaemu.run(uneven(30, seed=2, access__start_from="first"), out="second")
    assert ((first.p[:, None] != first.p) <= (second.p[:, None] != second.p)).mean() > 0.9
    assert len(set(second.p)) <= 5


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"access__classes": 0}, "access.classes"),
        ({"devices__count": 4001}, "4,000 devices with classes"),
        ({"devices__count": 1001, "access__classes": "none"}, "1,000 devices without"),
        (
            {"access__classes": "none", "events": [{"kind": "leave", "slot": 9, "count": 1}]},
            "set access.classes",
        ),
    ],
)
def test_refusals(settings, words):
    with pytest.raises(nomaemu.ScenarioError, match=words):
        nomaemu.run(uneven(20, **settings))


@pytest.mark.slow
def test_icnn_with_classes_gives_the_same_bytes_as_a_process():
    brief = {"access.max_evaluations": 300, "access.rounds": 2, "access.window_slots": 2000}
    for launch in ("inline", "processes"):
        nomaemu.run(nomaemu.load_scenario(uneven(40, "icnn"), brief), launch=launch, out=launch)
    assert tables("processes") == tables("inline")
    assert len(set(np.load("processes/ensemble.npz")["classes"])) == 16


@pytest.mark.slow
def test_icnn_reaches_the_optimum_of_many_devices_within_its_budget():
    result = nomaemu.run(uneven(256, "icnn"), out="run")
    assert result.converged
    assert result.summary["score"] >= 0.99
    assert result.summary["learning_slots"] <= 11_000_000
    classes = np.load("run/ensemble.npz")["classes"]
    assert all(np.ptp(result.p[classes == label]) == 0 for label in range(16))
