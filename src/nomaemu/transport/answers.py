"""Checks an answer from another process before the compiled loops, which trust it, index by it."""

import math
import operator

import numpy as np

from nomaemu.protocol import messages as m
from nomaemu.protocol.codec import ProtocolError

_MOST_LISTED = 1 << 27
_FEW = 32
"""Python goes through a shorter array in less time than a call to NumPy takes."""


def _rise_within(offsets: m.U32, slots: int) -> bool:
    if len(offsets) < _FEW:
        values = [*offsets.tolist(), slots]
        return all(map(operator.lt, values, values[1:]))
    return int(offsets[-1]) < slots and bool((offsets[1:] > offsets[:-1]).all())


class AnswerChecker:
    """It remembers the little of earlier messages that a later answer must agree with."""

    def __init__(self, devices: int, sic_depth: int, channels: int = 1) -> None:
        self._channels = channels
        self._devices, self._outcomes = devices, min(sic_depth, devices) + 2
        self._window = range(0)
        self._assigned = 0
        self._rated = False

    def check(self, request: m.Message, answer: m.Message) -> None:
        kind = m.VARIANTS.get(type(answer), type(answer))
        if kind is not m.ANSWERS[type(request)] or not self._fits(request, answer):
            raise ProtocolError(
                f"its {type(answer).__name__} does not answer the {type(request).__name__} it got"
            )

    def note(self, request: m.Message) -> None:
        """Takes the first of each list of requests that goes out."""
        if isinstance(request, m.Window):
            self._window = range(request.start, request.start)
        elif isinstance(request, m.Close):
            self._window = range(self._window.start, request.end)
        elif isinstance(request, m.ReceiverSetup):
            self._rated = request.hears_any
        elif isinstance(request, m.ControllerSetup):
            self._assigned = len(request.devices)

    def _fits(self, request: m.Message, answer: m.Message) -> bool:
        if isinstance(answer, m.Attempts) and isinstance(request, m.Poll):
            return self._are_attempts(request, answer)
        if isinstance(answer, m.Decodes):
            return self._are_decodes(answer)
        if isinstance(answer, m.Ledger) and isinstance(request, m.Tally):
            return self._is_ledger(answer, request)
        if isinstance(answer, m.Sighting) and isinstance(request, m.Glance):
            within = (answer.firsts >= request.start) & (answer.firsts < request.end)
            return len(answer.firsts) == len(answer.waited) and bool(within.all())
        if isinstance(answer, m.Transmissions) and isinstance(request, m.Poll):
            timely = answer.start == request.start and request.end <= answer.next_slot <= m.NEVER
            return timely and _rise_within(answer.offsets, request.end - request.start)
        if isinstance(answer, m.Status):
            return 0 <= answer.p <= 1 and getattr(request, "slot", 0) <= answer.next_slot <= m.NEVER
        if isinstance(answer, m.Reading):
            known = (answer.devices < self._devices).all()
            return len(answer.devices) == len(answer.decoded) and bool(known)
        if isinstance(answer, m.Report):
            return self._is_sound(answer)
        if isinstance(answer, m.Broadcast):
            even = len(answer.offsets) == len(answer.y) and bool(np.isfinite(answer.y).all())
            counted = 0 <= answer.unheard <= answer.served <= self._devices
            return even and counted and _rise_within(answer.offsets, len(self._window))
        if isinstance(answer, m.PowerSums) and isinstance(request, m.Compare):
            return len(answer.sums) == request.order and bool(np.isfinite(answer.sums).all())
        if isinstance(answer, m.Levels):
            return self._are_levels(answer)
        if isinstance(answer, m.Assignment):
            return len(answer.p) == self._assigned and bool(
                ((answer.p >= 0) & (answer.p <= 1)).all()
            )
        return False

    def _are_levels(self, levels: m.Levels) -> bool:
        return (
            len(levels.busy) == len(levels.power_mw)
            and len(levels.slots) == len(levels.senders)
            and bool(np.isfinite(levels.power_mw).all())
            and bool((np.concatenate((levels.served, levels.senders)) < self._devices).all())
        )

    def _are_decodes(self, decodes: m.Decodes) -> bool:
        count = len(decodes.slots)
        if isinstance(decodes, m.Announcement) and len(decodes.busy) != len(decodes.codes):
            return False
        if len(decodes.senders) != count or len(decodes.rates) != count * self._rated:
            return False
        if self._rated and not np.isfinite(decodes.rates).all():
            return False
        return not count or (
            decodes.slots.item(decodes.slots.argmin()) >= self._window.start
            and decodes.senders.item(decodes.senders.argmax()) < self._devices
        )

    def _are_attempts(self, wake: m.Poll, answer: m.Attempts) -> bool:
        count = len(answer.offsets)
        soonest = wake.start + 1 if isinstance(wake, m.SlottedWake) else wake.end
        if count:
            soonest = answer.start + answer.offsets.item(-1) + 1
        return (
            wake.start <= answer.start <= wake.end
            and soonest <= answer.next_slot <= m.NEVER
            and _rise_within(answer.offsets, wake.end - answer.start)
            and len(answer.channels) == len(answer.gains) in (0, count)
            and all(-1 <= channel < self._channels for channel in answer.channels)
            and all(0 < gain <= 1 for gain in answer.gains)
        )

    def _is_ledger(self, ledger: m.Ledger, tally: m.Tally) -> bool:
        slots = tally.end - tally.start
        counts = ledger.offered, ledger.overflowed, ledger.cleared, ledger.queued, *ledger.counts
        return (
            len(ledger.firsts) == len(ledger.waited)
            and _rise_within(ledger.firsts, slots)
            and bool(((ledger.waited >= 0) & (ledger.waited <= tally.end)).all())
            and all(0 <= count < m.NEVER for count in counts)
            and max(ledger.overflowed, ledger.queued) <= _MOST_LISTED
            and (ledger.repeats is None or _rise_within(ledger.repeats, slots))
            and (ledger.refused is None or len(ledger.refused) == ledger.overflowed)
            and (ledger.kept is None or len(ledger.kept) <= ledger.queued)
            and 0 <= ledger.busy <= slots
            and len(ledger.powers_dbm) == len(ledger.counts)
            and all(map(math.isfinite, ledger.powers_dbm))
        )

    def _is_sound(self, report: m.Report) -> bool:
        columns = (report.decoded, report.rate_sum, report.rate_squares)
        return (
            (report.start, report.end) == (self._window.start, self._window.stop)
            and len(report.outcomes) == self._outcomes
            and all(len(column) == len(report.devices) for column in columns)
            and bool((report.devices < self._devices).all())
            and math.isfinite(report.rate_sum.sum() + report.rate_squares.sum())
        )
