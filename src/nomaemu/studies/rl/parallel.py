"""PettingZoo's parallel interface to one episode at a time."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from pettingzoo import ParallelEnv

from nomaemu.protocol.messages import F32
from nomaemu.scenarios.base import ScenarioError
from nomaemu.scenarios.schema import Scenario
from nomaemu.studies.result import Result
from nomaemu.studies.rl.options import Options
from nomaemu.studies.rl.series import Series
from nomaemu.studies.rl.task import Task


class Environment(ParallelEnv):  # type: ignore[misc]
    """`observation_names` says what each entry of an observation is."""

    metadata: ClassVar[dict[str, Any]] = {"name": "nomaemu_v0", "render_modes": []}
    render_mode = None

    def __init__(self, scenario: Scenario, options: Options) -> None:
        self._task = task = Task(scenario, options)
        self._series = Series(task, 1, measured=True)
        self.possible_agents = task.agents
        self.agents: list[str] = []
        self._none_ended = dict.fromkeys(task.agents, False)
        self.observation_names = task.names
        self.observation_spaces = {agent: task.observation_space() for agent in task.agents}
        self.action_spaces = {agent: task.action_space() for agent in task.agents}
        self.state_space = task.state_space()

    def observation_space(self, agent: str) -> Any:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Any:
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: Any = None
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """`seed` is the scenario's. Without one, an episode takes a seed that follows the last."""
        views = self._series.reset([seed]).views[0].copy()
        self.agents = agents = list(self.possible_agents)
        return dict(zip(agents, views, strict=True)), {agent: {} for agent in agents}

    def _checked(self, actions: Mapping[str, Any]) -> NDArray[Any]:
        try:
            chosen = np.array([np.asarray(actions[agent]).item() for agent in self.agents])
        except KeyError as error:
            raise ScenarioError(f"actions: agent {error} has none. Give each agent one.") from None
        except (TypeError, ValueError, IndexError):
            raise ScenarioError(
                "actions: give a dictionary that has one number for each agent."
            ) from None
        self._task.check(chosen)
        return chosen

    def step(self, actions: Mapping[str, Any]) -> tuple[dict[str, Any], ...]:
        if not (agents := self.agents):
            raise ScenarioError("no episode is running. Call reset() first.")
        batch = self._series.batch
        batch.step(self._checked(actions))
        self.agents = [] if batch.over else agents
        return (
            dict(zip(agents, batch.views[0].copy(), strict=False)),  # An array's end is slow.
            dict(zip(agents, batch.rewards()[0].tolist(), strict=True)),
            self._none_ended.copy(),
            self._none_ended.copy() if self.agents else dict.fromkeys(agents, True),
            {agent: {} for agent in agents},
        )

    def state(self) -> F32:
        """Every agent's observation, one after another, for a central critic."""
        return self._series.batch.views.flatten()

    def scenario(self) -> Scenario:
        """The episode as a run, with its seed, groups and length. Run it with any `policy`."""
        return self._series.batch.scenario(0)

    def result(self) -> Result:
        """The figures of the episode, from its first slot until now. No agent sees them."""
        return self._series.batch.result(0)

    def close(self) -> None:
        self._series.close()
