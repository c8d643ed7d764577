"""The devices whose queues run in the loop. Their policies stay in Python, and get their inputs."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nomaemu.agents.arrivals import Arrivals
from nomaemu.agents.books import Books
from nomaemu.agents.choices import BadChoice
from nomaemu.agents.device import Device
from nomaemu.agents.policies.with_traffic import QueuedBestResponse, yielding_of
from nomaemu.agents.policy import Policy
from nomaemu.agents.protocol import Protocol
from nomaemu.agents.protocols.persistent import WAITS, Persistent
from nomaemu.agents.queue import Queue
from nomaemu.emulator.loop.engine import Earpiece, Engine, Supply
from nomaemu.emulator.loop.groups import Sending
from nomaemu.emulator.loop.hooks import Hooks
from nomaemu.emulator.loop.learners import Learners
from nomaemu.emulator.loop.protocols import compile_protocol
from nomaemu.emulator.loop.shadow import Shadow
from nomaemu.kernels.records import Many
from nomaemu.kernels.streams import stream_words
from nomaemu.kernels.strict import LINE_FIELD, LINES, quote
from nomaemu.kernels.tables import Misfit, Table, entry, layout_of
from nomaemu.protocol import messages as m
from nomaemu.protocol.faults import NodeError
from nomaemu.transport.base import InlineTransport

_SUPPLIED_PACKETS, _SUPPLIED_PER_DEVICE = 1 << 20, 128


class Group:
    """The records of the residents that run one protocol with one set of options."""

    def __init__(self, sending: Sending) -> None:
        self.members, self.compiled = (
            sending.members,
            compile_protocol(sending.protocol, sending.options),
        )
        self.records = Table(self.compiled.layout, len(self.members))
        self.lists = [
            name for name, kind in self.compiled.layout.fields.items() if isinstance(kind, Many)
        ]
        self.shadow = Shadow(self.compiled.layout) if self.compiled.checked else None
        self.learners: Learners | None = None


class Residents:
    """It holds every resident's queue, and keeps each supplied with arrivals."""

    def __init__(self, rates: m.F64, slots: int, seed: int, news: Table) -> None:
        """Each device has so many packets a slot, in a run of about so many `slots`."""
        self.news, count = news, len(rates)
        self.queues, self.engine = Table(layout_of(Queue), count), Table(layout_of(Engine))
        self.groups: list[Group] = []
        self.learners: list[Learners] = []
        self._shadows: list[Shadow] = []
        self._seed = seed
        self.mask, self.numbers = np.zeros(count, bool), np.empty(0, np.int64)
        self._arrivals: dict[int, tuple[Arrivals, m.I64]] = {}
        self._last_supplied, self._supplied_to = np.full(count, m.NEVER), -1
        room = max(_SUPPLIED_PACKETS, _SUPPLIED_PER_DEVICE * count)
        self._span = int(min(room / max(rates.sum(), 1e-9), slots)) + 1

    def move_in(
        self,
        transport: InlineTransport,
        sending: Sequence[Sending],
        ledger: Callable[[int], m.Ledger],
    ) -> None:
        """These devices are not set up yet. When they are, their queues will be here."""
        self._transport, self.ledger = transport, ledger
        restart = entry(Engine.restart, Engine, "int64", "int64", "boolean", "boolean")
        self.restart = functools.partial(restart, self.engine.address())
        self.catch_up = entry(Engine.catch_up, Engine, "int64", "int64")
        self.take_backlog = entry(Books.take_backlog, Queue)
        for each in sending:
            self.groups.append(group := Group(each))
            if each.policy is QueuedBestResponse:
                group.learners = Learners(each.members, group.records, self.engine, self._seed)
                self.learners.append(group.learners)
            make = functools.partial(_make_sender, self, group)
            for number in each.members.tolist():
                self._device(number).make_sender = make
            self.mask[each.members] = True
        self.numbers = np.flatnonzero(self.mask)
        self._shadows = [group.shadow for group in self.groups if group.shadow]

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Calls compiled code that calls protocols. If one is at fault, the run fails."""
        try:
            answer = function(*arguments)
        except Exception as error:
            raise self._failure(self.engine.rows["current"].item(), error, compiled=True) from None
        for shadow in self._shadows:
            try:
                shadow.check()
            except (Exception, SystemExit) as error:
                raise self._failure(shadow.device, error, compiled=False) from None
        return answer

    def _failure(self, number: int, error: BaseException, *, compiled: bool) -> Exception:
        group = next(group for group in self.groups if number in group.members)
        if compiled and group.shadow and not isinstance(error, BadChoice):
            line = group.records.rows[LINE_FIELD][group.members.searchsorted(number)]
            error = NodeError(
                f"its compiled protocol raised an exception:\n{quote(*LINES[line])}\n"
                f"{type(error).__name__}: {error}"
            )
        return self._transport.failure(number, self._device(number).explain(error))

    def _device(self, number: int) -> Device:
        device = self._transport.nodes[number]
        assert isinstance(device, Device)
        return device

    def enter(
        self,
        number: int,
        traffic: m.TrafficSetup,
        seed: int,
        protocol: Protocol,
        group: Group,
        row: int,
    ) -> None:
        arrivals = Arrivals(traffic, seed, number)
        supply = Supply(np.array([arrivals.next_slot]))
        self._arrivals[number] = arrivals, supply.slots
        self._last_supplied[number] = arrivals.next_slot
        queue = Queue(traffic, protocol, supply)  # type: ignore[arg-type]
        queue.protocol = Hooks(group.compiled.code, group.records.address(row))  # type: ignore[assignment]
        queue.news = Earpiece(self.news, number)  # type: ignore[assignment]
        queue.promises &= group.compiled.checked  # The loop has no use for them, but to check them.
        self.queues.store(queue, number)

    def supply(self, now: int, end: int) -> int:
        """Returns how far towards `end` each queue has its arrivals, and then one more."""
        if now >= self._supplied_to:
            self._supplied_to = now + self._span
            self._refill(self._supplied_to)
        return min(end, self._supplied_to)

    def _refill(self, last: int) -> None:
        supplies = self.queues.rows["arrivals"]
        needy = np.flatnonzero(self._last_supplied <= last)
        for number, (_, taken, refused) in zip(
            needy.tolist(), supplies[needy].tolist(), strict=True
        ):
            arrivals, slots = self._arrivals[number]
            more = arrivals.take(last + 1)[1:], [arrivals.next_slot]
            slots = np.concatenate((slots[:refused], slots[taken:], *more))
            self._arrivals[number] = arrivals, slots
            self._last_supplied[number] = arrivals.next_slot
            supplies[number] = (slots.ctypes.data, len(slots)), refused, refused

    def _unadmitted(self, number: int) -> m.I64:
        """The arrivals that a queue has been supplied with, and has not taken in yet."""
        rows, slots = self.queues.rows, self._arrivals[number][1]
        return np.concatenate(
            ([rows["coming"][number]], slots[rows["arrivals"]["taken"][number] :])
        )

    def add_packets(self, number: int, packets: m.I64) -> None:
        rows, (arrivals, slots) = self.queues.rows, self._arrivals[number]
        arrivals.add(self._unadmitted(number)[:-1])  # The source has kept the last one.
        arrivals.add(packets)
        refused = rows["arrivals"]["refused"][number]
        due = arrivals.take(self._supplied_to + 1)
        slots = np.concatenate((slots[:refused], due, [arrivals.next_slot]))
        self._arrivals[number] = arrivals, slots
        self._last_supplied[number] = arrivals.next_slot
        rows["coming"][number] = slots[refused]
        rows["arrivals"][number] = (slots.ctypes.data, len(slots)), refused + 1, refused

    def offered_by(self, slot: int) -> m.I64:
        """How many packets each has had from the last tally up to this slot."""
        rows = self.queues.rows
        offered: m.I64 = rows["offered"].copy()
        for number in np.flatnonzero(
            self.mask & rows["present"] & (rows["coming"] < slot)
        ).tolist():
            offered[number] += self._unadmitted(number).searchsorted(slot)
        return offered[self.numbers]


class _Resident:
    """A device's sender, whose queue is a record. It is never woken."""

    def __init__(self, residents: Residents, group: Group, setup: m.DeviceSetup) -> None:
        self._residents, self._group, self._number = residents, group, setup.number
        self._row = int(group.members.searchsorted(setup.number))
        self._queue, self._present = residents.queues.address(setup.number), False

    def take_backlog(self) -> float:
        backlog: float = self._residents.take_backlog(self._queue)
        return backlog

    def wake(self, wake: m.Wake) -> m.Attempts:
        raise NodeError("a device in the compiled loop cannot take a Wake message")

    def tally(self, tally: m.Tally) -> m.Ledger:
        return self._residents.ledger(self._number)

    def update(self, update: m.Update) -> None:
        residents = self._residents
        residents.supply(update.slot, update.slot)
        residents.call(residents.catch_up, residents.engine.address(), self._number, update.slot)
        if isinstance(update, m.Packets):
            residents.add_packets(self._number, update.slots)


