"""A watched run and a real broker, each a process on loopback."""

import json
import re
import socket
import urllib.error
import urllib.request
from pathlib import Path

import pytest
from support import MOSQUITTO, wait_until


class Watched:
    def __init__(self, command):
        self.command = command
        self.address = wait_until(lambda: re.search(r"http://\S+", command.output))[0]
        self.base, _, self.token = self.address.partition("#token=")
        wait_until(lambda: self.state()["phase"] != "starting")

    def ask(self, route, body=None, **headers):
        """The status and the document. A body makes it a POST."""
        data = json.dumps(body).encode() if isinstance(body, dict) else body
        headers = {"Authorization": f"Bearer {self.token}"} | headers
        request = urllib.request.Request(f"{self.base}api/{route}", data, headers)
        try:
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as got:
                return got.status, json.load(got)
        except urllib.error.HTTPError as error:
            return error.code, json.load(error)

    def state(self):
        return self.ask("state")[1]

    def stop(self):
        """Returns the summary."""
        assert self.ask("stop", {})[0] == 200
        assert self.command.finish() == 0, self.command.output
        return json.loads(Path("live/summary.json").read_text())


@pytest.fixture
def watch(start):
    def begin(*arguments, **options):
        usual = "--watch", "127.0.0.1:0", "--out=live", "--no-report"
        return Watched(start("run", *arguments, *usual, **options))

    return begin


class Mosquitto:
    def __init__(self, start, settings):
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]
        self.url, self._start = f"mqtt://127.0.0.1:{self.port}", start
        # Started as root, it would become a user who may not read the test's folder.
        Path("broker.conf").write_text(f"user root\nlistener {self.port} 127.0.0.1\n{settings}\n")
        self.begin()

    def begin(self):
        self._command = self._start("-c", "broker.conf", program=[MOSQUITTO])
        wait_until(lambda: " running" in self._command.output, 20)

    def kill(self):
        self._command.kill()


@pytest.fixture
def mosquitto(start):
    return lambda settings="allow_anonymous true": Mosquitto(start, settings)
