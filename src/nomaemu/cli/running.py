"""`run`, `check` and `scenarios`."""

import contextlib
from pathlib import Path
from typing import Annotated, Literal

import typer

from nomaemu.cli import live
from nomaemu.cli.terminal import (
    FAILED,
    INTERRUPTED,
    Settings,
    clear_errors,
    out,
    overrides,
    say,
    warn,
)

Source = Annotated[
    str, typer.Argument(metavar="SCENARIO", help="A TOML file, or a name from `nomaemu scenarios`.")
]
Seed = Annotated[int | None, typer.Option(help="Replace the scenario's seed.")]
TraceLevel = Annotated[
    Literal["off", "control", "full"], typer.Option(help="`full` adds the radio traffic.")
]
LaunchMode = Annotated[
    Literal["processes", "inline", "external"],
    typer.Option(help="A process for each node, all in this one, or nodes started by hand."),
]


def run(
    scenario: Source,
    folder: Annotated[
        Path | None, typer.Option("--out", help="The run directory. [default: runs/NAME-TIME]")
    ] = None,
    seed: Seed = None,
    settings: Settings = None,
    launch: LaunchMode = "processes",
    trace: TraceLevel = "control",
    losses: Annotated[
        bool, typer.Option("--losses", help="Count each device's lost attempts by cause.")
    ] = False,
    report: Annotated[bool, typer.Option(help="Write report.html.")] = True,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace a run in --out.")] = False,
    bind: Annotated[
        str | None, typer.Option(help="External: where to listen. [default: tcp://127.0.0.1:5555]")
    ] = None,
    keys: Annotated[
        Path | None, typer.Option(help="External: a folder from `nomaemu keys`.")
    ] = None,
    watch: live.Watch = None,
    mqtt: live.Mqtt = None,
    mqtt_format: live.MqttFormat = None,
    mqtt_ca: live.MqttAuthority = None,
) -> None:
    """Run a scenario and write its run directory."""
    with clear_errors():
        from nomaemu.cli.summaries import forewarn, run_summary
        from nomaemu.emulator.checks import prepare
        from nomaemu.emulator.runner import Execution, Observers, listen
        from nomaemu.results.data import RunData
        from nomaemu.results.folders import fresh_folder
        from nomaemu.results.rundir import RunDirectory, resume_advice, resume_command
        from nomaemu.scenarios.loader import load_scenario
        from nomaemu.studies.progress import progress
        from nomaemu.transport.heap import share_heap

        share_heap()
        changes = overrides(settings, seed)
        if losses:
            changes["run.loss_causes"] = True
        chosen = load_scenario(scenario, changes)
        session = live.Flags(watch, mqtt, mqtt_format, mqtt_ca).session(scenario, chosen, changes)
        plan, topology = prepare(session.adapt(chosen) if session else chosen, launch)
        forewarn(plan, launch, trace, flat_out=session is None or session.pace == 0)
        with (
            listen(plan, launch, bind, keys) as listener,
            session.open(plan, topology, launch) if session else contextlib.nullcontext() as door,
            progress() as show,
        ):
            path = folder or fresh_folder(Path("runs"), plan.name)
            directory = RunDirectory(path, plan, overwrite=overwrite)
            if listener and launch == "external":
                say(f"listening on {listener.address}")
            if plan.learning.algorithm == "icnn":
                say(f"If this run is cut short, go on from its samples: {resume_command(path)}")

            def written(result: RunData) -> None:
                # After Ctrl-C or a failure, what matters is to end promptly with the reason.
                if report and result.summary["status"] == "completed":
                    from nomaemu.studies.reporting import write_report

                    show("writing the report", 0, 0)
                    try:
                        directory.with_room(lambda: write_report([path], path / "report.html"))
                    except OSError as error:
                        warn(f"no report ({error.strerror}). `nomaemu report` can write it later.")

            observers = Observers(progress=show, notice=warn, written=written)
            result = Execution(plan, topology, listener, directory, trace, observers, door=door)()
        for line in run_summary(result):
            out(line)
    if result.summary["status"] != "completed":
        failed = result.summary["status"] == "failed"
        say(f"error: {result.summary['reason']}" if failed else "interrupted")
        if advice := resume_advice(path):
            say(advice)
        raise typer.Exit(FAILED if failed else INTERRUPTED)


def check(
    scenario: Source,
    seed: Seed = None,
    settings: Settings = None,
    launch: LaunchMode = "processes",
    trace: TraceLevel = "control",
) -> None:
    """Validate and describe a scenario or a sweep file."""
    with clear_errors():
        from nomaemu.cli.summaries import forewarn, plan_summary, sweep_summary
        from nomaemu.emulator.checks import prepare
        from nomaemu.scenarios.loader import load_scenario
        from nomaemu.studies.sweep.definition import is_sweep, load_sweep

        if is_sweep(Path(scenario)):
            for line in sweep_summary(load_sweep(Path(scenario), overrides(settings, seed))):
                out(line)
            return
        chosen = load_scenario(scenario, overrides(settings, seed))
        plan, topology = prepare(chosen, launch)
        for line in plan_summary(chosen, plan, topology, launch, trace):
            out(line)
        forewarn(plan, launch, trace)


def scenarios(
    name: Annotated[str | None, typer.Argument(help="Print this one, to copy and edit.")] = None,
) -> None:
    """List the shipped scenarios."""
    with clear_errors():
        from nomaemu.scenarios.loader import find_scenario, shipped_scenarios

        if name is not None:
            out(find_scenario(name).read_text("utf-8").rstrip())
            return
        for shipped, opening in shipped_scenarios().items():
            out(f"{shipped:<20}{opening}")
