"""A host: imports one role's code, then forks its node processes, which share that memory.

No ZeroMQ context is alive at a fork, since none survives one.
"""

import contextlib
import ctypes
import gc
import os
import select
import signal
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NoReturn, cast

from nomaemu.protocol import frames
from nomaemu.protocol.connection import Connection, Ended, Endpoint
from nomaemu.protocol.keys import NODE_FILES, KeysError, read_key
from nomaemu.protocol.messages import Node, Role
from nomaemu.protocol.server import NodeServer
from nomaemu.trace.roster import node_class
from nomaemu.transport.heap import share_heap
from nomaemu.transport.interrupts import blocked, unblock
from nomaemu.transport.streams import outlive_readers

_LIBC = ctypes.CDLL(None) if sys.platform == "linux" else None
_PR_SET_PDEATHSIG, _PR_SET_NAME = 1, 15
_WATCH_S = 0.1


def describe_exit(status: int) -> str:
    if status >= 0:
        return f"exited with status {status}"
    return f"was killed by signal {-status} ({signal.strsignal(-status)})"


def _show_name(name: str) -> None:
    """So that `top` and `pgrep` show which node a process is."""
    if _LIBC:
        _LIBC.prctl(_PR_SET_NAME, name.encode(errors="replace")[:15])


def _serve(endpoint: Endpoint, role: Role, make: Callable[[], Node], count: int) -> Ended:
    try:
        with Connection(endpoint) as connection:
            NodeServer(connection, role, make, count).serve(_show_name)
    except Ended as ended:
        return ended
    raise AssertionError("a server ends only by raising")


def _be_child(
    parent: int, endpoint: Endpoint, role: Role, make: Callable[[], Node], count: int, say: int
) -> NoReturn:
    status = 1
    try:
        if _LIBC:
            _LIBC.prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        unblock(signal.SIG_IGN)
        if os.getppid() == parent:
            ended = _serve(endpoint, role, make, count)
            status = ended.status
            with contextlib.suppress(BlockingIOError):
                os.write(say, f"{str(ended).partition(chr(10))[0][:400]}\n".encode())
    except BaseException:
        traceback.print_exc()
    finally:
        sys.stdout.flush()
        os._exit(status)


class NodeProcesses:
    """The node processes of one host. Each leaves its exit message in a pipe."""

    def __init__(self) -> None:
        self.pids: set[int] = set()
        self._hear, self._say = os.pipe()
        os.set_blocking(self._hear, False)
        os.set_blocking(self._say, False)

    def fork(
        self, endpoint: Endpoint, role: Role, count: int, per_process: int, private: int = -1
    ) -> None:
        """`private` is a descriptor of the host's that its children must not keep open."""
        share_heap()
        make, parent = node_class(role), os.getpid()
        gc.freeze()  # A collection in a child would write to, and so copy, every shared page.
        for first in range(0, count, per_process):
            with blocked():
                if pid := os.fork():
                    self.pids.add(pid)
                    continue
                if private >= 0:
                    os.close(private)
                _be_child(parent, endpoint, role, make, min(per_process, count - first), self._say)

    def exits(self, *, block: bool) -> Iterator[tuple[int, int]]:
        while self.pids:
            pid, status = os.waitpid(-1, 0 if block else os.WNOHANG)
            if not pid:
                return
            if pid in self.pids:
                self.pids.remove(pid)
                yield pid, os.waitstatus_to_exitcode(status)

    def exit_messages(self) -> list[str]:
        try:
            lines = os.read(self._hear, 1 << 16).decode(errors="replace").splitlines()
        except BlockingIOError:
            return []
        return list(dict.fromkeys(filter(None, lines)))

    def kill(self) -> None:
        with blocked(), contextlib.suppress(ChildProcessError):
            for pid in self.pids:
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
            for _ in self.exits(block=True):
                pass


def _ask_share(endpoint: Endpoint, role: Role, hosts: int) -> frames.Share:
    with Connection(endpoint) as connection:
        connection.open(frames.Offer(role, hosts))
        # A host with no share stays until the end: under Compose, its exit would stop the run.
        while not isinstance(share := connection.receive(), frames.Share) or not share.count:
            pass
    return share


def host_by_hand(
    endpoint: Endpoint, role: Role, count: int | None, per_process: int | None, hosts: int
) -> Ended:
    """Serves `count` nodes, or with None a share of those missing, until the run ends."""
    try:
        if endpoint.keys is not None:
            for name in NODE_FILES:
                read_key(endpoint.keys / name)
        if count is None:
            share = _ask_share(endpoint, role, hosts)
            count, per_process = share.count, per_process or share.per_process
    except KeysError as error:
        return Ended(2, f"--keys: {error}")
    except Ended as ended:
        return ended
    if count <= (per_process or 1):
        return _serve(endpoint, role, node_class(role), count)
    children = NodeProcesses()
    try:
        children.fork(endpoint, role, count, per_process or 1)
        worst, deaths, forked = 0, [], len(children.pids)
        while children.pids:
            time.sleep(_WATCH_S)
            for pid, status in children.exits(block=False):
                worst = max(worst, status if status >= 0 else 1)
                if status < 0:
                    deaths.append(f"process {pid} {describe_exit(status)}")
            if 0 < len(children.pids) < forked and all(map(_is_frozen, children.pids)):
                worst = max(worst, 1)
                break
        return Ended(worst, "\n".join([*deaths[:5], *children.exit_messages()[:5]]))
    finally:
        children.kill()


def _is_frozen(pid: int) -> bool:
    """A stopped child never hears that the run is over, and must not keep its host waiting."""
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] == "T"
    except OSError:
        return False


def _host_for_emulator(role: Role, count: int, per_process: int, address: str) -> None:
    """See `LocalHosts`. What a policy prints goes to standard error."""
    reports = os.dup(1)
    os.dup2(2, 1)
    unblock(signal.SIG_DFL)
    outlive_readers()
    children = NodeProcesses()
    try:
        children.fork(Endpoint(address, supervised=True), role, count, per_process, reports)
        while not select.select([0], [], [], _WATCH_S)[0]:
            for pid, status in children.exits(block=False):
                os.write(reports, f"{pid} {status}\n".encode())
    except BrokenPipeError:
        pass
    except OSError as error:
        sys.exit(f"cannot start {role} processes: {error.strerror}. Raise run.devices_per_process.")
    finally:
        children.kill()
        with contextlib.suppress(OSError):  # Left over only if the emulator died while starting.
            socket = Path(address.removeprefix("ipc://"))
            socket.unlink()
            socket.parent.rmdir()


if __name__ == "__main__":
    _host_for_emulator(cast(Role, sys.argv[1]), int(sys.argv[2]), int(sys.argv[3]), sys.argv[4])
    os._exit(0)  # Unloading the compiler takes longer than a short run.
