"""All that the sockets need to know of a run."""

from dataclasses import dataclass

from nomaemu.protocol.messages import Role


@dataclass(frozen=True)
class Terms:
    processes: int
    per_process: dict[Role, int]
    """How many nodes of each role share a process."""
    versions: dict[Role, int]
    """The oldest protocol version that will do for each role."""
    largest_frame: int
    """More bytes than any honest node of this run can send at once."""
    sic_depth: int
    channels: int
    deadline_s: float
    join_timeout_s: float
    on_node_loss: str
