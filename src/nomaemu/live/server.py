"""Serves the page and `/api`, from a thread of its own that never makes the run wait."""

import asyncio
import errno
import hmac
import ipaddress
import json
import logging
import os
import re
import secrets
import socket
import threading
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from typing import Any
from urllib.parse import quote

import msgspec
from tornado import httpserver, netutil, web

from nomaemu.emulator.outside.door import Done, Door, Ended
from nomaemu.live.allowance import Allowance
from nomaemu.live.board import Board, Document
from nomaemu.scenarios.base import ScenarioError

DEFAULT_PORT = 8765
MAX_BODY_BYTES = 256 * 1024
_DISCARDED_BYTES = 16 * 2**20
"""A body up to this size gets an answer that says it is too long. A longer one is cut off."""
_ANSWER_S = 30.0
_LARGEST_PACE = 1e12
_PAGE = Path(__file__).parent / "page"
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


class _Refusal(web.HTTPError):
    def __init__(self, status: int, cause: str) -> None:
        super().__init__(status)
        self.cause = cause


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host == "localhost" or host.endswith(".localhost")


def _bind(address: str) -> tuple[str, list[socket.socket]]:
    """The host and its sockets. Without an address, a busy default port gives way to a free one."""
    found = re.fullmatch(r"(?:\[(.+)\]:|([^:]*):)?(\d{1,5})", address or str(DEFAULT_PORT))
    if not found or int(found[3]) > 65535:
        raise ScenarioError(f"--watch {address}: give HOST:PORT, such as 127.0.0.1:{DEFAULT_PORT}.")
    host = found[1] or found[2] or "127.0.0.1"
    try:
        return host, netutil.bind_sockets(int(found[3]), host)
    except (OSError, UnicodeError) as error:
        if not address and getattr(error, "errno", 0) == errno.EADDRINUSE:
            return host, netutil.bind_sockets(0, host)
        reason = getattr(error, "strerror", error)
        raise ScenarioError(
            f"--watch {address}: cannot listen there ({reason}). Choose another address, or port 0 "
            "for any free one."
        ) from None


def _token() -> str:
    token = os.environ.get("NOMAEMU_TOKEN") or secrets.token_urlsafe(18)
    if not re.fullmatch(r"[!-~]+", token):
        raise ScenarioError("NOMAEMU_TOKEN must be printable ASCII with no spaces. Choose another.")
    return token


class Server:
    """It listens from the start, so that a busy port is known before anything is written."""

    def __init__(self, address: str, board: Board, door: Door) -> None:
        self.board, self.door, self.token = board, door, _token()
        host, self._sockets = _bind(address)
        self.loopback = _is_loopback(self._sockets[0].getsockname()[0])
        shown = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
        shown = f"[{shown}]" if ":" in shown else shown
        port = self._sockets[0].getsockname()[1]
        self.url = f"http://{shown}:{port}/#token={quote(self.token, safe='')}"
        self.reads, self.writes = Allowance(500, 2000), Allowance(100, 200)
        self.answering = 0
        self._bodies: dict[str, tuple[object, bytes]] = {}
        self._closing: Future[None] = Future()
        self._thread = threading.Thread(target=lambda: asyncio.run(self._serve()), daemon=True)
        self._thread.start()

    async def _serve(self) -> None:
        logging.getLogger("tornado.general").setLevel(logging.ERROR)  # Clients' faults are theirs.
        routes: list[Any] = [
            (r"/api(?:/(.*))?", _Api, {"server": self}),
            (r"/(.*)", _Page, {"path": str(_PAGE), "default_filename": "index.html"}),
        ]
        server = httpserver.HTTPServer(
            web.Application(routes, log_function=lambda handler: None),
            max_body_size=_DISCARDED_BYTES,
            idle_connection_timeout=60,
            body_timeout=20,
        )
        server.add_sockets(self._sockets)
        await asyncio.wrap_future(self._closing)
        server.stop()
        for _ in range(100):  # The answer to a stop must still go out.
            if self.answering:
                await asyncio.sleep(0.01)
        await server.close_all_connections()

    def body(self, make: Callable[[], Document]) -> bytes:
        """Each document is encoded once for each view, however many ask for it."""
        moment, cached = self.board.moment, self._bodies.get(make.__name__)
        if cached is None or cached[0] is not moment:
            self._bodies[make.__name__] = cached = moment, msgspec.json.encode(make())
        return cached[1]

    def close(self) -> None:
        self._closing.set_result(None)
        self._thread.join(3)


class _Page(web.StaticFileHandler):
    """The page holds nothing of the run, so it needs no token."""

    def set_default_headers(self) -> None:
        for name, value in _HEADERS.items():
            self.set_header(name, value)


