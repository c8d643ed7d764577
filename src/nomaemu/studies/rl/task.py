"""What every episode of an environment has in common: its agents, its spaces and its scenario."""

from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from nomaemu.agents.observation import choices_of, names_of
from nomaemu.agents.steered import ListeningAgent, SlotAgent, WindowDevice
from nomaemu.scenarios.base import ScenarioError
from nomaemu.scenarios.defaults import SMALLEST_NETWORK
from nomaemu.scenarios.loader import load_scenario
from nomaemu.scenarios.plan import Plan, make_plan
from nomaemu.scenarios.schema import MAX_SLOTS, Scenario
from nomaemu.studies.rl.options import WEAKEST_DBM, Options

_WINDOW_SLOTS_PER_DEVICE = 100


class Task:
    """The agents are the devices `members`. An episode has `steps`, each of `step_slots`."""

    def __init__(self, scenario: Scenario, options: Options) -> None:
        self.options, self.step_slots = options, 1
        self.steps = options.max_steps or (1000 if options.by_slot else 50)
        groups = [group.model_dump(exclude_none=True) for group in scenario.groups]
        for group in groups:
            own = group.get("options", scenario.access.options)
            group["options"] = own if "algorithm" in group else {}
        plan = make_plan(load_scenario(scenario, self._settings(scenario, groups)))
        if plan.live_events or plan.live_packets:
            raise ScenarioError(
                "an environment cannot repeat a live run. Remove run.live_packets, each `stop` "
                "event, and `live` from the other events."
            )
        for number, group in enumerate(groups, start=1):  # The agents must stay the same.
            group.pop("count", None)
            members = np.flatnonzero(plan.population.cohort == number)
            group["devices"] = [plan.devices.ids[member] for member in members]
        self.members = _agents_of(scenario, plan)
        self.agents = [plan.devices.ids[number] for number in self.members]
        full = float(plan.population.tx_power_dbm[self.members].min())
        if max(options.power_levels_dbm or [full]) > full:
            raise ScenarioError(
                f"power_levels_dbm: give some, from {WEAKEST_DBM} to {full:g} (radio.tx_power_dbm)."
            )
        self.choices = choices_of(scenario.radio.channels, options.power_levels_dbm)
        self.names = names_of(listen=options.listen, draw=options.draw)
        if not options.by_slot:
            usual = _WINDOW_SLOTS_PER_DEVICE * max(plan.learning.neighbourhood, SMALLEST_NETWORK)
            self.step_slots = options.window_slots or scenario.access.window_slots or usual
            self.names = WindowDevice.VIEW
        self.slots = self.steps * self.step_slots
        if self.slots > MAX_SLOTS:
            raise ScenarioError(
                f"max_steps = {self.steps:,}: an episode would have {self.slots:,} slots, and the "
                f"limit is {MAX_SLOTS:,}. Lower it."
            )
        settings = self._settings(scenario, groups)
        settings["access"]["max_slots"] = longest = max(self.slots, plan.timing.last_event)
        settings["run.evaluation_slots"] = max(self.slots - plan.timing.last_event, 1)
        settings["run.warmup_slots"] = 0 if options.by_slot else longest
        self.scenario = load_scenario(scenario, settings)

    def _settings(self, scenario: Scenario, groups: list[dict[str, Any]]) -> dict[str, Any]:
        """Agents by slot run as a user's protocol does, so a trained one meets the same network."""
        access: dict[str, Any] = {"idle_windows": "kept", "initial_p": scenario.access.initial_p}
        if self.options.by_slot:
            agent = ListeningAgent if self.options.listen else SlotAgent
            access["algorithm"] = f"{agent.__module__}:{agent.__name__}"
        else:
            access |= {"algorithm": "concurrent-br", "tracking": True}
            access["window_slots"] = self.step_slots
        # It only orders the phases: an episode is always measured whole.
        measure = "whole" if self.options.by_slot else "final"
        return {"access": access, "groups": groups, "run.pace": 0, "run.measure": measure}

    def check(self, actions: NDArray[Any]) -> None:
        """Refuses the actions unless every entry is one."""
        by_slot, kind = self.options.by_slot, actions.dtype.kind
        highest = len(self.choices) if by_slot else 1
        valid = kind in "biuf" and actions.min() >= 0 and actions.max() <= highest
        if not valid or (by_slot and kind == "f" and (actions % 1).any()):
            number = "whole number" if by_slot else "number"
            raise ScenarioError(f"actions: each must be one {number} from 0 to {highest}.")

    def observation_space(self) -> Any:
        return spaces.Box(-np.inf, np.inf, (len(self.names),))

    def action_space(self) -> Any:
        if self.options.by_slot:
            return spaces.Discrete(1 + len(self.choices))
        return spaces.Box(0, 1, (1,))

    def state_space(self) -> Any:
        return spaces.Box(-np.inf, np.inf, (len(self.members) * len(self.names),))


def _agents_of(scenario: Scenario, plan: Plan) -> list[int]:
    free = np.array([True, *(group.algorithm is None for group in scenario.groups)])
    members: list[int] = np.flatnonzero(free[plan.population.cohort]).tolist()
    if not members:
        raise ScenarioError(
            "groups: every device has an algorithm, so none is an agent. Free some."
        )
    return members
