"""A user's class: loading it, and telling its kind."""

import functools
import importlib
import linecache
import sys
import types
from pathlib import Path

from nomaemu.protocol.faults import NodeError


def load_class(algorithm: str, source: str) -> object:
    """`algorithm` is `FILE.py:Class` with its `source`, or `module:Class`. None if it has none."""
    where, _, name = algorithm.rpartition(":")
    if where.endswith(".py"):
        return getattr(_execute(where, source), name, None)
    try:
        return getattr(importlib.import_module(where), name, None)
    except ModuleNotFoundError as error:
        raise NodeError(
            f"cannot import {where}: {error}. Install it wherever devices run, "
            f'or name a file, as in "my_policy.py:{name}".'
        ) from None


def _execute(filename: str, source: str) -> types.ModuleType:
    # Each device gets a module of its own: devices that share a process must not share its globals.
    module = types.ModuleType(f"nomaemu_policy_{Path(filename).stem}")
    module.__file__ = filename
    sys.modules[module.__name__] = module
    linecache.cache[filename] = (len(source), None, source.splitlines(keepends=True), filename)
    exec(_compile(filename, source), module.__dict__)
    return module


@functools.lru_cache(maxsize=16)
def _compile(filename: str, source: str) -> types.CodeType:
    return compile(source, filename, "exec")


def defines(value: object, hook: str) -> bool:
    """Whether this is a protocol class with that hook of its own."""
    if not (isinstance(value, type) and derives_from(value, "protocol")):
        return False
    own = (base for base in value.__mro__ if base.__module__ != "nomaemu.agents.protocol")
    return any(callable(vars(base).get(hook)) for base in own)


def derives_from(value: object, module: str) -> bool:
    """Whether this is a class with a base in that module of `nomaemu.agents`."""
    bases = value.__mro__ if isinstance(value, type) else ()
    return any(base.__module__ == f"nomaemu.agents.{module}" for base in bases)
