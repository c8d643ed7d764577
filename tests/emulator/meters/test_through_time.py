"""Events, tracks and duty cycles fall inside the measurement, and every packet is accounted for."""

import csv
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import cli, network, scenario, tables

import nomaemu
from nomaemu.emulator.checks import prepare
from nomaemu.results.measurement import DROPS, FATES

CLEAR = {"fading": "none", "tx_power_dbm": 14}
ALWAYS = {"algorithm": "fixed", "initial_p": 1.0}
EACH_SECOND = {"arrivals": "periodic", "interval_s": 1, "acknowledged": False}
OPTIONS = {
    "fixed": {},
    "backoff": {"window": 4},
    "tdma": {},
    "aloha-q": {},
    "age-threshold": {"threshold_slots": 9},
    "power-levels": {"levels_dbm": [-70, -50]},
    "concurrent-br": {},
    "pseudo-bayesian": {},
    "tree": {},
    "irsa": {"frame_slots": 9, "degrees": {"1": 0.2, "2": 0.4, "4": 0.4}},
}
of = st.sampled_from


def packet_rows(folder):
    with Path(folder, "packets.csv").open(newline="") as file:
        return list(csv.DictReader(file))


def outage(**more):
    events = [
        {"kind": "fail", "station": 0, "time_s": 100},
        {"kind": "restore", "station": 0, "time_s": "3min 20s"},
    ]
    tables = {"run": {"warmup_s": 0, "duration_s": "5min"}, "events": events} | more
    stations = [[0, 0], [1e6, 0]]
    return network([[100, 0]], stations, radio=CLEAR, access=ALWAYS, traffic=EACH_SECOND, **tables)


def test_an_outage_of_a_third_of_the_run_loses_a_third_of_the_packets():
    result = nomaemu.run(outage())
    summary, timeline = result.summary, result.timeline
    assert (summary["offered"], summary["delivered"], summary["warnings"]) == (300, 200, [])
    assert (summary["least_delivery_device"], summary["measure"]) == ("0", "whole")
    assert timeline["start_s"][timeline["dropped"] > 0].tolist() == list(range(100, 200))


@pytest.mark.parametrize("version", [1, 2])
def test_a_scenario_of_an_earlier_format_measures_the_network_as_it_ends(version):
    summary = nomaemu.run(outage(format_version=version)).summary
    assert (summary["delivery_ratio"], summary["measured_slots"]) == (1, [20_000, 50_000])


def test_the_only_station_may_fail_for_good():
    events = [{"kind": "fail", "station": 0, "time_s": 150}]
    study = nomaemu.load_scenario(outage(events=events), {"base_stations.positions": [[0, 0]]})
    nomaemu.run(study, out="run")
    assert nomaemu.load_result("run").summary["delivery_ratio"] == 0.5
    assert cli("report", "run").exit_code == 0


def test_a_device_that_leaves_after_a_burst_drops_what_it_had_not_sent():
    events = [
        {"kind": "burst", "slot": 100, "packets": 5},
        {"kind": "leave", "devices": [1], "slot": 150},
    ]
    access = {"algorithm": "fixed", "initial_p": 0.01}
    tables = {"radio": CLEAR, "access": access, "traffic": {"rate": 0}, "events": events}
    result = nomaemu.run(network([[100, 0], [0, 100]], run={"packet_log": True}, **tables), out="r")
    devices, (burst,) = result.devices, result.summary["bursts"]
    assert (devices["offered"].tolist(), result.summary["warnings"]) == ([5, 5], [])
    assert devices["dropped_switched_off"].tolist() == [0, 5 - devices["delivered"][1]]
    last = max(int(row["finished_slot"]) for row in packet_rows("r"))
    assert (burst["offered"], burst["delivered"]) == (10, devices["delivered"].sum())
    assert burst["cleared_after_s"] == pytest.approx((last + 1 - 100) * 0.01)


def test_a_burst_counts_only_its_own_packets_and_has_not_cleared_while_one_is_queued():
    events = [{"kind": "burst", "slot": slot, "packets": 4} for slot in (10, 10, 98)]
    traffic = {"arrivals": "periodic", "rate": 0.5, "acknowledged": False}
    run = {"warmup_slots": 0, "evaluation_slots": 100}
    study = network([[100, 0]], radio=CLEAR, access=ALWAYS, traffic=traffic, events=events, run=run)
    bursts = nomaemu.run(study).summary["bursts"]
    assert [(burst["offered"], burst["delivered"]) for burst in bursts] == [(4, 4), (4, 4), (4, 2)]
    assert [burst["cleared_after_s"] for burst in bursts] == [0.04, 0.08, None]


