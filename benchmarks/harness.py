"""Measuring tools, and the table that the benchmarks print."""

import json
import platform
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from nomaemu.transport.machine import usable_cores

NOMAEMU = [sys.executable, "-m", "nomaemu"]
MB = 1e6


def timed(work):
    start = time.perf_counter()
    value = work()
    return time.perf_counter() - start, value


def medians(*measures, repeats=3):
    """Takes the measures in turn, so that a change in the machine's mood hits all alike."""
    rounds = [[measure() for measure in measures] for _ in range(repeats)]
    return [statistics.median(values) for values in zip(*rounds, strict=True)]


@dataclass
class Watched:
    """A command-line run. `peak_mb` is the most PSS that all its processes had at once."""

    summary: dict
    peak_mb: float
    device_mb: float


def _memory(root):
    sizes = []
    with suppress(psutil.Error):
        for process in [root, *root.children(recursive=True)]:
            with suppress(psutil.Error):
                sizes.append((process.name(), process.memory_full_info().pss / MB))
    devices = [size for name, size in sizes if name.startswith("device/")]
    return sum(size for _, size in sizes), statistics.mean(devices or [0])


def watched_run(scenario, settings=None, *flags, sample_s=None):
    """With `sample_s`, reads the memory that often. Reading takes time, so it is optional."""
    sets = [f"--set={key}={value}" for key, value in (settings or {}).items()]
    with tempfile.TemporaryDirectory() as folder:
        command = [*NOMAEMU, "run", scenario, "--out", folder, "--no-report", *sets, *flags]
        process = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
        samples = [(0.0, 0.0)]
        while sample_s and process.poll() is None:
            took, sample = timed(lambda: _memory(process))
            samples.append(sample)
            time.sleep(max(sample_s, 4 * took))
        errors = process.communicate()[1]
        if process.returncode:
            raise RuntimeError(errors.decode())
        summary = json.loads((Path(folder) / "summary.json").read_text())
    return Watched(summary, *map(max, zip(*samples, strict=True)))


def print_table(rows, names):
    """`rows` maps a name to a generator of (work, measured, target, whether it is met)."""
    unknown = set(names) - set(rows)
    if unknown:
        sys.exit(f"unknown rows: {', '.join(unknown)}. Choose from: {', '.join(rows)}")
    print(f"{platform.machine()}, {usable_cores()} cores, Python {platform.python_version()}\n")
    print("| Work | Measured | Target | Met |\n| --- | --- | --- | --- |", flush=True)
    missed = False
    for name in names or rows:
        for work, measured, target, met in rows[name]():
            verdict = "" if met is None else "yes" if met else "**no**"
            missed |= met is not None and not met
            print(f"| {work} | {measured} | {target} | {verdict} |", flush=True)
    sys.exit(int(missed))
