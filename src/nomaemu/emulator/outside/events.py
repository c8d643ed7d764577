"""Reads and checks the events that come while a run goes on."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pydantic import ValidationError

from nomaemu.scenarios.activity.events import MAX_TARGETS, Change, Resolver
from nomaemu.scenarios.base import ScenarioError
from nomaemu.scenarios.explain import explain_findings
from nomaemu.scenarios.plan import Plan, check_live
from nomaemu.scenarios.schema import MAX_EVENTS, Event


class LiveEvents:
    """Takes the new events of a run, as far as its saved scenario will be able to hold them."""

    def __init__(self, plan: Plan) -> None:
        known = [*plan.changes, *plan.bursts, *plan.live_events]
        self._plan, self._count = plan, len(known)
        self._resolver = Resolver(
            plan.devices,
            plan.stations,
            plan.projection,
            seed=plan.seed,
            slot_seconds=plan.timing.slot_seconds,
        )
        self._targets = sum(len(change.targets) for change in known)

    def read(self, table: Mapping[str, Any], slot: int) -> Change:
        """`table` has the keys of `[[events]]`, but no time."""
        for name in sorted(table.keys() & {"slot", "time_s"}):
            raise ScenarioError(f"event.{name}: a live event happens now. Remove that key.")
        try:
            event = Event.model_validate({**table, "slot": slot, "live": True})
        except ValidationError as error:
            raise ScenarioError(f"event.{explain_findings(error, Event)}") from None
        change = self._resolver.resolve(event, "event")
        check_live(change, self._plan)
        full = self._count + 1 >= MAX_EVENTS or self._targets + len(change.targets) > MAX_TARGETS
        if full and event.kind != "stop":
            raise ScenarioError(
                f"event: a run has at most {MAX_EVENTS:,} events, which name at most "
                f"{MAX_TARGETS:,} devices. Start another."
            )
        return change

    def enter(self, change: Change) -> Change:
        """Gives it the key that it will have in the saved scenario, which seeds its draws."""
        key = f"events[{self._count}]"
        self._count += 1
        self._targets += len(change.targets)
        return replace(change, key=key)
