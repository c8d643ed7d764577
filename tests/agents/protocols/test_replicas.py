"""Coded random access: replicas in a frame, which the station cancels across slots."""

import inspect
from pathlib import Path

import numpy as np
import pytest
from support import SIGMAS, assert_near, cell, cli, network, scenario, tables

import nomaemu
from nomaemu import Protocol
from nomaemu.agents.catalogue import policy_class
from nomaemu.emulator.checks import prepare

CRDSA = {"frame_slots": 200, "degrees": {2: 1.0}}
IRSA = {"frame_slots": 200, "degrees": {2: 0.5, 3: 0.28, 8: 0.22}}


@pytest.mark.parametrize(
    ("options", "devices", "throughput"),
    [
        (CRDSA, 110, 0.515),
        (CRDSA, 130, 0.537),
        (IRSA, 140, 0.694),
        (IRSA, 160, 0.768),
        (IRSA, 180, 0.492),
    ],
)
def test_the_throughput_is_that_of_an_independent_model(options, devices, throughput):
    result = nomaemu.run(cell(devices, "irsa", 400_000, access__options=options))
    assert_near(result, "throughput", throughput)


def plain_frame(rng, mean_mw, serving, frame, radio):
    """The packets that one frame of two replicas each delivers, on the SINR receiver."""
    noise, threshold = 10 ** (radio.noise_dbm / 10), 10 ** (radio.threshold_db / 10)
    chosen = [rng.choice(frame, 2, replace=False) for _ in serving]
    delivered = 0
    for station, means in enumerate(mean_mw):
        slots = [{} for _ in range(frame)]
        for device, own in enumerate(chosen):
            for slot in own:
                slots[slot][device] = means[device] * rng.exponential()
        known, made, before = set(), [0] * frame, -1
        while len(known) > before:
            before = len(known)
            for slot, powers in enumerate(slots):
                while made[slot] < radio.sic_depth and powers.keys() - known:
                    best = max(powers.keys() - known, key=powers.get)
                    others = sum(
                        power * (radio.sic_residual if device in known else 1)
                        for device, power in powers.items()
                        if device != best
                    )
                    if serving[best] != station or powers[best] < threshold * (noise + others):
                        break
                    known.add(best)
                    made[slot] += 1
        delivered += len(known)
    return delivered


@pytest.mark.parametrize("radio", [{"threshold_db": 3}, {"sic_depth": 4, "sic_residual": 0.05}])
def test_with_fading_capture_and_two_cells_it_agrees_with_a_plain_model(radio):
    access = {"algorithm": "irsa", "options": {"frame_slots": 12, "degrees": {2: 1}}}
    study = scenario(access=access, radio=radio, devices__count=24, run__evaluation_slots=120_000)
    topology, rng = prepare(study, "inline")[1], np.random.default_rng(1)
    frames = [
        plain_frame(rng, topology.mean_mw, topology.serving, 12, study.radio) for _ in range(800)
    ]
    summary = nomaemu.run(study).summary
    error = np.hypot(np.std(frames) / 12 / np.sqrt(len(frames)), summary["throughput_stderr"])
    assert abs(summary["throughput"] - np.mean(frames) / 12) < SIGMAS * error


def test_a_packet_counts_once_at_the_end_of_its_frame_and_each_replica_costs_energy():
    options = {"frame_slots": 10, "degrees": {3: 1}}
    tables = {"traffic": {"arrivals": "periodic", "rate": 0.05}, "energy": {"sleep_ua": 0}}
    study = cell(1, "irsa", 2000, access__options=options, run__packet_log=True, **tables)
    devices = nomaemu.run(scenario(study, energy__transmit_ma=30), out="run").devices
    assert (devices["sent"][0], devices["decoded"][0], devices["delivered"][0]) == (300, 100, 100)
    assert devices["energy_j"][0] == pytest.approx((300 * 30 + 100 * 11.5) * 0.01 * 3.3e-3)
    rows = [line.split(",") for line in Path("run/packets.csv").read_text().splitlines()]
    assert {(int(row[2]) % 10, row[3]) for row in rows if row[4] == "delivered"} == {(9, "3")}


class Twice(Protocol):
    """It sends in the slots of its options."""

    def next_attempt(self, slot):
        return slot + -slot % 4 + self.options["slots"][0]

    def next_replica(self, slot):
        later = [slot - slot % 4 + each for each in self.options["slots"] if each >= slot % 4]
        return min(later, default=None)


def pattern(*slots):
    groups = [
        {"devices": [n], "options": {"frame_slots": 4, "slots": own}} for n, own in enumerate(slots)
    ]
    return nomaemu.run(
        cell(len(slots), "fixed", 40, groups=groups, run__warmup_slots=0, access={}), policy=Twice
    )


def test_a_users_replicas_free_one_another_until_a_loop_stops_them():
    assert pattern([0, 1], [1, 2], [0, 2, 3]).devices["delivered"].tolist() == [10, 10, 10]
    assert pattern([0, 1], [0, 1], [1, 3]).devices["delivered"].tolist() == [0, 0, 10]


def test_a_replica_outside_its_frame_is_named():
    with pytest.raises(nomaemu.RunError, match="a replica must be in its frame, from slot 1 to 3"):
        pattern([0, 5])


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"access__options": {"degrees": {2: 0.5}}}, "the shares add up to 0.5"),
        ({"access__options": {"degrees": {0: 1}}}, "'0' is no number of replicas"),
        ({"access__options": {"frame_slots": 4}}, "'8' is no number of replicas"),
        ({"groups": [{"count": 1, "options": {"frame_slots": 50}}]}, "200 and 50"),
        ({"access__algorithm": Twice}, "next_replica needs a whole number"),
    ],
)
def test_options_that_cannot_be_are_refused(settings, words):
    with pytest.raises(nomaemu.ScenarioError, match=words):
        nomaemu.run(cell(2, "irsa", 10, **settings))


@pytest.mark.parametrize("name", ["irsa", "tree", "pseudo-bayesian"])
@pytest.mark.slow
def test_a_user_could_have_written_it_and_processes_give_the_same_bytes(name):
    ours = policy_class(name, "")
    Path("mine.py").write_text(inspect.getsource(inspect.getmodule(ours)))
    options = {"frame_slots": 8, "degrees": {"2": 0.5, "3": 0.5}} if name == "irsa" else {}
    settings = {"traffic__rate": 0.03, "run": {"warmup_slots": 0, "evaluation_slots": 500}}
    study = scenario(access={"algorithm": name, "options": options}, devices__count=8, **settings)
    nomaemu.run(study, out="ours", launch="processes", trace="full")
    nomaemu.run(scenario(study, access__algorithm=f"mine.py:{ours.__name__}"), out="mine")
    assert tables("ours") == tables("mine")
    assert cli("trace", "replay", "ours", "--node", "all").output.startswith("identical")


@pytest.mark.parametrize("distance", [100, 101, 333.3, 2500])
def test_an_sinr_exactly_at_the_threshold_decodes_and_one_just_below_does_not(distance):
    def throughput(level_dbm):
        access = {
            "algorithm": "power-levels",
            "initial_p": 1.0,
            "options": {"levels_dbm": [level_dbm]},
        }
        tables = {"radio": {"fading": "none", "threshold_db": 3}, "run": {"evaluation_slots": 100}}
        return nomaemu.run(network([[distance, 0]], access=access, **tables)).summary["throughput"]

    assert (throughput(-97), throughput(-97.0001)) == (1, 0)
