"""Whatever comes through a run's door, and wherever it halts, its saved scenario repeats it."""

import csv
import random
import time
from collections import Counter
from pathlib import Path

import pytest
from support import ROOT, cli, scenario, tables

import nomaemu
from nomaemu.emulator.checks import prepare
from nomaemu.emulator.outside import halts
from nomaemu.emulator.outside.door import Door
from nomaemu.emulator.runner import Execution, listen
from nomaemu.results.rundir import RunDirectory


def packets(algorithm, rate=0.02, **settings):
    usual = {
        "devices__count": 9,
        "base_stations__count": 3,
        "access__algorithm": algorithm,
        "traffic": {"arrivals": "poisson", "rate": rate, "queue_packets": 3},
        "run": {"warmup_slots": 600, "evaluation_slots": 1500, "packet_log": True},
    }
    return usual | settings


def saturated(algorithm, **settings):
    usual = {"devices__count": 6, "access__algorithm": algorithm, "access__max_slots": 3000}
    return usual | {"run__evaluation_slots": 3000, "access__window_slots": 100} | settings


SCHEDULED = [
    {"kind": "join", "devices": [2], "slot": 300},
    {"kind": "fail", "station": 1, "slot": 900},
    {"kind": "burst", "slot": 1000, "spread_s": 2},
]
IDLE = {"run__warmup_slots": 30_000, "run__evaluation_slots": 90_000, "access__window_slots": 50}
CASES = {
    "turns": saturated("sequential-br"),
    "windows": saturated("concurrent-br", feedback={"delay_slots": 100, "loss": 0.2}),
    "saturated-any": saturated("concurrent-br", radio__association="any", events=SCHEDULED[:2]),
    "saturated-protocol": saturated("aloha-q", run__warmup_slots=500),
    "own-policy": packets(
        f"{ROOT}/examples/my_policy.py:MyPolicy", access__max_slots=900, access__options={"load": 1}
    ),
    "learner": packets("concurrent-br", events=SCHEDULED),
    "idle-learner": packets("concurrent-br", rate=2e-5, **IDLE),
    "final": packets("backoff", run__measure="final", events=SCHEDULED),
    "late-acknowledgements": packets(
        "fixed", traffic__ack_delay_slots=3, traffic__ack_loss=0.3, traffic__max_attempts=3
    ),
    "unacknowledged": packets("fixed", traffic__acknowledged=False, traffic__duty_cycle=0.2),
    "only-from-outside": packets("backoff", rate=0, radio__association="any", energy={}),
    "near-stations": packets(
        "power-levels",
        access__options={"levels_dbm": [30, 20]},
        radio__neighbours=2,
        radio__channels=2,
    ),
    "tdma": packets("tdma"),
    "age-threshold": packets("age-threshold", access__options={"threshold_slots": 20}),
    "pseudo-bayesian": packets("pseudo-bayesian", traffic__ack_delay_slots=2),
    "tree": packets("tree"),
    "irsa": packets("irsa", access__options={"frame_slots": 20}, radio__association="any"),
    "track": packets("backoff", events=[{"kind": "move", "devices": [0], "path": "track.csv"}]),
}
QUICK = "windows", "learner", "idle-learner", "late-acknowledgements", "unacknowledged"
MOSTLY_SLOW = [
    pytest.param(case, marks=() if case in QUICK else pytest.mark.slow) for case in CASES
]
WAYS = {"inline": ("inline", "control"), "messages": ("inline", "full")}
WAYS["processes"] = "processes", "control"


