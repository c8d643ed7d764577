"""Warnings of figures that would mislead, each with what to do about it."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from nomaemu.protocol.messages import F64, I64, NEVER
from nomaemu.results.figures.energy import beyond_the_radio
from nomaemu.results.run_log import RunLog
from nomaemu.scenarios.plan import Plan
from nomaemu.scenarios.times import DAY_S, YEAR_S, time_setting, time_text

_SEEDS = "`nomaemu sweep SCENARIO --set replications=20`"
_SHELF_LIFE_YEARS = 20
_FEWEST_PARTS, _LAGS_A_BATCH, _SLOW_MEMORY = 100, 4, 0.45
"""A backlog this correlated after a quarter of a batch makes the errors 1.3 times too small."""


def _by_device(plan: Plan, values: list[Any]) -> Any:
    return np.array(values)[plan.population.cohort]


def periodic(plan: Plan) -> np.typing.NDArray[np.bool_]:
    kinds = _by_device(plan, [table.arrivals for table in plan.load.tables])
    found: np.typing.NDArray[np.bool_] = (kinds == "periodic") & (plan.load.rate > 0)
    return found


def _intervals_s(plan: Plan, devices: np.typing.NDArray[np.bool_]) -> F64:
    return plan.timing.slot_seconds / plan.load.rate[devices]


def _frozen_phases(plan: Plan) -> Iterator[str]:
    regular = periodic(plan)
    jitter_s = _by_device(plan, [table.jitter_s or 0.0 for table in plan.load.tables])[regular]
    if np.count_nonzero(jitter_s < 0.999 * _intervals_s(plan, regular)) > 1:
        yield (
            "periodic devices keep the phases that they drew, so the same ones meet in every "
            "period, and the error bars leave that luck out. For true ones use several seeds, as "
            f"in {_SEEDS}. Or set traffic.jitter_s to the period."
        )


def _short_run(plan: Plan) -> Iterator[str]:
    """An age starts at 0, and takes about one interval between packets to forget that."""
    timing, sending = plan.timing, plan.load.rate > 0
    if not sending.any():
        return
    regular = _intervals_s(plan, periodic(plan)).max(initial=0)
    interval = max(float(np.median(_intervals_s(plan, sending))), regular) * (1 - 1e-9)
    span = timing.evaluation_slots * timing.slot_seconds
    warmup = timing.earliest_evaluation * timing.slot_seconds
    if span < interval or (warmup < interval and warmup + span < 3 * interval):
        yield (
            f"the run is too short for a period of {time_text(interval)} between a device's "
            f"packets: it warms up for {time_text(warmup)} and measures {time_text(span)}, so the "
            f"age and each device's figures mislead. Set run.warmup_s = "
            f"{time_setting(2 * interval)} and run.duration_s = {time_setting(10 * interval)}."
        )


def _long_attempts(plan: Plan) -> Iterator[str]:
    energy, slot_seconds = plan.energy, plan.timing.slot_seconds
    if energy and energy.transmit_s and energy.transmit_s > slot_seconds:
        yield (
            f"energy.transmit_s = {energy.transmit_s:g} is longer than a slot of "
            f"{slot_seconds:g} s, which holds a whole attempt. The battery pays for airtime that "
            f"the air never carries. Lower it, or set run.slot_seconds = {energy.transmit_s:g}."
        )


def of_settings(plan: Plan) -> Iterator[str]:
    """Those that are known before the run."""
    if energy := plan.energy:
        yield from beyond_the_radio(energy, plan.population.tx_power_dbm)
    yield from _long_attempts(plan)
    yield from _frozen_phases(plan)
    yield from _short_run(plan)


def _left_out(plan: Plan, run_log: RunLog, start: int, end: int) -> Iterator[str]:
    """What a `stop` kept from happening is not missed."""
    last = end if run_log.stopped else NEVER
    given = [packet.slot for packet in (*plan.live_packets, *run_log.live_packets)]
    slots, missed = np.concatenate((plan.load.listed, np.array(given, np.int64))), []
    slots = slots[slots < last]
    if count := np.count_nonzero((slots < start) | (slots >= end)):
        missed.append(f"{count:,} packet(s) of bursts or files")
    if plan.timing.whole:
        known = [change.slot for change in (*plan.changes, *plan.live_events)]
        known += [event.slot or 0 for event in run_log.live_events]
        rest = np.concatenate((np.array(known, np.int64), plan.steps.slots))
        rest = rest[(rest > 0) & (rest < last)]
        slots = np.concatenate((slots, rest))
        if count := np.count_nonzero((rest < start) | (rest >= end)):
            missed.append(f"{count:,} event(s) or step(s) of tracks")
    if not missed:
        return
    seconds, first = plan.timing.slot_seconds, min(start, slots.min())
    advice = []
    if first < plan.timing.last_event:
        advice.append('run.measure = "whole"')
    if first < start:
        advice.append(f"run.warmup_slots = {first}")
    length = math.ceil(1.1 * (slots.max() + 1 - first)) if slots.max() >= end else end - first
    advice.append(f"run.evaluation_slots = {length}")
    yield (
        f"{' and '.join(missed)} fall outside the evaluation, which runs from "
        f"{time_text(start * seconds)} to {time_text(end * seconds)} (slots {start:,} to {end:,}), "
        f"and are not counted. Set {' and '.join(advice)}."
    )


def _keeps_growing(backlog: I64, first: int, offered: int) -> bool:
    """Chance alone moves a backlog by about the root of the packets that pass through it."""
    thirds = np.diff([first, *backlog[[len(backlog) // 3, 2 * len(backlog) // 3, -1]]])
    return bool(thirds.min() > 0.1 * thirds.sum() and thirds.sum() > 2 * math.sqrt(offered))


def _remembers(backlog: I64, batches: int) -> bool:
    """Whether the queues forget their state so slowly that the batches are not independent."""
    lag = max(round(len(backlog) / batches / _LAGS_A_BATCH), 1)
    swings = backlog - backlog.mean()
    spread = float(swings @ swings)
    return len(backlog) >= _FEWEST_PARTS and swings[lag:] @ swings[:-lag] > _SLOW_MEMORY * spread


def _of_queues(plan: Plan, run_log: RunLog, summary: Mapping[str, Any]) -> Iterator[str]:
    backlog, first = run_log.backlog, int(run_log.waiting[0][run_log.counted].sum())
    span = run_log.evaluation_slots * plan.timing.slot_seconds
    if _keeps_growing(backlog, first, summary["offered"]):
        yield (
            f"the backlog keeps growing, from {first:,} to {backlog[-1]:,} packets, so the delay "
            "measures only how long the run was. The network is unstable at this load: lower the "
            "traffic, or add stations or channels."
        )
    elif summary["steady"] and _remembers(backlog, len(run_log.batches)):
        yield (
            "the queues change too slowly for a run of this length, as they do near capacity, so "
            f"the error bars are too small. For true ones use several seeds, as in {_SEEDS}. Or "
            f"set run.warmup_s = {time_setting(span)} and run.duration_s = "
            f"{time_setting(20 * span)}."
        )


def _of_batteries(plan: Plan, end: int, summary: Mapping[str, Any]) -> Iterator[str]:
    energy, least_s = plan.energy, (summary.get("least_battery_days") or 0) * DAY_S
    if not energy or not least_s:
        return
    if least_s < (run_s := end * plan.timing.slot_seconds):
        yield (
            f"the battery of device {summary['least_battery_device']} would be empty after "
            f"{time_text(least_s)}, but the run lets it send for {time_text(run_s)}, so the "
            "figures count packets that it could not have sent. Raise energy.battery_mah, or "
            "shorten the run."
        )
    years = summary["battery_days"] * DAY_S / YEAR_S
    if years > _SHELF_LIFE_YEARS and energy.self_discharge_per_year is None:
        yield (
            f"a battery life of {years:,.0f} years is longer than a cell keeps its charge. Set "
            "energy.self_discharge_per_year, such as 0.02 for a lithium cell."
        )


def of_results(plan: Plan, run_log: RunLog, summary: Mapping[str, Any]) -> Iterator[str]:
    """Those of a run that has completed."""
    if run_log.stopped and (run_log.learning_slots is None or not run_log.batches):
        covered = "its warm-up" if run_log.batches else "its last whole window, if it had one"
        yield f"the run was stopped before its evaluation, so its figures are those of {covered}."
    if not run_log.batches:
        return
    start, end = run_log.batches[0].start, run_log.batches[-1].end
    yield from _left_out(plan, run_log, start, end)
    if run_log.timeline is not None and summary["traffic"]:
        yield from _of_queues(plan, run_log, summary)
    yield from _of_batteries(plan, end, summary)
    if run_log.vague_ledgers:
        yield (
            "a device of an earlier release does not list its repeats or its unsent packets, so "
            "timeline.csv and packets.csv lack the first and date the second early. Upgrade it."
        )
