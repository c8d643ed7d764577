"""Finds the policy class for an algorithm's name: one of ours, or the user's own."""

import traceback

from nomaemu.agents.policies.concurrent import ConcurrentBestResponse
from nomaemu.agents.policies.sequential import SequentialBestResponse
from nomaemu.agents.policies.with_traffic import QueuedBestResponse
from nomaemu.agents.policy import Assigned, Fixed, Policy
from nomaemu.agents.protocols.age_threshold import AgeThreshold
from nomaemu.agents.protocols.aloha_q import AlohaQ
from nomaemu.agents.protocols.backoff import Backoff
from nomaemu.agents.protocols.irsa import Irsa
from nomaemu.agents.protocols.power_levels import PowerLevels
from nomaemu.agents.protocols.pseudo_bayesian import PseudoBayesian
from nomaemu.agents.protocols.tdma import Tdma
from nomaemu.agents.protocols.tree import Tree
from nomaemu.protocol.classes import load_class
from nomaemu.protocol.faults import NodeError

_OURS: dict[str, type[Policy]] = {
    "concurrent-br": ConcurrentBestResponse,
    "sequential-br": SequentialBestResponse,
    "fixed": Fixed,
    "assigned": Assigned,
    "queued-br": QueuedBestResponse,
    "backoff": Backoff,
    "aloha-q": AlohaQ,
    "power-levels": PowerLevels,
    "age-threshold": AgeThreshold,
    "tdma": Tdma,
    "pseudo-bayesian": PseudoBayesian,
    "tree": Tree,
    "irsa": Irsa,
}


def policy_class(algorithm: str, source: str) -> type[Policy]:
    """`algorithm` is one of our names, `FILE.py:Class` with its `source`, or `module:Class`."""
    if algorithm in _OURS:
        return _OURS[algorithm]
    where, _, name = algorithm.rpartition(":")
    found = load_class(algorithm, source)
    if not (isinstance(found, type) and issubclass(found, Policy)):
        raise NodeError(f"{where} has no class {name} derived from nomaemu.Policy or Protocol")
    return found


def blame_policy(error: BaseException) -> NodeError:
    """The traceback from the user's first frame on, or else only its last frame."""
    trace = error.__traceback__
    while trace is not None and trace.tb_next is not None:
        module = trace.tb_frame.f_globals.get("__name__", "")
        if not module.startswith(("nomaemu.", "importlib")):
            break
        trace = trace.tb_next
    text = "".join(traceback.format_exception(type(error), error, trace)).rstrip()
    return NodeError(f"its policy raised an exception:\n{text}")
