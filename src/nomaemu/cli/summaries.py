"""What `run`, `solve` and `check` print."""

import itertools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from nomaemu.cli.terminal import few, say, warn
from nomaemu.emulator.budget import memory_needed_mb, process_counts
from nomaemu.emulator.checks import out_of_range
from nomaemu.emulator.estimate import (
    duration,
    expected_cost,
    report_seconds,
    size_warnings,
    speed_advice,
    way_of,
)
from nomaemu.report.wording import (
    figure_lines,
    learning_outcome,
    neighbours_text,
    score_text,
    span_text,
)
from nomaemu.results.data import RunData
from nomaemu.results.measurement import LOSS_CAUSES
from nomaemu.results.solvable import obstacle, solving_seconds
from nomaemu.scenarios.base import ScenarioError
from nomaemu.scenarios.links.topology import Topology
from nomaemu.scenarios.placement import layout_of
from nomaemu.scenarios.plan import Plan, make_plan
from nomaemu.scenarios.schema import Scenario
from nomaemu.scenarios.times import time_text

if TYPE_CHECKING:
    from nomaemu.studies.sweep.definition import Sweep

_SHOWN_ROWS = 130
_SHOWN_DEVICES = 20
_CHECKED_POINTS = 200


def _line(label: str, text: str) -> str:
    return f"  {label:<20} {text}"


def _loss_causes(result: RunData) -> Iterator[str]:
    """The devices that lose the largest share of their attempts, and to what."""
    table = result.devices
    shares = (
        np.array([table[cause] for cause in LOSS_CAUSES]).T / np.maximum(table["sent"], 1)[:, None]
    )
    titles = ("noise", "interference", "foreign", "SIC depth")
    yield f"\n  {'attempts lost to':<18}{'sent':>10}" + "".join(f"{title:>14}" for title in titles)
    for n in np.argsort(-shares.sum(axis=1), kind="stable")[:_SHOWN_DEVICES]:
        name = f"device {table['id'][n]}"
        yield f"  {name:<18}{table['sent'][n]:>10,}" + "".join(f"{x:>14.1%}" for x in shares[n])
    yield "  … and the rest in devices.csv\n" if len(shares) > _SHOWN_DEVICES else ""


def run_summary(result: RunData) -> Iterator[str]:
    summary = result.summary
    yield (
        f"{summary['name']}: {summary['status']} in {summary['wall_seconds']:.1f} s "
        f"({len(result.p):,} devices, {len(result.base_stations['id']):,} base stations, "
        f"seed {summary['seed']})"
    )
    yield _line("learning", f"{summary['algorithm']}, {learning_outcome(summary)}")
    if summary["geometric_mean_rate"] is not None:
        yield from (_line(*line) for line in figure_lines(summary))
    if "lost_noise" in result.devices:
        yield from _loss_causes(result)
    for label, names, note in (
        (
            "out of range",
            summary["out_of_range"],
            "at the end" if summary["traffic"] else "left out of the mean",
        ),
        (
            "never decoded",
            summary["starved"],
            "see devices.csv" if summary["traffic"] else "so the mean is 0",
        ),
        ("lost nodes", summary["lost_nodes"], "see summary.json"),
    ):
        if names:
            yield _line(label, f"{few(names)} ({note})")
    if live := summary.get("live"):
        yield _line("from outside", f"{live['events']:,} event(s), {live['packets']:,} packet(s)")
    if mqtt := summary.get("mqtt"):
        yield _line("uplinks", f"{mqtt['published']:,} published, {mqtt['unpublished']:,} not")
    if result.directory is not None:
        report = result.directory / "report.html"
        yield _line("results", str(result.directory))
        if report.exists():
            yield _line("report", str(report))


