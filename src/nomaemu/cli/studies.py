"""`solve`, `report`, `sweep` and `reproduce`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from nomaemu.cli.running import Seed, Source
from nomaemu.cli.terminal import FAILED, Settings, clear_errors, out, overrides, say, warn

if TYPE_CHECKING:
    from nomaemu.studies.sweep.definition import Sweep
    from nomaemu.studies.sweep.runner import SweepResult

Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler, such as tcp://HOST:8786.")
]
Workers = Annotated[int | None, typer.Option(min=1, help="Local workers. [default: one a core]")]


def solve(
    scenario: Source,
    p: Annotated[
        Literal["optimum", "shared", "initial", "final"],
        typer.Option(
            "--p",
            case_sensitive=False,
            help="The best p, the best single p, the scenario's, or a run directory's last.",
        ),
    ] = "optimum",
    folder: Annotated[Path | None, typer.Option("--out", help="Write the tables here.")] = None,
    seed: Seed = None,
    settings: Settings = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace a run in --out.")] = False,
) -> None:
    """Compute the expected rates exactly, without a run."""
    with clear_errors():
        from nomaemu.cli.summaries import solution_summary
        from nomaemu.scenarios.loader import load_scenario
        from nomaemu.studies.solve import solve_source

        changes = overrides(settings, seed)
        source = load_scenario(scenario, changes) if changes else scenario
        result = solve_source(source, p, folder, overwrite=overwrite)
        for warning in result.summary["warnings"]:
            warn(warning)
        for line in solution_summary(result):
            out(line)


def report(
    runs: Annotated[
        list[Path],
        typer.Argument(metavar="RUN_DIR", help="Several are compared. Or a sweep's folder."),
    ],
    path: Annotated[
        Path | None,
        typer.Option("--out", help="[default: RUN_DIR/report.html; for several, comparison.html]"),
    ] = None,
    figures: Annotated[
        Literal["svg", "pdf"], typer.Option(help="The format of the figures saved beside the page.")
    ] = "svg",
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace a file that is not a report.")
    ] = False,
) -> None:
    """Build the report of a run or a sweep, or compare runs."""
    with clear_errors():
        from nomaemu.report.html import check_replaceable
        from nomaemu.studies.reporting import write_report

        page = path or (runs[0] / "report.html" if len(runs) == 1 else Path("comparison.html"))
        if not overwrite:
            check_replaceable(page)
        write_report(runs, page, figures)
        out(str(page))


def _carry_out(
    plan: "Sweep", folder: Path, scheduler: str | None, workers: int | None, *, warns: bool = True
) -> "SweepResult":
    from nomaemu.studies.progress import progress
    from nomaemu.studies.sweep.executor import ClusterError
    from nomaemu.studies.sweep.runner import run_sweep

    try:
        with progress("runs") as show:
            findings = run_sweep(plan, folder, scheduler, workers, show)
    except KeyboardInterrupt:
        say(f"The finished runs are kept in {folder}. Repeat the command to resume.")
        raise
    except ClusterError as error:
        say(f"error: {error}")
        raise typer.Exit(FAILED) from None
    if findings.older:
        say(f"{findings.older:,} runs are from an earlier release. A new --out redoes them.")
    for warning in findings.warnings[: 5 if warns else 0]:
        warn(warning)
    for failure in findings.failures[:5]:
        say(f"failed: {failure}")
    done = len(findings.rows) - len(findings.failures)
    out(f"{plan.name}: {done:,} of {len(findings.rows):,} runs completed; results in {folder}")
    return findings


def sweep(
    file: Annotated[Path, typer.Argument(metavar="SWEEP_FILE")],
    folder: Annotated[
        Path | None, typer.Option("--out", help="Resumed if it exists. [default: runs/sweep-NAME]")
    ] = None,
    settings: Settings = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
) -> None:
    """Run a scenario over axes and replications. Exits with 1 if any run failed."""
    with clear_errors():
        from nomaemu.studies.sweep.definition import load_sweep
        from nomaemu.studies.sweep.tables import differences_text, means_text

        plan = load_sweep(file, overrides(settings))
        findings = _carry_out(
            plan, folder or Path("runs") / f"sweep-{plan.name}", scheduler, workers
        )
        out(
            "\n".join(
                [*means_text(plan, findings.means), *differences_text(plan, findings.differences)]
            )
        )
    raise typer.Exit(FAILED if findings.failures else 0)


def reproduce(
    figure: Annotated[
        Literal["all", "algorithms", "density", "mesh", "fairness", "classics", "1", "2", "3", "4"],
        typer.Argument(
            metavar="FIGURE", help="classics, or the paper's algorithms, density, mesh or fairness."
        ),
    ] = "all",
    quick: Annotated[bool, typer.Option("--quick", help="Fewer replications.")] = False,
    folder: Annotated[
        Path | None,
        typer.Option("--out", help="Resumed if it exists. [default: runs/reproduce(-quick)]"),
    ] = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
) -> None:
    """Regenerate the paper's or the field's classic results."""
    with clear_errors():
        from nomaemu.studies.reproduce.experiments import choose, expected_time

        folder = folder or Path("runs") / ("reproduce-quick" if quick else "reproduce")
        experiments = choose(figure)
        sweeps = [experiment.sweeps(quick=quick) for experiment in experiments]
        say(expected_time(experiments, workers, quick=quick))
        failed = False
        for experiment, plans in zip(experiments, sweeps, strict=True):
            # The experiments overload networks on purpose, and take their errors from seeds.
            found = {
                p.name: _carry_out(p, folder / p.name, scheduler, workers, warns=False)
                for p in plans
            }
            if any(findings.failures for findings in found.values()):
                failed = True
            else:
                out(experiment.publish(found, folder))
    raise typer.Exit(FAILED if failed else 0)
