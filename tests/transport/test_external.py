"""Nodes started by hand, and peers that must be turned away. All traffic stays on loopback."""

import contextlib
import os
import re
import select
import signal
import socket
import threading
import time
from pathlib import Path

import msgpack
import numpy as np
import psutil
import pytest
import zmq
from support import alive, cli, scenario, tables, wait_until

import nomaemu
from nomaemu.protocol import frames
from nomaemu.protocol import messages as m
from nomaemu.protocol.keys import create_keys

SMALL = ["--set=devices.count=3", "--set=base_stations.count=1", "--no-report", "--out", "run"]


def emulator(start, *more, address="tcp://127.0.0.1:*"):
    run = start("run", "quickstart", "--launch", "external", "--bind", address, *SMALL, *more)
    return run, wait_until(lambda: re.search(r"listening on (\S+)\n", run.output))[1]


def nodes(start, address, *more, roles=("device", "basestation")):
    return [start(role, "--connect", address, "--count", "auto", *more) for role in roles]


def assert_same_as_inline():
    nomaemu.run(nomaemu.load_scenario("run", {"run.pace": 0}), out="inline")
    assert tables("run") == tables("inline")


@contextlib.contextmanager
def stranger(address):
    with zmq.Context() as context, context.socket(zmq.DEALER) as peer:
        peer.linger, peer.rcvtimeo = 0, 30_000
        peer.connect(address)
        yield peer


@pytest.mark.slow
def test_nodes_may_start_first_and_need_the_right_key(start):
    with socket.create_server(("127.0.0.1", 0)) as spare:
        address = f"tcp://127.0.0.1:{spare.getsockname()[1]}"
    assert cli("keys", "keys").exit_code == 0
    assert Path("keys/node.key_secret").stat().st_mode & 0o077 == 0
    create_keys(Path("other"))
    Path("other/emulator.key").write_bytes(Path("keys/emulator.key").read_bytes())
    single = start("device", "--connect", address, "--keys", "keys")
    pair = start("device", "--connect", address, "--keys", "keys", "--count", 2)
    run, _ = emulator(start, "--keys", "keys", address=address)
    for keys in ([], ["--keys", "other"]):
        refused = start("basestation", "--connect", address, *keys)
        assert refused.finish() == 2
        assert "refused this node's key" in refused.output
    station = start("basestation", "--connect", address, "--keys", "keys")
    assert [command.finish() for command in (run, single, pair, station)] == [0] * 4
    assert "its key is not known" in run.output
    assert_same_as_inline()


@pytest.mark.slow
def test_strangers_are_turned_away_and_disturb_nothing(start):
    run, address = emulator(start, "--set=run.pace=4000")
    hosts = nodes(start, address)
    wait_until(Path("run/nodes.csv").exists)
    forged = frames.Batch([(0, m.Status(1.0, 0, 0.0))])
    for parts, words in (
        ([b"\xc1 garbage"], "not a nomaemu frame"),
        ([b"two", b"parts"], "several parts"),
        ([msgpack.packb([99, ["Hello", "device"]])], "protocol version 99"),
        ([frames.pack(forged)], "cannot speak for any node"),
        ([frames.pack(frames.Hello("device", 2, "here", 1))], "2 surplus device"),
    ):
        with stranger(address) as peer:
            peer.send_multipart(parts)
            assert words in frames.unpack(peer.recv()).reason
    with stranger(address) as peer, peer.get_monitor_socket(zmq.EVENT_DISCONNECTED) as monitor:
        peer.send(bytes(40_000_000))
        assert monitor.poll(30_000)
        peer.disable_monitor()
    assert [command.finish() for command in (run, *hosts)] == [0] * 3
    assert "2 surplus device" in run.output
    assert_same_as_inline()


@pytest.mark.parametrize("forgery", ["id", "slots"])
def test_an_admitted_node_cannot_speak_for_another_or_outside_its_poll(start, forgery):
    run, address = emulator(start)
    with stranger(address) as peer:
        peer.send(frames.pack(frames.Hello("device", 1, "here", 1)))
        assert frames.unpack(peer.recv()).first == 0
        start("device", "--connect", address, "--count", 2)
        start("basestation", "--connect", address)
        while not isinstance(frame := frames.unpack(peer.recv()), frames.Refused):
            if isinstance(frame, frames.Ping):
                peer.send(frames.pack(frames.Pong()))
            for _, message in getattr(frame, "items", ()):
                if isinstance(message, m.Link):
                    peer.send(
                        frames.pack(frames.Batch([(int(forgery == "id"), m.Status(1.0, 0, 0.0))]))
                    )
                elif isinstance(message, m.Poll):
                    wild = m.Transmissions(0, np.array([2**31], np.uint32), m.NEVER)
                    peer.send(frames.pack(frames.Batch([(0, wild)])))
    assert run.finish() == 1
    assert "device/0 (pid 1 on here) broke the protocol" in run.output


