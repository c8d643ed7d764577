"""Concurrent best response: every device estimates its own harm A from the same window.

The best response has p·A = 1, so the device keeps a running mean of A and transmits at 1 / A.
`docs/algorithms.md` derives the estimate and gives the reason for each constant.
"""

import math

import numpy as np

from nomaemu.agents.policy import Policy
from nomaemu.protocol.messages import F32, Feedback, Link

EXPLORING_P = 0.9
"""The largest p while learning: a device that is never silent cannot measure its harm."""
LEAST_HARM = 0.7
"""Any A below 1 means p = 1. The margin keeps noise from pulling such a device below it."""
LARGEST_STEP = 0.75
LARGEST_FACTOR = 3.0
GAIN = 8.0
"""A window's step is about this many times its share of the evidence."""
AVERAGING_GAIN = 3.0
"""The same for the mean of the steps, which is the final answer, and for steps while tracking."""
DRIFT_DECAY = 0.7
DRIFT_SIGMAS = 2.0
TRACKING_SLOTS_PER_DEVICE = 500


def total(y: F32) -> float:
    return float(np.add.reduce(y, dtype=float))


def shows_harm(feedback: Feedback) -> bool:
    """Whether the device both sent and kept silent in the window."""
    return 0 < len(feedback.y) < feedback.end - feedback.start


def measure_harm(feedback: Feedback) -> tuple[float, float]:
    """A from one window and its variance: y while silent minus y while transmitting."""
    slots, sent = feedback.end - feedback.start, len(feedback.y)
    while_sending = total(feedback.y)
    while_silent = feedback.y_mean * slots - while_sending
    others_while_sending = while_sending - feedback.own_share * slots
    harm = while_silent / (slots - sent) - others_while_sending / sent
    return harm, feedback.y_variance * (1 / sent + 1 / (slots - sent))


def unheard_harm(feedback: Feedback) -> float:
    """Devices with no decode are missing from y. Presume that each collides with this one.

    In a jam that gives slotted ALOHA's p = 1/N. Other cells count only as far as the whole
    network is unheard, so that a few weak devices do not hold down distant ones.
    """
    near = max(feedback.unheard_in_cell - (feedback.decoded == 0), 0)
    far = feedback.unheard - feedback.unheard_in_cell
    return near + (near > 0) + far * feedback.unheard / max(feedback.served, 1)


class ConcurrentBestResponse(Policy):
    _tracking: bool
    _served: int
    _harm: float
    _mean_harm: float
    _evidence: float
    _variance: float
    _drift: float
    _drift_variance: float
    _drift_weight: float

    def start(self) -> None:
        self._tracking = bool(self.options.get("tracking"))
        self._cell_size = 1
        self._served = 0
        self._harm = self._mean_harm = 1.0 / max(self.p, 1e-9)
        self._forget()

    def _forget(self) -> None:
        self._evidence = 0.0
        self._variance = math.inf
        self._drift = 0.0
        self._drift_variance = 0.0
        self._drift_weight = 0.0

    def attach(self, link: Link) -> None:
        self._cell_size = max(link.cell_size, 1)
        self._forget()
        if link.slot > 0:
            self.miss()

    def miss(self) -> None:
        """A device that has never had feedback must not be the one that jams its cell."""
        if not self._served:
            self._set(max(self._harm, self._cell_size))

    def learn(self, feedback: Feedback) -> None:
        presumed = unheard_harm(feedback)
        first = not self._served
        if abs(feedback.served - self._served) > 0.1 * self._served:
            self._forget()
            self._served = feedback.served
        if 4 * feedback.unheard > feedback.served and (
            first or 2 * feedback.unheard > feedback.served
        ):
            self._set(feedback.served if first else max(presumed, self._harm / LARGEST_FACTOR))
            self._forget()
        elif shows_harm(feedback):
            harm, variance = measure_harm(feedback)
            self._average(harm + presumed, variance, feedback)
        elif len(feedback.y):
            self._set(self._harm)
        else:
            self._set(min(self._harm / 2, feedback.served))

    def _average(self, harm: float, variance: float, feedback: Feedback) -> None:
        slots = feedback.end - feedback.start
        old, mean = self._harm, self._mean_harm
        surprise = max(harm - old, 0.0) if old <= LEAST_HARM else harm - old
        self._drift_weight = DRIFT_DECAY * self._drift_weight + slots
        share = slots / self._drift_weight
        self._drift += share * (surprise / old - self._drift)
        self._drift_variance = (
            1 - share
        ) ** 2 * self._drift_variance + share**2 * variance / old**2
        # Surprises that keep one sign show that the mean is stale, so its evidence is discounted.
        allowed = DRIFT_SIGMAS**2 * self._drift_variance
        if self._drift**2 > allowed:
            self._evidence *= allowed / self._drift**2
        if self._tracking:
            self._evidence = min(self._evidence, TRACKING_SLOTS_PER_DEVICE * feedback.served)
        gentle = slots / (slots + self._evidence / AVERAGING_GAIN)
        step = gentle if self._tracking else slots / (slots + self._evidence / GAIN)
        self._evidence += slots
        moved = old + min(step, LARGEST_STEP) * (harm - old)
        self._set(min(max(moved, old / LARGEST_FACTOR), old * LARGEST_FACTOR))
        # Long steps follow the network's slow, collective changes; their mean sheds their noise.
        self._mean_harm = mean + gentle * (self._harm - mean)
        gentle = min(gentle, LARGEST_STEP)
        self._variance = (1 - gentle) ** 2 * min(self._variance, old**2) + gentle**2 * variance

    def _set(self, harm: float) -> None:
        self._harm = self._mean_harm = max(harm, LEAST_HARM)
        self.p = min(1.0 / self._harm, EXPLORING_P)

    def commit(self) -> None:
        if self._served:
            self.p = min(1.0 / self._mean_harm, 1.0)

    def regret(self) -> float:
        """Half the squared error of log p: the mean's noise, plus any drift beyond noise."""
        noise = self._variance / max(self._harm, 1.0) ** 2
        return (noise + max(self._drift**2 - DRIFT_SIGMAS**2 * self._drift_variance, 0.0)) / 2
