"""`[[events]]`, checked against one another and put in order."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nomaemu.kernels import draws
from nomaemu.scenarios.base import ScenarioError
from nomaemu.scenarios.files.logs.together import Logs
from nomaemu.scenarios.schema import MAX_SLOTS, Degrees, Event, Scenario
from nomaemu.scenarios.sites.places import Points, Sites
from nomaemu.scenarios.sites.projection import Projection
from nomaemu.scenarios.sites.tracks import MAX_STEPS, Steps, make_steps

_WHO = {"devices", "count"}
_KEYS = {
    "join": [_WHO],
    "leave": [_WHO],
    "move": [_WHO, {"to", "by"}],
    "fail": [{"station"}],
    "restore": [{"station"}],
    "feedback": [],
    "burst": [],
    "stop": [],
}
"""For each kind, the sets of keys of which exactly one must be given."""
FEEDBACK_KEYS = ("loss", "delay_slots", "bits")
MAX_TARGETS = 20_000_000


@dataclass(frozen=True)
class Change:
    """An event with its devices or its station as numbers in `targets`, and `to` in metres."""

    slot: int
    event: Event
    targets: NDArray[np.int64]
    to: Points | None
    label: str
    key: str
    steps: Steps | None = None
    """The track, for a `move` that has one. Its `slot` is then that of the first step."""

    @property
    def live(self) -> bool:
        """Whether it comes unforeseen, so that nothing in the run is planned around it."""
        return bool(self.event.live) or self.event.kind == "stop"


def _check_keys(event: Event, key: str) -> None:
    given = event.model_dump(exclude_none=True).keys() - {"kind", "live"}
    if event.live and event.path is not None:
        raise ScenarioError(f"{key}.path: a live event cannot have a track. Give to or by.")
    choices = [{"slot", "time_s"}, *_KEYS[event.kind]]
    if event.kind == "move" and event.path is not None:
        choices = [choice for choice in choices[:1] if choice & given]
        given -= {"path", "devices", "columns"}
    for choice in choices:
        if len(given & choice) != 1:
            names = " or ".join([*sorted(choice), "path"] if "to" in choice else sorted(choice))
            only = ", and only one" if len(choice) > 1 else ""
            raise ScenarioError(f"{key}: give {names}{only}.")
        given -= choice
    if event.kind == "feedback":
        if not given & set(FEEDBACK_KEYS):
            raise ScenarioError(f"{key}: give loss, delay_slots or bits.")
        given -= set(FEEDBACK_KEYS)
    if event.kind == "burst":
        if given >= _WHO:
            raise ScenarioError(f"{key}: give count or devices, and only one.")
        given -= {*_WHO, "packets", "spread_s"}
    if given:
        beside = "path" if event.kind == "move" and event.path else f'kind = "{event.kind}"'
        raise ScenarioError(f"{key}.{min(given)} has no meaning with {beside}. Remove it.")


def _destination(event: Event, projection: Projection | None, key: str) -> Points | None:
    if not isinstance(event.to, Degrees):
        return None if event.to is None else np.array(event.to)
    if projection is None:
        raise ScenarioError(f"{key}.to is in degrees, but the positions are not. Give [x, y].")
    point: Points = projection.to_metres(np.array([[event.to.lon, event.to.lat]]))[0]
    return point


def _track(event: Event, steps: Steps, devices: Sites, key: str) -> Change:
    movers = steps.movers
    label = f"{len(movers):,} devices set out on their tracks"
    if len(movers) == 1:
        label = f"device {devices.ids[movers[0]]} sets out on its track"
    return Change(int(steps.slots.min()), event, movers, None, label, key, steps)


class Resolver:
    """Finds what the events of one scenario mean."""

    def __init__(
        self,
        devices: Sites,
        stations: Sites,
        projection: Projection | None,
        *,
        seed: int,
        slot_seconds: float,
    ) -> None:
        self._devices, self._stations, self._projection = devices, stations, projection
        self._slot_seconds = slot_seconds
        self._order = draws.shuffled(seed, "events", len(devices))

    def slot_of(self, event: Event, key: str) -> int:
        _check_keys(event, key)
        slot = event.slot or round((event.time_s or 0.0) / self._slot_seconds)
        if slot > MAX_SLOTS:
            raise ScenarioError(f"{key}.time_s is past slot {MAX_SLOTS:,}, the limit. Lower it.")
        return slot

    def resolve(self, event: Event, key: str) -> Change:
        """For any event but a track."""
        slot, devices, targets = self.slot_of(event, key), self._devices, np.empty(0, np.int64)
        if event.station is not None:
            targets = self._stations.numbers([event.station], f"{key}.station")
            label = f"station {event.station} {'fails' if event.kind == 'fail' else 'returns'}"
        elif event.kind == "feedback":
            settings = event.model_dump(include=set(FEEDBACK_KEYS), exclude_none=True)
            label = "feedback " + ", ".join(f"{name} = {value}" for name, value in settings.items())
        elif event.kind == "stop":
            label = "the run is stopped"
        else:
            if (event.count or 0) > len(devices):
                raise ScenarioError(f"{key}.count = {event.count}: there are only {len(devices)}.")
            targets = (
                devices.numbers(event.devices, f"{key}.devices")
                if event.devices
                else np.sort(self._order[: event.count])
            )
            label = f"{len(targets)} devices {event.kind}"
            if event.kind == "burst":
                label = f"a burst wakes {len(targets)} device(s)"
            elif len(targets) == 1:
                label = f"device {devices.ids[targets[0]]} {event.kind}s"
        return Change(slot, event, targets, _destination(event, self._projection, key), label, key)


def build_changes(
    scenario: Scenario, devices: Sites, stations: Sites, projection: Projection | None, logs: Logs
) -> list[Change]:
    """In order of time."""
    resolver = Resolver(
        devices, stations, projection, seed=scenario.seed, slot_seconds=scenario.run.slot_seconds
    )
    changes = []
    total = stepped = 0
    for index, event in enumerate(scenario.events):
        key = f"events[{index}]"
        if event.path is not None:
            slot, points = resolver.slot_of(event, key), logs.track(key, devices)
            try:
                steps = make_steps(event, slot, points, devices, projection)
            except ScenarioError as error:
                raise ScenarioError(f"{key}.path: {error}") from None
            if (stepped := stepped + len(steps)) > MAX_STEPS:
                raise ScenarioError(f"{key}: the tracks have over {MAX_STEPS:,} steps. Keep fewer.")
            changes.append(_track(event, steps, devices, key))
            continue
        changes.append(resolver.resolve(event, key))
        if (total := total + len(changes[-1].targets)) > MAX_TARGETS:
            raise ScenarioError(f"{key}: the events name over {MAX_TARGETS:,} devices. Use fewer.")
    check_tracked(changes, devices)
    return sorted(changes, key=lambda change: change.slot)


def check_tracked(changes: list[Change], devices: Sites) -> None:
    tracked = np.zeros(len(devices), bool)
    for change in changes:
        if change.steps:
            tracked[change.targets] = True
    for change in changes:
        if change.event.kind == "move" and not change.steps:
            for number in change.targets[tracked[change.targets]]:
                raise ScenarioError(
                    f"{change.key}: {devices.ids[number]!r} follows a track. Put this move in the "
                    "track's file."
                )


def check_switch(
    change: Change,
    present: NDArray[np.bool_],
    working: NDArray[np.bool_],
    devices: Sites,
    stations: Sites,
) -> None:
    """Refuses a change to the state that already holds, which is always a slip."""
    kind = change.event.kind
    if kind not in ("join", "leave", "fail", "restore"):
        return
    state, sites = (present, devices) if kind in ("join", "leave") else (working, stations)
    wanted = kind in ("join", "restore")
    for number in change.targets[state[change.targets] == wanted]:
        raise ScenarioError(
            f"{change.key}: {sites.ids[number]!r} cannot {kind} at slot {change.slot:,}, since "
            f"it is {'on' if wanted else 'off'} already. Remove the event, or name another."
        )


def present_at_start(
    changes: list[Change], devices: Sites, stations: Sites, *, may_end_empty: bool
) -> NDArray[np.bool_]:
    """It checks each switch on the way."""
    at_start = np.ones(len(devices), bool)
    for change in reversed(changes):
        if change.event.kind in ("join", "leave"):
            at_start[change.targets] = change.event.kind == "leave"
    present, working = at_start.copy(), np.ones(len(stations), bool)
    for change in changes:
        check_switch(change, present, working, devices, stations)
        if (kind := change.event.kind) in ("join", "leave"):
            present[change.targets] = kind == "join"
        elif kind in ("fail", "restore"):
            working[change.targets] = kind == "restore"
    if not may_end_empty and not (present.any() and working.any()):
        gone = "device" if not present.any() else "base station"
        raise ScenarioError(f"events: no {gone} is left at the end to measure. Keep at least one.")
    return at_start
