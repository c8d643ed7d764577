"""A window costs messages to every device, so one in which little was sent runs on."""

from collections.abc import Callable, Mapping

import numpy as np

from nomaemu.agents.arrivals import Arrivals
from nomaemu.emulator.medium import Medium
from nomaemu.emulator.signalling.devices import DeviceStates
from nomaemu.protocol.messages import I64, NEVER


class Stretching:
    """A window grows by its own length, so it ends where one of the short ones would have."""

    def __init__(
        self,
        enough: int,
        arrivals_of: Callable[[int], Arrivals],
        medium: Medium,
        devices: DeviceStates,
    ) -> None:
        """It runs on until it holds `enough` attempts."""
        self._enough, self._arrivals_of = enough, arrivals_of
        self._medium, self._devices = medium, devices
        self._arrivals: dict[int, Arrivals] = {}
        self._start = self._slots = self._last = self._sent = 0
        self._slow: I64 = np.empty(0, np.int64)

    def begin(self, start: int, slots: int, room: int, listeners: I64, waiting: I64) -> None:
        """The window has `slots`, and at most `room`. Each device has `waiting` packets."""
        self._start, self._slots, self._last = start, slots, start + slots
        if not self._enough or room <= slots:
            return
        self._sent = int(self._medium.sent.sum())
        # These may not send until they have had feedback, so they get it when they have a packet.
        devices = self._devices
        self._slow = slow = listeners[
            devices.protocol[listeners] | (devices.p[listeners] * slots < 1)
        ]
        if not waiting[slow].any():
            first = min((self._next_arrival(n, start) for n in slow.tolist()), default=NEVER)
            self._last = min(self.end_after(first), start + room)

    def expect(self, now: int, packets: Mapping[int, I64]) -> None:
        """These devices have been given packets from outside, which arrive in these slots."""
        if not self._enough:
            return
        for device, slots in packets.items():
            self._next_arrival(device, now)
            self._arrivals[device].add(slots)
        for device in np.intersect1d(self._slow, list(packets)).tolist():
            self._last = min(self._last, self.end_after(packets[device].item(0)))

    def may_go_on(self, now: int) -> bool:
        return now < self._last

    def further(self, now: int, next_happening: float) -> int:
        """The medium is at `now`. Returns the slots until the window may next end, or 0 if it does.

        It skips only what is idle, and so ends in the same slot in every launch mode.
        """
        if self._medium.sent.sum() - self._sent >= self._enough:
            return 0
        busy = max(int(min(self._medium.next_busy(), next_happening - 1)), now)
        return min(self.end_after(busy), self._last) - now

    def end_after(self, slot: int) -> int:
        """The first slot after this one in which the window may end."""
        return slot + self._slots - (slot - self._start) % self._slots

    def _next_arrival(self, device: int, slot: int) -> int:
        if device not in self._arrivals:
            self._arrivals[device] = self._arrivals_of(device)
        self._arrivals[device].take(slot)
        return self._arrivals[device].next_slot
