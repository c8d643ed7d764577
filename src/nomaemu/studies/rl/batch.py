"""Episodes that step together, with arrays by copy and agent."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nomaemu.kernels.tables import Table, entry, layout_of, record_of
from nomaemu.protocol.messages import F64
from nomaemu.results.measurement import geometric_mean
from nomaemu.scenarios.loader import load_scenario
from nomaemu.scenarios.schema import Scenario
from nomaemu.studies.result import Result
from nomaemu.studies.rl.episode import Episode, SlotEpisode, WindowEpisode
from nomaemu.studies.rl.steering import Fleet, Steering
from nomaemu.studies.rl.task import Task


class Batch(ABC):
    """Seeds and actions decide everything, so it keeps them, and a pickle plays them again.

    Nothing else would do: a running episode holds generators, and addresses in memory.
    """

    _episodes: Sequence[Episode]

    def __init__(self, task: Task, seeds: list[int], *, measured: bool) -> None:
        self._task, self._seeds, self._measured = task, seeds, measured
        self._shape = len(seeds), len(task.members)
        self._kind = np.min_scalar_type(len(task.choices)) if task.options.by_slot else np.float64
        self._history = bytearray()
        self.views = np.zeros((*self._shape, len(task.names)), np.float32)
        self.now = 0
        self._begin()

    @abstractmethod
    def _begin(self) -> None:
        """Starts the episodes, and fills in the views."""

    @abstractmethod
    def _step(self, actions: NDArray[Any]) -> None:
        """Runs the step that begins `now`, and fills in the views."""

    @abstractmethod
    def rewards(self) -> F64:
        """Those of the last step."""

    @property
    def over(self) -> bool:
        return self.now >= self._task.slots

    def step(self, actions: Any) -> None:
        """The actions must be valid."""
        chosen = np.asarray(actions, self._kind).reshape(self._shape)
        self._step(chosen)
        self._history += chosen.tobytes()
        self.now += self._task.step_slots

    def _actions(self) -> NDArray[Any]:
        """All so far, by step, copy and agent."""
        return np.frombuffer(bytes(self._history), self._kind).reshape(-1, *self._shape)

    def __reduce__(self) -> tuple[Any, ...]:
        return play, (self._task, self._seeds, self._measured, self._actions())

    def scenario(self, copy: int) -> Scenario:
        return load_scenario(self._task.scenario, {"seed": self._seeds[copy]})

    def result(self, copy: int) -> Result:
        if self._measured:
            return self._episodes[copy].result(self.now)
        again = play(self._task, [self._seeds[copy]], True, self._actions()[:, copy])
        again.close()
        return again.result(0)

    def close(self) -> None:
        for episode in self._episodes:
            episode.close()


class _SlotBatch(Batch):
    _episodes: list[SlotEpisode]

    def _begin(self) -> None:
        task, measured = self._task, self._measured
        self._episodes = [SlotEpisode(task, seed, measured=measured) for seed in self._seeds]
        self._chosen = np.zeros(self._shape, np.int64)
        steerings = Table(layout_of(Steering), len(self._seeds))
        self._fleet = Fleet(steerings)
        self._record = record_of(self._fleet)
        self._run = entry(Fleet.step, Fleet, "int64")
        self._look = entry(Fleet.look, Fleet, "int64", "int64")
        self._address = self._record.address()
        for copy, episode in enumerate(self._episodes):
            steerings.store(episode.steering(self._chosen[copy], self.views[copy]), copy)
            self._look(self._address, copy, 0)
        self._outcomes = self.views[:, :, task.names.index("outcome")]

    def _step(self, actions: NDArray[Any]) -> None:
        self._chosen[:] = actions
        if self._run(self._address, self.now):
            end, due = self.now + 1, self._fleet.due
            for copy in (due == end).nonzero()[0].tolist():
                due[copy] = self._episodes[copy].catch_up(end)
                self._look(self._address, copy, end)

    def rewards(self) -> F64:
        rewards = (self._outcomes > 0).astype(float)
        if self._task.options.reward == "shared":
            rewards[:] = rewards.mean(axis=1, keepdims=True)
        return rewards


class _WindowBatch(Batch):
    _episodes: list[WindowEpisode]

    def _begin(self) -> None:
        self._episodes = [WindowEpisode(self._task, seed) for seed in self._seeds]
        self._measured = True
        self.views[:] = [episode.view() for episode in self._episodes]

    def _step(self, actions: NDArray[Any]) -> None:
        for episode, chances in zip(self._episodes, actions.tolist(), strict=True):
            episode.step(self.now, chances)
        self.views[:] = [episode.view() for episode in self._episodes]

    def rewards(self) -> F64:
        rewards = self.views[:, :, self._task.names.index("rate")].astype(float)
        if self._task.options.reward == "shared":
            rewards[:] = [[geometric_mean(rates)] for rates in rewards]
        return rewards


def play(task: Task, seeds: list[int], measured: bool, actions: Any = ()) -> Batch:
    """Starts an episode for each seed, and takes a step for each entry of `actions`."""
    batch = (_SlotBatch if task.options.by_slot else _WindowBatch)(task, seeds, measured=measured)
    for each in actions:
        batch.step(each)
    return batch
