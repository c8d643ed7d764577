"""What watching costs a run, and how late its uplinks reach a subscriber. It needs Mosquitto."""

import json
import re
import resource
import socket
import subprocess
import tempfile
import time
import urllib.request
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path

import numpy as np
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from benchmarks.harness import NOMAEMU

ROUNDS, MOST_SLOWER = 5, 1.1
POLL_S = 0.5
"""The page asks this often."""
WATCHED = {
    "144 saturated devices, inline": ["mesh-m4", "--launch=inline", "run.evaluation_slots=2e7"],
    "144 saturated devices, in processes": ["mesh-m4", "run.evaluation_slots=1e7"],
    "60 devices with packets, inline": ["live-demo", "--launch=inline", "run.duration_s=7d"],
    "60 devices with packets, in processes": ["live-demo", "run.duration_s=10min"],
}
DEVICES, INTERVAL_S, SECONDS, MOST_LATE_MS = 500, 10, 40, 150


def _command(words, folder):
    words = [f"--set={word}" if word.startswith(("run.", "dev", "tra")) else word for word in words]
    return [*NOMAEMU, "run", *words, "--out", folder, "--no-report"]


def _poll_as_the_page_does(process):
    address = next(found for line in process.stdout if (found := re.search(r"http://\S+", line)))
    base, _, token = address[0].partition("#token=")
    while process.poll() is None:
        for route in ("state", "history", "devices"):
            headers = {"Authorization": f"Bearer {token}"}
            with suppress(OSError):  # The run has ended.
                urllib.request.urlopen(urllib.request.Request(f"{base}api/{route}", None, headers))
        with suppress(subprocess.TimeoutExpired):
            process.wait(POLL_S)


def _processor_seconds():
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def _seconds(words, *, watch):
    """The whole command's, on the wall clock and on the processors."""
    with tempfile.TemporaryDirectory() as folder:
        command = _command([*words, "run.pace=0", *(["--watch=0"] if watch else [])], folder)
        started = time.perf_counter(), _processor_seconds()
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        with subprocess.Popen(command, **pipes) as process:
            if watch:
                _poll_as_the_page_does(process)
            output = process.communicate()[0]
        if process.returncode:
            raise RuntimeError(output)
        return np.subtract((time.perf_counter(), _processor_seconds()), started)


def watching():
    for name, words in WATCHED.items():
        pairs = [[_seconds(words, watch=watch) for watch in (False, True)] for _ in range(ROUNDS)]
        wall, processor = np.median([watched / plain for plain, watched in pairs], axis=0)
        plain_s = np.median([plain[0] for plain, _ in pairs])
        measured = f"{wall:.2f} × unwatched ({plain_s:.0f} s), {processor:.2f} × in processor time"
        yield f"`--watch`, {name}", measured, f"{MOST_SLOWER} ×", wall <= MOST_SLOWER


@contextmanager
def _subscriber(on_uplink):
    """Yields the port of a new broker on loopback."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    broker = subprocess.Popen(["mosquitto", "-p", str(port)], stderr=subprocess.DEVNULL)
    client = Client(CallbackAPIVersion.VERSION2)
    client.on_connect = lambda *_: client.subscribe("application/#")
    client.on_message = lambda client, data, message: on_uplink(json.loads(message.payload))
    client.connect_async("127.0.0.1", port)
    client.loop_start()
    try:
        while not client.is_connected() and broker.poll() is None:
            time.sleep(0.05)
        yield port
    finally:
        client.loop_stop()
        broker.terminate()
        broker.wait()


def uplinks():
    """An uplink's `time` is when its slot should end in real time."""
    late_ms = []

    def note(uplink):
        late_ms.append(1000 * (time.time() - datetime.fromisoformat(uplink["time"]).timestamp()))

    network = [f"devices.count={DEVICES}", f"traffic.interval_s={INTERVAL_S}"]
    for launch in ("inline", "processes"):
        late_ms.clear()
        with _subscriber(note) as port, tempfile.TemporaryDirectory() as folder:
            words = ["live-demo", *network, f"run.duration_s={SECONDS}", f"--launch={launch}"]
            command = _command([*words, f"--mqtt=mqtt://127.0.0.1:{port}"], folder)
            subprocess.run(command, check=True, capture_output=True)
            delivered = json.loads(Path(folder, "summary.json").read_text())["delivered"]
        median, most = np.percentile(late_ms, [50, 99])
        yield (
            f"`--mqtt`, {DEVICES} devices in real time, {launch}",
            f"99 % within {most:.0f} ms, half within {median:.0f} ms "
            f"({len(late_ms):,} uplinks of {delivered:,})",
            f"{MOST_LATE_MS} ms",
            most <= MOST_LATE_MS and len(late_ms) == delivered,
        )
