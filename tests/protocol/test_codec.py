import typing

import msgpack
import msgspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from nomaemu.protocol import frames
from nomaemu.protocol import messages as m
from nomaemu.protocol.codec import ProtocolError, decode, encode
from nomaemu.trace.reader import jsonable

PLAIN = {
    int: st.integers(-(2**63), 2**63 - 1),
    float: st.floats(allow_nan=False),
    float | None: st.none() | st.floats(allow_nan=False),
    dict[str, typing.Any]: st.dictionaries(st.text(), st.integers(0, 9) | st.text()),
}


def values(annotation):
    if typing.get_origin(annotation) is np.ndarray:
        element = typing.get_args(typing.get_args(annotation)[-1])[0]
        return arrays(element, st.integers(0, 9), elements=st.integers(0, 2**20))
    if annotation in (list[m.Report], list[m.Levels]):
        return st.lists(messages(typing.get_args(annotation)[0]), max_size=2)
    if annotation == m.U32 | None:
        return st.none() | values(m.U32)
    if annotation in (list[int], list[float]):
        return st.lists(PLAIN[typing.get_args(annotation)[0]], max_size=9)
    return PLAIN[annotation] if annotation in PLAIN else st.from_type(annotation)


def messages(kind):
    return st.builds(kind, **{f.name: values(f.type) for f in msgspec.structs.fields(kind)})


ANY = st.one_of([messages(kind) for kind in m.MESSAGES])


@given(ANY)
def test_a_message_survives_the_wire(message):
    copy = frames.unpack(frames.pack(frames.Batch([(7, message)]))).items[0][1]
    assert type(copy) is type(message)
    assert jsonable(copy) == jsonable(message)
    assert encode(copy) == encode(message)


@given(ANY)
def test_the_reference_msgpack_library_reads_it(message):
    assert msgpack.unpackb(encode(message))[0] == type(message).__name__


@given(ANY, st.data())
def test_damage_gives_a_frame_or_a_protocol_error(message, data):
    damaged = bytearray(frames.pack(frames.Batch([(0, message)])))
    damaged[data.draw(st.integers(0, len(damaged) - 1))] = data.draw(st.integers(0, 255))
    try:
        frame = frames.unpack(bytes(damaged))
    except ProtocolError:
        return
    assert isinstance(frame, frames.Frame)


@given(st.binary(max_size=40))
def test_noise_is_refused(noise):
    with pytest.raises(ProtocolError):
        frames.unpack(noise)


def test_an_array_of_the_wrong_type_is_refused():
    with pytest.raises(ProtocolError, match="uint32"):
        decode(encode(m.Transmissions(0, np.zeros(3), 5)))


@pytest.mark.parametrize(
    ("message", "words"),
    [
        (["Status", 0.5, 7.0, 0.0], "Status.next_slot: Expected `int`, got `float`"),
        (["Status", 0.5, 7], "Status.regret is missing"),
        (["Statos", 0.5, 7, 0.0], "'Statos' is no name of a message"),
        (["Wake", 0, 9, [1, "2"]], "Wake.acknowledged: Expected `int`"),
        (["Probe", 0, 9, "often"], "Probe.mode: Invalid enum value 'often'"),
        (["Observation", [["Report", 0, None, *[0] * 5]]], "Report.end: Expected `int`"),
        *(
            (["Transmissions", 0, wrong, 9], "Transmissions.offsets: Expected extension 1")
            for wrong in ([1, 2], msgpack.ExtType(9, b"1234"), msgpack.ExtType(1, b"123"))
        ),
    ],
)
def test_a_fault_names_its_message_and_field(message, words):
    with pytest.raises(ProtocolError, match=words):
        frames.unpack(msgpack.packb([4, ["Batch", [[0, ["Commit", 1]], [1, message]]]]))
    with pytest.raises(ProtocolError, match=words):
        decode(msgpack.packb(message))


def test_a_fault_names_its_frame_and_field():
    with pytest.raises(ProtocolError, match=r"Hello\.count: Expected `int` >= 1"):
        frames.unpack(msgpack.packb([4, ["Hello", "device", 0, "here", 1]]))


@pytest.mark.parametrize("body", [["Pong"], ["Novelty", 1]])
def test_another_version_is_told_apart_from_garbage(body):
    with pytest.raises(frames.VersionError, match="version 99"):
        frames.unpack(msgpack.packb([99, body]))


def test_a_refusal_is_understood_across_versions():
    assert frames.unpack(msgpack.packb([99, ["Refused", "too old"]])).reason == "too old"
