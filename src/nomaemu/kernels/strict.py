"""Compiles a user's code so that it does what Python would do, or fails and names the line.

Left alone, Numba wraps whole numbers at 64 bits, drops a fraction that is stored as a whole number,
reads past the end of a list, and gives NaN where Python raises an exception.
"""

import dis
import inspect
import linecache
import math
import operator
import re
from typing import Any

import numpy as np
from numba import types
from numba.core import errors, ir
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.typed_passes import NopythonTypeInference

from nomaemu.kernels.plain import Body, Compiler, cast, overload, power
from nomaemu.kernels.records import ADVICE, Record, refusal

LINE_FIELD = "_nomaemu_line"
LINES: list[tuple[str, int, str]] = [("", 0, "")]
"""A record's `LINE_FIELD` is the place in this list of the file, line and function being run."""

_LIMIT = 9.2e18
_TOO_LARGE = "a whole number has grown past 64 bits. Bound it with min() or %"
_ARITHMETIC = (
    operator.add,
    operator.sub,
    operator.mul,
    operator.truediv,
    operator.floordiv,
    operator.mod,
    operator.pow,
    operator.lshift,
    operator.rshift,
)
_ONLY_NUMBERS = "This works on numbers only. Go through a list one element at a time."
_SUBSET = "Use numbers, `math`, `if`, loops and declared attributes, or do this in start()."


class NotCompilable(Exception):
    """The text quotes the user's line, and gives the cause and the fix."""


def quote(file: str, line: int, function: str) -> str:
    text = linecache.getline(file, line).strip()
    return f'  File "{file}", line {line}, in {function}' + (f"\n    {text}" if text else "")


def _present(value: Any) -> Any:
    """A value that cannot be None."""


@overload(_present)
def _compile_present(value: Any) -> Any:
    if isinstance(value, types.Optional):
        inner = value.type
        return lambda value: cast(value, inner)
    return lambda value: value


def _number(value: Any) -> Any:
    """The same, where a list is refused: NumPy would give it another meaning than Python."""


@overload(_number)
def _compile_number(value: Any) -> Any:
    if isinstance(value, types.Boolean):
        return lambda value: 1 if value else 0
    if isinstance(value, types.Optional | types.Number):
        return lambda value: _present(value)
    raise refusal(_ONLY_NUMBERS)


def _checked(operation: Any) -> Any:
    def checked(a: Any, b: Any) -> Any:
        """The operation, which raises an exception where 64 bits would give another result."""

    def growing(a: Any, b: Any) -> Any:
        if abs(operation(float(a), float(b))) > _LIMIT:
            raise OverflowError(_TOO_LARGE)
        return operation(a, b)

    def whole_power(a: Any, b: Any) -> Any:
        if b < 0:
            raise ValueError(
                "a whole number has a negative power. Write it as a fraction, as in 2.0"
            )
        if abs(float(a) ** b) > _LIMIT:
            raise OverflowError(_TOO_LARGE)
        return a**b

    def fraction_power(a: Any, b: Any) -> Any:
        result = power(float(a), float(b))
        _check_result(result, float(a) + float(b))
        return result

    def shift(a: Any, b: Any) -> Any:
        if b < 0:
            raise ValueError("negative shift count")
        if grows and a and abs(float(a) * 2.0**b) > _LIMIT:
            raise OverflowError(_TOO_LARGE)
        return operation(a, min(b, 63))

    grows = operation is operator.lshift

    @overload(checked, jit_options={"error_model": "python"})
    def choose(a: Any, b: Any) -> Any:
        whole = all(isinstance(each, types.Integer | types.Boolean) for each in (a, b))
        if operation is operator.pow:
            return whole_power if whole else fraction_power
        if operation in (operator.lshift, operator.rshift):
            return shift
        if whole and operation in (operator.add, operator.sub, operator.mul):
            return growing
        return lambda a, b: operation(a, b)

    return checked


_CHECKED = {operation: _checked(operation) for operation in _ARITHMETIC}


def _check_result(result: Any, argument: Any) -> None:
    """Follows `int`, `round` and the functions of `math`."""


@overload(_check_result)
def _compile_check_result(result: Any, argument: Any) -> Any:
    def whole(result: Any, argument: Any) -> None:
        if not abs(argument) <= _LIMIT:
            raise OverflowError(_TOO_LARGE)

    def fraction(result: Any, argument: Any) -> None:
        if math.isfinite(argument) and not math.isfinite(result):
            raise ValueError("math domain or range error")

    if isinstance(argument, types.Number) and isinstance(result, types.Number):
        return whole if isinstance(result, types.Integer) else fraction
    return lambda result, argument: None


