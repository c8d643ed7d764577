"""How every command speaks and ends."""

import contextlib
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Annotated, Any

import typer

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130

Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a key, as in radio.sic_depth=1."),
]


def printable(text: str) -> str:
    """A user's text must not reach a terminal as control codes."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def out(text: str) -> None:
    print(text if text.isprintable() else printable(text))


def say(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


def warn(text: str) -> None:
    say(f"warning: {text}")


def few(names: Sequence[str], most: int = 8) -> str:
    shown = ", ".join(names[:most])
    return f"{shown} and {len(names) - most:,} more" if len(names) > most else shown


def overrides(settings: list[str] | None, seed: int | None = None) -> dict[str, Any]:
    from nomaemu.scenarios.documents import parse_setting

    return dict(map(parse_setting, settings or [])) | ({} if seed is None else {"seed": seed})


@contextlib.contextmanager
def clear_errors() -> Iterator[None]:
    """Turns bad input and interruption into a line and an exit status."""
    from nomaemu.transport.interrupts import interrupting

    try:
        with interrupting(), warnings.catch_warnings():
            warnings.showwarning = lambda message, *where, **how: warn(str(message))
            yield
            sys.stdout.flush()
    except KeyboardInterrupt:
        say("interrupted")
        raise typer.Exit(INTERRUPTED) from None
    except OSError as error:
        say(f"error: {error.filename or 'the system'}: {error.strerror or error}")
        raise typer.Exit(BAD_INPUT if error.filename else FAILED) from None
    except ValueError as error:
        from nomaemu.scenarios.base import ScenarioError
        from nomaemu.trace.reader import TraceError

        if not isinstance(error, ScenarioError | TraceError):
            raise
        say(f"error: {error}")
        raise typer.Exit(BAD_INPUT) from None