class Visitor:
    """Decides where the run halts, and what comes through its door there."""

    def __init__(self, monkeypatch, seed, *, inputs=True, stops=False):
        self._random, self._inputs, self._stops = random.Random(seed), inputs, stops
        self.uplinks, self.views, self.answers, self.sent = [], [], [], {}
        monkeypatch.setattr(halts.Halts, "next", lambda own: self._next(own._network.now))
        for name in ("_VIEW_S", "_FLAT_OUT_REST", "_FRESH_S"):
            monkeypatch.setattr(halts, name, -1)

    def run(self, chosen, way, out):
        launch, trace = WAYS[way]
        self._plan, topology = plan, _ = prepare(chosen, launch)
        self._door = door = Door(plan)
        door.on_view = self.views.append
        if plan.queued and self._random.random() < 0.7:
            door.on_uplinks = self.uplinks.extend
        self.lists_uplinks = bool(door.on_uplinks)
        self._span = (
            plan.timing.warmup_slots or plan.learning.max_slots
        ) + plan.timing.evaluation_slots
        self._end = self._random.uniform(0, 1) * self._span
        with listen(plan, launch, None, None) as listener:
            directory = RunDirectory(Path(out), plan, overwrite=False)
            result = Execution(
                plan, topology, listener, directory, trace, scored=False, door=door
            )()
        assert result.summary["status"] == "completed", result.summary["reason"]
        return result

    def _next(self, now):
        draw = self._random
        reach = draw.choice([1, 3, self._span // 100, self._span // 15])
        slot = now + draw.randint(1, reach)
        if draw.random() < 0.3:  # Windows end in such slots, where the order of ties matters.
            slot += -slot % 50
        if self._inputs and now < self._span:
            while draw.random() < 0.3:
                self.answers.append(self._door.submit(self._event()))
            while draw.random() < 0.5 and not self._plan.load.saturated.any():
                device, data = draw.randrange(len(self._plan.devices)), draw.randbytes(8)
                self._door.send(device, data)
                self.sent[data] = device, slot
        if self._stops and slot >= self._end:
            self._door.submit({"kind": "stop"})
        return slot, None

    def _event(self):
        draw, plan = self._random, self._plan
        who = {"devices": [draw.choice(plan.devices.ids)]}
        station = {"station": draw.choice(plan.stations.ids)}
        return draw.choice(
            [
                {"kind": "join", **who},
                {"kind": "leave", **who},
                {"kind": "move", "to": [draw.uniform(-600, 600), draw.uniform(-600, 600)], **who},
                {"kind": "move", "by": [draw.choice([10, 1e7, -1e7]), 0], "count": 2},
                {"kind": "fail", **station},
                {"kind": "restore", **station},
                {"kind": "feedback", "loss": draw.random(), "delay_slots": draw.choice([0, 50])},
                {"kind": "burst", "packets": 2, "spread_s": draw.choice([0, 3])},
            ]
        )


def build(case, seed):
    Path("track.csv").write_text("time_s,x,y\n" + "".join(f"{t},{90 * t},0\n" for t in range(18)))
    return scenario(seed=seed, **CASES[case])


def check_repeat(monkeypatch, case, seed, way, repeat_way):
    visitor = Visitor(monkeypatch, f"{case} {seed}", stops=seed % 2)
    live = visitor.run(build(case, seed), way, "live")
    launch, trace = WAYS[repeat_way]
    again = nomaemu.run("live", out="again", launch=launch, trace=trace)
    assert tables("again") == tables("live")
    for name in ("events", "bursts", "offered", "delivered", "learning", "stopped"):
        assert again.summary.get(name) == live.summary.get(name)
    assert live.summary["live"]["events"] > 0
    if trace == WAYS[way][1] == "control":
        assert cli("trace", "diff", "live", "again").output.startswith("identical")
    assert cli("trace", "replay", "live", "--node", "device/1").output.startswith("identical")
    if visitor.lists_uplinks and live.summary["measure"] == "whole" and live.delays is not None:
        check_uplinks(visitor, live)


def check_uplinks(visitor, live):
    """They are the delivered rows of the packet log, and carry the bytes of their own packets."""
    with Path("live/packets.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["fate"] == "delivered"]
    logged = {(int(row["device"]), int(row["finished_slot"])): row for row in rows}
    measured = [up for up in visitor.uplinks if up.slot >= live.summary["measured_slots"][0]]
    assert Counter((up.device, up.slot) for up in measured) == Counter(logged.keys())
    for uplink in measured:
        row = logged[uplink.device, uplink.slot]
        assert int(row["station"]) in [station for station, _ in uplink.heard]
        if uplink.data:
            device, slot = visitor.sent[uplink.data]
            assert (device, True) == (uplink.device, int(row["arrived_slot"]) <= slot)
    carried = [uplink.data for uplink in visitor.uplinks if uplink.data]
    assert len(set(carried)) == len(carried)
    assert len({(up.device, up.counter) for up in visitor.uplinks}) == len(visitor.uplinks)
    assert visitor.views[-1].totals.delivered.sum() == len(visitor.uplinks)


@pytest.mark.parametrize("case", MOSTLY_SLOW)
@pytest.mark.parametrize(
    ("seed", "way", "repeat_way"), [(1, "inline", "messages"), (2, "messages", "inline")]
)
def test_a_live_run_repeats_to_the_byte(monkeypatch, case, seed, way, repeat_way):
    check_repeat(monkeypatch, case, seed, way, repeat_way)


@pytest.mark.slow
@pytest.mark.parametrize(("case", "seed"), [("saturated-any", 3), ("learner", 4), ("irsa", 5)])
def test_it_does_so_in_processes(monkeypatch, case, seed):
    check_repeat(monkeypatch, case, seed, "processes", "inline")


@pytest.mark.parametrize("case", MOSTLY_SLOW)
def test_watching_changes_no_table_and_no_trace(monkeypatch, case):
    nomaemu.run(chosen := build(case, 1), out="plain")
    Visitor(monkeypatch, case, inputs=False).run(chosen, "inline", "watched")
    assert tables("watched") == tables("plain")
    assert cli("trace", "diff", "plain", "watched").output.startswith("identical")


@pytest.mark.parametrize("way", ["inline", "messages"])
@pytest.mark.parametrize("case", ["late-acknowledgements", "unacknowledged", "irsa"])
def test_a_view_has_the_figures_of_a_run_that_stops_there(monkeypatch, case, way):
    visitor = Visitor(monkeypatch, case, inputs=False)
    chosen = scenario(build(case, 1), run__warmup_slots=0)
    visitor.run(chosen, way, "watched")
    for view in visitor.views[10:40:10]:
        stopped = nomaemu.run(scenario(chosen, events=[{"kind": "stop", "slot": view.slot}]))
        assert view.totals.slot == view.slot
        assert view.totals.offered.tolist() == stopped.devices["offered"].tolist()
        assert view.totals.delivered.tolist() == stopped.devices["delivered"].tolist()
        delay = view.totals.delay_sum.sum() / view.totals.delivered.sum()
        assert delay == pytest.approx(stopped.summary["mean_delay_slots"])


def test_one_slow_view_does_not_hold_back_the_next(monkeypatch):
    late_s, monotonic, views = [0.0], time.monotonic, []
    monkeypatch.setattr(time, "monotonic", lambda: monotonic() + late_s[0])
    monkeypatch.setattr(halts, "_VIEW_S", 0)

    def show(view):
        views.append(view.slot)
        late_s[0] = 100.0

    plan, topology = prepare(scenario(**packets("backoff")), "inline")
    door = Door(plan)
    door.on_view = show
    with listen(plan, "inline", None, None) as listener:
        directory = RunDirectory(Path("out"), plan, overwrite=False)
        Execution(plan, topology, listener, directory, "off", scored=False, door=door)()
    assert views[:2] == [0, 16]
