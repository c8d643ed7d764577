"""Each device's traffic, from `[traffic]`, its group's own keys, and bursts."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nomaemu.kernels import draws
from nomaemu.scenarios.activity.events import Change
from nomaemu.scenarios.activity.population import Cohort, Population, each_device
from nomaemu.scenarios.base import ScenarioError
from nomaemu.scenarios.files.logs.together import Logs
from nomaemu.scenarios.schema import CONTROLLER_ALGORITHMS, MAX_SLOTS, Scenario, Traffic
from nomaemu.scenarios.sites.places import Points, Sites

I64 = NDArray[np.int64]

DEFAULTS = {"queue_packets": 64, "acknowledged": True, "ack_delay_slots": 0, "ack_loss": 0.0}
_SOURCE_KEYS = {"rate", "interval_s", "path"}
_LATEST_NEWS = 10_000
_MOST_LISTED = 20_000_000
_MOST_QUEUED = 100_000_000


@dataclass(frozen=True)
class Load:
    """`tables` has each cohort's traffic with every default filled in.

    `listed` holds the slots of packets from files and bursts: device n's are from `edges[n]` to
    `edges[n + 1]`. `given` says whether the scenario has any traffic table. `bursts` has the device
    and the slot of each packet of each burst.
    """

    given: bool
    tables: list[Traffic]
    rate: Points
    saturated: NDArray[np.bool_]
    listed: I64
    edges: I64
    bursts: list[tuple[I64, I64]]
    notes: list[str]
    """What was read of the packet logs and the tracks."""


def _merged(shared: Traffic | None, own: Traffic | None, key: str) -> Traffic:
    base, changes = (
        table.model_dump(exclude_none=True) if table else {} for table in (shared, own)
    )
    if changes.keys() & _SOURCE_KEYS or changes.get("arrivals") == "file":
        base = {name: value for name, value in base.items() if name not in _SOURCE_KEYS}
        if "path" in changes or base.get("arrivals") in ("file", "saturated"):
            base.pop("arrivals", None)
    if changes.get("acknowledged") is False:
        base = {
            name: value for name, value in base.items() if not name.startswith(("ack_", "max_"))
        }
    keys = base | changes
    inferred = "file" if "path" in keys else "bernoulli" if shared or own else "saturated"
    table = Traffic.model_validate({"arrivals": inferred} | DEFAULTS | keys)
    sources, arrivals = sorted(keys.keys() & _SOURCE_KEYS), table.arrivals
    allowed = [["path"]] if arrivals == "file" else [["rate"], ["interval_s"]]
    if arrivals != "saturated" and sources not in allowed:
        raise ScenarioError(
            f'{key}: arrivals = "{arrivals}" needs {" or ".join(name for (name,) in allowed)}'
            + (f", and has {' and '.join(sources)}. Keep one." if sources else ". Add it.")
        )
    if arrivals not in ("periodic", "saturated") and "jitter_s" in (changes if own else base):
        raise ScenarioError(f'{key}.jitter_s needs arrivals = "periodic". Remove one of them.')
    return table


def _rates(table: Traffic, members: I64, count: int, slot_seconds: float, key: str) -> Points:
    name, value = (
        ("rate", table.rate) if table.rate is not None else ("interval_s", table.interval_s)
    )
    if value is None or table.arrivals == "saturated":
        return np.zeros(len(members))
    for_members = isinstance(value, list) and len(value) == len(members) and key != "traffic"
    values = np.array(value) if for_members else each_device(value, count, f"{key}.{name}")[members]
    rates = values if name == "rate" else slot_seconds / values
    most, limit = rates.max(initial=0), 1 if table.arrivals == "bernoulli" else 100
    if most > limit:
        fix = 'Use arrivals = "poisson", or fewer.' if limit == 1 else "Give fewer."
        raise ScenarioError(
            f"{key}.{name} gives {most:g} packets a slot of {slot_seconds:g} s, and "
            f'"{table.arrivals}" allows {limit}. {fix}'
        )
    if table.arrivals == "periodic" and (table.jitter_s or 0) * most > slot_seconds * (1 + 1e-9):
        raise ScenarioError(
            f"{key}.jitter_s = {table.jitter_s:g} is longer than the period, "
            f"{slot_seconds / most:g} s. Lower it."
        )
    return rates


def _check_algorithm(cohort: Cohort, table: Traffic, key: str) -> None:
    algorithm = cohort.algorithm
    if cohort.listens and (table.ack_delay_slots or 0) > _LATEST_NEWS:
        raise ScenarioError(
            f"{key}.ack_delay_slots: a protocol that listens allows {_LATEST_NEWS:,}. Lower it."
        )
    if algorithm in ("sequential-br", *CONTROLLER_ALGORITHMS):
        raise ScenarioError(
            f'algorithm = "{algorithm}" assumes that devices always have data. Remove [{key}], '
            'or use "concurrent-br", "fixed" or a protocol.'
        )
    if algorithm in ("aloha-q", "age-threshold", "tree") and not table.acknowledged:
        raise ScenarioError(
            f'algorithm = "{algorithm}" learns from acknowledgements. Set {key}.acknowledged = '
            "true."
        )


def burst_devices(change: Change, saturated: NDArray[np.bool_]) -> I64:
    devices: I64 = change.targets[~saturated[change.targets]]
    if not len(devices):
        raise ScenarioError(
            f"{change.key}: a burst needs devices with a queue. Add [traffic], if only with rate "
            "= 0."
        )
    return devices


def burst_packets(
    change: Change, saturated: NDArray[np.bool_], seed: int, slot_seconds: float
) -> tuple[I64, I64]:
    """The device and the slot of each."""
    event, devices = change.event, burst_devices(change, saturated)
    spread = (event.spread_s or 0.0) / slot_seconds
    late = draws.uniform(seed, f"burst {change.key}", len(devices)) * spread
    slots = np.minimum(change.slot + late, MAX_SLOTS).astype(np.int64)
    return np.repeat(devices, event.packets or 1), np.repeat(slots, event.packets or 1)


def build_load(
    scenario: Scenario, devices: Sites, population: Population, bursts: list[Change], logs: Logs
) -> Load:
    count, slot_seconds = len(devices), scenario.run.slot_seconds
    own = [None, *(group.traffic for group in scenario.groups)]
    given = any(table is not None for table in (scenario.traffic, *own))
    tables, rate, saturated = [], np.zeros(count), np.zeros(count, bool)
    listed = [(np.empty(0, np.int64), np.empty(0, np.int64))]
    for index, (cohort, changes) in enumerate(zip(population.cohorts, own, strict=True)):
        key = f"groups[{index - 1}].traffic" if changes else "traffic"
        members = np.flatnonzero(population.cohort == index)
        table = _merged(scenario.traffic, changes, key)
        tables.append(table)
        if given:
            _check_algorithm(cohort, table, "traffic")
        rate[members] = _rates(table, members, count, slot_seconds, key)
        saturated[members] = table.arrivals == "saturated"
        if table.arrivals == "file" and table.path:
            whose, slots = logs.packets(key if changes and changes.path else "traffic", devices)
            mine = population.cohort[whose] == index
            listed.append((whose[mine], slots[mine]))
    sizes = np.array([table.queue_packets for table in tables])[population.cohort]
    if sizes[~saturated].sum() > _MOST_QUEUED:
        raise ScenarioError(
            f"traffic.queue_packets: the queues hold over {_MOST_QUEUED:,} packets in all. Lower "
            "it."
        )
    if sum(len(burst.targets) * (burst.event.packets or 1) for burst in bursts) > _MOST_LISTED:
        raise ScenarioError(f"events: the bursts have over {_MOST_LISTED:,} packets. Use fewer.")
    woken = [burst_packets(burst, saturated, scenario.seed, slot_seconds) for burst in bursts]
    whose, slots = map(np.concatenate, zip(*listed, *woken, strict=True))
    order = np.lexsort((slots, whose))
    edges = np.searchsorted(whose[order], np.arange(count + 1))
    return Load(given, tables, rate, saturated, slots[order], edges, woken, logs.notes)
