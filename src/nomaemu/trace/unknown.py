"""Messages of a type that this release does not know, read without a schema."""

from typing import Any

import msgpack

from nomaemu.protocol.codec import unpack_array
from nomaemu.protocol.messages import Message


class Unknown(Message, frozen=True):
    """The trace does not name a message's fields, so they are given in order."""

    traffic = "unknown"
    fields: list[Any]


def read_unknown(data: bytes) -> tuple[str, Unknown] | None:
    """The type's name and the fields, or None if the bytes are no message of any type."""
    try:
        items = msgpack.unpackb(data, ext_hook=unpack_array, strict_map_key=False)
    except (ValueError, TypeError, msgpack.UnpackException):
        return None
    named = isinstance(items, list) and items and isinstance(items[0], str)
    return (items[0], Unknown(items[1:])) if named and items[0].isidentifier() else None
