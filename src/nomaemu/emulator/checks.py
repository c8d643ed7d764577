"""Everything that can be refused before a process is spawned or a file is written."""

import importlib.util
import math

import numpy as np

from nomaemu.agents.catalogue import policy_class
from nomaemu.agents.protocol import Protocol, is_compiled
from nomaemu.emulator.budget import MAX_MODEL_WEIGHTS, check_machine, model_weights
from nomaemu.protocol.codec import encode
from nomaemu.protocol.faults import NodeError
from nomaemu.results.figures import cautions
from nomaemu.scenarios.activity.population import Cohort
from nomaemu.scenarios.base import ScenarioError
from nomaemu.scenarios.links.path_loss import range_warnings
from nomaemu.scenarios.links.topology import Topology
from nomaemu.scenarios.loader import policy_file
from nomaemu.scenarios.plan import Plan, make_plan
from nomaemu.scenarios.schema import Scenario


def prepare(scenario: Scenario, launch: str) -> tuple[Plan, Topology]:
    plan = make_plan(scenario)
    check_machine(plan, launch)
    if plan.learning.algorithm == "icnn":
        _check_icnn(plan, launch)
    for cohort in plan.population.cohorts:
        if cohort.is_users:
            _check_policy(cohort, launch)
            plan.warnings.extend(_policy_warnings(cohort, plan.learning.window_slots))
    if launch == "inline":
        _check_compiling(plan)
    plan.warnings.extend(cautions.of_settings(plan))
    topology = Topology(plan.terrain)
    plan.warnings.extend(
        range_warnings(plan.terrain.radio, topology.devices, topology.stations[topology.serving])
    )
    _check_range(plan, topology)
    return plan, topology


def _check_range(plan: Plan, topology: Topology) -> None:
    radio, reached = plan.terrain.radio, topology.in_range
    fix = "Check the positions and their units, or raise radio.tx_power_dbm."
    if plan.terrain.measured_mw is not None:
        unreached = np.count_nonzero(~reached & (topology.own_mw > 0))
        heard = topology.own_dbm()[topology.own_mw > 0]
        quiet = math.floor(heard.min(initial=radio.noise_dbm) - radio.threshold_db) - 5
        fix = (
            f"The links are as they were measured, so radio.noise_dbm = {radio.noise_dbm:g} is too "
            f"high for the receiver that heard them. Set its own, such as radio.noise_dbm = {quiet}"
        )
        if unreached and radio.links_tx_power_dbm is None and (reached.any() or plan.changes):
            plan.warnings.append(f"{unreached:,} measured device(s) are out of range. {fix}")
    if reached.any() or plan.changes:
        return
    if plan.population.schedule != "none" or (
        plan.terrain.measured_mw is not None and plan.format_version >= 3
    ):
        raise ScenarioError(
            f"no device is in range of a base station: the best mean SNR is "
            f"{topology.mean_snr_db().max():.0f} dB, against radio.threshold_db = "
            f"{radio.threshold_db:g}. {fix}"
        )


def _check_icnn(plan: Plan, launch: str) -> None:
    if launch != "external" and importlib.util.find_spec("tensorflow") is None:
        raise ScenarioError(
            'access.algorithm = "icnn" needs TensorFlow. In the nomaemu checkout, run: '
            "pip install '.[controller]'  (the extra of nomaemu[controller])"
        )
    if model_weights(plan) > MAX_MODEL_WEIGHTS:
        raise ScenarioError(
            f"access: the ensemble would have {model_weights(plan):,} weights, and the limit is "
            f"{MAX_MODEL_WEIGHTS:,}. Lower ensemble_size, hidden_layers or hidden_units."
        )


def _check_policy(cohort: Cohort, launch: str) -> None:
    try:
        encode(cohort.options)
    except (TypeError, NotImplementedError, OverflowError, KeyError) as error:
        raise ScenarioError(f"options: {error}. Use numbers, text, lists and tables.") from None
    if launch != "external" and not policy_file(cohort.algorithm):
        try:
            policy_class(cohort.algorithm, "")
        except NodeError as error:
            raise ScenarioError(f"algorithm = {cohort.algorithm!r}: {error}") from None
        except Exception:
            return  # The module itself is at fault; the device will show its traceback.


def _policy_warnings(cohort: Cohort, window_slots: int | None) -> list[str]:
    """A policy that gets feedback in every slot is most likely trying to choose slots."""
    if window_slots not in (1, 2) or not cohort.users_class or cohort.is_protocol:
        return []
    return [
        f"access.window_slots = {window_slots} suggests that {cohort.users_class.__name__} "
        "chooses its own slots, but the evaluation freezes a policy's p. Derive it from "
        "nomaemu.Protocol instead."
    ]


def _check_compiling(plan: Plan) -> None:
    for cohort in plan.population.cohorts:
        cls = cohort.users_class
        if cls and issubclass(cls, Protocol) and is_compiled(cls):
            from nomaemu.emulator.loop.protocols import compile_protocol
            from nomaemu.kernels.strict import NotCompilable

            try:
                compile_protocol(cls, cohort.options)
            except NotCompilable as error:
                raise ScenarioError(
                    f"{cls.__name__} says compiled=True, but cannot be compiled:\n{error}\n"
                    "Or remove compiled=True, and it runs as plain Python."
                ) from None


def out_of_range(plan: Plan, topology: Topology) -> list[str]:
    return [plan.devices.ids[n] for n in np.flatnonzero(topology.present & ~topology.in_range)]
