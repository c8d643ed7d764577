"""Warnings of keys that were set, and that the rest of the scenario leaves without effect.

A stored scenario spells every default out, so only a value other than the default counts.
"""

from collections.abc import Iterable, Iterator

from nomaemu.scenarios.activity.population import Population
from nomaemu.scenarios.activity.traffic import DEFAULTS, Load
from nomaemu.scenarios.base import Table
from nomaemu.scenarios.defaults import relevant_keys
from nomaemu.scenarios.schema import PROTOCOLS, Access, Scenario, Traffic

_CHOOSE_NO_P = ("backoff", "aloha-q", "tdma", "pseudo-bayesian", "tree", "irsa")


def _unused(table: Table | None, key: str, names: Iterable[str], reason: str) -> Iterator[str]:
    given = table.model_dump(exclude_defaults=True) if table else {}
    usual = DEFAULTS if isinstance(table, Traffic) else {}
    if found := [f"{key}.{n}" for n in names if n in given and given[n] != usual.get(n)]:
        verb, whom = ("has", "it") if len(found) == 1 else ("have", "them")
        yield f"{', '.join(found)} {verb} no effect {reason}. Remove {whom}, or change that."


def _of_traffic(scenario: Scenario, population: Population, load: Load) -> Iterator[str]:
    given = [("traffic", scenario.traffic, load.tables)]
    for index, group in enumerate(scenario.groups):
        given.append((f"groups[{index}].traffic", group.traffic, [load.tables[index + 1]]))
    for key, table, users in given:
        if not any(each.acknowledged for each in users):
            names = ["ack_loss", "ack_delay_slots"]
            if table and table.max_attempts != 1:
                names.append("max_attempts")
            yield from _unused(table, key, names, "with acknowledged = false")
        if not any(each.arrivals == "file" for each in users):
            yield from _unused(table, key, ["columns"], "without a path")
        if all(each.arrivals == "saturated" for each in users):
            names = ["rate", "interval_s", "jitter_s", "path", "queue_packets"]
            yield from _unused(table, key, names, 'with arrivals = "saturated"')
    if not (any(table.acknowledged for table in load.tables) or population.listening.any()):
        reason = "with traffic.acknowledged = false"
        yield from _unused(scenario.energy, "energy", ("receive_ma", "receive_s"), reason)


def _of_radio(scenario: Scenario) -> Iterator[str]:
    radio = scenario.radio
    if not radio.links:
        yield from _unused(radio, "radio", ["links_columns"], "without links")
    if radio.fading != "rician":
        yield from _unused(radio, "radio", ["rician_k_db"], f'with fading = "{radio.fading}"')
    if radio.receiver == "collision":
        names = ["sic_residual", "threshold_db"]
        if radio.sic_depth > 1:
            names.append("sic_depth")
        yield from _unused(radio, "radio", names, 'with receiver = "collision"')
    elif radio.sic_depth == 1:
        yield from _unused(radio, "radio", ["sic_residual"], "with sic_depth = 1")
    if radio.path_loss != "log-distance":
        reason = f'with path_loss = "{radio.path_loss}"'
        yield from _unused(radio, "radio", ["path_loss_exponent"], reason)


def _of_access(scenario: Scenario, population: Population) -> Iterator[str]:
    access, cohorts = scenario.access, population.cohorts
    used = relevant_keys(access, population.schedule)
    if not any(cohort.is_users for cohort in cohorts):
        used.discard("schedule")
        if not any(cohort.algorithm in PROTOCOLS for cohort in cohorts):
            used.discard("options")
    if all(cohort.algorithm in _CHOOSE_NO_P for cohort in cohorts):
        used.discard("initial_p")
    if access.classes == "none":  # That is what a scenario of an earlier format is given.
        used.add("classes")
    reason = f'with algorithm = "{access.algorithm.rpartition("/")[2]}"'
    yield from _unused(access, "access", (n for n in Access.model_fields if n not in used), reason)
    if population.schedule == "none":
        names = "loss", "delay_slots", "bits"
        reason += ", which takes no feedback (for acknowledgements, see traffic.ack_loss)"
        yield from _unused(scenario.feedback, "feedback", names, reason)


def unused_keys(scenario: Scenario, population: Population, load: Load) -> Iterator[str]:
    yield from _of_traffic(scenario, population, load)
    yield from _of_radio(scenario)
    yield from _of_access(scenario, population)
    protocols = any(cohort.is_users or cohort.is_protocol for cohort in population.cohorts)
    if not (load.given or scenario.energy or protocols):
        names = ["timeline_s", "packet_log"]
        names += [name for name in ("warmup_slots", "warmup_s") if getattr(scenario.run, name)]
        yield from _unused(scenario.run, "run", names, "without [traffic]")
