from pathlib import Path

import pytest
from support import cli, scenario

import nomaemu

PACKETS = "time_s,device\n0.05,a\n0.5,Bé\n0.5,Bé\n12.25,a\n"


def arrivals(content):
    Path("packets.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    settings = {"devices": {"count": 2, "ids": ["a", "Bé"]}, "traffic__path": "packets.csv"}
    nomaemu.run(scenario(access={"algorithm": "tdma"}, **settings), out="run", overwrite=True)
    setups = [r.message for r in nomaemu.read_trace("run") if r.type == "TrafficSetup"]
    assert nomaemu.load_result("run").summary["delivered"] == 4
    return [setup.slots.tolist() for setup in setups]


@pytest.mark.filterwarnings("ignore:.*read as Western European")
@pytest.mark.parametrize(
    "content",
    [
        PACKETS,
        PACKETS.encode("utf-16"),
        PACKETS.replace("é", "e\u0301"),
        PACKETS.replace(",", ";").replace(".", ",").replace("\n", "\r\n").encode("cp1252"),
        "Exported\n\nDEVICE ID\tSlot\tpackets\nA\t1225\t1\nBé\t50\t2\na\t5\t1\n",
        "id,Sensor,time (ms)\n1,a,50\n2,Bé,500\n3,Bé,500\n4,a,12250\n",
    ],
)
def test_a_packet_file_reads_the_same_however_it_was_saved(content):
    assert arrivals(content) == [[5, 1225], [50, 50]]


def test_dates_count_from_the_earliest():
    rows = ["12:00:01Z,a", "12:00:00Z,Bé", "13:00:02+01:00,Bé", "12:00:03Z,a"]
    text = "timestamp,device\n" + "".join(f"2025-03-01T{row}\n" for row in rows)
    assert arrivals(text) == [[100, 300], [0, 200]]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("0.5,a\n", "no header"),
        ("time,device\n0.5,c\n", "line 2: no device has the id 'c'"),
        ("time,device\n1,a\n-2,a\n", "line 3: time is '-2'"),
        ("slot,device\n1.5,a\n", "whole number"),
        ("time,device\n1,5,a\n", "3 cells under 2"),
        ("slot,time,device\n1,5,a\n", "both time and slot"),
    ],
)
def test_a_bad_packet_file_is_refused_with_its_line(content, words):
    with pytest.raises(nomaemu.ScenarioError, match=words):
        arrivals(content)


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("traffic={}", "needs rate or interval_s"),
        ("traffic={rate=0.1, interval_s=4}", "Keep one"),
        ("traffic={rate=2}", 'Use arrivals = "poisson"'),
        ("traffic={rate=-1}", "traffic.rate = -1"),
        ("traffic={rate=[0.1, 0.2]}", "2 entries for 64"),
        ("traffic={rate=0.1, jitter_s=1}", "traffic.jitter_s needs"),
        ("traffic={arrivals='periodic', interval_s=1, jitter_s=2}", "longer than the period"),
        ("traffic={rate=0.1, queue_packets=0}", "traffic.queue_packets = 0"),
        ("traffic={arrivals='file'}", "needs path"),
        ("events=[{kind='burst', slot=5}]", "Add [traffic]"),
        ("access={algorithm='backoff', options={windw=3}}", "Did you mean 'window'"),
        ("access={algorithm='backoff', options={window=0}}", "access.options.window = 0"),
        ("access={algorithm='power-levels'}", "access.options.levels_dbm: missing"),
    ],
)
def test_a_bad_setting_is_refused_with_its_key_and_the_fix(setting, words):
    outcome = cli("check", "hotspots", "--set", setting)
    assert (outcome.exit_code, words in outcome.output) == (2, True), outcome.output


@pytest.mark.parametrize("algorithm", ["sequential-br", "uniform", "cobyla"])
def test_algorithms_that_assume_full_queues_refuse_traffic(algorithm):
    with pytest.raises(nomaemu.ScenarioError, match="always have data"):
        nomaemu.run(scenario(access={"algorithm": algorithm}, traffic={"rate": 0.1}))
