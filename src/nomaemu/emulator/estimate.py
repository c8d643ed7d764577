"""Rough costs of a run, from its settings alone, so that they are the same on every machine.

The constants are those of two cores of a current server. `benchmarks/estimates.py` checks them.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nomaemu.agents.protocol import is_compiled
from nomaemu.emulator.budget import longest_window, process_counts
from nomaemu.results.run_log import WindowRow
from nomaemu.results.solvable import obstacle, solving_seconds
from nomaemu.scenarios.activity.population import Cohort
from nomaemu.scenarios.defaults import SMALLEST_NETWORK
from nomaemu.scenarios.plan import Plan

_TRANSMISSION_S, _LINK_S, _MESSAGE_S = 15e-9, 7e-9, 15e-6
_ICNN_STEP_S = 0.025
_START_S, _PROCESS_S, _QUEUE_S = 1.5, 0.005, 4e-4
_HOP_S = 2e-4
"""Waking another process and hearing its answer."""
_WINDOW_S, _STATION_WINDOW_S = 5e-4, 1.5e-4
_BULK_ATTEMPT_S, _COMPILED_ATTEMPT_S, _PYTHON_ATTEMPT_S, _ROUND_S = 1e-7, 2.5e-7, 2e-5, 7e-5
_REPORT_S, _LONGEST_SEARCH_S = 2.0, 30
_STEP_S = 1.5e-4
_COMPILED_NEWS_S, _PYTHON_NEWS_S = 1.2e-8, 8e-7
_REPLICAS = 3.0
_NOTABLE_S, _MANY_TIMES = 10, 4
_LONG_S = 3600
_LARGE_BYTES = 5e9


class Cost(NamedTuple):
    seconds: float
    control_bytes: float
    full_bytes: float


def _links(plan: Plan) -> float:
    """What one transmission costs, in links of the exact model. A local link costs about two."""
    cells = len(plan.stations) * plan.learning.neighbourhood / len(plan.devices)
    return 2 * cells if plan.reception.local else len(plan.stations)


def _seconds(plan: Plan, transmissions: float, messages: float) -> float:
    training = 0.0
    if plan.search and plan.search.algorithm == "icnn":
        training = _ICNN_STEP_S * plan.search.options["train_steps"] * plan.search.options["rounds"]
    if plan.reception.local:
        messages += len(plan.stations) * 100
    on_air = transmissions * (_TRANSMISSION_S + _LINK_S * _links(plan))
    return on_air + messages * _MESSAGE_S + training


def seconds_spent(plan: Plan, history: list[WindowRow]) -> float:
    """What the run that has this history cost."""
    transmissions = sum((row.slot - row.start_slot) * row.sum_p for row in history)
    told = 2 if plan.population.schedule == "turns" else len(plan.devices)
    messages = len(history) * (told + len(plan.stations)) + 4 * len(plan.devices)
    return _seconds(plan, transmissions, messages)


def _loads(plan: Plan) -> np.typing.NDArray[np.float64]:
    """Each device's transmissions a slot. Learners end near two in all, and more where cells
    hardly interfere."""
    population, saturated = plan.population, plan.load.saturated
    fixed = population.running("fixed")
    apart = np.clip((plan.terrain.radio.path_loss_exponent - 2) / 2, 0.05, 1)
    room = (1.5 + 0.7 * apart * len(plan.stations)) * plan.reception.channels
    most = np.where(fixed, np.nan_to_num(population.initial_p, nan=0.5), 1.0)
    wanted = np.where(saturated, 1.0, 1.2 * plan.load.rate)
    wanted += 1.2 * np.diff(plan.load.edges) / plan.timing.evaluation_slots
    loads: np.typing.NDArray[np.float64] = np.minimum(wanted, most)
    loads[~fixed] *= min(room / max(loads[~fixed].sum(), 1e-300), 1)
    if frame := population.frame_slots:
        loads = np.where(population.replicating, _REPLICAS * np.minimum(wanted, 1 / frame), loads)
    return loads


def _learning(plan: Plan) -> tuple[float, float]:
    """The slots that learning is likely to take, and the length of its windows."""
    learning, devices = plan.learning, len(plan.devices)
    size, schedule = max(plan.learning.neighbourhood, SMALLEST_NETWORK), plan.population.schedule
    slots = float(learning.max_slots or plan.timing.last_event)
    if all(each.is_protocol or each.algorithm == "fixed" for each in plan.population.cohorts):
        return plan.timing.last_event, np.inf
    if learning.tolerance and not learning.tracking:
        usual = 4000 * size * devices
        if schedule == "windows":
            usual = (400 if plan.reception.local else 1500) * size
        slots = min(slots, plan.timing.last_event + usual)
    if _keeps_learning(plan):
        slots = min(slots, plan.timing.earliest_evaluation)
    return slots, learning.window_slots or (
        32 * size if learning.tracking else longest_window(size)
    )


def _keeps_learning(plan: Plan) -> bool:
    return not plan.load.saturated.all() and bool(plan.population.running("concurrent-br").any())


def _is_plain(cohort: Cohort) -> bool:
    return cohort.is_users and cohort.is_protocol and not is_compiled(cohort.users_class)


def _lookahead(plan: Plan, index: int) -> float:
    """About how many slots the emulator can run, once it has asked a cohort's devices."""
    cohort, p = plan.population.cohorts[index], plan.population.initial_p
    if cohort.algorithm == "fixed":
        most = np.nan_to_num(p[plan.population.cohort == index], nan=0.5).max(initial=0.01)
        return 0.2 / float(most)
    return 0.3 if cohort.is_users else 4.0


