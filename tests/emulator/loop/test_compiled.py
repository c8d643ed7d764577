"""A user's `compiled=True` gives what its Python gives, or an error with the line and the fix."""

import math
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest
from support import cli, scenario, tables

import nomaemu
from nomaemu import Attempt, Protocol

SMALL = {
    "devices__count": 6,
    "radio__channels": 2,
    "traffic__rate": 0.05,
    "run__warmup_slots": 0,
    "run__evaluation_slots": 3000,
    "access__max_slots": 500,
}
STEPS = (4, 9, 20)


def longer(window, failures):
    return window << min(failures, 4)


class Base(Protocol, compiled=True):
    seen: int = 0

    def outcome(self, attempt, acknowledged):
        self.seen += 1


class Everything(Base, compiled=True):
    """Uses each thing that the manual allows."""

    LOWEST_DBM = 10
    mood: float = 0.5
    lucky: bool = False
    counts: list[int]

    def start(self):
        self.counts = [0] * self.channels

    def best(self):
        found = 0
        for channel in range(len(self.counts)):
            if self.counts[channel] > self.counts[found]:
                found = channel
        return found

    def next_attempt(self, slot):
        if self.queue == 1 and self.random() < 0.1:
            return None
        window = longer(STEPS[self.seen % 3], self.failures) * self.options.get("scale", 1)
        slot += int(self.random() * window) + self.silence(self.options["p"])
        if self.lucky:
            return slot
        power = self.LOWEST_DBM + math.sqrt(self.mood) * 10
        return Attempt(slot, channel=self.best(), power_dbm=power)

    def outcome(self, attempt, acknowledged):
        Base.outcome(self, attempt, acknowledged)
        self.lucky = acknowledged and self.age < 9
        self.mood += 0.1 * (acknowledged - self.mood)
        if attempt.channel is not None:
            self.counts[attempt.channel] += 1 if acknowledged else -1

    def learn(self, feedback):
        self.counts[0] += feedback.decoded
        self.mood = 0.5


def test_compiled_it_gives_the_bytes_of_its_python(monkeypatch):
    events = [{"kind": "leave", "slot": 90, "count": 2}, {"kind": "join", "slot": 300, "count": 2}]
    study = scenario(**SMALL, access__options={"p": 0.6, "name": "text"}, events=events)
    nomaemu.run(study, policy=Everything, out="processes", launch="processes")
    monkeypatch.delattr("nomaemu.agents.senders.one_by_one.ProtocolSender.wake")
    result = nomaemu.run(study, policy=Everything, out="loop")
    assert tables("loop") == tables("processes")
    assert result.summary["delivered"] > 500
    assert cli("trace", "diff", "loop", "processes").output.startswith("identical")


def run_file(body, launch="inline"):
    """The line that is marked with `# !` is the one at fault."""
    head = "import math, random\nfrom nomaemu import *\nTABLE = [1, 2]\n"
    head += "class Mine(Protocol, compiled=True):\n    tries: int = 1\n    seen: list[int] = [0]\n"
    text = head + textwrap.indent(body.strip("\n"), "    ")
    Path("mine.py").write_text(text)
    settings = [f"--set={key.replace('__', '.')}={value}" for key, value in SMALL.items()]
    settings += ["--set=access.algorithm=mine.py:Mine", "--no-report", f"--launch={launch}"]
    marked = [number for number, line in enumerate(text.split("\n"), 1) if line.endswith("# !")]
    return cli("run", "quickstart", *settings), marked


def hook(*lines):
    return "def next_attempt(self, slot):\n" + "".join(f"    {line}\n" for line in lines)


