"""Runs a plan from the launch of its nodes to its results, however it ends."""

import contextlib
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np

from nomaemu.emulator.budget import terms_of
from nomaemu.emulator.outside.door import Door
from nomaemu.protocol.messages import F64
from nomaemu.results.data import RunData
from nomaemu.results.figures import cautions
from nomaemu.results.figures.assembly import assemble
from nomaemu.results.run_log import NOTABLY_BEHIND_S, RunLog, WindowRow
from nomaemu.results.rundir import RunDirectory
from nomaemu.scenarios.base import ScenarioError
from nomaemu.scenarios.links.topology import Topology
from nomaemu.scenarios.plan import Plan
from nomaemu.trace.format import FILE_NAME as TRACE
from nomaemu.trace.roster import Roster
from nomaemu.trace.writer import TraceWriter
from nomaemu.transport.base import InlineTransport, NodeFailure, Transport
from nomaemu.transport.interrupts import Interruptible, shielded
from nomaemu.transport.listener import Listener, ListenError
from nomaemu.transport.sockets import SocketTransport

Launch = Literal["processes", "inline", "external"]
TraceLevel = Literal["off", "control", "full"]


_COMPILING = "compiling, which only a first run does"
_BEHIND = (
    f"the run fell more than {NOTABLY_BEHIND_S:g} s behind its pace, so what it showed or "
    "published came late. If that lasts, lower run.pace, or use --launch inline."
)
_INTERRUPTED = {"status": "interrupted", "reason": "interrupted"}


@dataclass
class Observers:
    """Who is told what while a run goes on."""

    progress: Callable[[str, int, int], None] = lambda activity, done, total: None
    notice: Callable[[str], None] = lambda text: None
    window: Callable[[WindowRow, F64], None] = lambda row, p: None
    written: Callable[[RunData], None] = lambda result: None
    """Called with the results on disk, before nodes on other hosts are released."""


