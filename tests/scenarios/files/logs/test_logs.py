"""Packet logs and link tables, as servers export them and as people save them."""

import base64
import contextlib
import csv
import gzip
import io
import json
import re
import tomllib
from datetime import UTC, datetime, timedelta, timezone
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import DATA, cli, tables

import nomaemu
from nomaemu.emulator.checks import prepare
from nomaemu.scenarios.documents import flatten
from nomaemu.scenarios.plan import make_plan

BOTH = {"radio": {"links": "log"}, "traffic": {"path": "log"}}
COUNTED = {"devices": {}, "base_stations": {"count": 1}, "traffic": {"path": "log"}}


def plan_of(content, base=BOTH, **settings):
    Path("log").write_bytes(content if isinstance(content, bytes) else content.encode())
    return make_plan(nomaemu.load_scenario(nomaemu.build_scenario(**base), settings))


def slots_of(plan):
    return [own.tolist() for own in np.split(plan.load.listed, plan.load.edges[1:-1])]


def dbm_of(plan):
    return [
        [round(10 * np.log10(mw), 2) if mw else None for mw in own]
        for own in plan.terrain.measured_mw.T
    ]


@pytest.mark.parametrize("case", sorted((DATA / "logs").iterdir()), ids=lambda path: path.name)
def test_a_case_gets_its_right_reading(case):
    expected = json.loads((case / "expected.json").read_text())
    if expected.get("must_refuse"):
        assert expected["refusal_naming"][0] in cli("check", case).output
        advice = tomllib.loads(cli("check", case).output.rpartition("such as ")[2])
        assert prepare(nomaemu.load_scenario(case, flatten(advice)), "inline")[1].in_range.all()
        return
    plan = prepare(nomaemu.load_scenario(case), "inline")[0]
    assert len(plan.devices) == expected["devices"]
    assert len(plan.stations) == expected.get("stations", len(plan.stations))
    if packets := expected.get("packets"):
        counts = dict(zip(plan.devices.ids, map(len, slots_of(plan)), strict=True))
        assert (counts if isinstance(packets, dict) else list(counts.values())) == packets
        listed = plan.load.listed
        assert (listed.min(), listed.max()) == (expected["first_slot"], expected["last_slot"])
    for device, links in expected.get("links_dbm", {}).items():
        powers = dbm_of(plan)[plan.devices.ids.index(device)]
        named = dict(zip(plan.stations.ids, powers, strict=True))
        assert (named if isinstance(links, dict) else powers) == links


@pytest.mark.parametrize(
    ("case", "packets", "stations"),
    [
        ("count-is-the-payload", 153, 1),
        ("other-events", 6, 1),
        ("row-per-gateway", 9, 3),
        ("snr-as-station", 0, 3),
        ("gateway-in-two-cases", 0, 2),
    ],
)
def test_a_stored_scenario_reads_its_log_as_it_was_read(case, packets, stations):
    plan = make_plan(nomaemu.load_scenario(DATA / "logs" / case, {"format_version": 2}))
    assert (len(plan.load.listed), len(plan.stations)) == (packets, stations)


START = datetime(2026, 2, 12, 23, 59, tzinfo=UTC)
EUIS = ["00aa0000000000a1", "00aa0000000000b2"]
GATEWAYS = {"0bb0000000000001": (47.27, 11.39), "0bb0000000000002": (47.28, 11.41)}
UPLINKS = [(0, 0, [-80, -95]), (1, 20.25, [None, -88]), (0, 61.5, [-80, None]), (1, 90, [-99, -88])]
TIMES = {
    "iso": lambda at: at.isoformat().replace("+00:00", "000Z" if at.microsecond else "Z"),
    "zone": lambda at: at.astimezone(timezone(timedelta(hours=-5))).isoformat(" "),
    "day first": lambda at: f"{at:%d.%m.%Y %H:%M:%S,%f} UTC",
    "month first": lambda at: f"{at:%m/%d/%y %I:%M:%S.%f %p}",
    "words": lambda at: f"{at + timedelta(hours=1):%a, %d %b %Y %H:%M:%S.%f} +0100",
    **{
        unit: lambda at, n=n: round(at.timestamp() * 100) * n // 100
        for unit, n in (("ms", 10**3), ("us", 10**6), ("ns", 10**9))
    },
    "s": lambda at: at.timestamp(),
}
SPELLINGS = [str, str.upper, lambda eui: "-".join(re.findall("..", eui)), "eui-{}".format]


