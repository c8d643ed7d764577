"""The transport for nodes in other processes. Answers are put in order, whenever they arrive."""

import threading
import time
from collections.abc import Callable, Iterator

from nomaemu.protocol import frames
from nomaemu.protocol.codec import ProtocolError
from nomaemu.protocol.messages import Message, Receptions
from nomaemu.trace.roster import ROLES, Roster
from nomaemu.trace.writer import TraceWriter
from nomaemu.transport.admission import Peer
from nomaemu.transport.answers import AnswerChecker
from nomaemu.transport.base import Answer, NodeFailure, Requests, Transport
from nomaemu.transport.listener import Listener
from nomaemu.transport.local import LocalHosts
from nomaemu.transport.peers import Peers

_BATCH_MESSAGES = 256
_HELD_MESSAGES = 64
_SMALL_SIGNALS = 256
_WAIT_S = 0.1
_WRITING_PATIENCE_S = 10.0
_OPTIONAL_SINCE = 2
"""A node of version 1 may pass over this version's messages that need no answer."""


class SocketTransport(Transport):
    def __init__(
        self,
        roster: Roster,
        trace: TraceWriter,
        listener: Listener,
        notice: Callable[[str], None],
    ) -> None:
        super().__init__(roster, trace)
        self._listener, self._terms = listener, listener.terms
        self._peers = peers = Peers(listener, roster, notice)
        peers.on_frame, peers.on_loss, peers.on_watch = self._take, self._lose, self._hear_of_deaths
        self._hosts = LocalHosts()
        self._checker = AnswerChecker(
            len(roster.devices), self._terms.sic_depth, self._terms.channels
        )
        self._peer_of: list[Peer] = []
        self._held: dict[Peer, list[tuple[int, Message]]] = {}
        self._waiting: dict[int, Message] = {}
        self._answers: dict[int, Message] = {}
        self._verdict = "the emulator failed"
        self._closing = threading.Event()
        self._holder = threading.Thread(target=self._hold_nodes, daemon=True)

    def launch(self) -> None:
        if self._listener.launch == "processes":
            for role in ROLES:
                if count := len(self.roster.numbers(role)):
                    each = self._terms.per_process[role]
                    self._hosts.start(role, count, each, self._listener.address)

    def admit(self, progress: Callable[[str, int, int], None]) -> None:
        """Waits for every node. The wait starts anew with each one that comes."""
        timeout = self._terms.join_timeout_s
        known, since = -1, 0.0
        while missing := self._peers.admission.missing():
            wanted = ", ".join(
                f"{count} of {len(self.roster.numbers(role))} {role} node(s)"
                for role, count in missing.items()
            )
            if len(self._peers.admitted) > known:
                known, since = len(self._peers.admitted), time.monotonic()
            elif time.monotonic() - since > timeout:
                hint = f"`nomaemu {next(iter(missing))} --connect {self._listener.address}`"
                raise NodeFailure(
                    f"missing after {timeout:g} s (run.join_timeout_s): {wanted}. Start them with "
                    f"{hint}, or under Compose see docs/deployment.md"
                )
            progress(f"waiting for {wanted}", 0, 0)
            self._peers.serve(_WAIT_S)
        self._listener.remove_path()
        peers = sorted(self._peers.admitted.values(), key=lambda peer: peer.nodes.start)
        self._peer_of = [peer for peer in peers for _ in peer.nodes]
        if self._listener.launch == "external":
            self._peers.begin()

    def locations(self) -> Iterator[tuple[str, str, int]]:
        for node, peer in enumerate(self._peer_of):
            yield self.roster.name(node), peer.host, peer.pid

    def post(self, slot: int, node: int, message: Message) -> None:
        """Small receptions share a frame: waking a process costs more than decoding a slot."""
        self.trace.sent(slot, [(node, message)])
        held = self._held.setdefault(self._peer_of[node], [])
        held.append((node, message))
        small = isinstance(message, Receptions) and len(message.signals) < _SMALL_SIGNALS
        if not small or len(held) >= _HELD_MESSAGES:
            self._release(self._peer_of[node])

    def _release(self, peer: Peer) -> None:
        if held := self._held.pop(peer, None):
            self._peers.send(peer, frames.Batch(held))

    def post_all(self, requests: Requests) -> None:
        self.trace.sent(self.slot, requests)
        self._send(requests)

    def _send(self, requests: Requests) -> None:
        if requests:
            self._checker.note(requests[0][1])
        bundles: dict[Peer, list[tuple[int, Message]]] = {}
        for request in requests:
            peer = self._peer_of[request[0]]
            if request[1].since <= peer.version:
                bundles.setdefault(peer, []).append(request)
            elif request[0] in self._waiting or request[1].since > _OPTIONAL_SINCE:
                self._lose(peer, f"speaks protocol version {peer.version}, too old for this run")
        for peer in self._held.keys() & bundles:
            self._release(peer)
        # Taking the peers in turn keeps all of them busy while a long list goes out.
        for first in range(0, max(map(len, bundles.values()), default=0), _BATCH_MESSAGES):
            for peer, items in bundles.items():
                if batch := items[first : first + _BATCH_MESSAGES]:
                    self._peers.send(peer, frames.Batch(batch))

    def exchange(self, requests: Requests, kind: type[Answer]) -> list[tuple[int, Answer]]:
        self._waiting = {
            node: message for node, message in requests if not self._peer_of[node].gone
        }
        self._answers = {}
        arrived = self._answers
        self._send(requests)
        asked = self.trace.sent(self.slot, requests)
        while self._waiting:
            self._peers.serve(_WAIT_S)
        answers = [
            (node, answer) for node, _ in requests if isinstance(answer := arrived.get(node), kind)
        ]
        self.trace.answered(self.slot, asked, requests, answers)
        return answers

    def wait(self, seconds: float) -> None:
        until = time.monotonic() + seconds
        if seconds > 0:
            for peer in list(self._held):
                self._release(peer)
        self._peers.watch()
        while (left := until - time.monotonic()) > 0:
            self._peers.serve(min(left, _WAIT_S))

    def _take(self, peer: Peer, frame: frames.Batch | frames.Busy) -> None:
        if isinstance(frame, frames.Busy):
            self.on_busy(peer.nodes.start)
            return
        for node, message in frame.items:
            if node not in peer.nodes:
                raise ProtocolError(f"it spoke for node {node}, which it is not")
            if node not in self._waiting:
                raise ProtocolError(f"it sent a {type(message).__name__} that nobody asked for")
            self._checker.check(self._waiting[node], message)
            del self._waiting[node]
            self._answers[node] = message

    def _hear_of_deaths(self, wait_s: float = 0.0) -> None:
        for role, pid, how, whole_host in self._hosts.deaths(wait_s):
            peers = [
                peer
                for peer in self._peers.admitted.values()
                if peer.pid == pid or (whole_host and peer.role == role)
            ]
            if not peers or (whole_host and role in self._peers.admission.missing()):
                raise NodeFailure(f"a {role} process (pid {pid}) {how}")
            for peer in peers:
                self._lose(
                    peer, f"ended with its host (pid {pid}), which {how}" if whole_host else how
                )

    def _lose(self, peer: Peer, how: str) -> None:
        if how == "closed its connection":
            self._hear_of_deaths(0.2)  # A local host can say what became of it.
        if peer.gone:
            return
        peer.gone = True
        others = f" with {len(peer.nodes) - 1} more" if len(peer.nodes) > 1 else ""
        reason = (
            f"{self.roster.name(peer.nodes.start)}{others} (pid {peer.pid} on {peer.host}) {how}"
        )
        self._peers.turn_away(peer.address, f"it was given up: {reason}")
        if self._terms.on_node_loss == "fail":
            raise NodeFailure(reason)
        self._peers.notice(f"{reason}; carrying on without it")
        for node in peer.nodes:
            self._waiting.pop(node, None)
            self.lost.append((node, f"{self.roster.name(node)} {how}"))

    def finish(self, reason: str) -> None:
        """Local nodes end now. Others are held until `close`, since Compose stops the emulator
        as soon as any container exits."""
        self._verdict = reason
        self._hosts.stop()
        if self._listener.launch == "external":
            self._holder.start()

    def _hold_nodes(self) -> None:
        """It has the socket to itself while the results are written."""
        ping = frames.Ping(max(2 * self._terms.deadline_s, _WRITING_PATIENCE_S))
        self._peers.announce(ping)
        while not self._closing.wait(1.0):
            self._peers.announce(ping)

    def close(self) -> None:
        self._hosts.stop()
        self._closing.set()
        if self._holder.is_alive():
            self._holder.join()
        self._peers.announce(frames.Stop(self._verdict))
