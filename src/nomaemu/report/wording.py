"""Phrases that the terminal and the report share."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from nomaemu.scenarios.times import DAY_S, YEAR_S, time_text

FATE_WORDS = {
    "dropped_queue_full": "found a full queue",
    "dropped_attempts": "ran out of attempts",
    "dropped_switched_off": "were switched off",
    "queued": "are still queued",
}
_MOST_BURSTS = 10


def with_error(value: float, error: float | None) -> str:
    """The value to the two leading digits of its standard error."""
    if not error or not value:
        return f"{value:,.4g}" if abs(value) < 1000 else f"{value:,.0f}"
    digits = max(1 - math.floor(math.log10(max(error, abs(value) * 1e-5))), 0)
    return f"{value:,.{digits}f} ± {error:,.{digits}f}"


def span_text(slots: int, slot_seconds: float) -> str:
    return f"{slots:,} slots ({time_text(slots * slot_seconds)})"


def measured_text(summary: Mapping[str, Any]) -> str:
    slots, seconds = summary["evaluation_slots"], summary["slot_seconds"]
    if not slots:
        return "the last learning window"
    text = span_text(slots, seconds)
    if summary.get("traffic"):
        text += f", from {time_text(summary['measured_slots'][0] * seconds)}"
        if summary.get("measure") != "whole" and summary["events"]:
            return f"{text}, with the network as its events left it"
    return text


def learning_outcome(summary: Mapping[str, Any]) -> str:
    slots = f"{summary['learning_slots']:,} slots"
    if "solved" in summary:
        return "solved exactly"
    warmed_up = f"warmed up for {span_text(summary['learning_slots'], summary['slot_seconds'])}"
    if not summary["learning_slots"]:
        warmed_up = "with no warm-up"
    if summary.get("traffic") and summary["algorithm"] == "concurrent-br":
        return f"{warmed_up}, and went on adapting"
    if "offered" in summary and (summary["learning"] == "none" or not summary["learning_slots"]):
        return warmed_up
    if summary["converged"]:
        return f"converged after {slots}"
    if summary.get("learning") == "stopped":
        return f"stopped after {slots}, with no sign of how near the optimum it is"
    if summary.get("learning") == "outdated":
        return f"ended after {slots}, on a network that then lost a node: p is out of date"
    if summary["algorithm"] == "fixed" and not summary["learning_slots"]:
        return "nothing to learn"
    if summary["status"] != "completed" or summary.get("stopped"):
        return f"cut short after {slots}"
    return f"ended after {slots} without converging"


def score_text(summary: Mapping[str, Any]) -> str:
    if summary.get("score") is None:
        return f"none: {summary.get('no_score', 'the run is from an earlier release')}"
    optimum = summary["optimal_geometric_mean_rate"]
    return f"{summary['score']:.4f} of the optimum found ({optimum:,.5g} bit/s)"


def _life_text(days: float) -> str:
    if days * DAY_S >= 2 * YEAR_S:
        return f"{days * DAY_S / YEAR_S:,.1f} years"
    return f"{days:,.0f} days" if days >= 10 else time_text(days * DAY_S)


def burst_lines(summary: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    for burst in summary.get("bursts", ())[:_MOST_BURSTS]:
        after = burst["cleared_after_s"]
        end = "not cleared by the end" if after is None else f"cleared after {time_text(after)}"
        text = f"{burst['delivered']:,} of {burst['offered']:,} packets delivered, {end}"
        yield f"burst at {time_text(burst['time_s'])}", text if burst["offered"] else "no packets"


def packet_lines(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    """A label and a text for each figure of a run with queues.

    Where events fall in the evaluation, its batches differ by more than chance, so it has no ±.
    """

    def shown(name: str, scale: float = 1.0) -> str:
        value = summary.get(name)
        error = summary.get(f"{name}_stderr") if summary.get("steady", True) else None
        return "–" if value is None else with_error(value * scale, (error or 0) * scale)

    def in_both_units(name: str) -> str:
        return f"{shown(f'{name}_s')} s, {shown(f'{name}_slots')} slots"

    each_second = shown("throughput", 1 / summary["slot_seconds"])
    lines = [
        ("delivery ratio", f"{shown('delivery_ratio', 100)} % of {summary['offered']:,} packets")
    ]
    if (device := summary.get("least_delivery_device")) is not None:
        least = 100 * summary["least_delivery_ratio"]
        text = f"{least:.4g} % delivered by device {device}" if least < 100 else "100 % delivered"
        lines.append(("worst device", text))
    fates = [f"{summary[name]:,} {words}" for name, words in FATE_WORDS.items() if summary[name]]
    lines += [
        ("not delivered", ", ".join(fates) or "none"),
        ("mean delay", in_both_units("mean_delay")),
        ("99 % delay", in_both_units("delay_p99")),
    ]
    if (device := summary.get("greatest_delay_device")) is not None:
        delay = summary["greatest_mean_delay_s"]
        lines.append(("slowest device", f"{delay:,.4g} s on average for device {device}"))
    lines += [
        ("mean age", in_both_units("mean_age")),
        ("throughput", f"{each_second} packets a second, {shown('throughput')} a slot"),
    ]
    if summary.get("duplicates"):
        lines.append(
            ("decoded again", f"{summary['duplicates']:,} times, which goodput leaves out")
        )
    if least := summary.get("least_battery_days"):
        device = summary.get("least_battery_device")
        whose = "at worst" if device is None else f"for device {device}"
        lines += [
            ("battery life", f"{_life_text(summary['battery_days'])}, {_life_text(least)} {whose}"),
            ("energy", f"{shown('energy_per_packet_mj')} mJ a packet"),
        ]
    return lines


def neighbours_text(summary: Mapping[str, Any]) -> str:
    if summary["neighbours"] == "all":
        return "all: every station fades every signal"
    return (
        f"{summary['neighbours']}: a signal is faded at {summary['mean_neighbours']:g} stations on "
        "average, and reaches the rest as its mean"
    )


def figure_lines(summary: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """A label and a text for each headline figure, also of an earlier release's run."""

    def shown(name: str) -> str:
        return with_error(summary[name], summary[f"{name}_stderr"])

    if "offered" in summary:
        yield from packet_lines(summary)
        yield from burst_lines(summary)
    if "handovers" in summary:
        yield "handovers", f"{summary['handovers']:,}"
    if not summary.get("traffic"):
        yield "geometric-mean rate", f"{shown('geometric_mean_rate')} bit/s"
        yield "sum rate", f"{shown('sum_rate')} bit/s"
        yield "Jain index", shown("jain_index")
    if summary.get("score") is not None or "offered" not in summary:
        yield "score", score_text(summary)
    if "offered" not in summary and "throughput" in summary:
        yield "throughput", f"{shown('throughput')} packets a slot"
    if summary.get("neighbours", "all") != "all":
        yield "neighbours", neighbours_text(summary)
    yield "load", f"{summary.get('load', summary['sum_p']):.3g} transmissions a slot"
    if "solved" not in summary:
        yield "measured over", measured_text(summary)
