"""Puts a run's tables and its summary together, from its log."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from nomaemu.protocol.messages import F64
from nomaemu.results.data import FORMAT_VERSION, Columns, RunData
from nomaemu.results.figures import cautions, errors
from nomaemu.results.figures.packets import PacketFigures
from nomaemu.results.figures.trails import trail_table
from nomaemu.results.measurement import LOSS_CAUSES, geometric_mean, jain_index
from nomaemu.results.run_log import RunLog, WindowRow
from nomaemu.scenarios.links.topology import Topology
from nomaemu.scenarios.plan import Plan
from nomaemu.version import __version__


def _texts(values: Any) -> NDArray[Any]:
    return np.array(values, dtype=object)


def _places(plan: Plan, ids: list[str], points: F64) -> tuple[Columns, Columns]:
    """The columns that lead a table, and those that follow where the input called for them."""
    lead = {"id": _texts(ids), "x_m": points[:, 0].copy(), "y_m": points[:, 1].copy()}
    extra: Columns = {"height_m": points[:, 2].copy()} if points[:, 2].any() else {}
    if plan.projection and not np.isnan(points).any():
        lon, lat = np.round(plan.projection.to_degrees(points[:, :2]), 7).T
        extra |= {"latitude": lat, "longitude": lon}
    return lead, extra


def _device_table(plan: Plan, topology: Topology, run_log: RunLog, p: F64) -> Columns:
    lead, extra = _places(plan, plan.devices.ids, topology.devices)
    if len(cohorts := plan.population.cohorts) > 1:
        extra["group"] = _texts([cohort.name for cohort in cohorts])[plan.population.cohort]
    status = np.where(topology.present, np.where(topology.in_range, "ok", "out of range"), "absent")
    slots = np.diff(run_log.period, axis=1)[:, 0]
    extra["sent"] = np.round(np.nan_to_num(run_log.sent) * slots).astype(np.int64)
    extra |= {"decoded": run_log.decoded.copy(), "throughput": run_log.throughput.copy()}
    stderr = run_log.rate_stderr.copy()
    if run_log.queued.any() and len(batches := run_log.batches) > 1:  # Slots are not independent.
        sums = np.array([batch.rate_sum for batch in batches])
        moves = errors.deviations(batches, sums, run_log.evaluation_slots)
        stderr[run_log.counted] = np.linalg.norm(moves, axis=0)[run_log.counted]
    p = np.where(topology.present, p, run_log.measured_p)
    return {
        **lead,
        "base_station": _texts([*plan.stations.ids, ""])[topology.serving],
        "p": np.where(run_log.protocol, np.nan_to_num(run_log.sent), p),
        "rate": run_log.rate.copy(),
        "rate_stderr": stderr,
        "status": _texts(status),
        "measured_from_slot": run_log.period[:, 0].copy(),
        "measured_to_slot": run_log.period[:, 1].copy(),
        **extra,
    }


def _station_table(plan: Plan, topology: Topology, run_log: RunLog) -> Columns:
    lead, extra = _places(plan, plan.stations.ids, topology.stations)
    depth = plan.reception.sic_depth
    counts = (
        run_log.last.outcomes if run_log.last else np.zeros((len(plan.stations), depth + 2), int)
    )
    counts = counts.clip(0)  # A frame's decodes count when it ends, which may be in another window.
    if not run_log.whole:
        counts[~topology.working] = 0
    # Any depth may be set, but only those that occur, or the first few, get a column.
    shown = max(min(depth, 8), int(np.nonzero(counts)[1].max(initial=0)) - 1)
    return {
        **lead,
        "idle": counts[:, 0],
        **{f"decoded_{stage}": counts[:, 1 + stage] for stage in range(1, shown + 1)},
        "lost": counts[:, 1],
        "devices": np.bincount(topology.serving[topology.served], minlength=len(plan.stations)),
        "status": _texts(np.where(topology.working, "ok", "failed")),
        **extra,
    }


def _figures(devices: Columns, run_log: RunLog) -> dict[str, float | None]:
    measured = ~np.isnan(devices["rate"])
    counted, on = measured & (devices["status"] == "ok"), measured & (devices["status"] != "absent")
    if run_log.whole:
        on = run_log.counted
    rate, batches = devices["rate"][counted], run_log.batches
    figures: dict[str, float | None] = {
        "geometric_mean_rate": geometric_mean(rate),
        "geometric_mean_rate_stderr": None,
        "sum_rate": devices["rate"][on].sum(),
        "sum_rate_stderr": None,
        "jain_index": jain_index(rate),
        "jain_index_stderr": None,
        "throughput": devices["throughput"][on].sum(),
        "throughput_stderr": None,
        "load": run_log.sent[on].sum(),
    }
    if len(batches) > 1:
        sums = np.array([batch.rate_sum for batch in batches])
        moves = errors.deviations(batches, sums, run_log.evaluation_slots)
        delivered = np.array([batch.delivered[on].sum() for batch in batches])
        spread = errors.deviations(batches, delivered, run_log.evaluation_slots)
        figures |= {
            "throughput_stderr": float(np.linalg.norm(spread)),
            "geometric_mean_rate_stderr": errors.geometric_mean_error(rate, moves[:, counted]),
            "sum_rate_stderr": float(np.linalg.norm(moves[:, on].sum(axis=1))),
            "jain_index_stderr": errors.jain_error(rate, moves[:, counted]),
        }
    return {
        name: float(f"{value:.10g}") if on.any() and value is not None else None
        for name, value in figures.items()
    }


def _packet_figures(
    plan: Plan, run_log: RunLog, devices: Columns
) -> tuple[Columns, dict[str, Any], Columns, F64]:
    """The columns that they add to `devices`, their keys of the summary, the delays, and each
    device's rate without the decodes that only repeated a packet."""
    packets = PacketFigures(run_log, plan.population, plan.load, plan.energy, plan.timing)
    columns = packets.columns()
    figures = packets.summary(devices | columns)
    decoded = devices["decoded"]
    duplicates = np.where(run_log.queued & run_log.counted, decoded - columns["delivered"], 0)
    goodput = devices["rate"] * (1 - duplicates / np.maximum(decoded, 1))
    figures["duplicates"] = int(duplicates.sum())
    figures["goodput"] = errors.figure(goodput[run_log.counted].sum())
    if plan.timing.whole:
        regular = cautions.periodic(plan) | (plan.load.rate == 0)
        if (regular & ~plan.load.saturated).all() and len(run_log.batches) > 1:
            figures["throughput_stderr"] = errors.figure(packets.throughput_error())
    start, end = run_log.batches[0].start, run_log.batches[-1].end
    moments = [*(slot for slot, _ in run_log.events if slot), *plan.steps.slots[-1:]]
    figures["steady"] = not any(start <= slot < end for slot in moments) and not any(
        table.path for table in plan.load.tables
    )
    return columns, figures | {"bursts": run_log.bursts}, packets.delay_table(), goodput


