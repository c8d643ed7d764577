"""Gymnasium's vector interface to many episodes at a time."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from nomaemu.protocol.messages import F32, F64
from nomaemu.scenarios.base import ScenarioError
from nomaemu.scenarios.schema import Scenario
from nomaemu.studies.result import Result
from nomaemu.studies.rl.options import Options
from nomaemu.studies.rl.series import Series, seeds_from
from nomaemu.studies.rl.task import Task

Flags = NDArray[np.bool_]


class VectorEnvironment(VectorEnv):  # type: ignore[misc]
    """Environment k × len(possible_agents) + n is agent n of copy k. All episodes end together."""

    def __init__(self, scenario: Scenario, options: Options, copies: int) -> None:
        self._task = task = Task(scenario, options)
        self._series = Series(task, copies, measured=False)
        self.metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP, "render_modes": []}
        self.copies, self.num_envs = copies, copies * len(task.agents)
        self.possible_agents, self.observation_names = task.agents, task.names
        self.single_observation_space = task.observation_space()
        self.single_action_space = task.action_space()
        self.single_state_space = task.state_space()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.state_space = batch_space(self.single_state_space, copies)

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> tuple[F32, dict[str, Any]]:
        """Copy k takes `seed` + k, or entry k of a list, or else a seed that follows its last."""
        if options and not np.all(options.get("reset_mask", True)):
            raise ScenarioError("reset_mask: all copies step together. Reset them all.")
        seeds: Sequence[Any] = [None] * self.copies
        if isinstance(seed, list | tuple | range | np.ndarray):
            if len(seeds := list(seed)) != self.copies:
                raise ScenarioError(
                    f"seed has {len(seeds)} entries for {self.copies} copies. The agents of a copy "
                    "share its seed: give one for each copy, or one number."
                )
        elif seed is not None:
            seeds = seeds_from(seed, self.copies)
            super().reset(seed=seeds[0])
        self._series.reset(seeds)
        return self._observations(), {}

    def _observations(self) -> F32:
        return self._series.batch.views.reshape(self.num_envs, -1).copy()

    def _checked(self, actions: Any) -> NDArray[Any]:
        try:
            chosen = np.asarray(actions)
        except (TypeError, ValueError):
            chosen = np.empty(0)
        shapes = (self.num_envs,), (self.num_envs, 1), (self.copies, len(self.possible_agents))
        if chosen.shape not in shapes:
            raise ScenarioError(
                f"actions: give an array with one for each of the {self.num_envs} environments."
            )
        self._task.check(chosen)
        return chosen

    def step(self, actions: Any) -> tuple[F32, F64, Flags, Flags, dict[str, Any]]:
        """The step after the last of an episode ignores its actions, and begins the next one."""
        if self._series.batch.over:
            self.reset()
            rewards = np.zeros(self.num_envs)
        else:
            self._series.batch.step(self._checked(actions))
            rewards = self._series.batch.rewards().reshape(-1)
        truncations = np.full(self.num_envs, self._series.batch.over)
        return self._observations(), rewards, np.zeros(self.num_envs, bool), truncations, {}

    def state(self) -> F32:
        """A row for each copy: every agent's observation, one after another."""
        return self._observations().reshape(self.copies, -1)

    def _checked_copy(self, copy: int) -> int:
        if copy not in range(self.copies):
            raise ScenarioError(f"copy = {copy!r}: give one from 0 to {self.copies - 1}.")
        return int(copy)

    def scenario(self, copy: int = 0) -> Scenario:
        """That copy's episode as a run, with its seed, groups and length."""
        return self._series.batch.scenario(self._checked_copy(copy))

    def result(self, copy: int = 0) -> Result:
        """The figures of that copy's episode, from its first slot until now."""
        return self._series.batch.result(self._checked_copy(copy))

    def close_extras(self, **unused: Any) -> None:
        self._series.close()
