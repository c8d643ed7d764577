"""The sweep file: a scenario, axes over its keys, and replications."""

import copy
import itertools
import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from pydantic import Field, ValidationError

from nomaemu.kernels.streams import stream_key
from nomaemu.results.folders import slug
from nomaemu.results.solvable import CHOICES
from nomaemu.scenarios.base import ScenarioError, Table
from nomaemu.scenarios.bundle import Bundle, bundle
from nomaemu.scenarios.documents import assign, flatten, read_toml
from nomaemu.scenarios.explain import explain_findings, suggest
from nomaemu.scenarios.loader import (
    anchor_paths,
    find_scenario,
    override,
    shipped_scenarios,
    validate,
)
from nomaemu.scenarios.schema import Scenario

MAX_RUNS = 100_000
Label = str | int | float | bool


class _Header(Table):
    """The sweep's own keys. All others are the scenario's."""

    scenario: str | None = None
    replications: int = Field(1, ge=1, le=MAX_RUNS)
    axes: dict[str, Any] = Field(default_factory=dict)
    solve: bool | Literal["optimum", "shared", "initial"] = False
    keep: list[Literal["devices", "trajectory"]] = Field(default_factory=list)


@dataclass(frozen=True)
class Level:
    """One value of an axis: its label in the tables, and the keys that it sets."""

    label: Label
    settings: dict[str, Any]


@dataclass(frozen=True)
class Point:
    """One run. Replication r has the same seed at every point, so comparisons are paired."""

    labels: dict[str, Label]
    replication: int
    seed: int
    settings: dict[str, Any]
    solve: str | None = None
    """The p to solve for exactly, in place of a run."""


@dataclass(frozen=True)
class Sweep:
    name: str
    document: dict[str, Any]
    axes: dict[str, list[Level]]
    replications: int
    keep: list[str]
    folder: Path
    solve: bool | str = False

    def points(self) -> Iterator[Point]:
        for levels in itertools.product(*self.axes.values()):
            labels = {axis: level.label for axis, level in zip(self.axes, levels, strict=True)}
            settings = {key: value for level in levels for key, value in level.settings.items()}
            solve = _solved_p(settings.pop("solve", self.solve))
            base = settings.get("seed", self.document.get("seed", 1))
            for replication in range(self.replications):
                seed = base
                if type(base) is int and 0 <= base < 2**63:
                    seed = stream_key(base, "replication", replication) >> 88
                yield Point(labels, replication, seed, settings | {"seed": seed}, solve)

    def scenario(self, point: Point) -> Scenario:
        return validate(copy.deepcopy(self.document), copy.deepcopy(point.settings), self.folder)

    def bundle(self, point: Point) -> Bundle:
        return bundle(self.scenario(point).model_dump(exclude_none=True))


def _solved_p(value: object) -> str | None:
    if isinstance(value, bool):
        return "optimum" if value else None
    if str(value).lower() not in CHOICES:
        raise ScenarioError(f"solve = {value!r}: use true, false or one of {', '.join(CHOICES)}.")
    return str(value).lower()


def _level(axis: str, value: Any) -> Level:
    if isinstance(value, dict) and "label" in value:
        settings = flatten({key: item for key, item in value.items() if key != "label"})
        return Level(
            value["label"] if isinstance(value["label"], Label) else str(value["label"]), settings
        )
    label = value if isinstance(value, Label) else json.dumps(value, default=str)
    if isinstance(label, str) and "nomaemu-policies-" in label:  # A class is known by its name.
        label = label.rpartition(":")[2]
    return Level(label, {axis: value})


def _axes(table: dict[str, Any]) -> dict[str, list[Level]]:
    axes = {}
    for axis, values in flatten(table).items():
        if not isinstance(values, list) or not values:
            raise ScenarioError(f"axes.{axis} = {values!r}: give a list of values, as in [1, 2].")
        axes[axis] = [_level(axis, value) for value in values]
        if len({level.label for level in axes[axis]}) < len(values):
            raise ScenarioError(
                f"axes.{axis} repeats a value. Give each once, and use replications."
            )
    return axes


def _check_some_point(sweep: Sweep) -> None:
    """A fault of some points is theirs alone, but one that every point has is the file's."""
    faults = []
    for point in itertools.islice(sweep.points(), 0, None, sweep.replications):
        try:
            sweep.bundle(point)
        except ScenarioError as error:
            faults.append(error)
            if "unknown key" in str(error) or len(faults) == 1000:
                break
        else:
            return
    raise faults[-1]


def _load(path: Path, document: dict[str, Any], overrides: Mapping[str, Any]) -> Sweep:
    for key, value in overrides.items():
        if key.startswith("axes."):
            document["axes"] = flatten(document.get("axes", {})) | {
                key.removeprefix("axes."): value
            }
        elif key in _Header.model_fields:
            assign(document, key, value)
    own = {key: document.pop(key) for key in _Header.model_fields if key in document}
    if unknown := document.keys() - Scenario.model_fields.keys():
        key = min(unknown)
        known = [*_Header.model_fields, *Scenario.model_fields]
        raise ScenarioError(f"{key}: unknown key. {suggest(key, known)}")
    try:
        header = _Header.model_validate(own)
    except ValidationError as error:
        raise ScenarioError(explain_findings(error, _Header)) from None
    base: dict[str, Any] = {}
    if header.scenario is not None:
        source = find_scenario(header.scenario, path.parent)
        base = read_toml(source)
        anchor_paths(base, source.parent)
    settings = {
        k: v for k, v in overrides.items() if k.partition(".")[0] not in _Header.model_fields
    }
    override(base, flatten(document), path.parent)
    override(base, settings, Path())
    axes = _axes(header.axes)
    runs = header.replications * math.prod(map(len, axes.values()))
    if runs > MAX_RUNS:
        raise ScenarioError(f"{runs:,} runs: the limit is {MAX_RUNS:,}. Split the sweep.")
    sweep = Sweep(
        name=slug(path.stem),
        document=base,
        axes=axes,
        replications=header.replications,
        keep=list(header.keep),
        folder=path.parent,
        solve=header.solve,
    )
    for level in itertools.chain(*axes.values()):
        _solved_p(level.settings.get("solve", False))
    _check_some_point(sweep)
    return sweep


def is_sweep(path: Path) -> bool:
    return path.is_file() and bool(read_toml(path).keys() & _Header.model_fields.keys())


def sweep_of(scenario: Scenario, own: Mapping[str, Any]) -> Sweep:
    """`own` has the sweep's own keys."""
    document = scenario.model_dump(exclude_unset=True, exclude_none=True)
    return _load(Path(slug(scenario.name)), document, own)


def load_sweep(path: Path, overrides: Mapping[str, Any]) -> Sweep:
    """`overrides` may name the sweep's own keys (`replications`, `axes.KEY`) or the scenario's."""
    named = not path.is_file() and (path.is_dir() or str(path) in shipped_scenarios())
    document = {"scenario": path.name} if named else read_toml(path)
    try:
        return _load(path, document, overrides)
    except ScenarioError as error:
        raise ScenarioError(f"{path}: {error}") from None
