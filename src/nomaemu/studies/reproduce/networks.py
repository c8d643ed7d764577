"""Experiments 2 to 4: what NOMA and tuning do for a network. The paper's figures stand beside."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from nomaemu.report.drawing import plotting
from nomaemu.results.measurement import jain_index
from nomaemu.studies.reproduce.markdown import table
from nomaemu.studies.sweep.runner import SweepResult
from nomaemu.studies.sweep.tables import Interval, grouped, interval
from nomaemu.studies.sweep.task import Outcome

_DEPTH, _STATIONS, _DEVICES = "radio.sic_depth", "base_stations.count", "devices.count"
_EXPONENT = "radio.path_loss_exponent"
_NOMA = {1: "without NOMA", 2: "with NOMA"}
_PAPER_GAINS = {1: "63", 2: "33", 5: "16.2", 9: "8.9"}
_PAPER_JAIN = {(1, 1): 0.9778, (1, 2): 0.9741, (4, 1): 0.9657, (4, 2): 0.9572}


def _plot(axes: Any, points: Mapping[Any, Interval], label: str, **look: Any) -> None:
    mean, half = np.array(list(points.values())).T
    axes.errorbar(
        list(points),
        mean,
        np.nan_to_num(half),
        label=label,
        marker="o",
        markersize=4,
        capsize=3,
        **look,
    )


def _paired(rows: list[Outcome], axis: str, top: object, value: str) -> list[float]:
    """For each replication, `value` where `axis` is `top`, over its value where it is not."""
    pairs = grouped(rows, "replication").values()
    ordered = (sorted(pair, key=lambda row: row[axis] != top) for pair in pairs)
    return [one[value] / other[value] for one, other in ordered]


def draw_density(findings: Mapping[str, SweepResult], folder: Path) -> str:
    figure, panels = plotting.new_figure(10, 4, columns=2)
    parts = (
        ("density-devices", _DEVICES, "devices N", "M = 2"),
        ("density-stations", _STATIONS, "base stations M", "N = 200"),
    )
    lines = []
    for axes, (name, axis, label, fixed) in zip(panels, parts, strict=True):
        rows = findings[name].rows
        rates = {
            key: interval(row["geometric_mean_rate"] for row in own)
            for key, own in grouped(rows, axis, _DEPTH).items()
        }
        for depth, noma in _NOMA.items():
            _plot(axes, {x: rate for (x, d), rate in rates.items() if d == depth}, noma)
        axes.set(title=fixed, xlabel=label, ylabel="geometric-mean rate (bit/s)", ylim=(0, None))
        axes.legend()
        for (x,), own in grouped(rows, axis).items():
            gains = [100 * (ratio - 1) for ratio in _paired(own, _DEPTH, 2, "geometric_mean_rate")]
            paper = "about 33" if axis == _DEVICES else _PAPER_GAINS.get(x, "")
            network = f"N = {x}, {fixed}" if axis == _DEVICES else f"{fixed}, M = {x}"
            with_and_without = (rates[x, depth].text(".5f") for depth in _NOMA)
            lines.append(
                [network, len(gains), *with_and_without, interval(gains).text(".1f"), paper]
            )
    plotting.save(figure, folder / "density")
    header = [
        "Network",
        "Deployments",
        "Without NOMA (bit/s)",
        "With NOMA (bit/s)",
        "Gain (%)",
        "Paper (%)",
    ]
    return table("NOMA gain by concurrent-br, with 95 % intervals", header, lines)


def _mean_column(rows: list[Outcome], column: str) -> Any:
    return np.mean([row["devices"][column] for row in rows], axis=0)


def draw_mesh(findings: Mapping[str, SweepResult], folder: Path) -> str:
    cases = grouped(findings["mesh"].rows, _STATIONS, _DEPTH)
    figure, panels = plotting.new_figure(9.5, 8, rows=2, columns=2)
    lines = []
    for axes, ((stations, depth), rows) in zip(panels, cases.items(), strict=True):
        jain = interval(row["jain_index"] for row in rows)
        x, y, p = (_mean_column(rows, column) for column in ("x_m", "y_m", "p"))
        side = len(set(x))
        squares = axes.pcolormesh(
            *(v.reshape(side, -1) for v in (x, y, p)),
            cmap="Blues",
            edgecolors="white",
            linewidth=0.5,
        )
        figure.colorbar(squares, ax=axes, shrink=0.8, label="p")
        masts = rows[0]["stations"]
        axes.scatter(
            masts["x_m"], masts["y_m"], c=plotting.COLOURS[1], marker="^", s=80, edgecolors="white"
        )
        title = f"M = {stations}, {_NOMA[depth]}: Jain index {jain.mean:.4f}"
        axes.set(title=title, aspect="equal", xlabel="x (m)", ylabel="y (m)")
        axes.grid(False)
        paper = _PAPER_JAIN[stations, depth]
        lines.append(
            [
                f"M = {stations}, {_NOMA[depth]}",
                jain.text(".4f"),
                paper,
                f"{jain.mean - paper:+.4f}",
            ]
        )
    plotting.save(figure, folder / "mesh-p")

    figure, (axes,) = plotting.new_figure(7, 4)
    names = [f"M = {stations}\n{_NOMA[depth]}" for stations, depth in cases]
    axes.boxplot([_mean_column(rows, "rate") for rows in cases.values()], tick_labels=names)
    axes.set(ylabel="rate (bit/s)", ylim=(0, None), title="The rates of the mesh's 144 devices")
    plotting.save(figure, folder / "mesh-rates")
    title = "Jain index at the exact optimum"
    return table(title, ["Mesh", "Ours", "Paper", "Difference"], lines)


def draw_fairness(findings: Mapping[str, SweepResult], folder: Path) -> str:
    # The paper's index counts every device, those out of range too.
    rows = [
        row | {"jain": jain_index(np.array(row["devices"]["rate"]))}
        for row in findings["fairness"].rows
    ]
    figure, (axes,) = plotting.new_figure(7, 4.2)
    lines = []
    for (stations, depth), case in grouped(rows, _STATIONS, _DEPTH).items():
        ratios = {
            exponent: interval(_paired(own, "method", "tuned", "jain"))
            for (exponent,), own in grouped(case, _EXPONENT).items()
        }
        name = f"M = {stations}, {_NOMA[depth]}"
        _plot(axes, ratios, name)
        lines.append([name, *(ratio.text(".2f") for ratio in ratios.values())])
    axes.set(
        xlabel="path-loss exponent α",
        ylabel="Jain index, tuned over best shared p",
        xticks=list(ratios),
    )
    plotting.logarithmic(axes, "y")
    axes.legend()
    plotting.save(figure, folder / "fairness")
    title = (
        "Jain index at the exact optimum over that of the shared p with the best arithmetic mean. "
        "The paper: a gain of up to 250 %"
    )
    return table(title, ["Mesh", *(f"α = {exponent:g}" for exponent in ratios)], lines)
