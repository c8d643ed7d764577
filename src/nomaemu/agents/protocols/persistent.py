"""Sending with a probability p, as every policy does."""

from nomaemu.agents.protocol import Protocol
from nomaemu.kernels.streams import Stream, geometric
from nomaemu.protocol.messages import NEVER

WAITS = "waits"
"""The purpose of its random stream, which starts anew with each input."""


class Persistent(Protocol, compiled=True):
    """It sends for a policy, and so has no identity or options of its own.

    While `least_p` is below p it *yields*: a packet's k-th attempt has p (`patience` / k)², once k
    is past that patience, and at least `least_p`.
    """

    least_p: float
    patience: float
    draw: float
    """It gives the next wait."""

    def __init__(self) -> None:
        self.p, self.least_p, self.patience, self.draw = 0.0, 1.0, 1.0, 1.0
        self._nomaemu_stream = Stream()

    def restart(self, p: float, least_p: float, patience: float, low: int, high: int) -> int:
        """Takes up a p, with a stream from that seed. Returns the shortest that it will wait."""
        self.p, self.least_p, self.patience = p, least_p, patience
        self._nomaemu_stream.seed(low, high)
        self.draw = 1.0 - self.random()
        return min(self.wait(0), NEVER)

    def yields(self) -> bool:
        return self.least_p < self.p

    def wait(self, failures: int) -> int:
        if failures + 1 <= self.patience or not self.yields():
            return geometric(self.draw, self.p)
        lowered = self.p * (self.patience / (failures + 1)) ** 2
        return geometric(self.draw, max(lowered, self.least_p))

    def next_attempt(self, slot: int) -> int:
        slot += self.wait(self.failures)
        self.draw = 1.0 - self.random()
        return slot
