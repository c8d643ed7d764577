"""The paper's experiments and the classics: their sweeps, quick settings and times."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from nomaemu.report.drawing import plotting
from nomaemu.results.tables import write_atomically
from nomaemu.studies.reproduce import algorithms, classics, networks
from nomaemu.studies.sweep.definition import Sweep, load_sweep
from nomaemu.studies.sweep.executor import local_workers
from nomaemu.studies.sweep.runner import SweepResult

_SWEEPS = Path(__file__).parent / "sweeps"


@dataclass(frozen=True)
class Part:
    """A shipped sweep file, with the overrides of the full and of the quick setting."""

    name: str
    file: str
    quick: Mapping[str, Any]
    full: Mapping[str, Any] | None = None


@dataclass(frozen=True)
class Experiment:
    """`core_minutes` are for the quick and the full setting on one core of a current server."""

    name: str
    parts: tuple[Part, ...]
    draw: Callable[[Mapping[str, SweepResult], Path], str]
    core_minutes: tuple[float, float]

    def sweeps(self, *, quick: bool) -> list[Sweep]:
        return [
            replace(
                load_sweep(
                    _SWEEPS / f"{part.file}.toml",
                    {**(part.full or {}), **(part.quick if quick else {})},
                ),
                name=part.name,
            )
            for part in self.parts
        ]

    def publish(self, findings: Mapping[str, SweepResult], folder: Path) -> str:
        """Draws the figures, and saves and returns the table in Markdown."""
        with plotting.style():
            table = self.draw(findings, folder / "figures")
        write_atomically(folder / f"{self.name}.md", table)
        return f"\n{table}\nFigures are in {folder / 'figures'}\n"


_ONE_NETWORK = {"axes.devices.count": [16], "axes.devices.seed": [1]}
EXPERIMENTS = (
    Experiment(
        "algorithms",
        (
            Part("algorithms", "algorithms", {"replications": 1, "axes.devices.seed": [1, 2, 3]}),
            Part("trajectories", "algorithms", {"replications": 4}, _ONE_NETWORK),
        ),
        algorithms.draw,
        (17, 420),
    ),
    Experiment(
        "density",
        (
            Part("density-devices", "density-devices", {"replications": 3}),
            Part("density-stations", "density-stations", {}),
        ),
        networks.draw_density,
        (5, 9),
    ),
    Experiment("mesh", (Part("mesh", "mesh", {}),), networks.draw_mesh, (0.2, 0.2)),
    Experiment(
        "fairness",
        (Part("fairness", "fairness", {}),),
        networks.draw_fairness,
        (0.5, 0.5),
    ),
)
CLASSICS = Experiment(
    "classics",
    (
        Part("classics-figures", "classics-figures", {"replications": 2}),
        Part("classics-load", "classics-load", {"replications": 1}),
    ),
    classics.draw,
    (2, 6),
)


def choose(figure: str) -> list[Experiment]:
    """`all` is all of the paper's."""
    if figure == CLASSICS.name:
        return [CLASSICS]
    numbered = enumerate(EXPERIMENTS, start=1)
    return [entry for number, entry in numbered if figure in ("all", entry.name, str(number))]


def expected_time(experiments: list[Experiment], workers: int | None, *, quick: bool) -> str:
    cores = local_workers(workers)
    minutes = sum(experiment.core_minutes[not quick] for experiment in experiments) / cores
    span = f"{minutes / 60:.1f} hours" if minutes > 90 else f"{max(minutes, 1):.0f} minute(s)"
    return f"Expected time: about {span} on {cores} core(s). An interrupted run resumes."
