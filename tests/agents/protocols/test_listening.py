"""Protocols that hear their station after each slot."""

from pathlib import Path

import numpy as np
import pytest
from support import ROOT, SIGMAS, assert_near, cell, cli, network, scenario, tables

import nomaemu
from nomaemu import Attempt, Protocol


class Recorder(Protocol):
    """It sends in the slots, on the channels and at the powers of its options."""

    def send_in(self, slot):
        for when, channel, power in self.options["attempts"]:
            if when == slot:
                return Attempt(slot, channel, power)
        return False

    def slot_ended(self, slot, decoded, collided):
        if self.id == "0":
            with Path("heard.txt").open("a") as file:
                file.write(f"{slot} {decoded} {int(collided)}\n")


def heard(devices, attempts, radio, stations=((0, 0),), slots=6, **more):
    """What device 0 is told. `attempts` has each device's."""
    groups = [{"devices": [n], "options": {"attempts": own}} for n, own in enumerate(attempts)]
    tables = {"run": {"warmup_slots": 0, "evaluation_slots": slots}, "groups": groups} | more
    study = network(
        devices, stations, radio={"fading": "none", "threshold_db": 3} | radio, **tables
    )
    Path("heard.txt").write_text("")
    nomaemu.run(study, policy=Recorder)
    rows = (map(int, line.split()) for line in Path("heard.txt").read_text().splitlines())
    return {slot: (decoded, collided) for slot, decoded, collided in rows}


def test_each_receiver_says_what_it_decoded_and_whether_anything_else_was_there():
    devices = [[100, 0], [0, 100]]
    attempts = [[[1, 0, 30], [2, 0, 30], [3, 0, 30]], [[2, 0, 30], [3, 0, 0], [4, 0, -60]]]
    common = {0: (0, 0), 1: (1, 0), 2: (0, 1), 5: (0, 0)}
    assert heard(devices, attempts, {}) == common | {3: (2, 0), 4: (0, 0)}
    assert heard(devices, attempts, {"sic_depth": 1}) == common | {3: (1, 1), 4: (0, 0)}
    assert heard(devices, attempts, {"receiver": "collision"}) == common | {3: (0, 1), 4: (1, 0)}


def test_a_station_announces_all_its_channels_together():
    attempts = [[[0, 0, 30], [1, 0, 30]], [[0, 1, 30], [1, 0, 30]], [[1, 1, 30]]]
    told = heard([[100, 0], [0, 100], [-100, 0]], attempts, {"channels": 2}, slots=2)
    assert told == {0: (2, 0), 1: (1, 1)}


def test_another_cells_signal_is_something_else_if_it_is_strong_enough_to_decode():
    devices, stations = [[100, 0], [900, 0]], [[0, 0], [1000, 0]]
    attempts = [[], [[0, 0, 30], [1, 0, -20]]]
    assert heard(devices, attempts, {}, stations, 2) == {0: (0, 1), 1: (0, 0)}
    assert heard(devices, attempts, {"association": "any"}, stations, 2) == {0: (1, 0), 1: (0, 0)}


def test_news_is_as_late_and_as_lost_as_acknowledgements_and_a_failed_station_has_none():
    lone, saturated = ([[100, 0]], [[]], {}), {"arrivals": "saturated"}
    assert list(heard(*lone, traffic=saturated | {"ack_delay_slots": 2})) == [0, 1, 2, 3]
    count = len(heard(*lone, slots=2000, traffic=saturated | {"ack_loss": 0.3}))
    assert abs(count - 1400) < SIGMAS * np.sqrt(2000 * 0.3 * 0.7)
    events = [
        {"kind": "fail", "station": 0, "slot": 2},
        {"kind": "restore", "station": 0, "slot": 4},
    ]
    assert list(heard(*lone, traffic={"rate": 0}, events=events)) == [0, 1, 4, 5]


def test_a_listener_pays_for_every_slot():
    study = cell(2, "tree", 10_000, traffic={"rate": 0}, energy={"receive_s": 0.001, "sleep_ua": 0})
    joules = nomaemu.run(study).devices["energy_j"]
    assert joules == pytest.approx(10_000 * 0.001 * 11.5e-3 * 3.3)


