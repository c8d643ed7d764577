"""`nomaemu.run`: one run from Python."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import get_args

from nomaemu.emulator.checks import prepare
from nomaemu.emulator.estimate import size_warnings, speed_advice
from nomaemu.emulator.runner import Execution, Launch, Observers, TraceLevel, listen
from nomaemu.protocol.messages import F64
from nomaemu.results.run_log import WindowRow
from nomaemu.results.rundir import RunDirectory
from nomaemu.scenarios.base import ScenarioError, in_python_terms, python_errors
from nomaemu.scenarios.loader import load_scenario
from nomaemu.scenarios.schema import Scenario
from nomaemu.studies.progress import progress as progress_display
from nomaemu.studies.result import Result


class RunError(RuntimeError):
    """The run failed. `result` holds what it had measured by then."""

    def __init__(self, result: Result) -> None:
        super().__init__(result)
        self.result = result

    def __str__(self) -> str:
        return str(self.result.summary["reason"])


def run(
    scenario: Scenario | str | Path,
    *,
    launch: Launch = "inline",
    out: str | Path | None = None,
    overwrite: bool = False,
    trace: TraceLevel = "control",
    bind: str | None = None,
    keys: str | Path | None = None,
    on_window: Callable[[WindowRow, F64], None] | None = None,
    policy: type | None = None,
    progress: bool | None = None,
) -> Result:
    """Runs a scenario, a scenario file or a shipped scenario, as `nomaemu run` does.

    Nothing is written without `out`. `on_window` gets each row of the history and the p that
    was in force. `policy` is a class to use as `access.algorithm`. By default only a notebook shows
    `progress`. Raises `ScenarioError` for bad input and `RunError` if the run fails.
    """
    for name, value, choices in (("launch", launch, Launch), ("trace", trace, TraceLevel)):
        if value not in get_args(choices):
            raise ScenarioError(f"{name} = {value!r}: use one of {', '.join(get_args(choices))}.")
    observers = Observers(notice=lambda text: warnings.warn(in_python_terms(text), stacklevel=2))
    observers.window = on_window or observers.window
    with python_errors():
        chosen = load_scenario(scenario, {} if policy is None else {"access.algorithm": policy})
        plan, topology = prepare(chosen, launch)
        traced = trace if out else "off"
        if plan.logs_packets and out is None:
            plan.warnings.append("run.packet_log has no effect without a run directory. Add --out.")
        costs = [*size_warnings(plan, launch, traced), *speed_advice(plan, launch, traced)]
        for warning in [*plan.warnings, *costs]:
            observers.notice(warning)
        with (
            listen(plan, launch, bind, Path(keys) if keys else None) as listener,
            progress_display(wanted=progress) as observers.progress,
        ):
            directory = None if out is None else RunDirectory(Path(out), plan, overwrite=overwrite)
            result = Result.of(Execution(plan, topology, listener, directory, trace, observers)())
    if result.summary["status"] == "interrupted":
        raise KeyboardInterrupt
    if result.summary["status"] == "failed":
        raise RunError(result)
    return result
