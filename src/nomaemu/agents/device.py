"""The device: a policy, a transmitter, and nothing else but what it is sent."""

import functools
import math
import numbers
from collections.abc import Callable

import numpy as np

from nomaemu.agents.catalogue import blame_policy, policy_class
from nomaemu.agents.choices import BadChoice
from nomaemu.agents.policies.with_traffic import QueuedBestResponse
from nomaemu.agents.policy import Policy
from nomaemu.agents.protocol import Protocol
from nomaemu.agents.senders.bulk import BulkSender
from nomaemu.agents.senders.one_by_one import PersistentSender, ProtocolSender, Sender
from nomaemu.agents.senders.saturated import SaturatedSlots
from nomaemu.protocol import messages as m
from nomaemu.protocol.faults import NodeError

_Input = m.Link | m.Feedback | m.Timeout | m.Probe | m.Aggregate | m.Assign | m.Commit | m.Update
_AskedByMessage = ProtocolSender | BulkSender
MakeSender = Callable[[m.TrafficSetup, m.DeviceSetup, Policy], Sender | None]


def is_persistent(traffic: m.TrafficSetup) -> bool:
    """Whether a device that sends with a p must know each outcome before it goes on."""
    return traffic.queued and traffic.acknowledged and traffic.arrivals != "saturated"


def _own_sender(traffic: m.TrafficSetup, setup: m.DeviceSetup, policy: Policy) -> Sender | None:
    if isinstance(policy, Protocol):
        return ProtocolSender(traffic, setup, policy)
    if is_persistent(traffic):
        return PersistentSender(traffic, setup, policy)
    return BulkSender(traffic, setup) if traffic.queued else None


class Device:
    """With a queue, its `_sender` takes the place of the transmitter."""

    _policy: Policy
    _sender: Sender | None = None
    _beacon: m.Beacon | None = None

    def __init__(self, policy: type[Policy] | None = None) -> None:
        """A `policy` stands in for the algorithm that the device will be told to run."""
        self.stand_in = policy
        self.make_sender: MakeSender = _own_sender
        self._on_air = self._started = False
        self._probed_at = 1.0
        self._probe = 0.0
        self._probe_end = 0

    @functools.cached_property
    def _transmitter(self) -> SaturatedSlots:
        return SaturatedSlots(self._setup.seed, self._setup.number)

    def handle(self, message: m.Message) -> m.Message | None:
        if type(message) is m.Poll:
            offsets = self._transmitter.take(message.start, message.end)
            return m.Transmissions(message.start, offsets, self._transmitter.next_slot)
        try:
            if isinstance(message, m.Wake) and self._sender:
                return self._sender.wake(message)
            if isinstance(message, _Input):
                return self._decide(message)
            if isinstance(message, m.Tally) and self._sender:
                return self._sender.tally(message)
            if isinstance(message, m.Glance) and isinstance(self._sender, _AskedByMessage):
                return self._sender.glance(message)
            if isinstance(message, m.Heard):
                if isinstance(self._sender, ProtocolSender):  # The compiled loop has its own news.
                    self._sender.hear(message)
                return None
            if isinstance(message, m.DeviceSetup | m.TrafficSetup | m.Beacon):
                self._set_up(message)
                return None
        except (Exception, SystemExit) as error:
            raise self.explain(error) from None
        raise NodeError(f"a device cannot take a {type(message).__name__} message")

    def explain(self, error: BaseException) -> NodeError:
        if isinstance(error, BadChoice):
            return error.explained(self._policy, self._traffic)
        return error if isinstance(error, NodeError) else blame_policy(error)

    def _set_up(self, message: m.DeviceSetup | m.TrafficSetup | m.Beacon) -> None:
        if isinstance(message, m.DeviceSetup):
            self._setup = message
            make = self.stand_in or policy_class(message.algorithm, message.source)
            self._policy = policy = make(message)
            self._chooses = isinstance(policy, Protocol)
            self._listens = type(policy).learn is not Policy.learn and (
                self._chooses or isinstance(policy, QueuedBestResponse)
            )
            if not self._chooses:
                policy.start()
        elif isinstance(message, m.Beacon):
            self._beacon = message
        else:
            self._traffic = message
            if isinstance(self._policy, Protocol):
                self._policy.channels = message.channels
                self._policy.tx_power_dbm = message.tx_power_dbm
            self._sender = self.make_sender(message, self._setup, self._policy)

    def _attach(self, link: m.Link) -> None:
        policy, beacon = self._policy, self._beacon
        self._on_air = link.present and (link.in_range or not policy.learns)
        if isinstance(policy, Protocol):
            if beacon:
                policy.path_loss_db = beacon.path_loss_db
                policy.place, policy.places = beacon.place, beacon.places
                self._beacon = None
            if link.present and not self._started:
                self._started = True  # Only now does it know its radio and its cell.
                policy.start()
        if self._started or not self._chooses:
            policy.attach(link)

    def _decide(self, message: _Input) -> m.Status:
        policy, sender = self._policy, self._sender
        if sender:
            if isinstance(message, m.Update):
                sender.update(message)
            sender.pause()
            if isinstance(message, m.Feedback | m.Timeout):
                policy.backlog = sender.take_backlog()
        match message:
            case m.Feedback():
                policy.learn(message)
            case m.Probe():
                self._probe = {"always": 1.0, "usual": policy.p, "silent": 0.0}[message.mode]
                self._probe_end = message.end
                if message.mode != "silent":
                    self._probed_at = self._probe
            case m.Aggregate():
                sums = message.sums.reshape(-1, message.order).sum(axis=0)
                scale = max(self._probed_at, 1e-12) ** np.arange(1, message.order + 1)
                policy.respond(sums / scale)
            case m.Assign():
                policy.p = message.p
            case m.Link():
                self._attach(message)
            case m.Timeout():
                policy.miss()
            case m.Commit():
                policy.commit()
            case m.Update() if isinstance(policy, Protocol):
                policy.path_loss_db = message.path_loss_db
        p, regret = policy.p, float(policy.regret())
        if not (type(p) is float or isinstance(p, numbers.Real)) or not 0 <= p <= 1:
            raise NodeError(
                f"{type(policy).__name__} set p = {p!r} after a {type(message).__name__} message; "
                "p must be a number from 0 to 1"
            )
        sending = self._probe if message.slot < self._probe_end else p
        if not self._on_air:
            p = sending = regret = 0.0
        regret = math.inf if math.isnan(regret) else regret
        if sender is None:
            self._transmitter.restart(message.slot, float(sending))
            return m.Status(float(p), self._transmitter.next_slot, regret)
        link = message if isinstance(message, m.Link) else None
        next_slot = sender.restart(message.slot, float(sending), link)
        return m.QueueStatus(float(p), next_slot, regret, self._chooses, self._listens)
