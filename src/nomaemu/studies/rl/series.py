"""One episode after another in each copy, and the seeds that they take."""

import secrets
from collections.abc import Sequence
from typing import Any

import numpy as np

from nomaemu.kernels.streams import stream_key
from nomaemu.scenarios.base import ScenarioError, python_errors
from nomaemu.studies.rl.batch import Batch, play
from nomaemu.studies.rl.task import Task

_SEED_BITS = 63


def checked_seed(seed: Any) -> int:
    whole = isinstance(seed, int | float | np.integer | np.floating) and seed % 1 == 0
    if not (whole and 0 <= int(seed) < 1 << _SEED_BITS):
        raise ScenarioError(f"seed = {seed!r}: give a whole number from 0 to 2**{_SEED_BITS} - 1.")
    return int(seed)


def seeds_from(first: Any, copies: int) -> list[int]:
    return [(checked_seed(first) + copy) % (1 << _SEED_BITS) for copy in range(copies)]


class Series:
    def __init__(self, task: Task, copies: int, *, measured: bool) -> None:
        self._task, self._measured = task, measured
        self._next_seeds = seeds_from(task.scenario.seed, copies)
        self._batch: Batch | None = None

    @property
    def batch(self) -> Batch:
        if self._batch is None:
            raise ScenarioError("there is no episode. Call reset() first.")
        return self._batch

    def reset(self, seeds: Sequence[Any]) -> Batch:
        """A copy whose seed is None takes one that follows from its last."""
        chosen = [
            following if seed is None else checked_seed(seed)
            for seed, following in zip(seeds, self._next_seeds, strict=True)
        ]
        self._next_seeds = [stream_key(seed, "episode") >> 88 for seed in chosen]
        self.close()
        self._batch = None  # Its memory is free for the next.
        with python_errors():
            self._batch = play(self._task, chosen, self._measured)
        return self._batch

    def close(self) -> None:
        if self._batch:
            self._batch.close()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Libraries make many environments from one pickle, and those must not be alike."""
        vars(self).update(state)
        self._next_seeds = [secrets.randbits(_SEED_BITS) for _ in self._next_seeds]
