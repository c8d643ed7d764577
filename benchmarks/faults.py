"""Signals any process of a run at any moment: `python -m benchmarks.faults [TRIALS] [SEED]`.

A trial fails on a hang, an orphan, a traceback, or a success that is not one.
"""

import contextlib
import json
import random
import signal
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import psutil

from benchmarks.harness import NOMAEMU, timed

SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGKILL, signal.SIGSTOP)
ALGORITHMS = ("concurrent-br", "sequential-br", "uniform")
HANG_S = 30


def _in_python_start(process):
    """Until `main` is called, Ctrl-C belongs to the interpreter, which prints a traceback."""
    with contextlib.suppress(OSError):
        caught = int(
            Path(f"/proc/{process.pid}/status").read_text().split("SigCgt:")[1].split()[0], 16
        )
        return caught >> (signal.SIGINT - 1) & ~caught >> (signal.SIGTERM - 1) & 1
    return False


class Trial:
    def __init__(self, folder, launch, algorithm, on_loss):
        self.folder, self.seen = Path(folder), {}
        settings = {
            "devices.count": 4,
            "access.algorithm": algorithm,
            "run.on_node_loss": on_loss,
            "run.deadline_s": 1,
            "run.join_timeout_s": 4,
            "run.evaluation_slots": 4_000_000,
        }
        words = ["run", "quickstart", "--out", "run", "--no-report", "--launch", launch]
        words += [f"--set={key}={value}" for key, value in settings.items()]
        commands = [words]
        if launch == "external":
            words += ["--bind", "ipc://socket"]
            roles = {"device": 4, "basestation": 2, "controller": int(algorithm == "uniform")}
            for role, count in roles.items():
                if count:
                    commands.append(
                        [role, "--connect=ipc://socket", f"--count={count}", "--wait=4"]
                    )
        with (self.folder / "log").open("wb") as log:
            options = {"cwd": folder, "stdout": log, "stderr": log, "start_new_session": True}
            self.roots = [psutil.Popen([*NOMAEMU, *words], **options) for words in commands]

    def living(self):
        """Every process of the trial that has not ended, also one whose parent has."""
        for process in [*self.roots, *self.seen.values()]:
            with contextlib.suppress(psutil.Error):
                self.seen |= {one.pid: one for one in (process, *process.children(recursive=True))}
        found = []
        for process in self.seen.values():
            with contextlib.suppress(psutil.Error):
                if process.is_running() and process.status() != "zombie":
                    found.append(process)
        return found

    def settle(self, frozen=None):
        """Waits for the end. What a user froze and nobody else owns is thawed, as they would."""
        started = time.monotonic()
        while (left := self.living()) and time.monotonic() - started < HANG_S:
            if frozen in self.roots and (left == [frozen] or time.monotonic() - started > 3):
                with contextlib.suppress(psutil.Error):
                    frozen.send_signal(signal.SIGCONT)
                frozen = None
            time.sleep(0.05)
        hung = self.roots[0] in left
        for process in left:
            with contextlib.suppress(psutil.Error):
                process.kill()
        self.status = next(iter([root.wait() for root in self.roots]))
        return "hang" if hung else "orphan" if left else None

    def table(self):
        return (self.folder / "run/devices.csv").read_bytes()

    def verdict(self, expected):
        if b"Traceback" in (self.folder / "log").read_bytes():
            return "traceback"
        path = self.folder / "run/summary.json"
        summary = json.loads(path.read_text()) if path.exists() else {"status": "no results"}
        if summary["status"] != "completed":
            return "false success" if self.status == 0 else summary["status"]
        if not summary["lost_nodes"]:
            return "completed" if self.table() == expected else "false success"
        stale = (
            summary["converged"] and summary["score"] < 0.97 and summary["algorithm"] != "uniform"
        )
        return "false success" if stale else "completed without a node"


def main(trials=300, seed=1):
    rng, expected, seconds, tally = random.Random(seed), {}, {}, Counter()
    for algorithm in ALGORITHMS:
        with tempfile.TemporaryDirectory() as folder:
            trial = Trial(folder, "processes", algorithm, "fail")
            seconds[algorithm] = timed(trial.settle)[0]
            expected[algorithm] = trial.table()
    for number in range(trials):
        launch, algorithm = rng.choice(("processes", "external")), rng.choice(ALGORITHMS)
        on_loss, blow = rng.choice(("fail", "continue")), rng.choice(SIGNALS)
        moment, pick = rng.uniform(0.02, seconds[algorithm]), rng.random()
        with tempfile.TemporaryDirectory() as folder:
            trial = Trial(folder, launch, algorithm, on_loss)
            time.sleep(moment)
            living = trial.living() or trial.roots
            victim = living[int(pick**2 * len(living))]
            with contextlib.suppress(psutil.Error):
                while blow == signal.SIGINT and victim in trial.roots and _in_python_start(victim):
                    time.sleep(0.002)
                victim.send_signal(blow)
            outcome = trial.settle(victim if blow == signal.SIGSTOP else None)
            outcome = outcome or trial.verdict(expected[algorithm])
            tally[outcome] += 1
            if outcome in ("hang", "orphan", "traceback", "false success"):
                print(
                    f"{number}: {outcome} after {blow.name} to process {living.index(victim)} "
                    f"at {moment:.2f} s ({launch}, {algorithm}, {on_loss})\n"
                    f"{(trial.folder / 'log').read_text()[-1500:]}",
                    flush=True,
                )
                tally["faults"] += 1
    print(f"{trials} trials, {tally.pop('faults', 0) or 'no'} faults: {dict(tally.most_common())}")
    return int(any(tally[fault] for fault in ("hang", "orphan", "traceback", "false success")))


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