def _stepping(
    plan: Plan, attempts: np.typing.NDArray[np.float64], slots: float, way: str
) -> tuple[float, float]:
    """The seconds and the messages of the devices that make their attempts one at a time."""
    seconds = messages = 0.0
    for index, (cohort, table) in enumerate(
        zip(plan.population.cohorts, plan.load.tables, strict=True)
    ):
        made = float(attempts[plan.population.cohort == index].sum())
        if not (cohort.is_protocol or (table.acknowledged and table.arrivals != "saturated")):
            seconds += made * _BULK_ATTEMPT_S if plan.queued else 0.0
            continue
        heard = slots * np.count_nonzero(plan.population.cohort == index) if cohort.listens else 0
        if way == "compiled" or (way == "inline" and not _is_plain(cohort)):
            near_s = 4 * _LINK_S * _links(plan) if plan.reception.local else 0.0
            seconds += made * (_COMPILED_ATTEMPT_S + near_s)
            seconds += heard * _COMPILED_NEWS_S
            continue
        seconds += made * _PYTHON_ATTEMPT_S + heard * _PYTHON_NEWS_S
        if cohort.replicates:
            messages += made / 2
        elif cohort.listens:  # A device with a packet is woken in every slot.
            full = int(plan.load.saturated[plan.population.cohort == index].sum())
            wakes, rounds = max(full * slots, 2 * made), min(slots, 2 * made + full * slots)
            seconds += rounds * (_ROUND_S + 2 * _MESSAGE_S * len(plan.stations))
            seconds += wakes * _PYTHON_ATTEMPT_S
            messages += wakes + rounds * len(plan.stations)
        elif table.acknowledged:
            ahead = _lookahead(plan, index) + (table.ack_delay_slots or 0)
            rounds = made / (1 + ahead * made / slots)
            wakes = (made + 2 * rounds) / 3 if cohort.algorithm == "fixed" else made
            stations = min(len(plan.stations), _links(plan) * made / max(rounds, 1e-9))
            seconds += rounds * (_ROUND_S + 2 * _MESSAGE_S * stations)
            messages += wakes + rounds * stations
    return seconds, messages


def expected_slots(plan: Plan) -> float:
    before = max(_learning(plan)[0], plan.timing.warmup_slots if plan.queued else 0)
    stops = [change.slot for change in plan.live_events if change.event.kind == "stop"]
    return max(min([before + plan.timing.evaluation_slots, *stops]), 1)


