"""Which devices the loop can run, and with which compiled protocol."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from nomaemu.agents.catalogue import policy_class
from nomaemu.agents.device import is_persistent
from nomaemu.agents.protocol import Protocol, is_compiled
from nomaemu.agents.protocols.persistent import Persistent
from nomaemu.emulator.setup import policy_of, traffic_of
from nomaemu.protocol.messages import I64, Node
from nomaemu.scenarios.plan import Plan


class Sending(NamedTuple):
    """The `members` of one cohort, and the protocol that makes their attempts one at a time."""

    members: I64
    protocol: type[Protocol]
    options: Mapping[str, Any]
    policy: type

    @property
    def compiled(self) -> bool:
        return is_compiled(self.protocol)


def sending_by_cohort(plan: Plan, nodes: Sequence[Node] = ()) -> list[Sending]:
    """It leaves out those that await no outcome, and so announce many attempts at once."""
    found = []
    for index in range(len(plan.population.cohorts)):
        if not len(members := np.flatnonzero(plan.population.cohort == index)):
            continue
        algorithm, options, source = policy_of(plan, index)
        stand_in = getattr(nodes[members[0]], "stand_in", None) if nodes else None
        try:
            policy: type = stand_in or policy_class(algorithm, source)
        except (Exception, SystemExit):
            continue  # Its devices will say what is wrong, or are on a host that can load it.
        if issubclass(policy, Protocol):
            found.append(Sending(members, policy, options, policy))
        elif is_persistent(traffic_of(plan, int(members[0]))):
            found.append(Sending(members, Persistent, {}, policy))
    return found