def receptions(heard):
    return [(name, power) for name, power in zip(GATEWAYS, heard, strict=True) if power]


def location(gateway):
    return dict(zip(("latitude", "longitude"), GATEWAYS[gateway], strict=True))


def message(server, number, eui, at, heard):
    """An uplink, or without `heard` a join."""
    time, entries = TIMES["iso"](at), receptions(heard or [-60, -60])
    if server == "stack":
        metadata = [
            {
                "gateway_ids": {"gateway_id": name},
                "rssi": power,
                "timestamp": 7,
                "location": location(name),
            }
            for name, power in entries
        ]
        body = (
            {"uplink_message": {"f_cnt": number, "rx_metadata": metadata}}
            if heard
            else {"join_accept": {}}
        )
        return {"end_device_ids": {"device_id": eui}, "received_at": time, **body}
    key = "gatewayId" if server == "v4" else "gatewayID"
    info = [{key: name, "rssi": power, "location": location(name)} for name, power in entries]
    if server == "v4":
        body = (
            {"rxInfo": info, **({"fCnt": number} if number else {})} if heard else {"devAddr": "01"}
        )
        return {"time": time, "deviceInfo": {"devEui": eui, "deviceName": "meter"}, **body}
    packed = base64.b64encode(bytes.fromhex(eui)).decode()
    return {"applicationID": "1", "devEUI": packed, "rxInfo": info, "publishedAt": time} | (
        {"fCnt": number} if heard else {}
    )


def export(server, wrapping="lines"):
    uplinks = [*UPLINKS[:2], (1, 30, None), *UPLINKS[2:]]
    records = [
        message(server, number, EUIS[device], START + timedelta(seconds=time), heard)
        for number, (device, time, heard) in enumerate(uplinks)
    ]
    if wrapping in ("array", "object"):
        return json.dumps(
            records if wrapping == "array" else {"total": 5, "items": records}, indent=1
        )
    topics = [f"application/a/device/d/event/{'up' if heard else 'join'} " for *_, heard in uplinks]
    return "".join(
        (topic if wrapping == "topics" else "")
        + json.dumps({"result": record} if wrapping == "result" else record)
        + "\n"
        for topic, record in zip(topics, records, strict=True)
    )


def table(form, time, spelling, headings, counts):
    rows = [[*headings, "fCnt" if counts else "battery", "Event", "snr"]]
    for number, (device, seconds, heard) in enumerate(UPLINKS):
        at = START + timedelta(seconds=seconds)
        when = at.replace(tzinfo=None) if form == "xlsx" and time == "iso" else TIMES[time](at)
        for name, power in receptions(heard):
            spelt = spelling if number else str
            rows.append([when, spelt(EUIS[device]), spelt(name), power, number, "up", 2.5])
        rows.append([when, EUIS[device], "", "", "", "status", ""])
    if form == "xlsx":
        book, file = openpyxl.Workbook(), io.BytesIO()
        for row in [["Export"], [], *rows]:
            book.active.append([str(cell) if time == "ns" else cell for cell in row])
        book.save(file)
        return file.getvalue()
    if form == "json":
        return "\n".join(
            json.dumps({"a": dict(zip(rows[0], row, strict=True))}) for row in rows[1:]
        ).encode()
    separator, encoding, ending, title = form
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator=ending).writerows(rows)
    return (title + text.getvalue()).encode(encoding)


