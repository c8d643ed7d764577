"""Which policy, starting p and transmit power each device has."""

import ast
import contextlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nomaemu.kernels import draws
from nomaemu.protocol.classes import defines, derives_from, load_class
from nomaemu.scenarios.activity.options import check_options
from nomaemu.scenarios.base import ScenarioError
from nomaemu.scenarios.explain import suggest
from nomaemu.scenarios.files.text import read_text
from nomaemu.scenarios.loader import policy_file
from nomaemu.scenarios.schema import ALGORITHMS, CONTROLLER_ALGORITHMS, PROTOCOLS, Access, Scenario
from nomaemu.scenarios.sites.places import Points, Sites

_MAX_POLICY_BYTES = 2**20
_LONGEST_FRAME = 1_000_000
PASSIVE = ("fixed", *PROTOCOLS)
"""The algorithms that need no feedback."""

_SCHEDULES = {"concurrent-br": "windows", "sequential-br": "turns"}


@dataclass(frozen=True)
class Cohort:
    """Devices with one policy. `source` is the text of the user's file, if it has one."""

    name: str
    algorithm: str
    options: dict[str, Any]
    source: str
    pinned: bool = False
    """Whether it is a group with a fixed p of its own, which no optimum may change."""

    @property
    def is_users(self) -> bool:
        return ":" in self.algorithm

    @cached_property
    def users_class(self) -> type | None:
        """It runs the user's file. None if that fails here, and then the devices will say why."""
        found = None
        if self.is_users:
            with contextlib.suppress(Exception, SystemExit):
                found = load_class(self.algorithm.rpartition("/")[2], self.source)
        return found if isinstance(found, type) else None

    @property
    def is_protocol(self) -> bool:
        return self.algorithm in PROTOCOLS or derives_from(self.users_class, "protocol")

    @property
    def listens(self) -> bool:
        """Whether it is told what its station heard in each slot."""
        ours = self.algorithm in ("pseudo-bayesian", "tree")
        return ours or defines(self.users_class, "slot_ended")

    @property
    def replicates(self) -> bool:
        return self.algorithm == "irsa" or defines(self.users_class, "next_replica")


@dataclass(frozen=True)
class Population:
    """`cohort` indexes `cohorts`, of which the first is `[access]`. A NaN p is a random one."""

    cohorts: list[Cohort]
    cohort: NDArray[np.int64]
    initial_p: Points
    tx_power_dbm: Points
    schedule: str
    """`windows`, `turns`, `central`, or `none` when no device learns."""

    def running(self, *algorithms: str) -> NDArray[np.bool_]:
        return np.array([cohort.algorithm in algorithms for cohort in self.cohorts])[self.cohort]

    @cached_property
    def listening(self) -> NDArray[np.bool_]:
        return np.array([cohort.listens for cohort in self.cohorts])[self.cohort]

    @cached_property
    def replicating(self) -> NDArray[np.bool_]:
        return np.array([cohort.replicates for cohort in self.cohorts])[self.cohort]

    @cached_property
    def frame_slots(self) -> int:
        """The length of the frame that stations keep, or 0 if no device sends replicas."""
        used = (self.cohorts[index] for index in np.unique(self.cohort[self.replicating]))
        lengths = [cohort.options.get("frame_slots") for cohort in used]
        if not all(type(slots) is int and 1 <= slots <= _LONGEST_FRAME for slots in lengths):
            raise ScenarioError(
                "options.frame_slots: a protocol with next_replica needs a whole number from 1 to "
                f"{_LONGEST_FRAME:,}. Add it, as in options = {{ frame_slots = 200 }}."
            )
        if len(set(lengths)) > 1:
            raise ScenarioError(
                "options.frame_slots: stations keep one frame for all replicas, but groups have "
                f"{' and '.join(map(str, dict.fromkeys(lengths)))}. Make them the same."
            )
        return int(lengths[0] or 0) if lengths else 0

    @cached_property
    def maybe_protocols(self) -> NDArray[np.bool_]:
        """The devices that may run a protocol. Of a user's class, only the device can tell."""
        return self.users_or(*PROTOCOLS)

    def users_or(self, *algorithms: str) -> NDArray[np.bool_]:
        """The devices that run one of these algorithms, or a user's class."""
        own = (cohort.algorithm for cohort in self.cohorts if cohort.is_users)
        return self.running(*algorithms, *own)


def each_device(value: float | str | list[float], count: int, key: str) -> Points:
    if isinstance(value, list) and len(value) != count:
        raise ScenarioError(
            f"{key} has {len(value)} entries for {count} devices. Give one each, or one number."
        )
    return np.full(count, np.nan if isinstance(value, str) else value)


