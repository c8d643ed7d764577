"""The settings that depend on the rest of the scenario."""

import math
from collections.abc import Sequence
from typing import Any

from nomaemu.scenarios.activity.population import Population
from nomaemu.scenarios.activity.traffic import Load
from nomaemu.scenarios.base import ScenarioError
from nomaemu.scenarios.files.samples import was_cut_short
from nomaemu.scenarios.schema import MAX_SLOTS, PROTOCOLS, SLOTS_AND_SECONDS, Access, Run, Scenario

CONTROLLER_WINDOW_SLOTS = 10_000
SMALLEST_NETWORK = 16
"""Windows and caps scale with the number of devices, counted as at least this."""
_LEARNING_SLOTS_PER_DEVICE = 40_000
_SELDOM_TRANSMISSIONS, _LONGEST_SELDOM_SLOTS = 10_000, 50_000_000
_LOCAL_TOLERANCE = 0.003
_EVALUATED_PACKETS = 200_000
MOST_TIMELINE_ROWS = 1_000_000
SILENCE_LONGEST_SLOTS = 2**20

_TURN_KEYS = {"preset", "probe", "order", "picking", "stopping", "back_off"}
ICNN_KEYS = {
    "preset",
    "initial_samples",
    "rounds",
    "samples_per_round",
    "beta",
    "ensemble_size",
    "hidden_layers",
    "hidden_units",
    "variance_units",
    "elu_gamma",
    "train_steps",
    "climb_steps",
    "learning_rate",
}


def relevant_keys(access: Access, schedule: str) -> set[str]:
    """The keys of `[access]` that this run uses."""
    keys = {
        "algorithm",
        "initial_p",
        "max_slots",
        "window_slots",
        "idle_windows",
        "options",
        "schedule",
    }
    if schedule == "windows":
        keys |= {"tolerance", "tracking"}
    elif schedule == "turns":
        keys |= {"tolerance", *_TURN_KEYS}
    elif schedule == "central":
        keys |= {"max_evaluations", "start_from"}
        if access.algorithm != "uniform":
            keys.add("classes")
        keys |= {"icnn": {*ICNN_KEYS, "resume"}, "uniform": {"mean"}}.get(access.algorithm, set())
    return keys


def _in_slots(run: Run) -> Run:
    """The same settings, with the spans that were given in seconds as slots."""
    changes: dict[str, int | None] = {}
    for in_slots, in_seconds in SLOTS_AND_SECONDS:
        if (seconds := getattr(run, in_seconds)) is None:
            continue
        if getattr(run, in_slots) is not None:
            raise ScenarioError(f"run: give {in_seconds} or {in_slots}, and only one.")
        slots = round(seconds / run.slot_seconds)
        if slots > MAX_SLOTS or (not slots and in_seconds == "duration_s"):
            raise ScenarioError(
                f"run.{in_seconds} = {seconds:g} is {slots:,} slots of {run.slot_seconds:g} s. "
                f"Make it from 1 to {MAX_SLOTS:,} slots."
            )
        changes |= {in_slots: slots, in_seconds: None}
    return run.model_copy(update=changes)


def _check_timeline(run: Run, slots: int) -> None:
    least = run.slot_seconds * max(slots / MOST_TIMELINE_ROWS, 1)
    if run.timeline_s is not None and run.timeline_s < least * (1 - 1e-9):
        raise ScenarioError(
            f"run.timeline_s = {run.timeline_s:g}: a row is at least a slot, and there are at most "
            f"{MOST_TIMELINE_ROWS:,}. Raise it to {least:g}, or remove it."
        )


def _allow_for_seldom_senders(
    access: Access, population: Population, devices: int, last_event: int
) -> Access:
    """A learner can measure its harm to a device only from that device's transmissions."""
    p = population.initial_p[population.running("fixed") & (population.initial_p > 0)]
    if access.max_slots or access.tracking or access.algorithm != "concurrent-br" or not len(p):
        return access
    slots = min(int(_SELDOM_TRANSMISSIONS / max(p.min(), 1e-12)), _LONGEST_SELDOM_SLOTS)
    if slots <= _LEARNING_SLOTS_PER_DEVICE * max(devices, SMALLEST_NETWORK):
        return access
    return access.model_copy(update={"max_slots": min(last_event + slots, MAX_SLOTS)})


