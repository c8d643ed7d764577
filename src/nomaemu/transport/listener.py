"""The emulator's ROUTER socket: where it listens, and whose key it takes."""

import ipaddress
import shutil
import socket
import tempfile
from pathlib import Path

import zmq
from zmq.utils import z85

from nomaemu.protocol.keys import KeysError, read_key
from nomaemu.transport.machine import raise_descriptor_limit
from nomaemu.transport.terms import Terms

DEFAULT_ADDRESS = "tcp://127.0.0.1:5555"
_ZAP_ADDRESS = "inproc://zeromq.zap.01"
_LONGEST_IPC_PATH = 100


class ListenError(ValueError):
    """The address or the keys cannot be used. The text says why, and what to do."""


def _is_local(address: str) -> bool:
    if address.startswith("ipc://"):
        return True
    host = address.removeprefix("tcp://").rpartition(":")[0].strip("[]")
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def _ipc_in_use(path: str) -> bool:
    """ZeroMQ would silently take over a live ipc path, and delete any other file there."""
    if not Path(path).exists():
        return False
    with socket.socket(socket.AF_UNIX) as probe:
        return not Path(path).is_socket() or probe.connect_ex(path) == 0


class Listener:
    def __init__(self, terms: Terms, launch: str, bind: str | None, keys: Path | None) -> None:
        self.terms, self.launch = terms, launch
        self.private_folder: Path | None = None
        self.zap: zmq.Socket[bytes] | None = None
        self._node_keys: set[bytes] = set()
        raise_descriptor_limit(terms.processes)
        self._context = zmq.Context()
        self.socket = router = self._context.socket(zmq.ROUTER)
        # What is in flight is bounded by pings, so the queues need no limit and never drop.
        router.sndhwm = router.rcvhwm = 0
        router.router_mandatory = True
        router.linger = 0
        router.backlog = max(terms.processes, 128)
        router.maxmsgsize = terms.largest_frame
        try:
            if keys is not None:
                self._lock(keys)
            self._bind(
                self._private_address() if launch == "processes" else bind or DEFAULT_ADDRESS
            )
        except BaseException:
            self.close()
            raise

    def _private_address(self) -> str:
        parent = tempfile.gettempdir()
        if len(parent.encode()) + 30 > _LONGEST_IPC_PATH:
            parent = "/tmp"
        self.private_folder = Path(tempfile.mkdtemp(prefix="nomaemu-", dir=parent))
        return f"ipc://{self.private_folder}/socket"

    def _lock(self, keys: Path) -> None:
        try:
            public, secret = read_key(keys / "emulator.key_secret")
            allowed = sorted({keys / "node.key", *keys.glob("node*.key")})
            self._node_keys = {z85.decode(read_key(path)[0]) for path in allowed}
        except KeysError as error:
            raise ListenError(f"--keys: {error}") from None
        # Without a ZAP handler CURVE would accept any client key.
        self.zap = self._context.socket(zmq.REP)
        self.zap.bind(_ZAP_ADDRESS)
        self.socket.zap_domain = b"nomaemu"
        self.socket.curve_publickey, self.socket.curve_secretkey = public, secret
        self.socket.curve_server = True

    def _bind(self, address: str) -> None:
        if not address.startswith(("tcp://", "ipc://")):
            raise ListenError(f"--bind {address}: write it as tcp://HOST:PORT or ipc://PATH.")
        if not _is_local(address) and self.zap is None:
            raise ListenError(
                f"--bind {address} can be reached from other hosts, so it needs CURVE keys. "
                "Make them with `nomaemu keys FOLDER`, and add --keys FOLDER."
            )
        if address.startswith("ipc://") and _ipc_in_use(address.removeprefix("ipc://")):
            raise ListenError(f"cannot listen on {address}: it is in use. Choose another --bind.")
        self.socket.ipv6 = "[" in address
        try:
            self.socket.bind(address.replace("//localhost:", "//127.0.0.1:"))
        except zmq.ZMQError as error:
            reason = zmq.strerror(error.errno or 0)
            raise ListenError(
                f"cannot listen on {address}: {reason}. Choose another --bind."
            ) from None
        self.address = self.socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def check_key(self) -> str | None:
        """Answers one ZAP request. Returns the address of a peer whose key was refused."""
        assert self.zap is not None
        version, request, _, address, _, mechanism, *credentials = self.zap.recv_multipart()
        known = mechanism == b"CURVE" and credentials[0] in self._node_keys
        self.zap.send_multipart([version, request, b"200" if known else b"400", b"", b"", b""])
        return None if known else address.decode(errors="replace")

    def remove_path(self) -> None:
        """Every local node has connected, so the path goes now: not even `kill -9` leaves it."""
        if self.private_folder is not None:
            shutil.rmtree(self.private_folder, ignore_errors=True)

    def close(self) -> None:
        if not self._context.closed:
            # Nodes on other hosts need their last frame; local ones are already gone.
            self._context.destroy(linger=1000 if self.launch == "external" else 0)
        self.remove_path()