def _source(algorithm: str, key: str) -> str:
    where, colon, name = algorithm.rpartition(":")
    if algorithm in ALGORITHMS:
        return ""
    path = policy_file(algorithm)
    is_module = all(part.isidentifier() for part in where.split("."))
    if not (colon and name.isidentifier() and (path or is_module)):
        raise ScenarioError(
            f"{key} = {algorithm!r}: unknown algorithm. {suggest(algorithm, ALGORITHMS)} "
            'Your own policy is written as "my_policy.py:MyPolicy".'
        )
    if path is None:
        return ""
    try:
        source = read_text(path, _MAX_POLICY_BYTES).text
        tree = ast.parse(source, str(path))
    except ScenarioError as error:
        raise ScenarioError(f"{key}: {error}") from None
    except (SyntaxError, ValueError) as error:
        raise ScenarioError(f"{key}: {path} is not valid Python: {error}. Correct it.") from None
    if name not in {
        getattr(node, field, None) for node in ast.walk(tree) for field in ("name", "asname", "id")
    }:
        classes = [node.name for node in tree.body if isinstance(node, ast.ClassDef)]
        hint = suggest(name, classes) if classes else "Define it as a subclass of nomaemu.Policy."
        raise ScenarioError(f"{key}: {path} has no class {name}. {hint}")
    return source


def _schedule(access: Access, cohorts: list[Cohort]) -> str:
    """One network has one kind of feedback, so every learner in it must want the same."""
    wanted = [
        "central"
        if cohort.algorithm in CONTROLLER_ALGORITHMS
        else _SCHEDULES.get(cohort.algorithm, access.schedule)
        for cohort in cohorts
    ]
    schedule = "none" if cohorts[0].algorithm in PASSIVE else wanted[0]
    for index, cohort in enumerate(cohorts[1:]):
        key, mine = f"groups[{index}].algorithm = {cohort.algorithm!r}", wanted[index + 1]
        if cohort.algorithm in PASSIVE:
            continue
        if mine == "central" and cohort.algorithm != access.algorithm:
            raise ScenarioError(
                f"{key}: a controller serves the whole network. Set it in [access]."
            )
        if schedule not in ("none", mine) and cohort.algorithm != access.algorithm:
            raise ScenarioError(
                f"{key} needs other feedback than the rest of the network gets. Give the group "
                '"fixed" or an algorithm of the same schedule (see access.schedule).'
            )
        schedule = mine
    return schedule


def build_population(scenario: Scenario, devices: Sites) -> Population:
    access, count = scenario.access, len(devices)
    source = _source(access.algorithm, "access.algorithm")
    cohorts = [Cohort("", access.algorithm, access.options, source)]
    cohort = np.zeros(count, np.int64)
    initial_p = each_device(access.initial_p, count, "access.initial_p")
    power = each_device(scenario.radio.tx_power_dbm, count, "radio.tx_power_dbm")
    if devices.tx_power_dbm is not None:
        power = np.where(np.isnan(devices.tx_power_dbm), power, devices.tx_power_dbm)

    order = draws.shuffled(scenario.seed, "groups", count)
    for index, group in sorted(enumerate(scenario.groups), key=lambda entry: not entry[1].devices):
        key = f"groups[{index}]"
        if (group.devices is None) == (group.count is None):
            raise ScenarioError(f"{key}: give devices or count, and only one.")
        free = order[cohort[order] == 0]
        if (group.count or 0) > len(free):
            raise ScenarioError(f"{key}.count = {group.count}: only {len(free)} devices are free.")
        members = (
            devices.numbers(group.devices, f"{key}.devices")
            if group.devices
            else free[: group.count]
        )
        for number in members[cohort[members] > 0]:
            raise ScenarioError(f"{key}: {devices.ids[number]!r} is in two groups. Keep it in one.")
        cohort[members] = index + 1
        if group.initial_p is not None:
            initial_p[members] = each_device(group.initial_p, len(members), key)
        if group.tx_power_dbm is not None:
            power[members] = group.tx_power_dbm
    for index, group in enumerate(scenario.groups):
        own = group.algorithm
        given_p = own is not None or group.initial_p is not None
        cohorts.append(
            Cohort(
                name=group.name or f"group-{index + 1}",
                algorithm=own or access.algorithm,
                options=access.options if group.options is None else group.options,
                source=_source(own, f"groups[{index}].algorithm") if own else source,
                pinned=(own or access.algorithm) == "fixed" and given_p,
            )
        )
    for index, each in enumerate(cohorts):
        if each.algorithm in PROTOCOLS and (cohort == index).any():
            inherited = not index or scenario.groups[index - 1].options is None
            key = "access.options" if inherited else f"groups[{index - 1}].options"
            options = {} if inherited and ":" in access.algorithm else each.options
            cohorts[index] = replace(each, options=check_options(each.algorithm, options, key))
    return Population(cohorts, cohort, initial_p, power, _schedule(access, cohorts))