def test_a_device_that_joins_late_has_no_age_and_draws_nothing_before():
    events = [{"kind": "join", "devices": [1], "time_s": 150}]
    study = outage(events=events, energy={"battery_mah": 100})
    settings = {"devices.positions": [[100, 0], [0, 100]], "traffic.jitter_s": 1}
    devices = nomaemu.run(nomaemu.load_scenario(study, settings)).devices
    assert devices["mean_age_s"].max() < 1
    assert devices["energy_j"][1] == pytest.approx(devices["energy_j"][0] / 2, rel=0.02)


class Counting(nomaemu.Policy):
    """Each window's feedback raises its p a little."""

    settled = True

    def learn(self, feedback):
        self.p += 0.001


def test_a_users_policy_goes_on_learning_through_the_events():
    study = nomaemu.load_scenario(outage(), {"access.initial_p": 0.5})
    result = nomaemu.run(study, policy=Counting)
    assert result.summary["measured_slots"] == [0, 30_000]
    assert result.p[0] > 0.52


@pytest.mark.parametrize("acknowledged", [True, False])
@pytest.mark.parametrize("algorithm", ["fixed", "backoff"])
@pytest.mark.parametrize("arrivals", [{"arrivals": "saturated"}, {"rate": 0.5}])
@pytest.mark.parametrize(("duty_cycle", "cycle"), [(0.01, 100), (0.3, 4)])
def test_a_duty_cycle_keeps_attempts_apart(acknowledged, algorithm, arrivals, duty_cycle, cycle):
    access = ALWAYS if algorithm == "fixed" else {"algorithm": algorithm, "options": {"window": 1}}
    traffic = arrivals | {"duty_cycle": duty_cycle, "acknowledged": acknowledged}
    run = {"warmup_slots": 1000, "evaluation_slots": 2000, "packet_log": True}
    study = network([[100, 0]], radio=CLEAR, access=access, traffic=traffic, run=run)
    assert nomaemu.run(study, out="run").devices["sent"][0] == 2000 // cycle
    slots = [int(row["finished_slot"]) for row in packet_rows("run") if row["fate"] == "delivered"]
    assert set(np.diff(slots)) == {cycle}


@pytest.mark.parametrize("algorithm", ["fixed", "backoff", "concurrent-br"])
def test_a_packet_log_changes_no_figure(algorithm, monkeypatch):
    monkeypatch.setattr("nomaemu.emulator.network._LOGGED_PACKETS", 1)
    settings = {"traffic__rate": 0.3, "access__algorithm": algorithm, "run__duration_s": 400}
    plain, logged = (
        nomaemu.run(scenario(run__packet_log=log, **settings), out=str(log))
        for log in (False, True)
    )
    assert tables("False") == tables("True")[:-1]
    assert len(packet_rows("True")) == plain.summary["offered"] == logged.summary["offered"]


def drive(text, **settings):
    Path("track.csv").write_text(text)
    study = outage(events=[{"kind": "move", "path": "track.csv"}])
    stations = {"ids": ["west", "east"], "positions": [[0, 0], [200_000, 0]]}
    return nomaemu.load_scenario(study, {"base_stations": stations} | settings)


def test_a_device_on_a_track_loses_packets_between_two_stations():
    track = "device,time_s,x,y\n0,0,50,0\n0,100,90000,0\n0,150,199000,0\n"
    result = nomaemu.run(drive(track, **{"run.packet_log": True}), out="run")
    assert Counter(row["station"] for row in packet_rows("run")) == {
        "west": 100,
        "": 50,
        "east": 150,
    }
    assert [event["event"] for event in result.summary["events"]][1:] == [
        "device 0 goes out of range",
        "device 0 comes in range of station east",
    ]
    assert (result.devices["x_m"][0], result.summary["handovers"]) == (199_000, 1)
    assert nomaemu.load_result("run").tracks["base_station"].tolist() == ["west", "", "east"]
    Path("track.csv").unlink()
    nomaemu.run("run", out="again")
    assert tables("again") == tables("run")


