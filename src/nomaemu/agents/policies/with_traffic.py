"""Concurrent best response for devices with queues.

The stations weight each device's term of y by its backlog b, the share of slots in which it has a
packet, and a device sends at 1 / (A + c (1 − b)). With full queues that is the paper's rule.

A window is too slow a cure for a jam. So a device that has acknowledgements follows that rule only
while it is overloaded. Otherwise it is *calm*: it sends at once, and yields when a packet fails.

An inline run compiles `learn` and `regret`, so they use only what `kernels/records.py` allows.
"""

import math

from nomaemu.agents.policies.concurrent import (
    LARGEST_FACTOR,
    ConcurrentBestResponse,
    measure_harm,
    shows_harm,
    unheard_harm,
)
from nomaemu.agents.policy import Policy
from nomaemu.protocol.messages import DeviceSetup, Feedback, Link

IDLE_HARM = 2.0
"""c: a device that harms nobody and is nearly always idle sends at 1 / c."""

_JAMMED_BACKLOG, _JAMMED_SUCCESS = 0.5, 0.1
_OVERLOADED_BACKLOG, _CALM_BACKLOG = 0.9, 0.8
_MOST_CROWD_FOR_PATIENCE = 4.0
_SMALL_CELL = 50
"""A jam among few devices is shallow, so a cell of this size has about twice the patience."""


class QueuedBestResponse(ConcurrentBestResponse):
    least_p: float
    patience: float
    """As for `Persistent`."""
    _crowd: float
    """The senders in a slot that its station does best with on one channel, or 0 if it may
    never be calm."""
    _channels: int
    _most_patience: float
    _calm: bool
    _cell_size: int

    def __init__(self, setup: DeviceSetup) -> None:
        super().__init__(setup)
        self._crowd = self.options.get("crowd", 0.0)
        self._channels = self.options.get("channels", 1)
        self._most_patience = self.options.get("most_patience", math.inf)
        self._calm, self.least_p, self.patience = self._crowd > 0, 1.0, 1.0
        if self._calm and setup.initial_p is None:
            self.p = 1.0

    def start(self) -> None:
        p = self.p
        super().start()
        self._set(max(self._harm, IDLE_HARM))
        if self._calm and p:
            self.p = p

    def attach(self, link: Link) -> None:
        super().attach(link)
        if self._calm:
            self._prepare_to_yield()

    def _prepare_to_yield(self) -> None:
        """At `least_p`, all the devices together are no more than the crowd."""
        self.least_p = self._crowd * self._channels / max(self._served, self._cell_size)
        spare = min(self._crowd, _MOST_CROWD_FOR_PATIENCE) - 1
        patience = 1 + spare * (1 + math.sqrt(_SMALL_CELL / self._cell_size))
        patience += 1 - 1 / self._channels  # The next attempt may find another channel free.
        self.patience = min(patience, self._most_patience)

    def miss(self) -> None:
        if self.backlog > _JAMMED_BACKLOG and not self._calm:
            super().miss()

    def learn(self, feedback: Feedback) -> None:
        limit = _OVERLOADED_BACKLOG if self._calm else _CALM_BACKLOG
        was_calm, self._calm = self._calm, self._crowd > 0 and self.backlog < limit
        if self._calm:
            self.p, self._served = 1.0, feedback.served
            self._prepare_to_yield()
        elif was_calm:  # It sets out from the share of slots that yielding had left it.
            used = len(feedback.y) / (self.backlog * (feedback.end - feedback.start))
            self._set(1 / max(used, min(self.least_p, 1.0)))
            self._forget()
            self.least_p, self._served = 1.0, feedback.served
        else:
            self._respond(feedback)

    def _respond(self, feedback: Feedback) -> None:
        # An unheard device may only be idle. It is presumed to collide if this one is stuck too.
        stuck = self.backlog > _JAMMED_BACKLOG and feedback.decoded < _JAMMED_SUCCESS * len(
            feedback.y
        )
        if stuck and 4 * feedback.unheard > feedback.served:
            self._served = feedback.served
            self._set(
                max(min(unheard_harm(feedback), feedback.served), self._harm / LARGEST_FACTOR)
            )
            self._forget()
            return
        self._served = feedback.served
        idle = IDLE_HARM * (1 - self.backlog)
        if shows_harm(feedback):
            harm, variance = measure_harm(feedback)
            presumed = unheard_harm(feedback) if stuck else 0.0
            self._average(harm + presumed + idle, variance, feedback)
        elif len(feedback.y):
            self._set(self._harm)
        elif self.backlog:
            self._set(max(min(self._harm / 2, feedback.served), idle))

    def regret(self) -> float:
        """A device loses by a wrong p only while it has a packet. A calm one has no p to find."""
        if self._calm or not self.backlog:
            return 0.0
        return self.backlog * ConcurrentBestResponse.regret(self)


def yielding_of(policy: Policy) -> tuple[float, float]:
    """Its `least_p` and its `patience`. No other policy yields."""
    if isinstance(policy, QueuedBestResponse):
        return policy.least_p, policy.patience
    return 1.0, 1.0
