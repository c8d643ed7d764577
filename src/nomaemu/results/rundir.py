"""The run directory: claiming one, filling it, and reading it back."""

import errno
import hashlib
import itertools
import json
import os
import re
import shlex
import tomllib
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Self

import numpy as np
import tomli_w

from nomaemu.results.data import FORMAT_VERSION, TABLES, RunData
from nomaemu.results.folders import lock_folder, unwritable
from nomaemu.results.packet_log import FILE_NAME as PACKETS
from nomaemu.results.packet_log import PacketLog
from nomaemu.results.run_log import Sample
from nomaemu.results.tables import csv_text, read_table, write_atomically, write_table
from nomaemu.scenarios.activity.live import PACKET_COLUMNS, Packet
from nomaemu.scenarios.base import ScenarioError
from nomaemu.scenarios.bundle import bundle, unbundle
from nomaemu.scenarios.files.samples import FILE_NAME as SAMPLES
from nomaemu.scenarios.files.samples import was_cut_short
from nomaemu.scenarios.links.topology import Terrain, Topology
from nomaemu.scenarios.plan import Plan
from nomaemu.scenarios.schema import Event
from nomaemu.trace.format import FILE_NAME as TRACE

MARKER = ".nomaemu-run"
_OURS = (
    "summary.json",
    "scenario.toml",
    *(f"{name}.csv" for name in TABLES),
    "nodes.csv",
    SAMPLES,
    PACKETS,
    "ensemble.npz",
    TRACE,
    "shared_p.json",
    "report.html",
)
_TEXT = ("id", "base_station", "status", "group", "phase", "event")
_WHOLE = (
    "slot",
    "start_slot",
    "measured_",
    "devices",
    "unheard",
    "idle",
    "decoded",
    "lost",
    "sent",
    "offered",
    "delivered",
    "dropped",
    "queued",
    "delay_slots",
    "packets",
    "attempts",
    "handovers",
)
_NEEDED = {
    "summary": {"name", "status", "converged", "seed", "geometric_mean_rate", "events"},
    "devices": {"id", "x_m", "y_m", "base_station", "p", "rate", "rate_stderr", "status"},
    "base_stations": {"id", "x_m", "y_m", "idle", "lost", "status"},
    "history": {"slot", "start_slot", "geometric_mean_rate", "sum_p", "phase"},
}


_FIGURE = re.compile(r"(timeline|convergence|rates|delays|(map|outcomes)(-\d+)?)\.(svg|pdf)")
_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