@pytest.mark.slow
def test_missing_nodes_are_counted_by_role(start):
    run, address = emulator(start, "--set=run.join_timeout_s=4")
    device = start("device", "--connect", address)
    assert (run.finish(), device.finish()) == (1, 1)
    assert "2 of 3 device node(s), 1 of 1 basestation node(s)" in run.output


@pytest.mark.parametrize("address", ["tcp://0.0.0.0:5555", "tcp://*:5555"])
def test_an_open_address_needs_keys(address):
    with pytest.raises(nomaemu.ScenarioError, match="needs CURVE keys"):
        nomaemu.run(scenario(), launch="external", bind=address)


def test_a_node_does_not_wait_for_ever(start, tmp_path):
    device = start("device", "--connect", "ipc://nobody", "--wait", 0.5)
    assert device.finish() == 1
    assert "no emulator answered" in device.output


class Cable:
    """Relays one TCP connection until it is cut; after that both ends only see silence."""

    def __init__(self, address):
        self._target = ("127.0.0.1", int(address.rpartition(":")[2]))
        self._server = socket.create_server(("127.0.0.1", 0))
        self.address = f"tcp://127.0.0.1:{self._server.getsockname()[1]}"
        self.cut = threading.Event()
        self._ends = [self._server]
        threading.Thread(target=self._relay, daemon=True).start()

    def _relay(self):
        near, far = self._server.accept()[0], socket.create_connection(self._target)
        self._ends += [near, far]
        while not self.cut.is_set():
            for end in select.select([near, far], [], [], 0.05)[0]:
                (far if end is near else near).sendall(end.recv(1 << 16))

    def close(self):
        self.cut.set()
        for end in self._ends:
            end.close()


@pytest.mark.parametrize("victim", ["device", "basestation", "controller"])
@pytest.mark.slow
def test_a_node_that_is_cut_off_is_named_and_ends_too(start, victim):
    access = '--set=access={algorithm="uniform", max_evaluations=1000, window_slots=100000}'
    run, address = emulator(start, access, "--set=run.deadline_s=2", "--set=run.pace=1000")
    with contextlib.closing(Cable(address)) as cable:
        hosts = [
            start(role, "--connect", cable.address if role == victim else address, *count)
            for role, count in (
                ("device", ["--count=3", "--per-process=3"]),
                ("basestation", []),
                ("controller", []),
            )
        ]
        wait_until(Path("run/samples.csv").exists)
        cable.cut.set()
        assert [command.finish(30) for command in (run, *hosts)] == [1] * 4
    assert re.search(rf"error: {victim}.* silent for 2 s", run.output)


@pytest.mark.slow
def test_a_killed_remote_node_is_named(start):
    run, address = emulator(start, "--set=run.pace=10")
    station = start("basestation", "--connect", address)
    devices = start("device", "--connect", address, "--count", 3)
    wait_until(Path("run/nodes.csv").exists)
    os.kill(station.process.pid, 9)
    assert (run.finish(15), devices.finish(15)) == (1, 1)
    assert re.search("basestation/0 .* closed its connection", run.output)


@pytest.mark.parametrize("blow", [signal.SIGKILL, signal.SIGSTOP])
@pytest.mark.slow
def test_nodes_end_soon_after_their_emulator(start, blow):
    run, address = emulator(start, "--set=run.deadline_s=1", "--set=run.pace=10")
    hosts = nodes(start, address)
    wait_until(lambda: "learning" in run.output)
    run.process.send_signal(blow)
    assert [host.finish(15) for host in hosts] == [1, 1]


@pytest.mark.slow
def test_nodes_that_wait_for_a_run_join_a_restarted_emulator(start):
    first, address = emulator(start)
    devices = start("device", "--connect", address, "--count", 3)
    with stranger(address) as peer:
        while True:
            peer.send(frames.pack(frames.Hello("device", 9, "here", 1)))
            if "0 are still missing" in frames.unpack(peer.recv()).reason:
                break
            time.sleep(0.05)
    first.kill()
    second, _ = emulator(start, "--overwrite", address=address)
    station = start("basestation", "--connect", address)
    assert [command.finish() for command in (second, devices, station)] == [0] * 3
    assert_same_as_inline()


@pytest.mark.slow
def test_a_node_waits_behind_a_forwarder_that_is_not_up_yet(start):
    with socket.create_server(("127.0.0.1", 0)) as forwarder:
        address = f"tcp://127.0.0.1:{forwarder.getsockname()[1]}"
        station = start("basestation", "--connect", address)
        forwarder.settimeout(30)
        for _ in range(20):
            forwarder.accept()[0].close()
    run, _ = emulator(start, address=address)
    devices = start("device", "--connect", address, "--count", 3)
    assert [command.finish() for command in (run, devices, station)] == [0] * 3


def test_a_forking_host_takes_ctrl_c_quietly(start):
    host = start("device", "--connect", "ipc://nobody", "--count", 200)
    children = wait_until(psutil.Process(host.process.pid).children)
    os.killpg(host.process.pid, signal.SIGINT)
    assert host.finish() == 130
    assert not any(alive(child.pid) for child in children)
