"""Messages to msgpack and back. Whatever does not match its declared type is refused."""

import functools
import operator
import re
from collections.abc import Iterable
from typing import Any, get_args

import msgspec
import numpy as np

from nomaemu.protocol.messages import MESSAGES, Message

ARRAY_TYPES: dict[int, np.dtype[Any]] = {
    code: np.dtype(name) for code, name in enumerate(("<u4", "<u8", "<i8", "<f4", "<f8"), start=1)
}
"""The msgpack extension code of each kind of array. The data are its raw elements."""
_CODES = {dtype: code for code, dtype in ARRAY_TYPES.items()}


class ProtocolError(ValueError):
    """Bytes that are not a message of this protocol."""


def _pack(value: object) -> object:
    if isinstance(value, np.ndarray):
        return msgspec.msgpack.Ext(_CODES[value.dtype], np.ascontiguousarray(value).data)
    if isinstance(value, np.generic):
        return value.item()
    raise NotImplementedError(f"a message cannot carry a {type(value).__name__}")


def unpack_array(code: int, data: bytes | memoryview) -> object:
    """What is no array stays bytes, so that it is refused where its field is known."""
    # The copy aligns the elements and frees the frame. In msgspec 0.19, only it has a true length.
    raw = bytes(data)
    if code not in ARRAY_TYPES or len(raw) % ARRAY_TYPES[code].itemsize:
        return raw
    return np.frombuffer(raw, ARRAY_TYPES[code])


@functools.cache
def element_type(annotation: Any) -> np.dtype[Any]:
    element: np.dtype[Any] = np.dtype(get_args(get_args(annotation)[-1])[0])
    return element


def _check(annotation: Any, value: object) -> object:
    wanted = element_type(annotation)
    if not isinstance(value, np.ndarray) or value.dtype != wanted:
        raise TypeError(f"Expected extension {_CODES[wanted]}, with whole {wanted} elements")
    return value


def decoder(annotation: Any) -> "msgspec.msgpack.Decoder[Any]":
    """A decoder for any type built from messages and arrays."""
    return msgspec.msgpack.Decoder(annotation, ext_hook=unpack_array, dec_hook=_check)


ANY_MESSAGE: Any = functools.reduce(operator.or_, MESSAGES)
DECODE_ERRORS = (msgspec.DecodeError, ValueError, TypeError, RecursionError, OverflowError)
encode = msgspec.msgpack.Encoder(enc_hook=_pack).encode
_MESSAGE = decoder(ANY_MESSAGE)


def same_message(one: bytes, other: bytes) -> bool:
    """Whether they agree in every field that both have. A later release may add last fields."""
    if one == other:
        return True
    fields, others = _items(one), _items(other)
    return bool(fields and others) and all(map(operator.eq, fields, others))


def _items(data: Any) -> list[msgspec.Raw]:
    try:
        return msgspec.msgpack.decode(data, type=list[msgspec.Raw])
    except DECODE_ERRORS:
        return []


def describe_fault(data: Any, error: Exception, kinds: Iterable[type[msgspec.Struct]]) -> str:
    """Names the message and the field, where msgspec gives only a path such as `$[1][0][2]`."""
    named = {encode(kind.__name__): kind for kind in kinds}
    problem, _, path = str(error).partition(" - at `$")
    indexes = [int(index) for index in re.findall(r"\[(\d+)\]", path.partition("[...]")[0])]
    place, items = "", _items(data)
    for index in indexes:
        if index >= len(items):  # The bytes are damaged further on.
            return place + problem
        if index and (kind := named.get(bytes(items[0]))):
            place = f"{kind.__name__}.{kind.__struct_fields__[index - 1]}: "
        items = _items(items[index])
    kind = named.get(bytes(items[0])) if items else None
    if kind and "at least length" in problem:
        return f"{kind.__name__}.{kind.__struct_fields__[len(items) - 1]} is missing"
    if indexes[-1:] == [0] and problem.startswith("Invalid value"):
        return f"{problem.removeprefix('Invalid value ')} is no name of a message or a frame"
    return place + problem


def decode(data: bytes | msgspec.Raw) -> Message:
    try:
        message: Message = _MESSAGE.decode(data)
    except DECODE_ERRORS as error:
        fault = describe_fault(data, error, MESSAGES)
        raise ProtocolError(f"not a valid message ({fault})") from None
    return message
