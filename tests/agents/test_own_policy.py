"""Users' own policies."""

from pathlib import Path

import pytest
from support import cli, scenario, tables

import nomaemu

HEAD = "from nomaemu import Policy\n\nclass Mine(Policy):\n"


def mine(body, **access):
    Path("mine.py").write_text(HEAD + body)
    access = {"algorithm": "mine.py:Mine", "max_slots": 3000} | access
    return scenario(devices__count=4, access=access, run__evaluation_slots=100)


@pytest.mark.parametrize("launch", ["inline", "processes"])
def test_an_exception_is_shown_with_its_node_and_the_users_traceback(launch):
    faulty = mine("    def learn(self, feedback):\n        self.p = 1 / (self.id != '2')\n")
    with pytest.raises(nomaemu.RunError) as failure:
        nomaemu.run(faulty, launch=launch, out="run")
    text = str(failure.value)
    assert text.startswith("device/2 failed")
    assert 'File "mine.py", line 5, in learn\n    self.p = 1 / (self.id' in text
    assert text.count("File ") == 1
    assert nomaemu.load_result("run").summary["status"] == "failed"
    assert cli("report", "run").exit_code == 0


@pytest.mark.parametrize("value", ["1.5", "float('nan')", "None"])
def test_a_p_that_is_no_probability_is_named(value):
    with pytest.raises(nomaemu.RunError, match=r"device/0.*Mine set p = .*from 0 to 1"):
        nomaemu.run(mine(f"    def learn(self, feedback):\n        self.p = {value}\n"))


@pytest.mark.parametrize(
    ("source", "words"),
    [("def broken(:\n", "line 1"), ("class Mina: pass\n", "Did you mean 'Mina'")],
)
def test_a_file_without_the_class_is_refused(source, words):
    Path("mine.py").write_text(source)
    outcome = cli("check", "quickstart", "--set", "access.algorithm=mine.py:Mine")
    assert outcome.exit_code == 2
    assert words in outcome.output


def test_devices_in_one_process_share_no_state():
    body = "    seen = []\n    def start(self):\n        self.seen.append(1)\n"
    assert (
        nomaemu.run(mine(body + "        self.p = len(self.seen) / 8\n")).p.tolist() == [1 / 8] * 4
    )


def test_an_installed_module_with_its_own_random_numbers(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(tmp_path)
    body = (
        "    def learn(self, feedback):\n        print('hello')\n        self.p = self.random()\n"
    )
    installed = mine(body, algorithm="mine:Mine")
    for launch in ("inline", "processes"):
        result = nomaemu.run(installed, launch=launch, out=launch)
    assert tables("inline") == tables("processes")
    assert len(set(result.p)) == 4
    assert not result.converged


def test_a_policy_can_take_turns():
    body = "    def respond(self, j):\n        self.p, self.settled = len(j) / 10, True\n"
    result = nomaemu.run(mine(body, schedule="turns", order=3, max_slots=50_000))
    assert result.converged
    assert result.p.tolist() == [0.3] * 4


def test_groups_keep_their_own_policy():
    result = nomaemu.run("greedy")
    greedy = result.devices["group"] == "greedy"
    assert result.converged
    assert result.p[greedy].tolist() == [0.5] * 3
    assert 0.5 not in result.p[~greedy]


def test_replay_shows_where_an_edited_policy_departs():
    nomaemu.run(mine("    def learn(self, feedback):\n        self.p = 0.25\n"), out="run")
    Path("mine.py").write_text(Path("mine.py").read_text().replace("0.25", "0.5"))
    assert cli("trace", "replay", "run").exit_code == 0
    edited = cli("trace", "replay", "run", "--node", "device/1", "--policy", "mine.py")
    assert edited.exit_code == 1
    assert "p: 0.25 ≠ 0.5" in edited.output
