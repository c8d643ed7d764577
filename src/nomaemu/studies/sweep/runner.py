"""Carries a sweep out. Each finished run is kept under the hash of its inputs, so it resumes."""

import contextlib
import hashlib
import json
import os
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from nomaemu.protocol.codec import encode
from nomaemu.report.sweep_plots import plot_means
from nomaemu.results.folders import lock_folder, unwritable
from nomaemu.results.tables import data_frame, write_atomically
from nomaemu.scenarios.base import ScenarioError
from nomaemu.scenarios.bundle import bundle
from nomaemu.scenarios.loader import earlier_defaults
from nomaemu.scenarios.pickling import identity
from nomaemu.studies.sweep import tables
from nomaemu.studies.sweep.definition import Point, Sweep
from nomaemu.studies.sweep.executor import Task, execute, local_workers
from nomaemu.studies.sweep.task import Outcome, failure
from nomaemu.version import __version__

_FIRST_RELEASE = "0.1.0"
_LATER_KEYS: dict[tuple[str, str], object] = {
    ("radio", "channels"): 1,
    ("radio", "receiver"): "sic",
    ("radio", "neighbours"): "auto",
    ("access", "idle_windows"): "merged",
    ("access", "classes"): "auto",
    ("run", "stations_per_process"): 1,
    ("run", "loss_causes"): False,
    ("run", "packet_log"): False,
    ("run", "measure"): "final",
}
_MARKER = ".nomaemu-sweep"
_OURS = ("results.csv", "means.csv", "differences.csv", "plots", "points")


@dataclass(frozen=True)
class SweepResult:
    """`rows` are those of `results.csv`, each with whatever else the sweep keeps."""

    rows: list[Outcome]
    means: list[Outcome]
    failures: list[str]
    older: int = 0
    """How many of the runs an earlier release made."""
    differences: list[Outcome] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    """One of each kind that the runs gave, with the first run that gave it."""

    def to_pandas(self, table: str = "results") -> Any:
        """`results`, `means` or `differences` as a DataFrame."""
        tables = {"results": self.rows, "means": self.means, "differences": self.differences}
        if table not in tables:
            raise ScenarioError(f"table = {table!r}: use one of {', '.join(tables)}.")
        return data_frame(tables[table])

    def __repr__(self) -> str:
        return f"<SweepResult of {len(self.rows):,} runs, {len(self.failures):,} failed>"


def _describe(point: Point) -> str:
    labels = [f"{axis} = {label}" for axis, label in point.labels.items()]
    return ", ".join([*labels, f"replication {point.replication}"])


def _take_warnings(points: list[Point], rows: list[Outcome]) -> list[str]:
    """Removes them from the rows. Warnings that differ only in their numbers are of one kind."""
    kinds: dict[str, list[str]] = {}
    for point, row in zip(points, rows, strict=True):
        for text in row.pop("warnings", ()):
            kind = re.sub(r"[\d\W]+", "", text)
            kinds.setdefault(kind, []).append(f"{_describe(point)}: {text}")
    return [f"in {len(cases):,} run(s), such as {cases[0]}" for cases in kinds.values()]


def _key(sweep: Sweep, point: Point) -> str:
    """Inputs that the first release could express keep the hash that it gave them."""
    document = sweep.scenario(point).model_dump(exclude_none=True)
    earlier = earlier_defaults(document["format_version"])
    defaults = _LATER_KEYS | {(table, name): value for table, name, value in earlier}
    has_traffic = any("traffic" in table for table in (document, *document["groups"]))
    if not (has_traffic and any(event["kind"] != "burst" for event in document["events"])):
        document["run"]["measure"] = "final"  # The two measure the same.
    for (table, name), default in defaults.items():
        if document.get(table, {}).get(name) == default:
            del document[table][name]
    document["format_version"] = 1
    files = {name: identity(content) for name, content in bundle(document).items()}
    inputs = [_FIRST_RELEASE, sweep.keep, files, *filter(None, [point.solve])]
    return hashlib.sha256(encode(inputs)).hexdigest()[:24]


def run_sweep(
    sweep: Sweep,
    folder: Path,
    scheduler: str | None,
    workers: int | None,
    progress: Callable[[str, int, int], None],
) -> SweepResult:
    try:
        lock = lock_folder(folder, _MARKER, _OURS, "sweep")
        (folder / "points").mkdir(exist_ok=True)
    except OSError as error:
        raise unwritable(folder, error) from None
    try:
        progress(f"preparing {sweep.name}", 0, 0)
        points = list(sweep.points())
        outcomes = _collect(sweep, points, folder / "points", scheduler, workers, progress)
        rows = [
            {**point.labels, "replication": point.replication, "run_seed": point.seed, **outcome}
            for point, outcome in zip(points, outcomes, strict=True)
        ]
        warnings = _take_warnings(points, rows)
        means = tables.summarise(list(sweep.axes), rows)
        differences = tables.paired_differences(sweep, rows)
        tables.write_tables(sweep, rows, means, differences, folder)
        plot_means(list(sweep.axes), means, folder / "plots")
    finally:
        os.close(lock)
    failures = [
        f"{_describe(point)}: {outcome['error']}"
        for point, outcome in zip(points, outcomes, strict=True)
        if outcome["status"] != "completed"
    ]
    older = sum(
        outcome["status"] == "completed" and outcome.get("nomaemu_version") != __version__
        for outcome in outcomes
    )
    return SweepResult(rows, means, failures, older, differences, warnings)


def _collect(
    sweep: Sweep,
    points: list[Point],
    store: Path,
    scheduler: str | None,
    workers: int | None,
    progress: Callable[[str, int, int], None],
) -> list[Outcome]:
    """Failures are not stored, so a resumed sweep tries them again."""
    keys, outcomes, missing = [], {}, {}
    for index, point in enumerate(points):
        progress(f"preparing {sweep.name}", index, len(points))
        try:
            key = _key(sweep, point)
            outcomes[key] = json.loads((store / f"{key}.json").read_bytes())
        except ScenarioError as error:
            outcomes[key := str(index)] = failure(error)
        except (OSError, ValueError):
            missing[key] = point
        keys.append(key)
    if missing:
        total = len(outcomes) + len(missing)
        progress(sweep.name, len(outcomes), total)
        tasks = (Task(key, sweep.bundle(point), point.solve) for key, point in missing.items())
        count = min(local_workers(workers), len(missing))
        with contextlib.closing(execute(tasks, sweep.keep, scheduler, count)) as finished:
            for key, outcome in finished:
                outcomes[key] = outcome
                if outcome["status"] == "completed":
                    write_atomically(store / f"{key}.json", json.dumps(outcome))
                progress(sweep.name, len(outcomes), total)
    return [outcomes[key] for key in keys]