@pytest.mark.parametrize(
    ("body", "fix"),
    [
        (hook("self.other = 1  # !", "return slot"), "`other: int = 0`"),
        (hook("self.tries = self.tries / 2  # !", "return slot"), "Declare it as float"),
        (hook("self.seen[0] += 0.5  # !", "return slot"), "Declare it as float"),
        (hook("self.tries = None  # !", "return slot"), "holds numbers only"),
        (hook("return slot + 0.5  # !"), "whole numbers"),
        (hook("return slot + random.randrange(4)  # !"), "self.random()"),
        (hook("return slot + TABLE[0]  # !"), "numbers and tuples"),
        (hook("return slot + self.options['absent']  # !"), "self.options.get()"),
        (hook("global TABLE", "TABLE = 3  # !", "return slot"), "Keep TABLE on self"),
        (hook("return super().soonest(slot, 0)  # !"), "Name the parent class"),
        (hook("return slot + (1 if self.seen else 2)  # !"), "one element at a time"),
        (hook("other = self.seen[:]  # !", "return slot"), "one element at a time"),
        (hook("self.seen.append(1)  # !", "return slot"), "start()"),
        (hook("open('log').read()  # !", "return slot"), "start()"),
        (hook("return slot + len(self.id)  # !"), "start()"),
    ],
)
def test_what_cannot_be_compiled_is_refused_with_its_line_and_the_fix(body, fix):
    outcome, (line,) = run_file(body)
    assert outcome.exit_code == 2
    assert f'"mine.py", line {line}, in next_attempt' in outcome.output
    assert fix in outcome.output
    assert "numba" not in outcome.output.lower()
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (hook("self.tries *= 3  # !", "return slot + self.tries % 7"), "past 64 bits"),
        (hook("return slot + 2 ** (self.tries + 70) % 7  # !"), "past 64 bits"),
        (hook("return slot + self.seen[self.tries]  # !"), "IndexError"),
        (hook("return slot + 4 // self.failures  # !"), "ZeroDivisionError"),
        (hook("return slot + int(math.log(self.failures))  # !"), "math domain"),
    ],
)
def test_where_machine_numbers_would_differ_the_run_fails_at_that_line(body, cause):
    outcome, (line,) = run_file(body)
    assert outcome.exit_code == 1
    assert f'"mine.py", line {line}, in next_attempt' in outcome.output
    assert cause in outcome.output


@pytest.mark.slow
def test_a_choice_that_is_not_allowed_has_the_same_words_both_ways():
    outcomes = [
        run_file(hook("return Attempt(slot, 7)"), way)[0] for way in ("inline", "processes")
    ]
    for outcome in outcomes:
        assert "returned Attempt(slot=" in outcome.output
        assert "the channel must be from 0 to 1" in outcome.output


def test_the_first_decision_that_differs_from_pythons_fails_the_run():
    # Python compares the two numbers exactly, and a processor rounds the whole one first.
    outcome, _ = run_file(hook("return slot + (2**53 + self.tries > 2.0**53)"))
    assert outcome.exit_code == 1
    assert "and in Python" in outcome.output


def test_a_value_from_start_that_does_not_fit_its_field_is_named():
    outcome, _ = run_file("def start(self):\n    self.tries = 0.5\n" + hook("return slot"))
    assert "self.tries is declared to hold whole numbers" in outcome.output


def test_a_subclass_is_compiled_only_if_it_says_so():
    class Plain(Base):
        def next_attempt(self, slot):
            self.log = {slot: "a table cannot be compiled"}
            return slot + self.silence(0.2)

    assert nomaemu.run(scenario(**SMALL), policy=Plain).summary["delivered"] > 500


def spread():
    return WIDTH


class Wide(Protocol, compiled=True):
    def next_attempt(self, slot):
        return slot + spread()


WIDTH = 1


def test_a_changed_constant_is_not_compiled_as_it_was(monkeypatch):
    def sent():
        settings = SMALL | {"traffic__arrivals": "saturated"}
        return nomaemu.run(scenario(**settings), policy=Wide).devices["sent"][0]

    assert sent() == 1500
    monkeypatch.setitem(spread.__globals__, "WIDTH", 9)
    assert sent() == 300


def test_a_devices_process_imports_no_numba():
    code = "import sys, nomaemu.agents.device, nomaemu.protocol.server; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "nomaemu.agents.protocols.backoff" in loaded
    assert not {"numba", "llvmlite", "scipy", "pydantic"} & set(loaded)
