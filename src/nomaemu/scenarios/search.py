"""The controller's search: what it can take, and its settings."""

from typing import Any

import numpy as np

from nomaemu.scenarios.activity.population import Population
from nomaemu.scenarios.base import ScenarioError
from nomaemu.scenarios.defaults import ICNN_KEYS
from nomaemu.scenarios.files.samples import read_samples
from nomaemu.scenarios.schema import Access, FeedbackChannel, Scenario
from nomaemu.scenarios.settings import Search

MAX_SEARCHED_DEVICES = 1000
"""The searches over one p for each device need memory and time in N² and more."""
MAX_CLASSED_DEVICES = 4000
"""With more, `samples.csv` would be too large to resume from."""
_USUAL_CLASSES = 16


def _class_count(access: Access, controlled: int) -> int:
    if access.algorithm == "uniform" or access.classes == "none":
        return 0
    if access.classes == "auto":
        return _USUAL_CLASSES if controlled > _USUAL_CLASSES and access.preset != "paper" else 0
    return access.classes


def _check(scenario: Scenario, controlled: int, classes: int) -> None:
    algorithm = scenario.access.algorithm
    if not controlled:
        raise ScenarioError("groups: every device is fixed, so the controller has none. Free some.")
    if scenario.feedback.model_dump() != FeedbackChannel().model_dump() or any(
        event.kind == "feedback" for event in scenario.events
    ):
        raise ScenarioError(
            f"access.algorithm = {algorithm!r} works over a perfect backhaul. Remove [feedback] "
            'and its events, or use "concurrent-br".'
        )
    if any(event.kind != "stop" for event in scenario.events) and not classes:
        fix = "" if algorithm == "uniform" else "set access.classes to a number, "
        raise ScenarioError(
            f"access.algorithm = {algorithm!r} optimises a network that does not change, unless it "
            f'has classes. Remove [[events]], {fix}or use "concurrent-br".'
        )
    limit = MAX_CLASSED_DEVICES if classes else MAX_SEARCHED_DEVICES
    if controlled > limit and algorithm != "uniform":
        raise ScenarioError(
            f"access.algorithm = {algorithm!r} handles at most {limit:,} devices "
            f'{"with" if classes else "without"} classes, not {controlled:,}. Use "concurrent-br" '
            'or "uniform".'
        )


def _options(access: Access) -> dict[str, Any]:
    options = access.model_dump(include=ICNN_KEYS if access.algorithm == "icnn" else {"mean"})
    if access.algorithm == "bobyqa":
        options["keep_start"] = True
    if access.resume:
        options["resume"] = True
    return options


def search_of(scenario: Scenario, population: Population, ids: list[str]) -> Search | None:
    """None if the run has no controller. The scenario's defaults must be filled in."""
    if population.schedule != "central":
        return None
    access = scenario.access
    controlled = np.flatnonzero(population.running(access.algorithm))
    classes = _class_count(access, len(controlled))
    _check(scenario, len(controlled), classes)
    earlier = None
    if access.start_from is not None:
        earlier = read_samples(access.start_from, [ids[n] for n in controlled])
    windows = (access.max_slots or 0) // (access.window_slots or 1)
    modelled = access.algorithm == "icnn" and access.preset == "default"
    return Search(
        algorithm=access.algorithm,
        options=_options(access),
        controlled=controlled,
        evaluations=min(access.max_evaluations or 0, windows),
        classes=classes,
        finds_a_peak=modelled or access.algorithm == "uniform",
        earlier_samples=earlier,
    )
