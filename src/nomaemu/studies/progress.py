"""The progress display: a bar on a terminal or in a notebook, and plain lines in a log."""

import contextlib
import html
import math
import re
import sys
import time
from collections.abc import Callable, Iterator

_REDRAW_S = 0.1
_LOG_EVERY_S = 10.0
Show = Callable[[str, int, int], None]


def _amount(done: int, total: int, unit: str) -> str:
    bound = "at most " if unit == "slots" else ""  # Learning may end before its cap.
    return f"{done:,} of {bound}{total:,} {unit}" if total else ""


@contextlib.contextmanager
def progress(unit: str = "slots", wanted: bool | None = True) -> Iterator[Show]:
    """Yields a function of (activity, done, total) that is cheap enough to call every slot.

    With `wanted` None, only a notebook shows anything.
    """
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    in_notebook = hasattr(shell, "kernel")
    if not (in_notebook if wanted is None else wanted):
        yield lambda activity, done, total: None
        return
    if in_notebook:
        yield from _notebook_bar(unit)
        return
    if not sys.stderr.isatty():
        yield _log_lines(unit)
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(bar_width=20),
        TextColumn("{task.fields[amount]}"),
        TimeElapsedColumn(),
    )
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task, due = bar.add_task("", total=None, amount=""), 0.0

        def draw(activity: str, done: int, total: int) -> None:
            nonlocal due
            if time.monotonic() > due or activity.startswith("virtual") or not done:
                due = time.monotonic() + _REDRAW_S
                amount = _amount(done, total, unit)
                # Rich would stop the clock of a task that has once been complete.
                bar.update(
                    task, description=activity, completed=done, total=total + 1, amount=amount
                )

        yield draw


def _notebook_bar(unit: str) -> Iterator[Show]:
    from IPython.display import display

    shown, due = display({"text/plain": ""}, raw=True, display_id=True), 0.0

    def draw(activity: str, done: int, total: int) -> None:
        nonlocal due
        if shown and time.monotonic() > due:
            due, text = time.monotonic() + 2 * _REDRAW_S, f"{activity} {_amount(done, total, unit)}"
            bar = f'<progress value="{done}" max="{max(total, 1)}"></progress> {html.escape(text)}'
            shown.update({"text/html": bar, "text/plain": text}, raw=True)

    try:
        yield draw
    finally:
        if shown:
            shown.update({"text/plain": ""}, raw=True)


def _log_lines(unit: str) -> Show:
    said: dict[str, float] = {}
    last, kind = "", ""

    def log(activity: str, done: int, total: int) -> None:
        nonlocal last, kind
        if activity != last:
            last, kind = activity, re.sub(r" at .*|\d.*", "", activity)
        if time.monotonic() - said.get(kind, -math.inf) > _LOG_EVERY_S:
            said[kind] = time.monotonic()
            line = f"{activity}: {_amount(done, total, unit)}" if done else activity
            print(line, file=sys.stderr, flush=True)

    return log
