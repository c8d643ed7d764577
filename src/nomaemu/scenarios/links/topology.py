"""Who is where: mean received powers, association, and who is in range."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nomaemu.kernels import draws
from nomaemu.scenarios.activity.events import Change
from nomaemu.scenarios.links.neighbourhoods import (
    Neighbourhoods,
    Survey,
    choose_neighbourhoods,
    near_everywhere,
)
from nomaemu.scenarios.links.path_loss import USUAL_HEIGHTS_M, received_mw
from nomaemu.scenarios.links.radio import from_db
from nomaemu.scenarios.schema import MAX_LINKS, BaseStations, Placement, Radio
from nomaemu.scenarios.sites.places import Sites

F32 = NDArray[np.float32]
F64 = NDArray[np.float64]
I64 = NDArray[np.int64]
NO_STATION = -1
_EVERYONE = slice(None)
_CANDIDATE_STATIONS, _SURVEYED_CELLS = 16, 256
_POWER_RANGE_MW = (1e-30, 1e30)
"""Powers are float32. Outside this range a faded signal, or a sum of them, would not fit."""


@dataclass(frozen=True)
class Terrain:
    """All that decides who hears whom, as a run begins. Places are (x, y, height)."""

    radio: Radio
    seed: int
    devices: F64
    stations: F64
    tx_power_dbm: F64
    measured_mw: F64 | None
    present: NDArray[np.bool_]
    movers: I64
    """The devices that follow a track."""
    tie_margin: float


def _fading_margin(radio: Radio) -> float:
    """The fading gain that is exceeded with probability `min_decode_probability`."""
    if radio.fading == "rayleigh":
        return -math.log(radio.min_decode_probability)
    k = from_db(radio.rician_k_db)
    if radio.fading == "none" or k > 1e6:
        return 1.0
    from scipy.special import chndtrix

    return float(chndtrix(1 - radio.min_decode_probability, 2, 2 * k)) / (2 * (k + 1))


def in_space(sites: Sites, table: Placement, radio: Radio) -> F64:
    """A height comes from the site, or else from its table, or else from the path-loss model."""
    device_m, station_m = USUAL_HEIGHTS_M.get(radio.path_loss or "", (0.0, 0.0))
    unset = station_m if isinstance(table, BaseStations) else device_m
    if table.height_m is not None:
        unset = table.height_m
    heights = np.full(len(sites), np.nan) if sites.height_m is None else sites.height_m
    return np.column_stack((sites.xy, np.nan_to_num(heights, nan=unset)))


def _in_float32(power: F64) -> F64:
    low, high = _POWER_RANGE_MW
    return np.where(power < low, 0.0, np.minimum(power, high))


class Topology:
    """`serving[i]` is device i's station, and `own_mw[i]` its mean power there.

    `mean_mw[m, i]` is its mean power at station m. A network with over `MAX_LINKS` links is not
    `dense`: it has no such table, and works out a link only where a neighbourhood may need it.
    """

    def __init__(self, terrain: Terrain) -> None:
        self._terrain, radio = terrain, terrain.radio
        self._radio, self._tx_mw = radio, 10 ** (terrain.tx_power_dbm / 10)
        self._least_mw = from_db(radio.noise_dbm + radio.threshold_db) / _fading_margin(radio)
        self._least_mw *= 1 - terrain.tie_margin
        if radio.receiver == "collision":
            self._least_mw = _POWER_RANGE_MW[0]
        self.devices, self.stations = terrain.devices.copy(), terrain.stations
        count = len(self.devices)
        self.dense = count * len(self.stations) <= MAX_LINKS
        shadowed = len(self.stations) if radio.shadowing_db and self.dense else 0
        self._shadows = np.empty((shadowed, count))
        for station, row in enumerate(self._shadows):
            normal = draws.normal(terrain.seed, "shadow", count, station)
            row[:] = 10 ** (radio.shadowing_db / 10 * normal)
        self._every_station = np.arange(len(self.stations))[:, None]
        self.present = terrain.present.copy()
        self.working = np.ones(len(self.stations), bool)
        self.mean_mw: F32 = np.empty((len(self.stations), count if self.dense else 0), np.float32)
        self.own_mw: F32 = np.empty(count, np.float32)
        self.serving: I64 = np.empty(count, np.int64)
        self.in_range = np.empty(count, bool)
        self._survey(np.arange(count))

    @property
    def served(self) -> NDArray[np.bool_]:
        """The devices that count: switched on, and in range of their station."""
        return self.present & self.in_range

    def _links(self, stations: int | I64, devices: I64) -> tuple[F64, F64]:
        """The mean power and the length of each link."""
        radio, measured = self._radio, self._terrain.measured_mw
        sent, ends = self._tx_mw[devices], (self.devices[devices], self.stations[stations])
        power, length = received_mw(radio, sent, *ends)
        if measured is not None:
            reference = radio.links_tx_power_dbm
            power = measured[stations, devices] * (
                1 if reference is None else sent / from_db(reference)
            )
        if len(self._shadows):
            power *= self._shadows[stations, devices]
        elif radio.shadowing_db:
            links = np.asarray(stations) * len(self.devices) + devices
            power *= 10 ** (radio.shadowing_db / 10 * draws.normal_at(self._terrain.seed, links))
        return _in_float32(power), length

    def _survey(self, devices: I64) -> None:
        self._neighbourhoods: Neighbourhoods | None = None
        nearest = self._radio.association == "nearest"
        best = np.full(len(devices), np.inf)
        serving, own_mw = np.full(len(devices), NO_STATION), np.zeros(len(devices), np.float32)
        for stations in self._candidates(devices, 1 if nearest else _CANDIDATE_STATIONS):
            power, length = self._links(stations, devices)
            if self.dense:
                self.mean_mw[stations, devices] = power
            cost = length if nearest else -power
            better = (cost < best) & self.working[stations]
            serving, best = np.where(better, stations, serving), np.where(better, cost, best)
            own_mw[better] = power[better]
        self._attach(devices, serving, own_mw)

    def _attach(self, devices: I64, serving: I64, own_mw: F32) -> None:
        self.serving[devices], self.own_mw[devices] = serving, own_mw
        self.in_range[devices] = (serving != NO_STATION) & (own_mw.astype(float) >= self._least_mw)

    def step(self, devices: I64, xy: F64) -> F32:
        """Moves devices along their tracks, at a cost that does not grow with the others.

        Returns their mean powers, by station and device.
        """
        near = self.neighbourhoods
        self.devices[devices, :2] = xy
        exact, length = self._links(self._every_station, devices)
        power = exact.astype(np.float32)
        if self.dense:
            self.mean_mw[:, devices] = power
        if near:
            near.mean_mw[self._movers_at[:, self._terrain.movers.searchsorted(devices)]] = power
        cost = length if self._radio.association == "nearest" else -exact
        cost[~self.working] = np.inf
        serving = cost.argmin(axis=0)
        works = self.working[serving]
        own_mw = power[serving, np.arange(len(devices))] * works
        self._attach(devices, np.where(works, serving, NO_STATION), own_mw)
        return power

    def _candidates(self, devices: I64, count: int) -> Iterator[int | I64]:
        """Every station in turn, or in a city each device's nearest, second nearest, and so on."""
        if self.dense:
            yield from range(len(self.stations))
        elif len(working := np.flatnonzero(self.working)):
            from scipy.spatial import KDTree

            tree = KDTree(self.stations[working])
            found = tree.query(self.devices[devices], min(count, len(working)))[1]
            yield from working[np.reshape(found, (len(devices), -1))].T

    @property
    def neighbourhoods(self) -> Neighbourhoods | None:
        """None where every station hears every device. They are chosen anew after each change."""
        radio = self._radio
        if self._neighbourhoods is None and radio.neighbours != "all":
            self._neighbourhoods = choose_neighbourhoods(
                surveys=self._surveys(),
                serving=self.serving,
                counted=self.in_range,
                stations=len(self.stations),
                noise_mw=from_db(radio.noise_dbm),
                threshold=from_db(radio.threshold_db),
                floors=self._floors(),
                by_cell=not self.dense,
            )
            if len(movers := self._terrain.movers):
                power = self._links(self._every_station, movers)[0].astype(np.float32)
                self._neighbourhoods, self._movers_at = near_everywhere(
                    self._neighbourhoods, movers, power
                )
        return self._neighbourhoods

    def _floors(self) -> F32 | None:
        """With a number of neighbours, the power of each device's weakest."""
        if not isinstance(count := self._radio.neighbours, int):
            return None
        powers, everyone = self.mean_mw, np.arange(len(self.devices))
        if not self.dense:
            found = self._candidates(everyone, min(2 * count, _SURVEYED_CELLS))
            powers = np.array([self._links(row, everyone)[0].astype(np.float32) for row in found])
        place = -min(count, len(powers))
        floors: F32 = np.partition(powers, place, axis=0)[place]
        return floors

    def _surveys(self) -> Iterator[Survey]:
        """In a city, the devices of a distant cell are taken to stand at their centre."""
        everyone, count = np.arange(len(self.devices)), len(self.stations)
        if self.dense:
            yield from (Survey(everyone, row.astype(float)) for row in self.mean_mw)
            return
        cells = np.maximum(self.serving, 0)
        sizes = np.bincount(cells, minlength=count)
        columns = [np.bincount(cells, values, count) for values in (self._tx_mw, *self.devices.T)]
        sent, centres = np.split(np.column_stack(columns) / np.maximum(sizes, 1)[:, None], [1], 1)
        shadow = math.exp((self._radio.shadowing_db * math.log(10) / 10) ** 2 / 2)
        by_cell, firsts = np.argsort(cells, kind="stable"), np.cumsum(sizes) - sizes
        for station, place in enumerate(self.stations):
            beyond, length = received_mw(self._radio, sent[:, 0] * shadow, centres, place)
            length[station] = -1
            close = np.argpartition(length, min(_SURVEYED_CELLS, count) - 1)[:_SURVEYED_CELLS]
            beyond[close], counts = 0.0, sizes[close]
            shifts = np.repeat(firsts[close] - (np.cumsum(counts) - counts), counts)
            devices = np.sort(by_cell[shifts + np.arange(counts.sum())])
            yield Survey(devices, self._links(station, devices)[0], _in_float32(beyond))

    def switch_stations(self, stations: I64, *, working: bool) -> None:
        self.working[stations] = working
        self._survey(np.arange(len(self.devices)))

    def apply(self, change: Change) -> None:
        kind, targets = change.event.kind, change.targets
        if kind in ("join", "leave"):
            self.present[targets] = kind == "join"
        elif kind in ("fail", "restore"):
            self.switch_stations(targets, working=kind == "restore")
        elif kind == "move" and not change.steps:
            moved = self.devices[targets, :2] + (change.event.by or 0.0)
            self.move(targets, moved if change.to is None else change.to)

    def move(self, devices: I64, xy: F64) -> None:
        self.devices[devices, :2] = xy
        self._survey(devices)

    def own_dbm(self, devices: I64 | slice = _EVERYONE) -> F64:
        """Each device's mean power at its own station."""
        own_mw = self.own_mw[devices].astype(float)
        dbm: F64 = 10 * np.log10(np.maximum(own_mw, _POWER_RANGE_MW[0]))
        return dbm

    def link_dbm(self, stations: I64, devices: I64) -> F64:
        """The mean power of each device at the station beside it in the list."""
        dbm: F64 = 10 * np.log10(np.maximum(self._links(stations, devices)[0], _POWER_RANGE_MW[0]))
        return dbm

    def neighbour_figures(self) -> dict[str, str | float]:
        """The keys of a summary."""
        near = self.neighbourhoods
        mean = round(len(near.devices) / len(self.devices), 1) if near else len(self.stations)
        return {"neighbours": self._radio.neighbours, "mean_neighbours": mean}

    def mean_snr_db(self) -> F64:
        return self.own_dbm() - self._radio.noise_dbm
