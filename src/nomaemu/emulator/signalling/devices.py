"""Gives devices their inputs, and keeps what each last said of itself."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from nomaemu.emulator.medium import Medium
from nomaemu.emulator.radio.overhearing import Overheard
from nomaemu.protocol import messages as m
from nomaemu.scenarios.activity.traffic import Load
from nomaemu.transport.base import Requests, Transport


class DeviceStates:
    """A `protocol` chooses its own slots, and a device that `listens` never stops learning."""

    def __init__(
        self, load: Load, follows_events: NDArray[np.bool_], transport: Transport, medium: Medium
    ) -> None:
        """A policy that `follows_events` goes on learning through the evaluation."""
        self._load, self._transport, self._medium = load, transport, medium
        self.p = np.zeros(len(transport.roster.devices))
        self.regret = np.zeros(len(self.p))
        self.protocol = np.zeros(len(self.p), bool)
        self.listens = np.zeros(len(self.p), bool)
        self._follows_events = follows_events

    def tell(self, requests: Requests, fence: int = m.NEVER) -> None:
        """Each device answers with the state that it is in afterwards."""
        answers = self._transport.exchange(requests, m.Status)
        devices = np.array([device for device, _ in answers], np.int64)
        self.p[devices] = [status.p for _, status in answers]
        self.regret[devices] = [status.regret for _, status in answers]
        if requests and isinstance(requests[0][1], m.Link):
            for device, status in answers:
                if isinstance(status, m.QueueStatus):
                    follows = self._follows_events[device] and not status.protocol
                    self.protocol[device] = status.protocol
                    self.listens[device] = status.listens or follows
                    self._medium.acks.enrol(device)
        next_slots = np.array([status.next_slot for _, status in answers], np.int64)
        moved = bool(requests) and isinstance(requests[0][1], m.Update)
        self._medium.restart(devices, next_slots, None if moved else self.load(), fence)

    def update(
        self, slot: int, devices: m.I64, loss_db: m.F64, packets: Mapping[int, m.I64] | None = None
    ) -> None:
        """A device without a queue has nothing to catch up on, and no use for its loss.

        `packets` has the slots of new ones for each of the devices.
        """
        acks = self._medium.acks
        acks.collect()
        acks.tell_news(devices, slot)
        recent = acks.take_recent(devices)
        requests: list[tuple[int, m.Update]] = []
        for device, loss in zip(devices.tolist(), loss_db.tolist(), strict=True):
            if acks.has_queue[device]:
                told = slot, recent.get(device, []), round(loss, 6)
                update = m.Packets(*told, packets[device]) if packets else m.Update(*told)
                requests.append((device, update))
        if requests:
            self.tell(requests)

    def tune(self, devices: m.I64, stations: m.I64, slot: int) -> None:
        if announcer := self._medium.acks.announcer:
            announcer.tune(devices, stations, slot)

    def feed(self, heard: Overheard, slot: int, devices: m.I64, on_air: NDArray[np.bool_]) -> None:
        """Gives them a window's feedback: in one call, where the compiled loop can."""
        loop = self._medium.loop
        if loop and slot == heard.end and not self._transport.trace.records(m.Feedback):
            for learners in loop.residents.learners:
                devices = learners.learn(heard, devices, on_air, self.p, self.regret)
        self.tell(heard.messages(slot, devices))

    def load(self) -> float:
        """About how many transmissions, or packets, a slot must be made room for."""
        if not self._medium.acks.any_queue:
            return float(self.p.sum())
        load = self._load
        chances = np.where(self.protocol, np.maximum(self.p, 0.05), self.p)
        return float(np.where(load.saturated, chances, load.rate).sum())

    def mean_regret(self, served: NDArray[np.bool_]) -> float:
        return float(self.regret[served].mean()) if served.any() else np.inf

    def silence(self, devices: m.I64) -> None:
        """For devices that are lost, and so cannot be told."""
        self.p[devices] = 0.0
        self._medium.restart(devices, np.full(len(devices), m.NEVER), self.load())
