"""A node process's DEALER socket to the emulator."""

import time
from dataclasses import dataclass
from pathlib import Path
from types import TracebackType
from typing import Self

import zmq
from zmq.utils.monitor import recv_monitor_message

from nomaemu.protocol import frames
from nomaemu.protocol.codec import ProtocolError
from nomaemu.protocol.keys import NODE_FILES, read_key

_HANDSHAKE_FAILED = (
    zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)
_HANDSHAKE_TRIES = 5


class Ended(Exception):
    """The process has to exit, with this `status`."""

    def __init__(self, status: int, reason: str = "") -> None:
        super().__init__(reason)
        self.status = status


@dataclass(frozen=True)
class Endpoint:
    """Where the emulator is. A `supervised` process dies with it, so it needs no deadline."""

    address: str
    keys: Path | None = None
    wait_s: float = 600.0
    supervised: bool = False


class Connection:
    def __init__(self, endpoint: Endpoint) -> None:
        self.endpoint = endpoint
        self.patience_s = endpoint.wait_s
        self._heard = time.monotonic()
        self._context = zmq.Context()
        self._socket = socket = self._context.socket(zmq.DEALER)
        # The emulator bounds what is in flight, so the queues need no limit and never drop.
        socket.sndhwm = socket.rcvhwm = 0
        socket.linger = 500
        socket.ipv6 = "[" in endpoint.address
        if endpoint.keys is not None:
            mine, theirs = (endpoint.keys / name for name in NODE_FILES)
            socket.curve_publickey, socket.curve_secretkey = read_key(mine)
            socket.curve_serverkey = read_key(theirs)[0]

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._socket.close()
        self._context.term()

    def open(self, greeting: frames.Frame) -> None:
        """Connects and greets, whether or not the emulator has started yet."""
        address = self.endpoint.address
        monitor = None if self.endpoint.supervised else self._socket.get_monitor_socket()
        try:
            self._socket.connect(address)
        except zmq.ZMQError as error:
            raise Ended(
                2, f"cannot connect to {address!r} ({error.strerror}). Write it as tcp://HOST:PORT."
            ) from None
        else:
            if monitor is not None:
                self._await_handshake(monitor)
        finally:
            if monitor is not None:
                self._socket.disable_monitor()
                monitor.close(0)
        self.send(greeting)

    def _await_handshake(self, monitor: "zmq.Socket[bytes]") -> None:
        failures = 0
        while failures < _HANDSHAKE_TRIES:
            left = self._heard + self.patience_s - time.monotonic()
            if left <= 0 or not monitor.poll(int(left * 1000)):
                raise Ended(
                    1,
                    f"no emulator answered at {self.endpoint.address} within {self.patience_s:g} s."
                    " Start it with `nomaemu run --launch external`, or raise --wait.",
                )
            event = recv_monitor_message(monitor)["event"]
            if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                return
            if event & _HANDSHAKE_FAILED:
                # Only a bare disconnection is tried again by ZeroMQ; it may be a passing fault.
                passing = event == zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
                failures += 1 if passing else _HANDSHAKE_TRIES
        raise Ended(
            2,
            f"the emulator at {self.endpoint.address} refused this node's key. Give the emulator "
            "and its nodes the same --keys, or none of them.",
        )

    def send(self, frame: frames.Frame) -> None:
        self._socket.send(frames.pack(frame))

    def waiting(self) -> bool:
        """Whether a frame has arrived. Raises once the emulator has been silent too long."""
        return self._poll(0)

    def _poll(self, timeout_s: float) -> bool:
        if self._socket.poll(int(timeout_s * 1000)):
            return True
        if not self.endpoint.supervised and time.monotonic() - self._heard > self.patience_s:
            address = self.endpoint.address
            raise Ended(1, f"the emulator at {address} was silent for {self.patience_s:g} s")
        return False

    def receive(self) -> frames.Frame:
        """The next frame. Raises `Ended` in place of one that ends this process."""
        while not self.endpoint.supervised and not self._poll(0.25):
            pass
        data = self._socket.recv(copy=False)
        self._heard = time.monotonic()
        try:
            frame = frames.unpack(data.buffer)
        except ProtocolError as error:
            raise Ended(2, f"{self.endpoint.address}: {error}") from None
        if isinstance(frame, frames.Ping):
            self.patience_s = frame.patience_s
        elif isinstance(frame, frames.Refused):
            raise Ended(2, f"the emulator turned this process away: {frame.reason}")
        elif isinstance(frame, frames.Stop):
            if frame.reason:
                raise Ended(1, f"the run ended early: {frame.reason}")
            raise Ended(0)
        return frame