class RunDirectory:
    """Its marker file lists each copied input with its hash, so no other file is taken for one."""

    def __init__(self, path: Path, plan: Plan, *, overwrite: bool) -> None:
        self.path = path
        self._plan = plan
        self.free_space: Callable[[], bool] = lambda: False
        """Called when the disk is full. Says whether it gave something up."""
        self.packet_log = (
            PacketLog(path / PACKETS, plan.devices.ids, plan.stations.ids, self.with_room)
            if plan.logs_packets
            else None
        )
        try:
            self._marker = lock_folder(path, MARKER, (*_OURS, "figures", "inputs"), "run")
            try:
                self._replace(overwrite=overwrite)
            except BaseException:
                self.release()
                raise
        except OSError as error:
            raise unwritable(path, error) from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *ending: object) -> None:
        self.release()

    def _replace(self, *, overwrite: bool) -> None:
        old = [self.path / name for name in _OURS if (self.path / name).exists()]
        if old and not overwrite:
            advice = resume_advice(self.path)
            raise ScenarioError(
                f"{self.path} already holds a run. Choose another --out, or add --overwrite."
                + (f" That run was cut short. {advice}" if advice else "")
            )
        copies = self._copied_inputs()
        others = set(self.path.glob("inputs/**/*")) - set(copies)
        # Read first: the inputs may be those of the very run that is being replaced.
        files = bundle(self._plan.document(), {p.relative_to(self.path): p for p in others})
        figures = [path for path in self.path.glob("figures/*") if _FIGURE.fullmatch(path.name)]
        for entry in (*old, *figures, *copies):
            entry.unlink()
        new = {name: content for name, content in files.items() if not (self.path / name).exists()}
        unbundle(new, self.path)
        self._scenario_text = files["scenario.toml"].decode()
        self._listed = {name: _digest(new[name]) for name in new if name.startswith("inputs/")}
        (self.path / MARKER).write_text(json.dumps(self._listed), "utf-8")

    def save_inputs(self, events: list[Event], packets: list[Packet]) -> None:
        """Adds what came from outside to the saved scenario."""
        if not events and not packets:
            return
        document = tomllib.loads(self._scenario_text)
        if events:
            tables = [event.model_dump(exclude_none=True) for event in events]
            document["events"] = [*document.get("events", []), *tables]
        if packets:
            document["run"]["live_packets"] = self._save_packets(packets)
        text = tomli_w.dumps(document)
        self.with_room(lambda: write_atomically(self.path / "scenario.toml", text))

    def _save_packets(self, packets: list[Packet]) -> str:
        """Returns the name of their file, which also has those that the scenario had saved."""
        ids = self._plan.devices.ids
        merged = sorted([*self._plan.live_packets, *packets], key=lambda packet: packet.slot)
        rows = ((ids[device], slot, f"0x{data.hex()}") for slot, device, data in merged)
        content = csv_text(itertools.chain([PACKET_COLUMNS], rows)).encode(errors="replace")
        names = (f"inputs/live-packets{f'-{n}' if n > 1 else ''}.csv" for n in itertools.count(1))
        name = next(name for name in names if not (self.path / name).exists())
        (self.path / "inputs").mkdir(exist_ok=True)
        self.with_room(lambda: write_atomically(self.path / name, content))
        self._listed[name] = _digest(content)
        (self.path / MARKER).write_text(json.dumps(self._listed), "utf-8")
        return name

    def _copied_inputs(self) -> list[Path]:
        """The inputs that an earlier run copied here, and that nobody has edited since."""
        try:
            listed = dict(json.loads((self.path / MARKER).read_bytes()))
        except (ValueError, TypeError):
            return []
        return [
            path
            for path in self.path.glob("inputs/**/*")
            if (digest := listed.get(path.relative_to(self.path).as_posix()))
            and path.is_file()
            and _digest(path.read_bytes()) == digest
        ]

    def release(self) -> None:
        os.close(self._marker)

    def with_room(self, write: Callable[[], None]) -> None:
        """Writes, and if the disk is full, frees space and writes again."""
        try:
            write()
        except OSError as error:
            if error.errno not in _FULL or not self.free_space():
                raise
            write()

    def write_nodes(self, rows: Iterable[Iterable[object]]) -> None:
        text = csv_text([("node", "host", "pid"), *rows])
        self.with_room(lambda: write_atomically(self.path / "nodes.csv", text))

    def add_sample(self, sample: Sample) -> None:
        path = self.path / SAMPLES
        size = path.stat().st_size if path.exists() else 0
        assert self._plan.search is not None
        ids = [f"p_{self._plan.devices.ids[device]}" for device in self._plan.search.controlled]
        header = [] if size else [[*Sample._fields[:-1], *ids]]

        def append() -> None:
            with path.open("a", encoding="utf-8", newline="") as file:
                file.truncate(size)  # A failed attempt may have left part of the row.
                file.write(csv_text([*header, [*sample[:-1], *sample.p.tolist()]]))

        self.with_room(append)

    def write_result(self, result: RunData, model: bytes) -> RunData:
        """The summary goes last, so its presence means that the rest is whole."""

        def write() -> None:
            for name in TABLES:
                if (table := getattr(result, name)) is not None:
                    write_table(self.path / f"{name}.csv", table)
            if model:
                write_atomically(self.path / "ensemble.npz", model)
            summary = json.dumps(result.summary, indent=2, ensure_ascii=False, allow_nan=False)
            write_atomically(self.path / "summary.json", summary + "\n")

        self.with_room(write)
        return replace(result, directory=self.path)


def resume_command(path: Path) -> str:
    folder = str(path) if not str(path).startswith("-") else f"./{path}"
    return shlex.join(["nomaemu", "run", folder, "--set", f"access.start_from={folder}"])


def resume_advice(path: Path) -> str:
    """How to go on with a controller's run that was cut short, or nothing for any other."""
    if not (path / SAMPLES).exists() or not was_cut_short(str(path)):
        return ""
    return f"To go on from its samples: {resume_command(path)}"


def ended_topology(terrain: Terrain, result: RunData, *, moved: bool) -> Topology:
    """The network as a run left it. Its places are rounded, so they count only if `moved`."""
    topology = Topology(terrain)
    if moved:
        topology.devices[:, :2] = np.column_stack((result.devices["x_m"], result.devices["y_m"]))
    topology.present = result.devices["status"] != "absent"
    topology.switch_stations(np.flatnonzero(result.base_stations["status"] != "ok"), working=False)
    return topology


def read_run(path: Path) -> RunData:
    """Raises `ScenarioError` if it is not a run directory."""
    name = "summary.json"
    try:
        summary = json.loads((path / name).read_bytes())
        if summary["format_version"] > FORMAT_VERSION:
            raise ScenarioError(f"{path} was written by a later release. Upgrade nomaemu.")
        parts = {"summary": summary}
        for table in TABLES:
            if (path / (name := f"{table}.csv")).exists() or table in _NEEDED:
                parts[table] = read_table(path / name, _TEXT, _WHOLE)
        for part, needed in _NEEDED.items():
            name = f"{part}.{'json' if part == 'summary' else 'csv'}"
            for key in needed:
                parts[part][key]
    except ScenarioError:
        raise
    except OSError as error:
        advice = resume_advice(path) or "Give the directory of a run that has ended."
        raise ScenarioError(f"cannot read {path / name}: {error.strerror}. {advice}") from None
    except (ValueError, LookupError, TypeError) as error:
        raise ScenarioError(
            f"{path / name} is not as nomaemu wrote it ({type(error).__name__}: {error}). "
            f"Restore it, or repeat the run from {path / 'scenario.toml'}."
        ) from None
    return RunData(**parts, directory=path)
