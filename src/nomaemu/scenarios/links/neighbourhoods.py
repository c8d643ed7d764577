"""Which devices are near each station, and what the far ones add up to there.

A near device's signal is faded and ranked at the station, and it hears the station's feedback.
A far one arrives only as its mean power. `docs/cities.md` gives the rule and its error.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

F32 = NDArray[np.float32]
F64 = NDArray[np.float64]
I64 = NDArray[np.int64]

_CELL_LOAD = 1.3
"""The transmissions a slot that a cell is presumed to carry."""

_ERROR = 0.0015
"""The bound on Σ p (g / (g + I))² over a station's far devices."""


@dataclass(frozen=True)
class Survey:
    """What reaches one station: `power` from each of `devices`, and `beyond` from other cells."""

    devices: I64
    power: F64
    beyond: F64 | None = None


@dataclass(frozen=True)
class Neighbourhoods:
    """Station m's near `devices` and their `mean_mw` are those from `edges[m]` to `edges[m + 1]`.

    A transmission of device i adds `far_mw[group[i]]` to the stations' far power.
    """

    edges: I64
    devices: NDArray[np.uint32]
    mean_mw: F32
    group: I64
    far_mw: F32

    def near(self, station: int) -> slice:
        return slice(*self.edges[station : station + 2].tolist())

    def of_device(self, device: int) -> I64:
        return np.searchsorted(self.edges, np.flatnonzero(self.devices == device), "right") - 1

    def totals(self, by_station: NDArray[np.generic]) -> F64:
        """For each device, the sum over its near stations."""
        spread = np.repeat(by_station.astype(float), np.diff(self.edges))
        return np.bincount(self.devices, spread, len(self.group)).astype(float)


def near_everywhere(near: Neighbourhoods, movers: I64, mean_mw: F32) -> tuple[Neighbourhoods, I64]:
    """Makes the `movers` near every station, so that a step changes only their own powers.

    `mean_mw` has those by station and mover. Also returns where each is in the new `mean_mw`.
    """
    count, staying = len(near.edges) - 1, ~np.isin(near.devices, movers)
    stations = np.arange(count).repeat(np.diff(near.edges))[staying]
    stations = np.concatenate((stations, np.arange(count).repeat(len(movers))))
    devices = np.concatenate((near.devices[staying], np.tile(movers, count))).astype(np.uint32)
    order, group = np.lexsort((devices, stations)), near.group.copy()
    group[movers] = len(near.far_mw)
    widened = Neighbourhoods(
        edges=stations[order].searchsorted(np.arange(count + 1)),
        devices=devices[order],
        mean_mw=np.concatenate((near.mean_mw[staying], mean_mw.ravel()))[order],
        group=group,
        far_mw=np.vstack((near.far_mw, np.zeros(count, np.float32))),
    )
    return widened, np.argsort(order)[-mean_mw.size :].reshape(mean_mw.shape)


def _least_near(power: F64, load: F64, noise: float, weakest: float) -> float:
    """The mean power from which a foreign device is near.

    Taking a signal of mean g as its mean errs by about p (g / I)², where I is what it is added to
    or must not exceed: the typical interference, or the weakest signal to be decoded.
    """
    typical = noise + float(load @ power)
    for _ in range(12):
        typical = np.sqrt(typical * (noise + typical * float(load @ (power / (power + typical)))))
    order = np.argsort(power)
    errors = load[order] * np.square(power[order] / (power[order] + min(typical, weakest)))
    far = int(np.searchsorted(np.cumsum(errors), _ERROR))
    return float(power[order[far]]) if far < len(order) else np.inf


def choose_neighbourhoods(
    surveys: Iterator[Survey],
    serving: I64,
    counted: NDArray[np.bool_],
    stations: int,
    noise_mw: float,
    threshold: float,
    floors: F32 | None,
    *,
    by_cell: bool,
) -> Neighbourhoods:
    """`floors` is the least power of each device's near links, in place of the rule of `auto`."""
    cells = np.maximum(serving, 0)
    sizes = np.maximum(np.bincount(cells, minlength=stations), 1)
    load = np.minimum(_CELL_LOAD / sizes[cells], 1.0)
    far_mw = np.zeros((stations, stations if by_cell else len(serving)), np.float32)
    devices, means = [], []
    for station, survey in enumerate(surveys):
        whose, power = survey.devices, survey.power
        own = serving[whose] == station
        if floors is None:
            weakest = power[own & counted[whose]].min(initial=np.inf) / max(threshold, 1.0)
            near = own | (power >= _least_near(power[~own], load[whose[~own]], noise_mw, weakest))
        else:
            near = own | (power.astype(np.float32) >= floors[whose])
        near &= power > 0
        devices.append(whose[near].astype(np.uint32))
        means.append(power[near].astype(np.float32))
        if survey.beyond is None:
            far_mw[station] = power * ~near
        else:
            far_mw[station] = (
                survey.beyond + np.bincount(cells[whose], power * ~near, stations) / sizes
            )
    edges = np.concatenate(([0], np.cumsum([len(part) for part in devices])))
    group = cells if by_cell else np.arange(len(serving))
    return Neighbourhoods(
        edges, np.concatenate(devices), np.concatenate(means), group, far_mw.T.copy()
    )
