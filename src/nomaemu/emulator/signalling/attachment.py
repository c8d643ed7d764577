"""Tells devices and stations who belongs to whom, whenever the topology has changed."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from nomaemu.emulator.signalling.devices import DeviceStates
from nomaemu.protocol import messages as m
from nomaemu.scenarios.activity.population import Population
from nomaemu.scenarios.links.topology import Topology
from nomaemu.transport.base import Transport

_PRESENT, _IN_RANGE, _CELL = range(3)


class Attachment:
    def __init__(
        self,
        population: Population,
        topology: Topology,
        transport: Transport,
        devices: DeviceStates,
    ) -> None:
        self._population, count = population, len(devices.p)
        self.topology, self._transport, self._devices = topology, transport, devices
        self._links = np.full((3, count), -2)
        self._beacons = np.full((3, count), -1.0)
        """The loss, the place and the number of places that each device was last told."""
        self._steady_since = np.zeros(count, np.int64)
        algorithms = [cohort.algorithm for cohort in population.cohorts]
        self._algorithm = np.array(list(map(algorithms.index, algorithms)))[population.cohort]
        self._needs_loss = population.users_or("power-levels")
        self._needs_place = population.users_or("aloha-q", "tdma")
        self.revision = 0
        """Rises whenever a device attaches anew or a node is lost."""

    @property
    def cells(self) -> m.I64:
        """Each device's station, as the stations were last told."""
        cells: m.I64 = self._links[_CELL]
        return cells

    def after_step(self, devices: m.I64) -> tuple[m.I64, m.I64]:
        """Of devices that have moved, those whose link is another, and those that use its loss."""
        topology, links = self.topology, self._links
        devices = devices[topology.present[devices]]
        changed = links[_CELL, devices] != topology.serving[devices]
        changed |= links[_IN_RANGE, devices] != topology.in_range[devices]
        return devices[changed], devices[self._needs_loss[devices] & ~changed]

    def tell_loss(self, slot: int, devices: m.I64) -> None:
        """Brings only these devices' queues up to the slot, so that they can take an input."""
        self._devices.update(slot, devices, self._loss_db(devices))

    def give(self, slot: int, packets: Mapping[int, m.I64]) -> None:
        """The same for devices that get packets from outside, in these slots."""
        devices = np.array(list(packets), np.int64)
        self._devices.update(slot, devices, self._loss_db(devices), packets)

    def _loss_db(self, devices: m.I64) -> m.F64:
        return self._population.tx_power_dbm[devices] - self.topology.own_dbm(devices)

    def update(self, slot: int, *, on_track: bool = False) -> None:
        """Tells the devices whose link has changed, and the stations on either side of it.

        A step `on_track` follows no tally, and disturbs only the devices that must know of it.
        """
        topology = self.topology
        links = np.array([topology.present, topology.in_range, topology.serving], np.int64)
        links[_IN_RANGE:, ~topology.present] = -1
        differs = (links != self._links).any(axis=0)
        beacons = self._new_beacons(links[_CELL], differs if on_track else None)
        differs[[device for device, _ in beacons]] = True
        if not len(changed := np.flatnonzero(differs)):
            return
        if on_track:
            self.tell_loss(slot, changed)
        self._transport.post_all(beacons)
        served = topology.served
        touched = np.union1d(links[_CELL, changed], self._links[_CELL, changed])
        sizes = np.bincount(topology.serving[served], minlength=len(topology.stations))
        self._steady_since[links[_PRESENT] != self._links[_PRESENT]] = slot
        self._links = links
        self.tell_cells(touched, served)
        self.revision += 1
        self._devices.tune(changed, np.where(served, topology.serving, -1)[changed], slot)
        self._devices.tell(
            [
                (device, m.Link(slot, on > 0, heard > 0, int(sizes[cell]) if cell >= 0 else 0))
                for device, (on, heard, cell) in zip(
                    changed.tolist(), links.T[changed].tolist(), strict=True
                )
            ]
        )

    def tell_cells(self, stations: m.I64, counted: NDArray[np.bool_]) -> None:
        """Tells these stations who their devices are, and which of those are to be `counted`."""
        numbers = self._transport.roster.numbers("basestation")
        near = np.flatnonzero(np.isin(self.cells, stations))
        order = near[np.argsort(self.cells[near], kind="stable")]
        edges = np.searchsorted(self.cells[order], np.arange(len(numbers) + 1))
        cells = []
        for station in stations[stations >= 0].tolist():
            members = order[edges[station] : edges[station + 1]].astype(np.uint32)
            cells.append((numbers[station], m.Cell(members, members[counted[members]])))
        self._transport.post_all(cells)

    def _new_beacons(
        self, cells: m.I64, handed_over: NDArray[np.bool_] | None
    ) -> list[tuple[int, m.Beacon]]:
        wanting = self._devices.protocol if self.revision else self._population.maybe_protocols
        wanting = wanting & (cells >= 0)
        self._beacons[:, ~wanting] = -1
        devices = np.flatnonzero(wanting)
        kin = cells[devices] * len(self._population.cohorts) + self._algorithm[devices]
        order = np.argsort(kin, kind="stable")
        devices, kin = devices[order], kin[order]
        firsts = kin.searchsorted(kin)
        places = np.arange(len(kin)) - firsts, kin.searchsorted(kin, "right") - firsts
        beacons = np.array([self._loss_db(devices), *places])
        differs = beacons != self._beacons[:, devices]
        told = differs.any(axis=0)
        if handed_over is not None:
            told = handed_over[devices] | (self._needs_place[devices] & differs[1:].any(axis=0))
        self._beacons[:, devices[told]] = beacons[:, told]
        devices = np.sort(devices[told])
        return [
            (device, m.Beacon(round(loss, 6), int(place), int(count)))
            for device, (loss, place, count) in zip(
                devices.tolist(), self._beacons.T[devices].tolist(), strict=True
            )
        ]

    def present_throughout(self, start: int) -> NDArray[np.bool_]:
        return self.topology.present & (self._steady_since <= start)