@dataclass
class Execution:
    """One run. `listener` is where nodes connect, and is None for an inline launch."""

    plan: Plan
    topology: Topology
    listener: Listener | None = None
    directory: RunDirectory | None = None
    trace_level: TraceLevel = "off"
    observers: Observers = field(default_factory=Observers)
    scored: bool = True
    door: Door | None = None
    """With one, the run is live."""

    def __call__(self) -> RunData:
        """Returns a result for a failed or interrupted run too."""
        plan, directory = self.plan, self.directory
        self._run_log = RunLog(len(plan.devices))
        self._run_log.on_window = self.observers.window
        self._run_log.on_behind = lambda: self._warn(_BEHIND)
        self._p = np.zeros(len(plan.devices))
        self._started_s = self._ready_s = time.monotonic()
        roster = Roster(plan.devices.ids, plan.stations.ids, controller=bool(plan.search))
        self._warnings = list(plan.warnings)
        with contextlib.ExitStack() as stack:
            trace = TraceWriter(self._warn)
            if directory:
                stack.enter_context(directory)
                self._run_log.packet_log = directory.packet_log
                self._run_log.on_sample, directory.free_space = directory.add_sample, trace.give_up
                if self.trace_level != "off":
                    seconds = plan.timing.slot_seconds
                    trace.open(directory.path / TRACE, self.trace_level, roster, seconds)
            stack.callback(trace.close)
            sockets = None
            if self.listener:
                sockets = SocketTransport(roster, trace, self.listener, self.observers.notice)
                stack.callback(sockets.close)
            with shielded() as interruptible:
                ending = self._run(roster, trace, sockets, interruptible)
                ending |= self._timing()
                ending |= self._close_door()
                if sockets:
                    sockets.finish(ending.get("reason", ""))
                trace.close()
                ending |= self._score(ending, interruptible)
                ending["warnings"] = self._warnings
                result = assemble(plan, self.topology, self._run_log, self._p, ending)
                if ending["status"] == "completed":
                    for text in cautions.of_results(plan, self._run_log, result.summary):
                        self._warn(text)
                if directory:
                    result = self._write(directory, result)
            self.observers.written(result)
        return result

    def _write(self, directory: RunDirectory, result: RunData) -> RunData:
        """If the disk is full, the run has failed, but its figures are not lost."""

        def fail(error: OSError) -> None:
            if result.summary["status"] == "completed":
                reason = f"cannot write {error.filename}: {error.strerror}"
                result.summary.update(
                    status="failed", reason=f"{reason}. Make room, or choose another --out."
                )

        if directory.packet_log and directory.packet_log.error:
            fail(directory.packet_log.error)
        try:
            directory.save_inputs(self._run_log.live_events, self._run_log.live_packets)
            return directory.write_result(result, self._run_log.model)
        except OSError as error:
            fail(error)
            return result

    def _close_door(self) -> dict[str, Any]:
        """Returns what a live or a stopped run adds to its summary."""
        run_log = self._run_log
        added: dict[str, Any] = {"stopped": True} if run_log.stopped else {}
        if self.door:
            self.door.close()
            added["live"] = {
                "events": len(run_log.live_events),
                "packets": len(run_log.live_packets),
                "most_behind_s": round(run_log.most_behind_s, 3),
            }
            added |= self.door.on_end()
            for text in added.pop("warnings", ()):
                self._warn(text)
        return added

    def _warn(self, text: str) -> None:
        self._warnings.append(text)
        self.observers.notice(text)

    def _run(
        self,
        roster: Roster,
        trace: TraceWriter,
        sockets: SocketTransport | None,
        interruptible: Interruptible,
    ) -> dict[str, Any]:
        try:
            self.observers.progress("starting the nodes", 0, 0)
            if sockets:
                sockets.launch()
            # Imported late, so that the compiled loops load while the nodes start.
            with interruptible():
                from nomaemu.kernels.compiled import compile_the_rest, when_compiling
            with interruptible(), when_compiling(lambda: self.observers.progress(_COMPILING, 0, 0)):
                from nomaemu.emulator.network import Network
                from nomaemu.emulator.outside.driver import run_with_inputs
                from nomaemu.emulator.schedules.phases import run_phases

                external = self.listener and self.listener.launch == "external"
                if external or self.plan.timing.pace or (self.door and self.door.pace):
                    compile_the_rest()
                transport: Transport = sockets or InlineTransport(roster, trace)
                if sockets:
                    sockets.admit(self.observers.progress)
                    if self.directory:
                        self.directory.write_nodes(sockets.locations())
                network = Network(
                    self.plan, self.topology, transport, self._run_log, self.observers.progress
                )
                self._p = network.devices.p
                self._ready_s = time.monotonic()
            with interruptible():
                if self.door or self.plan.live_events or self.plan.live_packets:
                    run_with_inputs(network, self.door)
                else:
                    run_phases(network)
        except NodeFailure as failure:
            return {"status": "failed", "reason": str(failure)}
        except OSError as error:
            return {"status": "failed", "reason": f"the emulator failed: {error}"}
        except KeyboardInterrupt:
            return dict(_INTERRUPTED)
        return {"status": "completed"}

    def _timing(self) -> dict[str, Any]:
        return {
            "launch": self.listener.launch if self.listener else "inline",
            "wall_seconds": round(time.monotonic() - self._started_s, 4),
            "startup_seconds": round(self._ready_s - self._started_s, 4),
        }

    def _score(self, ending: dict[str, Any], interruptible: Interruptible) -> dict[str, Any]:
        from nomaemu.emulator.scoring import score_run
        from nomaemu.results.exact import no_score

        if ending["status"] != "completed":
            return no_score("the run did not complete")
        if not self.scored:
            return no_score("it was not asked for")
        try:
            with interruptible():
                self.observers.progress("finding the optimum", 0, 0)
                return score_run(self.plan, self.topology, self._run_log, self._p)
        except KeyboardInterrupt:
            return no_score("the run did not complete") | _INTERRUPTED


@contextlib.contextmanager
def listen(
    plan: Plan, launch: str, bind: str | None, keys: Path | None
) -> Iterator[Listener | None]:
    if launch != "external" and (bind or keys):
        raise ScenarioError(
            "--bind and --keys are for nodes started by hand. Add --launch external."
        )
    if launch == "inline":
        yield None
        return
    try:
        listener = Listener(terms_of(plan), launch, bind, keys)
    except ListenError as error:
        raise ScenarioError(str(error)) from None
    with contextlib.closing(listener):
        yield listener
