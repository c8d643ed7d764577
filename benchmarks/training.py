"""`vector_env` beside the `parallel_env` of the last release that had no other environment."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import numpy as np

import nomaemu

RELEASE = "f68ee78"
DEVICES, COPIES, ROUNDS, TARGET = 16, 64, 3, 20
LOADS = {"saturated": {}, "with traffic": {"traffic.rate": 0.02}}


def rates(kind, load, steps):
    """Agent-steps in a second of processor time: within an episode, and with its reset."""
    scenario = nomaemu.load_scenario("quickstart", LOADS[load])
    copies, episodes = (COPIES, 1) if kind == "vector" else (1, max(5000 // steps, 1))
    actions = (np.random.default_rng(1).random((1000, copies * DEVICES)) < 0.1).astype(int)
    if kind == "vector":
        env = nomaemu.vector_env(scenario, copies, max_steps=steps)
    else:
        env = nomaemu.parallel_env(scenario, max_steps=steps)
        actions = [dict(zip(env.possible_agents, row, strict=True)) for row in actions.tolist()]
    seconds = []
    for _ in range(1 + episodes):  # The first loads the compiled code, and does not count.
        started = time.process_time()
        env.reset()
        begun = time.process_time()
        for step in range(steps):
            env.step(actions[step % len(actions)])
        ended = time.process_time()
        seconds.append((ended - begun, ended - started))
    return (copies * DEVICES * steps / np.mean(seconds[1:], axis=0)).tolist()


def _rates_in(source, *arguments):
    """Each measurement has a process of its own, which imports nomaemu from `source`."""
    command = [sys.executable, __file__, json.dumps(arguments)]
    environment = os.environ | {"PYTHONPATH": str(source)}
    return json.loads(subprocess.check_output(command, env=environment))


def vector():
    today = Path(nomaemu.__file__).parents[1]
    archive = subprocess.run(["git", "archive", RELEASE, "src"], capture_output=True)
    if archive.returncode:
        yield "`vector_env`", f"not measured: this checkout has no commit {RELEASE}", "", None
        return
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        sides = (today, "vector"), (Path(folder, "src"), "parallel")
        for load in LOADS:
            for steps in (1000, 10_000):
                rounds = [[_rates_in(*side, load, steps) for side in sides] for _ in range(ROUNDS)]
                medians = np.median(rounds, axis=0).T
                for resets, (ours, theirs) in zip(("without", "with"), medians, strict=True):
                    yield (
                        f"`vector_env`, {load}, {steps:,} steps, {resets} resets",
                        f"{ours / 1e6:.1f} million agent-steps/s, {ours / theirs:.0f} × "
                        f"`parallel_env` at {RELEASE} ({theirs:,.0f})",
                        f"{TARGET} ×",
                        bool(ours >= TARGET * theirs),
                    )


if __name__ == "__main__":
    print(json.dumps(rates(*json.loads(sys.argv[1]))))
