"""A group of devices that the loop may run. Importing it compiles nothing."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from nomaemu.agents.protocol import Protocol, is_compiled
from nomaemu.protocol.messages import I64


class Sending(NamedTuple):
    """The `members` of one cohort, and the protocol that makes their attempts one at a time."""

    members: I64
    protocol: type[Protocol]
    options: Mapping[str, Any]
    policy: type

    @property
    def compiled(self) -> bool:
        return is_compiled(self.protocol)
