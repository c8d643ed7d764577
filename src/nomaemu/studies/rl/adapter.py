"""`nomaemu.as_protocol`: a trained function as an ordinary protocol."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Literal

from nomaemu.agents.protocol import Protocol
from nomaemu.agents.steered import TrainedAgent, TrainedListener
from nomaemu.protocol.fingerprint import is_library
from nomaemu.protocol.messages import F32
from nomaemu.scenarios.base import ScenarioError
from nomaemu.studies.rl.options import Options


def _home(function: object) -> str:
    """A class travels to the devices with the code of its module, so it takes the function's."""
    while isinstance(function, functools.partial):
        function = function.func
    module = getattr(function, "__module__", None)
    return module if module and not is_library(module) else __name__


def as_protocol(
    function: Callable[[F32], Any],
    *,
    step: Literal["slot"] = "slot",
    power_levels_dbm: Sequence[float] | None = None,
    listen: bool = False,
    draw: bool = False,
) -> type[Protocol]:
    """A protocol class whose devices do what `function(observation)` says, as agents would.

    Give it the options of the environment that the function was trained in. The function must
    keep no state, and with `draw` it takes its chances from the observation's last entry.
    """
    if not callable(function):
        raise ScenarioError(
            f"as_protocol needs a function from an observation to an action, not {function!r:.60}."
        )
    options = Options(step=step, power_levels_dbm=power_levels_dbm, listen=listen, draw=draw)
    if not options.by_slot:
        raise ScenarioError(
            "as_protocol takes only step = 'slot'. A run freezes p before it measures, so it could "
            "not give the figures of an episode of windows. Set p in the learn() of a "
            "nomaemu.Policy, as examples/learned_policy.py does."
        )
    attributes = {
        "__module__": _home(function),
        "function": staticmethod(function),
        "powers_dbm": options.power_levels_dbm,
        "draws": bool(draw),
    }
    return type("Trained", (TrainedListener if listen else TrainedAgent,), attributes)
