"""A result in a notebook: a short table, and the report's figures."""

from collections.abc import Callable

from matplotlib.figure import Figure

from nomaemu.report.charts import overview
from nomaemu.report.charts.maps import maps
from nomaemu.report.charts.timeline import timeline
from nomaemu.report.drawing import plotting, static
from nomaemu.report.drawing.chart import Chart
from nomaemu.report.wording import figure_lines, learning_outcome
from nomaemu.results.data import RunData
from nomaemu.scenarios.base import ScenarioError, html_table

_FIGURES: dict[str, tuple[Callable[[RunData], list[Chart]], str]] = {
    "map": (lambda result: maps([result])[0], "positions"),
    "timeline": (lambda result: timeline({"": result}), "traffic"),
    "convergence": (lambda result: overview.convergence({"": result}, None), "learning"),
    "rates": (lambda result: overview.spread({"": result}), "measured device"),
    "delays": (lambda result: overview.delays({"": result}), "delivered traffic"),
    "outcomes": (overview.outcomes, "emulated slots"),
}


def plot(result: RunData, name: str) -> Figure:
    describe, needs = _FIGURES[name]
    if not (found := describe(result)):
        raise ScenarioError(f"plot_{name} has nothing to draw: this result has no {needs}.")
    with plotting.style():
        return static.draw(found)


def short_table(result: RunData) -> str:
    summary = result.summary
    rows = [
        ("network", f"{len(result.p):,} devices, {len(result.base_stations['id']):,} stations"),
        ("algorithm", f"{summary['algorithm']}, {learning_outcome(summary)}"),
        *(figure_lines(summary) if summary["geometric_mean_rate"] is not None else ()),
    ]
    return html_table(f"{summary['name']}: {summary['status']}", rows)
