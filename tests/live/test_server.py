"""The HTTP interface of `--watch`, as a script uses it."""

import os
import socket
import time
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from support import cli, tables, wait_until

import nomaemu

DEMO = "live-demo", "--launch=inline"
BAD_EVENTS = [
    (b"{", "not one JSON object"),
    (b"[]", "not one JSON object"),
    ({"kind": "explode"}, "kind"),
    ({"kind": "fail", "station": "moon"}, "moon"),
    ({"kind": "restore", "station": "town"}, "town"),
    ({"kind": "fail", "station": "town", "time_s": 5}, "happens now"),
    ({"kind": "move", "devices": ["0"], "path": "track.csv"}, "path"),
    ({"kind": "burst", "packets": 10**12}, "packets"),
]


def test_a_script_steers_a_run_that_strangers_and_bad_events_cannot_disturb(watch):
    run = watch(*DEMO, "--set=run.pace=20", env=os.environ | {"NOMAEMU_TOKEN": "open-sesame"})
    assert run.token == "open-sesame"
    for route, body in (("state", None), ("stop", {}), ("events", {"kind": "burst"}), ("x", None)):
        assert run.ask(route, body, Authorization="Bearer wrong")[0] == 401
        assert run.ask(route, body, Origin="https://elsewhere.example")[0] == 403
        assert run.ask(route, body, Host="elsewhere.example")[0] == 403
    for body, cause in BAD_EVENTS:
        status, answer = run.ask("events", body)
        assert (status, cause in answer["error"]) == (400, True), answer
    assert run.ask("events", b" " * 300_000)[0] == 413
    assert run.ask("pace", {"pace": -1})[0] == 400
    assert run.ask("device?id=nobody")[0] == 404
    assert run.state()["events"] == []

    paused = run.ask("pause", {})[1]["slot"]
    assert run.ask("events", {"kind": "fail", "station": "hill"})[1]["slot"] == paused
    time.sleep(0.2)
    assert (run.state()["slot"], run.state()["failed_stations"]) == (paused, ["hill"])
    assert run.ask("events", {"kind": "leave", "devices": ["7"]})[0] == 200
    assert run.ask("device?id=7")[1]["status"] == "absent"
    run.ask("resume", {})

    address = urlsplit(run.base)
    with socket.create_connection((address.hostname, address.port)) as stalled:
        stalled.sendall(b"GET /api/devices HTTP/1.1\r\n")
        wait_until(lambda: run.state()["slot"] > paused + 500)
        summary = run.stop()
    assert (summary["status"], summary["live"]["events"]) == ("completed", 3)
    assert not any(b"open-sesame" in path.read_bytes() for path in Path("live").glob("*.*"))
    nomaemu.run("live", out="again")
    assert tables("again") == tables("live")


@pytest.mark.slow
def test_a_flood_of_requests_is_refused_and_a_late_run_says_so(watch):
    run = watch(*DEMO, "--set=run.pace=1e9", "--set=run.duration_s=50d", "--trace=off")
    wait_until(lambda: run.state()["behind_s"] > 1.5)
    run.ask("pause", {})
    assert any(run.ask("pace", b"?")[0] == 429 for _ in range(2000))
    time.sleep(1)
    assert "behind" in " ".join(run.stop()["warnings"])


def test_a_paced_run_gives_its_length_and_no_advice_on_speed(watch):
    run = watch("live-demo", "--set=run.devices_per_process=60", "--set=run.duration_s=1d")
    run.stop()
    assert "runs in real time, for about 24 hours" in run.command.output
    assert "--launch inline it gives" not in run.command.output


def test_an_address_that_cannot_be_used_is_refused_before_anything_is_written():
    with socket.create_server(("127.0.0.1", 0)) as busy:
        taken = f"127.0.0.1:{busy.getsockname()[1]}"
        for address, cause in ((taken, "cannot listen"), ("127.0.0.1:99999", "give HOST:PORT")):
            outcome = cli("run", *DEMO, "--watch", address, "--out=out")
            assert (outcome.exit_code, cause in outcome.output) == (2, True), outcome.output
    assert not Path("out").exists()