def expected_cost(plan: Plan, way: str = "inline") -> Cost:
    """`way` is a launch mode, "messages" for an inline run with a full trace, or "compiled" for
    one whose protocols all say so."""
    timing, devices, stations = plan.timing, len(plan.devices), len(plan.stations)
    loads, (learning, window) = _loads(plan), _learning(plan)
    load = float(loads.sum())
    slots = expected_slots(plan)
    fed = slots if _keeps_learning(plan) else learning
    windows = fed / window
    if enough := plan.learning.attempts_a_window:
        windows = min(windows, fed * load / enough)
    inputs = windows * (2 if plan.population.schedule == "turns" else devices)
    windows += 76 if plan.queued else 36
    queues = devices if plan.queued else 0
    inputs += 4 * devices
    tallies = windows * queues
    polls = min(slots * load, slots / (timing.slots_per_message or np.inf) * devices)
    seconds, messages = _stepping(plan, loads * slots, slots, way)
    seconds += _STEP_S * len(np.unique(plan.steps.slots))
    seconds += _START_S + _QUEUE_S * queues
    seconds += _seconds(plan, slots * load, inputs + polls)
    seconds += windows * (_WINDOW_S + _STATION_WINDOW_S * stations)
    if way in ("processes", "external"):
        shares = 1 / plan.hosting.devices_per_process, 1 / plan.hosting.stations_per_process
        hops = (inputs + tallies + polls) * shares[0] + 3 * windows * stations * shares[1]
        hops += messages * (1 + max(shares)) / 2
        seconds += hops * _HOP_S + tallies * 2 * _MESSAGE_S + _PROCESS_S * sum(process_counts(plan))
    if timing.pace:
        seconds = max(seconds, slots * timing.slot_seconds / timing.pace)
    control = 200 * inputs + 1200 * devices + 130 * tallies
    if plan.queued:
        control += 16 * slots * load
    if plan.population.schedule == "windows":
        control += 10 * fed * load
    control += 4 * slots * max(plan.load.rate.sum() - load, 0)  # What finds a full queue.
    control += slots * int(plan.population.listening.sum())
    radio = slots * (4 * load + 24 * min(load, 1) * stations) + 100 * (polls + messages)
    return Cost(seconds, control, control + radio)


def report_seconds(plan: Plan) -> float:
    """The score and the report, whose searches take about as long as the optimum's."""
    solving = 0.0 if plan.queued or obstacle(plan) else solving_seconds(plan)
    return _REPORT_S + (solving if solving < _LONGEST_SEARCH_S else 0.0)


def way_of(launch: str, trace_level: str) -> str:
    return "messages" if (launch, trace_level) == ("inline", "full") else launch


def duration(seconds: float) -> str:
    for size, unit in ((86_400, "days"), (3600, "hours"), (60, "minutes")):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{max(seconds, 2):.0f} seconds"


def speed_advice(plan: Plan, launch: str, trace_level: str) -> Iterator[str]:
    """Ways to get the same results many times sooner."""
    seconds = expected_cost(plan, way_of(launch, trace_level)).seconds
    if seconds < _NOTABLE_S or launch == "external":
        return
    opening = f"this run may take about {duration(seconds)}."
    inline = expected_cost(plan, way_of("inline", trace_level)).seconds
    if seconds > _MANY_TIMES * inline:
        yield f"{opening} With --launch inline it gives the same results in {duration(inline)}."
    compiled = expected_cost(plan, "compiled").seconds
    plain = [
        each.algorithm.rpartition(":")[2] for each in plan.population.cohorts if _is_plain(each)
    ]
    if plain and expected_cost(plan).seconds > _MANY_TIMES * compiled:
        yield (
            f"{opening} {plain[0]} is plain Python. As `class {plain[0]}(Protocol, compiled=True)`"
            f", an inline run takes about {duration(compiled)}: see docs/policies.md."
        )


def size_warnings(plan: Plan, launch: str, trace_level: str) -> Iterator[str]:
    cost = expected_cost(plan, way_of(launch, trace_level))
    if cost.seconds > _LONG_S:
        fix = "Raise run.pace, or lower" if plan.timing.pace else "To shorten it, lower"
        yield (
            f"this run may take about {duration(cost.seconds)}. {fix} run.evaluation_slots or "
            "access.max_slots."
        )
    size = {"control": cost.control_bytes, "full": cost.full_bytes}.get(trace_level, 0)
    if size > _LARGE_BYTES:
        lesser = "control" if trace_level == "full" and cost.control_bytes < size / 2 else "off"
        yield f"the trace may grow to about {size / 1e9:,.0f} GB. --trace {lesser} avoids that."
