"""The steps of the devices that follow a track. Each stays at a point until the next one's time."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from nomaemu.scenarios.base import ScenarioError
from nomaemu.scenarios.schema import MAX_SLOTS, Event
from nomaemu.scenarios.sites.places import Points, Sites
from nomaemu.scenarios.sites.projection import MAX_RADIUS_M, Projection

I64 = NDArray[np.int64]
MAX_STEPS = 2_000_000


@dataclass(frozen=True)
class Steps:
    """Step i takes `devices[i]` to `xy[i]` in `slots[i]`."""

    slots: I64
    devices: I64
    xy: Points

    @classmethod
    def merged(cls, parts: Sequence[Self]) -> Self:
        """In order of slot and then device. Of a device's points in one slot, the last counts."""
        slots = np.concatenate([np.empty(0, np.int64), *(part.slots for part in parts)])
        devices = np.concatenate([np.empty(0, np.int64), *(part.devices for part in parts)])
        xy = np.concatenate([np.empty((0, 2)), *(part.xy for part in parts)])
        order = np.lexsort((devices, slots))
        last = np.ones(len(order), bool)
        last[:-1] = (np.diff(slots[order]) != 0) | (np.diff(devices[order]) != 0)
        order = order[last]
        return cls(slots[order], devices[order], xy[order])

    def __len__(self) -> int:
        return len(self.slots)

    @cached_property
    def movers(self) -> I64:
        return np.unique(self.devices)

    def ends(self) -> Points:
        """Where each of the `movers` ends."""
        last = np.unique(self.devices[::-1], return_index=True)[1]
        ends: Points = self.xy[::-1][last]
        return ends


def make_steps(
    event: Event,
    start: int,
    points: tuple[I64 | None, I64, Points, bool],
    devices: Sites,
    projection: Projection | None,
) -> Steps:
    """The `points` of the event's file, with their times counted from slot `start`."""
    path, (whose, slots, xy, in_degrees) = event.path, points
    if in_degrees:
        if projection is None:
            raise ScenarioError(
                f"{path} is in degrees, but the positions are not. Give x and y in metres, or "
                "set base_stations.origin."
            )
        xy = projection.to_metres(xy)
        if not (np.hypot(*xy.T) <= MAX_RADIUS_M).all():
            raise ScenarioError(
                f"{path} has a point over {MAX_RADIUS_M / 1000:,.0f} km from the network. Remove "
                "rows without a fix, and check that lat and lon are not swapped."
            )
    if slots.max() + start > MAX_SLOTS:
        raise ScenarioError(f"{path} ends past slot {MAX_SLOTS:,}, the limit. Start it earlier.")
    if whose is not None:
        if event.devices:
            raise ScenarioError(f"{path} names its devices. Remove the event's devices.")
        return Steps(slots + start, whose, xy)
    if not event.devices:
        raise ScenarioError(
            f'{path} has no device column. Add one, or give the event devices = ["ID"].'
        )
    named = devices.numbers(event.devices, "devices")
    if len(named) * len(slots) > MAX_STEPS:
        raise ScenarioError(f"{path} gives over {MAX_STEPS:,} steps, the limit. Keep fewer.")
    return Steps(
        np.tile(slots + start, len(named)), named.repeat(len(slots)), np.tile(xy, (len(named), 1))
    )
