"""Python's side of records: laying a class out, copying instances in and out, and calling in."""

import contextlib
import functools
import inspect
import numbers
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar, get_args, get_origin

import numba
import numpy as np
from numpy.typing import NDArray

from nomaemu.kernels.cache import keep_on_disk
from nomaemu.kernels.plain import Compiler
from nomaemu.kernels.records import Layout, Many

STAND_INS: dict[type, type] = {}
"""For a class that cannot be compiled, the one that takes its place in a record."""
_PYTHONS: tuple[type, ...] = bool, int, float
_NUMPYS: tuple[type, ...] = (
    np.bool_,
    np.uint8,
    np.uint32,
    np.uint64,
    np.int64,
    np.float32,
    np.float64,
)
_NUMBERS: dict[str, tuple[Any, str]] = {
    "b": ((bool, np.bool_), "True or False"),
    "i": ((int, numbers.Integral, np.bool_), "whole numbers of 64 bits"),
    "u": ((int, numbers.Integral), "whole numbers of 64 bits"),
    "f": ((float, int, numbers.Real, np.bool_), "numbers"),
}


class Misfit(TypeError):
    """An attribute's value is not of the kind that its class declares."""


def annotations(cls: type) -> dict[str, Any]:
    """Those of the class and its bases, but for `ClassVar`s. One that is unknown stays text."""
    found = {}
    for base in reversed(cls.__mro__):
        names = getattr(sys.modules.get(base.__module__), "__dict__", {})
        for name, annotation in inspect.get_annotations(base).items():
            if isinstance(annotation, str):
                with contextlib.suppress(Exception):
                    annotation = eval(annotation, {"np": np, "NDArray": NDArray} | names)
            if ClassVar not in (annotation, get_origin(annotation)):
                found[name] = annotation
    return found


def kind_of(annotation: Any) -> Any:
    """The kind of field for a number, or for a list or an array of numbers. Otherwise None."""
    if annotation in _PYTHONS + _NUMPYS:
        return np.dtype(annotation)
    if annotation in (list, np.ndarray):
        return Many(np.dtype(float))
    origin, inner = get_origin(annotation), get_args(annotation)
    if origin in (list, np.ndarray, NDArray) and inner:
        element = kind_of((get_args(inner[-1]) if origin is np.ndarray else inner)[0])
        return Many(element) if isinstance(element, np.dtype) else None
    return None


@functools.cache
def layout_of(cls: type) -> Layout:
    """For a class of ours. It has the numbers, the arrays, and the other classes of ours."""
    cls, fields = STAND_INS.get(cls, cls), {}
    for name, annotation in annotations(cls).items():
        if (kind := kind_of(annotation)) is not None:
            fields[name] = kind
        elif get_origin(annotation) is list:
            fields[name] = Many(layout_of(get_args(annotation)[0]))
        elif annotation.__module__.startswith("nomaemu."):
            fields[name] = layout_of(annotation)
    return Layout(cls, fields)


def _as_array(value: Any, element: np.dtype[Any]) -> NDArray[Any] | None:
    """An array is shared, and a list is copied."""
    if isinstance(value, np.ndarray | memoryview):
        array = np.asarray(value)
        fits = array.dtype == element and array.ndim == 1 and array.flags.c_contiguous
        return array if fits else None
    allowed = _NUMBERS[element.kind][0]
    if not isinstance(value, list | tuple) or not all(
        issubclass(each, allowed) for each in set(map(type, value))
    ):
        return None
    return np.array(value, element)


def _pack(layout: Layout, instance: Any, kept: list[Any]) -> tuple[Any, ...]:
    values: list[Any] = []
    for name, kind in layout.fields.items():
        value: Any = instance[name] if isinstance(instance, dict) else getattr(instance, name, None)
        if isinstance(kind, Layout):
            values.append(_pack(kind, value, kept))
        elif isinstance(kind, Many):
            element = kind.element
            array = value.rows if isinstance(element, Layout) else _as_array(value, element)
            if array is None:
                raise _misfit(name, f"one row of {element}", value)
            kept.append(array if isinstance(value, list | tuple) else value)
            values.append((array.ctypes.data, len(array)))
        else:
            allowed, words = _NUMBERS[kind.kind]
            if not isinstance(value, allowed) or (kind.kind == "i" and abs(value) >> 63):
                raise _misfit(name, words, value)
            values.append(value)
    return tuple(values)


def _misfit(name: str, declared: str, value: object) -> Misfit:
    return Misfit(f"self.{name} is declared to hold {declared}, and is {value!r:.60}")


def _unpack(layout: Layout, instance: Any, values: tuple[Any, ...], kept: Iterator[Any]) -> None:
    for (name, kind), value in zip(layout.fields.items(), values, strict=True):
        if isinstance(kind, Layout):
            _unpack(kind, getattr(instance, name), value, kept)
        elif isinstance(kind, Many):
            array = next(kept)
            if not isinstance(instance, Mapping) and getattr(instance, name, None) is not array:
                setattr(instance, name, array.tolist())
        elif not isinstance(instance, Mapping) and getattr(instance, name) != value:
            setattr(instance, name, value)


class Table:
    """Records of one layout, side by side. It keeps alive the arrays that they point to."""

    def __init__(self, layout: Layout, count: int = 1) -> None:
        self.layout = layout
        self.rows = np.zeros(count, layout.dtype)
        self._first: int = self.rows.ctypes.data
        self._kept: list[list[Any]] = [[]] * count

    def address(self, row: int = 0) -> int:
        return self._first + row * self.rows.itemsize

    def store(self, instance: Any, row: int = 0) -> None:
        kept: list[Any] = []
        self.rows[row] = _pack(self.layout, instance, kept)
        self._kept[row] = kept

    def load(self, instance: Any, row: int = 0) -> None:
        _unpack(self.layout, instance, self.rows[row].item(), iter(self._kept[row]))


def record_of(instance: Any) -> Table:
    """A table whose one record is this instance of a class of ours."""
    table = Table(layout_of(instance.__class__))
    table.store(instance)
    return table


def _argument(kind: Any) -> Any:
    if isinstance(kind, type):
        return layout_of(kind).type
    return getattr(numba, kind) if isinstance(kind, str) else kind


@functools.cache
def entry(function: Any, *arguments: Any) -> Callable[..., Any]:
    """A plain function of ours, compiled for Python to call. For a class, pass a record's address.

    Nothing checks the types of what is passed, which keeps a call as cheap as one in Python.
    """
    signature = tuple(map(_argument, arguments))
    dispatcher = Compiler.dispatcher(function, for_python=True)
    keep_on_disk(dispatcher)
    called: Callable[..., Any] = dispatcher.compile(signature)
    return called
