"""Experiment 1: how quickly each algorithm nears the optimum."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from nomaemu.protocol.messages import F64
from nomaemu.report.drawing import plotting
from nomaemu.studies.reproduce.markdown import table
from nomaemu.studies.sweep.runner import SweepResult
from nomaemu.studies.sweep.tables import grouped, interval
from nomaemu.studies.sweep.task import Outcome

_SIZE, _NETWORK = "devices.count", "devices.seed"
_GRIDS = {"evaluations": np.geomspace(1, 1100, 150), "slots": np.geomspace(50, 1.1e7, 150)}
_SHOWN_TRAJECTORIES = (
    "sequential-br",
    "sequential-br, paper",
    "icnn",
    "icnn, paper",
    "nelder-mead",
)


def _scored(findings: SweepResult) -> list[Outcome]:
    """The runs of the algorithms, each with its deployment's optimum."""
    best = {
        key: np.mean([row["geometric_mean_rate"] for row in rows])
        for key, rows in grouped(findings.rows, "method", _SIZE, _NETWORK).items()
    }
    return [
        row | {"optimum": best["optimum", row[_SIZE], row[_NETWORK]]}
        for row in findings.rows
        if row["method"] != "optimum"
    ]


def _curves(rows: list[Outcome], cost: str) -> F64:
    """Each run's score on the grid. There is none before the first window; the last is held."""
    curves = []
    for row in rows:
        path = row["trajectory"]
        scores = np.array([np.nan, *path["rate"]]) / row["optimum"]
        curves.append(scores[np.searchsorted(path[cost], _GRIDS[cost], "right")])
    return np.array(curves)


def _looks(rows: list[Outcome]) -> dict[str, dict[str, Any]]:
    """A paper preset is the dashed twin of our default."""
    methods = list(dict.fromkeys(row["method"] for row in rows))
    families = [method for method in methods if "," not in method]
    return {
        method: {
            "color": plotting.COLOURS[families.index(method.partition(",")[0])],
            "linestyle": "--" if "," in method else "-",
            "label": method,
        }
        for method in methods
    }


def _draw_means(rows: list[Outcome], cost: str, folder: Path) -> None:
    sizes, looks = grouped(rows, _SIZE), _looks(rows)
    figure, panels = plotting.new_figure(11, 4, columns=len(sizes), sharey=True)
    for axes, ((size,), runs) in zip(panels, sizes.items(), strict=True):
        for (method,), own in grouped(runs, "method").items():
            if cost == "slots" or method != "concurrent-br":
                axes.plot(_GRIDS[cost], _curves(own, cost).mean(axis=0), **looks[method])
        plotting.logarithmic(axes, "x")
        axes.set(title=f"N = {size}, M = 2", xlabel=cost, ylim=(0, 1.03))
    panels[0].set_ylabel("mean score")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    plotting.save(figure, folder / f"score-against-{cost}")


def _draw_trajectories(rows: list[Outcome], folder: Path) -> None:
    looks, methods = _looks(rows), grouped(rows, "method")
    figure, (axes,) = plotting.new_figure(7.5, 4.6)
    for method in _SHOWN_TRAJECTORIES:
        curves, grid = _curves(methods[method,], "evaluations"), _GRIDS["evaluations"]
        axes.plot(grid, curves.mean(axis=0), **looks[method])
        band = np.percentile(curves, (5, 95), axis=0)
        axes.fill_between(grid, *band, color=looks[method]["color"], alpha=0.14, linewidth=0)
    plotting.logarithmic(axes, "x")
    title = f"One deployment of N = 16: mean, 5th and 95th percentile of {len(curves)} starts"
    axes.set(title=title, xlabel="evaluations", ylabel="score", ylim=(0, 1.03))
    figure.legend(loc="outside lower center", ncols=3)
    plotting.save(figure, folder / "trajectories")


def draw(findings: Mapping[str, SweepResult], folder: Path) -> str:
    rows = _scored(findings["algorithms"])
    for cost in _GRIDS:
        _draw_means(rows, cost, folder)
    _draw_trajectories(_scored(findings["trajectories"]), folder)
    lines = []
    for (method,), runs in grouped(rows, "method").items():
        cells = []
        for own in grouped(runs, _SIZE).values():
            # Starts on one deployment are not independent, so the interval is over deployments.
            networks = grouped(own, _NETWORK).values()
            means = [np.mean([run["score"] for run in network]) for network in networks]
            cells.append(interval(means).text(".3f"))
        lines.append([method, *cells, f"{np.median([row['learning_slots'] for row in own]):,.0f}"])
    sizes = [f"N = {size}" for (size,) in grouped(rows, _SIZE)]
    starts = len(own) // len(networks)
    title = f"Final score on {len(networks)} deployments × {starts} start(s), with 95 % intervals"
    return table(title, ["Algorithm", *sizes, f"Median slots, {sizes[-1]}"], lines)
