"""`nomaemu.parallel_env` and `nomaemu.vector_env`: a scenario with its devices as agents."""

import importlib.util
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from nomaemu.scenarios.base import ScenarioError, python_errors
from nomaemu.scenarios.loader import load_scenario
from nomaemu.scenarios.schema import Scenario
from nomaemu.studies.rl.options import Options, check_count

if TYPE_CHECKING:
    from nomaemu.studies.rl.parallel import Environment
    from nomaemu.studies.rl.vector import VectorEnvironment

MOST_COPIES = 4096


def _require(library: str, function: str) -> None:
    if importlib.util.find_spec(library) is None:
        raise ImportError(
            f"{function} needs the extra nomaemu[rl]. In the nomaemu checkout, run: pip install "
            "'.[rl]'"
        )


def parallel_env(
    scenario: Scenario | str | Path,
    *,
    step: Literal["slot", "window"] = "slot",
    reward: Literal["local", "shared"] = "local",
    max_steps: int | None = None,
    window_slots: int | None = None,
    power_levels_dbm: Sequence[float] | None = None,
    listen: bool = False,
    draw: bool = False,
) -> "Environment":
    """The agents are the devices of no group with an algorithm of its own, named by their ids.

    A `step` is a slot, in which an agent sends or not, or a window, for which it chooses p.
    `docs/reinforcement-learning.md` lists the actions, observations and rewards.
    """
    _require("pettingzoo", "parallel_env")
    from nomaemu.studies.rl.parallel import Environment

    options = Options(
        step=step,
        reward=reward,
        max_steps=max_steps,
        window_slots=window_slots,
        power_levels_dbm=power_levels_dbm,
        listen=listen,
        draw=draw,
    )
    with python_errors():
        return Environment(load_scenario(scenario), options)


def vector_env(
    scenario: Scenario | str | Path,
    copies: int = 1,
    *,
    step: Literal["slot", "window"] = "slot",
    reward: Literal["local", "shared"] = "local",
    max_steps: int | None = None,
    window_slots: int | None = None,
    power_levels_dbm: Sequence[float] | None = None,
    listen: bool = False,
    draw: bool = False,
) -> "VectorEnvironment":
    """Many `copies` of `parallel_env` as one Gymnasium vector environment, with the same options.

    Each agent of each copy is one environment. After `reset(seed=s)`, copy k gives the episodes
    that `parallel_env` gives after `reset(seed=s + k)`.
    """
    _require("gymnasium", "vector_env")
    from nomaemu.studies.rl.vector import VectorEnvironment

    check_count("copies", copies)
    if copies > MOST_COPIES:
        raise ScenarioError(f"copies = {copies:,}: the limit is {MOST_COPIES:,}. Lower it.")
    options = Options(
        step=step,
        reward=reward,
        max_steps=max_steps,
        window_slots=window_slots,
        power_levels_dbm=power_levels_dbm,
        listen=listen,
        draw=draw,
    )
    with python_errors():
        return VectorEnvironment(load_scenario(scenario), options, int(copies))
