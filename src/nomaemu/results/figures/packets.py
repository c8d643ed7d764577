"""The figures of a run with queues: delivery, delay, age and energy, with their errors."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from nomaemu.protocol.messages import F64
from nomaemu.results.figures import errors
from nomaemu.results.figures.energy import battery_days, charge_mas
from nomaemu.results.measurement import DROPS, Counts
from nomaemu.results.run_log import RunLog
from nomaemu.scenarios.activity.population import Population
from nomaemu.scenarios.activity.traffic import Load
from nomaemu.scenarios.schema import Energy
from nomaemu.scenarios.settings import Timing

PERCENTILES = (50, 90, 95, 99)
_WORST = (
    ("least_delivery_ratio", "least_delivery_device", "delivery_ratio", 1),
    ("greatest_mean_delay_s", "greatest_delay_device", "mean_delay_s", -1),
    ("least_battery_days", "least_battery_device", "battery_days", 1),
)
"""Each one's key, that of its device's id, its column, and −1 if more is worse."""

EXACT_DELAYS, DELAY_BIN_RATIO, DELAY_BINS = 2048, 1.005, 6144
"""Delays are counted singly up to the first, and beyond it in bins that grow by the second."""


def delay_of_bin(index: Any) -> Any:
    coarse = np.round(EXACT_DELAYS * DELAY_BIN_RATIO ** (np.maximum(index - EXACT_DELAYS, 0) + 0.5))
    return np.where(index < EXACT_DELAYS, index, coarse)


def _percentile(delays: F64, share: float) -> float:
    running = np.cumsum(delays)
    return float(delay_of_bin(np.searchsorted(running, min(max(share, 1e-12), 1) * running[-1])))


def _ratio(top: F64, bottom: F64) -> tuple[F64, F64]:
    """Σ top / Σ bottom over the batches on the first axis, and its standard error."""
    with np.errstate(invalid="ignore", divide="ignore"):
        total = np.where(bottom.sum(axis=0) > 0, bottom.sum(axis=0), np.nan)
        ratio = top.sum(axis=0) / total
        scatter = np.square(top - ratio * bottom).sum(axis=0) * len(top) / np.float64(len(top) - 1)
        return ratio, np.sqrt(scatter) / total if len(top) > 1 else ratio * np.nan


def _delivery_error(batch: Callable[[str], F64], queued: Any) -> F64:
    """A packet may arrive in one batch and leave in the next, so batches count those that left.

    `queued` is the variance of the number that are still queued at the end.
    """
    delivered = batch("delivered")
    ratio, error = _ratio(delivered, delivered + sum(map(batch, DROPS)))
    total: F64 = np.hypot(
        error, ratio * np.sqrt(queued) / np.maximum(batch("offered").sum(axis=0), 1)
    )
    return total


class PacketFigures:
    """Those of the evaluation. A packet that was waiting at its start counts as offered."""

    def __init__(
        self,
        run_log: RunLog,
        population: Population,
        load: Load,
        energy: Energy | None,
        timing: Timing,
    ) -> None:
        self._run_log, self._population, self._load = run_log, population, load
        self._energy, self._timing = energy, timing
        self._who = run_log.queued & run_log.counted
        self._delays = np.array([batch.counts["delays"] for batch in run_log.batches], float)
        self._totals = {
            name: self._by_batch(name).sum(axis=0).astype(np.int64)
            for name in ("offered", "delivered", *DROPS)
        }
        self._totals["queued"] = run_log.waiting[1] * self._who

    def _by_batch(self, name: str) -> F64:
        """By batch and device. It is made anew each time, as it is large in a city."""
        if name == "charge" and (energy := self._energy):
            acknowledged = np.array([table.acknowledged for table in self._load.tables], float)
            slots, sent, drawn_ma = map(self._by_batch, ("slots", "sent", "drawn_ma"))
            answers = self._by_batch("outcomes") * acknowledged[self._population.cohort]
            listened = np.where(self._population.listening, slots, answers)
            seconds = self._timing.slot_seconds
            return charge_mas(energy, seconds, slots, sent, drawn_ma, listened)
        counts = np.array([batch.counts[name] for batch in self._run_log.batches], float)
        if name == "offered":
            counts[0] += self._run_log.waiting[0]
        counts *= self._who
        return counts

    def _pooled(self, name: str) -> F64:
        pooled: F64 = self._by_batch(name).sum(axis=1)
        return pooled

    _RATIOS = (
        ("delivery_ratio", "delivered", "offered"),
        ("mean_delay_slots", "delay_sum", "delivered"),
        ("mean_age_slots", "age_sum", "slots"),
    )

    def _battery_days(self, batch: Callable[[str], F64]) -> tuple[F64, F64]:
        energy, seconds = self._energy, self._timing.slot_seconds
        assert energy is not None
        return battery_days(energy, *_ratio(batch("charge"), batch("slots") * seconds))

    def columns(self) -> Counts:
        batch, totals = self._by_batch, dict(self._totals)
        columns = {name: totals.pop(name) for name in ("offered", "delivered")}
        stderrs = {}
        for name, top, bottom in self._RATIOS:
            columns[name], stderrs[f"{name}_stderr"] = _ratio(batch(top), batch(bottom))
        stderrs["delivery_ratio_stderr"] = _delivery_error(batch, totals["queued"])
        columns |= totals | stderrs
        for name in ("mean_delay", "mean_age"):
            columns[f"{name}_s"] = columns[f"{name}_slots"] * self._timing.slot_seconds
        columns["backlog"] = _ratio(batch("busy"), batch("slots"))[0]
        if energy := self._energy:
            joules = batch("charge").sum(axis=0) * energy.voltage_v / 1000
            columns["energy_j"] = np.where(self._who, joules, np.nan)
            columns["battery_days"], columns["battery_days_stderr"] = self._battery_days(batch)
        return columns

    def _delay_percentiles(self) -> dict[str, tuple[Any, Any]]:
        """Each error is that of the share of packets below the percentile, turned into slots."""
        delays, figures = self._delays, {}
        total, running = delays.sum(axis=0), np.cumsum(delays, axis=1)
        for percent in PERCENTILES:
            value = error = math.nan
            if total.any():
                share = percent / 100
                below = running[:, np.searchsorted(running.sum(axis=0), share * total.sum())]
                reach = 2 * float(_ratio(below, running[:, -1])[1])
                value = _percentile(total, share)
                if math.isfinite(reach):
                    error = (
                        _percentile(total, share + reach) - _percentile(total, share - reach)
                    ) / 4
            figures[f"delay_p{percent}_slots"] = value, error
        return figures

    def _worst(self, devices: Mapping[str, Any]) -> dict[str, Any]:
        """The figures of the devices that fare worst, with their ids."""
        worst: dict[str, Any] = {}
        for name, holder, column, sign in _WORST:
            if column in devices:
                known = not np.isnan(devices[column]).all()
                row = np.nanargmin(sign * devices[column]) if known else 0
                worst[name] = errors.figure(devices[column][row])
                if (stderr := devices.get(f"{column}_stderr")) is not None:
                    worst[f"{name}_stderr"] = errors.figure(stderr[row])
                worst[holder] = devices["id"][row] if known else None
        return worst

    def throughput_error(self) -> float:
        """For periodic arrivals, whose count varies no more over a run than over one batch.

        What is delivered is what arrives, less what is dropped and what the queues take in.
        """
        run_log, who = self._run_log, self._who
        slots, tables = run_log.evaluation_slots, self._load.tables
        jitter_s = np.array([table.jitter_s or 0.0 for table in tables])[self._population.cohort]
        jitter = (jitter_s / self._timing.slot_seconds * self._load.rate)[who]
        part = self._load.rate[who] * slots % 1
        # With a whole period of jitter, a device's count has a variance of about a third.
        arrived = (jitter / 3 + (1 - jitter) * part * (1 - part)).sum()
        drops = np.sum([self._pooled(name) for name in DROPS], axis=0)
        dropped = errors.deviations(run_log.batches, drops, slots) * slots
        share = self._totals["delivered"].sum() / max(self._totals["offered"].sum(), 1)
        variance = share**2 * arrived + np.square(dropped).sum() + 2 * run_log.backlog.var()
        return math.sqrt(variance) / slots

    def summary(self, devices: Mapping[str, Any]) -> dict[str, Any]:
        """`devices` is the table with these `columns`."""
        pooled = self._pooled
        figures = {name: _ratio(pooled(top), pooled(bottom)) for name, top, bottom in self._RATIOS}
        queued = self._run_log.backlog.var() if self._timing.whole else self._totals["queued"].sum()
        error = _delivery_error(pooled, queued)
        figures["delivery_ratio"] = figures["delivery_ratio"][0], error
        figures |= self._delay_percentiles()
        seconds = self._timing.slot_seconds
        for name, (value, error) in list(figures.items()):
            if name.endswith("_slots"):
                figures[name.removesuffix("_slots") + "_s"] = value * seconds, error * seconds
        if energy := self._energy:
            millijoules = pooled("charge") * energy.voltage_v
            figures["energy_per_packet_mj"] = _ratio(millijoules, pooled("delivered"))
            figures["battery_days"] = self._battery_days(pooled)
        summary: dict[str, Any] = {name: int(total.sum()) for name, total in self._totals.items()}
        for name, (value, error) in figures.items():
            summary |= {name: errors.figure(value), f"{name}_stderr": errors.figure(error)}
        return summary | self._worst(devices)

    def delay_table(self) -> Counts:
        total = self._delays.sum(axis=0)
        bins = np.flatnonzero(total)
        return {
            "delay_slots": delay_of_bin(bins).astype(np.int64),
            "packets": total[bins].astype(int),
        }
