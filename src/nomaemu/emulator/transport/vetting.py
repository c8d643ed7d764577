"""Checks an answer from another process before the compiled loops, which trust it, index by it."""

import numpy as np

from nomaemu.protocol import messages as m
from nomaemu.protocol.codec import ProtocolError


class Vetting:
    def __init__(self, devices: int) -> None:
        self._devices = devices

    def check(self, request: m.Message, answer: m.Message) -> None:
        if type(answer) is not m.ANSWERS[type(request)] or not self._fits(request, answer):
            raise ProtocolError(
                f"its {type(answer).__name__} does not answer the {type(request).__name__} it got"
            )

    def _fits(self, request: m.Message, answer: m.Message) -> bool:
        if isinstance(answer, m.Transmissions) and isinstance(request, m.Poll):
            offsets = answer.offsets
            inside = not len(offsets) or int(offsets[-1]) < request.end - request.start
            rising = len(offsets) < 2 or bool((offsets[1:] > offsets[:-1]).all())
            later = request.end <= answer.next_slot <= m.NEVER
            return inside and rising and later and answer.start == request.start
        if isinstance(answer, m.Status):
            return 0 <= answer.p <= 1 and getattr(request, "slot", 0) <= answer.next_slot <= m.NEVER
        if isinstance(answer, m.Report):
            columns = (answer.decoded, answer.rate_sum, answer.rate_squares)
            even = all(len(column) == len(answer.devices) for column in columns)
            return even and bool(np.all(answer.devices < self._devices))
        if isinstance(answer, m.Broadcast):
            return len(answer.offsets) == len(answer.y)
        if isinstance(answer, m.PowerSums) and isinstance(request, m.Compare):
            return len(answer.sums) == request.order
        return True