@pytest.mark.parametrize(
    "text",
    [
        "Time (min);X [km];Y [km];Device\n2,5;199;0;0\n0;0,05;0;0\n",
        "date\tid\tx_m\ty_m\n2026-01-01 00:00\t0\t50\t0\n2026-01-01 00:02:30\t0\t199000\t0\n",
        "slot,id,x,y\n0,0,1,1\n0,0,50,0\n15000,0,199000,0\n",
    ],
)
def test_a_track_reads_the_same_in_any_ordinary_form(text):
    steps = prepare(drive(text), "inline")[0].steps
    assert (steps.slots.tolist(), steps.xy.tolist()) == ([0, 15_000], [[50, 0], [199_000, 0]])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("device,time_s,x,y\n7,0,1,1\n", "line 2: no device has the id '7'"),
        ("device,time_s,x,y\n0,0,1,\n", "line 2: y is ''"),
        ("device,time_s,x\n0,0,1\n", "no heading names a position"),
        ("time_s,x,y\n0,1,1\n", "has no device column"),
        ("device,time_s,lat,lon\n0,0,1,1\n", "is in degrees, but the positions are not"),
        ("device,time_s,lat,lon,x,y\n0,0,1,1,1,1\n", "several pairs"),
    ],
)
def test_a_doubtful_track_is_refused(text, words):
    with pytest.raises(nomaemu.ScenarioError, match=words):
        nomaemu.run(drive(text))


def test_a_log_of_degrees_without_a_device_moves_the_events_devices_from_its_time():
    events = [{"kind": "move", "path": "track.csv", "devices": [0], "time_s": 10}]
    origin = {"lat": 50.0, "lon": 8.0}
    stations = {"positions": [[8.0, 50.0]], "units": "degrees"}
    settings = {"events": events, "base_stations": stations, "devices.origin": origin}
    steps = prepare(drive("t,lat,lon\n5,50.01,8\n", **settings), "inline")[0].steps
    assert steps.slots.tolist() == [1500]
    assert steps.xy[0] == pytest.approx([0, 1112], abs=1)


@pytest.mark.parametrize("shadowing_db", [0, 6])
def test_a_step_gives_the_links_that_a_move_does(shadowing_db):
    Path("track.csv").write_text("device,slot,x,y\n3,100,400,-300\n")
    results = [
        nomaemu.run(
            scenario(
                access={"algorithm": "fixed", "initial_p": 0.1},
                events=[{"kind": "move"} | event],
                radio__shadowing_db=shadowing_db,
                run__evaluation_slots=5000,
            )
        )
        for event in ({"path": "track.csv"}, {"slot": 100, "devices": [3], "to": [400, -300]})
    ]
    assert results[0].rate.tolist() == results[1].rate.tolist()


def assert_adds_up(result, rows):
    summary, timeline, devices = result.summary, result.timeline, result.devices
    seconds, (start, _) = summary["slot_seconds"], summary["measured_slots"]
    counts = Counter((row["device"], row["fate"]) for row in rows)
    for fate in FATES:
        assert [counts[name, fate] for name in devices["id"]] == devices[fate].tolist(), fate
    assert len(rows) == summary["offered"] == timeline["offered"].sum()
    assert timeline["dropped"].sum() == sum(summary[name] for name in DROPS)
    assert timeline["queued"][-1] == summary["queued"]
    assert timeline["attempts"].sum() == devices["sent"].sum()
    if not start:
        assert sum(int(row["attempts"]) for row in rows) == devices["sent"].sum()
    arrived = np.array([int(row["arrived_slot"]) for row in rows])
    finished = np.array([float(row["finished_slot"] or "inf") for row in rows])
    delivered = np.array([row["fate"] == "delivered" for row in rows], bool)
    assert [bool(row["station"]) for row in rows] == delivered.tolist()
    ends = np.round(timeline["end_s"] / seconds)
    row_of = ends.searchsorted(arrived, "right")
    assert np.bincount(row_of, delivered, len(ends)).tolist() == timeline["delivered"].tolist()
    delays = np.bincount(row_of[delivered], (finished - arrived + 1)[delivered], len(ends))
    in_rows = np.nan_to_num(timeline["mean_delay_s"]) * timeline["delivered"] / seconds
    np.testing.assert_allclose(in_rows, delays)
    assert delays.sum() == pytest.approx((summary["mean_delay_slots"] or 0) * summary["delivered"])
    queued = [((arrived < end) & (finished >= end)).sum() for end in ends]
    assert queued == timeline["queued"].tolist()


