"""What a lost node does to the network: a lost device has left, and a lost station has failed."""

import numpy as np

from nomaemu.protocol.messages import I64
from nomaemu.results.run_log import RunLog
from nomaemu.scenarios.links.topology import Topology
from nomaemu.transport.base import NodeFailure, Transport


class LostNodes:
    def __init__(self, topology: Topology, transport: Transport, run_log: RunLog) -> None:
        self._topology, self._transport, self._run_log = topology, transport, run_log
        self._gone = np.zeros(len(transport.roster), bool)
        devices, stations = len(topology.devices), len(topology.stations)
        self._devices, self._stations = self._gone[:devices], self._gone[devices:][:stations]

    def take_out(self, slot: int) -> I64:
        """Records the nodes that the transport has given up. Returns every lost device."""
        transport = self._transport
        for node, reason in transport.lost:
            self._gone[node] = True
            self._run_log.lost.append(transport.roster.name(node))
            self._run_log.events.append((slot, reason))
        transport.lost.clear()
        self.keep_out()
        if self._devices.all() or self._stations.all():
            raise NodeFailure(f"{reason}, and no other node of its role is left")
        return np.flatnonzero(self._devices)

    def keep_out(self) -> None:
        """No event brings a lost node back."""
        self._topology.present &= ~self._devices
        if (self._topology.working & self._stations).any():
            self._topology.switch_stations(np.flatnonzero(self._stations), working=False)
