"""The run directory: claiming one, filling it, and reading it back."""

import fcntl
import itertools
import json
import os
import re
import shutil
import time
from collections.abc import Iterable
from pathlib import Path

import tomli_w

from nomaemu.emulator.logbook import Sample
from nomaemu.emulator.results import FORMAT_VERSION, Result
from nomaemu.emulator.tables import csv_text, read_table, write_atomically, write_table
from nomaemu.emulator.trace.format import FILE_NAME as TRACE
from nomaemu.scenarios.base import ScenarioError
from nomaemu.scenarios.loader import path_entries
from nomaemu.scenarios.plan import Plan
from nomaemu.scenarios.samples import FILE_NAME as SAMPLES
from nomaemu.scenarios.samples import samples_path

MARKER = ".nomaemu-run"
"""Marks a folder as ours to overwrite, and is locked while a run writes to it."""
_TABLES = ("devices", "base_stations", "history")
_OURS = (
    "summary.json", "scenario.toml", *(f"{name}.csv" for name in _TABLES), "nodes.csv", SAMPLES,
    "ensemble.npz", TRACE, "shared_p.json", "report.html", "figures", "inputs",
)  # fmt: skip
_TEXT = ("id", "base_station", "status", "group", "phase", "event")
_WHOLE = ("slot", "start_slot", "measured_", "devices", "unheard", "idle", "decoded_", "lost")
_NEEDED = {
    "summary": {"name", "status", "converged", "seed", "geometric_mean_rate", "events"},
    "devices": {"id", "x_m", "y_m", "base_station", "p", "rate", "rate_stderr", "status"},
    "base_stations": {"id", "x_m", "y_m", "idle", "lost", "status"},
    "history": {"slot", "start_slot", "geometric_mean_rate", "sum_p", "phase"},
}


def fresh_folder(parent: Path, name: str) -> Path:
    """A new folder that no other run, even one started in the same second, will get."""
    stem = f"{re.sub(r'[^A-Za-z0-9_]+', '-', name).strip('-')[:60] or 'run'}-{time.strftime('%Y%m%d-%H%M%S')}"
    try:
        parent.mkdir(parents=True, exist_ok=True)
        for attempt in itertools.count(1):
            path = parent / (stem if attempt == 1 else f"{stem}-{attempt}")
            try:
                path.mkdir()
            except FileExistsError:
                continue
            break
    except OSError as error:
        raise unwritable(parent, error) from None
    return path


def unwritable(path: Path, error: OSError) -> ScenarioError:
    return ScenarioError(f"cannot write to {path}: {error.strerror}. Choose another with --out.")


class RunDirectory:
    def __init__(self, path: Path, plan: Plan, *, overwrite: bool) -> None:
        self.path = path
        self._plan = plan
        # Read first: the inputs may be those of the very run that is being replaced.
        files = self._scenario_files()
        try:
            self._claim(overwrite=overwrite)
            for name, content in files.items():
                (path / name).parent.mkdir(parents=True, exist_ok=True)
                write_atomically(path / name, content)
        except OSError as error:
            raise unwritable(path, error) from None

    def _scenario_files(self) -> dict[str, bytes]:
        """`scenario.toml`, and a copy of each file that it names, so that it runs anywhere."""
        document = self._plan.document()
        files: dict[str, bytes] = {}
        for table, key, where, rest in path_entries(document):
            source = samples_path(where) if key == "start_from" else Path(where)
            content = source.read_bytes()
            folders = (f"inputs/{number}" if number else "inputs" for number in itertools.count())
            names = (f"{folder}/{source.name}" for folder in folders)
            name = next(name for name in names if files.setdefault(name, content) == content)
            table[key] = name + rest
        return files | {"scenario.toml": tomli_w.dumps(document).encode(errors="replace")}

    def _claim(self, *, overwrite: bool) -> None:
        path = self.path
        path.mkdir(parents=True, exist_ok=True)
        ours = (path / MARKER).exists() or (path / "summary.json").exists()
        if not ours and (taken := [name for name in _OURS if (path / name).exists()]):
            raise ScenarioError(
                f"{path} is not a run directory, and its {taken[0]} would be replaced. "
                "Choose another with --out."
            )
        self._marker = os.open(path / MARKER, os.O_CREAT | os.O_RDWR, 0o666)
        try:
            fcntl.flock(self._marker, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self.release()
            raise ScenarioError(f"another run is writing to {path}. Choose another --out.") from None
        old = [path / name for name in _OURS if (path / name).exists()]
        if old and not overwrite:
            self.release()
            raise ScenarioError(f"{path} already holds a run. Choose another --out, or --overwrite.")
        for entry in old:
            if entry.is_dir() and not entry.is_symlink():
                shutil.rmtree(entry)
            else:
                entry.unlink()

    def release(self) -> None:
        os.close(self._marker)

    def write_nodes(self, rows: Iterable[Iterable[object]]) -> None:
        write_atomically(self.path / "nodes.csv", csv_text([("node", "host", "pid"), *rows]))

    def add_sample(self, sample: Sample) -> None:
        with (self.path / SAMPLES).open("a", encoding="utf-8", newline="") as file:
            if not file.tell():
                ids = [f"p_{self._plan.devices.ids[device]}" for device in self._plan.controlled]
                file.write(csv_text([[*Sample._fields[:-1], *ids]]))
            file.write(csv_text([[*sample[:-1], *sample.p.tolist()]]))

    def write_result(self, result: Result, model: bytes) -> None:
        """The summary goes last, so its presence means that the rest is whole."""
        for name in _TABLES:
            write_table(self.path / f"{name}.csv", getattr(result, name))
        if model:
            write_atomically(self.path / "ensemble.npz", model)
        summary = json.dumps(result.summary, indent=2, ensure_ascii=False, allow_nan=False)
        write_atomically(self.path / "summary.json", summary + "\n")


def load_result(directory: str | Path) -> Result:
    """Reads a run directory. Raises `ScenarioError` if it is not one."""
    path = Path(directory)
    name = "summary.json"
    try:
        summary = json.loads((path / name).read_bytes())
        if summary["format_version"] > FORMAT_VERSION:
            raise ScenarioError(f"{path} was written by a later release. Upgrade nomaemu.")
        parts = {"summary": summary}
        for table in _TABLES:
            name = f"{table}.csv"
            parts[table] = read_table(path / name, _TEXT, _WHOLE)
        for part, needed in _NEEDED.items():
            name = f"{part}.{'json' if part == 'summary' else 'csv'}"
            for key in needed:
                parts[part][key]
    except ScenarioError:
        raise
    except OSError as error:
        raise ScenarioError(
            f"cannot read {path / name}: {error.strerror}. Give the directory of a run that has ended."
        ) from None
    except (ValueError, LookupError, TypeError) as error:
        raise ScenarioError(
            f"{path / name} is not as nomaemu wrote it ({type(error).__name__}: {error}). "
            f"Restore it, or repeat the run from {path / 'scenario.toml'}."
        ) from None
    return Result(**parts, directory=path)
