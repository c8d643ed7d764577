"""`nomaemu.sweep`."""

import tempfile
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from nomaemu.scenarios.base import in_python_terms, python_errors
from nomaemu.scenarios.documents import plain
from nomaemu.scenarios.loader import load_scenario
from nomaemu.scenarios.schema import Scenario
from nomaemu.studies.progress import progress as progress_display
from nomaemu.studies.sweep.definition import is_sweep, load_sweep, sweep_of
from nomaemu.studies.sweep.runner import SweepResult, run_sweep


def sweep(
    scenario: Scenario | str | Path,
    axes: Mapping[str, Sequence[Any]] | None = None,
    *,
    replications: int | None = None,
    solve: bool | str | None = None,
    keep: Sequence[str] | None = None,
    out: str | Path | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool | None = None,
) -> SweepResult:
    """Runs a scenario, or a sweep file, at every combination of `axes`, as `nomaemu sweep` does.

    `axes` maps dotted keys to lists of values. With `out` the tables are kept, and it resumes.
    """
    own = {"replications": replications, "solve": solve, "keep": keep}
    own = {name: value for name, value in own.items() if value is not None}
    with python_errors(), tempfile.TemporaryDirectory() as scratch:
        own |= {
            f"axes.{key}": list(v) if isinstance(v, range) else v for key, v in (axes or {}).items()
        }
        if not isinstance(scenario, Scenario) and is_sweep(Path(scenario)):
            plan = load_sweep(Path(scenario), plain(own))
        else:
            plan = sweep_of(load_scenario(scenario), plain(own))
        with progress_display("runs", progress) as show:
            result = run_sweep(plan, Path(out or scratch), scheduler, workers, show)
    for warning in result.warnings[:5]:
        warnings.warn(in_python_terms(warning), stacklevel=2)
    if result.failures:
        warnings.warn(
            f"{len(result.failures)} run(s) failed, as {result.failures[0]}", stacklevel=2
        )
    return result
