"""The look that all figures share. There is no pyplot, so no window and no global state."""

import contextlib
import io
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib as mpl
from cycler import cycler
from matplotlib.figure import Figure

from nomaemu.results.tables import write_atomically

COLOURS = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
    "#222222",
    "#882255",
    "#999933",
)
"""Chosen to stay apart for colour-blind readers."""
SHADES = ("#0D0887", "#5502A4", "#8E0CA4", "#BD3786", "#DE6164", "#E8751A")
"""From the best value on a map to the worst. Each has a contrast of 3 or more with white."""
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # A user's id may hold a dollar sign.
    "font.size": 9.5,
    "axes.titlesize": 10.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.prop_cycle": cycler(color=COLOURS),
    "grid.color": "#e8e8e8",
    "legend.frameon": False,
    "figure.constrained_layout.use": True,
    "svg.fonttype": "none",
    "svg.hashsalt": "nomaemu",
    "pdf.fonttype": 42,
}
_UNDATED: dict[str, dict[str, Any]] = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}


@contextlib.contextmanager
def style() -> Iterator[None]:
    """Figures are made and rendered inside this."""
    with mpl.rc_context(_STYLE):
        yield


class _ShownFigure(Figure):
    """A notebook shows it without pyplot."""

    def _repr_png_(self) -> bytes:
        with style():
            return render(self, "png", dpi=90)


def new_figure(
    width: float, height: float, rows: int = 1, columns: int = 1, **shared: Any
) -> tuple[Figure, Any]:
    """A figure, sized in inches, and the flat array of its axes."""
    figure = _ShownFigure(figsize=(width, height))
    return figure, figure.subplots(rows, columns, squeeze=False, **shared).ravel()


def _compact(value: float) -> str:
    for size, prefix in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if value >= size:
            return f"{value / size:g}{prefix}"
    return f"{value:g}"


def logarithmic(axes: Any, which: str) -> None:
    """A log scale with plain labels, since mathematical text is off."""
    getattr(axes, f"set_{which}scale")("log")
    axis = getattr(axes, f"{which}axis")
    axis.set_major_formatter(lambda value, _: _compact(value))

    def minor(value: float, _: int) -> str:
        low, high = axis.get_view_interval()
        digit = int(f"{value:e}"[0])
        return (
            _compact(value)
            if (high < 3 * low and (which == "y" or digit != 9))
            or (high < 40 * low and digit in (2, 5))
            else ""
        )

    axis.set_minor_formatter(minor)


def short(text: str, most: int = 28) -> str:
    text = "".join(c if c.isprintable() else " " for c in text).lstrip("_")
    return text if len(text) <= most else f"{text[: most - 1]}…"


def render(figure: Figure, kind: str, dpi: int = 150) -> bytes:
    """An SVG keeps its text as text, so whatever shows it draws any script."""
    file = io.BytesIO()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        figure.savefig(file, format=kind, dpi=dpi, metadata=_UNDATED.get(kind))
    if kind != "svg" and any("missing from" in str(warning.message) for warning in caught):
        warnings.warn(
            f"some labels are in a script that the font lacks, and show as boxes in {kind.upper()} "
            "figures. The SVG figures and the report draw them.",
            stacklevel=1,
        )
    return file.getvalue()


def save(figure: Figure, stem: Path) -> None:
    """Saves a figure as PNG to look at, and as SVG and PDF for papers."""
    stem.parent.mkdir(parents=True, exist_ok=True)
    for kind in ("png", "svg", "pdf"):
        write_atomically(stem.with_name(f"{stem.name}.{kind}"), render(figure, kind))
