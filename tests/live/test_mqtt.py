"""`--mqtt` with a real Mosquitto."""

import base64
import json
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from chirpstack_api.integration import UplinkEvent
from google.protobuf import json_format
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion
from support import MOSQUITTO, ROOT, cli, needs, tables, wait_until

import nomaemu
from nomaemu.live import broker as brokers
from nomaemu.live.formats import level

pytestmark = needs(MOSQUITTO, "Mosquitto")
SHORT = "live-demo", "--launch=inline", "--no-report", "--set=run.duration_s=20", "--set=run.pace=0"


@pytest.fixture
def subscribe():
    """Gives a client that stays subscribed to every uplink, and the list that it fills."""
    clients = []

    def begin(broker):
        client, messages, ready = Client(CallbackAPIVersion.VERSION2), [], []
        client.on_connect = lambda *_: client.subscribe([("application/#", 1), ("v3/#", 1)])
        client.on_subscribe = lambda *_: ready.append(True)
        client.on_message = lambda client, data, message: messages.append(message)
        client.reconnect_delay_set(0.05, 0.05)
        client.connect("127.0.0.1", broker.port)
        client.loop_start()
        clients.append(client)
        wait_until(lambda: ready)
        return client, messages

    yield begin
    for client in clients:
        client.disconnect()
        client.loop_stop()


def summary_of(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def carried(messages):
    return [base64.b64decode(json.loads(each.payload)["data"]) for each in list(messages)]


@pytest.mark.slow
def test_bytes_cross_the_air_around_a_restart_and_the_saved_run_repeats(
    mosquitto, subscribe, watch
):
    broker = mosquitto()
    client, messages = subscribe(broker)
    run = watch("live-demo", "--mqtt", broker.url, "--set=devices.count=12")

    def send(device, data):
        client.publish(f"nomaemu/live-demo/device/{device}/send", data, qos=1).wait_for_publish(20)

    send(3, b"\x00before\xff")
    wait_until(lambda: b"\x00before\xff" in carried(messages))
    broker.kill()
    wait_until(lambda: "has gone" in run.command.output)
    run.ask("events", {"kind": "burst"})
    broker.begin()
    wait_until(lambda: "is back" in run.command.output)
    run.ask("events", {"kind": "move", "devices": ["5"], "to": [1e7, 0]})
    for device, data in ((5, b"lost"), ("nobody", b"?"), (3, bytes(2000)), (3, b"after")):
        send(device, data)
    wait_until(lambda: b"after" in carried(messages))
    summary = run.stop()

    figures = summary["mqtt"]
    assert (figures["outages"], figures["received"], figures["refused"]) == (1, 5, 2)
    assert (figures["published"], figures["unpublished"]) == (summary["delivered"], 0)
    assert b"lost" not in carried(messages)
    for message in list(messages):
        uplink = json_format.Parse(message.payload, UplinkEvent())
        name = uplink.device_info.device_name
        assert message.topic == f"application/live-demo/device/{name}/event/up"
        assert {each.gateway_id for each in uplink.rx_info} <= {"harbour", "town", "hill"}
        assert uplink.rx_info
    nomaemu.run("live", out="again")
    assert tables("again") == tables("live")


@pytest.mark.parametrize("kind", ["chirpstack", "ttn"])
def test_our_own_reader_reads_what_we_publish(mosquitto, subscribe, kind):
    broker = mosquitto()
    _, messages = subscribe(broker)
    outcome = cli("run", *SHORT, "--mqtt", broker.url, "--mqtt-format", kind, "--out=live")
    assert outcome.exit_code == 0, outcome.output
    live = nomaemu.load_result("live")
    wait_until(lambda: len(messages) == live.summary["delivered"], 20)
    Path("log.jsonl").write_text("".join(f"{m.topic} {m.payload.decode()}\n" for m in messages))
    read = nomaemu.run(
        nomaemu.build_scenario(
            radio={"links": "log.jsonl", "noise_dbm": -117, "association": "any"},
            traffic={"path": "log.jsonl"},
            access={"algorithm": "backoff"},
        )
    )
    assert sorted(read.base_stations["id"]) == ["harbour", "hill", "town"]
    assert sorted(read.devices["offered"]) == sorted(filter(None, live.devices["delivered"]))


def test_a_password_and_tls_work_and_no_secret_is_saved(mosquitto, monkeypatch):
    request = "req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -subj /CN=broker"
    subprocess.run(
        ["openssl", *request.split(), "-addext", "subjectAltName=IP:127.0.0.1"], check=True
    )
    subprocess.run(["mosquitto_passwd", "-c", "-b", "users", "ada", "s3cr3t/w0rd"], check=True)
    broker = mosquitto("certfile cert.pem\nkeyfile key.pem\npassword_file users")
    place, trusted = f"127.0.0.1:{broker.port}", "--mqtt-ca=cert.pem"
    for words, cause in (
        ([f"mqtts://ada:wrong-w0rd@{place}", trusted], "NOMAEMU_MQTT_PASSWORD"),
        ([f"mqtts://ada:wrong-w0rd@{place}"], "--mqtt-ca"),
        ([f"mqtt://{place}"], "mqtts://"),
    ):
        outcome = cli("run", *SHORT, "--mqtt", *words)
        assert (outcome.exit_code, cause in outcome.output) == (2, True), outcome.output
        assert "w0rd" not in outcome.output
    url = f"mqtts://ada:s3cr3t%2Fw0rd@{place}"
    outcome = cli("run", *SHORT, "--mqtt", url, trusted, "--out=a")
    monkeypatch.setenv("NOMAEMU_MQTT_USERNAME", "ada")
    monkeypatch.setenv("NOMAEMU_MQTT_PASSWORD", "s3cr3t/w0rd")
    cli("run", *SHORT, "--mqtt", f"mqtts://{place}", trusted, "--out=b")
    assert "w0rd" not in outcome.output
    for folder in "ab":
        assert summary_of(folder)["mqtt"]["published"] == summary_of(folder)["delivered"]
        assert not any(b"w0rd" in path.read_bytes() for path in Path(folder).glob("*.*"))


def test_the_buffer_for_a_broker_that_has_gone_is_bounded(mosquitto, monkeypatch):
    monkeypatch.setattr(brokers, "BUFFERED", 5)
    server, notices = mosquitto(), []
    broker = brokers.Broker(server.url, None, "in", print, notices.append)
    server.kill()
    wait_until(lambda: notices)
    for _ in range(20):
        broker.publish("out", b"")
    server.begin()
    wait_until(lambda: len(notices) == 2)
    broker.close()
    assert (broker.offered, broker.published) == (20, 5)


def test_an_absent_broker_is_a_clear_error():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        outcome = cli("run", *SHORT, "--mqtt", f"mqtt://127.0.0.1:{unused.getsockname()[1]}")
    assert (outcome.exit_code, "Start the broker" in outcome.output) == (2, True)
    assert not list(Path().iterdir())


def test_an_id_is_one_level_of_a_topic():
    assert level("a/b+c#%\0 ü") == "a%2Fb%2Bc%23%25%00 ü"


@pytest.mark.slow
def test_the_example_application_gets_its_own_message_back(mosquitto, start):
    broker = mosquitto()
    start("run", "live-demo", "--launch=inline", "--mqtt", broker.url)
    program = [sys.executable, "-u", ROOT / "examples/application.py"]
    application = start("127.0.0.1", broker.port, program=program)
    wait_until(lambda: "device 0 says b'hello" in application.output)