@web.stream_request_body
class _Api(web.RequestHandler):
    def initialize(self, server: Server) -> None:
        self._server, self._body = server, bytearray()

    def set_default_headers(self) -> None:
        for name, value in (_HEADERS | {"Content-Type": "application/json"}).items():
            self.set_header(name, value)

    def compute_etag(self) -> None:
        """Nothing here is cached."""

    def data_received(self, chunk: bytes) -> None:
        if len(self._body) <= MAX_BODY_BYTES:
            self._body += chunk

    def write_error(self, status_code: int, **details: Any) -> None:
        error = details.get("exc_info", [None, None])[1]
        if status_code == 401:
            self.set_header("WWW-Authenticate", "Bearer")
        self.finish(json.dumps({"error": getattr(error, "cause", self._reason)}))

    def _admit(self, allowance: Allowance) -> None:
        """Another site's page has no token. Its origin, or its name for this host, betrays it."""
        request, server = self.request, self._server
        scheme, _, token = request.headers.get("Authorization", "").partition(" ")
        known = hmac.compare_digest(token.strip().encode(), server.token.encode())
        if scheme.lower() != "bearer" or not known:
            raise _Refusal(
                401, "send the header Authorization: Bearer TOKEN, with the run's token."
            )
        origin = request.headers.get("Origin")
        if origin is not None and origin.partition("://")[2].lower() != request.host.lower():
            raise _Refusal(403, "only the run's own page may use it from a browser.")
        if server.loopback and not _is_loopback(request.host_name):
            raise _Refusal(403, "the server listens on loopback. Call it 127.0.0.1 or localhost.")
        if not allowance.take():
            raise _Refusal(429, f"the limit is {allowance.rate:g} such requests a second. Wait.")

    def get(self, route: str | None) -> None:
        server, board = self._server, self._server.board
        self._admit(server.reads)
        documents = {
            "state": board.state,
            "history": board.history,
            "network": board.network,
            "devices": board.devices,
        }
        if route in documents:
            self.finish(server.body(documents[route]))
        elif route == "device":
            try:
                self.finish(board.device(self.get_query_argument("id", "", strip=False)))
            except ScenarioError as error:
                raise _Refusal(404, str(error)) from None
        else:
            raise _Refusal(404, f"GET has /api/{', /api/'.join(documents)} and /api/device?id=ID.")

    def _refuse_method(self, route: str | None) -> None:
        self._admit(self._server.reads)
        raise _Refusal(405, "use GET or POST.")

    head = put = patch = delete = options = _refuse_method

    async def post(self, route: str | None) -> None:
        self._admit(self._server.writes)
        if len(self._body) > MAX_BODY_BYTES:
            raise _Refusal(413, f"a body has at most {MAX_BODY_BYTES:,} bytes. Send less.")
        answer = self._ask(route)
        self._server.answering += 1
        try:
            waiting = asyncio.wrap_future(answer)
            await asyncio.wait([waiting], timeout=_ANSWER_S)
            if not waiting.done() and route == "stop":
                self.set_status(202)
                self.finish({"event": "the run will stop as soon as it can"})
                return
            if answer.cancel():
                raise _Refusal(503, "the run is busy, and has not done this. Try again.")
            slot, label = await waiting
            self.finish({"slot": slot, "event": label})
        except ScenarioError as error:
            raise _Refusal(400, str(error)) from None
        except Ended:
            raise _Refusal(409, "the run has ended.") from None
        finally:
            self._server.answering -= 1

    def _ask(self, route: str | None) -> Future[Done]:
        door = self._server.door
        match route:
            case "events":
                return door.submit(self._table('{"kind": "fail", "station": "0"}'))
            case "stop":
                return door.submit({"kind": "stop"})
            case "pause" | "resume":
                return door.set_paused(route == "pause")
            case "pace":
                pace = self._table('{"pace": 10}').get("pace", "")
                is_number = type(pace) in (int, float)
                if not is_number or not (pace == 0 or 1e-6 <= pace <= _LARGEST_PACE):
                    raise _Refusal(400, "pace: give 0 for flat out, or a number from 1e-6 to 1e12.")
                return door.set_pace(float(pace))
        raise _Refusal(
            404, "POST has /api/events, /api/stop, /api/pause, /api/resume and /api/pace."
        )

    def _table(self, example: str) -> dict[str, Any]:
        try:
            return msgspec.json.decode(
                self._body.removeprefix(b"\xef\xbb\xbf"), type=dict[str, Any]
            )
        except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
            raise _Refusal(
                400, f"the body is not one JSON object ({error}). Send such as {example}."
            ) from None
