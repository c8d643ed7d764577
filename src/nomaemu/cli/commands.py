"""The table of commands. They import their work when called, which keeps `--help` quick."""

import typer

from nomaemu.cli import nodes, running, studies, tracing
from nomaemu.cli.live import RunCommand
from nomaemu.cli.plain_help import PlainCommand

app = typer.Typer(
    help="Emulate multi-cell NOMA slotted-ALOHA networks, a process for each node.\n\n"
    "Try: nomaemu run quickstart\n\n"
    "Exit status: 0 done, 1 the run failed, 2 bad input, 130 interrupted.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command(cls=RunCommand)(running.run)
for command in (studies.solve, running.check, running.scenarios):
    app.command(cls=PlainCommand)(command)
for study in (studies.report, studies.sweep, studies.reproduce):
    app.command(cls=PlainCommand)(study)
app.add_typer(tracing.app, name="trace")
for role in ("device", "basestation", "controller"):
    app.command(role, cls=PlainCommand, help=f"Serve as {role} for a run with --launch external.")(
        nodes.serve
    )
app.command(cls=PlainCommand)(nodes.keys)


@app.callback(invoke_without_command=True)
def _version(version: bool = typer.Option(False, "--version", help="Show the version.")) -> None:
    if version:
        from nomaemu.version import __version__

        print(f"nomaemu {__version__}")
        raise typer.Exit