def assemble(
    plan: Plan,
    topology: Topology,
    run_log: RunLog,
    p: F64,
    ending: dict[str, Any],
) -> RunData:
    """`ending` holds `status` and whatever else only the runner knows."""
    devices = _device_table(plan, topology, run_log, p)
    history: Columns = {
        name: np.array([row[index] for row in run_log.history], object if kind is str else kind)
        for index, (name, kind) in enumerate(WindowRow.__annotations__.items())
    }
    figures: dict[str, Any] = _figures(devices, run_log)
    delays = tracks = goodput = None
    if run_log.queued.any() and run_log.batches:
        columns, more, delays, goodput = _packet_figures(plan, run_log, devices)
        devices, figures = devices | columns, figures | more
    if run_log.last and plan.counts_losses:
        devices |= {cause: run_log.last.counts[cause] for cause in LOSS_CAUSES}
    if plan.timing.whole and goodput is not None:
        devices["goodput"] = goodput
    if plan.steps:
        devices["handovers"], figures["handovers"] = run_log.handovers, int(run_log.handovers.sum())
        merit = devices.get("delivery_ratio", devices["rate"])
        tracks = trail_table(plan, run_log.step_cells, merit)
    seconds = plan.timing.slot_seconds
    so_far = run_log.history[-1].slot if run_log.history else 0
    counted = devices["status"] == "ok"
    wanting = plan.load.saturated | (devices.get("offered", 0) > 0)
    summary = {
        "format_version": FORMAT_VERSION,
        "name": plan.name,
        "status": ending["status"],
        "converged": run_log.learning == "converged",
        "learning": run_log.learning,
        "seed": plan.seed,
        "algorithm": plan.learning.algorithm,
        **figures,
        "sum_p": float(f"{devices['p'][topology.present].sum():.10g}"),
        "learning_slots": so_far if run_log.learning_slots is None else run_log.learning_slots,
        "evaluation_slots": run_log.evaluation_slots,
        "measured_slots": [run_log.last.start, run_log.last.end] if run_log.last else None,
        "measure": "whole" if run_log.whole else "final",
        "traffic": not plan.load.saturated.all(),
        **topology.neighbour_figures(),
        "association": plan.terrain.radio.association,
        "slot_seconds": seconds,
        "out_of_range": devices["id"][devices["status"] == "out of range"].tolist(),
        "starved": devices["id"][counted & (devices["rate"] == 0) & wanting].tolist(),
        "lost_nodes": run_log.lost,
        "events": [
            {"slot": slot, "event": text, "time_s": errors.figure(slot * seconds)}
            for slot, text in sorted(run_log.events, key=lambda event: event[0])
        ],
        "warnings": plan.warnings,
        "nomaemu_version": __version__,
        **ending,
    }
    stations, timeline = _station_table(plan, topology, run_log), run_log.timeline
    return RunData(
        summary, devices, stations, history, delays=delays, timeline=timeline, tracks=tracks
    )