def fill_in_defaults(
    scenario: Scenario,
    population: Population,
    load: Load,
    devices: int,
    last_event: int,
    measured_events: Sequence[int],
) -> Scenario:
    """The scenario with the lengths of its learning, warm-up and evaluation filled in.

    They follow the number of `devices` in a neighbourhood. The evaluation begins after the slot
    `last_event`, and by default it covers the slots of `measured_events` and all listed packets.
    """
    covered = [*measured_events]
    if len(load.listed):
        covered += [int(load.listed.min()), int(load.listed.max())]
    access, run = scenario.access, _in_slots(scenario.run)
    local = scenario.radio.neighbours != "all"
    stops_by_itself = population.schedule == "windows" and not access.tracking
    if local and stops_by_itself and access.tolerance is None and load.saturated.all():
        access = access.model_copy(update={"tolerance": _LOCAL_TOLERANCE})
    everyone = len(population.cohort)
    keeps_learning = not load.saturated.all() and population.running("concurrent-br").any()
    if keeps_learning:
        access = access.model_copy(update={"tracking": True})
    elif population.schedule == "windows" and scenario.format_version >= 4:
        access = _allow_for_seldom_senders(access, population, devices, last_event)
    learners = everyone if population.schedule == "turns" else devices
    access = _resolve_access(access, population.schedule, learners, last_event)
    warmup, slots = run.warmup_slots, run.evaluation_slots
    settling = max(20_000, 200 * devices)
    own = any(cohort.is_users for cohort in population.cohorts)
    if warmup is None and (load.given or own or population.running(*PROTOCOLS).any()):
        warmup = settling
        if keeps_learning and access.max_slots:
            warmup = access.max_slots
        warmup = min([warmup, *covered])
    if slots is None:
        slots = max(50_000, 250 * devices) if local else max(1_000_000, 1000 * devices)
        chooses = any(cohort.is_protocol for cohort in population.cohorts)
        if chooses or not load.saturated.all():  # Each attempt costs far more, so fewer must do.
            packets = max(load.rate.sum() * devices / everyone + load.saturated.any(), 1e-9)
            slots = int(min(max(_EVALUATED_PACKETS / packets, 50_000, 20 * devices), slots))
        if not load.saturated.any() and not load.rate.any():
            slots = 20_000
        if covered:  # The last packets must have time to get through.
            needed = max(covered) - max(warmup or 0, last_event) + settling
            slots = min(max(slots, needed), MAX_SLOTS)
    _check_timeline(run, slots)
    run = run.model_copy(update={"evaluation_slots": slots, "warmup_slots": warmup})
    return scenario.model_copy(update={"access": access, "run": run})


def attempts_a_window(access: Access, load: Load) -> int:
    """An idle window runs on until it holds this many attempts."""
    if access.idle_windows == "kept" or load.saturated.any():
        return 0
    return 1 if access.window_slots else max(len(load.rate), SMALLEST_NETWORK)


def _resolve_access(access: Access, schedule: str, devices: int, last_event: int) -> Access:
    size = max(devices, SMALLEST_NETWORK)
    chosen: dict[str, Any] = {}
    if access.tracking and schedule != "windows":
        raise ScenarioError(
            'access.tracking needs algorithm = "concurrent-br". Remove one of them.'
        )
    if schedule == "windows":
        own = ":" in access.algorithm
        span = 1000 if access.tracking else 4000 if own else _LEARNING_SLOTS_PER_DEVICE
        chosen = {
            "max_slots": last_event + span * size,
            "tolerance": 0.02 if access.tracking else 0.0006,
        }
    elif schedule == "turns":
        chosen = _turn_defaults(access, devices, size, last_event)
    elif schedule == "central":
        chosen = _central_defaults(access)
    if "max_slots" in chosen:
        chosen["max_slots"] = min(chosen["max_slots"], MAX_SLOTS)
    if access.max_slots is not None and access.max_slots < last_event:
        raise ScenarioError(
            f"access.max_slots = {access.max_slots:,} ends before the event at slot "
            f"{last_event:,}. Raise it, or move the event."
        )
    unset = {name: value for name, value in chosen.items() if getattr(access, name) is None}
    return access.model_copy(update=unset)


def _turn_defaults(access: Access, devices: int, size: int, last_event: int) -> dict[str, Any]:
    paper = access.preset == "paper"
    probe = access.probe or ("silence" if paper else "contrast")
    stopping = access.stopping or ("paper" if paper else "noise-aware")
    half = access.window_slots or (SILENCE_LONGEST_SLOTS // 2 if probe == "silence" else 0)
    # Growing windows get a cap that the largest networks reach after about seven rounds.
    round_slots = 2 * devices * (half or max(600 * size, 200_000))
    return {
        "probe": probe,
        "picking": "random" if paper else "shuffled",
        "stopping": stopping,
        "back_off": not paper,
        "tolerance": 1e-6 if stopping == "paper" else 0.004 if probe == "silence" else 0.002,
        "max_slots": last_event + 12 * round_slots,
    }


def _central_defaults(access: Access) -> dict[str, Any]:
    window = access.window_slots or CONTROLLER_WINDOW_SLOTS
    chosen: dict[str, Any] = {"window_slots": window, "max_evaluations": 1100}
    if access.algorithm == "icnn":
        rounds = access.rounds
        if access.beta is not None and len(access.beta) != rounds:
            raise ScenarioError(
                f"access.beta has {len(access.beta)} entries for {rounds} rounds. "
                "Give one for each."
            )
        chosen["beta"] = [(rounds - t) / max(rounds - 1, 1) for t in range(1, rounds + 1)]
        if access.start_from is not None and was_cut_short(access.start_from):
            chosen["resume"] = True
        chosen["max_evaluations"] = access.initial_samples + rounds * access.samples_per_round
    if access.max_slots is not None and access.max_slots < window:
        raise ScenarioError(
            f"access.max_slots = {access.max_slots:,} is less than one window of {window:,} slots. "
            "Raise it, or lower access.window_slots."
        )
    chosen["max_slots"] = window * (access.max_evaluations or chosen["max_evaluations"])
    return chosen


def silence_warning(access: Access, devices: int) -> list[str]:
    """Each of N rates rests on about T/N decodes, so p·A has a variance of about 2.5 N²/T."""
    slots = access.window_slots or SILENCE_LONGEST_SLOTS
    noise = devices * math.sqrt(2.5 / slots)
    if access.probe != "silence" or noise < 0.15:
        return []
    return [
        f'probe = "silence" is too noisy here: with {devices} devices and {slots:,} slots each '
        f'best response is off by about {noise:.0%}. Use probe = "contrast", or '
        f"access.window_slots of at least {math.ceil(2.5 * (devices / 0.14) ** 2):,}."
    ]