def _note_line(first: Any, line: int) -> None:
    """Notes the line in a method's `self`."""


@overload(_note_line)
def _compile_note_line(first: Any, line: Any) -> Any:
    def note(first: Any, line: int) -> None:
        first._nomaemu_line = line

    if isinstance(first, Record) and LINE_FIELD in first.layout.fields:
        return note
    return lambda first, line: None


def _refuse(text: str, place: Any) -> Exception:
    error: Exception = errors.TypingError(f"\n{ADVICE}{text}\n", loc=place)
    return error


def _check_name(value: Any, place: Any) -> None:
    module = getattr(value, "__name__", "") if inspect.ismodule(value) else ""
    home = getattr(getattr(value, "__self__", None), "__module__", "") or ""
    if module in ("random", "numpy.random") or home.startswith(("random", "numpy.random")):
        raise _refuse("Draw with self.random(), so that runs repeat.", place)
    if value is super:
        raise _refuse(
            "Name the parent class, as in Parent.outcome(self, attempt, acknowledged).", place
        )
    if isinstance(value, list | dict | set | np.ndarray):
        raise _refuse(
            "Outside the class, use only numbers and tuples. Or declare this in the class.",
            place,
        )
    if isinstance(value, int) and abs(value) >> 63:
        raise _refuse("This whole number is past 64 bits. Use a smaller one.", place)


def _guard(body: Body, statement: Any) -> None:
    value: Any = statement.value if isinstance(statement, ir.Assign) else None
    kind = getattr(value, "op", "")
    if value is not None:
        _check_name(
            value.value if isinstance(value, ir.Const) else body.constant(value), statement.loc
        )
    if kind in ("binop", "inplace_binop"):
        operation = value.fn if kind == "binop" else value.immutable_fn
        if operation in _CHECKED:
            operands = [body.add(body.call(_number, side)) for side in (value.lhs, value.rhs)]
            statement.value = body.call(_CHECKED[operation], *operands)
    elif kind == "unary" and value.fn is not operator.not_:
        value.value = body.add(body.call(_number, value.value))
    elif kind == "call" and value.args:
        called = body.constant(value.func)
        if called is pow and len(value.args) == 2:
            statement.value = body.call(_CHECKED[operator.pow], *value.args)
        elif called is math.pow:
            floats = [body.add(body.call(_number, each)) for each in value.args]
            floats = [body.add(body.call(float, each)) for each in floats]
            statement.value = body.call(_CHECKED[operator.pow], *floats)
        elif called in (float, abs, min, max):
            value.args = [body.add(body.call(_present, each)) for each in value.args]
        elif called in (int, round) or getattr(called, "__module__", "") == "math":
            value.args = [body.add(body.call(_present, each)) for each in value.args]
            statement.value = body.add(value)
            body.add(body.call(_check_result, statement.value, value.args[0]))
    elif isinstance(statement, ir.SetItem):
        statement.index = body.add(body.call(_number, statement.index))
    elif kind == "getitem" and not body.is_literal(value.index):
        value.index = body.add(body.call(_number, value.index))


def _check_store(target: Any, given: Any, what: str, place: Any) -> None:
    given = getattr(given, "type", given) if isinstance(given, types.Optional) else given
    if isinstance(target, types.Array | Record):
        raise _refuse(f"{what} gets its length in start(). Here, set its elements.", place)
    if isinstance(target, types.Boolean) and not isinstance(given, types.Boolean):
        raise _refuse(
            f"{what} is declared as bool, and is given a number. Declare it as int or float.", place
        )
    if isinstance(target, types.Integer) and isinstance(given, types.Float):
        raise _refuse(
            f"{what} is declared as int, and gets a fraction. Declare it as float, or use int().",
            place,
        )
    if isinstance(target, types.Number) and not isinstance(given, types.Number | types.Boolean):
        raise _refuse(f"{what} holds numbers only. For None, use one such as -1.", place)


def _tests_a_list(value: Any, known: Any) -> bool:
    """Compiled, a list is an array, whose truth and comparisons go by its elements."""
    match getattr(value, "op", ""):
        case "binop" | "inplace_binop" | "unary":
            tested = [] if value.fn is operator.contains else value.list_vars()
        case "call" if getattr(known[value.func.name], "typing_key", None) is bool:
            tested = value.args
        case _:
            tested = []
    return any(isinstance(known[each.name], types.Array) for each in tested)


