"""Frames in and out of the socket: admits peers, turns others away, and notices silence."""

import time
from collections.abc import Callable

import zmq

from nomaemu.protocol import frames
from nomaemu.protocol.codec import ProtocolError
from nomaemu.protocol.messages import OLDEST_VERSION
from nomaemu.trace.roster import Roster
from nomaemu.transport.admission import Admission, Peer
from nomaemu.transport.base import NodeFailure
from nomaemu.transport.listener import Listener

_WATCH_S = 0.1
_PING_BYTES = 1 << 20
_PINGS_AHEAD = 3
"""A ping follows each `_PING_BYTES` sent. With this many unanswered, the sender waits."""
_MOST_NOTICES = 50
_ZERO_COPY_BYTES = 1 << 16
_MORE, _NOW = int(zmq.SNDMORE), int(zmq.NOBLOCK)


class Peers:
    """`on_frame` gets each admitted peer's batches, and `on_loss` each peer that is given up."""

    def __init__(self, listener: Listener, roster: Roster, notice: Callable[[str], None]) -> None:
        self._listener, self._socket, self._terms = listener, listener.socket, listener.terms
        self._roster = roster
        self._notice, self._said = notice, set[str]()
        self.admission = Admission(roster, listener.terms.versions)
        self.admitted: dict[bytes, Peer] = {}
        self.on_frame: Callable[[Peer, frames.Batch | frames.Busy], None] = lambda peer, frame: None
        self.on_loss: Callable[[Peer, str], None] = lambda peer, reason: None
        self.on_watch: Callable[[], None] = lambda: None
        self._standby: list[bytes] = []
        self._next_watch_s = 0.0
        self._poller = zmq.Poller()
        for socket in filter(None, (listener.socket, listener.zap)):
            self._poller.register(socket, zmq.POLLIN)

    def notice(self, text: str) -> None:
        """Says each thing once, and not without end, whatever strangers send."""
        if text not in self._said and len(self._said) < _MOST_NOTICES:
            self._said.add(text)
            self._notice(text)

    def _transmit(self, address: bytes, data: bytes) -> bool:
        try:
            self._socket.send(address, _MORE)
            self._socket.send(data, 0, copy=len(data) < _ZERO_COPY_BYTES)
        except zmq.ZMQError as error:
            if error.errno != zmq.EHOSTUNREACH:
                raise
            return False
        return True

    def send(self, peer: Peer, frame: frames.Frame) -> None:
        if peer.gone:
            return
        data = frames.pack(frame, peer.version)
        if not self._transmit(peer.address, data):
            self.on_loss(peer, "closed its connection")
        peer.unpinged_bytes += len(data) + 256
        if peer.unpinged_bytes > _PING_BYTES:
            self._ping(peer)
            while peer.pings >= _PINGS_AHEAD and not peer.gone:
                self.serve(_WATCH_S)

    def _ping(self, peer: Peer) -> None:
        if not peer.pings:
            peer.asked_s = time.monotonic()
        peer.pings += 1
        peer.unpinged_bytes = 0
        self.send(peer, frames.Ping(self._patience_s()))

    def _patience_s(self) -> float:
        # Until all have come, the emulator may be compiling, and cannot promise to be prompt.
        starting = self._terms.join_timeout_s if self.admission.missing() else 0.0
        return 2 * self._terms.deadline_s + starting

    def begin(self) -> None:
        """All have come. From now on the emulator is prompt, and a node need not be patient."""
        for peer in list(self.admitted.values()):
            self._ping(peer)

    def announce(self, frame: frames.Frame) -> None:
        """Tells everyone still connected, with no regard for who is not."""
        for address in (
            *(peer.address for peer in self.admitted.values() if not peer.gone),
            *self._standby,
        ):
            self._tell(address, frame)

    def _tell(self, address: bytes, frame: frames.Frame) -> bool:
        """A frame without messages is the same in every version, but must carry the peer's."""
        peer = self.admitted.get(address)
        return self._transmit(address, frames.pack(frame, peer.version if peer else OLDEST_VERSION))

    def turn_away(self, address: bytes, reason: str) -> None:
        self._tell(address, frames.Refused(reason))

    def serve(self, timeout_s: float) -> None:
        """Handles one frame, waiting up to `timeout_s` for it, and keeps the watch."""
        if (
            not self._receive()
            and timeout_s > 0
            and self._poller.poll(max(int(1000 * timeout_s), 1))
        ):
            self._check_keys()
            self._receive()
        self.watch()

    def _check_keys(self) -> None:
        while self._listener.zap is not None and self._listener.zap.poll(0):
            if (stranger := self._listener.check_key()) is not None:
                self.notice(f"turned away a peer at {stranger}: its key is not known")

    def _receive(self) -> bool:
        try:
            address = self._socket.recv(_NOW)
        except zmq.Again:
            return False
        part = self._socket.recv(copy=False)
        whole = not part.more
        while part.more:
            part = self._socket.recv(copy=False)
        peer = self.admitted.get(address)
        if peer is not None and peer.gone:
            return True
        try:
            if not whole:
                raise ProtocolError("not a nomaemu frame (it has several parts)")
            version, frame = frames.unpack_with_version(part.buffer)
            if peer is None:
                self._greet(address, frame, version)
            else:
                self._handle(peer, frame)
        except ProtocolError as error:
            if peer is None:
                self.turn_away(address, str(error))
                self.notice(f"turned away a peer: {ascii(str(error))[1:-1][:200]}")
            else:
                self.on_loss(peer, f"broke the protocol: {ascii(str(error))[1:-1][:200]}")
        return True

    def _greet(self, address: bytes, frame: frames.Frame, version: int) -> None:
        if isinstance(frame, frames.Offer):
            self.admission.offer(address, frame)
        elif isinstance(frame, frames.Hello):
            peer = self.admission.admit(address, frame, version)
            if isinstance(peer, frames.Refused):
                self.turn_away(address, peer.reason)
                surplus = f"{self.admission.surplus[frame.role]} surplus {frame.role} node(s)"
                self.notice(
                    "turned away "
                    f"{surplus if 'surplus' in peer.reason else f'a node: {peer.reason}'}"
                )
            else:
                self.admitted[address] = peer
                self.send(
                    peer, frames.Welcome(peer.nodes.start, self._roster.name(peer.nodes.start))
                )
        else:
            raise ProtocolError("it has not been admitted, and cannot speak for any node")

    def _handle(self, peer: Peer, frame: frames.Frame) -> None:
        peer.heard_s = time.monotonic()
        if isinstance(frame, frames.Batch | frames.Busy):
            self.on_frame(peer, frame)
        elif isinstance(frame, frames.Pong) and peer.pings:
            peer.pings -= 1
            peer.asked_s = peer.heard_s
        elif isinstance(frame, frames.Failed) and frame.node in peer.nodes:
            raise NodeFailure(f"{self._roster.name(frame.node)} failed: {frame.reason}")
        else:
            raise ProtocolError(f"it sent an unexpected {type(frame).__name__} frame")

    def watch(self) -> None:
        now = time.monotonic()
        if now < self._next_watch_s:
            return
        self._next_watch_s = now + _WATCH_S
        self._check_keys()
        # What has arrived is read first, so that the emulator's own delays are never held against
        # a peer. The bound keeps a stranger's flood from stalling the run.
        for _ in range(8 * len(self.admitted) + 64):
            if not self._receive():
                break
        self.on_watch()
        self._share_out()
        deadline = self._terms.deadline_s
        for peer in list(self.admitted.values()):
            silent = now - peer.heard_s
            if peer.gone or silent < min(deadline / 4, 1.0 + len(self.admitted) / 200):
                continue
            if silent > deadline - _WATCH_S and peer.pings and now - peer.asked_s > deadline / 2:
                self.on_loss(
                    peer, f"was silent for {deadline:g} s (run.deadline_s): frozen or cut off"
                )
            elif not peer.pings:
                self._ping(peer)
            elif not self._tell(peer.address, frames.Busy()):
                self.on_loss(peer, "closed its connection")

    def _share_out(self) -> None:
        for address, role, count in self.admission.shares():
            each = self._terms.per_process[role]
            self._tell(address, frames.Share(count, each))
            if not count:
                self._standby.append(address)
                self.admission.surplus[role] += 1
                self.notice(f"{self.admission.surplus[role]} surplus {role} host(s) will stand by")
        for address in self._standby:
            self._tell(address, frames.Ping(self._patience_s()))
            if not self.admission.missing():
                self._tell(address, frames.Batch([]))
