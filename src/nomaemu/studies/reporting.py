"""`nomaemu report`: reads runs, finds their yardsticks, and gives them to the report."""

import os
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from nomaemu.report.drawing.plotting import short
from nomaemu.report.page import Run, write_run_report
from nomaemu.report.sweep_page import is_sweep_folder, write_sweep_report
from nomaemu.results.rundir import read_run
from nomaemu.scenarios.base import ScenarioError
from nomaemu.scenarios.documents import flatten, read_toml
from nomaemu.studies.yardstick import best_shared_p

_MOST_RUNS = 24
_LONGEST_VALUE = 160


def _command(scenario: Path, summary: Mapping[str, Any]) -> str:
    """The one that repeats the run. A folder that starts with a dash must not pass as an option."""
    source = f"./{scenario}" if str(scenario).startswith("-") else str(scenario)
    words = ["nomaemu", "solve" if "solved" in summary else "run", source]
    if summary.get("solved") in ("shared", "initial"):
        words += ["--p", summary["solved"]]
    if summary.get("launch") == "inline":
        words += ["--launch", "inline"]
    return shlex.join(words)


def _load(path: Path, label: str) -> Run:
    result, scenario = read_run(path), path / "scenario.toml"
    document = flatten(read_toml(scenario), lists=True)
    return Run(
        label=label,
        result=result,
        shared=best_shared_p(result),
        settings={key: short(str(value), _LONGEST_VALUE) for key, value in document.items()},
        command=_command(scenario, result.summary),
    )


def _labels(paths: Sequence[Path]) -> list[str]:
    """The shortest tails of the paths that tell them apart."""
    full = [path.resolve() for path in paths]
    if len(set(full)) < len(full):
        raise ScenarioError("a run is named twice. Name each once.")
    if len({path.name for path in full}) == len(full):
        return [path.name for path in full]
    return [os.path.relpath(path, os.path.commonpath(full)) for path in full]


def write_report(paths: Sequence[Path], page: Path, kind: str = "svg") -> None:
    for path in filter(is_sweep_folder, paths):
        if len(paths) > 1:
            raise ScenarioError(f"{path} is a sweep, which has a report of its own. Name it alone.")
        write_sweep_report(path, page)
        return
    if len(paths) > _MOST_RUNS:
        raise ScenarioError(f"a report compares at most {_MOST_RUNS} runs. For more, use a sweep.")
    runs = [_load(path, label) for path, label in zip(paths, _labels(paths), strict=True)]
    write_run_report(runs, page, kind)