class _PersistentResident(_Resident):
    def __init__(
        self,
        residents: Residents,
        group: Group,
        traffic: m.TrafficSetup,
        setup: m.DeviceSetup,
        policy: Policy,
    ) -> None:
        super().__init__(residents, group, setup)
        protocol, self._seed, self._policy = Persistent(), setup.seed, policy
        group.records.store(protocol, self._row)
        residents.enter(setup.number, traffic, setup.seed, protocol, group, self._row)
        self._record = group.records.address(self._row)
        kinds = "float64", "float64", "float64", "uint64", "uint64"
        self._take_up = entry(Persistent.restart, group.compiled.layout.type, *kinds)

    def pause(self) -> None:
        if learners := self._group.learners:
            learners.bring_back(self._row)

    def restart(self, slot: int, p: float, link: m.Link | None) -> int:
        if link:
            self._present = link.present
        _, ready = self._residents.restart(self._number, slot, self._present, True)
        low, high = stream_words(self._seed, WAITS, self._number, slot)
        wait = self._take_up(self._record, p, *yielding_of(self._policy), low, high)
        return int(min(ready + wait, m.NEVER))


class _ProtocolResident(_Resident):
    """Around each input, the protocol's state is copied from its record and back."""

    def __init__(
        self,
        residents: Residents,
        group: Group,
        traffic: m.TrafficSetup,
        setup: m.DeviceSetup,
        protocol: Protocol,
    ) -> None:
        super().__init__(residents, group, setup)
        self._protocol, self._started = protocol, False
        residents.enter(setup.number, traffic, setup.seed, protocol, group, self._row)

    def pause(self) -> None:
        protocol = self._protocol
        if self._started:
            self._group.records.load(protocol, self._row)
        shown = self._residents.queues.rows["protocol"].item(self._number)
        protocol.queue, protocol.failures, protocol.age = shown[2:]

    def restart(self, slot: int, p: float, link: m.Link | None) -> int:
        if link:
            self._present = link.present
            self._started |= link.present
        if self._started:
            self._store()
        earliest: int = self._residents.restart(
            self._number, slot, self._present, link is not None
        )[0]
        return earliest

    def _store(self) -> None:
        group, protocol = self._group, self._protocol
        try:
            if group.shadow:
                group.shadow.follow(self._number, protocol)
            group.records.store(protocol, self._row)
        except (Misfit, AttributeError) as error:
            raise NodeError(
                f"{type(protocol).__name__} says compiled=True, but {error}. Declare the attribute "
                "as what it holds, and give it a value in the class or in start()."
            ) from None
        for name in group.lists:  # The record has them, and they would double a city's memory.
            if isinstance(vars(protocol).get(name), list):
                delattr(protocol, name)


def _make_sender(
    residents: Residents,
    group: Group,
    traffic: m.TrafficSetup,
    setup: m.DeviceSetup,
    policy: Policy,
) -> _PersistentResident | _ProtocolResident:
    if isinstance(policy, Protocol):
        return _ProtocolResident(residents, group, traffic, setup, policy)
    if group.learners and isinstance(policy, QueuedBestResponse):
        group.learners.policies[int(group.members.searchsorted(setup.number))] = policy
    return _PersistentResident(residents, group, traffic, setup, policy)