def solution_summary(result: RunData) -> Iterator[str]:
    summary, devices = result.summary, result.devices
    where = {"optimum": "the optimum found", "shared": "the best shared p"}
    yield (
        f"{summary['name']}: exact rates at {where.get(summary['solved'], 'the given p')} "
        f"({len(result.p):,} devices, {len(result.base_stations['id']):,} base stations, "
        f"seed {summary['seed']})"
    )
    yield _line("geometric-mean rate", f"{summary['geometric_mean_rate']:,.5g} bit/s")
    yield _line("sum rate", f"{summary['sum_rate']:,.5g} bit/s")
    yield _line("Jain index", f"{summary['jain_index']:.4f}")
    yield _line("score", score_text(summary))
    yield _line("throughput", f"{summary['throughput']:.4g} packets a slot")
    yield _line("load", f"{summary['sum_p']:.3g} transmissions a slot")
    if summary["out_of_range"]:
        yield _line("out of range", f"{few(summary['out_of_range'])} (left out of the mean)")
    if result.directory is not None:
        yield _line("results", str(result.directory))
        return
    yield f"\n  {'device':<14}{'station':<10}{'p':>10}{'bit/s':>12}{'throughput':>12}"
    shown = np.flatnonzero(devices["status"] != "absent")
    for n in shown[:_SHOWN_DEVICES]:
        figures = f"{result.p[n]:>10.4g}{result.rate[n]:>12.5g}{devices['throughput'][n]:>12.4g}"
        yield f"  {devices['id'][n]:<14}{devices['base_station'][n]:<10}{figures}"
    if len(shown) > _SHOWN_DEVICES:
        yield f"  … and {len(shown) - _SHOWN_DEVICES:,} more; --out writes them all"


def forewarn(plan: Plan, launch: str, trace: str, *, flat_out: bool = True) -> None:
    """Only a run that goes flat out would end sooner for being faster."""
    for warning in [*plan.warnings, *size_warnings(plan, launch, trace)]:
        warn(warning)
    if flat_out:
        for advice in speed_advice(plan, launch, trace):
            say(f"note: {advice}")


def plan_summary(
    scenario: Scenario, plan: Plan, topology: Topology, launch: str, trace: str
) -> Iterator[str]:
    radio, timing = plan.terrain.radio, plan.timing
    receiver = f"SIC depth {radio.sic_depth}" if radio.receiver == "sic" else "collision receiver"
    loss = f"path loss {radio.path_loss}"
    if radio.path_loss == "log-distance":
        loss = f"path-loss exponent {radio.path_loss_exponent:g}"
    yield f"{scenario.name}: valid (seed {scenario.seed})"
    for label, table, sites in (
        ("devices", scenario.devices, plan.devices),
        ("base stations", scenario.base_stations, plan.stations),
    ):
        width, height = np.ptp(sites.xy, axis=0)
        placed = table.path or table.positions or not radio.links
        layout = f"layout {layout_of(table)}" if placed else "from the log"
        where = f"{layout}, {width:,.0f} × {height:,.0f} m"
        yield _line(label, f"{len(sites):,}, {'no positions' if np.isnan(width) else where}")
        for note in sites.notes:
            yield _line("", note)
        if sites.notes or scenario.radio.links or plan.load.notes:
            yield _line("", f"ids: {few(sites.ids, 4)}")
    if plan.projection:
        yield _line("map centre", f"lat {plan.projection.lat:g}, lon {plan.projection.lon:g}")
    yield _line(
        "radio",
        f"{radio.frequency_mhz:g} MHz, {loss}, fading "
        f"{radio.fading}, {receiver}, {radio.channels} channel(s)",
    )
    yield _line("association", str(radio.association))
    yield _line("neighbours", neighbours_text(topology.neighbour_figures()))
    power, snr = plan.population.tx_power_dbm, topology.mean_snr_db()
    sent = f"{power.min():g}" + (f" to {power.max():g}" if np.ptp(power) else "")
    yield _line(
        "link budget",
        f"{sent} dBm sent, noise {radio.noise_dbm:g} dBm, threshold {radio.threshold_db:g} dB",
    )
    yield _line(
        "",
        f"mean SNR {snr.min():.1f} dB at worst (device {plan.devices.ids[snr.argmin()]}), "
        f"{np.median(snr):.1f} median, {snr.max():.1f} at best",
    )
    yield _line("out of range", few(out_of_range(plan, topology), 40) or "none")
    cap = (
        f", at most {plan.learning.max_slots:,} slots" if plan.population.schedule != "none" else ""
    )
    yield _line("learning", f"{scenario.access.algorithm}{cap}")
    for index, cohort in enumerate(plan.population.cohorts[1:], start=1):
        members = [plan.devices.ids[n] for n in np.flatnonzero(plan.population.cohort == index)]
        yield _line(f"group {cohort.name}", f"{cohort.algorithm}: {few(members)}")
    if plan.load.given:
        kinds = ", ".join(
            dict.fromkeys(
                str(plan.load.tables[n].arrivals) for n in np.unique(plan.population.cohort)
            )
        )
        listed = f", and {len(plan.load.listed):,} listed packets" if len(plan.load.listed) else ""
        yield _line("traffic", f"{kinds}: {plan.load.rate.sum():.3g} packets a slot in all{listed}")
    yield from (_line("", note) for note in plan.load.notes)
    seconds = timing.slot_seconds
    if plan.queued:
        yield _line("warm-up", span_text(timing.warmup_slots, seconds))
    if plan.live_packets:
        yield _line("from outside", f"{len(plan.live_packets):,} packet(s)")
    events = [*plan.live_events, *plan.changes, *plan.bursts]
    for change in sorted(events, key=lambda each: each.slot)[:_SHOWN_ROWS]:
        when = f"{time_text(change.slot * seconds)}, slot {change.slot:,}"
        yield _line("event", f"{when}: {change.label}")
    if steps := plan.steps:
        ends = (time_text(slot * seconds) for slot in steps.slots[[0, -1]].tolist())
        yield _line("tracks", f"{len(steps):,} steps, from {' to '.join(ends)}")
    inside = "inside it" if plan.timing.whole else "before it"
    where = f", with the events {inside}" if plan.changes else ""
    yield _line("evaluation", span_text(timing.evaluation_slots, seconds) + where)
    if launch != "inline":
        yield _line("processes", f"{sum(process_counts(plan)):,} for the nodes")
    time = duration(expected_cost(plan, way_of(launch, trace)).seconds + report_seconds(plan))
    memory = memory_needed_mb(plan, launch)
    yield _line("cost", f"very roughly {time}, and {memory:,} MB of memory")
    yield from _cells(plan, topology)


