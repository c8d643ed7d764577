"""The device: a policy, a transmitter, and nothing else but what it is sent."""

import math
import numbers

import numpy as np

from nomaemu.agents.catalogue import blame_policy, policy_class
from nomaemu.agents.policy import Policy
from nomaemu.agents.transmitter import Transmitter
from nomaemu.protocol import messages as m
from nomaemu.protocol.faults import NodeError

_Input = m.Link | m.Feedback | m.Timeout | m.Probe | m.Aggregate | m.Assign | m.Commit


class Device:
    _policy: Policy
    _transmitter: Transmitter

    def __init__(self) -> None:
        self._on_air = False
        self._probed_at = 1.0
        self._probe = 0.0
        self._probe_end = 0

    def handle(self, message: m.Message) -> m.Message | None:
        if isinstance(message, m.Poll):
            offsets = self._transmitter.take(message.start, message.end)
            return m.Transmissions(message.start, offsets, self._transmitter.next_slot)
        try:
            if isinstance(message, m.DeviceSetup):
                self._transmitter = Transmitter(message.seed, message.number)
                self._policy = policy_class(message.algorithm, message.source)(message)
                self._policy.start()
                return None
            if isinstance(message, _Input):
                return self._decide(message)
        except NodeError:
            raise
        except (Exception, SystemExit) as error:
            raise blame_policy(error) from None
        raise NodeError(f"a device cannot take a {type(message).__name__} message")

    def _decide(self, message: _Input) -> m.Status:
        policy = self._policy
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
                self._on_air = message.present and (message.in_range or not policy.learns)
                policy.attach(message)
            case m.Timeout():
                policy.miss()
            case m.Commit():
                policy.commit()
        p, regret = policy.p, float(policy.regret())
        if not (type(p) is float or isinstance(p, numbers.Real)) or not 0 <= p <= 1:
            raise NodeError(
                f"{type(policy).__name__} set p = {p!r} after a {type(message).__name__} message; "
                "p must be a number from 0 to 1"
            )
        sending = self._probe if message.slot < self._probe_end else p
        if not self._on_air:
            p = sending = regret = 0.0
        self._transmitter.restart(message.slot, float(sending))
        return m.Status(
            float(p), self._transmitter.next_slot, math.inf if math.isnan(regret) else regret
        )
