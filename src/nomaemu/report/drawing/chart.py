"""A chart as plain data. `static` draws it for a file, and `interactive` for the browser."""

from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

Values = NDArray[Any]
_MOST_LABELS = 50


@dataclass
class Series:
    """`bars` lie on top of one another. `devices` is the run and the row of each point."""

    kind: Literal["line", "dots", "bars"]
    x: Values
    y: Values
    label: str = ""
    colour: str = "#0072B2"
    style: str = ""
    """For a line `dashed`, `dotted` or `marked`; for dots `station`, `cross` or `hollow`."""
    size: float = 6.0
    shades: Values | None = None
    errors: Values | None = None
    devices: tuple[int, Values] | None = None
    names: list[str] | None = None
    named: bool = False
    """Whether the `names` stand beside the dots."""


class Scale(NamedTuple):
    """What the shade of a dot means."""

    label: str
    low: float
    high: float
    log: bool
    less_is_worse: bool = True


@dataclass
class Chart:
    """A chart with `bounds` is a map. `ticks` name the places 0, 1, 2, … of the x axis."""

    x_label: str
    y_label: str
    series: list[Series] = field(default_factory=list)
    log_x: bool = False
    log_y: bool = False
    shares: bool = False
    scale: Scale | None = None
    bounds: tuple[float, float, float, float] | None = None
    ticks: list[str] | None = None
    span: tuple[float, float] | None = None
    """The range of x, for charts that must line up."""
    events: list[tuple[float, str]] = field(default_factory=list)


def labelled(chart: Chart) -> list[tuple[float, str]]:
    """Its events, without the texts that would run into the one before."""
    xs = chart.span or np.concatenate([series.x for series in chart.series])
    scale: Any = np.log if chart.log_x else np.asarray
    places = scale([max(x, min(xs)) for x, _ in chart.events])
    room, last, shown = np.ptp(scale(xs)) / _MOST_LABELS, -np.inf, []
    for (x, text), place in zip(chart.events, places, strict=True):
        fits = place - last >= room
        shown.append((x, text if fits else ""))
        last = place if fits else last
    return shown


def spans_decades(values: Values, factor: float = 10) -> bool:
    """Whether a logarithmic axis suits the values."""
    return bool(len(values)) and bool(values.max() > factor * values.min() > 0)
