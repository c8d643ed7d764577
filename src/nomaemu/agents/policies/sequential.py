"""The device's side of the paper's Algorithm 2."""

import math
from collections.abc import Sequence

from nomaemu.agents.policy import Policy
from nomaemu.protocol.messages import F64, Feedback, Link

SMALLEST_P = 1e-9
"""The paper's ε_p."""
_MAX_ITERATIONS = 100
_PRECISION = 1e-6
_TRUST = 4.0
"""With the silence probe, J far from the probed p is magnified noise, so p may rise only so far."""


def best_response(j: Sequence[float], p: float) -> float:
    """Iterates p ← min(F(p), 1) from `p`, where F(p) = 1 / ⟨J, (1, p, p², …)⟩."""

    def aggregate(p: float) -> float:
        return sum(term * p**power for power, term in enumerate(j))

    for _ in range(_MAX_ITERATIONS):
        following = 1.0 / max(aggregate(p), 1.0)
        if abs(following - p) <= _PRECISION * following:
            return max(following, SMALLEST_P)
        p = following
    # The map is a contraction only for N ≥ 3 and exact sums. A cycle shows that p·⟨J, …⟩ crosses
    # 1 somewhere, so bisection finds that point.
    low, high = SMALLEST_P, 1.0
    while high - low > _PRECISION * high:
        middle = math.sqrt(low * high)
        low, high = (middle, high) if middle * aggregate(middle) < 1.0 else (low, middle)
    return high


class SequentialBestResponse(Policy):
    def start(self) -> None:
        self._step = math.inf
        self._cell_size = 1
        self._answered = False

    def attach(self, link: Link) -> None:
        self._cell_size = max(link.cell_size, 1)
        self._step = math.inf
        if link.slot > 0 and not self._answered:
            self.miss()

    def learn(self, feedback: Feedback) -> None:
        """Opening feedback: while many devices go unheard, their Q_k cannot be measured."""
        if not self._answered and 4 * feedback.unheard > feedback.served:
            self.p = 1.0 / feedback.served

    def miss(self) -> None:
        if not self._answered:
            self.p = min(self.p, 1.0 / self._cell_size)

    def respond(self, j: F64) -> None:
        before = max(self.p, SMALLEST_P)
        self.p = best_response(j.tolist(), before)
        if self.options.get("probe") == "silence":
            self.p = min(self.p, max(_TRUST * before, 0.25 / self._cell_size))
        self._step = math.log(self.p / before)
        self._answered = True

    def regret(self) -> float:
        """A log p that is off by e costs e²/2, and a step is the difference of two such errors."""
        return self._step**2 / 4
