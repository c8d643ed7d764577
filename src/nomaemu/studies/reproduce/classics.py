"""Each shipped protocol beside its closed form or published value, and all against the load."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from nomaemu.report.drawing import plotting
from nomaemu.report.wording import with_error
from nomaemu.studies.reproduce.markdown import table
from nomaemu.studies.sweep.runner import SweepResult
from nomaemu.studies.sweep.tables import grouped, interval

_DEVICES = 200
"""Those of `classics-load.toml`."""
_FIGURES = {"throughput": "throughput", "mean_delay_slots": "delay", "mean_age_slots": "age"}
_OURS, _EXACT = "a model of ours", "closed form"


class Reference(NamedTuple):
    """`case` is a label in `classics-figures.toml`."""

    case: str
    protocol: str
    setting: str
    metric: str
    value: float
    source: str


def _aloha(devices: int, p: float) -> float:
    return devices * p * (1 - p) ** (devices - 1)


def _two_levels(devices: int, p: float) -> float:
    """A lone signal decodes, and so do two on different levels."""
    return _aloha(devices, p) + devices * (devices - 1) * p**2 / 2 * (1 - p) ** (devices - 2)


def _backoff(devices: int, window: int, doublings: int) -> float:
    """Every attempt is taken to collide with one chance, whatever came before."""

    def attempts_a_slot(collides: float) -> float:
        stages = collides ** np.arange(doublings + 1) * np.append([1 - collides] * doublings, 1)
        return float(2 / (stages @ (window * 2.0 ** np.arange(doublings + 1) + 1)))

    collides = brentq(lambda c: 1 - c - (1 - attempts_a_slot(c)) ** (devices - 1), 0, 1)
    return _aloha(devices, attempts_a_slot(collides))


def _tdma_delay(devices: int, rate: float) -> float:
    return (devices + 1) / 2 + devices * (devices - 1) * rate / (2 * (1 - devices * rate))


def _references() -> list[Reference]:
    throughput, delay, age = _FIGURES
    best, published = _aloha(20, 0.05), "published, as N → ∞"
    rows = [
        ("aloha", "fixed", "N = 20, p = 1/N", throughput, best, _EXACT),
        ("aloha", "fixed", "The same", age, 20 / best, _EXACT),
        ("queue", "fixed", "N = 1, p = 0.5, load 0.3", delay, 0.7 / 0.2, _EXACT),
        (
            "concurrent-br",
            "concurrent-br",
            "N = 20",
            throughput,
            best,
            "closed form of the optimum",
        ),
        (
            "backoff",
            "backoff",
            "N = 20, windows 32 to 1,024",
            throughput,
            _backoff(20, 32, 5),
            "mean field",
        ),
        ("aloha-q", "aloha-q", "N = 20, once settled", throughput, 1.0, _EXACT),
        ("tdma", "tdma", "N = 20, load 0.5", delay, _tdma_delay(20, 0.025), _EXACT),
        (
            "power-levels",
            "power-levels",
            "N = 100, p = 0.014, two levels",
            throughput,
            _two_levels(100, 0.014),
            _EXACT,
        ),
        (
            "age-threshold",
            "age-threshold",
            "N = 1,000, threshold 2.2 N, p = 4.69/N",
            age,
            1416.9,
            published,
        ),
        ("pseudo-bayesian", "pseudo-bayesian", "N = 20", throughput, 0.371, _OURS),
    ]
    for name, delays in (("pseudo-bayesian", (2.55, 7.48)), ("tree", (2.77, 9.82))):
        for load, value in zip((0.2, 0.3), delays, strict=True):
            rows.append((f"{name} {load}", name, f"N = 50, load {load}", delay, value, _OURS))
    for devices, value in ((110, 0.515), (130, 0.537)):
        rows.append((f"crdsa {devices}", "irsa", f"N = {devices}, CRDSA", throughput, value, _OURS))
    for devices, value in ((140, 0.694), (160, 0.768), (180, 0.492)):
        rows.append((f"irsa {devices}", "irsa", f"N = {devices}", throughput, value, _OURS))
    return [Reference(*row) for row in rows]


def _draw_against_load(findings: SweepResult, metric: str, title: str, stem: Path) -> None:
    """A delay is drawn only while the protocol carries its load."""
    figure, (axes,) = plotting.new_figure(8, 5.2)
    for index, ((name,), runs) in enumerate(grouped(findings.rows, "protocol").items()):
        points = [
            (_DEVICES * rate, np.mean([run[metric] for run in own]))
            for (rate,), own in grouped(runs, "traffic.rate").items()
            if metric == "throughput" or min(run["delivery_ratio"] for run in own) > 0.97
        ]
        style = "-" if index < len(plotting.COLOURS) else "--"
        marker = "os^vD"[index % 5]
        axes.plot(*np.reshape(points, (-1, 2)).T, style, marker=marker, markersize=4, label=name)
    if metric != "throughput":
        plotting.logarithmic(axes, "y")
    axes.set(xlabel="load (new packets a slot)", ylabel=title, xlim=(0, 0.95))
    figure.legend(loc="outside lower center", ncols=4)
    plotting.save(figure, stem)


def draw(findings: Mapping[str, SweepResult], folder: Path) -> str:
    loads, cases = findings["classics-load"], grouped(findings["classics-figures"].rows, "case")
    title = "throughput (packets a slot)"
    _draw_against_load(loads, "throughput", title, folder / "classics-throughput")
    _draw_against_load(loads, "mean_delay_slots", "mean delay (slots)", folder / "classics-delay")
    lines = []
    for each in _references():
        runs = cases[each.case,]
        ours = with_error(*np.nan_to_num(interval(run[each.metric] for run in runs)))
        figure, value = _FIGURES[each.metric], with_error(each.value, None)
        lines.append([f"`{each.protocol}`", each.setting, figure, ours, value, each.source])
    header = ["Protocol", "Setting", "Figure", "Ours", "Reference", "Which is"]
    return table(f"Means of {len(runs)} runs, with 95 % intervals", header, lines)