of = st.sampled_from
TEXT = st.tuples(
    of(",;\t|"),
    of(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    of(["\n", "\r\n"]),
    of(["", "Device export, day 1\n\n"]),
)
HEADINGS = st.tuples(
    of(["time", "Received At", "TIMESTAMP"]),
    of(["device", "device_eui", "DevEUI", "end_device_ids.dev_eui"]),
    of(["gateway", "hotspot", "rxInfo.0.gatewayId", "GW ID"]),
    of(["rssi", "RSSI (dBm)"]),
)
LOGS = st.builds(
    export, of(["stack", "v4", "v3"]), of(["lines", "array", "object", "topics", "result"])
).map(str.encode)
LOGS |= st.builds(
    table,
    TEXT | TEXT | of(["xlsx", "json"]),
    of(list(TIMES)),
    of(SPELLINGS),
    HEADINGS,
    st.booleans(),
)


@settings(max_examples=250)
@given(LOGS, st.booleans())
def test_one_log_in_any_form_gives_the_same_network_and_packets(content, zipped):
    plan = plan_of(gzip.compress(content) if zipped else content)
    assert slots_of(plan) == [[0, 6150], [2025, 9000]]
    assert dbm_of(plan) == [[-80, -95], [-99, -88]]


def test_an_export_gives_gateways_with_positions_and_the_same_run_as_a_table():
    Path("s.toml").write_text(
        'radio.links = "log"\ntraffic.path = "log"\naccess.algorithm = "backoff"\n'
    )
    Path("log").write_text(export("v4", "topics"))
    said = cli("check", "s.toml").output
    for words in (
        "'dev_eui' as device",
        "4 packets of 2 device(s), from 0 s to 1 min 30 s",
        "from -99 to -80 dBm",
        "no uplink, as its event is 'join'",
    ):
        assert words in said
    assert cli("run", "s.toml", "--launch=inline", "--out=export").exit_code == 0
    stations = nomaemu.load_result("export").base_stations
    assert list(zip(stations["latitude"], stations["longitude"], strict=True)) == list(
        GATEWAYS.values()
    )
    placed = {"devices": {"count": 2, "centre": "base_stations"}, "base_stations": {"path": "log"}}
    assert plan_of(export("stack"), placed).stations.ids == list(GATEWAYS)
    Path("log").write_bytes(
        table((",", "utf-8", "\n", ""), "ms", str, ["time", "device", "gateway", "rssi"], True)
    )
    nomaemu.run("s.toml", out="table")
    nomaemu.run("export", out="again")
    assert tables("table")[3:] == tables("export")[3:]
    assert tables("again") == tables("export")


@pytest.mark.parametrize(
    ("content", "slots"),
    [
        ("Date;Time;Node\n31.12.2025;23:59:59;a\n01.01.2026;00:00:01;a\n", [0, 200]),
        ("clock time,device\n10:00:00,a\n10:01,a\n", [0, 6000]),
        (
            "time,device\nSun Mar 29 01:59:00 CET 2026,a\nSun Mar 29 03:00:00 CEST 2026,a\n",
            [0, 6000],
        ),
        ("time,gateway_time,device\n2026-01-01 10:00:00,2026-01-01 09:00:01,a\n", [0]),
        ("time_ms device\n1500 a\n\n# a note\n2500 a\n", [150, 250]),
        ("t,device,fcnt\n1,a,0\n2,a,0\n", [100, 200]),
        ("t,device,gateway\n1,a,g\n1.1,a,h\n1.5,a,g\n1.6,a,h\n", [100, 150]),
    ],
)
def test_times_and_copies_are_read_as_they_were_meant(content, slots):
    assert slots_of(plan_of(content, COUNTED)) == [slots]


@pytest.mark.parametrize(
    ("content", "base", "expected"),
    [
        ("time,device\n01/02/2026 00:00,a\n02/02/2026 00:00,a\n", COUNTED, [[0, 8_640_000]]),
        ("timestamp,device\n46085.416667,a\n46085.417361,a\n", COUNTED, [[0, 5996]]),
        ("time_s,device\n1741078800000,a\n1741078801000,a\n", COUNTED, [[0, 100]]),
        ("time,slot,device\n1,7,a\n", COUNTED, [[100]]),
        ("Moment,Zähler,Stand\n2026-01-01 10:00,a,4\n2026-01-01 10:01,a,5\n", COUNTED, [[0, 6000]]),
        ("time,device,type\n1,a,status\n2,a,alarm\n", COUNTED, [[100, 200]]),
        (
            "t,id\n1,1\n2,2\n",
            COUNTED | {"devices": {"positions": [[1, 1], [9, 9]]}},
            [[100], [200]],
        ),
        ("t,id\n1,a\n2,b\n", COUNTED | {"devices": {"path": "xy.csv"}}, [[100], [200]]),
        (
            "device,witness,rssi\na,g,-80\na,h,-90\nb,g,-70\n",
            {"radio": {"links": "log"}},
            [[-80, -90], [-70, None]],
        ),
        ("id,g,h,level\na,-80,-90,-2\n", {"radio": {"links": "log"}}, [[-80, -90]]),
        (
            "id,g\n1,-80\n2,-90\n",
            {"radio": {"links": "log"}, "devices": {"path": "xy.csv"}},
            [[-80], [-90]],
        ),
    ],
)
def test_a_doubt_is_refused_and_the_first_line_offered_leads_to_the_right_reading(
    content, base, expected
):
    Path("xy.csv").write_text("x,y\n10,10\n90,90\n")
    advice = {}
    with pytest.raises(nomaemu.ScenarioError):
        plan_of(content, base)
    for _ in range(3):
        try:
            plan = plan_of(content, base, **advice)
        except nomaemu.ScenarioError as error:
            line = re.search(r"[\w.]+ = [\[{].*", str(error))[0]
            advice[line.partition(" ")[0]] = tomllib.loads(f"value = {line.partition(' = ')[2]}")[
                "value"
            ]
    assert (dbm_of(plan) if "radio" in base else slots_of(plan)) == expected


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("timestamp,device\n4200000000,a\n25032704,a\n", "counter wraps"),
        ("timestamp,device\n1200000000,a\n1260000000,a\n", "counter wraps"),
        ("time,device\n1,1.23457E+15\n", "line 2: a spreadsheet has rounded"),
        ("time,device\n13/01/2026 10:00,a\n01/13/2026 10:00,a\n", "line 3: time is"),
        ('time,device,note\n1,a,"open\n2,a,x\n3,a,y\n', "a quote is not closed"),
        ('{"time": 1, "device": "a"}\n{"time": 2, "dev\n', "line 2: not valid JSON"),
        ('{"time": 1, "device": "a"}\n[1]\n', "line 2: this is not a record"),
        ("time,device\n\n1,a\n2,\n", "line 4: its device is missing"),
        ("time,device\n" + "1,a\n" * 2_000_200, "limit of 2,000,000"),
    ],
    ids=lambda value: value[:30],
)
def test_what_cannot_be_read_rightly_is_refused(content, words):
    with pytest.raises(nomaemu.ScenarioError, match=words):
        plan_of(content, COUNTED)


