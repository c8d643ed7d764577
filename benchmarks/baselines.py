"""The same network as a competent user would write it, without nomaemu.

Each takes mean received powers over noise, `snr[device, station]`, and p, and returns each
device's mean rate. The radio is the paper's, with two SIC stages.
"""

import math
import os
import random
import signal
import tempfile
import time
from contextlib import contextmanager

import msgpack
import numpy as np
import simpy
import zmq

THRESHOLD = 10 ** (-5.1 / 10)


def mesh_snr(devices, stations):
    distance = np.linalg.norm(devices[:, None] - stations[None], axis=2)
    return 1e13 * (299_792_458 / (4 * math.pi * 900e6 * distance)) ** 2


def _receive(senders, snr, home, totals, rng):
    for station in range(len(snr[0])):
        heard = sorted(((snr[i][station] * rng.expovariate(1), i) for i in senders), reverse=True)
        for stage, (power, sender) in enumerate(heard[:2]):
            if home[sender] != station:
                break
            sinr = power / (1 + sum(weaker for weaker, _ in heard[stage + 1 :]))
            if sinr < THRESHOLD:
                break
            totals[sender] += math.log2(1 + sinr)


def plain_simpy(snr, p, slots, seed=1):
    """A SimPy process for each device, woken each slot."""
    clock, rng = simpy.Environment(), random.Random(seed)
    home, gains = snr.argmax(axis=1).tolist(), snr.tolist()
    senders, totals = [], [0.0] * len(p)

    def device(number, chance):
        while True:
            if rng.random() < chance:
                senders.append(number)
            yield clock.timeout(1)

    def stations():
        while True:
            if senders:
                _receive(senders, gains, home, totals, rng)
                senders.clear()
            yield clock.timeout(1)

    for number, chance in enumerate(p.tolist()):
        clock.process(device(number, chance))
    clock.process(stations())
    clock.run(until=slots)
    return np.array(totals) / slots


def dense_numpy(snr, p, slots, seed=1, block=500):
    """Slots × stations × devices, in float32 and in blocks that fit the cache."""
    rng = np.random.default_rng(seed)
    home, gains = snr.argmax(axis=1), snr.T.astype(np.float32)
    station = np.arange(len(gains))
    totals = np.zeros(len(p))
    for done in range(0, slots, block):
        count = min(block, slots - done)
        power = rng.standard_exponential((count, *gains.shape), np.float32)
        power *= gains
        power *= rng.random((count, 1, len(p)), np.float32) < p
        stages = []
        for _ in range(2):
            sender = power.argmax(axis=2)[..., None]
            stages.append((sender[..., 0], np.take_along_axis(power, sender, 2)[..., 0]))
            np.put_along_axis(power, sender, 0, 2)
        rest, going = 1 + power.sum(axis=2), True
        for (sender, strength), others in zip(stages, (rest + stages[1][1], rest), strict=True):
            sinr = strength / others
            going = going & (home[sender] == station) & (sinr >= THRESHOLD)
            totals += np.bincount(sender[going], np.log2(1 + sinr[going]), len(p))
    return totals / slots


def draws_only(p, stations, slots, block=1 << 16):
    """Only the random numbers: a gap for each transmission, and a gain at each station."""
    rng = np.random.Generator(np.random.SFC64(1))
    buffer = np.empty(block, np.float32)
    for _ in range(math.ceil(slots * p.sum() * (1 + stations) / block)):
        rng.standard_exponential(out=buffer, dtype=np.float32)


def _bare_device(address, number, chance):
    socket = zmq.Context().socket(zmq.DEALER)
    socket.connect(address)
    socket.send(msgpack.packb(number))
    rng = random.Random(number)
    while True:
        socket.recv()
        socket.send(msgpack.packb(number if rng.random() < chance else -1))


@contextmanager
def bare_devices(p):
    """Forks and connects a process for each device; yields the socket and their addresses."""
    with tempfile.TemporaryDirectory() as folder:
        address, children = f"ipc://{folder}/socket", []
        try:
            for number, chance in enumerate(p.tolist()):
                if not (child := os.fork()):
                    try:
                        _bare_device(address, number, chance)
                    finally:
                        os._exit(0)
                children.append(child)
            with zmq.Context() as context, context.socket(zmq.ROUTER) as socket:
                socket.backlog, socket.rcvtimeo, socket.linger = len(p), 60_000, 0
                socket.bind(address)
                yield socket, [socket.recv_multipart()[0] for _ in children]
        finally:
            for child in children:
                os.kill(child, signal.SIGKILL)
            for child in children:
                os.waitpid(child, 0)


def polling(snr, p, slots):
    """Asks every device process in every slot, and decodes in place. Returns rates and seconds."""
    home, gains = snr.argmax(axis=1).tolist(), snr.tolist()
    totals, rng = [0.0] * len(p), random.Random(1)
    with bare_devices(p) as (socket, addresses):
        start = time.perf_counter()
        for slot in range(slots):
            request = msgpack.packb(slot)
            for address in addresses:
                socket.send(address, zmq.SNDMORE)
                socket.send(request)
            answers = [msgpack.unpackb((socket.recv(), socket.recv())[1]) for _ in addresses]
            _receive([number for number in answers if number >= 0], gains, home, totals, rng)
        return np.array(totals) / slots, time.perf_counter() - start
