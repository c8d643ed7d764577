"""What crosses a socket: `[version, frame]`. Frames admit peers, keep watch and carry messages.

Every protocol version keeps that outer pair and the `Refused` frame, so that any two versions
can tell each other that they differ.
"""

from typing import Annotated, Any

import msgspec

from nomaemu.protocol.codec import (
    ANY_MESSAGE,
    DECODE_ERRORS,
    ProtocolError,
    decoder,
    describe_fault,
    encode,
)
from nomaemu.protocol.messages import MESSAGES, OLDEST_VERSION, PROTOCOL_VERSION, Role

Count = Annotated[int, msgspec.Meta(ge=1, le=1 << 20)]
HostName = Annotated[str, msgspec.Meta(max_length=255)]


class Frame(msgspec.Struct, frozen=True, array_like=True, tag=True):
    pass


class Offer(Frame, frozen=True):
    """One of `hosts` hosts offers to start its share of the nodes still missing."""

    role: Role
    hosts: Count


class Share(Frame, frozen=True):
    """Answers an offer: start `count` nodes, `per_process` in each process."""

    count: int
    per_process: int


class Hello(Frame, frozen=True):
    """A process asks to be `count` nodes."""

    role: Role
    count: Count
    host: HostName
    pid: int


class Welcome(Frame, frozen=True):
    """The process is the nodes numbered from `first`; `name` is that of the first."""

    first: int
    name: str


class Refused(Frame, frozen=True):
    """The peer is turned away."""

    reason: str


class Batch(Frame, frozen=True):
    """Messages, each beside the number of the node it is for or from."""

    items: list[tuple[int, Any]]


class Ping(Frame, frozen=True):
    """Asks for a `Pong`, and promises another frame within `patience_s`."""

    patience_s: float


class Pong(Frame, frozen=True):
    """Everything up to the ping has been handled."""


class Busy(Frame, frozen=True):
    """The process is alive and working on an answer."""


class Failed(Frame, frozen=True):
    """A node raised an exception."""

    node: int
    reason: str


class Stop(Frame, frozen=True):
    """The run is over, with the `reason` if it did not complete."""

    reason: str = ""


FRAMES = tuple(Frame.__subclasses__())


class VersionError(ProtocolError):
    """The peer speaks another version of the protocol."""


def _decoder() -> "msgspec.msgpack.Decoder[Any]":
    items: Any = list[tuple[int, ANY_MESSAGE]]
    batch: Any = msgspec.defstruct("Batch", [("items", items)], bases=(Batch,), frozen=True)
    others = Offer | Share | Hello | Welcome | Refused | Ping | Pong | Busy | Failed | Stop
    body: Any = batch | others
    return decoder(tuple[int, body])


_SPOKEN = range(OLDEST_VERSION, PROTOCOL_VERSION + 1)
_WHOLE = _decoder()
_OUTER = msgspec.msgpack.Decoder(tuple[int, msgspec.Raw])


def pack(frame: Frame, version: int = PROTOCOL_VERSION) -> bytes:
    return encode((version, frame))


def unpack(data: bytes | memoryview) -> Frame:
    return unpack_with_version(data)[1]


def unpack_with_version(data: bytes | memoryview) -> tuple[int, Frame]:
    frame: Frame | None = None
    try:
        try:
            version, frame = _WHOLE.decode(data)
        except msgspec.ValidationError:
            version, _ = _OUTER.decode(data)
            if version in _SPOKEN:
                raise
    except DECODE_ERRORS as error:
        fault = describe_fault(data, error, (*FRAMES, *MESSAGES))
        raise ProtocolError(f"not a nomaemu frame ({fault})") from None
    if frame is None or (version not in _SPOKEN and not isinstance(frame, Refused)):
        raise VersionError(
            f"protocol version {version} cannot talk to version {PROTOCOL_VERSION}: "
            "install the same nomaemu release on every host"
        )
    return version, frame
