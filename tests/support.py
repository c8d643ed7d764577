"""What many tests share: the reference networks, and the command line as a user runs it."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from typer.testing import CliRunner

import nomaemu
from nomaemu.cli.commands import app

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
CASES = {case["name"]: case for case in json.loads((DATA / "reference-cases.json").read_text())}
NOMAEMU = [sys.executable, "-m", "nomaemu"]
TABLES = ("devices.csv", "history.csv", "base_stations.csv")
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
MOSQUITTO = shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin")
SIGMAS = 4.5
"""The bound on one of a few hundred z-scores: chance passes it about once in a thousand runs."""


def needs(found, program):
    """Skips a test without that program, unless `.ci/run` says that it has installed them all."""
    absent = not found and not os.environ.get("NOMAEMU_REQUIRE_PROGRAMS")
    return pytest.mark.skipif(absent, reason=f"there is no {program}")


def scenario(base="quickstart", **settings):
    """Settings are dotted keys, with `__` for the dot."""
    return nomaemu.load_scenario(base, {k.replace("__", "."): v for k, v in settings.items()})


def network(devices, stations=((0, 0),), **tables):
    return nomaemu.build_scenario(
        devices={"positions": devices}, base_stations={"positions": stations}, **tables
    )


def reference(name, **tables):
    case = CASES[name]
    radio = {key: case[key] for key in ("path_loss_exponent", "sic_depth")}
    return network(case["devices"], case["base_stations"], radio=radio, **tables)


def fixed(p, slots):
    return {"access": {"algorithm": "fixed", "initial_p": p}, "run": {"evaluation_slots": slots}}


def cell(devices, algorithm, slots, **settings):
    """One cell on the collision channel."""
    tables = {"devices": {"count": devices, "seed": 1}, "base_stations": {"count": 1}}
    tables |= {"radio": {"receiver": "collision"}, "run": {"evaluation_slots": slots}}
    return scenario(nomaemu.build_scenario(access={"algorithm": algorithm}, **tables), **settings)


def assert_near(result, name, reference):
    """The reference is from a model that is itself good to 0.5 %."""
    error = np.hypot(result.summary[f"{name}_stderr"], 0.005 * reference)
    assert abs(result.summary[name] - reference) < 3.5 * error


def assert_rates(result, expected, expected_stderr=0.0):
    z = (result.rate - expected) / np.hypot(result.rate_stderr, expected_stderr)
    assert np.abs(z).max() < SIGMAS
    assert abs(z.sum()) < SIGMAS * np.sqrt(len(z))


def assert_score(result, optimum, target):
    error = result.summary["geometric_mean_rate_stderr"]
    assert result.geometric_mean_rate + 2 * error >= target * optimum


def tables(folder):
    """Every table of a run that does not depend on how it was launched."""
    others = (Path(folder, f"{name}.csv") for name in ("delays", "timeline", "packets", "tracks"))
    paths = [*(Path(folder, name) for name in TABLES), *filter(Path.exists, others)]
    return [path.read_bytes() for path in paths]


def cli(*arguments):
    """The command line in this process, which is quick. It must never end in a traceback."""
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)
    return value


def alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


class Command:
    """A process of its own, with its output in a file."""

    def __init__(self, words, log, **options):
        self._log = log
        with log.open("wb") as file:
            self.process = subprocess.Popen(
                list(map(str, words)),
                stdout=file,
                stderr=subprocess.STDOUT,
                start_new_session=True,
                **options,
            )

    @property
    def output(self):
        return self._log.read_text()

    def finish(self, seconds=90):
        status = self.process.wait(seconds)
        assert "Traceback" not in self.output
        return status

    def kill(self):
        if self.process.poll() is None:
            os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait()