@pytest.mark.parametrize(
    ("algorithm", "load", "delay"),
    [
        ("pseudo-bayesian", 0.2, 2.55),
        ("pseudo-bayesian", 0.3, 7.48),
        ("tree", 0.2, 2.77),
        ("tree", 0.3, 9.82),
    ],
)
def test_the_delay_is_that_of_an_independent_model(algorithm, load, delay):
    result = nomaemu.run(cell(50, algorithm, 2_000_000, traffic={"rate": load / 50}))
    assert_near(result, "mean_delay_slots", delay)


def test_pseudo_bayesian_broadcast_carries_what_an_independent_model_does():
    assert_near(nomaemu.run(cell(20, "pseudo-bayesian", 500_000)), "throughput", 0.371)


class Choosy(Protocol, compiled=True):
    level: int = 0

    def send_in(self, slot):
        if self.random() < 0.5:
            return Attempt(slot, channel=self.level % self.channels)
        slot += 1
        return self.queue > 1 and self.random() < 0.3

    def slot_ended(self, slot, decoded, collided):
        self.level += decoded + self.queue + self.age - collided


class PlainChoosy(Choosy):
    pass


class Patient(Protocol, compiled=True):
    """It listens, and plans ahead."""

    idle: int = 0

    def next_attempt(self, slot):
        return slot + int(9 * self.random()) if self.idle else None

    def slot_ended(self, slot, decoded, collided):
        self.idle = 0 if collided else self.idle + 1


class PlainPatient(Patient):
    pass


class Deaf(Protocol, compiled=True):
    def send_in(self, slot):
        return self.random() < 0.1


class PlainDeaf(Deaf):
    pass


@pytest.mark.parametrize(
    "pair", [(Choosy, PlainChoosy), (Patient, PlainPatient), (Deaf, PlainDeaf)]
)
def test_a_users_protocol_gives_the_same_bytes_compiled_plain_and_in_processes(pair):
    settings = {
        "devices__count": 6,
        "radio__channels": 2,
        "traffic": {"rate": 0.1, "ack_delay_slots": 2, "ack_loss": 0.2},
        "access": {"algorithm": pair[0]},
        "run": {"warmup_slots": 0, "evaluation_slots": 1000, "loss_causes": True},
    }
    study = scenario(**settings)
    nomaemu.run(study, out="compiled")
    nomaemu.run(study, out="plain", policy=pair[1])
    beside = [{"count": 3, "algorithm": pair[1]}]
    mixed = nomaemu.run(scenario(groups=beside, **settings))
    assert tables("compiled") == tables("plain")
    assert (
        mixed.devices["delivered"].tolist()
        == nomaemu.load_result("plain").devices["delivered"].tolist()
    )
    if pair[0] is Choosy:
        nomaemu.run(study, out="processes", launch="processes")
        assert tables("processes") == tables("compiled")
        assert cli("trace", "diff", "processes", "compiled").output.startswith("identical")


class Early(Protocol):
    def send_in(self, slot):
        return Attempt(slot + 1)


class Counts(Protocol):
    def send_in(self, slot):
        return slot


class CompiledCounts(Counts, compiled=True):
    pass


@pytest.mark.parametrize(
    ("policy", "words"),
    [
        (Early, r"Early.send_in\(0\) returned 1; its attempt must be in slot 0"),
        (Counts, "it must be True, False or an Attempt"),
        (CompiledCounts, "returns True, False or an Attempt"),
    ],
)
def test_a_wrong_answer_of_send_in_is_named(policy, words):
    with pytest.raises((nomaemu.RunError, nomaemu.ScenarioError), match=words):
        nomaemu.run(cell(2, "fixed", 10), policy=policy)


def test_the_manuals_listener_is_short_and_keeps_a_crowd_stable():
    path = ROOT / "examples" / "my_listener.py"
    assert len(path.read_text().splitlines()) < 20
    assert path.read_text() in (ROOT / "docs" / "policies.md").read_text()
    assert nomaemu.run(cell(100, f"{path}:MyListener", 50_000)).summary["throughput"] > 0.33


def test_an_agent_observes_what_a_listener_is_told():
    env = nomaemu.parallel_env(cell(2, "fixed", 1), listen=True)
    assert env.observation_names[-3:] == ("heard", "decoded", "collided")
    seen = [env.reset()[0]["0"][-3:].tolist()]
    for actions in ([0, 0], [0, 1], [1, 1]):
        seen.append(env.step(dict(zip("01", actions, strict=True)))[0]["0"][-3:].tolist())
    assert seen == [[0, 0, 0], [1, 0, 0], [1, 1, 0], [1, 0, 1]]