@register_pass(mutates_CFG=False, analysis_only=True)
class _CheckTypes(FunctionPass):  # type: ignore[misc]
    _name = "nomaemu_check_types"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        known = state.typemap
        for block in state.func_ir.blocks.values():
            for each in block.body:
                if isinstance(each, ir.SetAttr):
                    field = state.typingctx.resolve_getattr(known[each.target.name], each.attr)
                    _check_store(field, known[each.value.name], f"self.{each.attr}", each.loc)
                elif isinstance(each, ir.SetItem | ir.StaticSetItem):
                    element = getattr(known[each.target.name], "dtype", None)
                    _check_store(element, known[each.value.name], "This list", each.loc)
                elif isinstance(each, ir.Assign) and _tests_a_list(each.value, known):
                    raise _refuse(_ONLY_NUMBERS, each.loc)
                elif isinstance(each, ir.Return):
                    returned = state.func_ir.get_definition(each.value).value
                    state.pipeline.check_return(known[returned.name], each.loc)
        return False


def _cause(text: str) -> str:
    """Our own advice among Numba's many lines, or else the first of its own that says something."""
    text = re.sub(r"\x1b\[\d*m", "", text)
    if found := re.search(f"{ADVICE}(.*)", text):
        return found[1]
    if "unify" in text:
        return "A variable, or what is returned, is of two kinds here. Keep each to one kind."
    if found := re.search(r"Untyped global name '(\w+)'", text):
        return f"Compiled code cannot use {found[1]}. {_SUBSET}"
    lines = (line.strip() for line in text.splitlines())
    said = next((line for line in lines if line and not line.startswith("Failed in")), "")
    return f"It cannot be compiled ({said[:120].rstrip(': ')}). {_SUBSET}"


class StrictCompiler(Compiler):
    OPTIONS = {"error_model": "python", "boundscheck": True}  # noqa: RUF012

    def define_pipelines(self) -> list[Any]:
        (passes,) = super().define_pipelines()
        passes.add_pass_after(_CheckTypes, NopythonTypeInference)
        passes.finalize()
        return [passes]

    def check_return(self, kind: Any, place: Any) -> None:
        """A subclass may refuse what a function returns."""

    def prepare(self, body: Body) -> None:
        function, last = body.function, None

        def note(statement: Any) -> None:
            nonlocal last
            here = body.block, statement.loc.line
            if (
                here != last
                and body.arguments
                and not isinstance(getattr(statement, "value", None), ir.Arg)
            ):
                last = here
                LINES.append((statement.loc.filename, statement.loc.line, function.__name__))
                line = body.add(ir.Const(len(LINES) - 1, statement.loc))
                body.add(body.call(_note_line, body.arguments[0], line))

        body.rewrite(lambda statement: _guard(body, statement))
        if not _is_ours(function):
            body.rewrite(note)
        super().prepare(body)

    def compile_extra(self, function: Any) -> Any:
        try:
            return super().compile_extra(function)
        except NotCompilable:
            raise
        except Exception as error:
            if _is_ours(function):
                raise
            code, place = function.__code__, getattr(error, "loc", None)
            lines = [line for _, _, line in code.co_lines() if line]
            named = [getattr(place, "line", 0), *map(int, re.findall(r"line (\d+)", str(error)))]
            line = next((each for each in named if each in lines), code.co_firstlineno)
            where = quote(code.co_filename, line, function.__name__)
            raise NotCompilable(f"{where}\n{_cause(str(error))}") from None


def _is_ours(function: Any) -> bool:
    return str(function.__module__).startswith("nomaemu.")


def check_shares_nothing(cls: type) -> None:
    """Compiled code takes what is outside the class as fixed, so no method may rebind that."""
    for name, function in inspect.getmembers(cls, inspect.isfunction):
        code = function.__code__
        for step in dis.get_instructions(code):
            outer = step.opname == "STORE_DEREF" and step.argval in code.co_freevars
            if outer or step.opname == "STORE_GLOBAL":
                line = step.positions.lineno if step.positions else None
                where = quote(code.co_filename, line or code.co_firstlineno, name)
                raise NotCompilable(
                    f"{where}\nKeep {step.argval} on self, and declare it in the class."
                )