def _cells(plan: Plan, topology: Topology) -> Iterator[str]:
    snr = topology.mean_snr_db()
    yield f"\n  {'cell':<14}{'x_m':>10}{'y_m':>10}{'devices':>9}{'share':>7}  worst SNR"
    for station, name in enumerate(plan.stations.ids[:_SHOWN_ROWS]):
        own = topology.present & (topology.serving == station)
        x, y = plan.stations.xy[station]
        place = f"{'-':>10}{'-':>10}" if np.isnan(x) else f"{x:>10.0f}{y:>10.0f}"
        share = own.sum() / max(topology.present.sum(), 1)
        worst = f"{snr[own].min():.1f} dB" if own.any() else "-"
        yield f"  {name:<14}{place}{own.sum():>9,}{share:>7.0%}  {worst:>9}"
    if len(plan.stations) > _SHOWN_ROWS:
        yield f"  … and {len(plan.stations) - _SHOWN_ROWS:,} more"


def sweep_summary(sweep: "Sweep") -> Iterator[str]:
    """Checks the first replication of the first points. Raises for one that could not run."""
    count = math.prod(map(len, sweep.axes.values()))
    points = itertools.islice(
        sweep.points(), 0, _CHECKED_POINTS * sweep.replications, sweep.replications
    )
    seconds = []
    for point in points:
        try:
            plan = make_plan(sweep.scenario(point))
            if point.solve and (reason := obstacle(plan)):
                raise ScenarioError(f"{reason}. Change it, or remove solve.")
        except ScenarioError as error:
            where = ", ".join(f"{axis} = {label}" for axis, label in point.labels.items())
            raise ScenarioError(f"{sweep.name}, at {where or 'its one point'}: {error}") from None
        seconds.append(solving_seconds(plan) if point.solve else expected_cost(plan).seconds)
    checked = f"; the first {len(seconds)} were checked" if len(seconds) < count else ""
    size = f"{count:,} point(s) × {sweep.replications:,} replication(s)"
    yield f"{sweep.name}: a valid sweep of {size}{checked}"
    for axis, levels in sweep.axes.items():
        yield _line(axis, few([str(level.label) for level in levels], 12))
    total = float(np.mean(seconds)) * count * sweep.replications
    yield _line("cost", f"very roughly {duration(total)} on one core")
