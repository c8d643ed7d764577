"""Tells whether two classes are the same. Their pickles differ from one process to the next."""

import contextlib
import hashlib
import pickle
import sys
import types
from collections.abc import Iterator
from typing import Any

_BOOKKEEPING = {
    "__module__",
    "__dict__",
    "__weakref__",
    "__doc__",
    "__firstlineno__",
    "__slotnames__",
    "_abc_impl",
}


def fingerprint(cls: type) -> str:
    """A hash of a class's code and of all that the code names, short of installed libraries."""
    return hashlib.sha256(repr(_Walk(cls.__module__).describe(cls)).encode()).hexdigest()[:32]


def is_library(module: str) -> bool:
    """Whether the module is ours, Python's or an installed one, and so not the user's own."""
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    known = module.partition(".")[0] in ("nomaemu", *sys.stdlib_module_names)
    return module != "__main__" and (known or "-packages" in file)


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


class _Walk:
    """Turns a value into nested lists of plain values. `home` is the class's own module."""

    def __init__(self, home: str) -> None:
        self._home = home
        self._seen: dict[int, tuple[int, object]] = {}

    def describe(self, value: Any) -> Any:
        if value is None or type(value) in (bool, int, float, complex, str, bytes):
            return value
        if id(value) in self._seen:
            return ["again", self._seen[id(value)][0]]
        if not isinstance(value, tuple):
            self._seen[id(value)] = len(self._seen), value
        return [type(value).__name__, *map(self.describe, self._parts(value))]

    def _is_library(self, module: str) -> bool:
        return module != self._home and is_library(module)

    def _named(self, function: types.FunctionType) -> list[Any]:
        """The globals that it names, those of the user's other modules, and its closure."""
        names, scopes = list(_names(function.__code__)), [function.__globals__]
        for name in names:
            module = function.__globals__.get(name)
            if isinstance(module, types.ModuleType) and not self._is_library(module.__name__):
                scopes.append(vars(module))
        found = [scope[name] for scope in scopes for name in names if name in scope]
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # The cell is empty.
                found.append(cell.cell_contents)
        return found

    def _parts(self, value: Any) -> Any:
        match value:
            case types.FunctionType() | type() if self._is_library(str(value.__module__)):
                return value.__module__, value.__qualname__
            case types.FunctionType():
                defaults = value.__defaults__, value.__kwdefaults__
                return value.__code__, defaults, self._named(value)
            case types.CodeType():
                return value.co_name, value.co_code, value.co_consts, value.co_names
            case type():
                own = [item for item in sorted(vars(value).items()) if item[0] not in _BOOKKEEPING]
                return value.__name__, value.__bases__, own
            case staticmethod() | classmethod():
                return (value.__func__,)
            case property():
                return value.fget, value.fset
            case types.ModuleType():
                return (value.__name__,)
            case dict():
                return list(value.items())
            case set() | frozenset():
                return sorted(repr(_Walk(self._home).describe(each)) for each in value)
            case list() | tuple():
                return value
        try:
            recipe = value.__reduce_ex__(4)
        except (TypeError, pickle.PicklingError):
            return ()
        parts = [recipe] if isinstance(recipe, str) else recipe
        return [list(part) if isinstance(part, Iterator) else part for part in parts]