def test_a_file_that_unpacks_past_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr("nomaemu.scenarios.files.logs.records.MAX_LOG_BYTES", 2**20)
    with pytest.raises(nomaemu.ScenarioError, match="unpacks to over 1 MiB"):
        plan_of(gzip.compress(b"0" * 2**21), COUNTED)


def test_the_files_of_a_scenario_share_one_origin():
    Path("other").write_text("timestamp,device\n1767225660000,b\n")
    Path("track").write_text("time,device,x,y\n2026-01-01T01:00:30+01:00,a,5,5\n")
    more = {
        "groups": [{"devices": ["b"], "traffic": {"path": "other"}}],
        "events": [{"kind": "move", "path": "track"}],
    }
    plan = plan_of("time,device\n2026-01-01 00:00:00,a\n", COUNTED | more)
    assert (slots_of(plan), plan.steps.slots.tolist()) == ([[0], [6000]], [3000])


@settings(max_examples=150)
@given(LOGS, st.data())
def test_damage_gives_a_plan_or_a_clear_error(content, data):
    # A workbook holds the time when it was saved, so its length must not bound a draw.
    place = data.draw(st.integers(0, 2**16)) % len(content)
    patch = data.draw(of([b"", b"\n", b'"', b",", b"}", b"9", b"-", b"null", b"\0", b"e999"]))
    damaged = content[:place] + patch + content[place + data.draw(st.integers(0, 9)) :]
    with contextlib.suppress(nomaemu.ScenarioError):
        assert len(plan_of(damaged).load.listed) <= 12
