"""A limit on how often something may happen."""

import time


class Allowance:
    """It allows `rate` a second on average, and `burst` at once."""

    def __init__(self, rate: float, burst: int) -> None:
        self.rate, self.burst = rate, burst
        self._left, self._at_s = float(burst), time.monotonic()

    def take(self) -> bool:
        now_s = time.monotonic()
        self._left = min(self._left + (now_s - self._at_s) * self.rate, self.burst)
        self._at_s = now_s
        if self._left < 1:
            return False
        self._left -= 1
        return True
