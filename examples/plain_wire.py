"""The wire of docs/protocol.md on plain pyzmq and msgpack, for the three plain nodes beside it.

A node is an object with a method `handle(name, *fields)`, which takes one message and returns its
answer, if it has one. An answer is a list too: a name, then the fields.
"""

import math
import os
import socket
import struct

import msgpack
import zmq

NEVER = 2**62
UINT32, UINT64, INT64, FLOAT32, FLOAT64 = 1, 2, 3, 4, 5
FORMATS = {UINT32: "I", UINT64: "Q", INT64: "q", FLOAT32: "f", FLOAT64: "d"}


def array(code, values):
    return msgpack.ExtType(code, struct.pack(f"<{len(values)}{FORMATS[code]}", *values))


def unpack_array(code, data):
    return [value for (value,) in struct.iter_unpack(f"<{FORMATS[code]}", data)]


def silence(random, p):
    """The number of slots that pass before something happens, if it has chance p in each."""
    if p in (0, 1):
        return 0 if p else NEVER
    return int(math.log(1 - random.random()) / math.log1p(-p))


def serve(address, role, node, version):
    """Returns why the run ended early, or None if it completed."""
    patience_s = 600
    with zmq.Context() as context, context.socket(zmq.DEALER) as emulator:
        emulator.linger = 0
        emulator.connect(address)

        def send(*frame):
            emulator.send(msgpack.packb([version, frame]))

        send("Hello", role, 1, socket.gethostname(), os.getpid())
        while emulator.poll(1000 * patience_s):
            _, (name, *fields) = msgpack.unpackb(emulator.recv(), ext_hook=unpack_array)
            if name == "Batch":
                for number, message in fields[0]:
                    try:
                        if answer := node.handle(*message):
                            send("Batch", [[number, answer]])
                    except NotImplementedError as error:
                        send("Failed", number, f"this plain node does not implement {error}")
                        break
            elif name == "Ping":
                patience_s = fields[0]
                send("Pong")
            elif name in ("Stop", "Refused"):
                return fields[0] or None
        return f"the emulator at {address} was silent for {patience_s:g} s"
