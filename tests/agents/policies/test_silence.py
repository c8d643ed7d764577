"""Learners beside devices that never send, or seldom do."""

import pytest
from support import scenario, tables

import nomaemu

learners = pytest.mark.parametrize("algorithm", ["concurrent-br", "sequential-br"])


def beside(count, quiet, p, algorithm, **settings):
    groups = [{"count": quiet, "algorithm": "fixed", "initial_p": p}]
    tables = {"devices": {"count": count}, "base_stations": {"count": 1 + count // 10}}
    tables |= {"access": {"algorithm": algorithm}, "run": {"evaluation_slots": 1000}}
    return scenario(nomaemu.build_scenario(groups=groups, **tables), **settings)


@learners
@pytest.mark.parametrize(("count", "quiet"), [(2, 1), (20, 16)])
def test_silent_neighbours_get_no_room(algorithm, count, quiet):
    result = nomaemu.run(beside(count, quiet, 0.0, algorithm))
    assert result.converged
    assert result.summary["score"] >= 0.99


@learners
@pytest.mark.parametrize(("count", "quiet"), [(2, 1), (16, 8)])
def test_seldom_senders_keep_theirs(algorithm, count, quiet):
    result = nomaemu.run(beside(count, quiet, 0.002, algorithm, radio__receiver="collision"))
    assert result.summary["score"] >= 0.99


def test_silent_devices_stay_off_the_roll_when_their_cell_changes():
    events = [{"kind": "fail", "slot": 400_000, "station": 0}]
    assert nomaemu.run(beside(12, 9, 0.0, "concurrent-br", events=events)).summary["score"] >= 0.99


def test_a_stored_scenario_keeps_its_learner():
    stored = beside(2, 1, 0.0, "concurrent-br", format_version=3)
    assert nomaemu.run(stored).p.max() == pytest.approx(0.5, abs=0.01)


@learners
def test_nothing_changes_where_every_device_is_heard(algorithm):
    for version in (3, 4):
        settings = {"access__algorithm": algorithm, "run__evaluation_slots": 1000}
        nomaemu.run(scenario(format_version=version, **settings), out=str(version))
    assert tables("3") == tables("4")
