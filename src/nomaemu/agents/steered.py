"""Devices whose choices are made by an agent of reinforcement learning, in training or after."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from nomaemu.agents.device import Device
from nomaemu.agents.observation import choices_of, draw_stream, names_of, observe, observe_draw
from nomaemu.agents.policies.concurrent import measure_harm, shows_harm
from nomaemu.agents.policy import Policy
from nomaemu.agents.protocol import Attempt, Protocol
from nomaemu.agents.queue import Watcher
from nomaemu.protocol.faults import NodeError
from nomaemu.protocol.messages import F32, DeviceSetup, Feedback


class SlotAgent(Protocol, compiled=True):
    """It plans nothing by itself."""

    def next_attempt(self, slot: int) -> None:
        return None


class ListeningAgent(SlotAgent, compiled=True):
    """Its view of the news is taken from its queue."""

    def slot_ended(self, slot: int, decoded: int, collided: bool) -> None:
        pass


class TrainedAgent(Watcher):
    """It asks its `function` for an action in each slot in which it is ready."""

    function: Callable[[F32], Any]
    powers_dbm: ClassVar[tuple[float, ...] | None]
    draws: ClassVar[bool]

    def __init__(self, setup: DeviceSetup) -> None:
        super().__init__(setup)
        self._stream = draw_stream(setup.seed, setup.number)

    def start(self) -> None:
        self._choices = choices_of(self.channels, self.powers_dbm)
        self._width = len(names_of(listen=self.watched.listens, draw=self.draws))

    def send_in(self, slot: int) -> Attempt | None:
        view = np.empty(self._width, np.float32)
        observe(self.watched, slot, view)
        if self.draws:
            observe_draw(self._stream, view)
        action = self._checked(self.function(view), slot)
        return Attempt(slot, *self._choices[action - 1]) if action else None

    def _checked(self, action: Any, slot: int) -> int:
        try:
            number = np.asarray(action).item()
        except (TypeError, ValueError):
            number = None
        if number not in range(1 + len(self._choices)):
            raise NodeError(
                f"its function returned {action!r:.60} for slot {slot}; an action is one whole "
                f"number from 0 to {len(self._choices)}. Give as_protocol the options, and the run "
                "the radio.channels, that the function was trained with."
            )
        return int(number)


class TrainedListener(TrainedAgent):
    """Its view of the news is taken from its queue."""

    def slot_ended(self, slot: int, decoded: int, collided: bool) -> None:
        pass


class _WindowAgent(Policy):
    learns = False
    news: Feedback | None = None

    def learn(self, feedback: Feedback) -> None:
        self.news = feedback


class WindowDevice(Device):
    """Its `view` is made of what the device itself knows."""

    VIEW = ("heard", "p", "sent", "decoded", "rate", "harm", "backlog", "served")
    _policy: _WindowAgent

    def __init__(self) -> None:
        super().__init__(_WindowAgent)

    def view(self) -> tuple[float, ...]:
        agent = self._policy
        news, agent.news = agent.news, None
        if news is None:
            return 0, agent.p, 0, 0, 0, 0, agent.backlog, 0
        slots, harm = news.end - news.start, measure_harm(news)[0] if shows_harm(news) else 0.0
        shares = len(news.y) / slots, news.decoded / slots
        return 1, agent.p, *shares, news.rate, harm, agent.backlog, news.served
