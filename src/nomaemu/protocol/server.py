"""Serves nodes over a connection: the only I/O that a node process does."""

import os
import socket
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait

from nomaemu.protocol import frames
from nomaemu.protocol.connection import Connection, Ended
from nomaemu.protocol.faults import explain
from nomaemu.protocol.messages import Message, Node, Role

BEAT_S = 0.2
"""How often a process that is working on an answer says that it is alive."""


class NodeServer:
    def __init__(
        self, connection: Connection, role: Role, make: Callable[[], Node], count: int
    ) -> None:
        self._connection = connection
        self._role: Role = role
        self._nodes = [make() for _ in range(count)]
        self._first = 0
        self._pings = 0

    def serve(self, on_welcome: Callable[[str], None]) -> None:
        """Runs until it raises `Ended`."""
        connection = self._connection
        host = socket.gethostname()
        connection.open(frames.Hello(self._role, len(self._nodes), host, os.getpid()))
        while True:
            frame = connection.receive()
            if isinstance(frame, frames.Batch):
                self._answer(frame)
            elif isinstance(frame, frames.Ping):
                self._pings += 1
            elif isinstance(frame, frames.Welcome):
                self._first = frame.first
                on_welcome(frame.name)
            while self._pings:
                self._pings -= 1
                connection.send(frames.Pong())

    def _answer(self, batch: frames.Batch) -> None:
        answers = []
        beat = time.monotonic() + BEAT_S
        for number, message in batch.items:
            node = self._nodes[number - self._first]
            try:
                if self._role == "controller":
                    answer = self._handle_aside(node, message)
                else:
                    answer = node.handle(message)
            except Ended:
                raise
            except Exception as error:
                self._connection.send(frames.Failed(number, explain(error)))
                return
            if answer is not None:
                answers.append((number, answer))
            if time.monotonic() > beat:
                self._connection.send(frames.Busy())
                beat = time.monotonic() + BEAT_S
        if answers:
            self._connection.send(frames.Batch(answers))

    def _handle_aside(self, node: Node, message: Message) -> Message | None:
        """Training takes longer than any deadline, so it runs beside the watch on the socket."""
        answer: Future[Message | None] = Future()

        def work() -> None:
            try:
                answer.set_result(node.handle(message))
            except Exception as error:
                answer.set_exception(error)

        threading.Thread(target=work, daemon=True).start()
        while not wait([answer], BEAT_S).done:
            self._connection.send(frames.Busy())
            while self._connection.waiting():
                if isinstance(self._connection.receive(), frames.Ping):
                    self._pings += 1
        return answer.result()
