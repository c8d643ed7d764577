"""A distributed emulator of multi-cell NOMA slotted-ALOHA IoT networks.

The names in `__all__` are the public API. They load on first use, so that a device process or
`nomaemu --help` imports only what it needs.
"""

import importlib
from typing import TYPE_CHECKING, Any

from nomaemu.version import __version__ as __version__

if TYPE_CHECKING:
    from nomaemu.agents.policy import Policy as Policy
    from nomaemu.agents.protocol import Attempt as Attempt
    from nomaemu.agents.protocol import Protocol as Protocol
    from nomaemu.protocol.messages import Feedback as Feedback
    from nomaemu.protocol.messages import Link as Link
    from nomaemu.scenarios.base import ScenarioError as ScenarioError
    from nomaemu.scenarios.loader import build_scenario as build_scenario
    from nomaemu.scenarios.loader import load_scenario as load_scenario
    from nomaemu.scenarios.schema import Scenario as Scenario
    from nomaemu.studies.result import Result as Result
    from nomaemu.studies.result import load_result as load_result
    from nomaemu.studies.rl.adapter import as_protocol as as_protocol
    from nomaemu.studies.rl.environment import parallel_env as parallel_env
    from nomaemu.studies.rl.environment import vector_env as vector_env
    from nomaemu.studies.run import RunError as RunError
    from nomaemu.studies.run import run as run
    from nomaemu.studies.solve import solve as solve
    from nomaemu.studies.sweep.api import sweep as sweep
    from nomaemu.trace.reader import TraceError as TraceError
    from nomaemu.trace.reader import read_trace as read_trace

_HOMES = {
    "Attempt": "agents.protocol",
    "Feedback": "protocol.messages",
    "Link": "protocol.messages",
    "Policy": "agents.policy",
    "Protocol": "agents.protocol",
    "Result": "studies.result",
    "RunError": "studies.run",
    "Scenario": "scenarios.schema",
    "ScenarioError": "scenarios.base",
    "TraceError": "trace.reader",
    "as_protocol": "studies.rl.adapter",
    "build_scenario": "scenarios.loader",
    "load_result": "studies.result",
    "load_scenario": "scenarios.loader",
    "parallel_env": "studies.rl.environment",
    "read_trace": "trace.reader",
    "run": "studies.run",
    "solve": "studies.solve",
    "sweep": "studies.sweep.api",
    "vector_env": "studies.rl.environment",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'nomaemu' has no attribute {name!r}")
    return getattr(importlib.import_module(f"nomaemu.{_HOMES[name]}"), name)
