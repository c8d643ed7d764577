"""The one way in which loops are compiled. Devices never import this, and so stay light."""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

from nomaemu.kernels.cache import keep_on_disk

Function = TypeVar("Function", bound=Callable[..., Any])

_ON_DEMAND: list[Callable[[], object]] = []

# glibc returns freed memory to the system until it has once freed a larger block. Without this
# one, faulting each batch's arrays back in costs the loops a third of their speed.
np.empty(16 << 20, np.uint8)


def reads(element: str) -> Any:
    """The type of a vector that a loop only reads, as those decoded from a message must be."""
    return numba.types.Array(getattr(numba, element), 1, "C", readonly=True)


def writes(element: str) -> Any:
    return numba.types.Array(getattr(numba, element), 1, "C")


def compiled(*arguments: Any) -> Callable[[Function], Function]:
    """Compiles at import, so that forked nodes share the code, and caches it on disk.

    There is no fast-math: every processor must round alike.
    """
    signature = tuple(getattr(numba, a) if isinstance(a, str) else a for a in arguments)

    def decorate(function: Function) -> Function:
        loop = numba.njit(nogil=True, error_model="numpy")(function)
        keep_on_disk(loop)
        loop.compile(signature)
        loop.disable_compile()
        return cast(Function, loop)

    return decorate


def on_demand(*arguments: Any) -> Callable[[Function], Function]:
    """Compiles at the first call, for a loop of the emulator that many runs never need.

    Each loop takes 10 ms to load from the cache, and seconds to compile. Only Python can call it.
    """

    def decorate(function: Function) -> Function:
        loop = functools.cache(lambda: compiled(*arguments)(function))
        _ON_DEMAND.append(loop)
        return cast(
            Function, functools.wraps(function)(lambda *args, **kwargs: loop()(*args, **kwargs))
        )

    return decorate


def compile_the_rest() -> None:
    """Compiles the `on_demand` loops now, for a run that must not pause once it has begun."""
    for loop in _ON_DEMAND:
        loop()


def when_compiling(tell: Callable[[], None]) -> AbstractContextManager[object]:
    """Within this, `tell` is called for each function that the cache does not have."""

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, happening: object) -> None:
            tell()

        def on_end(self, happening: object) -> None:
            pass

    listening: AbstractContextManager[object] = event.install_listener("numba:compile", Listener())
    return listening


def subroutine(function: Function) -> Function:
    """A long part of a compiled loop. It is cached with its caller."""
    return cast(Function, numba.njit(error_model="numpy")(function))


def inlined(function: Function) -> Function:
    """A short part of a compiled loop."""
    return cast(Function, numba.njit(inline="always", error_model="numpy")(function))
