"""Puts the report together. It is one file, and needs no network."""

import base64
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import resources
from pathlib import Path

from nomaemu.report import gain, rows
from nomaemu.report.charts import overview, timeline
from nomaemu.report.charts.maps import MOST_DOTS, maps
from nomaemu.report.drawing import interactive, plotting, static
from nomaemu.report.html import TEMPLATES, write_page
from nomaemu.report.wording import (
    burst_lines,
    learning_outcome,
    measured_text,
    neighbours_text,
    packet_lines,
    score_text,
    with_error,
)
from nomaemu.results.data import RunData
from nomaemu.results.tables import write_atomically

_WORST_ROWS = 8


@dataclass(eq=False)
class Run:
    """What the template shows of one run."""

    label: str
    result: RunData
    shared: gain.SharedP | None
    settings: dict[str, str]
    command: str

    @property
    def verdict(self) -> str:
        return gain.verdict(self.result, self.shared)

    @property
    def tuned(self) -> bool:
        return gain.tuned(self.result)

    @property
    def cards(self) -> dict[str, str]:
        summary = self.result.summary
        cards = (
            {label.capitalize(): text for label, text in packet_lines(summary)}
            if "offered" in summary
            else {}
        )
        if not summary.get("traffic"):
            cards |= {
                "Geometric-mean rate (bit/s)": self.figure("geometric_mean_rate"),
                "Sum rate (bit/s)": self.figure("sum_rate"),
                "Jain fairness index": self.figure("jain_index"),
            }
        if summary.get("score") is not None and not summary.get("traffic"):
            cards["Score against the optimum"] = f"{summary['score']:.4f}"
        return cards | ({"Gain over the best shared p": self.gain} if self.shared else {})

    @property
    def neighbours(self) -> str:
        summary = self.result.summary
        return neighbours_text(summary) if summary.get("neighbours", "all") != "all" else ""

    @property
    def gain(self) -> str:
        measured = gain.gain(self.result, self.shared)
        return gain.percent(*measured) if measured else "–"

    @property
    def learning(self) -> str:
        return learning_outcome(self.result.summary)

    @property
    def score_note(self) -> str:
        return score_text(self.result.summary)

    def figure(self, name: str) -> str:
        summary = self.result.summary
        return (
            "–" if summary[name] is None else with_error(summary[name], summary[f"{name}_stderr"])
        )

    @property
    def measured(self) -> str:
        return measured_text(self.result.summary)

    @property
    def story(self) -> list[str]:
        """What went wrong, and when."""
        bursts = (f"The {label}: {text}." for label, text in burst_lines(self.result.summary))
        return [*timeline.spells(self.result), *bursts]

    @property
    def tables(self) -> dict[str, list[rows.Row]]:
        packets = self.result.has_packets
        return {
            "devices": rows.device_rows(self.result),
            "worst": rows.device_rows(self.result, _WORST_ROWS) if packets else [],
            "cells": rows.cell_rows(self.result, _WORST_ROWS) if packets else [],
        }


def write_run_report(runs: Sequence[Run], page: Path, kind: str) -> None:
    """The figures are also saved, as `kind`, in a folder beside the page."""
    results = {run.label: run.result for run in runs}
    home = runs[0].result.directory
    own = (
        len(runs) == 1
        and home
        and page.parent.resolve() == home.resolve()
        and page.name == "report.html"
    )
    folder = page.with_name("figures" if own else f"{page.stem}-figures")
    folder.mkdir(parents=True, exist_ok=True)

    suffixes = [""] if len(runs) == 1 else [f"-{n}" for n in range(1, len(runs) + 1)]
    figures = {
        "timeline": (over_time := timeline.timeline(results)),
        "convergence": [] if over_time else overview.convergence(results, runs[0].shared),
        "delays": overview.delays(results),
        "rates": overview.spread(results),
    }
    for suffix, run, pair in zip(suffixes, runs, maps(list(results.values())), strict=True):
        figures |= {f"map{suffix}": pair, f"outcomes{suffix}": overview.outcomes(run.result)}
    with plotting.style():
        for name in filter(figures.__getitem__, figures):
            write_atomically(
                folder / f"{name}.{kind}", plotting.render(static.draw(figures[name]), kind)
            )
    data = {
        "charts": {
            f"{name}.{index}": interactive.plotly_figure(chart)
            for name, group in figures.items()
            for index, chart in enumerate(group)
        },
        "devices": [list(interactive.device_table(run.result).items()) for run in runs],
    }
    library = Path(str(resources.files("plotly") / "package_data" / "plotly.min.js"))
    scripts = [path.read_text("utf-8") for path in (library, TEMPLATES / "report.js")]
    hashes = [base64.b64encode(hashlib.sha256(text.encode()).digest()).decode() for text in scripts]

    keys = list(dict.fromkeys(key for run in runs for key in run.settings))
    differing = [key for key in keys if len({run.settings.get(key) for run in runs}) > 1]
    write_page(
        page,
        "report.html.j2",
        runs=runs,
        figures=figures,
        suffixes=suffixes,
        data=data,
        scripts=scripts,
        hashes=hashes,
        keys=keys,
        differing=differing,
        most=rows.MOST_ROWS,
        most_dots=MOST_DOTS,
    )