def eventful(folder, seed, algorithm, other, traffic, radio, air, slot, warmup):
    rng = np.random.default_rng(seed)
    steps = zip(
        rng.integers(0, 3, 60),
        rng.integers(0, 700, 60),
        *rng.uniform(-900, 900, (2, 60)),
        strict=True,
    )
    track = Path(folder, "track.csv")
    track.write_text("device,slot,x,y\n" + "".join(f"{n},{t},{x},{y}\n" for n, t, x, y in steps))
    events = [
        {"kind": "leave", "slot": slot, "count": 3},
        {"kind": "join", "slot": slot + 70, "count": 3},
        {"kind": "fail", "slot": 300, "station": 0},
        {"kind": "restore", "slot": 300 + slot, "station": 0},
        {"kind": "move", "path": str(track)},
        {"kind": "burst", "slot": max(slot - 5, 0), "packets": 3, "spread_s": 0.1},
    ]
    if not traffic["acknowledged"]:
        algorithm, other = (
            "fixed" if name in ("aloha-q", "age-threshold", "tree") else name
            for name in (algorithm, other)
        )
    return scenario(
        seed=seed,
        devices__count=7,
        base_stations__count=3,
        access={"algorithm": algorithm, "options": OPTIONS[algorithm], "initial_p": 0.3},
        groups=[
            {
                "count": 3,
                "algorithm": other,
                "options": OPTIONS[other],
                "traffic": {"arrivals": "saturated"} if seed % 3 == 0 else None,
            }
        ],
        traffic={key: value for key, value in traffic.items() if value is not None},
        radio=radio | air | {"path_loss_exponent": 3.7},
        events=events,
        run={"warmup_slots": warmup, "evaluation_slots": 600, "timeline_s": 0.07},
        run__packet_log=True,
        run__loss_causes=seed % 2 == 0,
    )


CHOICES = {
    "seed": st.integers(0, 1000),
    "algorithm": of(list(OPTIONS)),
    "other": of(list(OPTIONS)),
    "traffic": st.fixed_dictionaries(
        {
            "arrivals": of(["poisson", "periodic"]),
            "rate": of([0.01, 0.05, 0.4]),
            "queue_packets": of([1, 3, 64]),
            "acknowledged": of([True, True, False]),
            "max_attempts": of([None, 1, 3]),
            "ack_delay_slots": of([0, 1, 7]),
            "ack_loss": of([0.0, 0.3]),
            "duty_cycle": of([None, 0.5, 0.07]),
        }
    ),
    "radio": st.fixed_dictionaries(
        {
            "channels": of([1, 2]),
            "association": of(["nearest", "strongest", "any"]),
        }
    ),
    "air": of([{}, {"neighbours": 1}, {"receiver": "collision"}]),
    "slot": st.integers(1, 600),
    "warmup": of([0, 0, 90]),
}


@settings(max_examples=30)
@given(st.fixed_dictionaries(CHOICES))
def test_the_timeline_the_log_and_the_summary_add_up_in_the_loop_and_in_messages(choices):
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        study = eventful(folder, **choices)
        loop, traced, messages = (Path(folder, name) for name in ("off", "control", "full"))
        results = [nomaemu.run(study, out=out, trace=out.name) for out in (loop, traced, messages)]
        assert_adds_up(results[0], packet_rows(loop))
        assert tables(loop) == tables(traced) == tables(messages)
        assert results[0].summary["bursts"] == results[2].summary["bursts"]
        assert cli("trace", "diff", traced, messages).exit_code == 0
        assert cli("trace", "replay", traced, "--node", "device").output.startswith("identical")


@pytest.mark.filterwarnings("ignore")
def test_processes_give_the_same_bytes_through_events_and_tracks():
    traffic = {"rate": 0.05, "acknowledged": True, "ack_delay_slots": 2, "duty_cycle": 0.2}
    study = eventful(".", 3, "tdma", "power-levels", traffic, {"association": "any"}, {}, 200, 0)
    for launch in ("inline", "processes"):
        result = nomaemu.run(study, out=launch, launch=launch)
    assert result.summary["handovers"] > 10
    assert tables("inline") == tables("processes")
