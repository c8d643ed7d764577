"""The bounds that keep a run's memory fixed, and what a launch asks of the machine."""

import math

from nomaemu.protocol.messages import Role
from nomaemu.scenarios.base import ScenarioError
from nomaemu.scenarios.plan import Plan
from nomaemu.scenarios.schema import MAX_LINKS
from nomaemu.transport import machine
from nomaemu.transport.terms import Terms

LOGGED_TRANSMISSIONS = 1 << 26
"""A window with per-slot feedback is cut short rather than log more transmissions than this."""
PACKETS_AT_ONCE = 1 << 22
"""With queues, a window is cut short rather than hold more packets than about this."""

MAX_MODEL_WEIGHTS = 20_000_000
_MB = 2**20
_DEVICE_MB, _STATION_MB, _CONTROLLER_MB, _EMULATOR_MB = 4, 20, 1000, 400
_SPARE_DESCRIPTORS = 64
_THREADS_PER_PROCESS = 3


def transmissions_in_flight(devices: int) -> int:
    """How many announced transmissions the medium holds at once.

    Each refill wakes every device, which costs as much as drawing thousands of transmissions.
    """
    return min(max(1 << 21, 16384 * devices), 1 << 25)


def longest_window(devices: int) -> int:
    """Where the growing windows of concurrent learning stop growing."""
    return max(128 * devices, 1 << 16)


def model_weights(plan: Plan) -> int:
    if not plan.search or plan.search.algorithm != "icnn":
        return 0
    sizes: dict[str, int] = plan.search.options
    inputs = sizes["hidden_layers"] * (sizes["hidden_units"] + len(plan.devices) + 2)
    return sizes["ensemble_size"] * (sizes["hidden_units"] + 2) * (inputs + sizes["variance_units"])


def _largest_frame(plan: Plan) -> int:
    devices = len(plan.devices)
    window = plan.learning.window_slots or longest_window(devices)
    broadcast = 16 * window if plan.population.schedule == "windows" else 0
    largest = max(5 * transmissions_in_flight(devices), broadcast, 4 * model_weights(plan))
    if plan.queued:
        largest += 32 * PACKETS_AT_ONCE
    if plan.reception.hears_any:
        largest += 32 * PACKETS_AT_ONCE
    if plan.hosting.stations_per_process > 1:  # A frame then has many stations' answers.
        largest *= 4
    return largest + 40 * devices + 4 * _MB


def _versions_needed(plan: Plan) -> dict[Role, int]:
    if plan.search and plan.search.classes:
        return {"device": 1, "basestation": 4, "controller": 4}
    if plan.queued:
        return {"device": 2, "basestation": 2, "controller": 1}
    reception = plan.reception
    plain = reception.channels == 1 and not reception.collision and not reception.hears_any
    return {"device": 1, "basestation": 1 if plain else 2, "controller": 1}


def process_counts(plan: Plan) -> tuple[int, int, int]:
    """Device, station and controller processes."""
    devices = math.ceil(len(plan.devices) / plan.hosting.devices_per_process)
    stations = math.ceil(len(plan.stations) / plan.hosting.stations_per_process)
    return devices, stations, 1 if plan.search else 0


def terms_of(plan: Plan) -> Terms:
    hosting = plan.hosting
    return Terms(
        processes=sum(process_counts(plan)),
        per_process={
            "device": hosting.devices_per_process,
            "basestation": hosting.stations_per_process,
            "controller": 1,
        },
        versions=_versions_needed(plan),
        largest_frame=_largest_frame(plan),
        sic_depth=plan.reception.sic_depth,
        channels=plan.reception.channels,
        deadline_s=hosting.deadline_s,
        join_timeout_s=hosting.join_timeout_s,
        on_node_loss=hosting.on_node_loss,
    )


def memory_needed_mb(plan: Plan, launch: str = "processes") -> int:
    devices, stations, _ = process_counts(plan) if launch != "inline" else (0, 0, 0)
    controller = _CONTROLLER_MB if model_weights(plan) else 0
    links, link_bytes = len(plan.devices) * len(plan.stations), 4
    if plan.reception.local:
        link_bytes += 8
    if plan.terrain.radio.shadowing_db:
        link_bytes += 8
    tables = link_bytes * links if links <= MAX_LINKS else 8 * len(plan.stations) ** 2
    shared = _EMULATOR_MB + len(plan.devices) // 50 + tables // _MB
    return devices * _DEVICE_MB + stations * _STATION_MB + controller + shared


def check_machine(plan: Plan, launch: str) -> None:
    """Refuses a launch with more processes than memory, descriptors or the process limit allow."""
    if launch == "inline":
        return
    count = sum(process_counts(plan))
    limits = [(count + _SPARE_DESCRIPTORS, machine.most_descriptors(), "open files (ulimit -n)")]
    if launch == "processes":
        limits.append((memory_needed_mb(plan), machine.free_memory_mb(), "MB of memory"))
        limits.append((count * _THREADS_PER_PROCESS, machine.most_threads(), "threads (ulimit -u)"))
    for needed, allowed, what in limits:
        if needed > allowed:
            fix = f"--set run.devices_per_process={max(math.ceil(len(plan.devices) / 8), 2)}"
            if len(plan.stations) > 32:
                fix += f" --set run.stations_per_process={math.ceil(len(plan.stations) / 4)}"
            raise ScenarioError(
                f"run.devices_per_process = {plan.hosting.devices_per_process}: {count:,} "
                f"node processes need {needed:,} {what}, and this machine allows {allowed:,}. "
                f"Use {fix}, or --launch inline; the results are the same."
            )
